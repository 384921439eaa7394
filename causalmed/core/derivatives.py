"""The derivative of each NumPy function that the engine uses, and finite differences for elementwise ones without."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, wraps
from operator import itemgetter
from typing import TypeAlias

import numpy as np
from scipy import special

from causalmed.core.arrays import Array, slices
from causalmed.core.tracing import RULES, NotDifferentiableError, Traced, is_traced, record, unchanged, untraced

Function: TypeAlias = Callable[[Array], Array]

_STEP = 1e-6


def elementwise(function: Callable[..., Array], *arguments: Array) -> Array:
    """`function(*arguments)`, for a smooth function that works on each element apart.

    If it cannot be traced, its derivatives are central differences. They cost two calls for each argument, however
    many parameters lie behind the arguments.
    """
    return each_elementwise(lambda *given: [function(*given)], *arguments)[0]


def each_elementwise(function: Callable[..., Sequence[Array]], *arguments: Array) -> Sequence[Array]:
    """The same, for a function that gives several arrays."""
    if not any(map(is_traced, arguments)):
        return function(*arguments)
    try:
        return function(*arguments)
    except Exception:  # A plug-in may fail on a traced array in any way. A fault of its own is raised again below.
        return by_differences(function, *arguments)


def by_differences(function: Callable[..., Sequence[Array]], *arguments: Array) -> list[Array]:
    """The results of an elementwise function, with central differences for their derivatives."""
    plain = [untraced(argument) for argument in arguments]
    # The function may itself read a traced array, such as a baseline hazard.
    results = function(*plain)
    inputs: list[list[tuple[Array, Function]]] = [[(result, unchanged)] for result in results]
    for index, argument in enumerate(arguments):
        if not is_traced(argument):
            continue
        for own, result, slope in zip(inputs, results, _slopes(function, plain, index), strict=True):
            if slope is None:
                continue
            if np.broadcast(untraced(argument), untraced(result)).size != result.size:
                raise NotDifferentiableError("a function that is not elementwise")
            own.append((argument, partial(np.multiply, slope)))
    return [record(untraced(result), *own) for result, own in zip(results, inputs, strict=True)]


def _slopes(function: Callable[..., Sequence[Array]], arguments: Sequence[Array], index: int) -> list[Array | None]:
    """Each result's slope in one argument; None for a result that does not use it."""
    x = arguments[index]

    def at(value: Array) -> list[Array]:
        return [untraced(result) for result in function(*arguments[:index], value, *arguments[index + 1 :])]

    def across(step: Array) -> tuple[list[Array], bool]:
        """The changes, and whether any of them is clear of rounding."""
        above = at(x + step)
        changes = [up - down for up, down in zip(above, at(x - step), strict=True)]
        sizes = ((np.abs(change).sum(), np.abs(up).sum()) for change, up in zip(changes, above, strict=True))
        return changes, any(not change <= 1e-9 * size for change, size in sizes)

    # The step is relative, as x may be in any units, unless x is so near 0 that rounding swallows the change.
    step = _STEP * (np.abs(x) + 0.01 * np.mean(np.abs(x)))
    changes, is_clear = across(step)
    if not is_clear:
        step = np.maximum(step, _STEP)
        changes, _ = across(step)
    if not all(np.isfinite(change).all() for change in changes):
        # The function may end at 0, as a log does.
        step = np.where(x == 0, step, np.minimum(step, 1e-3 * np.abs(x)))
        changes, _ = across(step)
    return [change / (2 * step) if np.any(change) else None for change in changes]


def differences(function: Function, point: Array, steps: Array) -> Array:
    """Central differences of a function that takes a batch of points, with a row for each coordinate."""
    ahead, behind = point + np.diag(steps), point - np.diag(steps)
    values = function(np.vstack([ahead, behind]))
    return ((values[: len(steps)] - values[len(steps) :]).T / np.diag(ahead - behind)).T


def batchwise(function: Function, parameters: Array) -> Array:
    """A quick function of a batch of parameters, (batch, parameters), differenced in each if they are traced."""
    if not is_traced(parameters):
        return function(parameters)
    plain = untraced(parameters)
    slopes = differences(function, plain[0], _STEP * (np.abs(plain[0]) + 1)).reshape(plain.size, -1)
    return record(function(plain), (parameters, lambda gradient: (slopes @ gradient.ravel())[None]))


