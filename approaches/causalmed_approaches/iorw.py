"""Inverse odds ratio weighting (Tchetgen Tchetgen 2013; Nguyen and others 2015).

Weights P(A = a* | M, C) / P(A | M, C) give every exposure group the reference group's mediators. So a
regression of the outcome on A and C gives the total effect without them, and the direct effect with them.
"""

from collections.abc import Mapping, Sequence

from causalmed.extend import Advice, Approach, Effect, Plan, Quantity, Situation, contrast, proportion_mediated


class InverseOddsRatioWeighting(Approach):
    name, title = "iorw", "inverse odds ratio weighting"
    citations = (
        "Tchetgen Tchetgen EJ (2013). Inverse odds ratio-weighted estimation for causal mediation analysis. "
        "Statistics in Medicine 32(26), 4567-4580.",
    )
    supports = (
        *("continuous_mediators", "several_mediators", "survival", "horizon"),
        "at",
        "moderator",
        "rare",
        "rare_case_control",
        "truncate",
        "learners",
        "regressor_mediators",
        "population",
        "dropout",
    )
    because = {"continuous_exposure": "weights from a continuous density are unstable"}

    def advise(self, situation: Situation) -> Advice:
        if situation.overlap is not None and situation.overlap < 0.5:
            return Advice(20, "It has no four-way split, and poor overlap will make its weights unstable.")
        return Advice(40, "It needs no mediator model, but is often the least precise, and has no four-way split.")

    def controls(self, situation: Situation) -> bool:
        return False

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        history = [*plan.confounders, *plan.mediators]
        exposure = plan.fit(plan.exposure, name="exposure given mediators", on=history, like=plan.mediators)
        odds = exposure.probability(plan.reference) / exposure.density()
        weights = plan.weights("inverse odds weights", odds, balances={plan.exposure: history})
        on, paths = [*plan.confounders, plan.exposure], (plan.exposure, plan.exposure)
        total = plan.fit(plan.outcome, name="total effect", on=on, paths=paths)
        direct = plan.fit(plan.outcome, name="direct effect", on=on, paths=paths, weights=weights)
        reference, active = ({plan.exposure: value} for value in plan.contrast)
        return {
            "y00": plan.average(total.predict(reference)),
            "y11": plan.average(total.predict(active)),
            "y00_weighted": plan.average(direct.predict(reference)),
            "y10": plan.average(direct.predict(active)),
        }

    def effects(self, plan: Plan, means: Sequence[str]) -> Sequence[Effect]:
        label = "Total natural indirect effect"
        if plan.scale == "additive":
            indirect = Effect("tnie", label, lambda row: row["te"] - row["pnde"])
        else:
            indirect = Effect("tnie", label, lambda row: row["te"] / row["pnde"], "ratio")
        return [
            contrast("te", "Total effect", "y11", "y00", plan.scale, "total"),
            contrast("pnde", "Pure natural direct effect", "y10", "y00_weighted", plan.scale),
            indirect,
            proportion_mediated(plan.scale),
        ]
