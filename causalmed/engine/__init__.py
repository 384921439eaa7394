"""Computes the means that an approach asks for."""
