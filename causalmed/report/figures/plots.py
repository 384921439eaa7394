"""The plots of a result and of a comparison, and those that a report holds with their captions."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import isfinite
from numbers import Real
from typing import NamedTuple, TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.mediator_means import mediator_means
from causalmed.core.arguments import chosen_names
from causalmed.display.blocks import NOT_IDENTIFIED, Picture
from causalmed.display.figures import HEIGHT, WIDTH, entitle, literal, picture
from causalmed.display.numbers import percent
from causalmed.display.styling import ARGUMENTS, styled
from causalmed.display.words import capital, joined
from causalmed.estimands.comparisons import PER_UNIT
from causalmed.estimands.effects import is_additive
from causalmed.report.figures.curves import along_moderator, draw_along_moderator, draw_curves, draw_means
from causalmed.report.figures.forest import Line, draw_forest
from causalmed.report.tables.grids import approach_label, side_by_side, worth_comparing
from causalmed.report.text import estimand, footnotes
from causalmed.report.text.answers import (
    QUESTION_KEYS,
    Answer,
    Estimate,
    answers_of,
    describe,
    distinct,
    matching,
    varying,
)
from causalmed.report.text.effect_sentences import Reader
from causalmed.report.text.pairs import named_pairs, within_a_pair
from causalmed.results import variables
from causalmed.results.findings import PAIR_LEVELS, Findings, pair_of
from causalmed_graphs.errors import OptionError, check_choice, listing, suggest

_Effects: TypeAlias = str | Sequence[str] | None
_Arguments: TypeAlias = dict[str, object]
_KINDS = ("forest", "decomposition", "time", "exposure", "moderator", "means", "weights", "balance")
_POINTS = {
    "time": "a list as `horizon`, or an outcome with `visits`",
    "exposure": "a continuous exposure a list of `active` values",
}
_MOST_IN_FOREST, _MOST_CURVES = 60, 4
_ALONG = {"time": "over time", "exposure": "by the value of the exposure", "moderator": "by the value of the moderator"}


class Request(NamedTuple):
    """Which plot is wanted. `Result.plot` documents each field."""

    kind: str | None
    question: Mapping[str, object] = {}
    effects: _Effects = None
    weights: str | None = None
    node: str | None = None


def question_and_style(arguments: Mapping[str, object], levels: Sequence[Hashable]) -> tuple[_Arguments, _Arguments]:
    """The arguments that choose a question by a level of the table's index, and those for matplotlib."""
    keys = list(dict.fromkeys([*QUESTION_KEYS, *map(str, levels[:-1])]))
    for name in arguments:
        check_choice(name, ["effects", *keys, *ARGUMENTS], f"A plot has no argument {name!r}.")
    question = {name: value for name, value in arguments.items() if name in keys}
    return question, {name: value for name, value in arguments.items() if name not in question}


def plot(result: Findings, request: Request, ax: Axes | None, style: _Arguments) -> Axes | Figure:
    """Several exposures or outcomes have a panel each, since each has its own scale. Then it gives their figure."""
    parts = list(named_pairs(result, request.question).values())
    if len(parts) == 1:
        return styled(lambda: _plot(parts[0], answers_of(parts[0]), request, ax), ax, style)
    if ax is not None:
        raise OptionError(
            "One axes holds one exposure and outcome. Choose with exposure=... or outcome=..., or leave out `ax`."
        )
    import matplotlib.pyplot as plt  # A report draws without it.

    figure = plt.figure(figsize=(WIDTH, 0.8 * HEIGHT * len(parts)), layout="constrained")
    if title := style.pop("title", None):  # Each panel's own says which pair it is of.
        figure.suptitle(str(title))
    try:
        for part, panel in zip(parts, figure.subplots(len(parts)), strict=True):
            styled(partial(_plot, part, answers_of(part), request, panel), None, style)
    except OptionError:
        plt.close(figure)
        raise
    return figure


