"""Turns a wrong call of a public function into an error that names the argument and the remedy.

`guided` checks nothing until a call has failed, so a right call costs nothing and no call that worked is refused.
"""

import inspect
import reprlib
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from numbers import Integral, Real
from os import PathLike
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

from causalmed.core.progress import watched
from causalmed_graphs.errors import CausalMedError, OptionError, check_choice, suggest
from causalmed_graphs.fields import as_list

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
Name = TypeVar("Name")

#: What other software calls an argument, and our name for it.
OTHER_NAMES = {
    **dict.fromkeys(["nboot", "n_boot", "nBoot", "n_rep", "n_resamples", "sims", "reps", "R", "B"], "replicates"),
    **dict.fromkeys(["random_state", "rng"], "seed"),
    **dict.fromkeys(["n_jobs", "ncpus", "cores"], "workers"),
    **dict.fromkeys(["conf_level", "confidence"], "level"),
    **dict.fromkeys(["df", "dataframe"], "data"),
    **dict.fromkeys(["filename", "file", "fname"], "path"),
    "m": "imputations",
    "maxit": "iterations",
}
_IN_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "True or False", PathLike: "a path"}


class ArgumentError(OptionError, TypeError):
    """A call has an argument that it cannot take, or lacks one that it needs."""


class UnknownAttributeError(CausalMedError, AttributeError):
    """An object was asked for something that it does not have."""


def guided(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """The function, with its progress shown if it is slow, and its errors explained where its arguments caused them."""

    @wraps(function)
    def call(*unnamed: Parameters.args, **named: Parameters.kwargs) -> Returned:
        try:
            with watched():
                return function(*unnamed, **named)
        except (TypeError, AttributeError, ValueError, KeyError) as error:
            if isinstance(error, CausalMedError) or (fault := _fault(function, unnamed, named)) is None:
                raise
        raise ArgumentError(fault)

    return call


class Guided:
    """Its public methods are `guided`, and an attribute that it lacks is answered with our name for it."""

    #: For names that users bring from other software, what to type here.
    _habits: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, **settings: object) -> None:
        super().__init_subclass__(**settings)
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__init__":
                continue
            if inspect.isfunction(member):
                setattr(cls, name, guided(member))
            elif isinstance(member, classmethod | staticmethod):
                setattr(cls, name, type(member)(guided(member.__func__)))

    if not TYPE_CHECKING:  # A type checker would take this to mean that every attribute exists.

        def __getattr__(self, name):
            kind = type(self).__name__
            if name.startswith("_"):
                raise AttributeError(f"{kind!r} object has no attribute {name!r}")
            public = [each for each in dir(self) if not each.startswith("_")]
            hint = f"Use {self._habits[name]}." if name in self._habits else suggest(name, public)
            raise UnknownAttributeError(f"A {kind} has no {name!r}. {hint}")


def chosen_names(given: object, choices: Collection[Name], argument: str, fault: str) -> list[Name]:
    """An argument that is one name or a list of them, as a list with each once. `fault` has a place for a name."""
    names = as_list(given)
    if not names:
        raise OptionError(f"`{argument}` is empty. Name some, or leave it out.")
    for name in names:
        check_choice(name, choices, fault.format(name))
    return list(dict.fromkeys(names))


def _fault(function: Callable[..., object], unnamed: tuple[object, ...], named: Mapping[str, object]) -> str | None:
    signature = inspect.signature(function)
    is_constructor = function.__name__ == "__init__"
    called = f"{type(unnamed[0]).__name__ if is_constructor else function.__name__}()"
    by_name = (name for name, each in signature.parameters.items() if each.kind != each.VAR_POSITIONAL)
    names = [name for name in by_name if name not in ("self", "cls")]
    try:
        given = signature.bind(*unnamed, **named).arguments
    except TypeError as error:
        if unknown := next((name for name in named if name not in signature.parameters), None):
            habits = getattr(unnamed[0], "_habits", {}) if unnamed else {}
            hint = f"Use {habits[unknown]}." if unknown in habits else suggest(OTHER_NAMES.get(unknown, unknown), names)
            return f"{called} has no argument {unknown!r}. {hint or 'It takes none.'}"
        takes = ", ".join(names) or "no arguments"
        return f"{called} cannot be called so: {error}. It takes {takes}; give them by name."
    for name, value in given.items():
        parameter = signature.parameters[name]
        is_several = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not is_several and not _fits(value, parameter.annotation):
            return f"In {called}, {name}={reprlib.repr(value)} is not valid: give {_in_words(parameter.annotation)}."
    return None


def _fits(value: object, annotation: Any) -> bool:
    """Whether a value could be of this type. One that cannot be told is given the benefit of the doubt."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, str):
        return not annotation.startswith("Axes") or value is None or hasattr(value, "get_xaxis")
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return isinstance(value, type(parts[0]))
    kind = {float: Real, int: Integral}.get(annotation, origin or annotation)
    if annotation in (Any, inspect.Parameter.empty) or not isinstance(kind, type):
        return True
    if len(parts) == 1 and isinstance(value, list | tuple | str):
        return isinstance(value, kind) and all(_fits(each, parts[0]) for each in value)
    return isinstance(value, kind)


def _in_words(annotation: object) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, str):
        return "matplotlib axes"
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_in_words(part) for part in parts if part is not NoneType))
    kind = type(parts[0]) if origin is Literal else origin or annotation
    if kind in _IN_WORDS:
        return _IN_WORDS[kind]
    return "a list" if len(parts) == 1 else f"a {getattr(kind, '__name__', 'value')}"
