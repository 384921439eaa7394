"""Draws that reach a prediction only through straight lines, which together are one normal variable.

A normal draw adds its mean and its noise to each later linear predictor, times its slope there. So a chain of linear
mediators, however long, shifts the outcome's predictor by one mean and one variance. Where the prediction is itself a
straight line, a draw of any family counts only through its mean; and where it is the exponential of one, through its
cumulant.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.derivatives import elementwise
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.fits.predictions import Draw, FromModel, Prediction, chance_of
from causalmed.engine.fits.regression import Fit, LinearFit
from causalmed.models.families.base import Theta
from causalmed.models.formulas.design import variables_in

_ZERO = np.zeros(())


class Chain:
    def __init__(self, top: Prediction, draws: Sequence[Draw]) -> None:
        #: The draws that it stands for, earliest first.
        self.draws = _mergeable(top, draws)
        self._by_means = top.target.link == "identity"
        positions: dict[Quantity, int] = {draw: k for k, draw in enumerate(self.draws)}
        self._links = [_Link(user, positions, k) for k, user in enumerate([*self.draws, top])]

    def predictor(self, scope: Scope, own: Callable[[Quantity], Scope]) -> tuple[list[Floats], Floats]:
        """The prediction's parameters with the draws' means in them, and the variance that they add to the first.

        `own` gives the scope in which a draw is made.
        """
        *links, top = self._links
        eta, *others = top.theta(scope, dispersion=False)
        variance = _ZERO
        if not links:
            return [eta, *others], variance
        # How far each draw moves the predictor, directly and through every later draw. The last axis is by draw.
        reach = top.slopes(scope)
        for position, link in reversed(list(enumerate(links))):
            family, where, slope = link.user.fit.family, own(link.user), reach[..., position]
            # A mean needs no dispersion, which costs a pass over the rows in every resample.
            theta = link.theta(where, dispersion=not self._by_means)
            if family.normal or self._by_means:
                eta = eta + slope * _mean(link.user.fit, theta)
            else:
                eta = eta + elementwise(partial(_cumulant, link.user.fit), slope, *theta)
            if family.normal and not self._by_means:
                variance = variance + np.square(slope) * theta[-1]
            if link.names:
                reach = reach[..., :position] + slope[..., None] * link.slopes(where)
        return [eta, *others], variance


def _mean(fit: Fit, theta: Theta) -> Floats:
    if fit.levels:
        return chance_of(np.ones(()), fit.family, theta)
    return theta[0] if fit.family.normal else elementwise(lambda *theta: fit.family.mean(theta), *theta)


def _cumulant(fit: Fit, slope: Floats, *theta: Floats) -> Floats:
    return fit.family.cumulant(slope, theta)


class _Link:
    """One model of a chain: its parameters where the chain's draws are 0, and its slopes in them."""

    def __init__(self, user: FromModel, positions: Mapping[Quantity, int], earlier: int) -> None:
        self.user = user
        #: Its variables that are draws of the chain.
        self.names = tuple(name for name, part in user.given.items() if part in positions)
        self._others = {name: part for name, part in user.given.items() if part not in positions}
        places = [positions[user.given[name]] for name in self.names]
        self._places = None if places == list(range(earlier)) else np.eye(earlier)[places]

    def theta(self, scope: Scope, *, dispersion: bool) -> Sequence[Floats]:
        method = self.user.fit.distribution if dispersion else self.user.fit.theta
        return self._shared(scope, method.__name__, lambda values: method(scope, self._with_zeros(values)))

    def slopes(self, scope: Scope) -> Floats:
        """(..., batch, rows, earlier draws)."""
        (slopes,) = self._shared(scope, "slopes", lambda values: [self._slopes(scope, values)])
        return slopes if self._places is None else slopes @ self._places

    def _shared(
        self, scope: Scope, what: str, compute: Callable[[Mapping[str, Floats]], Sequence[Floats]]
    ) -> Sequence[Floats]:
        values = {name: part.value(scope) for name, part in self._others.items()}
        return self.user.shared(scope, (what, self.names), values, partial(compute, values))

    def _with_zeros(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        return {**values, **dict.fromkeys(self.names, _ZERO)}

    def _slopes(self, scope: Scope, values: Mapping[str, Floats]) -> Floats:
        fit = self.user.fit
        if isinstance(fit, LinearFit) and type(fit).slope is LinearFit.slope:
            units = dict(zip(self.names, np.eye(len(self.names)), strict=True))
            if (columns := moved_columns(fit, units, values)) is not None:
                return (coefficients(fit, scope) @ columns)[:, None]
        slopes = [fit.slope(scope, self._with_zeros(values), name) for name in self.names]
        return np.stack(np.broadcast_arrays(*slopes), axis=-1)


def coefficients(fit: LinearFit, scope: Scope) -> Floats:
    """Those of the first linear predictor, (batch, columns)."""
    return scope.state.keep((fit, "coefficients"), lambda: fit.unpack(scope.state.of(fit))[0][0])


def moved_columns(fit: LinearFit, settings: Mapping[str, Floats], others: Mapping[str, Floats]) -> Floats | None:
    """The design columns that use the variables of `settings`, at each setting; the rest are 0. (columns, settings).

    None if one of them also uses something that is not a single number among the `others`, or is the offset.
    """
    values = {name: value for name, value in others.items() if not value.ndim} | dict(settings)
    moved = np.zeros((len(fit.design.names), len(next(iter(settings.values())))))
    for position, column in enumerate(fit.design.columns):
        variables = variables_in(column)
        if settings.keys().isdisjoint(variables):
            continue
        if position == len(moved) or not variables <= values.keys():
            return None
        moved[position] = prod(encoding.columns(values)[index] for encoding, index in column)
    return moved


def _mergeable(top: Prediction, draws: Sequence[Draw]) -> list[Draw]:
    link = top.target.link
    merged = {draw for draw in draws if _may_merge(draw, link)} - set(inside_expressions(top, draws))
    # A draw's users all come after it, so it is settled by the time that its own turn comes.
    for user in (top, *reversed(draws)):
        parents = {name: part for name, part in user.given.items() if part in merged}
        is_straight = user is top or (user in merged and user.fit.family.normal)
        kept = _affine_among(user.fit, list(parents)) if parents and is_straight else ()
        if len(kept) < len(parents):
            merged -= {part for name, part in parents.items() if name not in kept}
    return [draw for draw in draws if draw in merged]


def _may_merge(draw: Draw, link: str | None) -> bool:
    family = draw.fit.family
    by_mean = link == "identity" and family.kind != "categorical"
    return family.normal or by_mean or (link == "log" and family.has_cumulant)


def _affine_among(fit: Fit, names: list[str]) -> Collection[str]:
    """As many of these variables as the fit is a straight line in, the latest first."""

    def choose() -> list[str]:
        if fit.is_affine_in(set(names)):
            return names
        kept: list[str] = []
        for name in reversed(names):
            if fit.is_affine_in([*kept, name]):
                kept.append(name)
        return kept

    return fit.table.cached((fit, "affine", *names), choose)


def inside_expressions(top: Quantity, draws: Sequence[Draw]) -> Collection[Quantity]:
    """The draws that some model is given a function of, and not simply the draw itself."""
    plain, inside = set(draws), set[Quantity]()
    for user in (top, *draws):
        for part in set(user.parts) - plain:
            inside.update(part.draws)
    return inside
