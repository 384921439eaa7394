"""One draw's values and their weights, on a grid or at Sobol points, in forms that derivatives can pass through.

A continuous draw's values move with its parameters. A discrete draw's cannot, nor can those of a draw that a formula
jumps in. Such values are *held*, and the derivative is in their likelihood instead.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.core.derivatives import each_elementwise, elementwise
from causalmed.core.tracing import is_traced, untraced
from causalmed.engine.expressions.quadrature import stack
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.fits.predictions import Draw, chance_of
from causalmed.engine.fits.regression import Fit
from causalmed.engine.integration.count_nodes import CountNodes
from causalmed.engine.integration.points import Ranks
from causalmed.models.families.base import Family, Theta


def stacked_nodes(draw: Draw, size: int | CountNodes, scope: Scope, *, held: bool = False) -> Sequence[Floats]:
    """The values and their weights, each along a first axis."""
    given, family = draw.values(scope), draw.fit.family

    def compute() -> list[Floats]:
        theta = draw.fit.distribution(scope, given)
        if isinstance(size, CountNodes):
            return [size.values, size.weights(family, theta)]
        if held and family.kind == "continuous":
            # A score is up to quadratic in a normal value, which takes more nodes to integrate.
            values, weights = zip(*family.nodes(size + 2, [untraced(each) for each in theta]), strict=True)
            ratios = (likelihood_ratio(draw.fit, value, theta) for value in values)
            return [stack(values), stack([weight * ratio for weight, ratio in zip(weights, ratios, strict=True)])]
        both = each_elementwise(lambda *theta: [x for pair in family.nodes(size, theta) for x in pair], *theta)
        return [stack(both[::2]), stack(both[1::2])]

    return draw.shared(scope, ("nodes", size, held), given, compute)


def each_node(draw: Draw, size: int | CountNodes, scope: Scope, *, held: bool) -> Iterable[tuple[Floats, Floats]]:
    """The same, one at a time."""
    if isinstance(size, int) and not (draw.fit.levels or scope.state.traced):
        return draw.fit.family.nodes(size, draw.distribution(scope))
    values, weights = stacked_nodes(draw, size, scope, held=held)
    return ((values[k, ...], weights[k, ...]) for k in range(len(values)))


def value_at(draw: Draw, ranks: Ranks, scope: Scope, *, held: bool) -> tuple[Floats, Floats | None]:
    """The value at these ranks; and, if a derivative is in its likelihood, something whose derivative is its score."""
    theta, family, uniform = draw.distribution(scope), draw.fit.family, ranks.uniform
    if family.normal and ranks.normal is not None:
        value: Floats = theta[0] + np.sqrt(theta[-1]) * ranks.normal
        if not held:
            return value, None
        return untraced(value), likelihood_ratio(draw.fit, untraced(value), theta)
    if family.odds_ratios and draw.fit.levels == 2 and ranks.logistic is not None:
        eta = untraced(theta[0])
        value = np.add(eta, ranks.logistic)
        np.greater(value, 0, out=value)
        return value, theta[0] * (value - special.expit(eta)) if is_traced(theta[0]) else None
    if not any(map(is_traced, theta)) or (family.kind == "continuous" and not held):
        return elementwise(lambda *theta: family.quantile(uniform, theta), *theta), None
    value = family.quantile(uniform, [untraced(each) for each in theta])
    return value, likelihood_ratio(draw.fit, value, theta)


def likelihood_ratio(fit: Fit, value: Floats, theta: Theta) -> Floats:
    """A value's likelihood over what it is at the estimate: 1, with the score for its derivative."""
    if fit.levels:
        chance = chance_of(value, fit.family, theta)
        return chance / untraced(chance)
    shape = np.broadcast_shapes(value.shape, *(each.shape for each in theta))
    # Every family takes arrays of two axes, and a state that is traced has no batch.
    y, *given = (
        each if each.ndim <= 2 else np.broadcast_to(each, shape).reshape(-1, shape[-1]) for each in (value, *theta)
    )
    log_density = elementwise(lambda *theta: fit.family.log_density(y, theta), *given)
    return (log_density + (1 - untraced(log_density))).reshape(shape)


def has_atom(draw: Draw, scope: Scope) -> bool:
    """Whether a continuous draw has a least value with a probability of its own, as a cost has at 0."""
    return bool(_is_atom(draw.fit.family, np.full((1, 1), 1e-4), draw.distribution(scope)).any())


def has_density(draw: Draw, scope: Scope) -> bool:
    """Whether a continuous draw's `log_density` is that of the values that it takes."""
    family, theta = draw.fit.family, draw.distribution(scope)
    try:
        for rank in np.array([0.02, 0.5, 0.98]).reshape(-1, 1, 1):
            below, value, above = (family.quantile(rank + step, theta) for step in (-1e-5, 0, 1e-5))
            mass = np.exp(family.log_density(value, theta)) * (above - below)
            if not (np.isclose(mass, 2e-5, rtol=1e-3, atol=0) | _is_atom(family, rank, theta)).all():
                return False
    except NotImplementedError:
        return False
    return True


def _is_atom(family: Family, rank: Floats, theta: Theta) -> Mask:
    """Where the value at this rank moves with neither the rank nor the linear predictor."""
    value, shifted = family.quantile(rank, theta), [theta[0] + 1e-3 * (1 + np.abs(theta[0])), *theta[1:]]
    return (value == family.quantile(rank - 1e-5, theta)) & (value == family.quantile(rank, shifted))
