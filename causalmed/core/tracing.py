"""Arrays that record what NumPy does to them, so that derivatives can be passed back through any NumPy code.

This is reverse-mode automatic differentiation. A `Traced` array never drops its derivative quietly: whatever has no
rule here, or could jump, raises `NotDifferentiableError`, and the caller falls back on finite differences.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from causalmed.core.arrays import Array

#: Takes the derivative in an operation's result to the derivative in one of its arguments.
Backward: TypeAlias = Callable[[Array], Array]

#: The rule of each NumPy function. It takes the function's own arguments, and returns its traced result.
RULES: dict[Callable[..., Any], Callable[..., Any]] = {}

_clock = count()


class NotDifferentiableError(TypeError):
    """An operation has no rule for its derivative."""


class _Operation:
    """One entry of the record. It holds only what its derivatives need, so other values are freed as usual."""

    __slots__ = ("inputs", "shape", "time")

    def __init__(self, shape: tuple[int, ...], inputs: Sequence[tuple["_Operation", Backward]]) -> None:
        self.shape, self.inputs, self.time = shape, inputs, next(_clock)


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: RULES[function](*arguments, **options)


def _reflected(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda right, left: RULES[function](left, right)


class Traced(NDArrayOperatorsMixin):
    """An array, with the record of how it was computed."""

    __slots__ = ("aliased", "ndim", "operation", "shape", "size", "value")

    def __init__(self, value: Array, inputs: Sequence[tuple[_Operation, Backward]] = ()) -> None:
        self.value, self.operation = value, _Operation(value.shape, inputs)
        self.shape, self.ndim, self.size = value.shape, value.ndim, value.size
        # NumPy would share its memory with another array, which a change in place would have to reach too.
        self.aliased = False

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        (target,) = options.pop("out", (None,))
        if options.pop("dtype", float) is not float or options or method != "__call__" or ufunc not in RULES:
            raise NotDifferentiableError(ufunc.__name__)
        result = RULES[ufunc](*arguments)
        if target is None:
            return result
        if not (isinstance(target, Traced) and isinstance(result, Traced)) or target.aliased:
            raise NotDifferentiableError(f"{ufunc.__name__} in place")
        if target.shape != result.shape:
            result = np.broadcast_to(result, target.shape)
        target.value, target.operation = result.value, result.operation
        return target

    def __array_function__(self, function: Callable[..., Any], types: object, arguments: Any, options: Any) -> Any:
        if function not in RULES:
            raise NotDifferentiableError(function.__name__)
        return RULES[function](*arguments, **options)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotDifferentiableError("a conversion to plain numbers")

    __array__ = __float__ = __int__ = __bool__ = _refuse

    # The commonest operators go straight to their rules, which halves their overhead.
    __add__, __radd__ = _method(np.add), _reflected(np.add)
    __sub__, __rsub__ = _method(np.subtract), _reflected(np.subtract)
    __mul__, __rmul__ = _method(np.multiply), _reflected(np.multiply)
    sum, mean, ravel, swapaxes = _method(np.sum), _method(np.mean), _method(np.ravel), _method(np.swapaxes)

    def __getitem__(self, index: Any) -> "Traced":
        shape, parts = self.shape, index if isinstance(index, tuple) else (index,)
        may_repeat = any(isinstance(part, np.ndarray | list) for part in parts)

        def scatter(gradient: Array) -> Array:
            whole = np.zeros(shape)
            if may_repeat:
                np.add.at(whole, index, gradient)
            else:
                whole[index] = gradient
            return whole

        return self.view_of(self.value[index], scatter)

    def view_of(self, value: Array, backward: Backward) -> "Traced":
        """The same numbers, or some of them, in another arrangement."""
        view = Traced(value, [(self.operation, backward)])
        view.aliased = self.aliased = True
        return view

    def reshape(self, *shape: Any) -> "Traced":
        before = self.shape
        return self.view_of(self.value.reshape(*shape), lambda gradient: gradient.reshape(before))

    def copy(self) -> "Traced":
        return Traced(self.value, [(self.operation, unchanged)])

    def any(self) -> bool:
        """Code asks this to skip a term of zeros, but a variable that happens to be 0 still has a derivative."""
        return True

    @property
    def T(self) -> "Traced":
        return self.view_of(self.value.T, np.transpose)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[index] for index in range(len(self)))


def unchanged(array: Array) -> Array:
    """The identity. Unlike np.asarray, it keeps an array's record."""
    return array


def variable(value: Array) -> Array:
    """An array to take derivatives in. To its users, and so to mypy, it is an array like any other."""
    return Traced(value)  # type: ignore[return-value]


def is_traced(array: object) -> bool:
    return type(array) is Traced


def untraced(array: Any) -> Array:
    """The plain numbers, which derivatives then treat as constant."""
    return array.value if type(array) is Traced else array


def record(value: Array, *inputs: tuple[object, Backward]) -> Array:
    """The result of an operation, with the way back to each argument. Broadcasting is undone afterwards."""
    traced = [(argument.operation, backward) for argument, backward in inputs if type(argument) is Traced]
    return Traced(value, traced) if traced else value  # type: ignore[return-value]


def backpropagate(result: Array, seed: Array, variables: Iterable[Array]) -> list[Array | None]:
    """The derivative of Σ seed × result in each variable; None where the result does not depend on it."""
    pending: dict[_Operation, Array] = {}
    queue: list[tuple[int, _Operation]] = []
    if isinstance(result, Traced):
        shape = np.broadcast_shapes(seed.shape, result.shape)
        pending[result.operation] = _sum_to(np.broadcast_to(seed, shape), result.shape)
        queue.append((0, result.operation))
    while queue:
        _, latest = heappop(queue)
        if not latest.inputs:
            continue
        gradient = pending.pop(latest)
        for earlier, backward in latest.inputs:
            part = backward(gradient)
            if part.shape != earlier.shape:
                part = _sum_to(part, earlier.shape)
            if earlier in pending:
                pending[earlier] = pending[earlier] + part
            else:
                pending[earlier] = part
                heappush(queue, (-earlier.time, earlier))
    return [pending.get(each.operation) if isinstance(each, Traced) else None for each in variables]


def _sum_to(gradient: Array, shape: tuple[int, ...]) -> Array:
    """Sum over the axes along which an array of this shape was broadcast."""
    padded = (1,) * (gradient.ndim - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length == 1 != gradient.shape[axis])
    return (np.add.reduce(gradient, axis=axes) if axes else gradient).reshape(shape)
