"""Sizes an integral's rules to the fitted models, by trying them on some of the rows.

The estimate uses a fine rule. Resamples, and derivatives in large problems, only need the change from it, for
which a coarse rule is enough, since nearly all of its error cancels.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.engine.expressions.blocks import unmoved
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.fits.predictions import Draw
from causalmed.engine.fits.regression import Fit
from causalmed.engine.integration.count_nodes import COUNT_SIZES, CountNodes, CountRules
from causalmed.engine.integration.integrand import Dimension, Grid, Integrand
from causalmed.engine.integration.points import Ranks
from causalmed.models.table import Table
from causalmed_graphs.errors import DataError

# The error of a row's integral, relative to its typical size.
_FINE, _COARSE = 1e-7, 1e-4
_LARGEST_GRID, _LARGEST_COARSE_GRID = 4096, 256
# Few rows, or few covariate patterns, may have a grid this many times larger, up to this many nodes times rows.
_LARGER, _CELLS = 16, 2**21
# Up to this many nodes times rows, derivatives use the fine rule.
_CHEAP_CELLS = 2**17
_POINTS, _COARSE_POINTS = 2**17, 2**14
# Over a long history the estimate's points are as many as this allows for its draws, and no fewer than this for a row.
_HISTORY_DRAWS, _FEWEST_IN_A_ROW = 2**20, 4
_TRIAL_ROWS, _SEARCHED_ROWS = 250, 2**15
_MOST_COUNTS, _NEGLIGIBLE_TAIL = 4096, 1e-9

# The larger rules have odd sizes. Two of even size would agree on a jump between their middle nodes.
_GAUSS_SIZES, _EVEN_SIZES = (3, 4, 5, 6, 8, 10, 12, 16, 20, 24), (31, 65, 129, 257, 513)
_SUM_SIZES = (6, 8, 10, 12, 16, 20, 24), (32, 48, 64, 96)

_coarse_will_do: ContextVar[bool] = ContextVar("coarse integrals", default=False)


@contextmanager
def coarse_integrals() -> Iterator[None]:
    """Integrals that are first computed within this use the coarse rule for their estimate too."""
    token = _coarse_will_do.set(True)
    try:
        yield
    finally:
        _coarse_will_do.reset(token)


@dataclass(frozen=True)
class Rule:
    """A grid; or, with `points` over the whole table, Sobol points for all but the chain's normal variable."""

    grid: Grid = field(default_factory=dict)
    points: int = 0


class Rules(NamedTuple):
    estimate: Rule
    derivatives: Rule
    resamples: Rule
    #: The table's rows, or 1 if they all have the same integral.
    width: int


