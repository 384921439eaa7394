"""Families with a logistic model of zeros beside the model of the other values."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.models.families.base import Derivatives, Family, Theta, expit
from causalmed.models.families.counts import NegativeBinomial, Poisson


class WithZeros(Family):
    """A node that is a structural zero with some chance, and otherwise follows the family `rest`.

    The log odds of a structural zero is the last of the linear predictors.
    """

    link = "log"

    def __init__(self, rest: Family) -> None:
        self.rest, self.submodels = rest, (*rest.submodels, "zero")
        self._position = len(self.submodels)

    def split(self, theta: Theta) -> tuple[Floats, list[Floats]]:
        """The log odds of a structural zero, and the `theta` of the rest."""
        return theta[self._position], [*theta[: self._position], *theta[self._position + 1 :]]

    def extras(self, levels: int) -> Sequence[str]:
        return self.rest.extras(levels)

    def start(self, y: Floats, levels: int) -> Sequence[float]:
        guess = list(self.rest.start(y[y > 0], levels))
        guess.insert(self._position, float(special.logit(self._structural_share(y))))
        return guess

    @abstractmethod
    def _structural_share(self, y: Floats) -> float:
        """A guess at the share of rows that are structural zeros."""

    def mean(self, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        return expit(-log_odds) * self.rest.mean(rest)

    def _cumulant(self, slope: Floats, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        return np.logaddexp(log_odds, self.rest.cumulant(slope, rest)) - np.logaddexp(0, log_odds)

    def _placed(self, index: int) -> int:
        """Where a parameter of the rest is in `theta`."""
        return index if index < self._position else index + 1

    def reported(self, parameters: Mapping[str, Floats], levels: Sequence[object]) -> Mapping[str, Floats]:
        return self.rest.reported(parameters, levels)


class ZeroInflated(WithZeros):
    """A count whose own distribution has zeros too, so that any zero may be of either kind."""

    kind = "count"
    support = Poisson.support

    def _structural_share(self, y: Floats) -> float:
        return float(np.clip(0.7 * np.mean(y == 0), 0.05, 0.9))

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        density = self.rest.log_density(y, rest)
        if np.any(y == 0):
            density = np.where(y == 0, np.logaddexp(log_odds, density), density)
        return density - np.logaddexp(0, log_odds)

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        log_odds, rest = self.split(theta)
        other = expit(-log_odds)
        for count, chance in self.rest.nodes(size, rest):
            yield count, other * chance if count else other * chance + (1 - other)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        log_odds, rest = self.split(theta)
        scores, information = self.rest.derivatives(y, rest)
        prior = expit(log_odds)
        # The chance that a row is a structural zero, given its value.
        posterior = np.where(y == 0, expit(log_odds - self.rest.log_density(np.zeros(()), rest)), 0)
        variance, zero = posterior * (1 - posterior), self._position
        joint = {(zero, zero): prior * (1 - prior) - variance}
        for j, k in combinations_with_replacement(range(len(scores)), 2):
            own = (1 - posterior) * information[j, k]
            joint[self._placed(j), self._placed(k)] = own - variance * scores[j] * scores[k]
        for j, score in enumerate(scores):
            joint[min(zero, self._placed(j)), max(zero, self._placed(j))] = variance * score
        shared = [(1 - posterior) * score for score in scores]
        shared.insert(zero, posterior - prior)
        return Derivatives(shared, joint)


class ZeroInflatedPoisson(ZeroInflated):
    name = "zip"
    cumulant = WithZeros._cumulant

    def __init__(self) -> None:
        super().__init__(Poisson())


class ZeroInflatedNegativeBinomial(ZeroInflated):
    name = "zinb"
    cumulant = WithZeros._cumulant

    def __init__(self) -> None:
        super().__init__(NegativeBinomial())


class TwoPart(WithZeros):
    """A measurement that is exactly 0 in some rows, and follows a family of positive values in the others."""

    kind = "continuous"
    support = "0 or greater"

    def __init__(self, rest: Family) -> None:
        super().__init__(rest)
        self.name, self.robust, self.observed_residuals = rest.name, rest.robust, rest.observed_residuals

    def allows(self, y: Floats) -> Mask:
        return y >= 0

    def _structural_share(self, y: Floats) -> float:
        return float(np.clip(np.mean(y == 0), 0.01, 0.99))

    def for_fit(self, y: Floats, coefficients: int) -> Family:
        fitted = copy(self)
        fitted.rest = self.rest.for_fit(y[y > 0], coefficients)
        return fitted

    def log_density(self, y: Floats, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        return np.where(y > 0, self.rest.log_density(_positive(y), rest), log_odds) - np.logaddexp(0, log_odds)

    def log_likelihood(self, y: Floats, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        return np.where(y > 0, self.rest.log_likelihood(_positive(y), rest), log_odds) - np.logaddexp(0, log_odds)

    def derivatives(self, y: Floats, theta: Theta) -> Derivatives:
        log_odds, rest = self.split(theta)
        scores, information = self.rest.derivatives(_positive(y), rest)
        joint = [np.where(y > 0, score, 0) for score in scores]
        joint.insert(self._position, (y == 0) - expit(log_odds))
        return Derivatives(joint, self._information(y, log_odds, information))

    def to_normal(self, y: Floats, theta: Theta) -> Floats | None:
        scores = self.rest.to_normal(_positive(y), self.split(theta)[1])
        return None if scores is None else np.where(y > 0, scores, np.nan)

    def residuals(self, y: Floats, theta: Theta) -> tuple[Floats, Mask]:
        values, _ = self.rest.residuals(_positive(y), self.split(theta)[1])
        return values * (y > 0), y > 0

    def expected_information(self, y: Floats, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        log_odds, rest = self.split(theta)
        return self._information(y, log_odds, self.rest.expected_information(_positive(y), rest))

    def _information(
        self, y: Floats, log_odds: Floats, of_rest: Mapping[tuple[int, int], Floats]
    ) -> dict[tuple[int, int], Floats]:
        joint = {(self._placed(j), self._placed(k)): np.where(y > 0, rows, 0) for (j, k), rows in of_rest.items()}
        chance = expit(log_odds)
        return joint | {(self._position, self._position): chance * (1 - chance)}

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        log_odds, rest = self.split(theta)
        within = 1 - (1 - probability) / expit(-log_odds)
        return np.where(within > 0, self.rest.quantile(np.clip(within, 1e-300, 1 - 1e-16), rest), 0)

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        log_odds, rest = self.split(theta)
        positive = expit(-log_odds)
        yield np.zeros(()), 1 - positive
        for value, weight in self.rest.nodes(size, rest):
            yield value, positive * weight


def _positive(y: Floats) -> Floats:
    """The values with a positive one in place of each zero, whose terms are then discarded."""
    return np.where(y > 0, y, np.max(y) or 1)
