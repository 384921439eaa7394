"""Families for a node with several levels, coded 0, 1, 2 and so on."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.core.exponentials import exp
from causalmed.models.families.base import Derivatives, Family, Theta, expit


class _Categorical(Family):
    kind, link = "categorical", "logit"

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        observed = sum((y == level) * p for level, p in enumerate(self.probabilities(theta)))
        return np.log(np.maximum(observed, 1e-300))


class Multinomial(_Categorical):
    """One linear predictor for the log odds of each later level against the first."""

    name = "multinomial"

    def predictors(self, levels: int) -> int:
        return levels - 1

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        counts = np.bincount(y.ravel().astype(int), minlength=levels) + 0.5
        return list(np.log(counts[1:] / counts[0]))

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        odds = [exp(np.minimum(eta, 600)) for eta in theta]
        first = 1 / (1 + reduce(np.add, odds))
        return [first, *(first * value for value in odds)]

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        p = self.probabilities(theta)[1:]
        pairs = combinations_with_replacement(range(len(p)), 2)
        return Derivatives(
            [(y == level) - risk for level, risk in enumerate(p, start=1)],
            {(j, k): p[j] * ((j == k) - p[k]) for j, k in pairs},
        )


class Ordinal(_Categorical):
    """Proportional odds: P(Y <= k) = expit(cut_k - η).

    The first cut is 0, since η has an intercept. The others are held as log gaps, which keeps them in
    order in every resample and parameter draw.
    """

    name = "ordinal"
    ordered = True

    def extras(self, levels: int) -> Sequence[str]:
        return [f"log gap {k}" for k in range(1, levels - 1)]

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        counts = np.bincount(y.ravel().astype(int), minlength=levels) + 0.5
        cuts = special.logit(np.cumsum(counts)[:-1] / counts.sum())
        return [-cuts[0], *np.log(np.diff(cuts))]

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        below = [expit(cut - theta[0]) for cut in _cuts(theta[1:])]
        return [below[0], *(upper - lower for lower, upper in pairwise(below)), 1 - below[-1]]

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        eta, gaps = theta[0], [np.exp(log_gap) for log_gap in theta[1:]]
        cuts = np.hstack(np.broadcast_arrays(-np.inf, *_cuts(theta[1:]), np.full((1, 1), np.inf)))
        level = y.ravel().astype(np.intp)
        upper, lower = expit(cuts[:, level + 1] - eta), expit(cuts[:, level] - eta)
        probability = np.maximum(upper - lower, 1e-150)
        by_upper, by_lower = upper * (1 - upper) / probability, -lower * (1 - lower) / probability
        bend_upper, bend_lower = by_upper * (1 - 2 * upper), by_lower * (1 - 2 * lower)

        # How each parameter moves the two cuts around the observed level.
        minus_one = -np.ones(())
        up = [minus_one, *(gap * (y >= k) for k, gap in enumerate(gaps, start=1))]
        low = [minus_one, *(gap * (y > k) for k, gap in enumerate(gaps, start=1))]
        scores = [by_upper * u + by_lower * v for u, v in zip(up, low, strict=True)]
        information = {
            (j, k): scores[j] * (scores[k] - (j == k > 0)) - bend_upper * up[j] * up[k] - bend_lower * low[j] * low[k]
            for j, k in combinations_with_replacement(range(len(theta)), 2)
        }
        return Derivatives(scores, information)

    def reported(self, parameters: Mapping[str, Floats], levels: Sequence[object]) -> Mapping[str, Floats]:
        shown = dict(parameters)
        intercept = shown.pop("Intercept", np.zeros(()))
        cuts = _cuts([shown.pop(f"({name})") for name in self.extras(len(levels))])
        return shown | {f"({a}|{b})": cut - intercept for (a, b), cut in zip(pairwise(levels), cuts, strict=True)}


def _cuts(log_gaps: Theta) -> list[Floats]:
    return list(accumulate(map(np.exp, log_gaps), initial=np.zeros(())))
