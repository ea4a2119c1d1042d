"""Compiled decision rules, which ``predict`` and the evaluator both run."""
