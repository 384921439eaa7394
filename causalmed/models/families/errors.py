"""The distribution of a model's standardised errors: normal, or that of the sample's own residuals."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.caching import cached_property
from causalmed.core.tracing import record, untraced
from causalmed.models.families.base import Theta, normal_rule

#: How many masses stand for the residuals in a resample or a derivative.
MASSES = 24
# How many knots each piece of the interpolating polynomial passes through.
_ORDER = 6
_EXPONENTIAL_KNOTS, _TABLE_KNOTS = 48, 513
_STEP = 1e-5


class NormalErrors:
    """Standard normal errors. Each method takes the `masses` that only observed errors have."""

    def rule(self, size: int, masses: Theta) -> Iterator[tuple[Floats, Floats]]:
        """Values and weights that integrate over the errors."""
        return zip(*normal_rule(size), strict=True)

    def quantile(self, probability: Floats, masses: Theta) -> Floats:
        return special.ndtri(probability)

    def log_density(self, z: Floats, masses: Theta) -> Floats:
        return -(z**2 + np.log(2 * np.pi)) / 2

    def mean_exponential(self, slope: Floats, masses: Theta) -> Floats:
        """E exp(slope·z)."""
        return np.exp(slope**2 / 2)


class ObservedErrors(NormalErrors):
    """The sample's standardised residuals, compressed so that an integral costs tens of nodes and not one a row.

    The mean of f over the residuals is taken to be that of a piecewise polynomial through f at some knots. That is a
    weighted sum of f at the knots, and each weight, or mass, is itself a mean over the rows. A rule of any size holds
    the full sample's own masses, plus the change that `masses` show, which are on a fixed set of knots.
    """

    def __init__(self, sample: Callable[[], tuple[Floats, Floats]]) -> None:
        """`sample` gives the residuals at the full-data fit and their weights, each (1, rows)."""
        self._sample = sample
        self._rules: dict[int, tuple[Floats, Floats, Floats]] = {}

    @cached_property
    def residuals(self) -> tuple[Floats, Floats]:
        """The residuals that have any weight, and their weights, which sum to 1."""
        values, weights = (each[0] for each in self._sample())
        return values[weights > 0], weights[weights > 0] / weights.sum()

    @cached_property
    def _centre_and_scale(self) -> tuple[float, float]:
        return _centre_and_scale(self.residuals[0])

    def _squeezed(self, z: Floats) -> Floats:
        """A scale on which long tails are short."""
        centre, scale = self._centre_and_scale
        return np.arcsinh((z - centre) / scale)

    def knots(self, size: int) -> Floats:
        return self._tabulated(size)[0]

    def _tabulated(self, size: int) -> tuple[Floats, Floats, Floats]:
        """The knots, the full sample's masses on them, and the matrix that moves the fixed knots' masses to them."""
        if size not in self._rules:
            values, weights = self.residuals
            knots = knots_over(values, size)
            transfer = shares(knots, knots if size == MASSES else self.knots(MASSES))
            self._rules[size] = knots, masses_of(knots, values[None], weights[None]), transfer
        return self._rules[size]

    def _change(self, masses: Theta) -> Floats:
        return np.hstack(list(masses)) - self._tabulated(MASSES)[1]

    def rule(self, size: int, masses: Theta) -> Iterator[tuple[Floats, Floats]]:
        knots, own, transfer = self._tabulated(size)
        weights = own + self._change(masses) @ transfer
        return ((knot, weights[:, k : k + 1]) for k, knot in enumerate(knots))

    def mean_exponential(self, slope: Floats, masses: Theta) -> Floats:
        terms = (weight * np.exp(slope * z) for z, weight in self.rule(_EXPONENTIAL_KNOTS, masses))
        return sum(terms, np.zeros(()))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Many values, and the full sample's distribution function at them."""
        knots, (values, weights) = self.knots(_TABLE_KNOTS), self.residuals
        masses = masses_of(knots, values[None], weights[None], order=2)[0]
        return _edges(knots), np.r_[0, np.cumsum(masses)]

    def _distribution_functions(self, masses: Theta) -> list[Floats]:
        """For each member of the batch, the distribution function at the table's values."""
        (values, below), edges = self._table, _edges(self.knots(MASSES))
        changes = (np.interp(values, edges, np.r_[0, np.cumsum(change)]) for change in self._change(masses))
        return [np.sort(np.clip(below + change, 0, 1)) for change in changes]

    def quantile(self, probability: Floats, masses: Theta) -> Floats:
        found = [np.interp(probability, below, self._table[0]) for below in self._distribution_functions(masses)]
        return np.concatenate([np.atleast_2d(each) for each in found], axis=-2)

    @cached_property
    def _kernel(self) -> tuple[Floats, Floats]:
        """Squeezed values, and the matrix that takes the table's masses to a kernel density there.

        The bandwidth is Silverman's. The masses are drawn towards their mean, so that smoothing adds no variance.
        """
        points, weights = self._squeezed(self.knots(_TABLE_KNOTS)), np.diff(self._table[1])
        mean, share = weights @ points, 0.9 * len(self.residuals[0]) ** -0.2
        width = share * np.sqrt(weights @ (points - mean) ** 2)
        centres = mean + (points - mean) * np.sqrt(1 - share**2)
        grid = np.linspace(points[0] - 3 * width, points[-1] + 3 * width, _TABLE_KNOTS)
        return grid, np.exp(super().log_density((grid - centres[:, None]) / width, ())) / width

    def log_density(self, z: Floats, masses: Theta) -> Floats:
        (grid, kernel), squeezed = self._kernel, np.atleast_2d(self._squeezed(z))
        tables = np.log(np.maximum(np.diff(self._distribution_functions(masses)) @ kernel, 1e-300))
        batch = max(len(tables), len(squeezed))
        pairs = zip(*(np.broadcast_to(each, (batch, each.shape[1])) for each in (squeezed, tables)), strict=True)
        found = np.array([np.interp(points, grid, table) for points, table in pairs])
        return found - np.log(self._centre_and_scale[1] * np.cosh(squeezed))


