"""The table of effects that goes into a paper, for one result or for several side by side."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import isnan
from numbers import Integral
from typing import NamedTuple

import pandas as pd

from causalmed.display.blocks import Block, Grid, Remarks, Row, Text
from causalmed.display.displayed import PaperTable
from causalmed.display.numbers import fixed, p_value, rounded
from causalmed.display.words import capital, joined
from causalmed.estimands.effects import is_additive
from causalmed.report.tables.averages import AVERAGES, AVERAGES_NOTE, average
from causalmed.report.tables.grids import marked_in_full, marks
from causalmed.report.text import sampling, words
from causalmed.report.text.questions import Answer, Estimate, answers_of, decimals_by_size, describe
from causalmed.results.findings import Findings
from causalmed.results.indexes import index_of
from causalmed_graphs.errors import OptionError, listing, suggest
from causalmed_graphs.fields import is_list
from causalmed_graphs.verdict import in_words

_MOST_DIGITS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Summary(PaperTable):
    """Effects with their intervals, as a paper gives them. Print it, or write it with `save` or a `to_` method."""

    table: pd.DataFrame
    """The unrounded numbers behind the cells: a row for each, with its `label`."""
    _blocks: Sequence[Block] = field(default=())

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return self._blocks


@dataclass(frozen=True)
class Layout:
    """What the user chose. `Result.summary` documents each."""

    effects: str | Sequence[str] | None = None
    digits: int | None = None
    averages: bool = False
    p_values: bool = False
    labels: Mapping[str, str] | None = None
    caption: str | None = None
    across: str | None = None

    def __post_init__(self) -> None:
        is_whole = isinstance(self.digits, Integral) and not isinstance(self.digits, bool)
        if self.digits is not None and not (is_whole and 0 <= self.digits <= _MOST_DIGITS):
            raise OptionError(f"digits={self.digits!r} is not valid. Give the decimals, from 0 to {_MOST_DIGITS}.")
        if self.effects is not None and not isinstance(self.effects, str):
            names = list(self.effects) if is_list(self.effects) else []
            if not names or not all(isinstance(name, str) for name in names):
                raise OptionError(
                    f"effects={self.effects!r} is not valid. Give names such as ['te', 'tnie'], or 'all'."
                )
        if not isinstance(self.labels, Mapping | None) or not all(
            isinstance(label, str) for label in (self.labels or {}).values()
        ):
            raise OptionError("`labels` maps effects to text, as in labels={'tnie': 'Indirect effect'}.")
        for name in ("averages", "p_values"):
            if not isinstance(getattr(self, name), bool):
                raise OptionError(f"`{name}` is True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.caption, str | None):
            raise OptionError(f"`caption` is text, not {self.caption!r}.")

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
    #: The header of its column, and the heading of its rows.
    column: str
    heading: str


def summarise(results: Mapping[str, Findings], layout: Layout) -> Summary:
    """A result that stands alone has the empty name."""
    _check_names(results, layout)
    cells = [cell for name, result in results.items() for cell in _cells(name, result, layout)]
    for name in (layout.labels or {}).keys() - {cell.estimate.name for cell in cells}:
        shown = dict.fromkeys(cell.estimate.name for cell in cells)
        raise OptionError(f"`labels` names {name!r}, which is not in this table. {suggest(name, shown)}")
    alerts = [Text(alert, "alert") for alert in dict.fromkeys(map(words.alert, results.values())) if alert]
    blocks: list[Block] = [
        *alerts,
        Text(layout.caption or _caption(results), "caption"),
        _grid(cells, layout),
        *(Text(note, "small") for note in _notes(results, cells)),
        Remarks("Warning", list(_of_each({name: words.warnings(each) for name, each in results.items()}))),
    ]
    return Summary(_numbers(cells), blocks)


def summary_blocks(summary: Summary) -> list[Block]:
    """Its caption, table and notes, for a page that gives the warnings itself."""
    blocks = summary._blocks
    return [each for each in blocks if isinstance(each, Grid) or (isinstance(each, Text) and each.style != "alert")]


_OTHER_NAMES = {"acme": "average_indirect", "ade": "average_direct", "nie": "tnie", "nde": "pnde", "ab": "tnie"}


def _check_names(results: Mapping[str, Findings], layout: Layout) -> None:
    known = [*dict.fromkeys(name for each in results.values() for name in each.table.index.unique("effect")), *AVERAGES]
    for name in layout.named:
        reasons = [each.details.unidentified[name] for each in results.values() if name in each.details.unidentified]
        if name not in known and reasons:
            raise OptionError(f"The graph does not identify {name!r}, so the result does not have it. {reasons[0]}")
        if name not in known:
            meant = _OTHER_NAMES.get(str(name).casefold(), name)
            raise OptionError(f"There is no effect {name!r} to summarise. {suggest(meant, known)}")
    for result in results.values() if layout.across is not None else ():
        if layout.across not in (keys := result.table.index.names[:-1]):
            remedy = f"Use {listing(keys, 'or')}." if keys else "It answers only one question: leave `across` out."
            raise OptionError(f"The result's questions do not differ by {layout.across!r}. {remedy}")


def _cells(name: str, result: Findings, layout: Layout) -> Iterator[_Cell]:
    seen = set()
    for answer in answers_of(result):
        column = joined(": ", name, describe(result, answer, answer.labels.keys() - {layout.across}))
        for e in _chosen(result, answer, layout):
            # An effect that does not depend on the control value is given once.
            without = [layout.across or "", *([] if e.effect.controlled else ["control"])]
            cell = _Cell(name, result, answer, e, column, describe(result, answer, without))
            if (place := (column, cell.heading, e.name)) not in seen:
                seen.add(place)
                yield cell


def _chosen(result: Findings, answer: Answer, layout: Layout) -> list[Estimate]:
    names = layout.named or [e.name for e in (answer.estimates.values() if layout.effects else answer.leading())]
    if layout.averages:
        names = list(dict.fromkeys([*names, *AVERAGES]))
    found = [answer.estimates.get(name) or (name in AVERAGES and average(result, answer, name)) for name in names]
    return [e for e in found if e]


def _grid(cells: Sequence[_Cell], layout: Layout) -> Grid:
    columns: dict[str, list[_Cell]] = {}
    lines: dict[str, dict[tuple[str, str], dict[str, _Cell]]] = {}
    for cell in cells:
        columns.setdefault(cell.column, []).append(cell)
        lines.setdefault(cell.heading, {}).setdefault((cell.estimate.name, cell.estimate.label), {})[cell.column] = cell
    decimals = {name: decimals_by_size((cell.answer, cell.estimate) for cell in own) for name, own in columns.items()}
    rows = []
    for heading, effects in lines.items():
        if heading:
            rows.append(Row([f"For {heading}"], "heading"))
        order = layout.named or [name for name, _ in effects]
        for key in sorted(effects, key=lambda key: order.index(key[0]) if key[0] in order else len(order)):
            rows.append(_row(effects[key], decimals, layout, shown=[name for name, _ in effects]))
    header = [capital(words.noun(cells[0].result))]
    for column, own in columns.items():
        header += [_header(column, own[0].result, cells), *(["p"] if layout.p_values else [])]
    return Grid(header, rows, [k > 0 for k in range(len(header))])


def _row(
    cells: Mapping[str, _Cell],
    decimals: Mapping[str, Mapping[Hashable, int]],
    layout: Layout,
    shown: Sequence[str],
) -> Row:
    first = next(iter(cells.values()))
    e, shared = first.estimate, len({marks(cell.estimate) for cell in cells.values()}) == 1
    texts = [joined(" ", (layout.labels or {}).get(e.name, e.label), marks(e) if shared else "")]
    for column, own in decimals.items():
        numbers = ["", ""]
        if cell := cells.get(column):
            estimate = _with_interval(cell.estimate, own[cell.answer.size_of(cell.estimate)], layout.digits)
            is_difference = cell.answer.between and not cell.estimate.is_ratio and not is_additive(cell.result.scale)
            remarks = ["" if shared else marks(cell.estimate), "†" if is_difference else ""]
            numbers = [joined(" ", estimate, *remarks), p_value(cell.estimate.p_value)]
        texts += numbers if layout.p_values else numbers[:1]
    identified = all(cell.estimate.identified for cell in cells.values())
    return Row(texts, "plain" if identified else "doubtful", indented=e.effect.part_of in shown)


def _with_interval(e: Estimate, decimals: int, digits: int | None) -> str:
    value, low, high = (
        fixed(each, decimals, e.effect.null) if digits is None else rounded(each, digits)
        for each in (e.value, e.low, e.high)
    )
    if isnan(e.value) or isnan(e.low):
        return value or "undefined"
    return f"{value} (unbounded)" if e.unbounded else f"{value} ({low} to {high})"


def _header(column: str, result: Findings, cells: Sequence[_Cell]) -> str:
    details = result.details
    if column:
        scales_differ = len({cell.result.details.contrast for cell in cells}) > 1
        return joined(", ", column, details.contrast if scales_differ else "")
    return "Estimate" if details.inference == "none" else f"Estimate ({words.coverage(details)} CI)"


def _caption(results: Mapping[str, Findings]) -> str:
    questions = list(dict.fromkeys(map(words.question, results.values())))
    return questions[0] if len(questions) == 1 else f"Mediation analyses: {in_words(results, 20)}"


def _notes(results: Mapping[str, Findings], cells: Sequence[_Cell]) -> Iterator[str]:
    questions_differ = len(set(map(words.question, results.values()))) > 1
    said = {}
    for name, result in results.items():
        shown = [cell for cell in cells if cell.result_name == name]
        said[name] = [f"{words.question(result)}."] if questions_differ else []
        said[name] += _notes_of(result, shown)
    yield from _of_each(said)


def _notes_of(result: Findings, cells: Sequence[_Cell]) -> Iterator[str]:
    details, effects = result.details, [cell.estimate.effect for cell in cells]
    interval = "" if details.inference == "none" else f", with its {words.coverage(details)} confidence interval"
    exceptions = joined(
        " and ",
        "proportions" if any(effect.kind == "proportion" for effect in effects) else "",
        "excess ratios" if any(effect.part for effect in effects) and not is_additive(details.scale) else "",
    )
    apart = f" (other than {exceptions})" if exceptions else ""
    yield f"Each estimate{apart} is the {words.scale(result)}{interval}."
    yield f"Estimates are {words.population(result, 'observation')}."
    if confounders := in_words((node.title for node in result.study.graph.confounders), 12):
        yield f"Adjusted for {confounders}."
    yield from _design_notes(result)
    yield f"Estimated by {details.approach_title}, with {sampling.inference(details)}."
    if details.control and any(effect.controlled for effect in effects):
        yield words.control_note(result)
    if not is_additive(details.scale) and any(effect.kind == "proportion" for effect in effects):
        yield f"A proportion is a share of the total excess {details.contrast} (the ratio less 1)."
    if any(effect.name in AVERAGES for effect in effects):
        yield AVERAGES_NOTE
    if any(effect.analogue for effect in effects):
        yield f"* {words.analogue_note(details)}"
    if not is_additive(details.scale) and any(cell.answer.between and not cell.estimate.is_ratio for cell in cells):
        yield "† A difference, not a ratio."
    if result.identified and details.unidentified:
        yield f"The assumed graph does not identify the {words.absent_in_words(result)}."


def _design_notes(result: Findings) -> Iterator[str]:
    if result.details.subset:
        yield f"Restricted to {result.details.subset}."
    if result.study.design.weights:
        yield "Weighted by the sampling weights."


def _of_each(said: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """What holds for all the results is said once, and the rest under each one's name."""
    common = [text for text in next(iter(said.values())) if all(text in texts for texts in said.values())]
    yield from common
    for name, texts in said.items():
        if own := [text for text in texts if text not in common]:
            yield f"{name}: {' '.join(own)}"


def _numbers(cells: Sequence[_Cell]) -> pd.DataFrame:
    levels = list(dict.fromkeys(key for cell in cells for key in cell.answer.labels))
    keys = []
    for cell in cells:
        result = {"result": cell.result_name} if cell.result_name else {}
        keys.append(result | {key: cell.answer.labels.get(key, "") for key in levels} | {"effect": cell.estimate.name})
    estimates = [cell.estimate for cell in cells]
    table = pd.DataFrame(
        [(e.value, e.std_error, e.low, e.high, e.p_value) for e in estimates],
        index_of(keys),
        ["estimate", "std_error", "conf_low", "conf_high", "p_value"],
    )
    return table.assign(
        label=[marked_in_full(cell.estimate, cell.answer) for cell in cells],
        scale=[cell.result.details.contrast for cell in cells],
    )
