"""The diagram of a study, and that of a result, which has the effects in a key below it."""

from collections.abc import Mapping, Sequence

from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.diagram import Diagram
from causalmed.display.words import capital, joined
from causalmed.options.declaration import Declaration
from causalmed.report.figures.diagram_style import style_from
from causalmed.report.tables.grids import marked
from causalmed.report.text import estimand, footnotes, variables
from causalmed.report.text.answers import QUESTION_KEYS, Answer, Estimate, describe, matching
from causalmed.report.text.coefficients import coefficient_labels
from causalmed.results.findings import Findings
from causalmed_graphs.dot import to_dot
from causalmed_graphs.errors import OptionError, suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import Identification
from causalmed_graphs.path_diagram import path_diagram
from causalmed_graphs.styles import KeyLine
from causalmed_graphs.verdict import in_words

_SHOWN = ("effects", "coefficients")


def result_diagram(result: Findings, answers: Sequence[Answer], show: str = "effects", **arguments: object) -> Diagram:
    """`arguments` choose a question, or set the style."""
    if show not in _SHOWN:
        raise OptionError(f"A diagram cannot show {show!r}. {suggest(show, _SHOWN)}")
    question = {key: arguments.pop(key) for key in {*QUESTION_KEYS, *answers[0].labels} & arguments.keys()}
    style, graph = style_from(arguments), result.study.graph
    answer, *others = matching(answers, question)
    if "visit" in answer.labels:  # The last visit has the whole effect.
        rest = {key: value for key, value in answer.labels.items() if key != "visit"}
        answer = matching([answer, *others], rest)[-1]
    shown = answer.leading()
    key = [
        KeyLine(marked(e), str(e), e.effect.route, _paths_of(result, e), indented=bool(e.effect.part_of)) for e in shown
    ]
    scale = estimand.scale(result, timed="horizon" not in answer.labels)
    lines = [
        "" if result.identified else f"{NOT_IDENTIFIED}: the marked numbers are not causal effects.",
        f"{capital(scale)}{estimand.with_intervals(result.details)}.",
        f"{capital(scope)}." if (scope := estimand.scope(result)) else "",
        footnotes.control_note(result) if any(e.effect.controlled for e in shown) else "",
        f"For {describe(result, answer)}." if answer.labels else "",
        f"{footnotes.analogue_mark(result.details)}." if any(e.effect.analogue for e in shown) else "",
    ]
    if show == "coefficients":
        return _with_coefficients(result, answer, key, joined(" ", *lines), arguments)
    # A path that rules out natural effects is no fault in a result that does not claim them.
    highlight = _open_paths(graph, estimand.verdict(result)) if result.details.unidentified else []
    caption = joined("\n", *lines)
    families, moderators = result.details.families, result.details.moderators
    return Diagram(
        to_dot(
            graph, key=key, highlight=highlight, caption=caption, style=style, families=families, moderators=moderators
        )
    )


def _with_coefficients(
    result: Findings, answer: Answer, key: list[KeyLine], caption: str, style: Mapping[str, object]
) -> Diagram:
    labels, notes = coefficient_labels(result, answer)
    plain = [line._replace(route=None, paths="") for line in key]
    return Diagram(path_diagram(result.study.graph, labels, plain, f"{caption}\n{notes}", style_from(style)))


def _paths_of(result: Findings, e: Estimate) -> str:
    graph, effect = result.study.graph, e.effect
    if effect.kind != "contrast" or effect.part_of or estimand.is_disparity(result) or graph.repeated[1:]:
        return ""
    terms = variables.variable_terms(graph, effect)
    is_one_path = (
        not result.details.visits
        and len(graph.mediators) == 1
        and not graph.post_confounders
        and not graph.competing_event
    )
    mediators = in_words((node.title for node in graph.mediators), 4).replace(" and ", " or ")
    paths = {
        "total": "all paths",
        "direct": f"the paths that avoid {'the mediators' if len(graph.mediators) > 3 else terms['intermediates']}",
        "indirect": f"the whole path through {mediators}" if is_one_path else f"all paths through {mediators}",
        "competing": f"the paths through {terms['competing']}",
    }
    # Where a competing event has no effect of its own, the paths through it are part of the others.
    if graph.competing_event and all(each.route != "competing" for each in result.details.effects.values()):
        paths["direct"] = f"the paths that avoid {terms['mediators']}"
    return paths.get(effect.route or "", "")


def study_diagram(study: Declaration, **style: object) -> Diagram:
    """The graph, with any path that is open through an unmeasured cause."""
    return Diagram(to_dot(study.graph, highlight=_open_paths(study.graph, study.identify()), style=style_from(style)))


def _open_paths(graph: Graph, verdict: Identification) -> list[tuple[str, ...]]:
    """A post-exposure confounder that was declared and measured changes the estimand, and is no fault."""
    declared = {node.name for node in graph.post_confounders}
    paths = [(each.name, each.path) for each in verdict.assumptions if each.path]
    return [path for name, path in paths if name != "A4" or declared.isdisjoint(path)]
