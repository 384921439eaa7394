"""The kinds of value that a node's fields hold, each checked and never coerced."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal, TypeAlias, TypeGuard, TypeVar

from pydantic import PlainValidator

from causalmed_graphs.errors import GraphError, listing
from causalmed_graphs.helpful import with_fields_in_help

T = TypeVar("T")
Level: TypeAlias = bool | int | float | str
"""One value of a variable, as it appears in the data."""


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class Rule:
    """Sets an exposure, or holds a mediator, at a value that depends on the person. Python never runs its text.

    Example:
        >>> cm.Exposure("dose", active=cm.Rule("dose - 2"), reference=cm.Rule("dose")).active
        Rule('dose - 2')
    """

    text: str
    """An expression, as in a formula. A name is that node's latest value, and `visit` is the time. The node's own name
    is the value that it would have taken.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.text, str) or not self.text.strip():
            raise GraphError(
                f"A Rule is text, as in Rule('dose - 2'), not {self.text!r}. For one value, give it plainly."
            )

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Rule({self.text!r})"


def refusal(message: str, *location: str | int) -> GraphError:
    """An error that knows where in a study's declaration the fault lies."""
    error = GraphError(message)
    vars(error)["location"] = location
    return error


def is_list(value: object) -> TypeGuard[Iterable[Any]]:
    """Whether `value` holds several things in a definite order."""
    if isinstance(value, str | bytes | Mapping | Set) or getattr(value, "ndim", 1) == 0:
        return False
    return isinstance(value, Iterable)


def plain(value: object) -> object:
    """A field's value as a study file holds it."""
    if isinstance(value, Rule):
        return {"rule": value.text}
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, tuple) else value


def _unwrapped(value: Any) -> Any:
    """A NumPy scalar as the Python value that it holds."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"must be text that is not empty, not {value!r}")
    return str(value)


def _flag(value: object) -> bool:
    if not isinstance(value := _unwrapped(value), bool):
        raise ValueError(f"must be true or false, not {value!r}")
    return value


def _level(value: object) -> Level:
    value = _unwrapped(value)
    if not isinstance(value, Level) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"must be text, a finite number, true or false, not {value!r}")
    return value


def _distinct(values: Iterable[T]) -> tuple[T, ...]:
    counts = Counter(values)
    if twice := [value for value, count in counts.items() if count > 1]:
        raise ValueError(f"repeats {listing(twice)}; give each once")
    return tuple(counts)


def as_list(value: object) -> list[Any]:
    """One thing or several, as a list."""
    return list(value) if is_list(value) else [value]


def _names(value: object) -> tuple[str, ...]:
    return _distinct(map(_text, as_list(value)))


def _right_hand_side(value: object) -> str:
    # The intercept is as naturally written 1 as "1".
    return "1" if type(value) is int and value == 1 else _text(value)


def _terms(value: object) -> tuple[str, ...]:
    return _distinct(map(_right_hand_side, as_list(value)))


class ByName(dict[str, tuple[Any, ...]]):
    """A mapping with a hash, which every field of a node must have."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _random_terms(value: object) -> tuple[str, ...] | ByName:
    if isinstance(value, Mapping):
        return ByName({_text(column): _terms(terms) for column, terms in value.items()})
    return _terms(value)


def _number(value: object) -> float:
    if isinstance(number := _level(value), bool | str):
        raise ValueError(f"must be a number, not {value!r}")
    return number


def _levels(value: object) -> tuple[Level, ...]:
    if not is_list(value) or len(levels := _distinct(map(_level, value))) < 2:
        raise ValueError(f"must be a list of at least two levels, in order, not {value!r}")
    return levels


def _codes(value: object) -> tuple[Level, ...]:
    return _distinct(map(_level, as_list(value)))


def _level_or_rule(value: object) -> Level | Rule:
    if isinstance(value, Mapping) and value.keys() == {"rule"} and isinstance(value["rule"], str):
        return Rule(value["rule"])
    return value if isinstance(value, Rule) else _level(value)


def _or_several(one: Callable[[object], object]) -> Callable[[object], object]:
    def validate(value: object) -> object:
        if not is_list(value):
            return one(value)
        if not (values := _distinct(map(one, value))):
            raise ValueError("is an empty list; give a value, or leave the key out")
        return values

    return validate


