"""The table of effects that goes into a paper, for one result or for several side by side."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import nan, sqrt
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalmed.display.blocks import Block, Grid, Remarks, Row, Text, numbers_grid
from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.displayed import PaperTable
from causalmed.display.numbers import check_digits, fixed, rounded
from causalmed.display.words import capital, joined
from causalmed.estimands.effects import Effect
from causalmed.report.tables.grids import marked_in_full
from causalmed.report.text import estimand, footnotes
from causalmed.report.text.answers import (
    FIGURES,
    Answer,
    Estimate,
    answers_of,
    at_floor,
    describe,
    distinct,
    dose_or_visit,
)
from causalmed.report.text.pairs import named_pairs, sentences_once
from causalmed.results.contrasts import JointEstimates, combination, positions_of
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.rows import index_of
from causalmed_graphs.errors import OptionError, listing, suggest
from causalmed_graphs.fields import is_list
from causalmed_graphs.verdict import in_words

_MOST_BLOCKS = 5
_OTHER_NAMES = {"acme": "average_indirect", "ade": "average_direct", "nie": "tnie", "nde": "pnde", "ab": "tnie"}
#: The route of each average.
_AVERAGES = {"average_direct": "direct", "average_indirect": "indirect"}
_AVERAGE_NOTE = (
    "An average effect is the mean of the pure and the total natural effect; for ratios, the geometric mean."
)


@dataclass(frozen=True, repr=False, eq=False)
class Summary(PaperTable):
    """Effects or regressions, as a paper gives them. Print it, or write it with `save` or a `to_` method."""

    table: pd.DataFrame
    """The unrounded numbers behind the cells: a row for each effect, with its `label`, or for each term."""
    _blocks: Sequence[Block] = ()

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return self._blocks


@dataclass(frozen=True)
class Layout:
    """What the user chose. `Result.summary` documents each."""

    effects: str | Sequence[str] | None = None
    digits: int | None = None
    averages: bool = False
    p_values: bool | None = None
    labels: Mapping[str, str] | None = None
    caption: str | None = None
    across: str | None = None
    conventions: Conventions = MEDICAL
    #: Without `effects`, take all the rows of a printed result, and not just the leading ones.
    as_printed: bool = False

    def __post_init__(self) -> None:
        check_digits(self.digits)
        names = list(self.effects) if self.effects is not None and is_list(self.effects) else [self.effects]
        if self.effects is not None and not (names and all(isinstance(name, str) for name in names)):
            raise OptionError(f"effects={self.effects!r} is not valid. Give names such as ['te', 'tnie'], or 'all'.")
        labels = {} if self.labels is None else self.labels
        if not isinstance(labels, Mapping) or not all(isinstance(label, str) for label in labels.values()):
            raise OptionError("`labels` maps effects to text, as in labels={'tnie': 'Indirect effect'}.")
        for name in ("averages", "p_values"):
            if not isinstance(getattr(self, name), bool | None):
                raise OptionError(f"`{name}` is True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.caption, str | None):
            raise OptionError(f"`caption` is text, not {self.caption!r}.")

    @property
    def has_p_values(self) -> bool:
        return self.conventions.shows_tests if self.p_values is None else self.p_values

    @property
    def named(self) -> list[str]:
        """The effects that were asked for by name."""
        if isinstance(self.effects, str):
            return [] if self.effects == "all" else [self.effects]
        return [] if self.effects is None else list(dict.fromkeys(self.effects))


class _Cell(NamedTuple):
    result_name: str
    result: Findings
    answer: Answer
    estimate: Estimate
    #: The header of its column, the heading of its rows, and the words that open its own row.
    column: str
    heading: str
    stub: str
    #: The name of its exposure and outcome among several, and those of the two that are levels of the index.
    pair_name: str
    pair: Mapping[str, str]


def summarise(results: Mapping[str, Findings], layout: Layout) -> Summary:
    """A result that stands alone has the empty name."""
    _check_names(results, layout)
    cells = [cell for name, result in results.items() for cell in _cells(name, result, layout)]
    for name in (layout.labels or {}).keys() - {cell.estimate.name for cell in cells}:
        hint = suggest(name, dict.fromkeys(cell.estimate.name for cell in cells))
        raise OptionError(f"`labels` names {name!r}, which is not in this table. {hint}")
    alerts = [Text(alert, "alert") for alert in dict.fromkeys(map(footnotes.alert, results.values())) if alert]
    # Side by side there is room only for the main effects, unless the user chose others.
    shown = [c for c in cells if not c.stub or layout.effects or c.estimate in c.answer.on_routes().values()]
    blocks: list[Block] = [
        *alerts,
        Text(layout.caption or _caption(results), "caption"),
        _grid(shown, layout),
        *layout.conventions.notes(list(_notes(results, shown))),
        Remarks("Warning", list(sentences_once({name: footnotes.warnings(each) for name, each in results.items()}))),
    ]
    return Summary(_numbers(cells), blocks)


def usual_layout(result: Findings, conventions: Conventions) -> Layout:
    """Many questions have a line each, with a column for each effect."""
    if len(pairs_of(result)) > 1:
        return Layout(conventions=conventions)
    answers = answers_of(result)
    is_long = len(distinct(result, answers)) > _MOST_BLOCKS and "control" not in answers[0].labels
    across = "effect" if is_long or dose_or_visit(result, answers) else None
    return Layout(across=across, conventions=conventions, as_printed=not across)


def summary_blocks(summary: Summary) -> list[Block]:
    """Its caption, table and notes, for a page that gives the warnings itself."""
    blocks = summary._blocks
    return [each for each in blocks if isinstance(each, Grid) or (isinstance(each, Text) and each.style != "alert")]


def _check_names(results: Mapping[str, Findings], layout: Layout) -> None:
    known = [
        *dict.fromkeys(name for each in results.values() for name in each.table.index.unique("effect")),
        *_AVERAGES,
    ]
    for name in layout.named:
        reasons = [each.details.unidentified[name] for each in results.values() if name in each.details.unidentified]
        if name not in known and reasons:
            raise OptionError(f"The graph does not identify {name!r}, so the result does not have it. {reasons[0]}")
        if name not in known:
            meant = _OTHER_NAMES.get(str(name).casefold(), name)
            raise OptionError(f"There is no effect {name!r} to summarise. {suggest(meant, known)}")
    for result in results.values() if layout.across is not None else ():
        if layout.across not in (keys := result.table.index.names) or len(keys) == 1:
            remedy = f"Use {listing(keys, 'or')}." if keys[1:] else "It answers only one question: leave `across` out."
            raise OptionError(f"The result's questions do not differ by {layout.across!r}. {remedy}")


def _cells(name: str, result: Findings, layout: Layout) -> Iterator[_Cell]:
    """A pair heads its rows, unless the exposures or the outcomes are the columns."""
    across, is_usual = layout.across or "", layout.across is None and layout.effects is None and not layout.averages
    for pair_name, part in named_pairs(result).items():
        nodes = {"exposure": part.exposure, "outcome": part.outcome}
        pair = {key: node.name for key, node in nodes.items() if key in result.table.index.names}
        pair_column = nodes[across].title if across in pair else ""
        pair_words = in_words(nodes[key].title for key in pair if key != across) if pair_column else pair_name
        answers, seen = answers_of(part, layout.conventions), set()
        # A curve is read down the page, with a column for each effect.
        is_curve = is_usual and not name and not pair_name and dose_or_visit(part, answers)
        for answer in answers if layout.effects else distinct(part, answers):
            column = joined(": ", name, describe(part, answer, answer.labels.keys() - {across}), pair_column)
            for e in _chosen(part, answer, layout):
                if is_curve or across == "effect":
                    stub = joined("; ", pair_words, describe(part, answer))
                    places = joined(": ", name, e.marked((layout.labels or {}).get(e.name))), "", stub
                else:
                    # An effect that does not depend on the control value is given once.
                    without = [across] if e.effect.controlled else [across, "control"]
                    places = column, joined("; ", pair_words, describe(part, answer, without)), ""
                if (places, e.name) not in seen:
                    seen.add((places, e.name))
                    yield _Cell(name, part, answer, e, *places, pair_name, pair)


def _chosen(result: Findings, answer: Answer, layout: Layout) -> list[Estimate]:
    usual = answer.leading()
    if layout.as_printed:
        usual += [e for e in answer.printed() if e not in usual and e.std_error != 0]
    names = layout.named or [e.name for e in (answer.estimates.values() if layout.effects else usual)]
    if layout.averages:
        names = list(dict.fromkeys([*names, *_AVERAGES]))
    found = [answer.estimates.get(name) or (name in _AVERAGES and _average(result, answer, name)) for name in names]
    chosen = [e for e in found if e]
    if any(e.omitted == "repeated" and e.effect.natural for e in chosen):  # Then "Direct effect" would not say which.
        return [replace(e, label=e.own_label) for e in chosen]
    return chosen


def _average(result: Findings, answer: Answer, name: str) -> Estimate:
    """The mean of a route's two natural effects (Imai, Keele and Tingley 2010), with its own interval."""
    route = _AVERAGES[name]
    pair = [e for e in answer.estimates.values() if e.effect.natural and e.effect.route == route]
    if len(pair) != 2:
        raise OptionError(
            f"The average {route} effect needs both the pure and the total natural {route} effect, which this result "
            "does not have. Use an approach that gives both, such as 'regression', on a graph that identifies them."
        )
    first, second = pair
    label, is_bound = f"Average natural {route} effect", False
    if result.details.inference == "none":
        value = sqrt(first.value * second.value) if first.is_ratio else (first.value + second.value) / 2
        error = low = high = p_value = nan
    else:
        rows = [(*answer.labels.values(), e.name) if answer.labels else e.name for e in pair]
        value, error, low, high, p_value = combination(result, dict.fromkeys(rows, 0.5)).iloc[:5]
        if (draws := JointEstimates(result).draws(positions_of(result, rows))) is not None:
            is_bound = at_floor(result.details, np.array([p_value]), draws.mean(axis=1, keepdims=True)).item()
    effect = Effect(name, label, form=first.effect.form, route=first.effect.route, analogue=first.effect.analogue)
    named = replace(first, effect=effect, label=label, own_label=label, omitted="", p_is_bound=is_bound)
    return replace(named, value=value, std_error=error, low=low, high=high, p_value=p_value)


