"""What a result found, in the two or three sentences that open every display of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isfinite

from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.numbers import percent
from causalmed.display.words import capital, counted, joined, small
from causalmed.estimands.comparisons import PER_UNIT
from causalmed.report.text import estimand
from causalmed.report.text.answers import Answer, Estimate, answers_of, describe, distinct, dose_or_visit
from causalmed.report.text.effect_sentences import Reader
from causalmed.report.text.pairs import named_pairs
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words

_MOST_PARTS, _MOST_PAIRS = 4, 4
#: The labels of a question that a sentence names by itself.
_NAMED = ("active", "level", "horizon", "control", "visit")


def findings(result: Findings, conventions: Conventions = MEDICAL) -> list[str]:
    """That of each exposure and outcome, so long as they are few."""
    parts = list(named_pairs(result).values())
    found = [_finding(part, answers_of(part, conventions)) for part in parts[:_MOST_PAIRS]]
    if others := len(parts[_MOST_PAIRS:]):
        found.append(f"The table has {counted(others, 'other pair')} of an exposure and an outcome.")
    return [words for words in found if words]


def _finding(result: Findings, answers: Sequence[Answer]) -> str:
    """Of the first question. It makes no claim that the graph does not support."""
    answers = [_sound(answer) for answer in answers]
    if not estimand.is_disparity(result) and (trend := _of_a_trend(result, answers)):
        return _opened(result, trend, "")
    first, reader = answers[0], Reader(result, answers[0])
    sentences = list(_of_disparity(reader) if estimand.is_disparity(result) else _of_effects(reader))
    if not sentences:
        return ""
    which = describe(result, first, _NAMED)
    return _opened(result, joined(" ", *sentences, _of_other_questions(result, answers) or _of_parts(reader)), which)


def _opened(result: Findings, words: str, which: str) -> str:
    """With whom it is true of in front."""
    label = result.exposure.label
    if opening := joined(", ", estimand.scope(result), which and f"for {which}"):
        return f"{capital(opening)}: {small(words) if words.startswith(('The ', 'Compared ', 'For ')) else words}"
    # A column's name, or a word such as mRNA, keeps its case.
    return capital(words) if label and label.partition(" ")[0].islower() else words


def _sound(answer: Answer) -> Answer:
    sound = {name: e for name, e in answer.estimates.items() if e.identified and isfinite(e.value)}
    return replace(answer, estimates=sound)


def _of_effects(reader: Reader) -> Iterator[str]:
    main, graph = reader.answer.on_routes(), reader.graph
    total, mediators = main.get("total"), variables.mediators(graph)
    if total is not None:
        yield f"{reader.subject()} {reader.changes(total)}{total.doubt('effect')}."
    if total is not None and "indirect" in main and "direct" in main:
        analogues = "; these are randomised analogues of natural effects" if main["indirect"].effect.analogue else ""
        yield f"{_of_routes(reader, total)}{analogues}."
        return
    others = [e for e in reader.answer.leading() if e is not total]
    yield from map(reader.read, others[: 1 if total else 2])
    if any(reader.details.effects[name].route == "indirect" for name in reader.details.unidentified):
        yield f"The graph does not identify how much of the effect runs through {mediators}."


def _of_routes(reader: Reader, total: Estimate) -> str:
    main, graph = reader.answer.on_routes(), reader.graph
    competing = graph.competing_event and graph.competing_event.title
    through = {"indirect": variables.mediators(graph), "competing": competing}
    routes = [(main[route], name) for route, name in through.items() if route in main]
    parts, null = [main["direct"], *(e for e, _ in routes)], total.effect.null
    if total.may_be_null or any((e.value - null) * (total.value - null) < 0 for e in parts):
        # These are not shares of the total, so each is given with its sign.
        each = [f"through {name} is {reader.signed(e)}" for e, name in routes]
        direct = reader.signed(main["direct"])
        return f"The indirect effect {', that '.join(each)}, and the direct effect is {direct}"

    def amount(e: Estimate) -> str:
        return reader.amount(e, reverse=not e.is_ratio and total.value < 0, again=True)

    share = reader.answer.mediated_share()
    as_share = f", or {percent(share.value)}," if share and not total.is_ratio else ""
    each = [f"{amount(e)}{as_share if e is main['indirect'] else ''} runs through {name}" for e, name in routes]
    return f"Of this, {', '.join(each)}, and {amount(main['direct'])} is direct"


def _of_disparity(reader: Reader) -> Iterator[str]:
    main, exposure = reader.answer.on_routes(), reader.exposure
    if (total := main.get("total")) is None:
        return
    active, reference = (variables.value_of(exposure, value) for value in (reader.active, reader.details.reference))
    groups = f"{exposure.title} = {active} and {exposure.title} = {reference}"
    amount = reader.amount(total, signed=True) + total.doubt("disparity")
    yield f"The disparity in {reader.quantity()} between {groups} is {amount}."
    mediators = variables.mediators(reader.graph)
    if not mediators:
        return
    if "indirect" not in main or "direct" not in main:
        yield f"The graph does not identify how much of it a change in {mediators} would remove."
        return
    removed, left = main["indirect"], reader.signed(main["direct"])
    giving = f"Giving the first group the second's distribution of {mediators}"
    if (removed.value - total.effect.null) * (total.value - total.effect.null) < 0:
        yield f"{giving} would widen it to {left}."
    else:
        size = reader.amount(removed, reverse=not total.is_ratio and total.value < 0, again=True)
        yield f"{giving} would remove {size} of it, and leave a disparity of {left}."


def _of_other_questions(result: Findings, answers: Sequence[Answer]) -> str:
    for key in ("moderator", "subgroup"):
        rest = answers[0].apart_from(key)
        between = [answer for answer in answers if answer.between and rest.items() <= answer.labels.items()]
        # A moderator's last comparison is the one for each unit of it.
        for answer in between[-1:] if key == "moderator" else between[:1]:
            main = answer.on_routes()
            if e := main.get("indirect") or main.get("total"):
                return Reader(result, answer).comparison(e, {key: answer.labels[key]})
    if others := sum(not answer.between for answer in answers[1:]):
        (key, *more), called = answers[0].labels, {"active": "contrast", "control": "control value"}
        kind = "question" if more else called.get(key, key)
        return f"The table has {counted(others, f'other {kind}')}."
    return ""


def _of_parts(reader: Reader) -> str:
    parts = [e for e in reader.answer.estimates.values() if e.effect.part_of and e.effect.through]
    if len(parts) < 2:
        return ""

    def route(e: Estimate) -> str:
        steps = [variables.title(reader.graph, name) for name in e.effect.through]
        if e.effect.requires == "paths":
            return f"through {' then '.join(steps)}{' alone' if len(steps) == 1 else ''}"
        return small(e.label).removeprefix("indirect effect ")

    if len(parts) > _MOST_PARTS:
        largest = max(parts, key=lambda e: abs(e.value - e.effect.null))
        return f"Its largest indirect part is {route(largest)}: {reader.signed(largest)}."
    each = [f"{reader.signed(e)} {route(e)}" for e in parts]
    return f"The indirect effect's parts are {in_words(each)}."


def _of_a_trend(result: Findings, answers: Sequence[Answer]) -> str:
    """Of effects that change along a dose, the visits or a moderator. Empty for any others."""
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
        estimates = [(each.on_routes()[route], place(each), again or each is not own[0]) for each in shown]
        return in_words(f"{reader.amount(e, signed=True, again=later)} at {at}" for e, at, later in estimates)

    reference = variables.value_of(exposure, result.details.reference)
    against = f"Compared with {reference}, the total effect of {exposure.title}"
    subject = f"The total effect of {reader.subject()}" if key == "visit" else against
    yield f"{subject} on {reader.quantity()} is {course('total', again=False)}."
    if routes["indirect"] and routes["direct"]:
        yield f"The indirect effect through {variables.mediators(reader.graph)} is {course('indirect', again=True)}."
        yield f"The direct effect is {course('direct', again=True)}."
        if routes["indirect"][0].on_routes()["indirect"].effect.analogue:
            yield "These are randomised analogues of natural effects."


def _by_moderator(result: Findings, answers: Sequence[Answer], key: str, *, in_full: bool) -> Iterator[str]:
    """How the indirect effect changes, and what it is at either end; then how the direct effect changes."""
    others = answers[0].apart_from(key)
    own = [answer for answer in distinct(result, answers) if others.items() <= answer.labels.items()]
    at_values, compared = [each for each in own if not each.between], [each for each in own if each.between]
    if not compared or not (changes := compared[-1].on_routes()):
        return
    route = "indirect" if "indirect" in changes else next(iter(changes))
    reader, first = Reader(result, at_values[0]), changes[route]
    through = f" through {variables.mediators(reader.graph)}" if route == "indirect" else ""
    which = describe(result, at_values[0], (key, *_NAMED))
    effect = f"{route} effect of {reader.subject()} on {reader.quantity()}{through}"
    opening = f"For {which}, the" if which else "The"
    yield f"{opening} {effect} {_change(reader, compared[-1], key, first, again=False)}."
    if not in_full:
        return
    ends = [at_values[0], at_values[-1]] if compared[-1].labels[key] == PER_UNIT else at_values
    found = [(answer.on_routes().get(route), describe(result, answer, others)) for answer in ends]
    each = [f"{reader.signed(e)} for {where}" for e, where in found if e]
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
    values = {key: result.means.index.unique(key) for key in keys}
    both = [each for each in distinct(result, answers) if all(each.labels[key] not in values[key] for key in keys)]
    if len(both) == 1 and (e := both[0].on_routes().get("indirect")) and e.std_error != 0:
        yield f"The index of moderated moderation is {Reader(result, both[0]).signed(e)}."


def _change(reader: Reader, answer: Answer, key: str, e: Estimate, *, again: bool) -> str:
    which = variables.labels_in_words(reader.result, {key: answer.labels[key]})
    verb = "changes" if answer.labels[key] == PER_UNIT else "differs"
    amount = reader.amount(e, signed=True, again=again)
    return f"{verb} by {amount}{'' if again else f' for {which}'}{e.doubt('moderation')}"
