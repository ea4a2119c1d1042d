"""The model: scenarios, reward families, dynamics and the clairvoyant yardstick."""
