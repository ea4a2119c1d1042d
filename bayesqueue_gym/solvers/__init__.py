"""The Whittle index and the dynamic programme."""
