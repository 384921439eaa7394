"""What each of the library's objects shows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from causalmed.display.blocks import Block, Facts, Folded, Grid, Remarks, Row, Text
from causalmed.display.conventions import MEDICAL
from causalmed.display.diagram import as_picture
from causalmed.display.frames import frame_grid
from causalmed.display.words import capital, counted, joined
from causalmed.options.declaration import Declaration, options_for
from causalmed.report.figures.diagrams import study_diagram
from causalmed.report.tables.grids import comparison_grid, effects_grid
from causalmed.report.tables.summary import summarise, summary_blocks, usual_layout
from causalmed.report.text import estimand, footnotes, sampling, variables
from causalmed.report.text.answers import Answer, Estimate, answers_of, distinct
from causalmed.report.text.headline import finding
from causalmed.results.comparison import ComparedFindings
from causalmed.results.findings import Findings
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
    answers = answers_of(result)
    if not result.identified:
        yield Text(footnotes.alert(result), "alert")
    if not whole and (found := finding(result, answers)):
        yield Text(found, "finding")
    yield Remarks("Warning", footnotes.warnings(result))
    yield from (Text(estimand.question(result), "title"), Facts(estimand.facts(result)))
    if whole:
        yield from (
            effects_grid(result, answers, Answer.shown, named=False),
            *table_foot(result, answers, Answer.shown),
        )
        return
    choose = _leading if len(answers) > 1 else Answer.printed
    yield from _printed_table(result, answers, choose)
    yield from table_foot(result, answers, choose, footnotes.method_notes(result))
    yield Folded("Why this approach", [Text(footnotes.why(result))])
    yield Folded("Counterfactual means", means_table(result, _MOST_ROWS))


def _printed_table(
    result: Findings, answers: Sequence[Answer], choose: Callable[[Answer], list[Estimate]]
) -> Iterator[Block]:
    layout, answers = usual_layout(result, answers, MEDICAL), distinct(result, answers)
    if layout.across:
        grid = next(each for each in summary_blocks(summarise({"": result}, layout)) if isinstance(each, Grid))
        grid = replace(grid, rows=grid.rows[:_MOST_LINES])
        rows, shown = sum(bool(cell) for row in grid.rows for cell in row.cells[1:]), len(grid.rows)
    else:
        grid = effects_grid(result, answers[:_MOST_QUESTIONS], choose)
        rows, shown = sum(row.style != "heading" for row in grid.rows), _MOST_QUESTIONS
    yield grid
    if left := len(result.table) - rows:
        questions = counted(len(answers) - shown, "more question") if shown < len(answers) else ""
        yield Text(f"result.table has {joined(', and ', counted(left, 'more row'), questions)}.", "small")


def _leading(answer: Answer) -> list[Estimate]:
    """With the controlled effect, if that is what the questions differ in."""
    leading = answer.leading()
    return [
        e for e in answer.shown() if e in leading or ("control" in answer.labels and e.effect.requires == "controlled")
    ]


def table_foot(
    result: Findings, answers: Sequence[Answer], choose: Callable[[Answer], list[Estimate]], others: Iterable[str] = ()
) -> Iterator[Block]:
    estimates = [e for answer in answers for e in choose(answer)]
    if any(e.effect.analogue for e in estimates):
        yield Text(f"* {footnotes.analogue_note(result.details)}", "small")
    yield Remarks("Note", [*footnotes.table_notes(result, answers, estimates), *others])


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


def comparison_page(comparison: ComparedFindings[Findings], *, whole: bool = False) -> Iterator[Block]:
    results = comparison.results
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
    yield Remarks("Warning", list(_shared(said)))
    held = [footnotes.control_note(r) for r in results.values() if r.details.control][:1]
    absent = _shared({name: list(footnotes.absent(result)) for name, result in results.items()})
    yield Remarks("Note", [*comparison.notes, *held, *absent])
    if comparison.excluded:
        yield Text("Left out", "heading")
        yield Facts(list(comparison.excluded.items()))


def _by_approach(results: Mapping[str, Findings], say: Callable[[Findings], str]) -> str:
    return "; ".join(_shared({name: [say(result)] for name, result in results.items()}, "{text} for {names}"))


def _shared(said: Mapping[str, Sequence[str]], form: str = "{text} ({names})") -> Iterator[str]:
    """Each text once, with the approaches that it is for unless it is for all."""
    for text in dict.fromkeys(text for texts in said.values() for text in texts):
        having = [name for name, texts in said.items() if text in texts]
        yield text if len(having) == len(said) else form.format(text=text, names=in_words(having))
