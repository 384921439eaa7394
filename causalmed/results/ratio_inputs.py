from causalmed.results.findings import RatioInputs

__all__ = ["RatioInputs"]
