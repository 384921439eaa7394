"""Brings a table of repeated visits, wide or long, to one row for each subject."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Mask, Positions
from causalmed.core.notices import note, warn
from causalmed.data.coding import numbers
from causalmed.data.frames import in_rows
from causalmed.data.statuses import censored_at_outcome, times
from causalmed.display.words import counted
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import MeasuredNode
from causalmed_graphs.timeline import Timeline, measurement_names


def visit_columns(node: MeasuredNode, graph: Graph) -> list[str]:
    """A repeated node's columns in the table of subjects. Unless the graph is unrolled, the first has its own name."""
    names = measurement_names(node)
    return names if isinstance(graph, Timeline) else [node.name, *names[1:]]


def wide_columns(graph: Graph) -> dict[str, str]:
    """For each of the `visit_columns` that comes from a wide table, its name there."""
    found: dict[str, str] = {}
    for node in graph.declared.repeated:
        found.update(zip(visit_columns(node, graph), node.columns or (), strict=False))
    return found


def never_due(frame: pd.DataFrame, graph: Graph) -> dict[str, Mask]:
    """By column, the rows in which a gap is no missing value.

    On a timeline, those are the visits after follow-up ended. A mediator that stays one node may miss any later visit.
    """
    if not isinstance(graph, Timeline):
        later = [name for node in graph.repeated for name in visit_columns(node, graph)[1:]]
        return dict.fromkeys(later, np.ones(len(frame), dtype=bool))
    end = times(frame[graph.outcome.name])
    return {name: end <= time for name, (node, time) in graph.when.items() if node.visits and graph.events}


def subject_column(graph: Graph) -> str | None:
    """The column that says whose row it is, if the table is long."""
    return next((node.subject for node in graph.declared.repeated if node.subject), None)


