"""An effect as a smooth function of the moderator, and where its interval leaves the null (Johnson and Neyman)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.estimands.effects import Effect
from causalmed.results.findings import Findings
from causalmed.results.rows import main_effects, shown_effects

_FINE_POINTS = 801


class Curve(NamedTuple):
    """An effect and its pointwise limits, at closely spaced values of the moderator."""

    values: Floats
    estimate: Floats
    low: Floats
    high: Floats

    def regions(self, null: float) -> list[tuple[float, float]]:
        """The stretches of the moderator over which the interval excludes the null."""
        clearance = np.maximum(self.low - null, null - self.high)
        if not np.isfinite(clearance).all():
            return []
        clear = clearance > 0
        edges = [float(self.values[0])] if clear[0] else []
        for k in np.flatnonzero(np.diff(clear)):
            share = clearance[k] / (clearance[k] - clearance[k + 1])
            edges.append(float(self.values[k] + share * (self.values[k + 1] - self.values[k])))
        if clear[-1]:
            edges.append(float(self.values[-1]))
        return list(zip(edges[::2], edges[1::2], strict=True))


def smoothed(rows: pd.DataFrame, effect: Effect) -> Curve:
    """The curve through one effect's rows of `moderator_curve`.

    In linear models the effect and its variance are polynomials, while the limits are not. So it is the squares of
    the distances to the limits that are interpolated, and ratios are taken on the log scale.
    """
    from scipy.interpolate import make_interp_spline

    knots = rows["moderator"].to_numpy(float)
    figures = rows[["estimate", "conf_low", "conf_high"]].to_numpy(float)
    centre, low, high = (np.log(figures) if effect.form == "ratio" else figures).T
    values = np.linspace(knots[0], knots[-1], _FINE_POINTS)

    def through(points: Floats) -> Floats:
        if not np.isfinite(points).all():
            return np.full(len(values), np.nan)
        return np.asarray(make_interp_spline(knots, points, k=min(5, len(knots) - 1))(values))

    def limit(distance: Floats) -> Floats:
        square = through(distance * np.abs(distance))
        return np.asarray(through(centre) + np.sign(square) * np.sqrt(np.abs(square)))

    curves = (through(centre), limit(low - centre), limit(high - centre))
    return Curve(values, *(np.exp(each) if effect.form == "ratio" else each for each in curves))


def where_in_words(curve: Curve, null: float, moderator: str) -> str:
    """Where the interval excludes the null, such as "where age is above 33.2"."""
    first, last, stretches = curve.values[0], curve.values[-1], []
    digits = max(0, 2 - int(np.floor(np.log10(last - first))))
    for start, end in curve.regions(null):
        if start == first and end == last:
            return f"at every value of {moderator} from {first:.{digits}f} to {last:.{digits}f}"
        if start == first or end == last:
            stretches.append(f"below {end:.{digits}f}" if start == first else f"above {start:.{digits}f}")
        else:
            stretches.append(f"between {start:.{digits}f} and {end:.{digits}f}")
    if not stretches:
        return f"at no value of {moderator} from {first:.{digits}f} to {last:.{digits}f}"
    return f"where {moderator} is {' or '.join(stretches)}"


def regions_in_words(result: Findings) -> Iterator[str]:
    """A sentence on the indirect effect, when the moderator is all that differs between the questions."""
    table, indirect = result.moderator_curve, main_effects(shown_effects(result)).get("indirect")
    if table is None or indirect is None or result.details.inference == "none" or result.table.index.nlevels > 2:
        return
    curve = smoothed(table[table["effect"] == indirect.name], indirect)
    where = where_in_words(curve, indirect.null, str(result.details.moderator))
    yield f"The {100 * result.details.level:g}% interval of {indirect.name} excludes the null {where}."
