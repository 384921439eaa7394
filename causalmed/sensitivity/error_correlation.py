"""The effects when the mediator's and the outcome's errors are correlated (Imai, Keele and Yamamoto 2010).

Let z be the mediator's standardised error, as far as the data reveal it. With correlation ρ the outcome's error
has the mean ρσz, which its regression wrongly credits to the exposure and the mediator. Taking that out again
gives each counterfactual mean from the models as they were fitted.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import optimize, special

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import compilations, fresh_context, plan_for
from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.display import references
from causalmed.display.numbers import number
from causalmed.engine.compile.decomposing import as_asked
from causalmed.engine.compile.gformula import Models
from causalmed.engine.compile.plan import Plan, asked_of, average_over, context_of
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.expressions.quantities import Quantity, Scope, Value, apply
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.predictions import Model, fit_of
from causalmed.engine.fits.regression import LinearFit
from causalmed.engine.fits.targets import Mean
from causalmed.estimands.effects import is_additive
from causalmed.estimands.worlds import Drawn, Unfolding, World
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import family_named
from causalmed.recommend.compilation import Compilation
from causalmed.results.rows import keys_of, question_of, shown_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed.sensitivity.corrections import corrected_tables, solved, wants_intervals
from causalmed.sensitivity.rows import (
    Names,
    by_scenario,
    chosen_effects,
    effect_names,
    headline,
    in_a_sentence,
    scenarios,
)
from causalmed_graphs.errors import OptionError

_FAMILIES = (("linear", "linear"), ("linear", "probit"), ("probit", "linear"))
_OTHERWISE = "Otherwise, use e_values()."
_LARGEST = 0.9999


def error_correlation(result: Analysis, rho: object, asked: Names, data: object) -> Sensitivity:
    _check(result)
    # The natural effects, or the two parts of a disparity.
    varied = [effect for effect in shown_effects(result) if effect.natural or effect.requires == "disparity"]
    if not (indirect := [effect.name for effect in varied if effect.route == "indirect"]):
        raise OptionError(
            "The graph does not identify the indirect effect, so the result has none to vary. Estimate with "
            "allow_unidentified=True first."
        )
    effects = chosen_effects(asked, effect_names(result), [each.name for each in varied if each.main])
    grid = np.arange(-9, 10) / 10 if rho is None else rho
    rhos = scenarios(grid, "rho", lambda value: abs(value) < 1, "between -1 and 1")
    analyses = [_Correlated(each) for each in compilations(result, data, "The error correlation analysis")]
    errors = wants_intervals(result, analyses[0].program(0))
    found = [[solved(each.program(value), errors=errors) for each in analyses] for value in (0, *rhos)]
    table = by_scenario(corrected_tables(result, found, effects)[1:], [{"rho": value} for value in rhos])

    questions = [dict(answer.question.labels) for answer in analyses[0].answers]
    named = headline(result, [name for name in indirect if name in effects] or indirect)

    @cache
    def root(question: int, effect: str) -> float:
        return _root(lambda rho: sum(each.gap(rho, question, effect) for each in analyses))

    table["rho_at_null"] = [
        root(questions.index(question_of(key)), key["effect"])
        if key["effect"] in indirect and question_of(key) in questions
        else np.nan
        for key in keys_of(table)
    ]
    note("ρ is the correlation that hidden common causes give the two errors, the same at every exposure.")
    for name, variable in analyses[0].context.sample.table.variables.items():
        if name in analyses[0].modelled and variable.levels:
            note(f"The error of {name} is that of its latent normal score, which is higher for {variable.levels[1]}.")

    effect = in_a_sentence(result, {**questions[0], "effect": named})
    errors_of = f"the errors of {' and '.join(result.graph[name].title for name in analyses[0].modelled)}"
    return Sensitivity(
        title="Effects under correlated mediator and outcome errors",
        table=table,
        interpretation=f"A correlation of {number(root(0, named))} between {errors_of} would remove {effect}."
        if np.isfinite(root(0, named))
        else f"No correlation between {errors_of} would change the sign of {effect}.",
        citations=(references.ERROR_CORRELATION,),
        _draw=plots.curves(result, table, f"Correlation ρ of {errors_of}", every_effect=asked is not None),
    )


def _check(result: Analysis) -> None:
    graph, details = result.graph, result.details
    if len(graph.mediators) > 1 or graph.post_confounders:
        raise OptionError(f"The error correlation is for one mediator with no post-exposure confounder. {_OTHERWISE}")
    nodes = (graph.mediators[0], graph.outcome)
    if (families := tuple(details.families.get(node.name) for node in nodes)) not in _FAMILIES:
        raise OptionError(
            f"The error correlation needs normal errors, but the mediator is {families[0]} and the outcome is "
            f"{families[1]}. Declare both 'linear', or one 'linear' and the other 'probit'. {_OTHERWISE}"
        )
    if any(node.variance is not None or node.residuals == "observed" for node in nodes):
        raise OptionError(
            "The error correlation needs normal errors of one variance. Estimate without `variance` and "
            "residuals='observed', or use omitted_confounder()."
        )
    if any(node.random for node in nodes) or result.options.get("rare") or details.draw == "marginal":
        raise OptionError(
            "The error correlation cannot take `random` terms, a rare outcome or a marginal draw. Estimate with "
            f"approach='regression' and without them; clusters and a known prevalence can stay. {_OTHERWISE}"
        )
    if result.options.get("split") in ("through", "paths"):
        raise OptionError("The error correlation is for one mediator's whole effect. Estimate without `split`.")


class _Correlated:
    """One table's analysis at any ρ. The fits, and the averages that do not depend on ρ, are shared."""

    def __init__(self, compilation: Compilation) -> None:
        self.answers, self.context = compilation.program.answers, fresh_context(compilation)
        self.modelled = (self.context.graph.mediators[0].name, self.context.graph.outcome.name)
        self._plans = [plan_for(compilation, self.context, answer.question) for answer in self.answers]
        self._means = [_means_by_rho(plan) for plan in self._plans]
        own, ours = compilation.program.estimate, None
        if all(answer.means.keys() <= means(0).keys() for answer, means in zip(self.answers, self._means, strict=True)):
            ours = self.program(0).estimate
        if ours is None or not np.allclose(ours, own, rtol=1e-6, atol=1e-5 * np.ptp(own)):
            raise OptionError(
                "The error correlation is defined by the mediator's and the outcome's regressions, which are not "
                f"where the {compilation.approach.name} approach gets its effects. Estimate with approach='regression'."
            )

    def program(self, rho: float) -> Program:
        each = zip(self.answers, (means(rho) for means in self._means), strict=True)
        return Program(self.context, [Answer(a.question, {n: m[n] for n in a.means}, a.effects) for a, m in each])

    def gap(self, rho: float, question: int, effect: str) -> float:
        means, scope = self._means[question](rho), Scope(State(), self.context.sample.table)
        compared = next(each.uses for each in self.answers[question].effects if each.name == effect)
        first, second = (means[name].value(scope).item() for name in compared)
        if is_additive(self.context.scale):
            return float(first - second)
        # Imputations are pooled on the scale of the effect. Logs keep their sign where a mean reaches 0 or 1.
        link = special.logit if self.context.scale == "odds" else np.log
        top = 1 - 1e-15 if self.context.scale == "odds" else np.inf
        return float(np.subtract(*link(np.clip(np.abs([first, second]), 1e-300, top))))


