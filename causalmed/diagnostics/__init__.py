"""Checks of the working models, and the remedies that they advise."""
