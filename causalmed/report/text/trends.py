"""The finding of a result whose effects change along something: a dose, the visits or a moderator."""

from collections.abc import Iterator, Sequence

from causalmed.estimands.comparisons import PER_UNIT
from causalmed.report.text import variables
from causalmed.report.text.answers import Answer, Estimate, describe, distinct, dose_or_visit
from causalmed.report.text.effect_sentences import Reader
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words


def of_a_trend(result: Findings, answers: Sequence[Answer]) -> str:
    """Empty for a result that has no such trend."""
    if key := dose_or_visit(result, answers):
        return " ".join(_along_a_curve(result, answers, key))
    keys = variables.moderators_of(result)
    sentences = [each for key in keys for each in _by_moderator(result, answers, key, in_full=len(keys) == 1)]
    return " ".join([*sentences, *_of_both(result, answers)] if len(keys) > 1 else sentences)


def _along_a_curve(result: Findings, answers: Sequence[Answer], key: str) -> Iterator[str]:
    points = sorted(answers, key=lambda answer: float(answer.labels[key]))
    # An early visit may come before any mediator, and have no routes.
    routes = {
        route: [each for each in points if route in each.on_routes()] for route in ("total", "indirect", "direct")
    }
    if not routes["total"]:
        return
    reader, exposure = Reader(result, Answer({}, {}, between=False)), result.exposure

    def place(answer: Answer) -> str:
        value = answer.labels[key]
        return variables.time(result, value) if key == "visit" else variables.value_of(exposure, value)

    def course(route: str, *, again: bool) -> str:
        own = routes[route]
        furthest = max(own, key=lambda each: abs((e := each.on_routes()[route]).value - e.effect.null))
        shown = [each for each in own if each is own[0] or each is furthest or each is own[-1]]
        amounts = (
            f"{reader.amount(each.on_routes()[route], signed=True, again=again or each is not own[0])} at {place(each)}"
            for each in shown
        )
        return in_words(amounts)

    against = (
        f"Compared with {variables.value_of(exposure, result.details.reference)}, the total effect of {exposure.title}"
    )
    subject = f"The total effect of {reader.subject()}" if key == "visit" else against
    yield f"{subject} on {reader.quantity()} is {course('total', again=False)}."
    if routes["indirect"] and routes["direct"]:
        yield f"The indirect effect through {variables.mediators(reader.graph)} is {course('indirect', again=True)}."
        yield f"The direct effect is {course('direct', again=True)}."
        if routes["indirect"][0].on_routes()["indirect"].effect.analogue:
            yield "These are randomised analogues of natural effects."


def _by_moderator(result: Findings, answers: Sequence[Answer], key: str, *, in_full: bool) -> Iterator[str]:
    """How the indirect effect changes, and what it is at either end; then how the direct effect changes."""
    others = {name: value for name, value in answers[0].labels.items() if name != key}
    own = [answer for answer in distinct(result, answers) if others.items() <= answer.labels.items()]
    at_values, compared = [each for each in own if not each.between], [each for each in own if each.between]
    if not compared or not (changes := compared[-1].on_routes()):
        return
    route = "indirect" if "indirect" in changes else next(iter(changes))
    reader, first = Reader(result, at_values[0]), changes[route]
    through = f" through {variables.mediators(reader.graph)}" if route == "indirect" else ""
    which = describe(result, at_values[0], without=(key, "active", "level", "horizon", "control", "visit"))
    effect = f"{route} effect of {reader.subject()} on {reader.quantity()}{through}"
    opening = f"For {which}, the" if which else "The"
    yield f"{opening} {effect} {_change(reader, compared[-1], key, first, again=False)}."
    if not in_full:
        return
    ends = [at_values[0], at_values[-1]] if compared[-1].labels[key] == PER_UNIT else at_values
    each = [
        f"{reader.amount(e, signed=True, again=True)} for {describe(result, answer, others)}"
        for answer in ends
        if (e := answer.on_routes().get(route))
    ]
    yield f"It is {in_words(each)}."
    if route == "indirect" and (direct := changes.get("direct")):
        is_fixed = abs(direct.value - direct.effect.null) < 1e-9
        how = "does not change, in these models" if is_fixed else _change(reader, compared[-1], key, direct, again=True)
        yield f"The direct effect {how}."
    if first.effect.analogue:
        yield "These are randomised analogues of natural effects."


def _of_both(result: Findings, answers: Sequence[Answer]) -> Iterator[str]:
    """How one moderator's influence changes with the other."""
    keys = variables.moderators_of(result)
    both = [
        answer
        for answer in distinct(result, answers)
        if not any(answer.labels[key] in result.means.index.unique(key) for key in keys)
    ]
    if len(both) == 1 and (e := both[0].on_routes().get("indirect")) and e.std_error != 0:
        yield f"The index of moderated moderation is {Reader(result, both[0]).amount(e, signed=True, again=True)}."


def _change(reader: Reader, answer: Answer, key: str, e: Estimate, *, again: bool) -> str:
    which = describe(reader.result, Answer({key: answer.labels[key]}, {}, between=False))
    verb = "changes" if answer.labels[key] == PER_UNIT else "differs"
    doubt = ", which is compatible with no moderation" if e.may_be_null else ""
    return f"{verb} by {reader.amount(e, signed=True, again=again)}{'' if again else f' for {which}'}{doubt}"
