"""Marginal structural models (VanderWeele 2009; VanderWeele and Tchetgen Tchetgen 2017).

Weights remove the confounding of the exposure and of the mediators. In the weighted population the outcome
depends only on A and M, and the mediators only on A, so y_ij is a sum over the mediators' levels.
"""

from collections.abc import Mapping

from causalmed.extend import Advice, Approach, Mean, Plan, Quantity, Situation, draw_in_order


class MarginalStructuralModel(Approach):
    name, title = "msm", "marginal structural models"
    citations = (
        "VanderWeele TJ, Tchetgen Tchetgen EJ (2017). Mediation analysis with time varying exposures and "
        "mediators. Journal of the Royal Statistical Society B 79(3), 917-938.",
    )
    supports = (
        *("post_confounders", "several_mediators", "survival", "horizon"),
        "rare",
        "rare_case_control",
        "marginal_draw",
        "truncate",
        "learners",
        "regressor_mediators",
        "no_mediator",
        "dropout",
    )
    because = {
        "continuous_exposure": "weights from a continuous density are unstable",
        "continuous_mediators": "weights from a continuous density are unstable",
        "at": "its models are marginal",
        "conditional_draw": "its models are marginal",
    }
    draw = "marginal"

    def advise(self, situation: Situation) -> Advice:
        if situation.overlap is not None and situation.overlap < 0.5:
            return Advice(25, "Poor overlap will make its weights unstable.")
        if "post_confounders" in situation.features:
            return Advice(60, "It handles post-exposure confounders by weights, so it needs no model of them.")
        return Advice(30, "Its marginal draw gives analogues of the natural effects, which others give directly.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        exposure, a = plan.exposure, plan.contrast
        history = {name: [exposure, *plan.mediators[:k]] for k, name in enumerate(plan.mediators)}

        ratio = plan.share(exposure) / plan.fit(exposure).density()
        exposure_weights = plan.weights("exposure weights", ratio, balances={exposure: plan.confounders})
        for name in plan.mediators:
            stabiliser = plan.fit(name, name=f"{name} numerator", on=history[name])
            ratio = ratio * (stabiliser.density() / plan.fit(name).density())
        balances = dict.fromkeys(plan.mediators, plan.confounders) | {exposure: plan.confounders}
        joint_weights = plan.weights("joint weights", ratio, balances=balances)

        mediators = [
            plan.fit(name, name=f"{name} structural", on=history[name], weights=exposure_weights)
            for name in plan.mediators
        ]
        on = [exposure, *plan.mediators]
        outcome = plan.fit(plan.outcome, name=f"{plan.outcome} structural", on=on, weights=joint_weights)
        drawn = [draw_in_order(mediators, {exposure: value}) for value in a]

        def mean(record: Mean) -> Quantity:
            held = plan.control if record.mediators is None else drawn[record.mediators]
            return plan.average(outcome.predict({exposure: a[record.exposure], **held}))

        return {record.name: mean(record) for record in plan.means("natural", "controlled")}
