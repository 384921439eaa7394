"""Natural splines: where their knots go, and their columns in a form that is cheap to evaluate at many nodes."""

from collections.abc import Callable

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.notices import note


def quantile_knots(x: Floats, count: int, lower: float | None, upper: float | None, term: str) -> list[float]:
    """Inner knots at evenly spaced quantiles of the values within the bounds, where R's ns() has them."""
    x = x[np.isfinite(x)]
    lower, upper = x.min() if lower is None else lower, x.max() if upper is None else upper
    x, shares = x[(lower <= x) & (x <= upper)], np.linspace(0, 1, count + 2)[1:-1]
    knots = np.quantile(x, shares)
    if (inside := knots[(lower < knots) & (knots < upper)]).size:
        # A knot on a bound would add no column, so it moves an eighth of the way to the next.
        knots = np.clip(knots, lower + (inside[0] - lower) / 8, upper - (upper - inside[-1]) / 8)
    if (np.diff([lower, *knots, upper]) <= 0).any():
        note(f"Tied values would put two knots of {term} together, so they are at quantiles of the distinct values.")
        knots = np.quantile(np.unique(x), shares)
    return list(knots)


def natural_spline(knots: Floats, at_knots: Floats) -> Callable[[Floats], Floats]:
    """The spline with these values, (knots, columns), which goes on as a straight line beyond the outer knots."""
    from scipy.interpolate import CubicSpline, PPoly

    inner, width = CubicSpline(knots, at_knots, bc_type="natural"), knots[-1] - knots[0]
    first_slope, last_slope = inner(knots[[0, -1]], 1)
    none = np.zeros_like(first_slope)
    # Each piece has the coefficients of the third, second, first and zeroth powers, from its left end.
    before = np.array([none, none, first_slope, at_knots[0] - width * first_slope])
    after = np.array([none, none, last_slope, at_knots[-1]])
    pieces = np.concatenate([before[:, None], inner.c, after[:, None]], axis=1)
    return PPoly(pieces, [knots[0] - width, *knots, knots[-1] + width])
