from causalmed.results.findings import PAIR_LEVELS, pairs_of

__all__ = ["PAIR_LEVELS", "pairs_of"]
