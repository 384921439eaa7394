"""What the checks say: the fault, how far it moves an effect, and what to type."""

from collections.abc import Sequence

import numpy as np

from causalmed.diagnostics.consequence import MATTERS, Move
from causalmed.diagnostics.direct import Disagreement
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.remedies import Changes, Remedy
from causalmed.diagnostics.search import OF_THE_FAMILY, Step
from causalmed.display.numbers import number
from causalmed.options.as_typed import keywords, typed
from causalmed_graphs.errors import listing
from causalmed_graphs.verdict import in_words

HARMLESS = "Only the mean of {!r} enters the effects, so this cannot move them."
EXPLAINED = "It goes away when the other faults that were found are mended."
_MOST_FAULTS = 4


def fault(steps: Sequence[Step], refit: Refit) -> str:
    """What the model of one node misses."""
    by_model: dict[str, list[str]] = {}
    refamilied: set[str] = set()
    for step in steps:
        faults = by_model.setdefault(step.model, [])
        # What is still wrong with the shape of another family is no fault of the model that the user declared.
        is_of_another_family = step.model in refamilied and step.evidence.check in OF_THE_FAMILY
        if "family" in step.remedy.fields:
            refamilied.add(step.model)
        if step.evidence.fault not in faults and not is_of_another_family:
            faults.append(step.evidence.fault)
    sentences = []
    for model, (first, *others) in by_model.items():
        subject = f"The model of {model!r}"
        if model not in refit.graph:
            subject = f"The model {model!r}" + (f", of {refit.models[model].node!r}," if model in refit.models else "")
        sentences.append(f"{subject} {first}.")
        if len(others) >= _MOST_FAULTS:
            others = [*others[: _MOST_FAULTS - 1], f"has {len(others) - _MOST_FAULTS + 1} more faults"]
        if others:
            sentences.append(f"It also {'; and it '.join(others)}.")
    return " ".join(sentences)


def left_alone(move: Move, *, after_others: bool) -> str:
    """Why a fault is not flagged."""
    subject = "Once the flagged faults are mended, mending the rest" if after_others else "Mending it"
    if move.shift < MATTERS:
        return f"{subject} moves no effect by as much as a standard error."
    return f"{subject} moves an effect by {_errors(move.shift)}, as a better fit may by chance."


def consequence(move: Move, refit: Refit, other_nodes: Sequence[str], largest: Move) -> str:
    subject = f"Mending this and {listing(other_nodes)}" if other_nodes else "Mending this"
    estimate = refit.over().estimates[move.position]
    before, after = (_value(each, move.position, refit) for each in (estimate, estimate + move.change))
    text = f"{subject} moves {_effect(move.position, refit)} by {_errors(move.shift)}, from {before} to {after}."
    if largest is move:
        return text
    effect, errors = _effect(largest.position, refit), _errors(largest.shift)
    return f"{text} With the smaller faults in result.checks, {effect} would move by {errors}."


def remedy(node: str, remedies: Sequence[Remedy], changes: Changes, refit: Refit) -> str:
    """What to type for one node's remedies, out of all the changes."""
    sentences = [f"Declare {node!r} as {typed(changes.nodes[node])}."] if node in changes.nodes else []
    arguments = {key: value for remedy in remedies for key, value in remedy.options.items() if value is not None}
    if any(remedy.model in changes.formulas for remedy in remedies):
        arguments["formulas"] = changes.applied_to(refit.options).formulas
    if arguments:
        dropped = [f"`{key}`" for remedy in remedies for key, value in remedy.options.items() if value is None]
        without = f", without {in_words(dropped)}" if dropped else ""
        sentences.append(f"Give estimate() {keywords(arguments)}{without}.")
    if any(remedy.follow_up_ends is not None for remedy in remedies):
        sentences.append(_ending_follow_up(changes, refit))
    return " ".join(sentences)


def _ending_follow_up(changes: Changes, refit: Refit) -> str:
    time, event, end = refit.graph.outcome.name, refit.graph.outcome.event, f"{changes.follow_up_ends:g}"
    how = f"where {time} > {end}, set {event} to censored and {time} to {end}"
    if refit.options.horizon is None:
        return (
            f"That is with follow-up ended at {end}, so no one hazard ratio holds. Give estimate() a horizon, such as "
            f"horizon={end}, and end follow-up there: {how}."
        )
    others = " Do the same for each other horizon." if len(refit.options.horizon) > 1 else ""
    return f"End follow-up at the horizon, so that later events do not shape the fit: {how}.{others}"


def disagreement(found: Disagreement, refit: Refit) -> str:
    fitted, direct = (
        _value(each, found.position, refit) for each in (refit.over().estimates[found.position], found.direct)
    )
    modelled = [name for name, model in refit.models.items() if model.is_nodes_own]
    models = f"The models of {listing(modelled or [refit.graph.outcome.name])}"
    return (
        f"{models} put {_effect(found.position, refit)} at {fitted}, but estimating it without the mediators gives "
        f"{direct}, {_errors(found.shift)} away. One of the models misses something."
    )


def _effect(position: int, refit: Refit) -> str:
    row = refit.program.rows[position]
    which = ", ".join(f"{key} = {value}" for key, value in row.labels.items())
    return f"{row.name} ({which})" if which else row.name


def _value(working: float, position: int, refit: Refit) -> str:
    return number(np.exp(working) if refit.is_ratio[position] else working)


def _errors(shift: float) -> str:
    return f"about {shift:,.0f} standard errors" if shift >= 9.5 else f"about {shift:.1f} standard errors"
