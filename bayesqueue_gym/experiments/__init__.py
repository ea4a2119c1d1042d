"""Experiments: sweeps, the load-aware study and the paper's figures."""
