"""The means that split the indirect effect, from the nodes' models."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import NoReturn

from causalmed.core.settings import refusal
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.gformula import Models
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits.formulas import node_formula
from causalmed.engine.fits.predictions import Model, fit_of
from causalmed.engine.fits.regression import Fit
from causalmed.estimands.questions import Question
from causalmed.estimands.splits import Split, chosen_split
from causalmed.models.formulas.terms import Factor, variables_of
from causalmed_graphs.errors import listing


def split_means(plan: Plan) -> Mapping[str, Quantity]:
    """The further means that split the indirect effect, for an approach that fits every node's own model.

    Args:
        plan: The approach's plan. Its `split` is "via", "through" or "paths", or None for no split.

    Returns:
        The means by name, to be returned from `compile` with the approach's own.
    """
    if plan.split == "paths":
        _check_linear(plan)
    if not (means := split_of(context_of(plan), asked_of(plan), plan.draw).means):
        return {}
    twins_model = cache(partial(marginal_model, plan)) if plan.split == "through" else None
    return Models(plan, twins_model, by_means=plan.split == "paths").means(list(means))


def split_of(context: Context, question: Question, draw: str) -> Split:
    """The split that the options ask for."""
    graph, options = context.graph, context.options

    def inputs(name: str) -> set[str]:
        return node_formula(graph, name, options.formulas).variables

    return chosen_split(graph, question, options, context.scale, draw, inputs)


def marginal_model(plan: Plan, name: str) -> Model:
    """A mediator's model given the exposure and the confounders alone."""
    later = {*plan.post_confounders, *plan.mediators}
    own = plan.fit(name)
    if later.isdisjoint(fit_of(own).inputs):
        return own
    # A confounder that acts only through an earlier mediator acts on this one once that mediator is left out.
    causes = set(fit_of(own).inputs)
    for earlier in reversed([*plan.post_confounders, *plan.mediators]):
        if earlier in causes:
            causes |= fit_of(plan.fit(earlier)).inputs
    on = [each for each in (*plan.confounders, plan.exposure) if each in causes]
    model = plan.fit(name, name=f"{name} marginal", on=on, paths=(plan.exposure, plan.exposure))
    if kept := sorted(later & fit_of(model).inputs):
        raise refusal(
            f"split='through' models {name!r} without the other mediators and post-exposure confounders, but its "
            f"declaration uses {listing(kept)} outside its formula. Remove that, or give split='via'.",
            "split",
        )
    context_of(plan).covarying.update(dict.fromkeys(fit_of(model).distribution_steps, later))
    return model


def _check_linear(plan: Plan) -> None:
    for name in (*plan.post_confounders, *plan.mediators, plan.outcome):
        fit = fit_of(plan.fit(name))
        if not fit.family.linear:
            _refuse(f"linear models, but {name!r} is {fit.family}", "Make it 'linear'")
        for term in _curves_and_products(plan, fit):
            _refuse(f"one coefficient for each arrow, but the model of {name!r} has {term}", "Remove that term")
    if plan.scale != "additive":
        _refuse(f"differences, which add up, and not the {plan.scale} scale", "Give scale='additive'")


def _curves_and_products(plan: Plan, fit: Fit) -> Iterator[str]:
    """The terms that make the slope of a node on a path depend on something that is not held fixed."""
    options, on_paths = context_of(plan).options, {*plan.post_confounders, *plan.mediators}
    held = {*options.fixed, *options.moderators}
    if fit.spec.variable.name == plan.outcome:
        held.add(plan.exposure)
    for term in fit.spec.formula.terms:
        moving = [factor for factor in term if not factor.variables <= held]
        is_slope = len(moving) == 1 and moving[0] == Factor(moving[0].text)
        if on_paths & variables_of(term) and not is_slope:
            yield f"the term {':'.join(map(str, term))}"
    if fit.spec.random is not None:
        yield from (f"a random slope on {name}" for name in sorted(on_paths & fit.spec.random.variables))
    if fit.spec.offset is not None and on_paths & fit.spec.offset.variables:
        yield f"the offset {fit.spec.offset}"


def _refuse(need: str, remedy: str) -> NoReturn:
    raise refusal(f"split='paths' needs {need}. {remedy}, or give split='through', which takes any model.", "split")
