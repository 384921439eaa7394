"""Models of nodes that are measured with error."""
