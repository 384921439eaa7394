"""Tables of rounded numbers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Literal

import pandas as pd

from causalmed.display.blocks import NOT_IDENTIFIED, Grid, Row
from causalmed.display.numbers import fixed
from causalmed.display.words import joined
from causalmed.estimands.effects import ANALOGUE, is_additive
from causalmed.report.text import estimand, variables
from causalmed.report.text.answers import Answer, Estimate, answers_of, describe
from causalmed.results.details import Details
from causalmed.results.findings import Findings, pairs_of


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
        compared = "subgroups" if "subgroup" in answer.labels else "the moderator's values"
        compared = "questions" if {"moderator", "subgroup"} <= answer.labels.keys() else compared
        label += f": {'ratio' if estimate.is_ratio else 'difference'} between {compared}"
    return joined(" ", label, _unidentified_mark(estimate))


def effects_grid(
    result: Findings, answers: Sequence[Answer], choose: Callable[[Answer], list[Estimate]], *, named: bool = True
) -> Grid:
    """The rows that `choose` takes of each answer. `named` adds their names in the table."""
    rows: list[Row] = []
    for answer in answers:
        if answer.labels:
            rows.append(Row([f"For {describe(result, answer)}"], "heading"))
        estimates, strong = choose(answer), list(answer.on_routes().values())
        # A heading takes the words that labels share, unless headings already tell the questions apart.
        for heading, group in (
            [("", iter(estimates))] if answer.labels else groupby(estimates, lambda e: e.effect.heading)
        ):
            own = list(group)
            is_headed = bool(heading) and len(own) > 1
            if is_headed:
                rows.append(Row([heading], "heading"))
            for e in own:
                label = marked(e, e.label.removeprefix(f"{heading} ") if is_headed else e.label)
                if answer.between and not e.is_ratio and not is_additive(result.scale):
                    label += " (difference)"
                rows.append(_row([e.name, label] if named else [label], e, result.details, strong=e in strong))
    heading = estimand.noun(result).capitalize()
    return _grid(["Name", heading] if named else [heading], rows, result.details)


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
                is_left_out = e.omitted and (brief or e.omitted != "repeated")
                if not is_left_out and (not brief or e in leading or e.effect.requires == "controlled"):
                    # Approaches share a heading, though some may have one effect for each route and others two.
                    label = variables.effect_label(result.graph, e.effect)
                    which = describe(result, answer, () if e.effect.controlled else ["control"], e)
                    heading = joined(": ", f"{label} ({e.name})", which)
                    found.setdefault(heading, {})[approach] = e
    return found


def comparison_grid(results: Mapping[str, Findings], *, brief: bool) -> Grid:
    details, rows = next(iter(results.values())).details, []
    found = side_by_side(results, brief=brief)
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
    return joined(" ", details.approach, analogue, _unidentified_mark(estimate))


def _row(names: list[str], e: Estimate, details: Details, *, strong: bool = False) -> Row:
    numbers = [e.shown(e.value) or "undefined", fixed(e.std_error, e.decimals), e.interval, e.shown_p_value]
    style: Literal["plain", "strong", "doubtful"] = "strong" if strong else "plain"
    return Row(names + numbers[: 1 if details.inference == "none" else None], style if e.identified else "doubtful")


def _grid(names: list[str], rows: Sequence[Row], details: Details) -> Grid:
    numbers = ["Estimate", "SE", f"{estimand.coverage(details)} CI", "p"][: 1 if details.inference == "none" else None]
    return Grid(names + numbers, rows, [name in numbers for name in names + numbers])


def labelled_table(table: pd.DataFrame, results: Iterable[Findings]) -> pd.DataFrame:
    """The rows of these results, with each one's name in words and its scale."""
    parts = [part for result in results for part in pairs_of(result).values()]
    return table.assign(
        label=[label for part in parts for label in _labels(part)],
        scale=[part.details.contrast for part in parts for _ in range(len(part.table))],
    )


def _labels(result: Findings) -> list[str]:
    graph = result.graph
    found = {
        (*answer.labels.values(), name): marked_in_full(
            replace(e, label=variables.effect_label(graph, e.effect)), answer
        )
        for answer in answers_of(result)
        for name, e in answer.estimates.items()
    }
    return [found[key if isinstance(key, tuple) else (key,)] for key in result.table.index]
