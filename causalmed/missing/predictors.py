"""What predicts each incomplete column: every other column, and all that the analysis's own models imply."""

from collections.abc import Collection, Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

from causalmed.data.frames import offsets
from causalmed.engine.compile.moderation import moderated
from causalmed.engine.fits.formulas import node_formula
from causalmed.models.formulas.terms import Factor, Formula, Term, parse
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph


class Terms(NamedTuple):
    #: Without these, imputation would weaken an association that the effects depend on.
    needed: list[Term]
    #: With these too, if there are rows enough, the imputation model is nearer still to the analysis's.
    full: list[Term]


class Predictors:
    def __init__(self, graph: Graph, design: Design, options: Options, columns: Collection[str]) -> None:
        self._columns, self._by, self._weights = list(columns), options.by, design.weights
        graph = moderated(graph, options)
        modelled = [name for name in graph.order if graph[name].role != "confounder"]

        def own(name: str) -> list[str]:
            return [each for each in (name, graph.events.get(name)) if each is not None and each in columns]

        #: The columns of the exposure and of all that follows it.
        self.causal = [column for name in modelled for column in own(name)]
        formulas = [(name, node_formula(graph, name)) for name in modelled]
        formulas += [(name, parse(text)) for name, text in options.formulas.items()]
        formulas += [(name, Formula(((offset,),))) for name, offset in offsets(graph, columns).items()]
        usable = set(columns) - graph.events.keys()
        self._models = [
            (own(name), Formula(tuple(term for term in formula.terms if _variables(term) <= usable)))
            for name, formula in formulas
        ]

    @property
    def transformed(self) -> set[str]:
        """The columns inside a function, such as a log or a spline, which may be undefined beyond their values."""
        return _variables(f for _, formula in self._models for term in formula.terms for f in term if f.computed)

    def moderators(self, target: str) -> list[str]:
        """The columns that interact with `target` in some model."""
        partners = {name for _, formula in self._models for name in _partners(formula, target)} | {self._by}
        return [name for name in self._columns if name in partners and name != target]

    def terms(self, target: str) -> Terms:
        def without_target(terms: Iterable[Term]) -> list[Term]:
            distinct = (tuple(sorted(term)) for term in terms if term and target not in _variables(term))
            return list(dict.fromkeys(distinct))

        needed = without_target(self._needed(target))
        return Terms(needed, without_target([*needed, *self._further(target)]))

    def _needed(self, target: str) -> Iterator[Term]:
        yield from (_product(name) for name in self._columns)
        for responses, formula in self._models:
            yield from formula.terms
            yield from ((factor,) for term in formula.terms for factor in term)
            # If Y has the term A:M, then M depends on A:Y, and A on M:Y (Tilling and others 2016).
            yield from (_product(partner, y) for partner in _partners(formula, target) for y in responses)
        if self._by == target:
            yield from (_product(*pair) for pair in combinations(self.causal, 2))
        elif self._by in self._columns:
            yield from (_product(self._by, name) for name in self.causal)

    def _further(self, target: str) -> Iterator[Term]:
        for _, formula in self._models:
            yield from (_product(p, name) for p in _partners(formula, target) for name in sorted(formula.variables))
        if self._by in self._columns:
            yield from ((*term, Factor(self._by)) for term in self._needed(target) if self._by not in _variables(term))
        if self._weights is not None:
            yield from (_product(self._weights, name) for name in self.causal)


def _product(*names: str) -> Term:
    return tuple(map(Factor, names))


def _variables(factors: Iterable[Factor]) -> set[str]:
    return {name for factor in factors for name in factor.variables}


def _partners(formula: Formula, target: str) -> list[str]:
    return sorted(_variables(f for term in formula.terms if target in _variables(term) for f in term) - {target})
