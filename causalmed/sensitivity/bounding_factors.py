"""Bounding factors."""

from causalmed.sensitivity.e_values import bounding_factors

__all__ = ["bounding_factors"]
