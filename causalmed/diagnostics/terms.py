"""Terms that a model may lack: curves, the categories of a code, and products."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.caching import cached_property
from causalmed.diagnostics.evidence import Evidence, Points, in_groups
from causalmed.diagnostics.refit import WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy, spline, square
from causalmed.diagnostics.residuals import cluster_means, mean_residuals
from causalmed.diagnostics.score_tests import PRECISION, Residuals, Test, least, score_tests, standardised
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed.models.table import Table
from causalmed_graphs.errors import listing
from causalmed_graphs.nodes import Outcome
from causalmed_graphs.timeline import Timeline

CURVES, CODE, PRODUCTS = "curves", "code", "products"
# A confounder with this few values is tested only as a code. One with more, up to the second, both ways.
_FEW_VALUES, _MOST_CODES, _FEWEST_ROWS_PER_CODE = 8, 60, 10
_SPLINE_SIZES = (4, 8, 14)
_WIDEST_PRODUCT = 24
# How many columns a model is tested with: this many for each of its own, and never fewer than the least.
_COLUMNS_PER_COEFFICIENT, _LEAST_COLUMNS, _CHEAP_CELLS = 6, 48, 2**17
_COLUMNS_PER_TERM = 2
_ROUNDING = 1e-4


class Candidate(NamedTuple):
    check: str
    #: The variables that it is in. The residuals are drawn against the last.
    names: tuple[str, ...]
    width: int
    columns: Callable[["Columns"], Array]
    terms: tuple[Term, ...] = ()


class Columns:
    """The standardised columns of one table's factors, each made once."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._factors: dict[Factor, Array] = {}
        self._sorted: dict[str, Array] = {}

    def of(self, factor: Factor) -> Array:
        if factor not in self._factors:
            if factor.computed or len(self.table.variables[factor.text].levels or ()) > 2:
                columns = Design(Formula(((), (factor,))), self.table).matrix(self.table).T[1:]
            else:
                columns = self.table.columns[factor.text][None]
            self._factors[factor] = standardised(columns)
        return self._factors[factor]

    def width(self, factor: Factor) -> int:
        if factor.computed:
            return len(self.of(factor))
        return max(len(self.table.variables[factor.text].levels or ()) - 1, 1)

    def product(self, term: Term) -> Array:
        return reduce(lambda left, right: (left[:, None] * right).reshape(-1, left.shape[1]), map(self.of, term))

    def hinges(self, name: str, count: int) -> Array:
        """A broken line: it finds what a spline would, and costs less."""
        x = self.of(Factor(name))
        some = np.sort(x[0, :: max(x.size // 2000, 1)])
        knots = some[((np.arange(count) + 0.5) / count * len(some)).astype(np.intp)]
        return np.maximum(x - knots[:, None], 0)

    def values(self, name: str) -> Array:
        """Its distinct values, if they are few enough to be codes; otherwise more than that many of them."""
        if name not in self._sorted:
            column = self.table.columns[name]
            first = np.unique(column[: 4 * _MOST_CODES])
            self._sorted[name] = first if len(first) > _MOST_CODES else np.unique(column)
        return self._sorted[name]

    def indicators(self, name: str, values: Array) -> Array:
        return (self.table.columns[name] == values[1:, None]).astype(PRECISION)


class Candidates:
    """What one model could gain, the most important first: a wide model is not tested with all of them."""

    def __init__(self, model: WorkingModel, columns: Columns) -> None:
        self.columns, self._refit = columns, model.refit
        self.terms = [term for term in stated_terms(model.fits[0]).terms if term]
        self.present = set(map(frozenset, self.terms))
        #: The factors of one variable that stand alone as terms, by that variable.
        self.factors: dict[str, list[Factor]] = {}
        for factor, *others in self.terms:
            if not others and len(factor.variables) == 1:
                self.factors.setdefault(min(factor.variables), []).append(factor)
        # Of a history, the latest visits are the likeliest to matter.
        names = list(reversed(self.factors) if isinstance(model.refit.graph, Timeline) else self.factors)
        self.confounders = [name for name in names if model.refit.role_of(name) == "confounder"]
        self.exposures = [name for name in names if model.refit.role_of(name) == "exposure"]
        self.mediators = [name for name in names if name not in (*self.confounders, *self.exposures)]

    def __iter__(self) -> Iterator[Candidate]:
        for name in (*self.exposures, *self.mediators):
            yield from self._square(name)
        for name in (*self.mediators, *self.confounders):
            yield from self._products(self.exposures, [name])
        for name in self.confounders:
            yield from self._code(name)
            yield from self._square(name)
        for name in (*self.exposures, *self.mediators, *self.confounders):
            yield from self._spline(name)
        yield from self._products(self.mediators, self.confounders)
        for names in (self.mediators, self.confounders):
            for index, name in enumerate(names):
                yield from self._products(names[:index], [name])
        yield from self._triple_products()

    @cached_property
    def _codes(self) -> Mapping[str, Array]:
        """The values of each confounder that could be a code."""
        found = {}
        for name in self.confounders:
            if (
                self._is_number(name)
                and name in self._refit.study.graph
                and name not in self._refit.original.in_expressions
            ):
                values = self.columns.values(name)
                most = min(_MOST_CODES, self.columns.table.size // _FEWEST_ROWS_PER_CODE)
                if 2 < len(values) <= most and (len(values) <= _FEW_VALUES or not (values % 1).any()):
                    found[name] = values
        return found

    def _is_number(self, name: str) -> bool:
        return self.columns.table.variables[name].levels is None

    def _can_bend(self, name: str, columns: int) -> bool:
        """Whether a curve of this many columns is wider than the present one, and the values are enough for it."""
        if not self._is_number(name) or 0 < len(self._codes.get(name, ())) <= _FEW_VALUES:
            return False
        return sum(map(self.columns.width, self.factors[name])) < columns < len(self.columns.values(name))

    def _code(self, name: str) -> Iterator[Candidate]:
        if (values := self._codes.get(name)) is not None:
            yield Candidate(CODE, (name,), len(values) - 1, partial(Columns.indicators, name=name, values=values))

    def _square(self, name: str) -> Iterator[Candidate]:
        if self.factors[name] == [Factor(name)] and self._can_bend(name, 2):
            columns = partial(Columns.product, term=(Factor(name), Factor(name)))
            yield Candidate(CURVES, (name,), 1, columns, ((square(name),),))

    def _spline(self, name: str) -> Iterator[Candidate]:
        for size in (*_SPLINE_SIZES, 3):
            if self._can_bend(name, size):
                columns = partial(Columns.hinges, name=name, count=size)
                yield Candidate(CURVES, (name,), size, columns, ((spline(name, size),),))
                return

    def _products(self, firsts: Sequence[str], seconds: Sequence[str]) -> Iterator[Candidate]:
        for first in firsts:
            for second in seconds:
                for left in self.factors[first]:
                    for right in self.factors[second]:
                        yield from self._product((left, right), (first, second))

    def _triple_products(self) -> Iterator[Candidate]:
        for exposure in self.exposures:
            for term in self.terms:
                names = sorted(Formula((term,)).variables)
                if len(term) == len(names) == 2 and exposure not in names and self.factors.keys() >= {*names}:
                    yield from self._product((self.factors[exposure][0], *term), (exposure, *names))

    def _product(self, term: Term, names: tuple[str, ...]) -> Iterator[Candidate]:
        width = prod(map(self.columns.width, term))
        if frozenset(term) not in self.present and width <= _WIDEST_PRODUCT:
            parts = (part for size in range(2, len(term) + 1) for part in combinations(term, size))
            yield Candidate(PRODUCTS, names, width, partial(Columns.product, term=term), tuple(parts))


def missing_terms(model: WorkingModel) -> list[Evidence]:
    """The evidence for each check's likeliest term, and for any other with a small p-value."""
    fits = model.linear_fits
    columns = [Columns(fit.table) for fit in fits]
    candidates, complete = _affordable(Candidates(model, columns[0]), model, fits[0])
    if not candidates:
        return []
    clusters = model.refit.sample.clusters
    sets = [(each, own) for fit, own in zip(fits, columns, strict=True) for each in mean_residuals(fit, clusters)]
    by_set = [score_tests(each, _blocks(candidates, own, model), model.refit, refitting=True) for each, own in sets]
    by_check: dict[tuple[str, str], list[tuple[Candidate, Test]]] = {}
    for candidate, *tests in zip(candidates, *by_set, strict=True):
        node = candidate.names[0] if candidate.check == CODE else model.node
        by_check.setdefault((node, candidate.check), []).append((candidate, least(tests)))

    found = []
    for (node, check), tested in by_check.items():
        smallest = min(test.p_value for _, test in tested)
        remark = "" if complete or check == CODE else f"The model is wide, so only {len(tested):,} were tested."
        for candidate, test in tested:
            if test.p_value == smallest or test.p_value * len(tested) < 0.05:
                found.append(
                    Evidence(
                        node,
                        check,
                        min(test.p_value * len(tested), 1.0),
                        _fault(candidate),
                        [_remedy(candidate, model)],
                        test.strength,
                        remark,
                        points=partial(_points, candidate, _without_columns(sets[0][0]), model.node),
                        variables=candidate.names,
                    )
                )
    return found


def _blocks(candidates: Sequence[Candidate], columns: Columns, model: WorkingModel) -> Iterator[Array]:
    """Under `variation` a term comes with its cluster means, so only what it adds within clusters counts."""
    refit = model.refit
    for block in (candidate.columns(columns) for candidate in candidates):
        if refit.options.variation is None:
            yield block
            continue
        within = block - cluster_means(block, columns.table, refit)
        yield within if np.abs(within).max() > _ROUNDING else block


def _affordable(candidates: Candidates, model: WorkingModel, fit: LinearFit) -> tuple[list[Candidate], bool]:
    """The first candidates, up to a cost in keeping with the fit's own; and whether those are all."""
    graph = model.refit.graph
    sharing = max(len(graph.declared.mediators) / 3, 1) if model.role == "mediator" else 1
    coefficients = min(len(fit.design.names), _COLUMNS_PER_TERM * len(fit.spec.formula.terms))
    room = max(_COLUMNS_PER_COEFFICIENT * coefficients, _LEAST_COLUMNS, _CHEAP_CELLS / fit.table.size)
    room /= sharing
    # A whole number such as age has many values, whose indicators must not crowd out the other terms.
    room_for_codes = room
    chosen: list[Candidate] = []
    for candidate in candidates:
        if room <= 0:
            return chosen, False
        if candidate.width * _FEWEST_ROWS_PER_CODE > fit.table.size:
            continue
        if candidate.check != CODE:
            room -= candidate.width
        elif room_for_codes > 0:
            room_for_codes -= candidate.width
        else:
            continue
        chosen.append(candidate)
    return chosen, True


def _fault(candidate: Candidate) -> str:
    names = listing(candidate.names)
    if candidate.check == CODE:
        return f"takes {names} as a number, but its values act like the codes of categories"
    return f"misses a curve in {names}" if candidate.check == CURVES else f"misses the product of {names}"


def _remedy(candidate: Candidate, model: WorkingModel) -> Remedy:
    if candidate.check == CODE:
        return Remedy(candidate.names[0], {"categorical": True})
    roles = set(map(model.refit.role_of, candidate.names))
    node = model.refit.graph[model.node] if model.role and model.is_nodes_own else None
    if isinstance(node, Outcome) and not node.interaction and roles >= {"exposure", "mediator"}:
        return Remedy(model.node, {"interaction": True}, model.name, candidate.terms)
    bends_a_path = candidate.check == CURVES and roles != {"confounder"}
    return Remedy(model.node, model=model.name, terms=candidate.terms, bends_a_path=bends_a_path)


def _without_columns(residuals: Residuals) -> Residuals:
    """What a plot needs of them, so that a wide model's columns are not kept for it."""
    return Residuals(residuals.table, residuals.scores, residuals.information, residuals.weights, np.empty((0, 0)))


def _points(candidate: Candidate, residuals: Residuals, node: str) -> Points:
    *others, name = candidate.names
    table, label = residuals.table, f"Residual of {node}"
    scores, information = residuals.scores, residuals.information
    if others:
        # A product shows as a slope in one variable that changes with the other.
        centred = prod(table.columns[other] - table.columns[other].mean() for other in others)
        scores, information = scores * centred, information * centred**2
        label = f"Residual slope of {node} in {' × '.join(others)}"
    x, observed, error = in_groups(table.columns[name], scores, information, residuals.weights)
    return Points(name, label, x, observed, error, np.zeros(len(x)))
