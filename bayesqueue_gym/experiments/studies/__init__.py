"""The published studies: the paper's figures, and the load-aware index on random scenarios."""