def with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Function], Function]:
    """Gives an elementwise function its derivative, as a function of its argument and its value."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def traceable(x: Array) -> Array:
            if not is_traced(x):
                return function(x)
            plain = untraced(x)
            value = function(plain)
            return record(value, (x, lambda gradient: gradient * slope(plain, value)))

        return traceable

    return decorate


# Each slope is a function of the argument x and the value y.
_SLOPES: dict[np.ufunc, Callable[[Array, Array], Array]] = {
    np.exp: lambda x, y: y,
    np.expm1: lambda x, y: y + 1,
    np.log: lambda x, y: 1 / x,
    np.log1p: lambda x, y: 1 / (1 + x),
    np.log2: lambda x, y: 1 / (x * np.log(2)),
    np.log10: lambda x, y: 1 / (x * np.log(10)),
    # A variance that is 0 whatever the parameters has no derivative to pass on.
    np.sqrt: lambda x, y: 0.5 / np.where(y == 0, np.inf, y),
    np.square: lambda x, y: 2 * x,
    np.reciprocal: lambda x, y: -y * y,
    np.absolute: lambda x, y: np.sign(x),
    np.arcsinh: lambda x, y: 1 / np.sqrt(1 + x * x),
    np.tanh: lambda x, y: 1 - y * y,
    special.expit: lambda x, y: y * (1 - y),
    special.logit: lambda x, y: 1 / (x * (1 - x)),
    special.ndtr: lambda x, y: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    special.log_ndtr: lambda x, y: np.exp(-x * x / 2 - y) / np.sqrt(2 * np.pi),
    special.ndtri: lambda x, y: np.exp(y * y / 2) * np.sqrt(2 * np.pi),
    special.gamma: lambda x, y: y * special.digamma(x),
    special.gammaln: lambda x, y: special.digamma(x),
}
_SMOOTH = (special.gammainc, special.gammaincinv, special.betaln, special.betaincinv, special.digamma, np.logaddexp)


def _smooth(ufunc: np.ufunc, *arguments: Array) -> Array:
    return by_differences(lambda *given: [ufunc(*given)], *arguments)[0]


def _multiply(left: object, right: object) -> Array:
    a, b = untraced(left), untraced(right)
    return record(a * b, (left, partial(_product_like, a, b)), (right, partial(_product_like, b, a)))


def _product_like(own: Array, other: Array, gradient: Array) -> Array:
    """gradient × other. Where that is to be summed over the rows, a dot product does both at once."""
    if own.shape[-1:] == (1,) and np.shape(other)[-1:] == gradient.shape[-1:]:
        return np.vecdot(gradient, other)[..., None]
    return gradient * other


def _divide(top: object, bottom: object) -> Array:
    divisor = untraced(bottom)
    value = untraced(top) / divisor
    return record(value, (top, lambda g: g / divisor), (bottom, lambda g: -g * value / divisor))


def _power(base: object, exponent: object) -> Array:
    x, p = untraced(base), untraced(exponent)
    value = x**p
    return record(value, (base, lambda g: g * p * x ** (p - 1)), (exponent, lambda g: g * special.xlogy(value, x)))


def _where(condition: Array, chosen: object, other: object) -> Array:
    value = np.where(np.asarray(condition), untraced(chosen), untraced(other))
    return record(value, (chosen, lambda g: np.where(condition, g, 0)), (other, lambda g: np.where(condition, 0, g)))


def _extreme(function: np.ufunc, left: object, right: object) -> Array:
    value = function(untraced(left), untraced(right))
    is_left = value == untraced(left)
    return record(value, (left, lambda g: g * is_left), (right, lambda g: g * ~is_left))


def _clip(x: Array, low: Array | None, high: Array | None) -> Array:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _matmul(left: Array, right: Array) -> Array:
    if right.ndim == 1:
        return _matmul(left, right[:, None])[..., 0]
    if left.ndim == 1:
        return _matmul(left[None], right)[..., 0, :]
    a, b = untraced(left), untraced(right)
    return record(a @ b, (left, lambda g: g @ b.swapaxes(-1, -2)), (right, lambda g: a.swapaxes(-1, -2) @ g))


def _sum(x: Array, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Array:
    shape, kept = x.shape, untraced(x).sum(axis=axis, keepdims=True)
    return record(
        kept if keepdims else kept.squeeze(axis), (x, lambda g: np.broadcast_to(g.reshape(kept.shape), shape))
    )


def _mean(x: Array, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Array:
    total = _sum(x, axis, keepdims=keepdims)
    return total * (total.size / x.size)


def _cumsum(x: object, axis: int) -> Array:
    return record(np.cumsum(untraced(x), axis), (x, lambda g: np.flip(np.cumsum(np.flip(g, axis), axis), axis)))


def _concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    value = np.concatenate([untraced(array) for array in arrays], axis)
    return _joined(value, arrays, axis, slices(array.shape[axis] for array in arrays))


def _stack(arrays: Sequence[object], axis: int = 0) -> Array:
    return _joined(np.stack([untraced(array) for array in arrays], axis), arrays, axis, range(len(arrays)))


def _joined(value: Array, arrays: Sequence[object], axis: int, places: Iterable[int | slice]) -> Array:
    before = (slice(None),) * (axis % value.ndim)
    return record(value, *zip(arrays, (itemgetter((*before, place)) for place in places), strict=True))


def _broadcast_to(x: Traced, shape: tuple[int, ...]) -> Traced:
    return x.view_of(np.broadcast_to(x.value, shape), unchanged)


def _broadcast_arrays(*arrays: Array) -> list[Array]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return [np.broadcast_to(array, shape) for array in arrays]


def _moveaxis(x: Traced, source: int, destination: int) -> Traced:
    return x.view_of(np.moveaxis(x.value, source, destination), lambda g: np.moveaxis(g, destination, source))


def _swapaxes(x: Traced, first: int, second: int) -> Traced:
    return x.view_of(x.value.swapaxes(first, second), lambda g: g.swapaxes(first, second))


def _on_values(function: Callable[..., object]) -> Callable[..., object]:
    return lambda x, *arguments, **options: function(untraced(x), *arguments, **options)


RULES |= {ufunc: with_slope(slope)(ufunc) for ufunc, slope in _SLOPES.items()}
RULES |= {ufunc: partial(_smooth, ufunc) for ufunc in _SMOOTH}
RULES |= {each: _on_values(each) for each in (np.shape, np.ndim, np.size, np.isfinite, np.isnan, np.zeros_like)}
RULES |= {
    np.add: lambda a, b: record(untraced(a) + untraced(b), (a, unchanged), (b, unchanged)),
    np.subtract: lambda a, b: record(untraced(a) - untraced(b), (a, unchanged), (b, np.negative)),
    np.negative: lambda x: record(-untraced(x), (x, np.negative)),
    np.positive: lambda x: x.copy(),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.where: _where,
    np.maximum: partial(_extreme, np.maximum),
    np.minimum: partial(_extreme, np.minimum),
    np.clip: _clip,
    np.matmul: _matmul,
    np.vecdot: lambda a, b: _sum(a * b, -1),
    np.sum: _sum,
    np.mean: _mean,
    np.cumsum: _cumsum,
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.hstack: lambda arrays: _concatenate(arrays, min(arrays[0].ndim - 1, 1)),
    np.vstack: lambda arrays: _concatenate([np.atleast_2d(array) for array in arrays]),
    np.column_stack: lambda arrays: _concatenate([array[:, None] if array.ndim == 1 else array for array in arrays], 1),
    np.atleast_2d: lambda x: x if x.ndim >= 2 else x.reshape(1, -1),
    np.reshape: lambda x, shape: x.reshape(shape),
    np.ravel: lambda x: x.reshape(-1),
    np.broadcast_to: _broadcast_to,
    np.broadcast_arrays: _broadcast_arrays,
    np.moveaxis: _moveaxis,
    np.swapaxes: _swapaxes,
}