def _grid(cells: Sequence[_Cell], layout: Layout) -> Grid:
    columns: dict[str, _Cell] = {}
    lines: dict[str, dict[str, dict[str, _Cell]]] = {}
    for cell in cells:
        columns.setdefault(cell.column, cell)
        key = cell.stub or cell.estimate.own_label
        lines.setdefault(cell.heading, {}).setdefault(key, {})[cell.column] = cell
    rows = []
    for heading, own in lines.items():
        if heading:
            rows.append(Row([f"For {heading}"], "heading"))
        shown = [next(iter(line.values())).estimate.name for line in own.values()]
        places = [layout.named.index(name) if name in layout.named else len(layout.named) for name in shown]
        for _, line in sorted(zip(places, own.values(), strict=True), key=lambda pair: pair[0]):
            rows.append(_row(line, list(columns), layout, shown))
    header = ["" if cells[0].stub else capital(estimand.noun(cells[0].result))]
    for column, first in columns.items():
        header += [*_headers(column, first.result, cells, layout), *(["p"] if layout.has_p_values else [])]
    return numbers_grid(header, rows)


def _row(cells: Mapping[str, _Cell], columns: Sequence[str], layout: Layout, shown: Sequence[str]) -> Row:
    first = next(iter(cells.values()))
    e, is_shared = first.estimate, bool(first.stub) or len({cell.estimate.marks for cell in cells.values()}) == 1
    # The plain name of a route will do only if every result has just one effect on it.
    label = max((cell.estimate.label for cell in cells.values()), key=len)
    texts = [first.stub or joined(" ", (layout.labels or {}).get(e.name, label), e.marks if is_shared else "")]
    for column in columns:
        numbers = ["", ""]
        if cell := cells.get(column):
            own = cell.estimate
            value, *others = _numbers_shown(cell, layout)
            remarks = ["" if is_shared else own.marks, "†" if own.among_ratios else ""]
            numbers = [joined(" ", value, *remarks), *others, own.shown_p_value]
        texts += numbers if layout.has_p_values else numbers[:-1]
    identified = all(cell.estimate.identified for cell in cells.values())
    return Row(texts, "plain" if identified else "doubtful", indented=not first.stub and e.effect.part_of in shown)


