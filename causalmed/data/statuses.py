"""Reads how each subject's follow-up ended, and refuses histories that cannot be."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.core.notices import note, warn
from causalmed.data.coding import categories, indicator
from causalmed.data.frames import in_rows, where_known
from causalmed.data.labels import Labels, value_labels
from causalmed.display.words import counted
from causalmed.models.variables import Variable
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.fields import Level
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import CompetingEvent, Mediator, each_of

# Words that leave no doubt that the event did not happen.
_CENSORED = ("censored", "alive", "living", "survived", "no event", "event-free", "event free")
# Words that mean censoring beside a competing event, though in a column of their own they could be the event.
_LOST = ("lost", "lost to follow-up", "lost to follow up", "end of follow-up", "end of study", "withdrew", "withdrawn")


def competing_column(node: CompetingEvent) -> str:
    """The name of its indicator in a coded table, since the outcome's status may have the node's own."""
    return f"{node.name} (competing)"


def statuses(frame: pd.DataFrame, graph: Graph) -> dict[str, Floats]:
    """Each event column, and any `competing_column`, as 0 and 1. They are NaN in a row that lacks any of them."""
    node, own = graph.competing_event, graph.outcome.event
    seen = np.ones(len(frame), dtype=bool)
    for name in [*graph.events.values(), *([node.name] if node else [])]:
        seen &= frame[name].notna().to_numpy()
    frame = frame if seen.all() else frame[seen]
    found = {} if node is None else _competing(node, frame, own)
    for event in graph.events.values():
        if event not in found:
            found[event] = _event_indicator(frame[event])
        if not found[event].any():
            raise DataError(f"No row has the event {event!r}, so its hazard cannot be estimated.")
    if node is not None and own is not None and (both := found[own] + found[competing_column(node)] > 1).any():
        raise DataError(
            f"Both the event {own!r} and the competing event {node.name!r} happen in {in_rows(frame.index, both)}. "
            f"Keep the one that came first, with its time in {graph.outcome.name!r}."
        )
    filled = {name: np.full(len(seen), np.nan) for name in found}
    for name, values in found.items():
        filled[name][seen] = values
    return filled


def _event_indicator(column: pd.Series) -> Floats:
    """An event column as 0 and 1. It may also be coded as R's Surv takes it, or in words such as alive and dead."""
    with suppress(DataError):
        return indicator(column)
    (levels, codes), labels = categories(column), value_labels(column)
    words = [str(labels.get(level, level)).strip().casefold() for level in levels]
    happened = [word not in _CENSORED for word in words]
    if sorted(happened) == [False, True]:
        note(f"The event was taken to be {column.name} = {levels[happened.index(True)]}.")
        return np.array(happened, dtype=float)[codes]
    if sorted(words) == ["1", "2"]:
        warn(
            f"The event column {column.name!r} holds 1 and 2, so 2 was taken as the event and 1 as censoring, as R's "
            f"Surv takes them. To say so, recode it as data[{column.name!r}] == 2. If 1 is the event, use == 1."
        )
        return np.array([float(word == "2") for word in words])[codes]
    choices = " or ".join(f"data[{column.name!r}] == {level!r}" for level in levels[::-1][:2])
    competing = ""
    if len(levels) >= 3:
        competing = (
            " That takes the other values for censoring. If they rule out the outcome, keep the column as it is, "
            f"declare them, as in {_declaration(str(column.name), _causes(levels, labels)[1:][-5:] or levels[-1:])}, "
            "and give a `horizon`."
        )
    raise DataError(
        f"The event column {column.name!r} must be 1 for an event and 0 for censoring, but holds "
        f"{listing(levels, most=6)}. Recode it by the value that marks the event, as in {choices}.{competing}"
    )


def _competing(node: CompetingEvent, frame: pd.DataFrame, own: str | None) -> dict[str, Floats]:
    """The competing event's indicator, and the outcome's `own`."""
    column = frame[node.name]
    (levels, codes), labels = categories(column), value_labels(column)
    if node.level is None:
        if len(levels) > 2 or node.name == own:
            raise DataError(
                f"{node.name!r} holds {listing(levels, most=6)}. Say which value marks the competing event, as in "
                f"{_declaration(node.name, _causes(levels, labels)[1:] or levels[-1:])}."
            )
        return {competing_column(node): _event_indicator(column)}
    variable = Variable(node.name, levels, None, labels)
    named: Sequence[Level] = each_of(node.level)
    positions = [int(variable.encode(level, "competing event's level")) for level in named]
    found, marked = {competing_column(node): np.isin(codes, positions).astype(float)}, [levels[k] for k in positions]
    others = [level for level in _causes(levels, labels) if level not in marked]
    if own == node.name:
        found[own] = (codes == levels.index(_only_cause(own, levels, marked, others, labels))).astype(float)
    elif own is not None:
        found[own] = _event_indicator(frame[own])
        # A column with only one other value says no more than "not the competing event".
        if len(levels) > len(set(marked)) + 1:
            counts = np.bincount(codes[found[own] == 0], minlength=len(levels))
            _warn_of_other_causes(node.name, marked, {level: counts[levels.index(level)] for level in others})
    return found


