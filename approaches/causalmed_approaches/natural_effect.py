"""The natural effect model (Vansteelandt, Bekaert and Lange 2012; Lange, Vansteelandt and Bekaert 2012).

Repeat each row at several values of the exposure, and regress the outcome on two exposures: the one that
acts directly, and the one that acts through the mediators. The repeated rows' outcomes are imputed. A
censored outcome cannot be, so its rows are weighted by a ratio of mediator densities instead.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import prod
from numbers import Integral

from causalmed import OptionError
from causalmed.extend import Advice, Approach, Plan, Quantity, Situation, Value


class NaturalEffectModel(Approach):
    name, aliases, title = "natural_effect", ("ne",), "a natural effect model"
    citations = (
        "Vansteelandt S, Bekaert M, Lange T (2012). Imputation strategies for the estimation of natural direct "
        "and indirect effects. Epidemiologic Methods 1(1), 131-158.",
        "Lange T, Vansteelandt S, Bekaert M (2012). A simple unified approach for estimating natural direct and "
        "indirect effects. American Journal of Epidemiology 176(3), 190-195.",
    )
    supports = (
        *("continuous_exposure", "continuous_mediators", "several_mediators", "survival", "horizon"),
        *("at", "moderator", "disparity", "rare", "truncate", "learners", "regressor_mediators"),
        *("population", "dropout"),
    )
    because = {"rare_case_control": "its imputations need the outcome's risk"}
    settings = {"quantiles": 5}

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        if "truncate" in situation.features and "survival" not in situation.features:
            yield "It has weights to truncate only for a time-to-event outcome."
        exposure = situation.graph.exposure.name
        if "quantiles" in situation.options.settings and situation.kind(exposure) in ("binary", "categorical"):
            yield "It takes `quantiles` only for a continuous exposure."
        if "continuous_exposure" in situation.features and situation.learner(exposure) is not None:
            yield f"It needs quantiles of {exposure}, and a regressor gives only a mean."
        if "survival" in situation.features and "regressor_mediators" in situation.features:
            yield "For a time-to-event outcome it needs the mediators' densities, and a regressor gives only a mean."

    def advise(self, situation: Situation) -> Advice:
        if "survival" in situation.features:
            return Advice(45, "Censoring makes it weight by mediator densities, which costs precision.")
        return Advice(70, "It needs no mediator model and no weights, but adds a model of the effects themselves.")

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        exposure, copy, a = plan.exposure, f"{plan.exposure}_star", plan.contrast
        while copy in plan.graph:
            copy += "_"
        rows = plan.repeat(exposure, copy, _exposure_values(plan))
        at_copy = {exposure: plan.observed(copy)}
        family = plan.family(plan.outcome)

        imputed = weights = None
        if family.kind == "survival":
            direct, indirect = exposure, copy
            mediators = [plan.fit(name) for name in plan.mediators]
            ratio = prod(model.density(at_copy) / model.density() for model in mediators)
            assert isinstance(ratio, Quantity)
            weights = plan.weights("mediator weights", ratio, rows=rows)
        else:
            direct, indirect = copy, exposure
            imputed = plan.fit(plan.outcome).mean(at_copy)
        products = [[direct, indirect]] if plan.graph.outcome.interaction else []
        model = plan.fit(
            plan.outcome,
            name="natural effects",
            on=plan.confounders,
            terms=[[direct], [indirect], *products],
            paths=(direct, indirect),
            response=imputed,
            weights=weights,
            rows=rows,
        )
        means = {
            mean.name: plan.average(model.predict({direct: a[mean.exposure], indirect: a[mean.mediators]}))
            for mean in plan.means("natural")
            if mean.mediators is not None
        }
        if family.hazard_ratios and plan.horizon is None:
            plan.note("Relative hazards from two Cox models cannot be compared, so the four-way split needs a horizon.")
            return means
        outcome = plan.fit(plan.outcome)
        for mean in plan.means("controlled"):
            means[mean.name] = plan.average(outcome.predict({exposure: a[mean.exposure], **plan.control}))
        return means


def _exposure_values(plan: Plan) -> Sequence[Value]:
    """Each level of the exposure, or quantiles of its distribution given the confounders."""
    if levels := plan.codes(plan.exposure):
        return levels
    count = plan.settings["quantiles"]
    if not isinstance(count, Integral) or not 2 <= int(count) <= 100:
        raise OptionError(f"quantiles={count!r} is not valid: give a whole number from 2 to 100.")
    model = plan.fit(plan.exposure)
    return [model.quantile((k + 0.5) / int(count)) for k in range(count)]