class Tuner:
    def __init__(self, integrand: Integrand, table: Table) -> None:
        self._integrand, self._table = integrand, table

    def rules(self) -> Rules:
        integrand, grids = self._integrand, None
        for draw in integrand.draws:
            _check_count_range(draw)
        is_long = integrand.many_models or integrand.streams is not None
        if not is_long or sum(not draw.fit.levels for draw in integrand.draws) <= 2:
            grids = self._grids(summing=True) if integrand.summed else None
            grids = grids or self._grids(summing=False)
        if grids is None:
            fine, coarse = self._sobol_rules()
            for_derivatives = fine.points if integrand.streams is None else fine.points // 2
            return Rules(fine, Rule(coarse.grid, for_derivatives), coarse, self._width)
        fine, coarse = map(Rule, grids)
        derivatives = fine if integrand.nodes(fine.grid) * self._width <= _CHEAP_CELLS else coarse
        nodes = integrand.nodes(coarse.grid)
        is_quick = nodes <= _LARGEST_COARSE_GRID or nodes * self._width <= _COARSE_POINTS
        return Rules(fine, derivatives, coarse if is_quick else self._sobol_rules()[1], self._width)

    def _sobol_rules(self) -> tuple[Rule, Rule]:
        sizes = 1, 1
        if self._integrand.has_normal:
            few = np.random.default_rng(0).random((len(self._integrand.draws), 4, 1, self._trial.table.size))
            drawn, _ = self._integrand.drawn_at(self._trial, [Ranks(each) for each in few])
            sizes = self._settle(partial(self._integrand.given_draws, drawn), _GAUSS_SIZES, _EVEN_SIZES) or (513, 129)
        if (streams := self._integrand.streams) is not None:
            # Beside the noise of the points, the coarse rule's error is nothing.
            points = max(min(_HISTORY_DRAWS // len(streams), _POINTS // 2), _FEWEST_IN_A_ROW * self._width)
            points = max(_COARSE_POINTS // 8, 2 * self._width) if _coarse_will_do.get() else points
            return Rule({"normal": sizes[1]}, points), Rule({"normal": sizes[1]}, _COARSE_POINTS // 4)
        # A sum over many models is nearly linear in the draws, so its changes need fewer points.
        coarse_points = _COARSE_POINTS // 4 if self._integrand.many_models else _COARSE_POINTS
        return Rule({"normal": sizes[0]}, _POINTS), Rule({"normal": sizes[1]}, coarse_points)

    @cached_property
    def _width(self) -> int:
        if not self._table.at_means:
            return self._table.size
        values, _ = self._integrand.at_points(self._trial, self._integrand.medians, 2)
        return self._table.size if values[0].shape[-1] > 1 else 1

    @cached_property
    def _trial(self) -> Scope:
        """An even spread of the rows, and those in which a count runs highest, which decide how far to sum it."""
        table = self._table.thinned(_TRIAL_ROWS)
        counts = [draw for draw in self._integrand.draws if draw.fit.family.kind == "count"]
        if counts and table is not self._table and not table.at_means:
            searched = self._table.thinned(_SEARCHED_ROWS)
            scope = Scope(unmoved(searched), searched)
            for draw in self._integrand.draws:
                scope = scope.given(draw, np.asarray(float(np.nanmedian(_observed(draw.fit)).round())))
            highest = [np.argmax(each.distribution(self._integrand.own(scope, each))[0].ravel()) for each in counts]
            spread = np.linspace(0, searched.size - 1, _TRIAL_ROWS).astype(np.intp)
            rows = np.union1d(spread, highest)
            table = searched.cached(("trial", rows.tobytes()), lambda: searched.take(rows))
        return Scope(unmoved(table), table)

    def _fits(self, grid: Grid) -> bool:
        nodes = self._integrand.nodes(grid)
        if self._integrand.streams is not None and nodes > _LARGEST_COARSE_GRID:
            return nodes <= _LARGEST_GRID and nodes * self._width <= _CELLS
        return nodes <= _LARGEST_GRID or (nodes <= _LARGER * _LARGEST_GRID and nodes * self._width <= _CELLS)

    def _grids(self, *, summing: bool) -> tuple[Grid, Grid] | None:
        """A fine and a coarse size for each dimension in turn; None if no grid of a useful size will do."""
        integrand = self._integrand
        coarse: dict[Dimension, int | CountNodes] = {draw: draw.fit.levels or 3 for draw in integrand.draws}
        if integrand.has_normal:
            coarse["normal"] = 3
        if summing:
            coarse["sum"] = 12
        counts: dict[Dimension, CountRules] = {}
        for draw in integrand.draws:
            if draw.fit.family.kind == "count":
                if not self._fits(coarse) or (chances := self._chances(draw, coarse)) is None:
                    return None
                counts[draw] = CountRules(chances)
                coarse[draw] = counts[draw].nodes(COUNT_SIZES[0][0])
        fine = dict(coarse)
        for dimension in [each for each in coarse if isinstance(each, str) or not each.fit.levels]:
            if not self._fits(fine):
                return None

            def trial(size: int | CountNodes, dimension: Dimension = dimension) -> list[Floats]:
                return integrand.on_grid(self._trial, {**coarse, dimension: size})

            sizes: tuple[int | CountNodes, int | CountNodes] | None
            if dimension in counts:
                sizes = self._settle_count(trial, counts[dimension])
            else:
                sizes = self._settle(trial, *(_SUM_SIZES if dimension == "sum" else (_GAUSS_SIZES, _EVEN_SIZES)))
            if sizes is None:
                return None
            fine[dimension], coarse[dimension] = sizes
        return (fine, coarse) if self._fits(fine) else None

    def _chances(self, draw: Draw, grid: Grid) -> Floats | None:
        """A count's distribution over the rows and the earlier draws, until its tail is negligible."""
        earlier = [each for each in self._integrand.draws if each in draw.draws[:-1]]
        size = max(16, int(4 * np.nanmax(_observed(draw.fit))))

        def chances(scope: Scope, axes: int) -> list[Floats]:
            # The counts take the place of the batch, which the estimate does not use.
            theta = draw.distribution(self._integrand.own(scope, draw))
            return [np.exp(draw.fit.family.log_density(np.arange(float(size))[:, None], theta))]

        while True:
            size = min(size, _MOST_COUNTS)
            found = np.abs(self._integrand.over(earlier, self._trial, grid, chances, batch=size)[0].mean(axis=-1))
            tail = np.cumsum(found[::-1])[::-1]
            if not tail[-max(size // 8, 1)] > _NEGLIGIBLE_TAIL and not tail[0] < 0.99:
                return found[: max(np.count_nonzero(tail > _NEGLIGIBLE_TAIL / 10), 2)]
            if size == _MOST_COUNTS:
                return None
            size *= 2

    def _settle(
        self, trial: Callable[[int], list[Floats]], small: Sequence[int], large: Sequence[int]
    ) -> tuple[int, int] | None:
        """The fewest nodes that agree with a much larger rule, finely and coarsely."""
        values = {large[0]: trial(large[0])}
        if not all(np.isfinite(each).all() for each in values[large[0]]):
            return large[0], large[0]
        coarse = 0
        for size in (*small, *large[:-1]):
            larger = min(other for other in large if other > size)
            values |= {each: trial(each) for each in (size, larger) if each not in values}
            error = self._difference(values[size], values[larger])
            coarse = coarse or (size if error < _COARSE else 0)
            if error < (_COARSE if _coarse_will_do.get() else _FINE):
                return size, coarse
        return None

    def _settle_count(
        self, trial: Callable[[int | CountNodes], list[Floats]], count: CountRules
    ) -> tuple[int | CountNodes, int | CountNodes] | None:
        """A few nodes if they will do; else as many counts as add anything, as when a formula jumps."""
        if count.interpolates and (sizes := self._settle(lambda size: trial(count.nodes(size)), *COUNT_SIZES)):
            return count.nodes(sizes[0]), count.nodes(sizes[1])
        size, coarse = max(count.largest // 4, 2), 0
        value = trial(size)
        while size <= _MOST_COUNTS:
            more = ceil(1.3 * size) + 2
            longer = trial(more)
            error = self._difference(value, longer)
            coarse = coarse or (size if error < _COARSE and more >= count.bulk else 0)
            if (error < _FINE and more >= count.bulk) or not np.isfinite(error):
                return more, coarse or more
            size, value = more, longer
        return None

    def _difference(self, values: Sequence[Floats], better: Sequence[Floats]) -> float:
        """The largest, over the targets, of the mean difference relative to a row's typical value."""
        top, errors = self._integrand.prediction, []
        for index, (value, exact) in enumerate(zip(values, better, strict=True)):
            typical = np.abs(exact).sum() / exact.size
            if top is not None and top.target.link == "identity":
                typical = self._spread
            elif top is not None and typical < (ceiling := self._integrand.targets[index].ceiling):
                typical = min(typical, ceiling - typical)
            difference = np.abs(value - exact)
            errors.append(difference.sum() / difference.size / max(typical, 1e-300))
        return float(np.max(errors))

    @cached_property
    def _spread(self) -> float:
        """A measurement's origin is arbitrary, so its spread sets the scale."""
        assert self._integrand.prediction is not None
        return float(np.std(_observed(self._integrand.prediction.fit)))


def _observed(fit: Fit) -> Floats:
    return fit.response(Scope(unmoved(fit.table), fit.table))


def _check_count_range(draw: Draw) -> None:
    if draw.fit.family.kind == "count" and (largest := np.nanmax(_observed(draw.fit))) > _MOST_COUNTS / 2:
        raise DataError(
            f"{draw.fit.spec.variable.name!r} has counts of up to {largest:,.0f}, too many values to sum over. "
            "Counts so large are nearly continuous: give it the family 'gamma', or 'linear' after taking logs."
        )
