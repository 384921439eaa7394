"""What a study's data put in doubt, whichever approach is used."""

import re

import numpy as np

from causalmed.recommend.situation import Situation, sample_of

#: An outcome that more than this share of the rows have is not rare.
COMMON = 0.1
# Intervals seldom fail with five to nine events a variable (Vittinghoff and McCulloch 2007).
_FEWEST_EVENTS_PER_TERM, _FEWEST_ROWS_PER_TERM = 5, 5
POOR_OVERLAP, _UNEVEN_WEIGHTS = 0.5, 0.1


def concerns(situation: Situation) -> list[str]:
    common = _common_outcome(situation)
    return [*([common] if common else []), *sample_concerns(situation)]


def sample_concerns(situation: Situation) -> list[str]:
    """Those that do not depend on how the effects are measured."""
    checks = (_few_events, _few_rows, _poor_overlap, _uneven_weights, _unlogged_offset)
    found = [check(situation) for check in checks]
    return [text for text in found if text]


def _common_outcome(situation: Situation) -> str | None:
    """What is wrong with treating this outcome as rare, if the analysis does."""
    outcome, share = situation.graph.outcome, situation.event_share
    family = situation.family(outcome.name)
    if share is None or share <= COMMON or family is None or situation.options.horizon is not None:
        return None
    if family.hazard_ratios:
        return (
            f"Hazard ratios decompose only for a rare event, but {share:.0%} of the rows have {outcome.event}. "
            "For a common event give a `horizon`, with measure='risk' or 'rmst', which is exact."
        )
    if situation.options.rare:
        return (
            f"rare=True assumes a rare outcome, but {share:.0%} of the rows have {outcome.name}. "
            "Leave `rare` out for the exact effects."
        )
    return None


def _few_events(situation: Situation) -> str | None:
    graph, events, rows = situation.graph, situation.events, situation.rows
    if events is None or rows is None:
        return None
    fewer = events if graph.outcome.event else min(events, rows - events)
    if fewer >= _FEWEST_EVENTS_PER_TERM * (terms := len(graph.regressors(graph.outcome.name))):
        return None
    return (
        f"Few events: {fewer:,} for the {terms} variables in the model of {graph.outcome.name}. Estimates may be "
        "biased away from the null and intervals unreliable; use fewer terms if you can."
    )


def _few_rows(situation: Situation) -> str | None:
    terms = len(situation.graph.regressors(situation.graph.outcome.name))
    if situation.rows is None or situation.rows >= max(30, _FEWEST_ROWS_PER_TERM * terms):
        return None
    return (
        f"Few rows: {situation.rows:,} for the {terms} variables in the model of {situation.graph.outcome.name}. "
        "Intervals will be too narrow; use fewer terms if you can."
    )


def _poor_overlap(situation: Situation) -> str | None:
    if situation.overlap is None or situation.overlap >= POOR_OVERLAP:
        return None
    return (
        f"Poor overlap: in some rows the confounders all but determine {situation.graph.exposure.name}. Weights are "
        "unstable there, and models extrapolate. Consider keeping only the rows in which each level could occur."
    )


def _uneven_weights(situation: Situation) -> str | None:
    if (sample := sample_of(situation)) is None or situation.design.weights is None:
        return None
    weights = sample.table.weights
    if (effective := weights.sum() ** 2 / (weights @ weights)) >= _UNEVEN_WEIGHTS * len(weights):
        return None
    return (
        f"The sampling weights {situation.design.weights} are so uneven that {len(weights):,} rows are worth "
        f"{effective:,.0f}, and intervals may be too narrow. Check the largest ones."
    )


def _unlogged_offset(situation: Situation) -> str | None:
    sample = sample_of(situation)
    for name, offset in sample.offsets.items() if sample else ():
        family, plain = (
            situation.family(name),
            not offset.computed and not re.search("log|ln|offset", offset.text, re.I),
        )
        if sample and family and family.link == "log" and plain and np.all(sample.table.columns[offset.text] > 0):
            return (
                f"The offset {offset.text} is added to the log mean of {name} as it is. If it is person-time or "
                f"a size, and not yet its log, give offset='log({offset})'."
            )
    return None
