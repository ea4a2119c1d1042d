"""The model: scenarios, reward families and the dynamics."""
