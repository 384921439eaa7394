"""Brings a table of repeated visits, wide or long, to one row for each subject."""

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.core.notices import note, warn
from causalmed.data.coding import numbers
from causalmed.data.frames import in_rows
from causalmed.data.statuses import censored_at_outcome
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Mediator


def visit_names(node: Mediator) -> list[str]:
    """What the mediator is called at each of its visits."""
    return [f"{node.name} at {time:.12g}" for time in node.visits or ()]


def later_visits(graph: Graph) -> list[str]:
    """The columns of `one_row_each` in which a gap is no missing value, but a visit missed or never reached."""
    return [name for node in graph.mediators for name in visit_names(node)[1:]]


def one_row_each(frame: pd.DataFrame, graph: Graph) -> pd.DataFrame:
    """A row for each subject, with a repeated mediator's first visit under its own name, then `later_visits`."""
    repeated = [node for node in graph.mediators if node.visits]
    if len(repeated) > 1 and any(node.subject for node in repeated):
        raise DataError(f"{listing([node.name for node in repeated])} are all repeated. Declare a study for each.")
    for node in repeated:
        frame = _from_wide(frame, node, graph) if node.columns else _from_long(frame, node, graph)
        if graph.outcome.event is not None:
            frame = _while_followed(frame, node, graph.outcome.name)
    for node in graph.mediators:
        if node.event is not None and graph.outcome.event is not None:
            frame = _with_censoring_times(frame, node.name, node.event, graph.outcome.name)
            frame = censored_at_outcome(frame, node, graph.outcome.name)
    return frame


def _with_visits(frame: pd.DataFrame, node: Mediator, values: list[Array]) -> pd.DataFrame:
    return frame.assign(**dict(zip([node.name, *visit_names(node)[1:]], values, strict=True)))


def _from_wide(frame: pd.DataFrame, node: Mediator, graph: Graph) -> pd.DataFrame:
    columns = list(node.columns or ())
    others = frame.drop(columns=[name for name in columns if name not in graph])
    labels = frame.attrs.get("value_labels", {})
    if columns[0] in labels:
        others.attrs["value_labels"] = {**labels, node.name: labels[columns[0]]}
    return _with_visits(others, node, [frame[name].array for name in columns])


def _from_long(frame: pd.DataFrame, node: Mediator, graph: Graph) -> pd.DataFrame:
    """A visit takes the last measurement made by its time and since the visit before, so none looks ahead."""
    assert node.subject and node.time and node.visits
    for name in (node.subject, node.time):
        if (absent := frame[name].isna()).any():
            raise DataError(
                f"{name!r} is missing in {in_rows(frame.index, absent)}, so the measurements of {node.name!r} "
                "there belong to no subject or visit. Fill it in, or remove those rows."
            )
    subject, ids = pd.factorize(frame[node.subject])
    time = numbers(frame[node.time])
    if (twice := pd.MultiIndex.from_arrays([subject, time]).duplicated(keep=False)).any():
        raise DataError(
            f"{node.subject!r} and {node.time!r} are repeated in {in_rows(frame.index, twice)}. "
            "Keep one row for each subject and time."
        )
    order = np.lexsort((time, subject))
    records, subject, time = frame.iloc[order].reset_index(drop=True), subject[order], time[order]
    subjects = _baseline(records.drop(columns=[node.name, node.time]), subject, pd.Index(ids).rename(None), graph)

    measured = np.flatnonzero(records[node.name].notna())
    chosen = np.full((len(node.visits) + 1, len(ids)), -1)
    np.maximum.at(chosen, (np.searchsorted(node.visits, time[measured]), subject[measured]), measured)
    note(
        f"Each visit took the last {node.name} measured by its time and since the visit before: "
        f"{np.sum(chosen[:-1] >= 0):,} of the {len(measured):,} measurements of {len(ids):,} subjects."
    )
    return _with_visits(subjects, node, [records[node.name].reindex(rows).array for rows in chosen[:-1]])


def _baseline(records: pd.DataFrame, subject: Array, ids: pd.Index, graph: Graph) -> pd.DataFrame:
    """The columns that belong to a subject, from records that are in order of subject and time."""
    grouped = records.groupby(subject)
    subjects, varies = grouped.first().set_axis(ids), grouped.nunique() > 1
    first = records[np.diff(subject, prepend=-1) > 0].set_axis(ids)
    for name in varies.columns[varies.any()]:
        who = in_rows(ids, varies[name]).replace(" row", " subject", 1)
        if name not in (node.name for node in graph.confounders):
            raise DataError(
                f"{name!r} changes between the rows of {who}, but a study takes one value of it for each subject. "
                "Give all of a subject's rows the same value; for the outcome, its final time and status."
            )
        warn(f"The confounder {name} changes between the rows of {who}. Each subject's first row was used.")
        subjects[name] = first[name]
    subjects.attrs = dict(records.attrs)
    return subjects


def _while_followed(frame: pd.DataFrame, node: Mediator, outcome: str) -> pd.DataFrame:
    """Without the subjects who left by the first visit, or the measurements from after a subject left."""
    assert node.visits
    end = pd.to_numeric(frame[outcome], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if node.visits[0] > 0 and (early := end <= node.visits[0]).any():
        if early.all():
            raise DataError(
                f"No subject is followed past the first visit, at {node.visits[0]:g}. "
                f"Give `visits` in the units of {outcome!r}."
            )
        warn(
            f"Follow-up starts at the first visit, at {node.visits[0]:g}. It had ended by then in "
            f"{in_rows(frame.index, early)}, which are left out, so the effects are among those still at risk then."
        )
        frame, end = frame[~early], end[~early]
    later = visit_names(node)[1:]
    gone = end[:, None] <= np.array(node.visits[1:])
    if node.columns and (late := (gone & frame[later].notna().to_numpy(dtype=bool)).any(axis=1)).any():
        note(f"{node.name} has values at or after the end of follow-up in {in_rows(frame.index, late)}: not used.")
    return frame.assign(**{name: frame[name].mask(left) for name, left in zip(later, gone.T, strict=True)})


def _with_censoring_times(frame: pd.DataFrame, mediator: str, event: str, outcome: str) -> pd.DataFrame:
    """Many tables leave the time of an event blank for those who never had it."""
    never = frame[event].astype(str).str.strip().str.casefold().isin(["0", "0.0", "false", "no", "n"])
    if not (blank := (never & frame[mediator].isna()).to_numpy()).any():
        return frame
    note(f"{mediator} is blank in {blank.sum():,} rows without {event}. They are censored at {outcome}.")
    return frame.assign(**{mediator: np.where(blank, frame[outcome], frame[mediator])})
