"""Tables of rounded numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal

import pandas as pd

from causalmed.display.blocks import NOT_IDENTIFIED, Grid, Row
from causalmed.display.numbers import fixed, p_value
from causalmed.display.words import joined
from causalmed.estimands.effects import ANALOGUE, is_additive
from causalmed.report.text import words
from causalmed.report.text.questions import Answer, Estimate, answers_of, describe
from causalmed.results.details import Details
from causalmed.results.findings import Findings


def _unidentified_mark(estimate: Estimate) -> str:
    return "" if estimate.identified else f"[{NOT_IDENTIFIED}]"


def marks(estimate: Estimate) -> str:
    """Those of a randomised analogue and of an effect that is not identified."""
    return joined(" ", "*" if estimate.effect.analogue else "", _unidentified_mark(estimate))


def marked(estimate: Estimate, label: str | None = None) -> str:
    return joined(" ", label or estimate.label, marks(estimate))


def marked_in_full(estimate: Estimate, answer: Answer) -> str:
    """Its label, for a table that has no headings or footnotes."""
    label = estimate.label + ANALOGUE if estimate.effect.analogue else estimate.label
    if answer.between:
        compared = "the moderator's values" if "moderator" in answer.labels else "subgroups"
        compared = "questions" if {"moderator", "subgroup"} <= answer.labels.keys() else compared
        label += f": {'ratio' if estimate.is_ratio else 'difference'} between {compared}"
    return joined(" ", label, _unidentified_mark(estimate))


def effects_grid(result: Findings, answers: Sequence[Answer], *, brief: bool = False, named: bool = True) -> Grid:
    """With `brief`, only the contrasts and the proportion mediated. `named` adds their names in the table."""
    rows: list[Row] = []
    most = _most_decimals([e for answer in answers for e in answer.estimates.values()])
    for answer in answers:
        if answer.labels:
            rows.append(Row([f"For {describe(result, answer)}"], "heading"))
        estimates = [e for e in answer.estimates.values() if not brief or e.effect.kind == "contrast" or e.effect.main]
        strong = list(answer.on_routes().values())
        # A heading takes the words that labels share, unless headings already tell the questions apart.
        groups = [("", iter(estimates))] if answer.labels else groupby(estimates, lambda each: each.effect.heading)
        for heading, group in groups:
            if heading:
                rows.append(Row([heading], "heading"))
            for e in group:
                label = marked(e, e.label.removeprefix(f"{heading} "))
                if answer.between and not e.is_ratio and not is_additive(result.scale):
                    label += " (difference)"
                # One number of decimals is easiest to read, unless the forms' sizes are far apart.
                even = replace(e, decimals=most) if most - e.decimals <= 2 else e
                rows.append(_row([e.name, label] if named else [label], even, result.details, strong=e in strong))
    heading = words.noun(result).capitalize()
    return _grid(["Name", heading] if named else [heading], rows, result.details)


def _most_decimals(estimates: Sequence[Estimate]) -> int:
    """Those of any row, or one more if the smallest standard error of a contrast would have a single digit."""
    most = max(e.decimals for e in estimates)
    is_coarse = any(0 < e.std_error < 10 ** (1 - most) for e in estimates if e.effect.kind == "contrast")
    return most + 1 if is_coarse and most < 3 else most


def side_by_side(
    results: Mapping[str, Findings], *, brief: bool, question: Mapping[str, object] | None = None
) -> dict[str, dict[str, Estimate]]:
    """For each question and effect, in words, the estimate of each approach."""
    found: dict[str, dict[str, Estimate]] = {}
    for approach, result in results.items():
        for answer in answers_of(result):
            if any(answer.labels.get(key, value) != value for key, value in (question or {}).items()):
                continue
            leading = [e for e in answer.leading() if e.effect.kind == "contrast" and not e.effect.part_of]
            for e in answer.estimates.values():
                if not brief or e in leading or e.effect.requires == "controlled":
                    heading = joined(": ", f"{e.label} ({e.name})", question_of(result, answer, e))
                    found.setdefault(heading, {})[approach] = e
    return found


def question_of(result: Findings, answer: Answer, estimate: Estimate, without: Iterable[str] = ()) -> str:
    """The question in words, without a control value that this effect does not depend on."""
    return describe(result, answer, [*without] if estimate.effect.controlled else [*without, "control"], estimate)


def comparison_grid(results: Mapping[str, Findings], *, brief: bool) -> Grid:
    details, rows = next(iter(results.values())).details, []
    found = side_by_side(results, brief=brief)
    most = _most_decimals([e for estimates in found.values() for e in estimates.values()])
    for heading, estimates in found.items():
        rows.append(Row([heading], "heading"))
        for approach, e in estimates.items():
            rows.append(_row([approach_label(results[approach], e)], replace(e, decimals=most), details))
    return _grid(["Approach"], rows, details)


def approach_label(result: Findings, estimate: Estimate) -> str:
    details = result.details
    is_share = estimate.effect.kind == "proportion" and any(effect.analogue for effect in details.effects.values())
    analogue = f"(analogue, {details.draw} draw)" if estimate.effect.analogue or is_share else ""
    return joined(" ", details.approach, analogue, _unidentified_mark(estimate))


def _row(names: list[str], e: Estimate, details: Details, *, strong: bool = False) -> Row:
    numbers = [e.shown(e.value) or "undefined", fixed(e.std_error, e.decimals), e.interval, p_value(e.p_value)]
    style: Literal["plain", "strong", "doubtful"] = "strong" if strong else "plain"
    return Row(names + numbers[: 1 if details.inference == "none" else None], style if e.identified else "doubtful")


def _grid(names: list[str], rows: Sequence[Row], details: Details) -> Grid:
    numbers = ["Estimate", "SE", f"{words.coverage(details)} CI", "p"][: 1 if details.inference == "none" else None]
    return Grid(names + numbers, rows, [name in numbers for name in names + numbers])


def labelled_table(table: pd.DataFrame, results: Sequence[Findings]) -> pd.DataFrame:
    """The rows of these results, with each one's name in words and its scale."""
    return table.assign(
        label=[label for result in results for label in _labels(result)],
        scale=[result.details.contrast for result in results for _ in range(len(result.table))],
    )


def _labels(result: Findings) -> list[str]:
    found = {
        (*answer.labels.values(), name): marked_in_full(e, answer)
        for answer in answers_of(result)
        for name, e in answer.estimates.items()
    }
    return [found[key if isinstance(key, tuple) else (key,)] for key in result.table.index]
