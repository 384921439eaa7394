from causalmed.models.families.counts import PoissonLognormal

__all__ = ["PoissonLognormal"]