def _per(value: object) -> float | str:
    if isinstance(value, str) and value.strip().casefold() == "sd":
        return "sd"
    if isinstance(amount := _level(value), bool | str) or amount <= 0:
        raise ValueError(f"must be a positive number, or 'sd' for a standard deviation, not {value!r}")
    return amount


def arrow_ends(arrow: str) -> tuple[str, str]:
    """The cause and the effect of an arrow such as "a -> m"."""
    cause, _, effect = arrow.partition("->")
    return cause.strip(), effect.strip()


def _arrows(value: object) -> tuple[str, ...]:
    arrows = _names(value)
    if not all(arrow.count("->") == 1 and all(arrow_ends(arrow)) for arrow in arrows):
        raise ValueError(f"must list arrows, each from one node to another, as in ['a -> m'], not {value!r}")
    return _distinct(" -> ".join(arrow_ends(arrow)) for arrow in arrows)


def _times(value: object) -> tuple[float, ...]:
    given = list(map(_level, value)) if is_list(value) else []
    times = tuple(time for time in given if not isinstance(time, bool | str))
    if not times or len(times) < len(given):
        raise ValueError(f"must be a list of times, as numbers, not {value!r}")
    if any(later <= earlier for earlier, later in pairwise(times)):
        raise ValueError(f"must be times that increase, not {list(times)}")
    return times


def _times_by_variable(value: object) -> ByName:
    if not isinstance(value, Mapping) or not value:
        raise ValueError(f"must give the times for each variable, as in {{'marker': [2]}}, not {value!r}")
    times = ByName({_text(name): _times(as_list(each)) for name, each in value.items()})
    if any(each[0] <= 0 for each in times.values()):
        raise ValueError(f"must give times after 0, not {value!r}")
    return times


def _residuals(value: object) -> str:
    if not isinstance(value, str) or value not in ("normal", "observed"):
        raise ValueError(f"must be 'normal' or 'observed', not {value!r}")
    return value


def _trials(value: object) -> str | int:
    if isinstance(value := _unwrapped(value), str):
        return _text(value)
    if type(value) not in (int, float) or not 1 <= value < 2**53 or value % 1:
        raise ValueError(f"must be the name of a column, or a whole number from 1, not {value!r}")
    return int(value)


def _family(value: object) -> object:
    if isinstance(value, str):
        return _text(value)
    if isinstance(value, type) or not hasattr(value, "fit"):
        raise ValueError(f"must be a family's name or an instance of a scikit-learn estimator, not {value!r}")
    return value


# Lists are accepted wherever a sequence is, and are kept as tuples.
Text = Annotated[str, PlainValidator(_text)]
Flag = Annotated[bool, PlainValidator(_flag)]
Names = Annotated[Sequence[str], PlainValidator(_names)]
RandomTerms = Annotated[Sequence[str] | Mapping[str, Sequence[str]], PlainValidator(_random_terms)]
Number = Annotated[float, PlainValidator(_number)]
Times = Annotated[Sequence[float], PlainValidator(_times)]
OneLevel = Annotated[Level, PlainValidator(_level)]
Levels = Annotated[Sequence[Level], PlainValidator(_levels)]
Codes = Annotated[Sequence[Level], PlainValidator(_codes)]
LevelOrSeveral = Annotated[Level | tuple[Level, ...], PlainValidator(_or_several(_level))]
Setting = Annotated[Level | Rule, PlainValidator(_level_or_rule)]
SettingOrSeveral = Annotated[Level | Rule | tuple[Level | Rule, ...], PlainValidator(_or_several(_level_or_rule))]
Per = Annotated[float | Literal["sd"], PlainValidator(_per)]
Arrows = Annotated[Sequence[str], PlainValidator(_arrows)]
TimesByVariable = Annotated[Mapping[str, Sequence[float]], PlainValidator(_times_by_variable)]
Family = Annotated[Any, PlainValidator(_family)]
RightHandSide = Annotated[str, PlainValidator(_right_hand_side)]
Residuals = Annotated[Literal["normal", "observed"], PlainValidator(_residuals)]
Trials = Annotated[str | int, PlainValidator(_trials)]
