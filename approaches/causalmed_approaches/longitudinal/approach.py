"""A mediator measured at several visits, with a competing event (Domingo-Relloso and others 2024).

φ(i,j,k) is the g-formula with exposure i in the outcome's hazard, j in the mediator's models and k in the
competing event's. With R_v for being free of the competing event at visit v, and h for an additive hazard,

    φ(i,j,k) = Σ E[R_v h(i, M_v, C)] / Σ E[R_v].

With a horizon, φ is the cumulative incidence: the sum, over the intervals between visits, of the chance of
reaching an interval free of both events and then having the outcome first.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import inf
from numbers import Integral, Real
from types import MappingProxyType

from causalmed import OptionError
from causalmed.extend import Advice, Approach, Effect, Plan, Quantity, Situation, contrast, draw_in_order
from causalmed_approaches.longitudinal.visits import Visits

_ARM = ("reference", "active")
_IN_A_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}


class Longitudinal(Approach):
    name, title = "longitudinal", "the longitudinal g-formula"
    citations = (
        "Domingo-Relloso A, Zhang Y, Wang Z and others (2024). A path-specific effect approach to mediation analysis "
        "with time-varying mediators and time-to-event outcomes accounting for competing risks. arXiv:2412.13959.",
    )
    needs = ("repeated_mediator",)
    supports = (
        "dropout",
        "survival",
        "competing_event",
        "horizon",
        "at",
        "continuous_exposure",
        "continuous_mediators",
    )
    settings = MappingProxyType({"time_unit": None, "per": 100_000, "lags": 1, "pool_competing": None})

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        if "repeated_mediator" in situation.features:
            yield from _problems(situation)

    def advise(self, situation: Situation) -> Advice:
        return Advice(90, f"The study has {situation.features['repeated_mediator']}.")

    def measure(self, situation: Situation) -> str:
        return "hazard" if situation.options.horizon is None else "cumulative incidence"

    def unit(self, situation: Situation) -> str:
        per = situation.options.settings.get("per", self.settings["per"])
        return f"per {per:,.12g} person-years" if situation.options.horizon is None else ""

    def controls(self, situation: Situation) -> bool:
        return False

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        person_time = _person_time(plan) if plan.horizon is None else 1.0
        visits = Visits(plan, lags=plan.settings["lags"], pool_competing=plan.settings["pool_competing"])
        exposed, (mediator,) = [{plan.exposure: value} for value in plan.contrast], plan.mediators

        def phi(i: int, j: int, k: int) -> Quantity:
            path = [{mediator: value} for value in draw_in_order(visits.mediator, exposed[j]).values()]
            competing = [visits.competing_risk(v, {**exposed[k], **m}) for v, m in enumerate(path)]
            world = f"{_ARM[i]} hazard, {_ARM[j]} mediator, {_ARM[k]} competing event"
            if plan.horizon is None:
                hazards = [visits.excess_hazard({**exposed[i], **m}) for m in path]
                excess = visits.total(f"Σ R × excess hazard | {world}", hazards, competing)
                reached = visits.total(f"Σ R | {world}", [1.0] * len(path), competing)
                return person_time * (visits.baseline_hazard() + excess / reached)
            risks = [visits.outcome_risk(v, {**exposed[i], **m}) for v, m in enumerate(path)]
            first = [visits.outcome_first(v, {**exposed[i], **m}, {**exposed[k], **m}) for v, m in enumerate(path)]
            either = [1 - (1 - risk) * (1 - competing[v]) for v, risk in enumerate(risks)]
            return visits.total(f"cumulative incidence | {world}", first, either)

        worlds = [(0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1)]
        if plan.graph.competing_event is None:
            worlds.remove((1, 0, 1))
        return {f"phi{i}{j}{k}": phi(i, j, k) for i, j, k in worlds}

    def effects(self, plan: Plan, means: Sequence[str]) -> Sequence[Effect]:
        direct = contrast("de", "Direct effect", "phi100", "phi000", plan.scale)
        total = contrast("te", "Total effect", "phi111", "phi000", plan.scale, "sum")
        if "phi101" not in means:
            return [direct, contrast("iem", "Effect through the mediator", "phi111", "phi100", plan.scale), total]
        return [
            direct,
            contrast("ied", "Effect through the competing event", "phi101", "phi100", plan.scale, "via"),
            contrast("iem", "Effect through the mediator", "phi111", "phi101", plan.scale, "via"),
            total,
        ]


def _person_time(plan: Plan) -> float:
    """The person-time that hazards are given for, in the outcome's own unit."""
    if not plan.family(plan.outcome).hazard_differences:
        raise OptionError(
            "A Cox outcome has no hazard differences. Give a `horizon` for the cumulative incidence, or give "
            f"{plan.outcome!r} the family 'aalen'."
        )
    unit, per = plan.settings["time_unit"], plan.settings["per"]
    if unit not in tuple(_IN_A_YEAR):
        raise OptionError(
            f"Hazards are given per person-years, so say what {plan.outcome!r} counts: time_unit='days', 'weeks', "
            "'months' or 'years'. Or give a `horizon` for the cumulative incidence."
        )
    plan.note(f"Hazards are per {per:,.12g} person-years, with {plan.outcome} in {unit}.")
    return float(per * _IN_A_YEAR[unit])


def _problems(situation: Situation) -> Iterator[str]:
    outcome, options, given = situation.graph.outcome, situation.options, situation.options.settings
    family = situation.family(outcome.name)
    if outcome.event is None or (family is not None and not family.free_baseline):
        yield f"It needs {outcome.name} to be a time to an event, with the family 'aalen' or 'coxph'."
    if outcome.strata and options.horizon is None:
        yield "Its hazard differences assume one baseline: make the `strata` confounders, or give a `horizon`."
    if options.horizon is not None and given.keys() & {"per", "time_unit"}:
        yield "`per` and `time_unit` are for hazard differences: leave them out, or leave out the `horizon`."
    if not isinstance(per := given.get("per", 1), Real) or not 0 < float(per) < inf:
        yield "`per` must be a positive number of person-years."
    if not isinstance(lags := given.get("lags", 1), Integral) or lags < 1:
        yield "`lags` must be a whole number of earlier visits, at least 1."
    if not isinstance(given.get("pool_competing", False), bool):
        yield "`pool_competing` must be True or False."
    if "pool_competing" in given and situation.graph.competing_event is None:
        yield "`pool_competing` is for a study with a CompetingEvent: leave it out."
