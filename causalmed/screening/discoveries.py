"""False discovery rates under the composite null of mediation (Dai, Stanford and LeBlanc 2022).

A candidate is null if α = 0, β = 0 or both. The larger of its two p-values is below t with chance t² under the double
null, and with chance t × the other test's power under a single one. Counting each kind of null, as Storey counts one
kind, gives the number of false discoveries to expect at t.
"""

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats

# Storey's λ: a p-value above it is taken to come from a null.
_CUT = 0.5
# The inflation that is put down to real associations, and the fewest candidates of which most should be null.
_TOLERATED, _FEWEST_FOR_INFLATION = 1.2, 100


class CompositeNull:
    def __init__(self, p_exposure: Floats, p_outcome: Floats) -> None:
        self._count = len(p_exposure)
        self._larger = np.maximum(p_exposure, p_outcome)
        no_alpha, no_beta = p_exposure > _CUT, p_outcome > _CUT
        # Each test's p-values among the candidates that the other test shows to be null.
        self._others = np.sort(p_outcome[no_alpha]), np.sort(p_exposure[no_beta])
        self._double_nulls = min(np.sum(no_alpha & no_beta) / (1 - _CUT) ** 2, self._count)

    @property
    def shares(self) -> dict[str, float]:
        """The estimated share of the candidates under each null."""
        both = self._double_nulls / self._count
        no_alpha, no_beta = (min(len(each) / (1 - _CUT) / self._count, 1) for each in self._others)
        return {
            "neither association": float(both),
            "outcome only": float(max(no_alpha - both, 0)),
            "exposure only": float(max(no_beta - both, 0)),
        }

    def expected(self, thresholds: Floats) -> Floats:
        """How many null candidates are expected to have both p-values below each threshold."""
        by_chance = self._double_nulls * thresholds
        # A single null's share and its power are counted together, at the threshold itself. From the whole range of
        # p-values, a share of 1% would be lost in the noise. Adding one keeps a small count from being too hopeful.
        passing = [(np.searchsorted(each, thresholds, side="right") + 1) / (1 - _CUT) for each in self._others]
        single_nulls = sum(np.maximum(each - by_chance, 0) for each in passing)
        return thresholds * np.minimum(by_chance + single_nulls, self._count)

    def q_values(self) -> Floats:
        """The least false discovery rate at which each candidate would be chosen."""
        order = np.argsort(self._larger)
        rates = self.expected(self._larger[order]) / np.arange(1, self._count + 1)
        q_values = np.empty(self._count)
        q_values[order] = np.minimum(np.minimum.accumulate(rates[::-1])[::-1], 1)
        return q_values

    def quantiles(self) -> Floats:
        """The larger p-values, smallest first, that the null candidates alone would be expected to give."""
        thresholds = np.logspace(-12, 0, 600)
        counts = np.maximum.accumulate(self.expected(thresholds))
        return np.exp(np.interp(np.log(np.arange(self._count) + 0.5), np.log(counts), np.log(thresholds)))


def inflation(p_values: Floats) -> float:
    """The genomic inflation factor: the median χ² statistic over that of null tests (Devlin and Roeder 1999)."""
    return float(special.chdtri(1, max(np.median(p_values), 1e-300)) / special.chdtri(1, 0.5))


def is_inflated(p_values: Floats) -> bool:
    """Whether the factor is further above 1 than chance, or a modest share of real associations, would put it."""
    standard_error = 2.33 / np.sqrt(len(p_values))
    return len(p_values) >= _FEWEST_FOR_INFLATION and inflation(p_values) > _TOLERATED + 4 * standard_error
