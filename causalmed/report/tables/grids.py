"""Tables of rounded numbers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal, TypeAlias

import pandas as pd

from causalmed.display.blocks import Grid, Row
from causalmed.display.numbers import fixed
from causalmed.display.words import joined
from causalmed.estimands.effects import ANALOGUE
from causalmed.report.text import estimand
from causalmed.report.text.answers import Answer, Estimate, answers_of, describe
from causalmed.results.details import Details
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.rows import keys_of

#: Picks the rows of a question that a table shows.
Choice: TypeAlias = Callable[[Answer], list[Estimate]]


def marked_in_full(estimate: Estimate, answer: Answer) -> str:
    """Its label, for a table that has no headings or footnotes."""
    label = estimate.label + ANALOGUE if estimate.effect.analogue else estimate.label
    if answer.between:
        compared = "subgroups" if "subgroup" in answer.labels else "the moderator's values"
        compared = "questions" if {"moderator", "subgroup"} <= answer.labels.keys() else compared
        label += f": {'ratio' if estimate.is_ratio else 'difference'} between {compared}"
    return joined(" ", label, estimate.unidentified_mark)


def effects_grid(result: Findings, answers: Sequence[Answer], choose: Choice, *, named: bool = True) -> Grid:
    """The rows that `choose` takes of each answer. `named` adds their names in the table."""
    rows: list[Row] = []
    is_alone = not answers[0].labels
    for answer in answers:
        if answer.labels:
            rows.append(Row([f"For {describe(result, answer)}"], "heading"))
        estimates, strong = choose(answer), list(answer.on_routes().values())
        # A heading takes the words that labels share, unless headings already tell the questions apart.
        for heading, group in groupby(estimates, lambda e: e.effect.heading if is_alone else ""):
            own = list(group)
            is_headed = bool(heading) and len(own) > 1
            if is_headed:
                rows.append(Row([heading], "heading"))
            for e in own:
                label = e.marked(e.label.removeprefix(f"{heading} ") if is_headed else e.label)
                label += " (difference)" if e.among_ratios else ""
                rows.append(_row([e.name, label] if named else [label], e, result.details, strong=e in strong))
    heading = estimand.noun(result).capitalize()
    return _grid(["Name", heading] if named else [heading], rows, result.details)


def side_by_side(
    results: Mapping[str, Findings], choose: Choice, question: Mapping[str, object] | None = None
) -> dict[str, dict[str, Estimate]]:
    """For each question and effect, in words, the estimate of each approach."""
    found: dict[str, dict[str, Estimate]] = {}
    for approach, result in results.items():
        for answer in answers_of(result):
            if any(answer.labels.get(key, value) != value for key, value in (question or {}).items()):
                continue
            for e in choose(answer):
                # Approaches share a heading, though some may have one effect for each route and others two.
                which = describe(result, answer, () if e.effect.controlled else ["control"], e)
                heading = joined(": ", f"{e.own_label} ({e.name})", which)
                found.setdefault(heading, {})[approach] = e
    return found


def worth_comparing(answer: Answer) -> list[Estimate]:
    """The controlled, direct, indirect and total effects."""
    leading = [e for e in answer.leading() if e.effect.kind == "contrast" and not e.effect.part_of]
    return [e for e in answer.shown() if e in leading or e.effect.requires == "controlled"]


def _meaningful(answer: Answer) -> list[Estimate]:
    return [e for e in answer.estimates.values() if e.omitted in ("", "repeated")]


def comparison_grid(results: Mapping[str, Findings], *, brief: bool) -> Grid:
    details, rows = next(iter(results.values())).details, []
    found = side_by_side(results, worth_comparing if brief else _meaningful)
    most = max(e.decimals for estimates in found.values() for e in estimates.values())
    for heading, estimates in found.items():
        rows.append(Row([heading], "heading"))
        for approach, e in estimates.items():
            rows.append(_row([approach_label(results[approach], e)], replace(e, decimals=most), details))
    return _grid(["Approach"], rows, details)


def approach_label(result: Findings, estimate: Estimate) -> str:
    details = result.details
    is_share = estimate.effect.kind == "proportion" and any(effect.analogue for effect in details.effects.values())
    analogue = f"(analogue, {details.draw} draw)" if estimate.effect.analogue or is_share else ""
    return joined(" ", details.approach, analogue, estimate.unidentified_mark)


def _row(names: list[str], e: Estimate, details: Details, *, strong: bool = False) -> Row:
    numbers = [e.shown(e.value) or "undefined", fixed(e.std_error, e.decimals), e.interval, e.shown_p_value]
    style: Literal["plain", "strong", "doubtful"] = "strong" if strong else "plain"
    return Row(names + numbers[: 1 if details.inference == "none" else None], style if e.identified else "doubtful")


def _grid(names: list[str], rows: Sequence[Row], details: Details) -> Grid:
    numbers = ["Estimate", "SE", f"{estimand.coverage(details)} CI", "p"][: 1 if details.inference == "none" else None]
    return Grid(names + numbers, rows, [name in numbers for name in names + numbers])


def labelled_table(table: pd.DataFrame, results: Iterable[Findings]) -> pd.DataFrame:
    """The rows of these results, with each one's name in words and its scale."""
    labels, scales = [], []
    for part in (part for result in results for part in pairs_of(result).values()):
        found = {(*a.labels.values(), e.name): (e, a) for a in answers_of(part) for e in a.estimates.values()}
        for e, answer in (found[tuple(key.values())] for key in keys_of(part.table)):
            labels.append(marked_in_full(replace(e, label=e.own_label), answer))
            scales.append(part.details.contrast)
    return table.assign(label=labels, scale=scales)
