"""The appendix of a report: every estimate, model and check, and how the numbers were made."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy

from causalmed.display.blocks import Block, Facts, Grid, Remarks, Row, Text
from causalmed.display.conventions import Conventions
from causalmed.display.displayed import blocks_of
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import fixed, p_value
from causalmed.display.words import capital, joined
from causalmed.estimands.effects import ANALOGUE
from causalmed.files.study_files import study_text
from causalmed.report import agrema, pages, sensitivities
from causalmed.report.figures.check_plots import course_pictures
from causalmed.report.figures.plots import Request, forest_pictures, plot_picture
from causalmed.report.tables.grids import effects_grid
from causalmed.report.text import estimand, footnotes, sampling
from causalmed.report.text.answers import Answer, answers_of, describe
from causalmed.report.text.coefficients import term_label
from causalmed.report.text.effect_sentences import Reader
from causalmed.report.text.footnotes import checks_summary, verdicts
from causalmed.report.text.pairs import named_pairs
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed.results.models import model_in_words
from causalmed.results.sensitivity import Sensitivity
from causalmed_graphs.errors import FileError
from causalmed_graphs.graph import Graph
from causalmed_graphs.paths import path_text
from causalmed_graphs.verdict import Assumption, in_words, notes_of


def sections(
    result: Findings, analyses: Sequence[Sensitivity], conventions: Conventions, *, has_table_1: bool
) -> dict[str, Iterable[Block]]:
    def each_pair(show: Callable[[Findings, Sequence[Answer]], Iterable[Block]]) -> Iterator[Block]:
        for name, part in named_pairs(result).items():
            blocks = list(show(part, answers_of(part, conventions)))
            yield from [Text(name, "heading"), *blocks] if name and blocks else blocks

    return {
        "Every estimate": each_pair(_estimates),
        "What the estimates mean": each_pair(_readings),
        "Assumptions": each_pair(lambda part, _: _assumptions(part)),
        "Checks of the models": each_pair(lambda part, _: _checks(part)),
        "Sensitivity analysis": sensitivities.the_rest(result, analyses, conventions),
        "Variables and approach": each_pair(lambda part, _: _approach(part)),
        "Weights": each_pair(_weights),
        "Fitted models": _models(result),
        "AGReMA checklist": agrema.checklist(has_table_1=has_table_1, has_sensitivity=bool(analyses)),
        "Study file": _study_file(result),
    }


def _estimates(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    yield from (Text("Flow of rows", "caption"), sampling.flow_grid(result))
    if result.details.visits and len(set(result.details.seen.values())) > 1:
        yield from (Text("The number measured at each visit", "caption"), sampling.seen_grid(result))
    yield from (Text("The estimates, with standard errors", "caption"), effects_grid(result, answers, Answer.shown))
    yield from (*pages.table_foot(result, Answer.shown), *forest_pictures(result, answers))


def _readings(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    yield Text(f"These readings rest on the assumptions below. The estimates are {estimand.population(result)}.")
    for answer in [answers[0], *[answer for answer in answers if answer.between][:1]]:
        if answer.labels:
            yield Text(f"For {describe(result, answer)}", "heading")
        reader, kept = (
            Reader(result, answer),
            [e for e in answer.shown() if not answer.between or e in answer.leading()],
        )
        yield Facts([(e.label + ANALOGUE if e.effect.analogue else e.label, reader.read(e)) for e in kept])
    if len(answers) > 1:
        yield Text("The other rows of the table read in the same way.", "small")


def _weights(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    for name, summary in result.weights.items():
        heading, facts, *_ = blocks_of(summary)
        formula = [("Formula", result.plan.weights[name])] if name in result.plan.weights else []
        yield from (heading, facts, Facts(formula))
        yield plot_picture(result, answers, Request("weights", weights=name), f"The spread of the {name}.")
        if len(summary.balance):
            caption = "How far apart the groups are, before and after weighting."
            yield plot_picture(result, answers, Request("balance", weights=name), caption)


def _assumptions(result: Findings) -> Iterator[Block]:
    verdict, graph = estimand.verdict(result), variables.measured_graph(result)
    yield Facts(estimand.verdict_facts(verdict))
    rows = []
    for each in verdict.assumptions:
        path = each.path and f"Open path: {path_text(graph.dag, each.path, lambda name: graph[name].title, '← → ↔')}"
        status = "implied by the graph" if each.holds else "not implied by the graph"
        is_needed = each.holds or not result.details.unidentified
        cells = [each.name, joined(" ", _statement(graph, each), path or ""), status]
        rows.append(Row(cells, "plain" if is_needed else "doubtful"))
    yield Text("What the effects assume", "caption")
    yield Grid(["", "Assumption", "Status"], rows, [False, False, False])
    others = (
        "Every estimate also needs consistency (the interventions are well defined), positivity (each compared value "
        "is possible for everyone), no interference between people, variables measured without error, and "
        "adequate models."
    )
    yield Remarks("Note", [*notes_of(verdict), others])


def _statement(graph: Graph, assumption: Assumption) -> str:
    """The verdict's own statement has the columns' names."""
    if graph is not graph.declared:  # Then it speaks of the visits.
        return assumption.statement
    exposure, outcome = graph.exposure.title, graph.outcome.title
    mediators = in_words(node.title for node in (*graph.mediators, graph.competing_event) if node)
    statements = {
        "A1": f"No unmeasured variable confounds the effect of {exposure} on {outcome}.",
        "A2": f"No unmeasured variable confounds the effect of {mediators} on {outcome}.",
        "A3": f"No unmeasured variable confounds the effect of {exposure} on {mediators}.",
        "A4": f"The baseline confounders suffice for the effect of {mediators} on {outcome}: {exposure} affects no "
        "confounder of it.",
    }
    return statements.get(assumption.name, assumption.statement)


def _checks(result: Findings) -> Iterator[Block]:
    table, graph = result.checks, variables.measured_graph(result)
    yield Text(checks_summary(result))
    if not len(table):
        return
    rows, advice = [], []
    for row, verdict in zip(table.to_dict("records"), verdicts(table), strict=True):
        numbers = [p_value(row["p_value"]), fixed(row["shift"], 1)]
        cells = [variables.title(graph, row["node"]), capital(row["check"]), *numbers, verdict]
        rows.append(Row(cells, "doubtful" if verdict == "flagged" else "plain"))
        advice += [row["advice"]] if verdict in ("flagged", "not done", "unresolved") else []
    yield Text("Checks of the models", "caption")
    yield Grid(["Model of", "Check", "p", "Shift", "Result"], rows, [False, False, True, True, False])
    explanation = (
        "A check is flagged when a test shows that a model misses something, and mending that would move an estimate "
        "by enough to matter. The shift is the largest such move, in standard errors. The checks cannot find "
        "unmeasured confounding."
    )
    yield Remarks("Note", [explanation, *filter(None, dict.fromkeys(advice))])
    yield from course_pictures(result)


def _approach(result: Findings) -> Iterator[Block]:
    yield Text(footnotes.why(result))
    yield from (Text("The variables", "caption"), pages.variables_grid(result.study, result.details.families))
    yield Text("Counterfactual means", "caption")
    yield from pages.means_table(result, 32)


def _models(result: Findings) -> Iterator[Block]:
    graph = variables.measured_graph(result)
    for name, model in result.models.items():
        title, own_name = variables.title(graph, model.variable), name != model.variable
        heading = f"Model of {title} ({name})" if own_name else f"Model of {title}"
        yield Text(heading, "caption" if len(model.coefficients) else "heading")
        yield Text(model_in_words(model, result.details.level))
        if len(model.coefficients):
            summary = model.summary(result.details.level)
            yield frame_grid(summary.rename(index=lambda term: term_label(graph, term)), ratios=False)


def _study_file(result: Findings) -> Iterator[Block]:
    # The study's own `data` may not be the table that was analysed, and is a path on the author's computer.
    content = {key: value for key, value in result.study.to_dict().items() if key != "data"}
    try:
        text = study_text(content | {"analysis": dict(result.options)})
    except FileError:
        yield Text("A study file cannot hold this study's Python objects. It was declared and estimated like this:")
        options = ", ".join(f"{key}={value!r}" for key, value in result.options.items())
        bare = copy(result.study)
        bare.data, bare.analysis = None, {}
        yield Text(f"study = {bare}\nstudy.estimate(data, {options})", "code")
    else:
        if result.details.imputations and "missing" not in result.options:
            how = 'give the same list of imputed tables to Study.load("study.yaml").estimate'
        else:
            how = "run: causalmed run study.yaml --data YOUR_TABLE"
        yield Text(f"To reproduce the estimates, save this as study.yaml and {how}")
        yield Text(text, "code")
    yield Text(f"Computed with {', '.join(f'{name} {number}' for name, number in result.versions.items())}.", "small")
