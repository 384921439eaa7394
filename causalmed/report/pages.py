"""What each of the library's objects shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from causalmed.display.blocks import Block, Facts, Folded, Grid, Picture, Remarks, Row, Text
from causalmed.display.frames import frame_grid
from causalmed.display.words import capital, counted, joined
from causalmed.options.declaration import Declaration, options_for
from causalmed.report.figures.diagrams import study_diagram
from causalmed.report.tables.grids import comparison_grid, effects_grid
from causalmed.report.text import names, sampling, words
from causalmed.report.text.finding import finding
from causalmed.report.text.questions import Answer, answers_of
from causalmed.results.comparison import ComparedFindings
from causalmed.results.findings import Findings
from causalmed_graphs.checks import role_in_words
from causalmed_graphs.verdict import in_words

_MOST_QUESTIONS, _MOST_ROWS = 8, 60


def study_page(study: Declaration) -> Iterator[Block]:
    graph = study.graph
    exposure, outcome, mediators = graph.exposure.title, graph.outcome.title, names.mediators(graph)
    if options_for(study, {}).estimand == "disparity":
        title = joined(", and its reduction through ", f"Study of the disparity in {outcome} by {exposure}", mediators)
    else:
        title = joined(" through ", f"Study of the effect of {exposure} on {outcome}", mediators)
    yield Text(title, "title")
    yield Picture(lambda: study_diagram(study).svg(), lambda: study_diagram(study).png(), "The assumed causal graph.")
    facts = words.verdict_facts(study.identify())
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
    yield from result_opening(result, () if whole else answers)
    yield from (Text(words.question(result), "title"), Facts(words.facts(result)))
    shown, brief = (answers, False) if whole else (answers[:_MOST_QUESTIONS], len(answers) > 1)
    grid = effects_grid(result, shown, brief=brief, named=not whole)
    yield from (grid, *footnotes(result, answers[0]))
    if left := len(result.table) - sum(row.style != "heading" for row in grid.rows):
        questions = counted(len(answers) - len(shown), "more question") if len(shown) < len(answers) else ""
        yield Text(f"result.table has {joined(', and ', counted(left, 'more row'), questions)}.", "small")
    if whole:
        return
    reason = [] if result.details.approach_reason == "It was asked for." else [words.why(result)]
    yield Remarks("Note", [*reason, *words.method_notes(result)])
    yield Folded("Counterfactual means", means_table(result, _MOST_ROWS))


def result_opening(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    """What was found for these answers, and then what puts it in doubt."""
    if not result.identified:
        yield Text(words.alert(result), "alert")
    if answers and (found := finding(result, answers)):
        yield Text(found, "finding")
    yield Remarks("Warning", words.warnings(result))


def footnotes(result: Findings, answer: Answer) -> Iterator[Block]:
    if any(e.effect.analogue for e in answer.estimates.values()):
        yield Text(f"* {words.analogue_note(result.details)}", "small")
    yield Remarks("Note", list(words.table_notes(result)))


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
    for alert in dict.fromkeys(filter(None, map(words.alert, results.values()))):
        yield Text(alert, "alert")
    yield Text(words.question(first), "title")
    yield Facts(
        [
            ("Measure" if words.is_disparity(first) else "Effects", _by_approach(results, words.kind)),
            ("Scale", capital(_by_approach(results, lambda r: f"{words.scale(r)}, {words.population(r)}"))),
            *sampling.sample_facts(first),
            ("Method", capital(_by_approach(results, lambda r: sampling.inference(r.details)))),
        ]
    )
    yield comparison_grid(results, brief=not whole)
    said = {name: words.warnings(result) for name, result in results.items()}
    yield Remarks("Warning", list(_shared(said)))
    held = [words.control_note(r) for r in results.values() if r.details.control][:1]
    absent = _shared({name: list(words.absent(result)) for name, result in results.items()})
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
