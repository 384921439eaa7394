"""The diagram of a study, and that of a result, which has the effects in a key below it."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import PositiveFloat

from causalmed.core.settings import Settings, refusal
from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.diagram import Diagram
from causalmed.display.words import capital
from causalmed.options.declaration import Declaration
from causalmed.report.text import estimand, footnotes
from causalmed.report.text.answers import QUESTION_KEYS, Answer, Estimate, answers_of, describe, matching
from causalmed.report.text.coefficients import coefficient_labels
from causalmed.report.text.pairs import named_pairs, sentences_once, within_a_pair
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed_graphs.dagitty import Pair
from causalmed_graphs.dot import to_dot
from causalmed_graphs.errors import OptionError, check_choice
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import Identification
from causalmed_graphs.path_diagram import path_diagram
from causalmed_graphs.styles import PATH_COLOURS, ROLE_COLOURS, KeyLine, Style
from causalmed_graphs.verdict import in_words

_SHOWN = ("effects", "coefficients")
_GREY = ("grey", "gray", "greyscale", "grayscale")
_ANY_HEIGHT = 200.0


class DiagramOptions(Settings):
    """`Result.diagram` documents these."""

    font: str = Style.font
    font_size: PositiveFloat = Style.font_size
    colours: str | dict[str, str] = "colour"
    direction: Literal["right", "down", "LR", "TB"] = "right"
    size: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    items: bool = False


def _style(given: Mapping[str, object]) -> Style:
    """From the arguments that were given, in either spelling of colour."""
    named: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    options = DiagramOptions(**{"colours" if key == "colors" else key: value for key, value in named.items()})
    colours = options.colours
    if isinstance(colours, str) and colours not in (*_GREY, "colour", "color"):
        raise refusal(f"colours={colours!r} is not valid. Give 'grey', or a mapping such as {{'mediator': 'teal'}}.")
    return Style(
        options.font,
        options.font_size,
        grey=colours in _GREY,
        colours={} if isinstance(colours, str) else {part: _as_hex(part, colour) for part, colour in colours.items()},
        downwards=options.direction in ("down", "TB"),
        size=(options.size, _ANY_HEIGHT) if isinstance(options.size, float) else options.size,
        items=options.items,
    )


def _as_hex(part: str, colour: str) -> str:
    from matplotlib.colors import is_color_like, to_hex

    check_choice(part, (*ROLE_COLOURS, *PATH_COLOURS), f"`colours` names {part!r}, which is no role or route.")
    if not is_color_like(colour):
        raise refusal(f"{colour!r} is not a colour. Give a name such as 'teal', or a code such as '#008080'.")
    return to_hex(colour)


def result_diagram(
    result: Findings, show: str = "effects", conventions: Conventions = MEDICAL, /, **arguments: object
) -> Diagram:
    """`arguments` choose a question, or set the style."""
    check_choice(show, _SHOWN, f"A diagram cannot show {show!r}.")
    keys = {*QUESTION_KEYS, *map(str, result.table.index.names[:-1])} - DiagramOptions.model_fields.keys()
    question = {key: arguments.pop(key) for key in keys & arguments.keys()}
    style, pairs = _style(arguments), named_pairs(result, question)
    answers = {name: _chosen(answers_of(part, conventions), within_a_pair(question)) for name, part in pairs.items()}
    graph = result.graph if len(pairs) > 1 else next(iter(pairs.values())).study.graph
    key: list[KeyLine] = []
    for name, part in pairs.items():
        key += [KeyLine(name)] if len(pairs) > 1 else []
        for e in answers[name].leading():
            route = _paths_of(part, e) if len(pairs) == 1 else ""
            key.append(KeyLine(e.marked(), str(e), e.effect.route, route, indented=bool(e.effect.part_of)))
    lines = list(sentences_once({name: _caption(part, answers[name]) for name, part in pairs.items()}))
    if show == "coefficients":
        labels, notes = _coefficients(pairs, answers)
        plain = [line._replace(route=None, paths="") for line in key]
        return Diagram(path_diagram(graph, labels, plain, f"{' '.join(lines)}\n{notes}", style))
    # A path that rules out natural effects is no fault in a result that does not claim them.
    doubtful = [part for part in pairs.values() if part.details.unidentified]
    paths = [path for part in doubtful for path in _open_paths(part.graph, estimand.verdict(part))]
    moderators = {name: arrows for part in pairs.values() for name, arrows in part.details.moderators.items()}
    modelled = {variables.measured_graph(result).declared_name(model.variable) for model in result.models.values()}
    families = {name: family for name, family in result.details.families.items() if name in modelled}
    dot = to_dot(
        graph, key=key, highlight=paths, caption="\n".join(lines), style=style, families=families, moderators=moderators
    )
    return Diagram(dot)


def _chosen(answers: Sequence[Answer], question: Mapping[str, object]) -> Answer:
    """The first that matches; but of a repeated outcome the last visit, which has the whole effect."""
    found = matching(answers, question)
    return matching(found, found[0].apart_from("visit"))[-1]


def _caption(result: Findings, answer: Answer) -> list[str]:
    shown, scale = answer.leading(), estimand.scale(result, timed="horizon" not in answer.labels)
    lines = [
        "" if result.identified else f"{NOT_IDENTIFIED}: the marked numbers are not causal effects.",
        f"{capital(scale)}{estimand.with_intervals(result.details)}.",
        f"{capital(scope)}." if (scope := estimand.scope(result)) else "",
        footnotes.control_note(result) if any(e.effect.controlled for e in shown) else "",
        f"For {describe(result, answer)}." if answer.labels else "",
        f"{footnotes.analogue_mark(result.details)}." if any(e.effect.analogue for e in shown) else "",
    ]
    return [line for line in lines if line]


def _coefficients(pairs: Mapping[str, Findings], answers: Mapping[str, Answer]) -> tuple[dict[Pair, str], str]:
    labels, notes = dict[Pair, str](), {}
    for name, part in pairs.items():
        own, notes[name] = coefficient_labels(part, answers[name])
        if any(labels.get(arrow, text) != text for arrow, text in own.items()):
            raise OptionError(
                "The exposures have different models, so an arrow has no one coefficient. Choose one with "
                "exposure=..., or declare the outcome with interaction=False."
            )
        labels |= own
    return labels, " ".join(sentences_once(notes))


def _paths_of(result: Findings, e: Estimate) -> str:
    graph, effect = result.graph, e.effect
    if effect.kind != "contrast" or effect.part_of or estimand.is_disparity(result) or graph.repeated[1:]:
        return ""
    terms = variables.variable_terms(graph, effect)
    has_others = result.details.visits or graph.post_confounders or graph.competing_event
    is_one_path = len(graph.mediators) == 1 and not has_others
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
    return Diagram(to_dot(study.graph, highlight=_open_paths(study.graph, study.identify()), style=_style(style)))


def _open_paths(graph: Graph, verdict: Identification) -> list[tuple[str, ...]]:
    """A post-exposure confounder that was declared and measured changes the estimand, and is no fault."""
    declared = {node.name for node in graph.post_confounders}
    paths = [(each.name, each.path) for each in verdict.assumptions if each.path]
    return [path for name, path in paths if name != "A4" or declared.isdisjoint(path)]
