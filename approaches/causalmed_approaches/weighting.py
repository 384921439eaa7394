"""The weighting approach (VanderWeele and Vansteelandt 2014), which needs no model of the mediators.

Weights P(A) / P(A | C) make each exposure group stand for the population. Group j then shows the mediators'
distribution under exposure j, and y_ij is its weighted mean of the outcome predicted at exposure i.
"""

from collections.abc import Mapping

from causalmed.extend import Advice, Approach, Mean, Plan, Quantity, Situation


class Weighting(Approach):
    name, aliases, title = "weighting", ("wb",), "the weighting approach"
    citations = (
        "VanderWeele TJ, Vansteelandt S (2014). Mediation analysis with multiple mediators. "
        "Epidemiologic Methods 2(1), 95-115.",
    )
    supports = (
        "competing_event",
        *("continuous_mediators", "several_mediators", "survival", "horizon"),
        *("disparity", "rare", "truncate", "learners", "regressor_mediators", "no_mediator", "dropout"),
    )
    because = {
        "continuous_exposure": "weights from a continuous density are unstable",
        "at": "it averages each group's observed mediators",
        "moderator": "it averages each group's observed mediators",
        "rare_case_control": "it needs the outcome's risk",
    }

    def advise(self, situation: Situation) -> Advice:
        if situation.overlap is not None and situation.overlap < 0.5:
            return Advice(35, "It needs no mediator model, but poor overlap will make its weights unstable.")
        return Advice(65, "It models the exposure and the outcome, and needs no model of the mediators.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        exposure = plan.fit(plan.exposure)
        ratio = plan.share(plan.exposure) / exposure.density()
        weights = plan.weights("exposure weights", ratio, balances={plan.exposure: plan.confounders})
        a = plan.contrast

        def mean(record: Mean) -> Quantity:
            i, j = record.exposure, record.exposure if record.mediators is None else record.mediators
            if record.kind == "controlled":
                return plan.average(plan.fit(plan.outcome).predict({plan.exposure: a[i], **plan.control}))
            # A censored outcome is not observed, so it is predicted in its own group too.
            observed = plan.observed_outcome if i == j else None
            value = observed or plan.fit(plan.outcome).predict({plan.exposure: a[i]})
            return plan.average(value, weights=weights * plan.observed(plan.exposure).equals(a[j]))

        return {record.name: mean(record) for record in plan.means("natural", "controlled")}
