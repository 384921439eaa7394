"""A node's model: its specification, its fit and what it predicts."""
