"""Which of a result's rows an analysis is about, under which scenarios, and those rows in words."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.display.numbers import number, ratio, stated_percent
from causalmed.display.words import small
from causalmed.results.details import Details
from causalmed.results.rows import index_of, keys_of, main_effects, question_of, shown_effects, shown_labels
from causalmed.results.variables import labels_in_words
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.fields import is_list

#: One name or several, as the user gave them; None asks for the default.
Names: TypeAlias = str | Sequence[str] | None
LIMITS = ["estimate", "conf_low", "conf_high"]
MOST_SCENARIOS = 200


def effect_names(result: Analysis) -> list[str]:
    return list(result.table.index.unique("effect"))


def contrasts(result: Analysis) -> list[str]:
    return [effect.name for effect in shown_effects(result) if effect.kind == "contrast"]


def has_natural_effects(result: Analysis) -> bool:
    """Whether the approach aimed at natural effects, identified or not, and not at analogues or other paths."""
    return result.details.kind == "natural" and any(effect.natural for effect in result.details.effects.values())


def chosen_effects(asked: Names, allowed: Sequence[str], default: Sequence[str]) -> list[str]:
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


def by_scenario(tables: Sequence[pd.DataFrame], levels: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    """One table, in which each row's scenarios follow one another. Each scenario has a table, and its own levels."""
    order = np.arange(len(tables) * len(tables[0])).reshape(len(tables), -1).T.ravel()
    index = index_of([{**key, **each} for key in keys_of(tables[0]) for each in levels])
    return pd.concat(tables, ignore_index=True).iloc[order].set_axis(index)


def row_labels(result: Analysis, keys: Iterable[Mapping[str, object]]) -> list[str]:
    """Each row as the result's own views name it, with its question in brackets if there are several."""
    effects, labels = shown_labels(result), []
    for key in keys:
        effect, question = effects[str(key["effect"])], labels_in_words(result, question_of(key))
        labels.append(f"{effect} ({question})" if question else effect)
    return labels


def row_label(result: Analysis, key: Mapping[str, object]) -> str:
    return row_labels(result, [key])[0]


def in_a_sentence(result: Analysis, key: Mapping[str, object]) -> str:
    return f"the {small(row_label(result, key))}"


def from_and_to(details: Details, effect: str, before: float, after: pd.Series) -> tuple[str, str]:
    """An effect's estimate as it was, and what it becomes, with any interval."""
    show = ratio if details.forms[effect] == "ratio" else number
    limits = f" ({stated_percent(details.level)} interval {show(after.conf_low)} to {show(after.conf_high)})"
    return show(before), show(after.estimate) + (limits if pd.notna(after.conf_low) else "")
