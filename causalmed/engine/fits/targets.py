"""What a model is asked to predict: a mean, a level's probability, a risk or a restricted mean."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.core.derivatives import elementwise
from causalmed.core.exponentials import shortened
from causalmed.core.tracing import is_traced, record, untraced
from causalmed.engine.expressions.quadrature import MOST_CELLS, weighted_sum, with_axes
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import Step
from causalmed.engine.fits.hazards import Baseline, Gains, RestrictedMeans
from causalmed.models.families.base import Family, Link, Theta, normal_rule
from causalmed.models.families.survival import Survival

# With a wider normal than this, the odds at its outer nodes could overflow in single precision.
_WIDEST_IN_SINGLE = 2


class Target(ABC):
    #: Shows a prediction, from the variable and what is given.
    template = "E[{}{}]"

    @property
    def steps(self) -> tuple[Step, ...]:
        return ()

    @property
    def link(self) -> Link | None:
        """The link whose inverse this is, if any."""
        return None

    @property
    def ceiling(self) -> float:
        """The most that it can be. Near that, it is the distance left that carries the information."""
        return np.inf

    @abstractmethod
    def __call__(self, theta: Theta, scope: Scope) -> Floats: ...

    def at(self, theta: Theta, scope: Scope) -> Floats:
        """Its value, through which derivatives can pass even if its family has none."""
        return elementwise(lambda *theta: self(theta, scope), *theta)


def over_normal(targets: Sequence[Target], theta: Theta, variance: Floats, size: int, scope: Scope) -> list[Floats]:
    """The means of targets of one link, when normal noise is added to the linear predictor.

    They are in closed form, or by `size` nodes.
    """
    (eta, *extras), link = theta, targets[0].link
    if link == "log":
        return [target.at([eta + variance / 2, *extras], scope) for target in targets]
    if link == "probit":
        return [special.ndtr(eta / np.sqrt(1 + variance))] * len(targets)
    spread = np.sqrt(variance)
    if link == "logit":
        return [logistic_normal(eta, spread, size)] * len(targets)
    nodes, weights = normal_rule(size)
    shape = np.broadcast_shapes(spread.shape, *(each.shape for each in theta))
    at_once, totals = max(MOST_CELLS // prod(shape), 1), list[Floats]()
    for start in range(0, size, at_once):
        some = slice(start, start + at_once)
        shifted = [eta + with_axes(nodes[some], len(shape) + 1) * spread, *extras]
        terms = [weighted_sum(weights[some], target.at(shifted, scope)) for target in targets]
        totals = [total + term for total, term in zip(totals, terms, strict=True)] if start else terms
    return totals


def logistic_normal(eta: Floats, spread: Floats, size: int) -> Floats:
    """E expit(η + spread·Z). All the nodes share one exponential of η."""
    traced = is_traced(eta) or is_traced(spread)
    against, scale = np.exp(shortened(np.negative(untraced(eta)))), untraced(spread)
    if scale.max() > _WIDEST_IN_SINGLE:
        against = against.astype(float, copy=False)
    total = np.zeros(np.broadcast_shapes(eta.shape, spread.shape), against.dtype)
    term, by_eta, by_spread = np.empty_like(total), np.zeros(()), np.zeros(())
    for z, weight in zip(*normal_rule(size), strict=True):
        odds = np.exp(np.minimum(z * scale, 700)).astype(total.dtype, copy=False)
        total += np.divide(float(weight) * odds, np.add(against, odds, out=term), out=term)
        if traced:
            slope = term - term * term / weight
            by_eta, by_spread = by_eta + slope, by_spread + z * slope
    total = total.astype(float, copy=False)
    return record(total, (eta, lambda gradient: gradient * by_eta), (spread, lambda gradient: gradient * by_spread))


@dataclass(frozen=True)
class Mean(Target):
    family: Family

    @property
    def link(self) -> Link | None:
        return self.family.mean_link

    @property
    def ceiling(self) -> float:
        return 1.0 if self.family.kind == "binary" else np.inf

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return self.family.mean(theta)


@dataclass(frozen=True)
class Odds(Target):
    """A logistic model's odds, which stand in for the risk of a rare outcome."""

    template, link = "odds[{}{}]", "log"

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return np.exp(theta[0])


@dataclass(frozen=True)
class LevelProbability(Target):
    family: Family
    code: int
    template = "P[{}{}]"
    ceiling = 1.0

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return self.family.probabilities(theta)[self.code]


class AtLeast(LevelProbability):
    """The probability of the level with this code, or of a higher one."""

    template = "P[{} reaches its level{}]"

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return reduce(np.add, self.family.probabilities(theta)[self.code :])


@dataclass(frozen=True)
class StratifiedHazard(Target):
    """A relative hazard times its stratum's baseline, without which two strata's could not be averaged."""

    baseline: Baseline
    template, link = "hazard[{}{}]", "log"

    @property
    def steps(self) -> tuple[Step, ...]:
        return (self.baseline,)

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return self.baseline.at(scope, 0) * np.exp(theta[0])


@dataclass(frozen=True)
class Risk(Target):
    """The risk of the event by the horizon, for those free of it at the start."""

    family: Survival
    start: float
    horizon: float
    #: A free baseline's gain in each period between those times.
    baseline: Gains | None
    template = "risk[{}{}]"
    ceiling = 1.0

    @property
    def steps(self) -> tuple[Step, ...]:
        return (self.baseline,) if self.baseline else ()

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        if self.baseline is None:
            before = self.family.cumulative_hazard(self.start, theta) if self.start else 0
            return -np.expm1(before - self.family.cumulative_hazard(self.horizon, theta))
        return -np.expm1(-reduce(np.add, self.baseline.hazards(theta, scope)))


@dataclass(frozen=True)
class RestrictedMean(Target):
    """A model with a free baseline needs a table for each period, and its baseline at the start of the later ones."""

    family: Survival
    start: float
    horizon: float
    tables: tuple[RestrictedMeans, ...] = ()
    baseline: Gains | None = None
    template = "restricted mean[{}{}]"

    @property
    def ceiling(self) -> float:
        return self.horizon

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.tables, self.baseline) if self.baseline else self.tables

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        if not self.tables and self.start:
            gain = self.family.restricted_mean(self.horizon, theta) - self.family.restricted_mean(self.start, theta)
            return self.start + gain * np.exp(self.family.cumulative_hazard(self.start, theta))
        if not self.tables:
            return self.family.restricted_mean(self.horizon, theta)
        fit = self.tables[0].fit
        stratum = fit.stratum(scope.table)
        *earlier, mean = (each.look_up(scope.state, fit.predictor(theta, each.start), stratum) for each in self.tables)
        hazards = list(self.baseline.hazards(theta, scope)) if self.baseline else []
        for within, hazard in zip(reversed(earlier), reversed(hazards), strict=True):
            mean = within + np.exp(-hazard) * mean
        return self.start + mean if self.start else mean
