"""The option `moderator`: one or two confounders, by name or with the values to compare."""

from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator

from causalmed_graphs.fields import OneLevel, is_list

# With two moderators each gives its name to a level of the index, so it must not be another level's.
_OTHER_LEVELS = ("effect", "mean", "exposure", "outcome", "visit", "subgroup", "active", "control", "level", "horizon")


def _names_or_values(given: Any) -> object:
    if given is None or isinstance(given, str):
        return given
    names = [name for name, _ in given.items()] if hasattr(given, "items") else list(given) if is_list(given) else []
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ValueError(
            "give one confounder or two, as in 'age' or ['age', 'sex'], or with values, as in {'age': [40, 60]}"
        )
    if len(names) == 2 and (taken := [name for name in names if name in _OTHER_LEVELS]):
        raise ValueError(f"{taken[0]!r} is also the name of a level of the result's index; rename that column")
    if not hasattr(given, "items"):
        return names[0] if len(names) == 1 else names
    values = {name: list(each) if is_list(each) else [] for name, each in given.items()}
    for name in (name for name in names if len(values[name]) < 2):
        raise ValueError(f"give a list of two or more values of {name!r} to compare; for one value, use `at`")
    return values


Moderator: TypeAlias = Annotated[str | list[str] | dict[str, list[OneLevel]] | None, BeforeValidator(_names_or_values)]
