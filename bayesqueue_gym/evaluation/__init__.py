"""Measuring policies: regret, value, and the distance from the optimum."""
