"""Terms that a model may lack: curves, the categories of a code, products, and earlier visits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.diagnostics.evidence import LEVEL, Evidence, Points
from causalmed.diagnostics.refit import Refit, WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy, reading_of, spline, square
from causalmed.diagnostics.residuals import cluster_means, mean_residuals
from causalmed.diagnostics.score_tests import (
    MOST_CODES,
    Columns,
    Residuals,
    Test,
    likeliest,
    score_tests,
)
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.history import Reading, histories
from causalmed.models.formulas.terms import Factor, Term, variables_of
from causalmed.models.table import Table
from causalmed_graphs.errors import listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Outcome
from causalmed_graphs.timeline import Timeline

CURVES, CODE, PRODUCTS, EARLIER_VISITS = "curves", "code", "products", "earlier visits"
# A confounder with this few values is tested only as a code. One with more may be tested both ways.
_FEW_VALUES, _FEWEST_ROWS_PER_CODE = 8, 10
_SPLINE_SIZES = (4, 8, 14)
_WIDEST_PRODUCT = 24
# How many columns a model is tested with: this many for each of its own, and never fewer than the least.
_COLUMNS_PER_COEFFICIENT, _LEAST_COLUMNS, _CHEAP_CELLS = 6, 48, 2**17
_COLUMNS_PER_TERM = 2
_ROUNDING = 1e-4
# Of each node, a model before the last is tested with this many of the latest visits that it lacks, and the first.
_NEAREST = 2


class Candidate(NamedTuple):
    check: str
    #: The variables that it is in. The residuals are drawn against the last.
    names: tuple[str, ...]
    width: int
    columns: Callable[[Columns], Floats]
    terms: tuple[Term, ...] = ()


class Candidates:
    """What one model could gain, the most important first: a wide model is not tested with all of them."""

    def __init__(self, model: WorkingModel) -> None:
        self.columns, self._refit = Columns(model.fits[0].table), model.refit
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
    def _codes(self) -> Mapping[str, Floats]:
        """The values of each confounder that could be a code."""
        refit, found = self._refit, {}
        most = min(MOST_CODES, self.columns.table.size // _FEWEST_ROWS_PER_CODE)
        for name in self.confounders:
            if self._is_number(name) and name in refit.study.graph and name not in refit.original.in_expressions:
                values = self.columns.values(name)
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
        for names in product(firsts, seconds):
            for term in product(*(self.factors[name] for name in names)):
                yield from self._product(term, names)

    def _triple_products(self) -> Iterator[Candidate]:
        for exposure in self.exposures:
            for term in self.terms:
                names = sorted(variables_of(term))
                if len(term) == len(names) == 2 and exposure not in names and self.factors.keys() >= {*names}:
                    yield from self._product((self.factors[exposure][0], *term), (exposure, *names))

    def _product(self, term: Term, names: tuple[str, ...]) -> Iterator[Candidate]:
        width = prod(map(self.columns.width, term))
        if frozenset(term) not in self.present and width <= _WIDEST_PRODUCT:
            parts = (part for size in range(2, len(term) + 1) for part in combinations(term, size))
            yield Candidate(PRODUCTS, names, width, partial(Columns.product, term=term), tuple(parts))


def missing_terms(model: WorkingModel) -> list[Evidence]:
    """The evidence for each check's likeliest term, and for any other with a small p-value."""
    candidates, complete = _affordable(model)
    if not candidates:
        return []
    sets = mean_residuals(model)
    tests = score_tests(sets, candidates, partial(_block, model.refit), model.refit, jackknife=True)
    by_check: dict[tuple[str, str], list[tuple[Candidate, Test]]] = {}
    for candidate, test in zip(candidates, tests, strict=True):
        node = candidate.names[0] if candidate.check == CODE else model.node
        by_check.setdefault((node, candidate.check), []).append((candidate, test))

    # A wide model's columns are not kept for a plot.
    found, plotted = [], replace(sets[0], columns=np.empty((0, 0)))
    for (node, check), tested in by_check.items():
        smallest = min(test.p_value for _, test in tested)
        remark = "" if complete or check == CODE else f"The model is wide, so only {len(tested):,} were tested."
        for candidate, test in tested:
            p_value = min(test.p_value * len(tested), 1.0)
            if test.p_value == smallest or p_value < LEVEL:
                evidence = Evidence(node, check, p_value, _fault(candidate), [_remedy(candidate, model)], test.strength)
                points = partial(_points, candidate, plotted, model.node)
                found.append(replace(evidence, remark=remark, points=points, variables=candidate.names))
    return found


