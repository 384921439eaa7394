"""Robust score tests, at the existing fit, of many blocks of columns that a model leaves out.

Each block is first freed of what the model's own columns explain, so that the test allows for their estimation.
Its score is then judged against two variances, and the larger p-value stands: the sandwich, which honours
weights and clusters, and the model's own, which holds when a few rows carry all the information. Gross misfit in a
few rows inflates the sandwich itself, so there the block is fitted, and judged by a jackknife of what it leaves.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Positions
from causalmed.core.caching import cached_property
from causalmed.diagnostics.evidence import Points
from causalmed.diagnostics.refit import Refit
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed.models.table import Table

T = TypeVar("T")

# Single precision halves the time, and a p-value needs few digits.
PRECISION = np.float32
_BATCH_CELLS, _PLOTTED_GROUPS = 2**21, 10
#: A number with more distinct values than this is no code for categories.
MOST_CODES = 60
# A direction with less than this share of a standardised column's variance is one that the model already has.
_REDUNDANT = 2e-5
# Among p-values as small as this, the gain in fit says more.
_CERTAIN = 1e-6
# Misfit is gross with a model-based p-value under this. The jackknife then rests on a few rows, so it has few degrees.
_GROSS, _JACKKNIFE_FREEDOM = 1e-9, 8


class Test(NamedTuple):
    p_value: float
    #: The model-based statistic less log(n) for each degree of freedom.
    strength: float


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each row's score and information in one linear predictor. The rows may be several copies of the table's."""

    table: Table
    scores: Floats
    information: Floats
    weights: Floats
    #: The predictor's own columns, (columns, rows), standardised.
    columns: Floats
    #: Each row's group, where there is an intercept for each of many: strata, matched sets or sites.
    groups: Positions | None = None
    #: The scores' variance over their information, if it is not to be estimated.
    dispersion: float | None = None
    #: For scores that rest on an earlier fit: its influence (sample rows, p), and their slopes in it (p, rows).
    earlier_fit: tuple[Floats, Floats] | None = None

    def unexplained(self, z: Floats) -> Floats:
        """What is left of these columns after their weighted regression on the model's own. It may overwrite them."""
        x, inverse = self._regression
        z = self._within_groups(z)
        z -= (z * self._working_weights) @ x.T @ inverse @ x
        return z

    def points(self, name: str, y_label: str, x: Floats | None = None, expected: float = 0.0) -> Points:
        """The mean residual within groups of a column, or of `x`. Its standard error ignores any clusters."""
        x, weights = self.table.columns[name] if x is None else x, self.weights
        some = np.sort(x[:: max(len(x) // 2000, 1)])
        if len(distinct := np.unique(some)) <= 2 * _PLOTTED_GROUPS:
            edges = (distinct[1:] + distinct[:-1]) / 2
        else:
            count = int(np.clip(len(x) // 40, 4, _PLOTTED_GROUPS))
            edges = np.unique(some[np.arange(1, count) * len(some) // count])
        group = np.searchsorted(edges, x)
        size, total = np.bincount(group, weights), np.bincount(group, weights * self.information)
        mean = np.bincount(group, weights * self.scores) / total
        error = np.sqrt(np.bincount(group, (weights * (self.scores - mean[group] * self.information)) ** 2)) / total
        x, mean, error = (each[size > 0] for each in (np.bincount(group, weights * x) / size, mean, error))
        return Points(name, y_label, x, expected + mean, error, np.full(len(x), expected))

    @cached_property
    def leverage(self) -> Floats:
        """Each row's, in the model's own columns."""
        x, inverse = self._regression
        return self._working_weights * np.sum(x * (inverse @ x), axis=0)

    @cached_property
    def _working_weights(self) -> Floats:
        weights = self.weights * self.information
        return (weights / weights.sum()).astype(PRECISION)

    @cached_property
    def _regression(self) -> tuple[Floats, Floats]:
        x = self._within_groups(self.columns)
        rooted = x * np.sqrt(self._working_weights)
        values, vectors = np.linalg.eigh((rooted @ rooted.T).astype(float))
        kept = values > 1e-6 * max(values[-1], 1e-3)
        return x, (vectors[:, kept] / values[kept] @ vectors[:, kept].T).astype(PRECISION)

    def _within_groups(self, z: Floats) -> Floats:
        if self.groups is None:
            return z
        groups, weights = self.groups, self._working_weights
        means = np.array([np.bincount(groups, weights * row) for row in z]) / (np.bincount(groups, weights) + 1e-30)
        return z - means.astype(PRECISION).take(groups, axis=1)


def standardised(columns: Floats) -> Floats:
    """(columns, rows) with mean 0 and variance 1. A constant, such as the intercept, becomes 1."""
    centred = np.subtract(columns, columns.mean(axis=1, keepdims=True), out=np.empty(columns.shape, PRECISION))
    spread = np.sqrt(np.vecdot(centred, centred) / columns.shape[1])
    constant = ~(spread > 0)
    centred[constant], spread[constant] = 1, 1
    centred /= spread[:, None]
    return centred


class Columns:
    """The standardised columns of one table's factors, each made once."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._factors: dict[Factor, Floats] = {}
        self._sorted: dict[str, Floats] = {}

    def of(self, factor: Factor) -> Floats:
        if factor not in self._factors:
            if factor.computed or len(self.table.variables[factor.text].levels or ()) > 2:
                columns = Design(Formula(((), (factor,))), self.table).matrix(self.table).T[1:]
            else:
                columns = self.table.columns[factor.text][None]
            self._factors[factor] = standardised(columns)
        return self._factors[factor]

    def named(self, name: str) -> Floats:
        return self.of(Factor(name))

    def width(self, factor: Factor) -> int:
        if factor.computed:
            return len(self.of(factor))
        return max(len(self.table.variables[factor.text].levels or ()) - 1, 1)

    def product(self, term: Term) -> Floats:
        return reduce(lambda left, right: (left[:, None] * right).reshape(-1, left.shape[1]), map(self.of, term))

    def hinges(self, name: str, count: int) -> Floats:
        """A broken line: it finds what a spline would, and costs less."""
        x = self.named(name)
        some = np.sort(x[0, :: max(x.size // 2000, 1)])
        knots = some[((np.arange(count) + 0.5) / count * len(some)).astype(np.intp)]
        return np.maximum(x - knots[:, None], 0)

    def values(self, name: str) -> Floats:
        """Its distinct values, if they are few enough to be codes; otherwise more than that many of them."""
        if name not in self._sorted:
            column = self.table.columns[name]
            first = np.unique(column[: 4 * MOST_CODES])
            self._sorted[name] = first if len(first) > MOST_CODES else np.unique(column)
        return self._sorted[name]

    def indicators(self, name: str, values: Floats) -> Floats:
        return (self.table.columns[name] == values[1:, None]).astype(PRECISION)


#: Makes the columns that a candidate would add, (columns, rows), of about unit size.
Block: TypeAlias = Callable[[Columns, T], Floats]


def score_tests(
    sets: Iterable[Residuals], candidates: Collection[T], block: Block[T], refit: Refit, *, jackknife: bool = False
) -> list[Test]:
    """A test of each candidate, over the residuals of all subgroups and linear predictors."""
    by_set, columns_of = [], cache(Columns)
    for residuals in sets:
        batches = _batches(block(columns_of(residuals.table), each) for each in candidates)
        by_set.append([test for batch in batches for test in _test_batch(residuals, batch, refit, jackknife=jackknife)])
    return [least(tests) for tests in zip(*by_set, strict=True)]


def least(tests: Iterable[Test]) -> Test:
    """One test from those of several subgroups or linear predictors, by Bonferroni's inequality."""
    p_values, strengths = zip(*tests, strict=True)
    return Test(min(min(p_values) * len(p_values), 1.0), max(strengths))


def likeliest(sets: Iterable[Residuals], candidates: Collection[T], block: Block[T], refit: Refit) -> tuple[T, Test]:
    """The candidate with the most evidence. Its p-value allows for their number."""
    tests = dict(zip(candidates, score_tests(sets, candidates, block, refit), strict=True))
    best = min(tests, key=lambda each: (max(tests[each].p_value, _CERTAIN), -tests[each].strength))
    return best, Test(min(tests[best].p_value * len(tests), 1.0), tests[best].strength)


def by_unit(rows: Floats, table: Table, refit: Refit) -> Floats:
    """Columns whose outer products sum to the design's covariance of the totals of these (columns, rows)."""
    if rows.shape[1] > table.size:
        rows = rows.reshape(len(rows), -1, table.size).sum(axis=1)
    repeats = table.rows is not None and np.bincount(table.rows).max() > 1
    if refit.units.errors in (None, "robust") and not repeats:
        return rows
    return refit.units.total(table.collect(rows.T)).T


def _batches(blocks: Iterable[Floats]) -> Iterator[list[Floats]]:
    batch: list[Floats] = []
    cells = 0
    for block in blocks:
        batch.append(block)
        cells += block.size
        if cells >= _BATCH_CELLS:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch


def _test_batch(residuals: Residuals, blocks: list[Floats], refit: Refit, *, jackknife: bool) -> list[Test]:
    weights, information = residuals.weights, residuals.information
    order = sorted(range(len(blocks)), key=lambda k: len(blocks[k]))
    z = residuals.unexplained(np.vstack([blocks[k] for k in order], dtype=PRECISION))
    # Scores come in the outcome's own units, whose squares single precision may not hold.
    unit = np.sqrt(np.mean(residuals.scores**2))
    scores = weights * residuals.scores / unit

    rows = z * scores.astype(PRECISION)
    total = rows.sum(axis=1, dtype=float)
    rows -= (total / rows.shape[1]).astype(PRECISION)[:, None]
    if residuals.earlier_fit is None:
        units = by_unit(rows, residuals.table, refit)
    else:
        influence, slopes = residuals.earlier_fit
        passed_on = influence @ ((slopes * weights / unit) @ z.T)
        units = refit.units.total(residuals.table.collect(rows.T) + passed_on).T
    expected = weights**2 * information
    size = int(np.count_nonzero(weights))
    coefficients = len(residuals.columns) + (0 if residuals.groups is None else int(residuals.groups.max()))
    # Residuals are smaller than errors. A known dispersion has not been estimated from them.
    correction = size / max(size - coefficients, 1) if residuals.dispersion is None else 1
    dispersion = scores @ scores / expected.sum() if residuals.dispersion is None else residuals.dispersion / unit**2
    z *= np.sqrt(expected / expected.sum()).astype(PRECISION)

    tests: dict[int, Test] = {}
    start = 0
    for width in dict.fromkeys(len(blocks[k]) for k in order):
        members = [k for k in order if len(blocks[k]) == width]
        span = slice(start, start + width * len(members))
        model, sandwich = (_cross_products(each[span], len(members)) for each in (z, units))
        score = total[span].reshape(-1, width) / np.sqrt(correction)
        by_model, by_sandwich, freedom = _statistics(score, model, sandwich)
        by_model /= dispersion * expected.sum()
        p_values = np.maximum(special.chdtrc(freedom, by_model), hotelling(by_sandwich, freedom, refit.freedom))
        is_gross = (special.chdtrc(freedom, by_model) < _GROSS) & (p_values > _GROSS)
        for k in np.flatnonzero(is_gross) if jackknife and residuals.earlier_fit is None else ():
            p_values[k] = min(p_values[k], _jackknife(residuals, blocks[members[k]], refit))
        strengths = by_model - freedom * np.log(size)
        tests |= dict(zip(members, map(Test, np.nan_to_num(p_values, nan=1.0), strengths), strict=True))
        start = span.stop
    return [tests[k] for k in range(len(blocks))]


def _jackknife(residuals: Residuals, block: Floats, refit: Refit) -> float:
    """The p-value of the block's coefficients after one Newton step, with each residual divided by 1 - its leverage."""
    weights, information, table = residuals.weights, residuals.information, residuals.table
    z = residuals.unexplained(block.astype(PRECISION)).astype(float)
    values, vectors = np.linalg.eigh((z * weights * information) @ z.T)
    new = values > _REDUNDANT * (weights @ information)
    z = (vectors[:, new] / np.sqrt(values[new])).T @ z
    score = z @ (weights * residuals.scores)
    leverage = weights * information * np.sum(z**2, axis=0)
    if (clusters := refit.sample.clusters) is not None:
        leverage = np.bincount(clusters[table.owners], leverage)[clusters[table.owners]]
    left = (residuals.scores - information * (score @ z)) / np.maximum(1 - leverage - residuals.leverage, 0.01)
    units = by_unit(z * weights * left, table, refit)
    statistic = score @ np.linalg.lstsq(units @ units.T, score)[0]
    return float(hotelling(statistic, len(z), min(refit.freedom, _JACKKNIFE_FREEDOM + len(z))))


def _cross_products(rows: Floats, blocks: int) -> Floats:
    stacked = rows.reshape(blocks, -1, rows.shape[1])
    return (stacked @ stacked.mT).astype(float)


def _statistics(score: Floats, model: Floats, sandwich: Floats) -> tuple[Floats, Floats, Floats]:
    """Both quadratic forms, and their rank, over the directions that the model does not already have."""
    values, vectors = np.linalg.eigh(model)
    new = values > _REDUNDANT
    whitening = vectors * (new / np.sqrt(np.where(new, values, 1)))[:, None]
    score = np.einsum("bjk,bj->bk", whitening, score)
    sandwich = whitening.mT @ sandwich @ whitening
    ridge = 1e-7 * np.trace(sandwich, axis1=1, axis2=2)[:, None, None] + 1e-200
    solved = np.linalg.solve(sandwich + ridge * np.eye(score.shape[1]), score[..., None])[..., 0]
    return np.vecdot(score, score), np.vecdot(score, solved), new.sum(axis=1)


def hotelling(statistic: Floats, freedom: Floats | int, design_freedom: float) -> Floats:
    """The p-value of a quadratic form whose covariance has this many degrees of freedom."""
    units = design_freedom + 1
    spare = units - freedom
    return np.where(spare > 0, special.fdtrc(freedom, spare, statistic * spare / (freedom * units)), 1.0)