def _root(gap: Callable[[float], float]) -> float:
    """The ρ nearest to 0 at which the effect vanishes, or NaN."""
    at_zero = gap(0)
    for edge in (0.5, -0.5, 0.9, -0.9, _LARGEST, -_LARGEST):
        if at_zero * gap(edge) < 0:
            return float(optimize.brentq(gap, 0, edge, xtol=1e-8))
    return np.nan


def _means_by_rho(plan: Plan) -> Callable[[float], Mapping[str, Quantity]]:
    name = plan.mediators[0]
    mediator, outcome = plan.fit(name), plan.fit(plan.outcome)
    if name not in fit_of(outcome).inputs:
        raise OptionError(f"The outcome's model leaves out {name}, so there is no indirect effect to vary. Add it.")
    mean = (_linear_outcome if fit_of(outcome).family.normal else _probit_outcome)(plan, mediator, outcome)

    unfolding: Unfolding[Quantity] = Unfolding([plan.exposure, name], Models(plan))

    def in_world(rho: float, world: World) -> Quantity:
        values, setting = unfolding.values(world), world.settings.get(name)
        exposure = {plan.exposure: values[plan.exposure]}
        if isinstance(setting, Drawn):
            return mean(rho, exposure, values[name], {plan.exposure: unfolding.lent(setting)[plan.exposure]})
        return mean(rho, exposure, values[name], exposure if setting is None else {})

    def means(rho: float) -> Mapping[str, Quantity]:
        return as_asked(plan, {m.name: in_world(rho, m.world) for m in plan.means("natural", "controlled", "total")})

    return means


