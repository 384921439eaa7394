"""The g-formula (Robins 1986; VanderWeele and Tchetgen Tchetgen 2017).

Fit each post-exposure confounder L, each mediator M and the outcome, at every visit. For y_ij, all but the mediators
follow exposure i. The mediators are those of a twin who lives under j, or of anyone who does, or are drawn under j
given the person's own history (Zheng and van der Laan 2017).
"""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Literal

from causalmed.extend import Advice, Approach, Plan, Quantity, Situation, g_formula, split_means
from causalmed_approaches.regression import Regression


class GFormula(Approach):
    name, title = "gformula", "the g-formula"
    citations = (
        "Robins J (1986). A new approach to causal inference in mortality studies with a sustained exposure "
        "period: application to control of the healthy worker survivor effect. Mathematical Modelling 7, 1393-1512.",
        "VanderWeele TJ, Tchetgen Tchetgen EJ (2017). Mediation analysis with time varying exposures and "
        "mediators. Journal of the Royal Statistical Society B 79(3), 917-938.",
    )
    supports = (
        *Regression.supports,
        "post_confounders",
        "conditional_draw",
        "marginal_draw",
        "history_draw",
        "visits",
        "repeated_mediator",
    )
    because = {"regressor_mediators": Regression.because["regressor_mediators"]}
    settings = {"lags": None}

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        if (lags := situation.options.settings.get("lags")) is not None:
            if not _has_visits(situation):
                yield "`lags` is for a study with `visits`: leave out `lags`."
            elif isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 0:
                yield "`lags` must be a whole number of earlier visits."
        if _has_visits(situation) and "survival" in situation.features and "horizon" not in situation.features:
            yield "Over visits it compares risks: give a `horizon`."

    def advise(self, situation: Situation) -> Advice:
        features = situation.features
        if visits := _has_visits(situation):
            return Advice(85, f"The study has {visits}. It models each in turn, given the history before it.")
        if "post_confounders" in features and "no_mediator" not in features:
            return Advice(
                85,
                f"The study has {features['post_confounders']}, which it integrates over without "
                "weights. It gives randomised analogues of the natural effects, and the true total effect.",
            )
        if "post_confounders" in features:
            return Advice(85, f"The study has {features['post_confounders']}, which it integrates over.")
        return Advice(80, "With no post-exposure confounder, its conditional draw equals the regression approach.")

    def usual_draw(self, situation: Situation) -> Literal["conditional", "history"]:
        """A twin may die first, so a time to an event over visits has only the draw on the person's own history."""
        return "history" if _has_visits(situation) and "survival" in situation.features else "conditional"

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        return {**g_formula(plan, plan.means("natural", "controlled", "total")), **split_means(plan)}


def _has_visits(situation: Situation) -> str | None:
    return situation.features.get("visits") or situation.features.get("repeated_mediator")