def _plot(result: Findings, answers: Sequence[Answer], request: Request, ax: Axes | None) -> Axes:
    kind, question, effects, weights, node = request
    question = within_a_pair(question)
    answers = matching(answers, question)
    if isinstance(kind, Axes):
        raise OptionError("The first argument is the kind of plot. Give the axes as ax=...")
    if kind is None:
        kind = _default_kind(result, answers)
    if kind in result.details.effects:
        raise OptionError(f"{kind!r} is an effect, and not a kind of plot. Use plot(effects=[{kind!r}]).")
    check_choice(kind, _KINDS, f"There is no plot of the kind {kind!r}.")
    of_weights = kind in ("weights", "balance")
    unused = {
        "effects": effects is not None and (of_weights or kind in ("decomposition", "means")),
        "node": node is not None and kind != "means",
        "weights": weights is not None and not of_weights,
    } | dict.fromkeys(question, of_weights)
    if any(unused.values()):
        raise OptionError(f"A {kind} plot has no use for {listing(k for k in unused if unused[k])}. Leave it out.")
    if of_weights:
        return _weights(result, kind, ax, weights)
    if kind == "decomposition":
        return _decomposition(result, answers, ax)
    if kind == "forest":
        return _forest(result, distinct(result, answers), ax, effects)
    if kind == "means":
        return _means(result, answers, ax, node)
    if kind == "moderator":
        return _moderator(result, answers, ax, effects)
    return _curve(result, answers, kind, ax, effects)


def _default_kind(result: Findings, answers: Sequence[Answer]) -> str:
    """A curve if only one thing varies between the answers and it can make one; otherwise a forest plot."""
    differing = varying(answers)
    if differing and variables.moderators_of(result).keys() >= set(differing):
        return "moderator"
    return next((kind for kind, key in _curves_of(result, answers).items() if differing == [key]), "forest")


def _curves_of(result: Findings, answers: Sequence[Answer]) -> dict[str, str]:
    """The kinds of curve that these answers can make, each with the part of the table's index that it runs along."""
    own = [answer for answer in answers if not answer.between] or answers
    kinds = {"horizon": "time", "visit": "time"}
    if variables.is_numeric_exposure(result):
        kinds["active"] = "exposure"
    # Only a moderator that is a number has a row for each unit of it.
    for key in reversed(variables.moderators_of(result)):
        if PER_UNIT in result.table.index.unique(key):
            kinds[key] = "moderator"
    differing = [key for key in varying(own) if all(isinstance(answer.labels[key], Real) for answer in own)]
    return {kind: key for key, kind in kinds.items() if key in differing}


def _chosen(known: Mapping[str, Estimate], effects: str | Sequence[str]) -> list[str]:
    chosen = chosen_names(effects, known, "effects", "There is no effect {!r} to plot.")
    if len({known[name].effect.form for name in chosen}) > 1:
        raise OptionError(f"{listing(chosen)} are on different scales, so cannot share an axis. Plot them apart.")
    return chosen


def _axis_label(result: Findings, answer: Answer, estimate: Estimate) -> str:
    what = estimand.scale(result, timed="horizon" not in answer.labels)
    if estimate.effect.kind == "proportion":
        what = "proportion"
    elif estimate.effect.part and not is_additive(result.scale):
        what = f"excess {result.details.contrast} (the ratio less 1)"
    return capital(what) + estimand.with_intervals(result.details) + (" (log scale)" if estimate.is_ratio else "")


def _entitle(ax: Axes, result: Findings, answer: Answer, differing: Sequence[str]) -> Axes:
    drawn = [*(tick.get_text() for tick in ax.get_yticklabels()), *ax.get_legend_handles_labels()[1]]
    is_starred = any(e.effect.analogue for e in answer.estimates.values()) and any("*" in label for label in drawn)
    star = footnotes.analogue_mark(result.details) if is_starred else ""
    remarks = joined("; ", describe(result, answer, differing), star)
    doubt = "" if result.identified else NOT_IDENTIFIED
    entitle(ax, doubt, estimand.question(result), remarks, doubtful=bool(doubt))
    return ax


def _on_one_axis(estimates: Sequence[Estimate]) -> list[str]:
    """The contrasts that have the form of the first; or, where there is none, the first row alone."""
    contrasts = [e for e in estimates if e.effect.kind == "contrast"] or estimates[:1]
    return [e.name for e in contrasts if e.effect.form == contrasts[0].effect.form]


