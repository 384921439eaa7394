"""A few rows that stand apart from all the others, and decide the effects.

A skewed column has large values too, but they thin out gradually. So the gap below the largest few is judged against a
tail as heavy as the next values suggest: in a Pareto tail, k times the log of the ratio of the kth largest value to the
next is exponential, and its mean is estimated as Hill (1975) does.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.diagnostics.consequence import Move, main_effects, shared_effects
from causalmed.diagnostics.refit import CANNOT_FIT, Refit

CHECK = "outlying rows"
# They are at most this share of the rows, and this many; but three rows are always few.
_MOST_SHARE, _MOST_ROWS, _FEW = 0.01, 30, 3
_TAIL_ROWS, _LIGHTEST_TAIL, _LEAST_RATIO, _LEVEL = 30, 0.15, 3, 0.002
#: In standard errors, the shift with which some rows decide an effect.
_DECIDES = 2.0


class Outliers(NamedTuple):
    #: Their positions in the table.
    rows: Positions
    #: The columns in which they stand apart; none if only their influence does.
    columns: list[str]
    p_value: float
    #: What leaving them out does, and the analyses with and without them.
    move: Move
    within: Refit
    without: Refit


def in_columns(refit: Refit, errors: Mapping[Hashable, float]) -> Outliers | None:
    """Rows with a value far from the rest of its column, as a slipped decimal point gives."""
    table, weights = refit.sample.table, refit.study.design.weights
    columns = {name: table.columns[name] for name in refit.graph.order if table.variables[name].levels is None}
    if weights is not None:
        columns[weights] = table.weights
    found = {name: apart for name, column in columns.items() if (apart := _standing_apart(column))}
    return _if_decisive(refit, errors, list(found.values()), list(found))


def by_influence(refit: Refit, errors: Mapping[Hashable, float]) -> Outliers | None:
    """Rows whose values are each ordinary, but whose influence on an effect is far from all the others'."""
    # A mixed model's influence is that of whole clusters.
    if any(fit.spec.random for fit in refit.program.context.fits.values()):
        return None
    if not any(error > 0 for error in errors.values()) or (influence := refit.over().influence) is None:
        return None
    columns = (influence[:, refit.positions[key]] for key in main_effects([refit], errors))
    return _if_decisive(refit, errors, list(filter(None, map(_standing_apart, columns))), [])


def _standing_apart(column: Floats) -> tuple[Positions, float] | None:
    """The rows that lie beyond a gap, and the chance of such a gap."""
    distances = np.nan_to_num(np.abs(column - np.nanmedian(column[:: max(len(column) // 5000, 1)])))
    most = int(np.clip(_MOST_SHARE * len(column), _FEW, _MOST_ROWS))
    tail = min(_TAIL_ROWS, int(np.count_nonzero(distances)) // 4)
    if tail < 2 * _FEW:
        return None
    furthest = np.argpartition(-distances, most + tail)[: most + tail + 1]
    furthest = furthest[np.argsort(-distances[furthest])]
    logs = np.log(distances[furthest[distances[furthest] > 0]])
    for count in range(min(most, len(logs) - tail - 1), 0, -1):
        if (gap := logs[count - 1] - logs[count]) < np.log(_LEAST_RATIO):
            continue
        heaviness = max(np.mean(logs[count : count + tail] - logs[count + tail]), _LIGHTEST_TAIL)
        # The factor shares the level out among all the counts that are tried.
        p_value = count * (count + 1) * (1 + count * gap / heaviness / tail) ** -tail
        if p_value < _LEVEL:
            return furthest[:count], float(p_value)
    return None


def _if_decisive(
    refit: Refit, errors: Mapping[Hashable, float], found: list[tuple[Positions, float]], columns: list[str]
) -> Outliers | None:
    if not found:
        return None
    rows, frame = np.unique(np.concatenate([rows for rows, _ in found])), refit.sample.frame
    try:
        without = Refit.of(refit.study, refit.options, frame.iloc[np.delete(np.arange(len(frame)), rows)])
        # Influence has long tails in a skewed table, so on that evidence alone only the main effects count.
        keys = (shared_effects if columns else main_effects)([refit, without], errors)
        moves = [_move(refit, without, key, errors[key]) for key in keys]
    except CANNOT_FIT:
        return None
    main = {refit.positions[key] for key in main_effects([refit, without], errors)}
    move = max(moves, key=lambda each: (each.shift >= _DECIDES, each.position in main, each.shift))
    return Outliers(rows, columns, min(p for _, p in found), move, refit, without) if move.shift >= _DECIDES else None


def _move(refit: Refit, without: Refit, key: Hashable, error: float) -> Move:
    before, after = refit.positions[key], without.positions[key]
    change = without.over().estimates[after] - refit.over().estimates[before]
    # The rows inflate the error that would judge them.
    return Move(float(abs(change) / np.fmin(error, without.over().errors[after])), before, float(change))
