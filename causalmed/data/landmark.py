"""A landmark (van Houwelingen 2007): the study is of those still followed at some time, and risks run from there."""

from collections.abc import Iterator, Mapping
from itertools import count

import numpy as np
import pandas as pd

from causalmed.core.arrays import Mask
from causalmed.core.notices import collecting, note
from causalmed.core.settings import refusal
from causalmed.data.coding import categories, numbers
from causalmed.data.frames import where_known
from causalmed.data.statuses import competing_column, statuses
from causalmed.display.words import counted
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.risk_sets import RiskSets
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Outcome
from causalmed_graphs.verdict import in_words

_MOST_GROUPS = 6
# Gaps in all the earliest rows are put down to the end of follow-up if luck would give them less often than this.
_BY_LUCK = 1e-4


def from_landmark(
    frame: pd.DataFrame, graph: Graph, design: Design, options: Options
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The rows still followed after the landmark, with their times counted from it; and each group's survival to it."""
    landmark, outcome = options.landmark, graph.outcome
    assert landmark is not None
    _check_study(graph)
    time = where_known(numbers, frame[outcome.name])
    last = np.nanmax(time)
    key, asked = ("landmark", landmark) if landmark >= last else ("horizon", max(options.horizon or [0]))
    if landmark >= last or asked > last:
        raise refusal(
            f"The {key} {asked:g} is past the last follow-up of {outcome.name!r}, "
            f"which is {last:g}. Choose an earlier one, in the same units as that column.",
            key,
        )
    ended = time <= landmark
    survival = dict(_survival_by_exposure(frame, graph, design, landmark))
    shares = in_words(f"{share:.1%} with {group}" for group, share in survival.items())
    note(
        f"The effects are among those still free of the event at the landmark, {landmark:g}, and risks run from then. "
        f"Follow-up had ended in {counted(ended.sum(), 'row')}. Survival to the landmark was {shares}; the more the "
        "exposure changes it, the less alike are the survivors who are compared."
    )
    clock = {outcome.name: time - landmark}
    if outcome.entry is not None:
        entry = where_known(numbers, frame[outcome.entry])
        clock[outcome.entry] = np.where(entry < 0, entry, np.maximum(entry - landmark, 0))
    return frame.assign(**clock)[~ended], survival


def landmark_advice(frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, options: Options) -> str:
    """What to say if a node is missing in every row whose follow-up ended early; empty if none is."""
    outcome = graph.outcome
    if outcome.event is None or not pd.api.types.is_numeric_dtype(frame[outcome.name]):
        return ""
    time = where_known(numbers, frame[outcome.name]) + (options.landmark or 0)
    order = np.argsort(time)[: np.sum(~np.isnan(time))]
    for node in (*graph.declared.post_confounders, *graph.declared.mediators):
        if node.visits or node.name in graph.events or node.name not in gaps:
            continue
        lacks = gaps[node.name][order]
        early = int(np.searchsorted(time[order], time[order][lacks.argmin()])) if len(order) else 0
        following = lacks[early : early + max(early, 20)]
        if ((following.sum() + 1) / (len(following) + 2)) ** early < _BY_LUCK:
            at = _round_number(time[order][early - 1], time[order][early])
            return (
                f"{node.name!r} is missing in all {early:,} rows whose follow-up ended by {at:g}, as if it was "
                "measured only in those who lived that long. Someone who has died has no such value to impute, and "
                "without those rows the risks would count time in which nobody could have the event. "
                f"Give landmark={at:g}, or the later time by which everyone had been measured."
            )
    return ""


def _check_study(graph: Graph) -> None:
    if graph.outcome.event is None:
        raise refusal(
            f"A `landmark` is for a time to an event, but {graph.outcome.name!r} has no `event`. Leave it out.",
            "landmark",
        )
    for node in graph.declared.nodes:
        if getattr(node, "visits", None) or (node.name in graph.events and not isinstance(node, Outcome)):
            raise refusal(
                f"A `landmark` is for nodes that are measured once, but {node.name!r} is followed over time, which "
                "allows for early deaths already. Leave out `landmark`.",
                "landmark",
            )


def _round_number(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not including, `high`."""
    candidates = (np.ceil(low * 10.0**digits) / 10.0**digits for digits in count(-6))
    return float(next(each for each in candidates if each < high))


def _survival_by_exposure(
    frame: pd.DataFrame, graph: Graph, design: Design, landmark: float
) -> Iterator[tuple[str, float]]:
    """Kaplan and Meier's chance of reaching the landmark free of the outcome and of any competing event."""
    exposure, outcome, competing = graph.exposure.name, graph.outcome, graph.competing_event
    needed = [exposure, outcome.name, outcome.event, outcome.entry, competing and competing.name]
    frame = frame.dropna(subset=[name for name in needed if name is not None])
    with collecting(repeat=False):  # The analysis says how it read the statuses.
        status = statuses(frame, graph)
    had = sum(status[name] for name in (outcome.event, competing and competing_column(competing)) if name) > 0
    time = numbers(frame[outcome.name])
    entry = np.zeros(len(frame)) if outcome.entry is None else numbers(frame[outcome.entry])
    weights = np.ones(len(frame)) if design.weights is None else numbers(frame[design.weights])
    for group, inside in _exposure_groups(exposure, frame[exposure]).items():
        followed = inside & (time > entry)
        sets = RiskSets(FollowUp(time, 1.0 * (followed & had & (time <= landmark)), entry))
        yield group, float(np.prod(1 - sets.hazard(weights * followed)))


def _exposure_groups(name: str, exposure: pd.Series) -> dict[str, Mask]:
    if exposure.nunique() <= _MOST_GROUPS or not pd.api.types.is_numeric_dtype(exposure):
        levels, codes = categories(exposure)
        return {f"{name} = {level}": codes == code for code, level in enumerate(levels)}
    values = numbers(exposure)
    middle = np.median(values)
    return {f"{name} <= {middle:.4g}": values <= middle, f"{name} > {middle:.4g}": values > middle}
