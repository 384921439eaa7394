"""Integrals over the draws in a quantity."""
