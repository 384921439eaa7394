from causalmed.inference.pooled import with_tangents

__all__ = ["with_tangents"]