_Given = Mapping[str, Value]
#: From ρ, the exposure, the mediator, and the exposure that the mediator was drawn under: nothing, if it is held.
_Mean = Callable[[float, _Given, Value, _Given], Quantity]


def _linear_outcome(plan: Plan, mediator: Model, outcome: Model) -> _Mean:
    """Regress z on the outcome's terms, giving g. The true predictor is the fitted one less ρσg.

    The errors' variance is the residuals' plus that of ρσg, so σ² = mean(residual²) / (1 - ρ² mean(g²)).
    """
    spec = replace(fit_of(outcome).spec, name="mediator's error", response=_error(plan, mediator), offset=None)
    credited = Model(context_of(plan).fit(spec, asked_of(plan).labels), Mean(spec.family))
    residual = _mean_square(plan, plan.observed(plan.outcome) - outcome.predict(), outcome)
    explained = _mean_square(plan, credited.predict(), outcome)

    def mean(rho: float, exposure: _Given, value: Value, _: _Given) -> Quantity:
        given = {**exposure, mediator.variable: value}
        sigma = apply(np.sqrt, residual / (1 - rho**2 * explained))
        return plan.average(outcome.predict(given)) - rho * sigma * plan.average(credited.predict(given))

    return mean


def _probit_outcome(plan: Plan, mediator: Model, outcome: Model) -> _Mean:
    """The fitted index is (η + ρz) / √(1 - ρ²), where η is the true one."""
    _check_spans(outcome, mediator)
    spread = apply(np.sqrt, _mean_square(plan, plan.observed(mediator.variable) - mediator.predict(), mediator))

    def mean(rho: float, exposure: _Given, value: Value, drawn_under: _Given) -> Quantity:
        fitted, rest = _index(outcome).predict({**exposure, mediator.variable: value}), np.sqrt(1 - rho**2)
        if not drawn_under:
            index = rest * fitted - rho * (value - mediator.predict(exposure)) / spread
        else:
            # The draw keeps its own error, so only the shift in its mean was wrongly credited.
            index = fitted - rho / rest * (mediator.predict(drawn_under) - mediator.predict(exposure)) / spread
        return plan.average(apply(special.ndtr, -index if asked_of(plan).level == 0 else index))

    return mean


def _error(plan: Plan, mediator: Model) -> Quantity:
    """The mediator's standardised error; for a probit model, its mean given the observed value."""
    observed = plan.observed(mediator.variable)
    if not fit_of(mediator).family.normal:
        return apply(partial(_score, fit_of(mediator).family), observed, _index(mediator).predict())
    residual = observed - mediator.predict()
    return residual / apply(np.sqrt, _mean_square(plan, residual, mediator))


def _score(family: Family, observed: Floats, index: Floats) -> Floats:
    return family.derivatives(observed, [index]).scores[0]


def _index(model: Model) -> Model:
    """The model, predicting its linear predictor."""
    return Model(fit_of(model), Mean(family_named("linear")))


def _mean_square(plan: Plan, quantity: Quantity, model: Model) -> Quantity:
    """Over the rows that the model was fitted to, whatever `at` says."""
    return average_over(plan, quantity * quantity, fit_of(model).table)


def _check_spans(outcome: Model, mediator: Model) -> None:
    fit = fit_of(outcome)
    assert isinstance(fit, LinearFit)
    terms, scope = fit.columns()[0], Scope(State(), fit.table)
    error = (scope.table.columns[mediator.variable] - mediator.predict().value(scope))[0]
    terms = terms / np.linalg.norm(terms, axis=0)
    if np.linalg.norm(error - terms @ np.linalg.lstsq(terms, error)[0]) > 1e-6 * np.linalg.norm(error):
        raise OptionError(
            f"For the error correlation, the probit model of {outcome.variable!r} must hold {mediator.variable!r} "
            f"itself and every term of its model ({fit_of(mediator).spec.formula}). "
            "Add them to the outcome's `formula`."
        )