def _causes(levels: Sequence[Level], labels: Labels) -> list[Level]:
    """The values of a status column that are not plainly censoring, by their code or their label."""
    stored, causes = {label: code for code, label in labels.items()}, []
    for level in levels:
        words = {str(each).strip().casefold() for each in (level, labels.get(level, level), stored.get(level, level))}
        if level != 0 and words.isdisjoint(("0", *_CENSORED, *_LOST)):
            causes.append(level)
    return causes


def _declaration(name: str, causes: Sequence[Level]) -> str:
    return f"CompetingEvent({name!r}, level={causes[0] if len(causes) == 1 else list(causes)!r})"


def _only_cause(
    name: str, levels: Sequence[Level], marked: Sequence[Level], others: Sequence[Level], labels: Labels
) -> Level:
    """The value that marks the outcome, in a column that also marks the competing event."""
    if len(others) != 1 or _causes(marked, labels) != list(marked):
        several = f" List every cause but the outcome's, as in {_declaration(name, [*marked, *others[:-1]])}."
        raise DataError(
            f"{name!r} holds {listing(levels, most=6)}, so it is not clear which is the outcome's event."
            f"{several if len(others) > 1 else ''} Code censoring as 0, and leave one other value for the outcome."
        )
    competing = " or ".join(map(str, marked))
    note(f"The outcome's event was taken to be {name} = {others[0]}, as {competing} is the competing event.")
    return others[0]


def _warn_of_other_causes(name: str, marked: Sequence[Level], counts: Mapping[Level, int]) -> None:
    """`counts` has, for each value that is not competing or plainly censoring, its rows without the outcome."""
    if others := [level for level, count in counts.items() if count]:
        warn(
            f"{name!r} is {listing(others, 'or', most=6)} in {counted(sum(counts.values()), 'row')} with neither the "
            "outcome's event nor the competing one, so they count as censored. If that rules out the outcome too, the "
            f"risks are overstated: declare {_declaration(name, [*marked, *others])}. If it is censoring, code it as 0."
        )


def censored_at_outcome(frame: pd.DataFrame, node: Mediator, outcome: str) -> pd.DataFrame:
    """The table, with an event mediator followed to the outcome's time where its own is blank, or declared to end."""
    assert node.event is not None
    time, end = times(frame[node.name]), times(frame[outcome])
    blank, late = frame[node.name].isna().to_numpy(), (time > end) & node.censor_at_outcome
    if not (blank | late).any():
        return frame
    had = where_known(_event_indicator, frame[node.event])
    # Many tables leave the time of an event blank for those who never had it.
    if (blank := blank & (had == 0)).any():
        note(f"{node.name} is blank in {blank.sum():,} rows without {node.event}. They are censored at {outcome}.")
    if late.any():
        note(
            f"{node.name} was followed beyond {outcome} in {counted(late.sum(), 'row')}, and is censored there. "
            f"That leaves out {counted(int(np.nansum(had[late])), 'later event')}."
        )
    censored = {node.name: np.where(blank | late, end, frame[node.name]), node.event: np.where(late, 0, had)}
    return frame.assign(**censored)


def times(column: pd.Series) -> Floats:
    """The column as numbers, with NaN for its gaps and for any word, which is refused when the node is coded."""
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def mediator_times(graph: Graph, columns: Mapping[str, Floats], index: pd.Index) -> dict[str, Floats]:
    """The times of each mediator that is an event, checked against the outcome's and put strictly before them."""
    outcome, moved = graph.outcome.name, {}
    for name, event in graph.events.items() if graph.outcome.event else ():
        if name == outcome:
            continue
        time, end, had = columns[name], columns[outcome], columns[event] > 0
        if (late := time > end).any():
            raise DataError(
                f"{name!r} is later than {outcome!r} in {in_rows(index, late)}, but only what comes before the "
                "outcome can mediate it. If the mediator was followed for longer, as it can be when the outcome is "
                f"not death, declare Mediator({name!r}, ..., censor_at_outcome=True). Otherwise correct the times, "
                "and check that both count from the same start in the same units."
            )
        if (unwatched := ~had & (time < end)).any():
            warn(
                f"{name} is censored before {outcome} in {counted(unwatched.sum(), 'row')}. They count as free of "
                f"{event} until {outcome}. If they may have had it unseen, censor {outcome} at {name} instead.",
                naming=index[unwatched],
            )
        if (same := had & (time == end)).any():
            lead = np.diff(np.unique(np.concatenate([[0], time, end]))).min() / 2
            note(
                f"{name} equals {outcome} in {counted(same.sum(), 'row')} with {event}. The mediator was taken to come "
                f"first, by {lead:.3g}: half the smallest gap between two times."
            )
            moved[name] = np.where(same, np.minimum(time - lead, np.nextafter(time, 0)), time)
    return moved