def _forest(result: Findings, answers: Sequence[Answer], ax: Axes | None, effects: _Effects) -> Axes:
    first, differing = answers[0], varying(answers)
    if effects is not None:
        chosen = _chosen(first.estimates, effects)
    elif differing:
        controlled = [e for e in first.shown() if "control" in differing and e.effect.controlled]
        chosen = list(dict.fromkeys(_on_one_axis([*controlled, *first.leading()])))
    else:
        # The parts of the indirect effect follow it.
        order = {name: place for place, name in enumerate(first.estimates)}
        places = {name: order.get(e.effect.part_of, order[name]) for name, e in first.estimates.items()}
        chosen = sorted(_on_one_axis(first.shown()), key=places.__getitem__)
    lines, same = [], first.labels.keys() - set(differing)
    for name in chosen:
        e = first.estimates[name]
        lines.append(Line(e.marked(), None if differing else e))
        if differing:
            lines += [Line(describe(result, answer, same, e), answer.estimates[name]) for answer in answers]
    label = _axis_label(result, first, first.estimates[chosen[0]])
    return _entitle(draw_forest(ax, lines, label), result, first, differing)


def _decomposition(result: Findings, answers: Sequence[Answer], ax: Axes | None) -> Axes:
    if not answers[0].components():
        raise OptionError(
            "This result has no four-way decomposition: its approach does not give one, or its graph does not "
            "identify it. Use kind='forest'."
        )
    answers = [answer for answer in answers if not answer.between]
    if not answers:
        raise OptionError("A comparison of subgroups has no decomposition to draw. Choose one subgroup.")
    differing, lines = varying(answers), []
    for answer in answers:
        if differing:
            lines.append(Line(describe(result, answer, answer.labels.keys() - set(differing))))
        total = answer.on_routes()["total"]
        for part, share in answer.components():
            means_little = not isfinite(share.value) or share.unbounded or total.may_be_null
            of_total = "" if means_little else f"; {percent(share.value)} of total"
            lines.append(Line(part.marked(capital(part.effect.component)), part, of_total))
        value, low, high = (each - total.effect.null for each in (total.value, total.low, total.high))
        excess = replace(total, effect=replace(total.effect, form="difference"), value=value, low=low, high=high)
        lines.append(Line(total.marked("Total"), replace(excess, decimals=part.decimals)))
    label = _axis_label(result, answers[0], answers[0].components()[0][0])
    return _entitle(draw_forest(ax, lines, label, bars=True), result, answers[0], differing)


def _curve(result: Findings, answers: Sequence[Answer], kind: str, ax: Axes | None, effects: _Effects) -> Axes:
    if (key := _curves_of(result, answers).get(kind)) is None:
        raise OptionError(f"A curve over {kind} needs several points. Give {_POINTS[kind]}, or use kind='forest'.")
    along = [each for each in matching(answers, answers[0].apart_from(key)) if not isinstance(each.labels[key], str)]
    along.sort(key=lambda answer: float(answer.labels[key]))
    first = along[-1]  # An early visit may lack the routes that later ones have.
    chosen = _on_one_axis(first.leading()) if effects is None else _chosen(first.estimates, effects)
    return _labelled(draw_curves(result, along, key, chosen, ax), result, first, first.estimates[chosen[0]], key)


def _labelled(ax: Axes, result: Findings, answer: Answer, shown: Estimate, key: str) -> Axes:
    ax.set_ylabel(literal(_axis_label(result, answer, shown), 40))
    return _entitle(ax, result, answer, [key])


def _moderator(result: Findings, answers: Sequence[Answer], ax: Axes | None, effects: _Effects) -> Axes:
    key, answers = along_moderator(result, answers)
    first = answers[0]
    default = [e.name for route, e in first.on_routes().items() if route != "total"] or _on_one_axis(first.leading())
    chosen = default if effects is None else _chosen(first.estimates, effects)
    ax = draw_along_moderator(result, answers, key, chosen, ax)
    return _labelled(ax, result, first, first.estimates[chosen[0]], key)