def _block(refit: Refit, columns: Columns, candidate: Candidate) -> Floats:
    """Under `variation` a term comes with its cluster means, so only what it adds within clusters counts."""
    block = candidate.columns(columns)
    if refit.options.variation is None:
        return block
    within = block - cluster_means(block, columns.table, refit)
    return within if np.abs(within).max() > _ROUNDING else block


def _affordable(model: WorkingModel) -> tuple[list[Candidate], bool]:
    """The first candidates, up to a cost in keeping with the fit's own; and whether those are all."""
    graph, fit = model.refit.graph, model.linear_fits[0]
    sharing = max(len(graph.declared.mediators) / 3, 1) if model.role == "mediator" else 1
    coefficients = min(len(fit.design.names), _COLUMNS_PER_TERM * len(fit.spec.formula.terms))
    room = max(_COLUMNS_PER_COEFFICIENT * coefficients, _LEAST_COLUMNS, _CHEAP_CELLS / fit.table.size) / sharing
    # A whole number such as age has many values, whose indicators must not crowd out the other terms.
    room_for_codes = room
    chosen: list[Candidate] = []
    for candidate in Candidates(model):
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


def _points(candidate: Candidate, residuals: Residuals, node: str) -> Points:
    *others, name = candidate.names
    if not others:
        return residuals.points(name, f"Residual of {node}")
    # A product shows as a slope in one variable that changes with the other.
    centred = prod(residuals.table.columns[other] - residuals.table.columns[other].mean() for other in others)
    slopes = replace(residuals, scores=residuals.scores * centred, information=residuals.information * centred**2)
    return slopes.points(name, f"Residual slope of {node} in {' × '.join(others)}")


def earlier_visits(model: WorkingModel) -> list[Evidence]:
    refit, graph, fits = model.refit, model.refit.graph, model.linear_fits
    if not isinstance(graph, Timeline) or not model.is_nodes_own:
        return []
    is_hazard = fits[0].spec.event is not None
    omitted = _omitted_lags(graph, model) if is_hazard else _omitted_visits(graph, model)
    if not omitted:
        return []
    sets = mean_residuals(model)
    if is_hazard:
        tables = (_with_lags(graph, fit, omitted, refit.sample.table) for fit in fits)
        sets = [replace(each, table=table) for each, table in zip(sets, tables, strict=True)]
    name, test = likeliest(sets, omitted, Columns.named, refit)
    if is_hazard or model.written is not None:
        remedy = Remedy(model.node, model=model.name, terms=((Factor(name),),))
    else:
        remedy = Remedy(model.node, options={"lags": omitted[name].back})
    what = f"the visit before of {omitted[name].node!r}" if is_hazard else repr(name)
    fault = f"leaves out {what}, which predicts it"
    return [Evidence(model.node, EARLIER_VISITS, test.p_value, fault, [remedy], test.strength)]


def _omitted_visits(graph: Timeline, model: WorkingModel) -> dict[str, Reading]:
    """The earlier visits of its causes that have no term of their own."""
    fit, by_node = model.fits[0], dict[str, list[str]]()
    in_each_term = [variables_of(term) for term in fit.spec.formula.terms]
    for name in Graph.regressors(graph, model.node):
        is_seen = not np.isnan(fit.table.columns[name]).any()
        if {name} not in in_each_term and reading_of(graph, name, model.node).function and is_seen:
            by_node.setdefault(graph.declared_name(name), []).append(name)
    is_last = model.node == model.refit.outcome
    tested = (name for own in by_node.values() for name in (own if is_last else [own[0], *own[-_NEAREST:]]))
    return {name: reading_of(graph, name, model.node) for name in tested}


def _omitted_lags(graph: Timeline, model: WorkingModel) -> dict[str, Reading]:
    """For a hazard, which has one model for all visits: the first lag that it lacks of each repeated cause."""
    present, omitted = model.fits[0].spec.formula.variables, {}
    for node in (node for node in graph.declared.repeated if node.name in present):
        lags = (Reading(node.name, "lag", back) for back in range(1, len(node.visits or ())))
        if (lag := next((each for each in lags if str(each) not in present), None)) is not None:
            omitted[str(lag)] = lag
    return omitted


def _with_lags(graph: Timeline, fit: LinearFit, lags: Mapping[str, Reading], subjects: Table) -> Table:
    """A hazard's rows, which are one for each subject and visit, with these lags as columns."""
    intervals, starts = histories(graph, graph.outcome.name, lags.values()), fit.follow_up.entry
    columns: dict[str, Floats] = {name: np.zeros(fit.table.size) for name in lags}
    for each in intervals:
        rows = np.flatnonzero(starts == each.start)
        for name, value in each.values(subjects.columns).items():
            columns[name][rows] = np.nan_to_num(np.broadcast_to(value, subjects.size)[fit.table.owners[rows]])
    return fit.table.with_columns(columns, intervals[-1].variables(subjects.variables))
