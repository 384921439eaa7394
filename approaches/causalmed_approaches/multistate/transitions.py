"""The Cox models of a study whose mediator is an event: of reaching it, and of each way out before and after it."""

from typing import NamedTuple

import numpy as np

from causalmed import DataError
from causalmed.extend import HazardModel, Histories, Plan, Rows


class Exits(NamedTuple):
    """The hazards that end follow-up in one state. One that no row has there is None."""

    outcome: HazardModel | None
    competing: HazardModel | None = None


class Transitions(NamedTuple):
    """Time counts from the start in all of them, and ties are Breslow's.

    The models after the mediator have delayed entry at the mediator's time, which is also a covariate.
    """

    to_mediator: HazardModel
    before: Exits
    after: Exits

    @property
    def models(self) -> list[HazardModel]:
        return [model for model in (self.to_mediator, *self.before, *self.after) if model is not None]


class _State(NamedTuple):
    """The time that the subjects spend before the mediator, or after it."""

    name: str
    #: For the outcome and any competing event, the rows at risk, with the time of leaving in that node's column.
    rows: dict[str, Rows]
    #: The column of the times at which they come to be at risk.
    entry: str | None
    #: What is not yet known in this state.
    unknown: tuple[str, ...] = ()


def fit_transitions(plan: Plan) -> Transitions:
    histories, (mediator,) = Histories(plan), plan.mediators
    subjects = histories.subjects
    waiting, before, after = histories.once(("transitions", subjects), lambda: _split(plan, subjects))
    _check_strata(plan, subjects, before.rows[plan.outcome], after.rows[plan.outcome])
    if not waiting[histories.status_column(mediator)].any():
        raise DataError(f"No row has the event of the transition {mediator!r}, so its hazard cannot be estimated.")
    to_mediator = histories.fit_hazard(mediator, waiting, name=mediator, entry=before.entry, ties="breslow")
    return Transitions(to_mediator, _fit_exits(plan, before), _fit_exits(plan, after))


def _split(plan: Plan, subjects: Rows) -> tuple[Rows, _State, _State]:
    """The rows at risk of the mediator, and the two states."""
    histories, (mediator,), entry = Histories(plan), plan.mediators, plan.graph.outcome.entry
    exits = [node.name for node in (plan.graph.outcome, plan.graph.competing_event) if node is not None]
    time, end, had = subjects[mediator], subjects[plan.outcome], subjects[histories.status_column(mediator)] > 0
    enters, leaves = np.zeros(subjects.size) if entry is None else subjects[entry], np.where(had, time, end)
    onset = mediator if entry is None else f"max({entry}, {mediator})"
    before, after = {}, {}
    for name in exits:
        status = histories.status_column(name)
        before[name] = subjects.assign({name: leaves, status: subjects[status] * ~had}).where(leaves > enters)
        after[name] = subjects.assign({name: end, onset: np.maximum(enters, time)}).where(had)
    return (
        subjects.where(time > enters),
        _State(f"before {mediator}", before, entry, (mediator,)),
        _State(f"after {mediator}", after, onset),
    )


def _fit_exits(plan: Plan, state: _State) -> Exits:
    histories = Histories(plan)

    def fit(variable: str, rows: Rows) -> HazardModel | None:
        name = f"{variable} {state.name}"
        if rows[histories.status_column(variable)].any():
            return histories.fit_hazard(
                variable, rows, name=name, entry=state.entry, without=state.unknown, ties="breslow"
            )
        plan.note(f"No row has the event of the transition {name!r}, so its hazard was taken to be 0.")
        return None

    exits = Exits(*(fit(variable, rows) for variable, rows in state.rows.items()))
    if not any(exits):
        raise DataError(
            f"No row has the event of the transition '{plan.outcome} {state.name}', so its hazard cannot be estimated. "
            "The multistate approach needs some deaths before the mediator and some after it."
        )
    return exits


def _check_strata(plan: Plan, subjects: Rows, before: Rows, after: Rows) -> None:
    names = plan.graph.outcome.strata or ()
    found = [set(zip(*(rows[name].tolist() for name in names), strict=True)) for rows in (subjects, before, after)]
    if not found[0] == found[1] == found[2]:
        raise DataError(
            f"Some stratum of {' and '.join(map(repr, names))} has no follow-up before the mediator, or none after "
            "it. Merge the strata, or make them confounders."
        )
