"""The g-formula (Robins 1986; VanderWeele and Tchetgen Tchetgen 2017).

Fit each post-exposure confounder L, each mediator M and the outcome. For y_ij, take M's distribution under
exposure j with L integrated out, and average the outcome over that and, independently, over L under i.
"""

from collections.abc import Iterator, Mapping

from causalmed.extend import Advice, Approach, Plan, Quantity, Situation, Value, draw_in_order, split_means


class GFormula(Approach):
    name, title = "gformula", "the g-formula"
    citations = (
        "Robins J (1986). A new approach to causal inference in mortality studies with a sustained exposure "
        "period: application to control of the healthy worker survivor effect. Mathematical Modelling 7, 1393-1512.",
        "VanderWeele TJ, Tchetgen Tchetgen EJ (2017). Mediation analysis with time varying exposures and "
        "mediators. Journal of the Royal Statistical Society B 79(3), 917-938.",
    )
    supports = (
        "competing_event",
        *("post_confounders", "continuous_exposure", "continuous_mediators", "several_mediators", "survival"),
        *("horizon", "random", "at", "rare", "rare_case_control", "conditional_draw", "marginal_draw", "learners"),
        "matched",
        *("split", "moderator", "disparity", "latent"),
    )
    because = {"regressor_mediators": "it draws from their distribution, and a regressor gives only a mean"}

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        if "marginal_draw" in situation.features:
            options = {"at": "`at`", "moderator": "a moderator", "split": "a `split`", "disparity": "a disparity"}
            for feature, words in options.items():
                if feature in situation.features:
                    yield f"It cannot take {words} with a marginal draw, which is from the whole population."

    def advise(self, situation: Situation) -> Advice:
        if "post_confounders" in situation.features:
            return Advice(
                85,
                f"The study has {situation.features['post_confounders']}, which it integrates over without "
                "weights. It gives randomised analogues of the natural effects, and the true total effect.",
            )
        return Advice(80, "With no post-exposure confounder, its conditional draw equals the regression approach.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        post = [plan.fit(name) for name in plan.post_confounders]
        mediators = [plan.fit(name) for name in plan.mediators]
        outcome = plan.fit(plan.outcome)
        exposed = [{plan.exposure: value} for value in plan.contrast]

        def draw_mediators(j: int) -> dict[str, Quantity]:
            drawn = draw_in_order([*post, *mediators], exposed[j])
            return {name: drawn[name] for name in plan.mediators}

        def predicted(i: int, m: Mapping[str, Value]) -> Quantity:
            return outcome.predict({**exposed[i], **draw_in_order(post, exposed[i]), **m})

        def mean(i: int, m: Mapping[str, Quantity]) -> Quantity:
            if plan.draw == "marginal":
                return plan.average_over_population_draw(m, lambda values: predicted(i, values))
            return plan.average(predicted(i, m))

        drawn = [draw_mediators(j) for j in (0, 1)]
        means = {f"y{i}{j}": mean(i, drawn[j]) for i in (0, 1) for j in (0, 1)}
        if plan.control:
            means |= {f"y{i}m": plan.average(predicted(i, plan.control)) for i in (0, 1)}
        # In the true total effect, one and the same L acts on the mediators and on the outcome.
        worlds: list[dict[str, Value]] = [{**a, **draw_in_order([*post, *mediators], a)} for a in exposed]
        means |= {f"y{i}": plan.average(outcome.predict(worlds[i])) for i in (0, 1)}
        return {**means, **split_means(plan)}
