"""``BayesQueue-v0``, single and vectorized."""
