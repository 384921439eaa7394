"""The parts of a report that say how far its numbers can be trusted, and how they were made."""

from collections.abc import Iterator
from copy import copy

from causalmed.display.blocks import Block, Facts, Grid, Remarks, Row, Text
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import fixed, p_value
from causalmed.display.words import capital, counted, joined
from causalmed.files.study_files import study_text
from causalmed.report import pages
from causalmed.report.text import names, words
from causalmed.report.text.coefficients import term_label
from causalmed.results.findings import Findings
from causalmed.results.models import model_page
from causalmed_graphs.errors import FileError
from causalmed_graphs.graph import Graph
from causalmed_graphs.paths import path_text
from causalmed_graphs.verdict import Assumption, in_words, notes_of


def assumptions(result: Findings) -> Iterator[Block]:
    verdict, graph = words.verdict(result), result.study.graph
    yield Facts(words.verdict_facts(verdict))
    rows = []
    for each in verdict.assumptions:
        path = each.path and f"Open path: {path_text(graph.dag, each.path, lambda name: graph[name].title, '← → ↔')}"
        status = "implied by the graph" if each.holds else "not implied by the graph"
        is_needed = each.holds or not result.details.unidentified
        cells = [each.name, joined(" ", _statement(graph, each), path or ""), status]
        rows.append(Row(cells, "plain" if is_needed else "doubtful"))
    yield Grid(["", "Assumption", "Status"], rows, [False, False, False])
    others = (
        "Every estimate also needs consistency (the interventions are well defined), positivity (each compared value "
        "is possible for everyone), no interference between people, variables measured without error, and "
        "adequate models."
    )
    yield Remarks("Note", [*notes_of(verdict), others])


def _statement(graph: Graph, assumption: Assumption) -> str:
    """The verdict's own statement has the columns' names."""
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


def checks(result: Findings) -> Iterator[Block]:
    table, graph = result.checks, result.study.graph
    if not len(table):
        yield Text("The models were not checked.")
        return
    done, flagged = int(table["p_value"].notna().sum()), table[table["flagged"]]
    found = f"{len(flagged):,} {'was' if len(flagged) == 1 else 'were'}" if len(flagged) else "none was"
    yield Text(
        f"Of {counted(done, 'check')}, {found} flagged. A check is flagged when a test shows that a model misses "
        "something, and mending that would move an estimate by enough to matter. The shift is the largest such move, "
        "in standard errors. The checks cannot find unmeasured confounding."
    )
    rows = []
    for row in table.itertuples():
        status = "flagged" if row.flagged else "not flagged" if p_value(row.p_value) else "not done"
        if status == "not flagged" and row.p_value < 0.05:
            status += ": matters little"
        cells = [names.title(graph, row.node), capital(row.check), p_value(row.p_value), fixed(row.shift, 1), status]
        rows.append(Row(cells, "doubtful" if row.flagged else "plain"))
    yield Grid(["Model of", "Check", "p", "Shift", "Result"], rows, [False, False, True, True, False])
    advised = table[table["flagged"] | table["p_value"].isna()]
    yield Remarks("Note", [advice for advice in dict.fromkeys(advised["advice"]) if advice])


def approach(result: Findings) -> Iterator[Block]:
    yield Text(words.why(result))
    yield pages.variables_grid(result.study, result.details.families)
    yield Remarks("Note", list(words.method_notes(result)))
    yield Text("Counterfactual means", "heading")
    yield from pages.means_table(result, 32)


def models(result: Findings) -> Iterator[Block]:
    graph = result.study.graph
    for model in result.models.values():
        title, own_name = names.title(graph, model.variable), model.name != model.variable
        yield Text(f"Model of {title} ({model.name})" if own_name else f"Model of {title}", "heading")
        yield from (
            each for each in model_page(model, result.details.level) if isinstance(each, Text) and each.style == "plain"
        )
        if len(model.coefficients):
            summary = model.summary(result.details.level)
            yield frame_grid(summary.rename(index=lambda term: term_label(graph, term)), ratios=False)


def study_file(result: Findings) -> Iterator[Block]:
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