def _is_spread(column: str, result: Findings, layout: Layout) -> bool:
    """Whether the estimate, its error and its interval each have a column. There is room only for a lone result's."""
    return layout.conventions.shows_tests and not column and result.details.inference != "none"


def _numbers_shown(cell: _Cell, layout: Layout) -> list[str]:
    e, digits = cell.estimate, layout.digits
    if not _is_spread(cell.column, cell.result, layout):
        return [e.with_limits(digits)]
    value, _, interval = e.with_limits(digits).partition(" ")
    return [value, fixed(e.std_error, e.decimals) if digits is None else rounded(e.std_error, digits), interval]


def _headers(column: str, result: Findings, cells: Sequence[_Cell], layout: Layout) -> list[str]:
    details, interval = result.details, f"{estimand.coverage(result.details)} CI"
    if column:
        scales_differ = len({cell.result.details.contrast for cell in cells}) > 1
        return [joined(", ", column, details.contrast if scales_differ else "")]
    if _is_spread(column, result, layout):
        return ["Estimate", "SE", interval]
    return ["Estimate" if details.inference == "none" else f"Estimate ({interval})"]


def _caption(results: Mapping[str, Findings]) -> str:
    questions = list(dict.fromkeys(map(estimand.question, results.values())))
    return questions[0] if len(questions) == 1 else f"Mediation analyses: {in_words(results, 20)}"


