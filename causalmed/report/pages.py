"""What each of the library's objects shows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from causalmed.display.blocks import Block, Facts, Folded, Grid, Remarks, Row, Text
from causalmed.display.conventions import MEDICAL
from causalmed.display.diagram import as_picture
from causalmed.display.frames import frame_grid
from causalmed.display.words import capital, counted, joined
from causalmed.estimands.questions import CHOSEN_CONTROL
from causalmed.options.declaration import Declaration, options_for
from causalmed.report.figures.diagrams import study_diagram
from causalmed.report.tables.grids import Choice, comparison_grid, effects_grid
from causalmed.report.tables.summary import summarise, summary_blocks, usual_layout
from causalmed.report.text import estimand, footnotes, sampling
from causalmed.report.text.answers import Answer, answers_of, distinct
from causalmed.report.text.headline import findings
from causalmed.report.text.pairs import each_once, named_pairs, sentences_once
from causalmed.results import variables
from causalmed.results.findings import Findings, pair_of, pairs_of
from causalmed_graphs.checks import role_in_words
from causalmed_graphs.verdict import in_words

_MOST_QUESTIONS, _MOST_LINES, _MOST_ROWS = 8, 20, 60


def study_page(study: Declaration) -> Iterator[Block]:
    graph = study.graph
    exposure, outcome = (in_words(node.title for node in nodes) for nodes in (graph.exposures, graph.outcomes))
    mediators = variables.mediators(graph)
    if options_for(study, {}).estimand == "disparity":
        title = joined(", and its reduction through ", f"Study of the disparity in {outcome} by {exposure}", mediators)
    else:
        title = joined(" through ", f"Study of the effect of {exposure} on {outcome}", mediators)
    yield Text(title, "title")
    yield as_picture(lambda: study_diagram(study), "The assumed causal graph.")
    facts = estimand.verdict_facts(study.identify())
    facts.append(("Design", f"{capital(sampling.design(study.design))}."))
    if study.data:
        facts.append(("Data", str(study.data)))
    if study.analysis:
        facts.append(("Analysis", _settings(study.analysis)))
    yield Facts(facts)
    yield Folded(counted(len(study.nodes), "variable"), [variables_grid(study)])


def variables_grid(study: Declaration, families: Mapping[str, str] | None = None) -> Grid:
    """Variables that differ only by name share a row."""
    by_traits: dict[tuple[str, str, str], list[str]] = {}
    for node in study.nodes:
        given = {key: value for key, value in node.to_dict().items() if key not in ("name", "role", "label")}
        family = (families or {}).get(node.name, given.pop("family", ""))
        traits = (
            role_in_words(node.role),
            family if isinstance(family, str) else type(family).__name__,
            _settings(given),
        )
        by_traits.setdefault(traits, []).append(f"{node.label} ({node.name})" if node.label else node.name)
    width = 4 if any(settings for _, _, settings in by_traits) else 3
    rows = [Row([", ".join(each), *traits][:width]) for traits, each in by_traits.items()]
    return Grid(["Variable", "Role", "Family", "Settings"][:width], rows, [False for _ in range(width)])


def _settings(given: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in given.items())


def result_page(result: Findings, *, whole: bool = False) -> Iterator[Block]:
    if not result.identified:
        yield Text(footnotes.alert(result), "alert")
    if not whole:
        yield from (Text(found, "finding") for found in findings(result))
    yield Remarks("Warning", footnotes.warnings(result))
    yield from (Text(estimand.question(result), "title"), _facts(result))
    if whole:
        yield from (_grid_of_pairs(result, Answer.shown, named=False), *table_foot(result, Answer.shown))
        return
    choose = Answer.in_brief if result.table.index.nlevels > 1 else Answer.printed
    # A controlled effect has a note of its own wherever it is shown.
    chosen = (note for note in footnotes.method_notes(result) if not note.startswith(CHOSEN_CONTROL))
    notes = filter(None, [footnotes.why_unchecked(result), *chosen])
    yield from (*_printed_table(result, choose), *table_foot(result, choose, notes))
    for name, part in named_pairs(result).items():
        yield Folded(joined(" for ", "Why this approach", name), [Text(footnotes.why(part))])
        yield Folded(joined(" for ", "Counterfactual means", name), means_table(part, _MOST_ROWS))


def _facts(result: Findings) -> Facts:
    said = {name: dict(estimand.facts(part)) for name, part in named_pairs(result).items()}
    items = []
    for key in next(iter(said.values())):
        texts = each_once({name: [own[key]] for name, own in said.items()}, "For {names}: {text}")
        items += [(key, text) for text in texts]
    return Facts(items)


def _grid_of_pairs(result: Findings, choose: Choice, *, named: bool = True, most: int | None = None) -> Grid:
    """The effects of each exposure and outcome under its own heading. `most` limits its questions."""
    rows: list[Row] = []
    for name, part in named_pairs(result).items():
        answers = answers_of(part)
        grid = effects_grid(part, answers if most is None else distinct(part, answers)[:most], choose, named=named)
        rows += [Row([f"{name}: {part.details.contrast}"], "heading"), *grid.rows] if name else grid.rows
    return replace(grid, rows=rows)


def _printed_table(result: Findings, choose: Choice) -> Iterator[Block]:
    if (layout := usual_layout(result, MEDICAL)).across:
        grid = next(each for each in summary_blocks(summarise({"": result}, layout)) if isinstance(each, Grid))
        grid, most = replace(grid, rows=grid.rows[:_MOST_LINES]), _MOST_LINES
        rows = sum(bool(cell) for row in grid.rows for cell in row.cells[1:])
    else:
        grid, most = _grid_of_pairs(result, choose, most=_MOST_QUESTIONS), _MOST_QUESTIONS
        rows = sum(row.style != "heading" for row in grid.rows)
    yield grid
    if left := len(result.table) - rows:
        unseen = sum(len(distinct(part, answers_of(part))[most:]) for part in pairs_of(result).values())
        questions = counted(unseen, "more question") if unseen else ""
        yield Text(f"result.table has {joined(', and ', counted(left, 'more row'), questions)}.", "small")


def table_foot(result: Findings, choose: Choice, others: Iterable[str] = ()) -> Iterator[Block]:
    marks, notes = set(), {}
    for name, part in named_pairs(result).items():
        answers = answers_of(part)
        estimates = [e for answer in answers for e in choose(answer)]
        if any(e.effect.analogue for e in estimates):
            marks.add(footnotes.analogue_note(part.details))
        notes[name] = list(footnotes.table_notes(part, answers, estimates))
    yield from (Text(f"* {mark}", "small") for mark in sorted(marks))
    yield Remarks("Note", [*sentences_once(notes), *others])


def means_table(result: Findings, most: int | None = None) -> list[Block]:
    defined: dict[str, str] = {}
    for name in dict.fromkeys(result.means.index.get_level_values("mean")):
        steps = (text for key, text in result.plan.means.items() if key == name or key.startswith(f"{name} ["))
        defined[name] = next(steps, "")
    first = ", for the first question" if result.means.index.nlevels > 1 else ""
    return [
        frame_grid(result.means.dropna(axis="columns", how="all"), most),
        Text(f"Each is the {result.details.measure} under an intervention, computed as follows{first}.", "small"),
        Facts(list(defined.items())),
    ]


def comparison_page(
    results: Mapping[str, Findings], excluded: Mapping[str, str], notes: Sequence[str], *, whole: bool
) -> Iterator[Block]:
    for pair in pairs_of(next(iter(results.values()))):
        yield from _compared({name: pair_of(result, *pair) for name, result in results.items()}, notes, whole=whole)
    if excluded:
        yield from (Text("Left out", "heading"), Facts(list(excluded.items())))


def _compared(results: Mapping[str, Findings], notes: Sequence[str], *, whole: bool) -> Iterator[Block]:
    first = next(iter(results.values()))
    for alert in dict.fromkeys(filter(None, map(footnotes.alert, results.values()))):
        yield Text(alert, "alert")
    yield Text(estimand.question(first), "title")
    yield Facts(
        [
            ("Measure" if estimand.is_disparity(first) else "Effects", _by_approach(results, estimand.kind)),
            ("Scale", capital(_by_approach(results, lambda r: f"{estimand.scale(r)}, {estimand.population(r)}"))),
            *sampling.sample_facts(first),
            ("Method", capital(_by_approach(results, lambda r: sampling.inference(r.details)))),
        ]
    )
    yield comparison_grid(results, brief=not whole)
    said = {name: footnotes.warnings(result) for name, result in results.items()}
    yield Remarks("Warning", list(each_once(said)))
    held = [footnotes.control_note(r) for r in results.values() if r.details.control][:1]
    absent = each_once({name: list(footnotes.absent(result)) for name, result in results.items()})
    yield Remarks("Note", [*notes, *held, *absent])


def _by_approach(results: Mapping[str, Findings], say: Callable[[Findings], str]) -> str:
    return "; ".join(each_once({name: [say(result)] for name, result in results.items()}, "{text} for {names}"))