def _means(result: Findings, answers: Sequence[Answer], ax: Axes | None, node: str | None) -> Axes:
    """The outcome's means, or a mediator's, along a moderator."""
    key, answers = along_moderator(result, answers)
    outcome, mediators = result.outcome, {each.name: each for each in result.graph.mediators}
    if node in (None, outcome.name):
        means, quantity = result.means, Reader(result, answers[0]).quantity().replace("the odds of", "the risk of", 1)
    elif node in mediators and isinstance(result, Analysis):
        means, quantity = mediator_means(result, node), f"the mean of {mediators[node].title}"
    else:
        raise OptionError(f"There are no means of {node!r} to plot. {suggest(node, [*mediators, outcome.name])}")
    ax = draw_means(result, answers, key, means, ax)
    ax.set_ylabel(literal(capital(quantity.removeprefix("the ")) + estimand.with_intervals(result.details), 40))
    return _entitle(ax, result, answers[0], [key])


def _weights(result: Findings, kind: str, ax: Axes | None, name: str | None) -> Axes:
    if not result.weights:
        raise OptionError(f"The {result.approach} approach derived no weights here, so has none to plot.")
    if name is None:
        balancing = [key for key, each in result.weights.items() if kind == "balance" and len(each.balance)]
        name = (balancing or list(result.weights))[-1]
    check_choice(name, result.weights, f"This result has no weights called {name!r}.")
    ax = result.weights[name].plot("balance" if kind == "balance" else "weights", ax)
    if not result.identified:
        ax.set_title(f"{NOT_IDENTIFIED}\n{ax.get_title()}", fontsize="medium")
    return ax


def plot_comparison(compared: Mapping[str, Findings], ax: Axes | None, effects: _Effects, question: _Arguments) -> Axes:
    pair = [None if (name := question.get(key)) is None else str(name) for key in PAIR_LEVELS]
    results = {name: pair_of(each, *pair) for name, each in compared.items()}
    question = within_a_pair(question)
    first = max(results.values(), key=lambda result: result.table.index.nlevels)
    answer = matching(answers_of(first), question)[0]
    known = {name: e for result in results.values() for name, e in answers_of(result)[0].estimates.items()}
    chosen = [] if effects is None else _chosen(known, effects)

    def named(answer: Answer) -> list[Estimate]:
        return [e for e in answer.estimates.values() if e.name in chosen]

    lines: list[Line] = []
    for heading, estimates in side_by_side(results, named if chosen else worth_comparing, question).items():
        lines += [Line(heading), *(Line(approach_label(results[a], e), e) for a, e in estimates.items())]
    shown = next(line.estimate for line in lines if line.estimate)
    ax = draw_forest(ax, lines, _axis_label(first, answer, shown))
    doubtful = not all(result.identified for result in results.values())
    entitle(ax, NOT_IDENTIFIED if doubtful else "", estimand.question(first), doubtful=doubtful)
    return ax


def plot_picture(result: Findings, answers: Sequence[Answer], request: Request, caption: str) -> Picture:
    return picture(partial(_plot, result, answers, request), caption)


def curve_pictures(result: Findings, answers: Sequence[Answer]) -> Iterator[Picture]:
    """A curve shows what a table cannot, so these stand with the effects."""
    own = [answer for answer in answers if not answer.between]
    for kind, along in _curves_of(result, answers).items():
        others = [answer.apart_from(along) for answer in own]
        for choice in list({tuple(each.items()): each for each in others}.values())[:_MOST_CURVES]:
            caption = f"The {estimand.nouns(result)} {_ALONG[kind]}. Any bands are pointwise intervals."
            yield plot_picture(result, answers, Request(kind, choice), caption)


def forest_pictures(result: Findings, answers: Sequence[Answer]) -> Iterator[Picture]:
    first, nouns = answers[0], estimand.nouns(result)
    which = f", for {describe(result, first)}" if first.labels else ""
    is_long = len(answers) * len(first.leading()) > _MOST_IN_FOREST
    caption = f"The {nouns}{which if is_long else ''}. The vertical line marks no effect."
    yield plot_picture(result, answers, Request("forest", first.labels if is_long else {}), caption)
    if any(not part.omitted and part.effect.part for part, _ in first.components()):
        caption = f"The four parts of the total effect{which}."
        yield plot_picture(result, answers, Request("decomposition", first.labels), caption)
