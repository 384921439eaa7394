"""What a result found, in the two or three sentences that open every display of it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isfinite

from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.numbers import percent
from causalmed.display.words import capital, counted, joined, small
from causalmed.report.text import estimand, variables
from causalmed.report.text.answers import Answer, Estimate, answers_of, describe
from causalmed.report.text.effect_sentences import Reader
from causalmed.report.text.pairs import named_pairs
from causalmed.report.text.trends import of_a_trend
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words

_MOST_PARTS, _MOST_PAIRS = 4, 4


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
    if not estimand.is_disparity(result) and (trend := of_a_trend(result, answers)):
        return _opened(result, trend, "")
    first, reader = answers[0], Reader(result, answers[0])
    sentences = list(_of_disparity(reader) if estimand.is_disparity(result) else _of_effects(reader))
    if not sentences:
        return ""
    # The sentence itself names the exposure's value, the outcome's level and the horizon.
    which = describe(result, first, without=("active", "level", "horizon", "control", "visit"))
    return _opened(result, joined(" ", *sentences, _of_other_questions(result, answers) or _of_parts(reader)), which)


def _opened(result: Findings, words: str, which: str) -> str:
    """With whom it is true of in front."""
    label = result.exposure.label
    if opening := joined(", ", estimand.scope(result), which and f"for {which}"):
        return f"{capital(opening)}: {small(words) if words.startswith(('The ', 'Compared ', 'For ')) else words}"
    # A column's name, or a word such as mRNA, keeps its case.
    return capital(words) if label and label.partition(" ")[0].islower() else words


def _sound(answer: Answer) -> Answer:
    return replace(
        answer, estimates={name: e for name, e in answer.estimates.items() if e.identified and isfinite(e.value)}
    )


def _of_effects(reader: Reader) -> Iterator[str]:
    main, graph = reader.answer.on_routes(), reader.graph
    total, mediators = main.get("total"), variables.mediators(graph)
    if total is not None:
        doubt = ", which is compatible with no effect" if total.may_be_null else ""
        yield f"{reader.subject()} {reader.changes(total)}{doubt}."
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
    through = {
        "indirect": variables.mediators(graph),
        "competing": graph.competing_event and graph.competing_event.title,
    }
    routes = [(main[route], name) for route, name in through.items() if route in main]
    parts, null = [main["direct"], *(e for e, _ in routes)], total.effect.null
    if total.may_be_null or any((e.value - null) * (total.value - null) < 0 for e in parts):
        # These are not shares of the total, so each is given with its sign.
        each = [f"through {name} is {reader.amount(e, signed=True, again=True)}" for e, name in routes]
        direct = reader.amount(main["direct"], signed=True, again=True)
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
    doubt = ", which is compatible with no disparity" if total.may_be_null else ""
    yield f"The disparity in {reader.quantity()} between {groups} is {reader.amount(total, signed=True)}{doubt}."
    mediators = variables.mediators(reader.graph)
    if not mediators:
        return
    if "indirect" not in main or "direct" not in main:
        yield f"The graph does not identify how much of it a change in {mediators} would remove."
        return
    removed, left = main["indirect"], reader.amount(main["direct"], signed=True, again=True)
    giving = f"Giving the first group the second's distribution of {mediators}"
    if (removed.value - total.effect.null) * (total.value - total.effect.null) < 0:
        yield f"{giving} would widen it to {left}."
    else:
        size = reader.amount(removed, reverse=not total.is_ratio and total.value < 0, again=True)
        yield f"{giving} would remove {size} of it, and leave a disparity of {left}."


def _of_other_questions(result: Findings, answers: Sequence[Answer]) -> str:
    first = answers[0].labels
    for key in ("moderator", "subgroup"):
        rest = {name: value for name, value in first.items() if name != key}
        between = [answer for answer in answers if answer.between and rest.items() <= answer.labels.items()]
        # A moderator's last comparison is the one for each unit of it.
        for answer in between[-1:] if key == "moderator" else between[:1]:
            main = answer.on_routes()
            if e := main.get("indirect") or main.get("total"):
                return Reader(result, Answer({key: answer.labels[key]}, answer.estimates, True)).comparison(e)
    if others := sum(not answer.between for answer in answers[1:]):
        (key, *more), called = first, {"active": "contrast", "control": "control value"}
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
        return f"Its largest indirect part is {route(largest)}: {reader.amount(largest, signed=True, again=True)}."
    each = [f"{reader.amount(e, signed=True, again=True)} {route(e)}" for e in parts]
    return f"The indirect effect's parts are {in_words(each)}."
