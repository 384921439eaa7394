"""The family and the terms of a model that an approach asks for, where they are not simply its node's own.

An auxiliary model borrows terms from the nodes' own regressions, so that it is no stiffer than they are.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations_with_replacement, product

from causalmed.engine.compile.context import Context
from causalmed.engine.fits import formulas
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.estimands.worlds import after_baseline
from causalmed.models.families.base import Family
from causalmed.models.families.catalogue import mean_family
from causalmed.models.families.learners import learner_family
from causalmed.models.formulas.terms import Factor, Formula, Term, parse, variables_of
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError

_MOST_CROSSED = 5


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
    elif text is not None and name != variable:
        formula = formulas.node_formula(graph, variable, {variable: text})
    elif text is None and like:
        formula = _with_terms_like(context, formula, variable, like)
    # A formula chooses how much of a repeated node's history counts, and the checks test that choice.
    present = [each for each in (*own.strata, context.options.by, variable, *formula.variables) if each]
    declared = graph.declared_name
    formulas.warn_of_omissions(declared(name), dict.fromkeys(map(declared, needed)), set(map(declared, present)))
    return formula


def with_path_terms(
    context: Context, question: Question, variable: str, formula: Formula, paths: tuple[str, str], table: Table
) -> Formula:
    """A model without the earlier mediators gets the curves and products that the nodes' formulas imply."""
    graph = context.graph
    peers = formulas.earlier_in_group(graph, variable)
    left_out = [each for each in after_baseline(graph, variable) if each not in (question.exposure, *peers)]
    declared = {variable: formulas.node_formula(graph, variable, context.options.formulas)}
    for name in reversed(left_out):
        if variable == question.outcome or any(name in later.variables for later in declared.values()):
            declared = {name: formulas.node_formula(graph, name, context.options.formulas), **declared}
    implied = _implied_terms(declared, question.exposure, variable, paths).terms
    if graph.moderation:
        implied += tuple(_powers(term, table) for term in _substituted(declared, question.exposure, variable, paths))
    terms = Formula(implied).without(context.constants(question.subgroup)).terms
    return formulas.with_terms(formula, terms, rows_with(table, formula.variables))


def _with_terms_like(context: Context, formula: Formula, variable: str, like: Sequence[str]) -> Formula:
    graph, table = context.graph, rows_with(context.sample.table, formula.variables)
    lenders = {each: formulas.node_formula(graph, each, context.options.formulas) for each in like}
    formula = _with_borrowed_terms(formula, variable, lenders, table)
    for lender, lent in lenders.items():
        variance, family = getattr(graph[lender], "variance", None), table.variables[lender].family
        if variance and variable in parse(variance).variables and family and family.link == "identity":
            formula = formulas.with_terms(formula, _spread_terms(lender, lent, variable, table), table)
        formula = formulas.with_terms(formula, _moderator_terms(lent, variable, set(graph.moderation), table), table)
    return formula


def _with_borrowed_terms(formula: Formula, variable: str, lenders: Mapping[str, Formula], table: Table) -> Formula:
    """The formula of `variable`, with those terms of each lender's formula that are in its variables.

    Where a lender's model has variable:x, this one gets lender:x, as Bayes' rule gives.
    """
    lent = (
        tuple(Factor(lender) if factor == Factor(variable) else factor for factor in term)
        for lender, each in lenders.items()
        for term in each.terms
    )
    return formulas.with_terms(formula, lent, table)


def _spread_terms(lender: str, formula: Formula, variable: str, table: Table) -> list[Term]:
    """What a normal node lends when `variable` changes its variance.

    The log odds of `variable` are then quadratic in the node's residual. So they hold its square, its products with
    its own terms, and, where those are few enough, their products with each other.
    """
    own = [term for term in formula.terms if term and variable not in variables_of(term)]
    parts: list[Term] = [(Factor(lender),), *own]
    pairs = combinations_with_replacement(parts, 2) if len(own) <= _MOST_CROSSED else product(parts[:1], parts)
    return [_powers(one + other, table) for one, other in pairs]


def _moderator_terms(formula: Formula, variable: str, moderators: set[str], table: Table) -> Iterator[Term]:
    """What a node lends when a moderator changes the effect of `variable` on it.

    The log odds of `variable` then hold the product of that effect with the node's mean.
    """
    rest = {term: tuple(factor for factor in term if factor != Factor(variable)) for term in formula.terms}
    for term, moderating in rest.items():
        if term != moderating and moderators & variables_of(moderating):
            yield from (_powers(moderating + other, table) for other in rest.values())


def _powers(factors: Term, table: Table) -> Term:
    """A product in which a number that is repeated becomes its power, and any other factor stands once."""
    term = []
    for factor, count in Counter(factors).items():
        is_power = count > 1 and not factor.computed and not table.variables[factor.text].levels
        term.append(Factor(f"I({factor}**{count})", computed=True) if is_power else factor)
    return tuple(term)


def _substituted(declared: Mapping[str, Formula], exposure: str, outcome: str, paths: tuple[str, str]) -> list[Term]:
    """The outcome's terms, multiplied out with each mediator's own terms in its place.

    A moderator of both stages so gives the square that the indirect effect has in it (Hayes 2015).
    """
    found: dict[Factor, list[Term]] = {}
    for name, formula in declared.items():
        path, terms = paths[name != outcome], list[Term]()
        for term in formula.terms:
            choices = (found.get(factor, [(factor.renamed(exposure, path),)]) for factor in term)
            terms += [tuple(sorted(chain(*chosen), key=str)) for chosen in product(*choices)]
        found[Factor(name)] = list(dict.fromkeys(terms))
    return found[Factor(outcome)]


def _implied_terms(declared: Mapping[str, Formula], exposure: str, outcome: str, paths: tuple[str, str]) -> Formula:
    """What the formulas of the mediators and the outcome imply for the outcome when the mediators are left out.

    The outcome's own terms in the exposure are on the direct path. The mediators' are on the mediated one, and so
    is whatever modifies a mediator's effect.
    """
    direct, mediated = paths
    mediators = declared.keys() - {outcome}
    terms = []
    for name, formula in declared.items():
        for term in formula.terms:
            path = direct if name == outcome else mediated
            factors = (
                Factor(mediated) if each.variables & mediators else each.renamed(exposure, path) for each in term
            )
            terms.append(tuple(dict.fromkeys(factors)))
    return Formula(tuple(terms))
