from causalmed.results.findings import Uncertainty

__all__ = ["Uncertainty"]
