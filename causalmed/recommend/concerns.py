"""What a study's data put in doubt, whichever approach is used."""

import re
from collections.abc import Iterator

import numpy as np

from causalmed.core.arrays import effective_size
from causalmed.data.sample import Sample
from causalmed.display.words import counted
from causalmed.recommend.situation import Situation, sample_of

#: An outcome that more than this share of the rows have is not rare.
COMMON = 0.1
# Intervals seldom fail with five to nine events a variable (Vittinghoff and McCulloch 2007).
_FEWEST_EVENTS_PER_TERM, _FEWEST_ROWS_PER_TERM = 5, 5
_POOR_OVERLAP, _UNEVEN_WEIGHTS = 0.5, 0.1


def concerns(situation: Situation) -> list[str]:
    return [*_common_outcome(situation), *sample_concerns(situation)]


def sample_concerns(situation: Situation) -> list[str]:
    """Those that do not depend on how the effects are measured."""
    if (sample := sample_of(situation)) is None:
        return []
    return [*_too_few(situation, sample.table.size), *_uneven(situation, sample), *_unlogged_offset(situation, sample)]


def _common_outcome(situation: Situation) -> Iterator[str]:
    """What is wrong with treating this outcome as rare, if the analysis does."""
    outcome, share = situation.graph.outcome, situation.event_share
    family = situation.family(outcome.name)
    if share is None or share <= COMMON or family is None or situation.options.horizon is not None:
        return
    if family.hazard_ratios:
        yield (
            f"Hazard ratios decompose only for a rare event, but {share:.0%} of the rows have {outcome.event}. "
            "For a common event give a `horizon`, with measure='risk' or 'rmst', which is exact."
        )
    elif situation.options.rare:
        yield (
            f"rare=True assumes a rare outcome, but {share:.0%} of the rows have {outcome.name}. "
            "Leave `rare` out for the exact effects."
        )


def _too_few(situation: Situation, rows: int) -> Iterator[str]:
    outcome, events = situation.graph.outcome, situation.events
    terms = len(situation.graph.regressors(outcome.name))
    model, remedy = f"the {counted(terms, 'variable')} in the model of {outcome.name}", "use fewer terms if you can"
    if events is not None:
        fewer = events if outcome.event else min(events, rows - events)
        if fewer < _FEWEST_EVENTS_PER_TERM * terms:
            harm = "Estimates may be biased away from the null and intervals unreliable"
            yield f"Few events: {fewer:,} for {model}. {harm}; {remedy}."
    if rows < max(30, _FEWEST_ROWS_PER_TERM * terms):
        yield f"Few rows: {rows:,} for {model}. Intervals will be too narrow; {remedy}."


def _uneven(situation: Situation, sample: Sample) -> Iterator[str]:
    """Weights that leave little information: those for the exposure, and the design's."""
    if has_poor_overlap(situation):
        exposure = situation.graph.exposure.name
        yield (
            f"Poor overlap: in some rows the confounders all but determine {exposure}. Weights are unstable "
            "there, and models extrapolate. Consider keeping only the rows in which each level could occur."
        )
    column, weights = situation.design.weights, sample.table.weights
    if column is not None and (effective := effective_size(weights)) < _UNEVEN_WEIGHTS * len(weights):
        yield (
            f"The sampling weights {column} are so uneven that {len(weights):,} rows are worth {effective:,.0f}, and "
            "intervals may be too narrow. Check the largest ones."
        )


def has_poor_overlap(situation: Situation) -> bool:
    return situation.overlap is not None and situation.overlap < _POOR_OVERLAP


def _unlogged_offset(situation: Situation, sample: Sample) -> Iterator[str]:
    for name, offset in sample.offsets.items():
        family = situation.family(name)
        is_plain = not offset.computed and not re.search("log|ln|offset", offset.text, re.I)
        if family and family.link == "log" and is_plain and np.all(sample.table.columns[offset.text] > 0):
            yield (
                f"The offset {offset.text} is added to the log mean of {name} as it is. If it is person-time or "
                f"a size, and not yet its log, give offset='log({offset})'."
            )
