from causalmed.models.mixed.reml import Response, StackedMixed

__all__ = ["Response", "StackedMixed"]