def _notes(results: Mapping[str, Findings], cells: Sequence[_Cell]) -> Iterator[str]:
    questions_differ = len(set(map(estimand.question, results.values()))) > 1
    said = {}
    for name, result in results.items():
        for pair_name, part in named_pairs(result).items():
            own = [cell for cell in cells if (cell.result_name, cell.pair_name) == (name, pair_name)]
            notes = [f"{estimand.question(result)}."] if questions_differ else []
            notes += footnotes.paper_notes(part, [(cell.answer, cell.estimate) for cell in own])
            notes += [_AVERAGE_NOTE] if any(cell.estimate.name in _AVERAGES for cell in own) else []
            said[f"{name}, {pair_name}" if name and pair_name else name or pair_name] = notes
    return sentences_once(said)


def _numbers(cells: Sequence[_Cell]) -> pd.DataFrame:
    levels = list(dict.fromkeys(key for cell in cells for key in (*cell.pair, *cell.answer.labels)))
    keys, rows = [], []
    for cell in cells:
        result = {"result": cell.result_name} if cell.result_name else {}
        labels, e = {**cell.pair, **cell.answer.labels}, cell.estimate
        keys.append(result | {key: labels.get(key, "") for key in levels} | {"effect": e.name})
        numbers = e.value, e.std_error, e.low, e.high, e.p_value
        rows.append((*numbers, marked_in_full(e, cell.answer), cell.result.details.contrast))
    return pd.DataFrame(rows, index_of(keys), [*FIGURES, "label", "scale"])
