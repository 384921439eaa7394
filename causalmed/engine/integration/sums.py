"""Independent categories and counts, of which a prediction needs only the distribution of one sum.

Each such draw adds a term to the linear predictor. The distribution of their sum is held as weights on a few Chebyshev
nodes, and each next draw moves those weights by interpolation. The cost grows with the sum of the draws' levels, and
not with their product.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.tracing import untraced
from causalmed.engine.expressions.quadrature import chebyshev_nodes, chebyshev_polynomials, weighted_sum, with_axes
from causalmed.engine.expressions.quantities import Constant, Scope
from causalmed.engine.fits.predictions import Draw, Prediction
from causalmed.engine.fits.regression import LinearFit
from causalmed.engine.integration.chains import coefficients, inside_expressions, moved_columns
from causalmed.models.formulas.design import variables_in

# A grid of up to this many combinations is as quick. A count stands in it as this many levels.
_SMALL_GRID, _LEVELS_OF_A_COUNT = 64, 8
# Within this distance of the sum's mean the nodes are even. Beyond it, where only long tails reach, they thin out.
_WIDTH = 2.0


def summable(top: Prediction, draws: Sequence[Draw], every_draw: Sequence[Draw]) -> list[Draw]:
    """Those of `draws` that only add their own term to the prediction's linear predictor, if there are enough."""
    fit = top.fit
    if not isinstance(fit, LinearFit) or type(fit).theta is not LinearFit.theta:
        return []
    used = {part for draw in every_draw for part in draw.parts}.union(inside_expressions(top, every_draw))
    discrete = {draw for draw in draws if draw.fit.family.kind != "continuous"} - used
    constants = {name for name, part in top.given.items() if isinstance(part, Constant)}
    names = {name for name, part in top.given.items() if part in discrete and top.parts.count(part) == 1}
    names.difference_update(*(design.inputs for design in fit.designs[1:]))
    for position, column in enumerate(fit.design.columns):
        variables = variables_in(column) - constants
        if len(variables) > 1 or position == len(fit.design.names):
            names -= variables
    chosen = {top.given[name] for name in names}
    summed = [draw for draw in draws if draw in chosen]
    return summed if prod(draw.fit.levels or _LEVELS_OF_A_COUNT for draw in summed) > _SMALL_GRID else []


def terms(top: Prediction, draw: Draw, values: Floats, scope: Scope) -> Floats:
    """What a draw adds to the linear predictor at each of these values, beyond the first, (batch, values)."""
    assert isinstance(top.fit, LinearFit)
    name = next(name for name, part in top.given.items() if part is draw)
    constants = {name: part.number for name, part in top.given.items() if isinstance(part, Constant)}
    columns = moved_columns(top.fit, {name: values}, constants)
    assert columns is not None
    return coefficients(top.fit, scope) @ (columns - columns[:, :1])


def mean_of_sum(parts: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Each part is a draw's terms, (batch, values), and their weights, (values, ..., batch, rows)."""
    means = (weighted_sum(with_axes(term.T[..., None], weights.ndim), weights) for term, weights in parts)
    return sum(means, np.zeros(()))


def distribution_of_sum(parts: Sequence[tuple[Floats, Floats]], size: int) -> tuple[Floats, Floats]:
    """Nodes for the sum of the parts, (size, batch, 1), and their weights, (size, ..., batch, rows)."""
    unit_nodes, transform = chebyshev_nodes(size)
    nodes, centre = np.zeros((1, 1)), np.zeros((1, 1))
    weights: Floats = np.ones((1, 1, 1))
    for term, chances in parts:
        shares = np.moveaxis(untraced(chances), -2, 0).mean(axis=tuple(range(2, chances.ndim)))
        centre = centre + np.vecdot(shares, untraced(term))[:, None]
        # (values, batch, nodes): where each value takes each node of the sum so far.
        reached = np.arcsinh((term.T[..., None] + (nodes - centre)) / _WIDTH)
        low, high = untraced(reached).min(axis=(0, 2))[:, None], untraced(reached).max(axis=(0, 2))[:, None]
        middle, half = (high + low) / 2, np.maximum((high - low) / 2, 1e-6)
        moves = transform @ chebyshev_polynomials((reached - middle) / half, size)
        axes = max(weights.ndim, chances.ndim) + 1
        moved = with_axes(moves, axes) @ weights
        weights = weighted_sum(chances[..., None, :], moved)
        nodes = centre + _WIDTH * np.sinh(middle + half * unit_nodes)
    return nodes.T[..., None], np.moveaxis(weights, -2, 0)
