"""Which of a result's rows an analysis is about, and the scenarios that the user asked for."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.results.rows import main_effects, shown_effects
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.fields import is_list

MOST_SCENARIOS = 200


def effect_names(result: Analysis) -> list[str]:
    return list(result.table.index.unique("effect"))


def contrasts(result: Analysis) -> list[str]:
    return [effect.name for effect in shown_effects(result) if effect.kind == "contrast"]


def natural_effects(result: Analysis, *, main: bool = False) -> list[str]:
    """The natural direct and indirect effects, or their analogues. With `main`, only the usual two."""
    return [effect.name for effect in shown_effects(result) if effect.natural and (effect.main or not main)]


def has_natural_effects(result: Analysis) -> bool:
    """Whether the approach aimed at natural effects, identified or not, and not at analogues or other paths."""
    return result.details.kind == "natural" and any(effect.natural for effect in result.details.effects.values())


def chosen_effects(asked: str | Sequence[str] | None, allowed: Sequence[str], default: Sequence[str]) -> list[str]:
    if asked is None:
        return list(default)
    names = list(dict.fromkeys(asked)) if is_list(asked) else [asked]
    if not names or not all(name in allowed for name in names):
        raise OptionError(f"effects={asked!r} is not valid here. Choose among {listing(allowed, most=30)}.")
    return list(map(str, names))


def headline(result: Analysis, names: Sequence[str]) -> str:
    """The effect that the interpretation is about: the indirect one, if it is there."""
    indirect = main_effects(result.details.effects[name] for name in names).get("indirect")
    return indirect.name if indirect else names[0]


def headline_row(result: Analysis, keys: Sequence[Mapping[str, object]], names: Sequence[str]) -> int:
    """Its position in the first question; for a repeated outcome, at the last visit."""
    wanted = headline(result, names), keys[-1].get("visit")
    return next(k for k, key in enumerate(keys) if (key["effect"], key.get("visit")) == wanted)


def scenarios(given: object, name: str, valid: Callable[[float], bool], requirement: str) -> list[float]:
    """One number or several, in order and each once."""
    try:
        values = np.unique(np.asarray(given, dtype=float)).tolist()
    except (TypeError, ValueError):
        values = []
    if not values or not all(np.isfinite(value) and valid(value) for value in values):
        raise OptionError(f"{name}={given!r} is not valid. Give one or more numbers, each {requirement}.")
    if len(values) > MOST_SCENARIOS:
        raise OptionError(f"`{name}` has {len(values):,} values; the most is {MOST_SCENARIOS}. Give fewer.")
    return list(values)