class ResampledErrors(NormalErrors):
    """Errors that a simulation draws from known values with these weights."""

    def __init__(self, values: Floats, weights: Floats | Mask) -> None:
        order = np.argsort(values)
        self._values, self._reached = values[order], np.cumsum(weights[order]) / weights.sum()
        self._knots = knots_over(values, _EXPONENTIAL_KNOTS)
        self._masses = masses_of(self._knots, values[None], weights[None] / weights.sum())[0]

    def quantile(self, probability: Floats, masses: Theta) -> Floats:
        return self._values[np.searchsorted(self._reached[:-1], probability, side="right")]

    def mean_exponential(self, slope: Floats, masses: Theta) -> Floats:
        return np.exp(np.multiply.outer(slope, self._knots)) @ self._masses


def _centre_and_scale(values: Floats) -> tuple[float, float]:
    lower, middle, upper = np.quantile(values, [0.25, 0.5, 0.75])
    return middle, max((upper - lower) / 1.35, 0.1)


def knots_over(values: Floats, size: int) -> Floats:
    """From the least of some standardised values to the greatest, and closest together where most of them are."""
    centre, scale = _centre_and_scale(values)
    ends = np.arcsinh((np.array([values.min(), values.max()]) - centre) / scale)
    return centre + scale * np.sinh(np.linspace(ends[0], ends[1], size))


def masses_of(knots: Floats, points: Floats, weights: Floats | Mask, order: int = _ORDER) -> Floats:
    """Masses on the knots, (batch, knots), that have the same local moments as these weighted points."""
    values, counts = untraced(points), untraced(weights)
    batch = max(len(values), len(counts))
    first, basis = _lagrange_basis(knots, values, order)
    cells = (first + len(knots) * np.arange(batch)[:, None]).ravel()
    total = np.zeros(batch * len(knots))
    for step, share in enumerate(basis):
        total += np.bincount(cells + step, (counts * share).ravel(), len(total))

    def by_weights(gradient: Floats, shift: float = 0) -> Floats:
        start, polynomials = _lagrange_basis(knots, values + shift, order)
        return np.sum([gradient[0, start + step] * share for step, share in enumerate(polynomials)], axis=0)

    def by_points(gradient: Floats) -> Floats:
        return counts * (by_weights(gradient, _STEP) - by_weights(gradient, -_STEP)) / (2 * _STEP)

    return record(total.reshape(batch, -1), (points, by_points), (weights, by_weights))


def shares(knots: Floats, points: Floats) -> Floats:
    """The share of each point's weight that each knot gets, (points, knots)."""
    return masses_of(knots, points[:, None], np.ones((1, 1)))


def _lagrange_basis(knots: Floats, points: Floats, order: int) -> tuple[Positions, list[Floats]]:
    """The first of the `order` knots around each point, and each of their polynomials' values at the point."""
    order = min(order, len(knots))
    windows = np.lib.stride_tricks.sliding_window_view(knots, order).T
    first = np.clip(np.searchsorted(knots, points) - (order + 1) // 2, 0, len(knots) - order)
    distances = [points - row[first] for row in windows]
    basis = []
    for j in range(order):
        others = [k for k in range(order) if k != j]
        value = (1 / np.prod(windows[j] - windows[others], axis=0))[first]
        for k in others:
            value *= distances[k]
        basis.append(value)
    return first, basis


def _edges(knots: Floats) -> Floats:
    """The ends of the stretch that each knot stands for."""
    return np.r_[knots[0], (knots[1:] + knots[:-1]) / 2, knots[-1]]
