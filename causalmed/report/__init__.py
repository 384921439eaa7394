"""What a study and its result show. Nothing that computes imports this."""
