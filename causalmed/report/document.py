"""A whole analysis as one HTML or Word file: what a paper needs, and on request an appendix with the rest."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import TypeAlias

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting
from causalmed.core.progress import doing
from causalmed.display.blocks import NOT_IDENTIFIED, Block, Picture, Remarks, Section, Text
from causalmed.display.conventions import Conventions
from causalmed.display.diagram import as_picture
from causalmed.display.displayed import blocks_of
from causalmed.display.html import as_document
from causalmed.display.words import counted, joined
from causalmed.estimands.questions import CHOSEN_CONTROL
from causalmed.files.atomic import checked_suffix, write_atomically
from causalmed.report import appendix, sensitivities
from causalmed.report.figures.diagrams import result_diagram
from causalmed.report.figures.plots import curve_pictures
from causalmed.report.tables.summary import summarise, summary_blocks, usual_layout
from causalmed.report.tables.table_one import description_of
from causalmed.report.text import estimand, footnotes, sampling
from causalmed.report.text.answers import answers_of
from causalmed.report.text.headline import findings
from causalmed.report.text.methods import methods_of
from causalmed.report.text.pairs import named_pairs, of_each_pair
from causalmed.results.description import Description, description_page
from causalmed.results.findings import Findings
from causalmed.results.measurement import measurement_page
from causalmed_graphs.errors import OptionError

_Sections: TypeAlias = Mapping[str, Iterable[Block]]
_DOUBT = "What is in doubt"
#: How the notes begin whose choices the title, the tables or the methods already state.
_STATED = ("The family of ", "The contrast in ", CHOSEN_CONTROL)


def write_report(
    result: Analysis,
    path: str | os.PathLike[str],
    sensitivity: sensitivities.Given,
    conventions: Conventions,
    *,
    with_appendix: bool,
) -> None:
    suffix = checked_suffix(path, "a report", [".html", ".htm", ".docx"], " Any of these can be printed as a PDF.")
    if not isinstance(with_appendix, bool):
        raise OptionError(f"`appendix` is True or False, not {with_appendix!r}.")
    with doing("E-values"):
        analyses, lacking = sensitivities.with_e_values(result, sensitivity)
    description = description_of(result)
    title = joined(": ", "" if result.identified else NOT_IDENTIFIED, estimand.question(result))
    paper = {
        "The sample": _sample(result, description, conventions),
        "Effects": _effects(result, conventions),
        _DOUBT: _doubts(result),
        "Sensitivity analysis": sensitivities.in_brief(result, analyses, lacking, conventions),
        "Methods": blocks_of(methods_of(result, analyses, conventions)),
    }
    blocks = [Text(title, "title"), *_numbered(_opening(result, conventions), paper, conventions)]
    if with_appendix:
        rest = appendix.sections(result, analyses, conventions, has_table_1=description is not None)
        blocks += _numbered((), {f"Appendix: {name}": own for name, own in rest.items()}, conventions, "A")
    with doing("Writing the report"), collecting():  # Each figure may give the same warning.
        if suffix == ".docx":
            from causalmed.display.word import as_word

            write_atomically(path, as_word(title, blocks))
        else:
            write_atomically(path, as_document(title, blocks))


def _numbered(opening: Iterable[Block], sections: _Sections, conventions: Conventions, prefix: str = "") -> list[Block]:
    """The sections that hold anything, with their tables and figures numbered in order."""
    tables, figures = count(1), count(1)

    def numbered(blocks: Iterable[Block]) -> Iterator[Block]:
        for block in blocks:
            match block:
                case Text(title, "caption"):
                    yield from conventions.table_caption(f"{prefix}{next(tables)}", title)
                case Picture():
                    yield from conventions.figure(f"{prefix}{next(figures)}", block)
                case _:
                    yield block

    first, filled = list(numbered(opening)), {heading: list(numbered(own)) for heading, own in sections.items()}
    return [*first, *(Section(heading, own) for heading, own in filled.items() if own)]


def _opening(result: Findings, conventions: Conventions) -> Iterator[Block]:
    if not result.identified:
        yield Text(footnotes.alert(result), "alert")
    yield from (Text(found, "finding") for found in findings(result, conventions))
    if warnings := footnotes.warnings(result):
        yield Text(f"The analysis gave {counted(len(warnings), 'warning')}. See “{_DOUBT}”.", "alert")
    caption = f"The assumed causal graph, with the {estimand.nouns(result)} below it."
    yield as_picture(lambda: result_diagram(result, "effects", conventions), caption)


def _sample(result: Findings, description: Description | None, conventions: Conventions) -> Iterator[Block]:
    yield Text(" ".join(of_each_pair(result, lambda part: [sampling.flow_in_words(part)])))
    if description is not None:
        yield from description_page(description, conventions)
    elif not result.details.from_moments:
        yield Text("This result was saved without its Table 1. Make one from the data, with study.describe(data).")
    if result.measurement is not None:
        yield from measurement_page(result.measurement, conventions)


def _effects(result: Findings, conventions: Conventions) -> Iterator[Block]:
    yield from summary_blocks(summarise({"": result}, usual_layout(result, conventions)))
    for part in named_pairs(result).values():
        yield from curve_pictures(part, answers_of(part, conventions))


def _doubts(result: Findings) -> Iterator[Block]:
    warnings = footnotes.warnings(result)
    yield Remarks("Warning", warnings)
    rests = f"The {estimand.nouns(result)} rest on the assumed graph, which the data cannot show to be right."
    yield Text(
        joined(" ", "" if warnings else "The analysis gave no warnings.", footnotes.checks_summary(result), rests)
    )
    unstated = (words for words in footnotes.method_notes(result) if not words.startswith(_STATED))
    if notes := [*of_each_pair(result, footnotes.absent), *unstated]:
        yield from (Text("Notes on the analysis", "heading"), Remarks("Note", notes))
