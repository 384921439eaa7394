"""Terms that an auxiliary model takes from the nodes' own regressions, so that it is no stiffer than they are."""

from collections.abc import Iterable, Mapping
from itertools import chain, combinations_with_replacement, product

import numpy as np

from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Factor, Formula, Term, variables_of
from causalmed.models.table import Table

_MOST_CROSSED = 5


def with_borrowed_terms(formula: Formula, variable: str, lenders: Mapping[str, Formula], table: Table) -> Formula:
    """The formula of `variable`, with those terms of each lender's formula that are in its variables.

    Where a lender's model has variable:x, this one gets lender:x, as Bayes' rule gives.
    """
    lent = (
        tuple(Factor(lender) if factor == Factor(variable) else factor for factor in term)
        for lender, each in lenders.items()
        for term in each.terms
    )
    return with_terms(formula, lent, table)


def spread_terms(lender: str, formula: Formula, variable: str, table: Table) -> list[Term]:
    """What a normal node lends when `variable` changes its variance.

    The log odds of `variable` are then quadratic in the node's residual. So they hold its square, its products with
    its own terms, and, where those are few enough, their products with each other.
    """
    own = [term for term in formula.terms if term and variable not in variables_of(term)]
    parts: list[Term] = [(Factor(lender),), *own]
    pairs = combinations_with_replacement(parts, 2) if len(own) <= _MOST_CROSSED else product(parts[:1], parts)
    numbers = [factor for factor in chain(*parts) if not factor.computed and not table.variables[factor.text].levels]
    squares: dict[Term, Term] = {(factor,): (Factor(f"I({factor}**2)", computed=True),) for factor in numbers}
    return [squares.get(one, one) if one == other else tuple(dict.fromkeys(one + other)) for one, other in pairs]


def implied_terms(declared: Mapping[str, Formula], exposure: str, outcome: str, paths: tuple[str, str]) -> Formula:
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


def with_terms(formula: Formula, terms: Iterable[Term], table: Table) -> Formula:
    """The formula with each of those terms that is in its variables and adds to what it spans."""
    allowed = formula.variables
    for term in terms:
        variables = variables_of(term)
        if not variables <= allowed or set(term) in map(set, formula.terms):
            continue
        # A spline spans the straight line that is already there, and so replaces it.
        others = tuple(each for each in formula.terms if variables_of(each) != variables)
        width = _width(formula, table)
        candidates = (Formula((*kept, term)) for kept in (formula.terms, others))
        formula = next((each for each in candidates if _width(each, table) > width), formula)
    return formula


def _width(formula: Formula, table: Table) -> int:
    """The number of its columns; 0 if they are collinear."""
    x = Design(formula, table).matrix(table)
    if not np.isfinite(x).all():
        return 0
    lengths = np.linalg.norm(x, axis=0)
    return int(x.shape[1]) if lengths.all() and np.linalg.matrix_rank(x / lengths) == x.shape[1] else 0
