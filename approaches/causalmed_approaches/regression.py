"""The regression approach (Valeri and VanderWeele 2013), with exact integrals for any families.

Fit the outcome and each mediator. Then y_ij is the predicted outcome at exposure i, averaged over the
mediators' distribution at exposure j.
"""

from collections.abc import Mapping

from causalmed.extend import Advice, Approach, Plan, Quantity, Situation, draw_in_order, split_means


class Regression(Approach):
    name, aliases, title = "regression", ("rb",), "the regression approach"
    citations = (
        "Valeri L, VanderWeele TJ (2013). Mediation analysis allowing for exposure-mediator interactions and "
        "causal interpretation: theoretical assumptions and implementation with SAS and SPSS macros. Psychological "
        "Methods 18(2), 137-150.",
        "VanderWeele TJ, Vansteelandt S (2014). Mediation analysis with multiple mediators. "
        "Epidemiologic Methods 2(1), 95-115.",
    )
    supports = (
        "competing_event",
        *("continuous_exposure", "continuous_mediators", "several_mediators", "survival", "horizon"),
        *("random", "at", "rare", "rare_case_control", "matched", "learners"),
        *("split", "moderator", "disparity", "latent"),
    )
    because = {
        "post_confounders": "adjusting for them blocks part of the effect, and leaving them out confounds it",
        "regressor_mediators": "it draws from their distribution, and a regressor gives only a mean",
    }

    def advise(self, situation: Situation) -> Advice:
        reason = "It uses no weights, so it is the most precise when the mediator and outcome models are right"
        if "several_mediators" in situation.features:
            return Advice(90, f"{reason}, and it splits the indirect effect by mediator.")
        return Advice(90, f"{reason}.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        mediators = [plan.fit(name) for name in plan.mediators]
        outcome = plan.fit(plan.outcome)
        exposed = [{plan.exposure: value} for value in plan.contrast]

        def mean(i: int, j: int) -> Quantity:
            return plan.average(outcome.predict({**exposed[i], **draw_in_order(mediators, exposed[j])}))

        means = {f"y{i}{j}": mean(i, j) for i in (0, 1) for j in (0, 1)}
        if plan.control:
            means |= {f"y{i}m": plan.average(outcome.predict({**exposed[i], **plan.control})) for i in (0, 1)}
        return {**means, **split_means(plan)}
