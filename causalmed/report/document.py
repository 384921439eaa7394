"""A whole analysis as one HTML or Word file."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from causalmed.core.notices import collecting
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Facts, Picture, Section, Text
from causalmed.display.figures import picture
from causalmed.display.html import as_document
from causalmed.display.words import joined
from causalmed.estimands.effects import ANALOGUE
from causalmed.files.atomic import write_atomically
from causalmed.report import agrema, appendix, pages
from causalmed.report.figures.diagrams import result_diagram
from causalmed.report.figures.plots import CURVES, curves_of, plot_result
from causalmed.report.tables.grids import effects_grid
from causalmed.report.tables.summary import Layout, summarise, summary_blocks
from causalmed.report.text import sampling, words
from causalmed.report.text.methods import methods_of, methods_page
from causalmed.report.text.questions import Answer, answers_of, describe
from causalmed.report.text.readings import readings
from causalmed.results.description import Description, description_page
from causalmed.results.findings import Findings
from causalmed.results.sensitivity import Sensitivity, is_from, sensitivity_page
from causalmed.results.weights import weights_page
from causalmed_graphs.errors import CausalMedError, FileError, OptionError

# Beyond these, the other questions are in the tables alone.
_MOST_IN_FULL, _MOST_IN_FOREST, _MOST_CURVES = 3, 60, 4


def write_report(
    result: Findings,
    path: str | os.PathLike[str],
    sensitivity: Sensitivity | Iterable[Sensitivity] | bool,
    find_e_values: Callable[[], Sensitivity],
    find_description: Callable[[], Description | None],
) -> None:
    if (suffix := Path(path).suffix.lower()) not in (".html", ".htm", ".docx"):
        raise FileError(
            f"A report is HTML or Word, so cannot be {os.fspath(path)}. End its name with .html or .docx; either can "
            "be printed as a PDF."
        )
    analyses, lacking = chosen_analyses(result, sensitivity, find_e_values)
    answers, description = answers_of(result), find_description()
    sections = {
        "The sample": _sample(result, description),
        "Estimates": _estimates(result, answers),
        "Diagram": _diagram(result),
        "What the estimates mean": _readings(result, answers),
        "Assumptions": appendix.assumptions(result),
        "Checks of the models": appendix.checks(result),
        "Sensitivity analysis": _sensitivity(analyses, lacking),
        "Methods": methods_page(methods_of(result, analyses)),
        "AGReMA checklist": agrema.checklist(has_table_1=description is not None, has_sensitivity=bool(analyses)),
        "Variables and approach": appendix.approach(result),
        "Weights": _weights(result),
        "Fitted models": appendix.models(result),
        "Study file": appendix.study_file(result),
    }
    title = joined(": ", "" if result.identified else NOT_IDENTIFIED, words.question(result))
    blocks = [Text(title, "title"), *pages.result_opening(result, answers)]
    if not result.warnings:
        blocks.append(Text("The analysis gave no warnings.", "small"))
    blocks.append(Facts(words.facts(result)))
    filled = {heading: list(own) for heading, own in sections.items()}
    blocks += [Section(heading, own) for heading, own in filled.items() if own]
    if suffix == ".docx":
        from causalmed.display.word import as_word

        write_atomically(path, as_word(title, blocks))
    else:
        write_atomically(path, as_document(title, blocks))


def chosen_analyses(
    result: Findings, given: Sensitivity | Iterable[Sensitivity] | bool, find_e_values: Callable[[], Sensitivity]
) -> tuple[list[Sensitivity], str]:
    """The analyses to show, and why the E-values are not among them."""
    if given is False:
        return [], "No sensitivity analysis is reported, as none was asked for."
    own = [] if given is True else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Sensitivity) for each in own):
        raise OptionError("`sensitivity` takes what a result's sensitivity methods return: one, a list, or False.")
    for found in own:
        if not is_from(found, result):
            raise OptionError(
                f"The sensitivity analysis {found.title!r} was made from another result, so it says nothing of this "
                "one. Call the same method on the result that you are reporting."
            )
    try:
        with collecting(repeat=False) as notices:
            e_values = find_e_values()
    except CausalMedError as refusal:
        return own, f"E-values are not given. {refusal}"
    if any(each.title == e_values.title for each in own):
        return own, ""
    return [e_values, *own], " ".join(notices.warnings)


def _plot(
    result: Findings, kind: str, caption: str, question: Mapping[str, object] | None = None, weights: str | None = None
) -> Picture:
    return picture(lambda ax: plot_result(result, kind, ax, None, weights, question or {}), caption)


def _numbered(number: int, blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        if isinstance(block, Text) and block.style == "caption":
            yield Text(f"Table {number}. {block.words}", "caption")
        else:
            yield block


def _sample(result: Findings, description: Description | None) -> Iterator[Block]:
    yield from (Text("Flow of rows", "caption"), sampling.flow_grid(result))
    if description is None:
        yield Text("This result was saved without its Table 1. Make one from the data, with study.describe(data).")
    else:
        yield from _numbered(1, description_page(description))


def _estimates(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    nouns, first = words.nouns(result), answers[0]
    yield from _numbered(2, summary_blocks(summarise({"": result}, Layout())))
    own = [answer for answer in answers if not answer.between]
    curves = curves_of(result, answers)
    for kind in curves:
        others = [{key: value for key, value in answer.labels.items() if key != CURVES[kind]} for answer in own]
        for choice in list({tuple(each.items()): each for each in others}.values())[:_MOST_CURVES]:
            along = "over time" if kind == "time" else f"by the value of the {kind}"
            yield _plot(result, kind, f"The {nouns} {along}. Any bands are pointwise intervals.", choice)
    if not curves and len(answers) * len(first.leading()) > _MOST_IN_FOREST:
        yield _plot(
            result,
            "forest",
            f"The {nouns} for {describe(result, first)}. The vertical line marks no effect.",
            first.labels,
        )
    elif not curves:
        yield _plot(result, "forest", f"The {nouns}. The vertical line marks no effect.")

    brief = len(answers) > _MOST_IN_FULL
    yield Text(f"Table 3. {'The contrasts' if brief else 'Every estimate'}, with standard errors", "caption")
    yield from (effects_grid(result, answers, brief=brief), *pages.footnotes(result, first))
    if first.components():
        if brief:
            yield Text("The four-way decomposition of every question is in result.table and its exports.", "small")
        which = f", for {describe(result, first)}" if first.labels else ""
        yield _plot(result, "decomposition", f"The four parts of the total effect{which}.", first.labels)


def _diagram(result: Findings) -> Iterator[Block]:
    diagram = result_diagram(result)
    yield Picture(diagram.svg, diagram.png, f"The assumed causal graph, with the {words.nouns(result)} below it.")


def _readings(result: Findings, answers: Sequence[Answer]) -> Iterator[Block]:
    yield Text(f"These readings rest on the assumptions below. The estimates are {words.population(result)}.")
    for answer in [answers[0], *[answer for answer in answers if answer.between][:1]]:
        if answer.labels:
            yield Text(f"For {describe(result, answer)}", "heading")
        kept = [(e, text) for e, text in readings(result, answer) if not answer.between or e in answer.leading()]
        yield Facts([(e.label + ANALOGUE if e.effect.analogue else e.label, text) for e, text in kept])
    if len(answers) > 1:
        yield Text("The other rows of the table read in the same way.", "small")


def _weights(result: Findings) -> Iterator[Block]:
    for name, summary in result.weights.items():
        heading, facts, *_ = weights_page(summary)
        yield from (
            heading,
            facts,
            Facts([("Formula", result.plan.weights[name])] if name in result.plan.weights else []),
        )
        yield _plot(result, "weights", f"The spread of the {name}.", weights=name)
        if len(summary.balance):
            yield _plot(result, "balance", "How far apart the groups are, before and after weighting.", weights=name)


def _sensitivity(analyses: Sequence[Sensitivity], lacking: str) -> Iterator[Block]:
    if lacking:
        yield Text(lacking)
    for found in analyses:
        _, *blocks = sensitivity_page(found)
        yield from (Text(found.title, "heading"), *blocks)
        if len(found.table):
            yield picture(found.plot, f"{found.title}, as in the table above.")
