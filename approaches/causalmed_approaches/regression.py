"""The regression approach (Valeri and VanderWeele 2013), with exact integrals for any families.

Fit the outcome and each mediator. Then y_ij is the predicted outcome at exposure i, averaged over the
mediators' distribution at exposure j.
"""

from collections.abc import Mapping

from causalmed.extend import Advice, Approach, Plan, Quantity, Situation, g_formula, split_means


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
        *("no_mediator", "rules", "population", "variation", "dropout"),
    )
    because = {
        "post_confounders": "adjusting for them blocks part of the effect, and leaving them out confounds it",
        "regressor_mediators": "it draws from their distribution, and a regressor gives only a mean",
    }

    def advise(self, situation: Situation) -> Advice:
        if "no_mediator" in situation.features:
            return Advice(
                90, "It standardises the outcome's model, which is the most precise when that model is right."
            )
        reason = "It uses no weights, so it is the most precise when the mediator and outcome models are right"
        if "several_mediators" in situation.features:
            return Advice(90, f"{reason}, and it splits the indirect effect by mediator.")
        return Advice(90, f"{reason}.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        return {**g_formula(plan, plan.means("natural", "controlled")), **split_means(plan)}
