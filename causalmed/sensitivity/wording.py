"""A row of an analysis in words, for its interpretation and its plot."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from causalmed.display.numbers import number, ratio, stated_percent
from causalmed.display.words import small
from causalmed.results.details import Details
from causalmed.results.findings import Findings
from causalmed.results.rows import shown_labels
from causalmed.sensitivity.keys import question_of


def as_shown(result: Findings) -> Details:
    """The details, with each effect under the name that the result's own views give it."""
    return replace(result.details, labels=shown_labels(result))


def row_label(details: Details, key: Mapping[str, Any]) -> str:
    """The effect's label, with its question in brackets if there are several."""
    parts = (f"{k} {v:g}" if isinstance(v, float) else f"{k} {v}" for k, v in question_of(key).items())
    return details.labels[key["effect"]] + (f" ({text})" if (text := ", ".join(parts)) else "")


def in_a_sentence(details: Details, key: Mapping[str, object]) -> str:
    return f"the {small(row_label(details, key))}"


def with_interval(details: Details, row: pd.Series, *, is_ratio: bool) -> str:
    show = ratio if is_ratio else number
    limits = f" ({stated_percent(details.level)} interval {show(row.conf_low)} to {show(row.conf_high)})"
    return show(row.estimate) + (limits if pd.notna(row.conf_low) else "")
