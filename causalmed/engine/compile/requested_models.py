"""The family and the terms of a model that an approach asks for, where they are not simply its node's own."""

from collections.abc import Sequence

from causalmed.engine.compile.context import Context
from causalmed.engine.fits import formulas
from causalmed.engine.fits.borrowed_terms import implied_terms, spread_terms, with_borrowed_terms, with_terms
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import mean_family
from causalmed.models.families.learners import learner_family
from causalmed.models.formulas.terms import Formula, parse
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError


def requested_family(context: Context, own: Specification, name: str, learner: object, *, mean_only: bool) -> Family:
    if learner is None:
        return mean_family(own.family) if mean_only else own.family
    family = context.once(("learner", id(learner)), lambda: learner_family(learner, name))
    classifies, is_category = family.classifies, bool(own.variable.levels)
    if classifies != is_category and (classifies or not mean_only):
        kind = "classifier" if is_category else "regressor"
        raise OptionError(f"The model {name!r} predicts {own.variable.name!r}, so it needs a {kind}, not {family}.")
    return family


def requested_formula(
    context: Context,
    own: Specification,
    name: str,
    on: Sequence[str] | None,
    terms: Sequence[Sequence[str]],
    like: Sequence[str],
) -> Formula:
    """The user's formula for the model, if there is one. `Plan.fit` describes the other arguments."""
    graph, variable = context.graph, own.variable.name
    formula = own.formula if name == variable else formulas.node_formula(graph, variable)
    formula = formula if on is None else formulas.formula_on(graph, variable, on)
    text = formulas.formula_option(graph, name, context.options.formulas)
    if text is None or on is not None:
        formula = formula.plus((), terms)
    needed = graph.regressors(variable) if on is None else sorted(formula.variables)
    if text is not None and on is not None:
        formula = formulas.written(text, f"The formula of {name!r}", needed, graph)
    elif text is not None:
        formula = formulas.node_formula(graph, variable, {variable: text})
    elif like:
        formula = _with_terms_like(context, formula, variable, like)
    # A formula chooses how much of a repeated node's history counts, and the checks test that choice.
    present = [each for each in (*own.strata, context.options.by, variable, *formula.variables) if each]
    declared = graph.declared_name
    formulas.warn_of_omissions(declared(name), dict.fromkeys(map(declared, needed)), set(map(declared, present)))
    return formula


def with_path_terms(
    context: Context, question: Question, formula: Formula, paths: tuple[str, str], table: Table
) -> Formula:
    """An outcome model without the mediators gets the curves and products that the nodes' formulas imply."""
    graph = context.graph
    nodes = [*(node.name for node in graph.mediators), question.outcome]
    declared = {each: formulas.node_formula(graph, each, context.options.formulas) for each in nodes}
    implied = implied_terms(declared, question.exposure, question.outcome, paths)
    terms = implied.without(context.constants(question.subgroup)).terms
    return with_terms(formula, terms, rows_with(table, formula.variables))


def _with_terms_like(context: Context, formula: Formula, variable: str, like: Sequence[str]) -> Formula:
    graph, table = context.graph, rows_with(context.sample.table, formula.variables)
    lenders = {each: formulas.node_formula(graph, each, context.options.formulas) for each in like}
    formula = with_borrowed_terms(formula, variable, lenders, table)
    for lender, lent in lenders.items():
        variance, family = getattr(graph[lender], "variance", None), table.variables[lender].family
        if variance and variable in parse(variance).variables and family and family.link == "identity":
            formula = with_terms(formula, spread_terms(lender, lent, variable, table), table)
    return formula
