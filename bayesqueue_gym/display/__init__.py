"""Colours and text tables."""