def one_row_each(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """A row for each subject, with each repeated node in its `visit_columns`."""
    repeated = graph.declared.repeated
    if long := [node for node in repeated if node.subject]:
        frame = _from_long(frame, long, graph)
    if wide := wide_columns(graph):
        others = frame.drop(columns=[column for column in set(wide.values()) if column not in graph])
        frame = _with_visits(others, {name: frame[column] for name, column in wide.items()})
    if repeated and graph.outcome.event is not None:
        frame = _while_followed(frame, graph)
    for node in graph.mediators:
        if node.event is not None and graph.outcome.event is not None:
            frame = censored_at_outcome(frame, node, graph.outcome.name)
    return frame


def _with_visits(subjects: pd.DataFrame, visits: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Each visit is named after the column that it came from, whose value labels it takes."""
    labels = subjects.attrs.get("value_labels", {})
    kept = {name: column.array for name, column in subjects.items()}
    frame = pd.DataFrame(kept | {name: column.array for name, column in visits.items()}, subjects.index)
    frame.attrs = dict(subjects.attrs)
    if labelled := {name: labels[column.name] for name, column in visits.items() if column.name in labels}:
        frame.attrs["value_labels"] = {**labels, **labelled}
    return frame


def _from_long(frame: pd.DataFrame, nodes: Sequence[MeasuredNode], graph: Graph) -> pd.DataFrame:
    """A visit takes the last measurement made by its time and since the visit before, so none looks ahead."""
    subject_name, time_name, names = nodes[0].subject, nodes[0].time, [node.name for node in nodes]
    assert subject_name and time_name
    for name in (subject_name, time_name):
        if (absent := frame[name].isna()).any():
            raise DataError(
                f"{name!r} is missing in {in_rows(frame.index, absent)}, so the measurements of {listing(names)} "
                "there belong to no subject or visit. Fill it in, or remove those rows."
            )
    subject, ids = pd.factorize(frame[subject_name])
    if pd.api.types.is_string_dtype(frame[time_name]) and np.isnan(times(frame[time_name])).any():
        raise DataError(
            f"The `time` column {time_name!r} holds {listing(frame[time_name].unique(), most=4)}. Make it the numbers "
            "that `visits` lists."
        )
    time = numbers(frame[time_name])
    if (twice := pd.MultiIndex.from_arrays([subject, time]).duplicated(keep=False)).any():
        raise DataError(
            f"{subject_name!r} and {time_name!r} are repeated in {in_rows(frame.index, twice)}. "
            "Keep one row for each subject and time."
        )
    order = np.lexsort((time, subject))
    records, subject, time = frame.iloc[order].reset_index(drop=True), subject[order], time[order]
    subjects = _baseline(records.drop(columns=[*names, time_name]), subject, pd.Index(ids).rename(None), graph)

    visits: dict[str, pd.Series] = {}
    for node in nodes:
        assert node.visits
        measured = np.flatnonzero(records[node.name].notna())
        chosen = np.full((len(node.visits) + 1, len(ids)), -1)
        np.maximum.at(chosen, (np.searchsorted(node.visits, time[measured]), subject[measured]), measured)
        used = chosen[:-1][chosen[:-1] >= 0]
        if len(used) < len(measured) or not np.isin(time[used], node.visits).all():
            note(
                f"Each visit took the last {node.name} measured by its time and since the visit before: "
                f"{len(used):,} of the {len(measured):,} measurements of {len(ids):,} subjects."
            )
        _check_times(node, np.where(chosen[:-1] >= 0, time[chosen[:-1]], np.nan), time[measured], graph)
        columns = zip(visit_columns(node, graph), chosen[:-1], strict=True)
        visits |= {name: records[node.name].reindex(rows) for name, rows in columns}
    return _with_visits(subjects, visits)


def _check_times(node: MeasuredNode, taken: Floats, measured: Floats, graph: Graph) -> None:
    """`taken` has, for each visit and subject, the time of the measurement that stands for it."""
    assert node.visits
    study_visits = {time for each in graph.declared.repeated for time in each.visits or ()}
    for visit, taken_at in zip(node.visits, taken, strict=True):
        if len(measured) and measured.min() > visit:
            raise DataError(
                f"Nobody has {node.name!r} by its visit at {visit:g}: it was measured where {node.time!r} is "
                f"{listing([f'{time:g}' for time in np.unique(measured)], most=6)}. Give `visits` in those terms."
            )
        before = max((time for time in study_visits if time < visit), default=-np.inf)
        if stale := int(np.count_nonzero(taken_at <= before)):
            warn(
                f"For {counted(stale, 'subject')}, {node.name!r} at {visit:g} is a value that was measured by the "
                f"visit at {before:g}, before some of its causes, and it hides that the later one is missing. Add "
                f"those earlier times to its `visits`, or make {node.name!r} missing in their rows."
            )


def _baseline(records: pd.DataFrame, subject: Positions, ids: pd.Index, graph: Graph) -> pd.DataFrame:
    """The columns that belong to a subject, from records that are in order of subject and time."""
    grouped = records.groupby(subject)
    subjects, varies = grouped.first().set_axis(ids), grouped.nunique() > 1
    first = records[np.diff(subject, prepend=-1) > 0].set_axis(ids)
    for name in varies.columns[varies.any()]:
        who = in_rows(ids, varies[name]).replace(" row", " subject", 1)
        if name not in (node.name for node in graph.confounders):
            raise DataError(
                f"{name!r} changes between the rows of {who}, but a study takes one value of it for each subject. "
                "Give all of a subject's rows the same value; for the outcome, its final time and status. If it is "
                "measured at every visit, give it `visits`."
            )
        warn(
            f"The confounder {name} changes between the rows of {counted(varies[name].sum(), 'subject')}. Each "
            "subject's first row was used. If it is measured at every visit, give it `visits`.",
            naming=ids[varies[name].to_numpy()],
            noun="subject",
        )
        subjects[name] = first[name]
    subjects.attrs = dict(records.attrs)
    return subjects


def _while_followed(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """Without the subjects who left by the first visit, or the measurements from after a subject left."""
    repeated, end = graph.declared.repeated, times(frame[graph.outcome.name])
    first = min(time for node in repeated for time in node.visits or ())
    if first > 0 and (early := end <= first).any():
        if early.all():
            raise DataError(
                f"No subject is followed past the first visit, at {first:g}. "
                f"Give `visits` in the units of {graph.outcome.name!r}."
            )
        note(
            f"Follow-up starts at the first visit, at {first:g}. It had ended by then in "
            f"{counted(early.sum(), 'row')}, which are left out, so the effects are among those still at risk then."
        )
        frame, end = frame[~early], end[~early]
    masked: dict[str, pd.Series] = {}
    for node in repeated:
        visits = zip(visit_columns(node, graph), node.visits or (), strict=True)
        gone = {name: end <= time for name, time in visits if time > first}
        late = np.any([left & frame[name].notna().to_numpy() for name, left in gone.items()], axis=0)
        if node.columns and late.any():
            note(f"{node.name} has values at or after the end of follow-up in {counted(late.sum(), 'row')}: not used.")
        masked |= {name: frame[name].mask(left) for name, left in gone.items()}
    return frame.assign(**masked)
