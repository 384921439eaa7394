"""What the checks say: the fault, how far it moves an effect, and what to type."""

from collections.abc import Sequence

import numpy as np

from causalmed.diagnostics.consequence import MATTERS, Move
from causalmed.diagnostics.direct import Disagreement
from causalmed.diagnostics.outliers import Outliers
from causalmed.diagnostics.piles import Pile
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.remedies import Changes, Remedy, with_change
from causalmed.diagnostics.search import OF_THE_FAMILY, Step
from causalmed.display.numbers import number
from causalmed.display.words import counted
from causalmed.options.as_typed import keywords, typed
from causalmed_graphs.errors import listing
from causalmed_graphs.verdict import in_words

HARMLESS = "Only the mean of {!r} enters the effects, so this cannot move them."
EXPLAINED = "It goes away when the other faults that were found are mended."
UNCONFIRMED = "only the rows that have no gaps show it, as they may if the gaps depend on the values."
BEHIND_PILE = "the pile of values at the least of {!r} would explain it. Settle that first."
HIDDEN_CLUSTERS = (
    "Rows that share a value of {0!r} are alike, as they are when one person or group gives several rows. If that is "
    'so here, the standard errors are too small: leave {0!r} as it is, and give the Study design={{"cluster": ...}} '
    "with the column that tells them apart. The rest of this is for rows that are independent."
)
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
    text = f"{subject} {_moves(move, refit)}."
    if largest is move:
        return text
    effect, errors = _effect(largest.position, refit), _errors(largest.shift)
    return f"{text} With the smaller faults in result.checks, {effect} would move by {errors}."


def widening(position: int, ratio: float, refit: Refit) -> str:
    return f"Mending this makes the standard error of {_effect(position, refit)} {ratio:.1f} times as large."


def remedy(node: str, remedies: Sequence[Remedy], changes: Changes, refit: Refit) -> str:
    """What to type for one node's remedies, out of all the changes."""
    declared, sentences = changes.nodes.get(node), []
    arguments = {key: value for each in remedies for key, value in each.options.items() if value is not None}
    if "lags" in arguments:
        arguments["lags"] = changes.options["lags"]
    if any(each.model in changes.formulas for each in remedies):
        arguments["formulas"] = changes.applied_to(refit.options).formulas
    ending = next((each for each in remedies if each.follow_up_ends is not None), None)
    end = (ending.follow_up_ends or 0) + refit.origin if ending else 0
    if ending is not None and refit.options.horizon is None:
        sentences.append(f"That is with follow-up ended at {end:g}, so no one hazard ratio holds.")
        sentences.append("Ask instead for the risk by some time, such as the one below.")
        assert ending.change_at is not None
        declared = declared or refit.study.graph[node]
        declared = declared.replace(**with_change(declared, *ending.change_at))
        arguments["horizon"] = _late_time(refit)
    if declared is not None:
        sentences.append(f"Declare {node!r} as {typed(declared)}.")
    if arguments:
        dropped = [f"`{key}`" for each in remedies for key, value in each.options.items() if value is None]
        without = f", without {in_words(dropped)}" if dropped else ""
        sentences.append(f"Give estimate() {keywords(arguments)}{without}.")
    if ending is not None and refit.options.horizon is not None:
        sentences.append(_ending_follow_up(end, refit))
    return " ".join(sentences)


def _late_time(refit: Refit) -> float:
    """A round time by which most of the events have happened."""
    outcome, columns = refit.graph.outcome, refit.sample.table.columns
    assert outcome.event is not None
    return float(f"{np.quantile(columns[outcome.name][columns[outcome.event] > 0], 0.75) + refit.origin:.2g}")


def _ending_follow_up(end: float, refit: Refit) -> str:
    time, event = refit.graph.outcome.name, refit.graph.outcome.event
    how = f"where {time} > {end:g}, set {event} to censored and {time} to {end:g}"
    others = " Do the same for each other horizon." if len(refit.horizons) > 1 else ""
    return f"End follow-up at the horizon, so that later events do not shape the fit: {how}.{others}"


def pile(found: Pile, refit: Refit, as_true: Remedy | None = None, move: Move | None = None) -> str:
    """The two things that a pile may be, with what to type for each."""
    name, value = refit.graph.declared_name(found.node), f"{found.value:g}"
    limit = int(found.value) if found.value.is_integer() else found.value
    limited = typed(refit.study.graph[name].replace(detection_limit=limit))
    sentences = [
        f"{found.node!r} is {value}, its least value, in {found.share:.0%} of the rows. "
        f"If that stands for anything under a detection limit, the effects are biased: give it as {limited}, "
        "with the limit itself if that is higher."
    ]
    if as_true is not None:
        sentences.append(f"If those values are truly {value}, its model should allow for them.")
        if move is not None and move.shift >= MATTERS:
            sentences.append(consequence(move, refit, [], move))
        sentences.append(remedy(name, [as_true], refit.changes([as_true]), refit))
    return " ".join(sentences)


def outliers(found: Outliers) -> str:
    rows, them = counted(len(found.rows), "row"), "it" if len(found.rows) == 1 else "them"
    what = f"The value of {listing(found.columns, 'or')}" if found.columns else "The influence on the effects"
    return (
        f"{what} is far from all the others in {rows}. Leaving {them} out {_moves(found.move, found.within)}. Look "
        "there for a mistake, such as a slipped decimal point, and correct it. If there is none, report the effects "
        "both ways."
    )


def disagreement(found: Disagreement, refit: Refit) -> str:
    fitted, direct = (_value(each, found.position, refit) for each in (found.fitted, found.direct))
    modelled = [name for name, model in refit.models.items() if model.is_nodes_own]
    models = f"The models of {listing(modelled or [refit.outcome])}"
    return (
        f"{models} put {_effect(found.position, refit)} at {fitted}, but estimating it without the mediators gives "
        f"{direct}, {_errors(found.shift)} away. One of the models misses something."
    )


def _moves(move: Move, refit: Refit) -> str:
    estimate = refit.over().estimates[move.position]
    before, after = (_value(each, move.position, refit) for each in (estimate, estimate + move.change))
    return f"moves {_effect(move.position, refit)} by {_errors(move.shift)}, from {before} to {after}"


def _effect(position: int, refit: Refit) -> str:
    row = refit.program.rows[position]
    which = ", ".join(f"{key} = {value}" for key, value in row.labels.items())
    return f"{row.name} ({which})" if which else row.name


def _value(working: float, position: int, refit: Refit) -> str:
    return number(np.exp(working) if refit.program.is_ratio[position] else working)


def _errors(shift: float) -> str:
    return f"about {shift:,.0f} standard errors" if shift >= 9.5 else f"about {shift:.1f} standard errors"
