"""A mediator that is itself an event, which death can prevent (Valeri and others 2023).

Fit a Cox model to each transition: start to mediator (01), start to death (02) and mediator to death (12).
With exposure j in the first and i in the other two, survival to the horizon t is

    S(i,j) = exp{-Λ01(t|j) - Λ02(t|i)} + ∫ exp{-Λ01(u|j) - Λ02(u|i)} exp{-Λ12(t|i,u) + Λ12(u|i,u)} dΛ01(u|j),

for those who never have the mediator, and those who have it at some time u before t.

A competing event has two more models, one before the mediator and one after, which also take exposure i. With F0 and
F1 for the outcome's cumulative incidence in those two states, and S0 for staying free of both events in the first,

    F(i,j) = exp{-Λ01(t|j)} F0(t|i) + ∫ exp{-Λ01(u|j)} {F0(u|i) + S0(u|i) F1(t|i,u)} dΛ01(u|j).
"""

from collections.abc import Iterator, Mapping, Sequence

from causalmed.extend import Advice, Approach, Effect, Plan, Quantity, Situation, contrast
from causalmed_approaches.multistate.illness_death import IllnessDeath


class Multistate(Approach):
    name, title = "multistate", "the multistate approach"
    citations = (
        "Valeri L, Proust-Lima C, Fan W, Chen JT, Jacqmin-Gadda H (2023). A multistate approach for the study of "
        "interventions on an intermediate time-to-event in health disparities research. Statistical Methods in "
        "Medical Research 32(8), 1445-1460.",
    )
    needs = ("event_mediator",)
    supports = ("dropout", "survival", "competing_event", "horizon", "at", "continuous_exposure")

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        if "event_mediator" not in situation.features:
            return
        outcome, family = situation.graph.outcome, situation.family(situation.graph.outcome.name)
        if outcome.event is None or (family is not None and not family.hazard_ratios):
            yield f"It needs {outcome.name} to be a time to an event, with the family 'coxph'."
        if situation.graph.competing_event is not None:
            if situation.options.measure not in (None, "risk"):
                yield "It compares the cumulative incidence at the horizon: leave `measure` out."
        elif situation.options.measure is not None:
            yield "It compares survival at the horizon, whose difference is minus that in risk: leave `measure` out."

    def advise(self, situation: Situation) -> Advice:
        return Advice(90, f"The study has {situation.features['event_mediator']}, and death may come first.")

    def measure(self, situation: Situation) -> str:
        return "survival" if situation.graph.competing_event is None else "cumulative incidence"

    def controls(self, situation: Situation) -> bool:
        return False

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        transitions = IllnessDeath(plan)
        exposed = [{plan.exposure: value} for value in plan.contrast]
        letter = "s" if plan.graph.competing_event is None else "f"
        return {
            f"{letter}{i}{j}": plan.average(transitions.at_horizon(to_mediator=exposed[j], to_exits=exposed[i]))
            for i, j in [(0, 0), (1, 0), (1, 1)]
        }

    def effects(self, plan: Plan, means: Sequence[str]) -> Sequence[Effect]:
        neither, exits_only, both = means
        return [
            contrast("rd", "Residual disparity", exits_only, neither, plan.scale),
            contrast("sd", "Shifting-distribution effect", both, exits_only, plan.scale),
            contrast("te", "Total effect", both, neither, plan.scale, "sum"),
        ]
