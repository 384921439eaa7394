"""Multiple imputation by chained equations (van Buuren 2018)."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse

from causalmed.core.arrays import Array
from causalmed.core.notices import note, warn
from causalmed.core.parallel import side_by_side
from causalmed.data.coding import numbers
from causalmed.data.frames import in_rows, missing_counts
from causalmed.data.visits import later_visits
from causalmed.missing import draws
from causalmed.missing.columns import Coded, coded
from causalmed.missing.hazards import CoxOutcome, has_plain_cox_outcome
from causalmed.missing.predictors import Predictors
from causalmed.models.families.continuous import Gamma
from causalmed.models.families.counts import NegativeBinomial, Poisson
from causalmed.models.formulas.design import Encoding
from causalmed.models.formulas.terms import Factor, Term
from causalmed.options.analysis import Impute, Options
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Node
from causalmed_graphs.verdict import in_words

_ROWS_PER_COLUMN = 5
_MOST_PARAMETERS = 2000
# A number with no more values than this is a score, unless its family says otherwise.
_FEW_VALUES = 20
# Drawing a count takes a step for each unit of it.
_LARGEST_COUNT = 1000
# The approximate equations start these passes close to where they end, so a few are enough.
_COMPATIBLE_PASSES, _CANDIDATES = 4, 10
_NORMAL, _MATCHED = "linear regression", "predictive mean matching"


def impute(
    frame: pd.DataFrame, graph: Graph, design: Design, options: Options, how: Impute, count: int
) -> list[pd.DataFrame]:
    """`count` completed tables. Each has its own random numbers, so asking for more leaves the first unchanged."""
    missing = missing_counts(frame.drop(columns=later_visits(graph)))
    _check_imputable(frame, missing, graph, design)
    data = coded(frame, graph, design, options.by)
    predictors = Predictors(graph, design, options, data.table.columns)
    equations = [Equation(name, data, predictors, graph) for name in missing]
    _describe(equations, graph, design, how)
    cox = None
    if has_plain_cox_outcome(graph, options, data):
        start = replace(data.table, columns=_started(data, np.random.default_rng(0)))
        cox = CoxOutcome(graph, options, data, start)
        without_follow_up = [Equation(name, data, predictors, graph, without=cox.columns) for name in missing]
    # A single equation's predictors never change, so its first draw is as good as any later one.
    iterations = 1 if len(equations) == 1 and data.clusters is None else how.iterations

    def completed(number: int) -> pd.DataFrame:
        # A key of two parts keeps these streams apart from a bootstrap's that has the same seed.
        rng = np.random.default_rng(np.random.SeedSequence(how.seed, spawn_key=(number, 1)))
        columns = _started(data, rng)
        for _, equation in product(range(iterations), equations):
            columns[equation.name][equation.missing] = equation.draw(columns, rng)
        if cox is not None:
            _redraw_by_likelihood(columns, without_follow_up, cox, rng)
        return data.filled({equation.name: columns[equation.name] for equation in equations})

    return side_by_side(completed, count, len(frame), "Imputations")


def _redraw_by_likelihood(
    columns: dict[str, Array], equations: Sequence["Equation"], cox: CoxOutcome, rng: np.random.Generator
) -> None:
    """Choose each missing value from among its present one and new candidates, by its row's Cox likelihood."""
    for _ in range(_COMPATIBLE_PASSES):
        hazards = cox.draw(columns, rng)
        for equation in equations:
            name, rows = equation.name, equation.missing
            drawn = equation.draw(columns, rng, _CANDIDATES).reshape(_CANDIDATES, len(rows))
            candidates = np.vstack([columns[name][rows], drawn])
            heights = np.array([cox.log_likelihood(hazards, columns, rows, {name: each}) for each in candidates])
            # Adding Gumbel noise and taking the largest chooses in proportion to the likelihood.
            chosen = np.argmax(np.nan_to_num(heights, nan=-np.inf) + rng.gumbel(size=heights.shape), axis=0)
            columns[name][rows] = candidates[chosen, np.arange(len(rows))]


class Equation:
    """The model of one incomplete column, given all the others but those that it is `without`."""

    def __init__(
        self, name: str, data: Coded, predictors: Predictors, graph: Graph, without: Collection[str] = ()
    ) -> None:
        self.name, self._clusters, variables = name, data.clusters, data.table.variables
        self.known = ~np.isnan(data.table.columns[name])
        self.missing = np.flatnonzero(~self.known)
        self._levels = len(variables[name].levels or ())
        self._family = variables[name].family
        self._trials = _trials(graph[name], data.frame) if name in graph.order else None
        self.method = self._method(data, predictors, is_outcome=name == graph.outcome.name)
        self._groupings = [other for other in predictors.moderators(name) if variables[other].levels]
        averaged = [] if data.clusters is None else list(map(Factor, dict.fromkeys([name, *predictors.causal])))
        moderators: list[Term] = [(), *((Factor(other),) for other in predictors.moderators(name))]
        #: The columns whose cluster means are predictors, each alone and times each moderator.
        self._shared = list(product(averaged, moderators))

        start = replace(data.table, columns=_started(data, np.random.default_rng(0)))
        needed, full = (
            [term for term in terms if all(factor.variables.isdisjoint(without) for factor in term)]
            for terms in predictors.terms(name)
        )
        factors = dict.fromkeys([*(factor for term in full for factor in term), *averaged])
        self._encodings = {factor: Encoding(factor, start) for factor in factors}
        rows, predicted = int(self.known.sum()), max(self._levels - 1, 1)
        affordable = predicted * self._width(full) <= min(rows / _ROWS_PER_COLUMN, _MOST_PARAMETERS)
        self._terms = full if affordable else needed
        if rows <= (width := self._width(self._terms)) + 2 or predicted * width > _MOST_PARAMETERS:
            raise DataError(
                f"{name!r} cannot be imputed: it is known in {rows:,} rows, and its model would have "
                f"{predicted * width:,} coefficients. Use fewer columns or categories, or missing='drop'."
            )
        self._warn_of_extrapolation(data)

        # What is made only of complete columns is the same in every iteration.
        incomplete = {other for other, column in data.table.columns.items() if np.isnan(column).any()}
        complete = [term for term in self._terms if all(incomplete.isdisjoint(factor.variables) for factor in term)]
        wide = [term for term in complete if len(term) == 1 and self._encodings[term[0]].is_wide]
        self._terms = [term for term in self._terms if term not in wide]
        self._indicators = _indicators([self._encodings[factor] for (factor,) in wide], start.columns)
        centred = self._centring(start.columns)
        self._constant = {term: _products(map(centred, term)) for term in complete if term not in wide}

    def draw(self, columns: Mapping[str, Array], rng: np.random.Generator, times: int = 1) -> Array:
        """A value for each missing row; or several, one set of rows after another, from one draw of the parameters."""
        x, y = draws.with_intercept(self._predictors(columns), self._indicators), columns[self.name]
        rows = np.concatenate([np.arange(len(y)), *[self.missing] * (times - 1)])
        x, y, known = x[rows] if times > 1 else x, y[rows], self.known[rows]
        if self._trials is not None:
            return draws.draw_successes(x, y, known, self._trials[rows], rng)
        if self._levels:
            return draws.draw_category(x, y, known, self._levels, rng)
        if self._family is not None and self.method not in (_NORMAL, _MATCHED):
            return draws.draw_from_family(x, y, known, self._family, rng)
        groups = np.zeros(len(y), dtype=np.intp)
        for name in self._groupings:
            groups = groups * int(columns[name].max() + 1) + columns[name][rows].astype(np.intp)
            groups = groups if groups.max() < len(y) else np.unique(groups, return_inverse=True)[1]
        draw = draws.draw_normal if self.method == _NORMAL else draws.draw_matched
        return draw(x, y, known, groups, rng)

    def _method(self, data: Coded, predictors: Predictors, *, is_outcome: bool) -> str:
        if self._trials is not None:
            return "binomial regression"
        if self._levels:
            return "logistic regression" if self._levels == 2 else "multinomial regression"
        family, values = self._family, data.table.columns[self.name][self.known]
        # Only an outcome is known to follow its family when all the other columns are given.
        if is_outcome and isinstance(family, Gamma):
            return "gamma regression"
        if is_outcome and isinstance(family, Poisson | NegativeBinomial) and values.max() <= _LARGEST_COUNT:
            return f"{family} regression"
        unbounded = family.normal if family else len(np.unique(values)) > _FEW_VALUES
        free = unbounded and self.name not in predictors.transformed
        return _NORMAL if free else _MATCHED

    def _width(self, terms: Sequence[Term]) -> int:
        every = [*terms, *((factor, *moderator) for factor, moderator in self._shared)]
        return 1 + sum(prod(len(self._encodings[factor].used) for factor in term) for term in every)

    def _centring(self, columns: Mapping[str, Array]) -> Callable[[Factor], list[Array]]:
        """Gives each factor's centred columns, when they are first asked for."""

        @cache
        def centred(factor: Factor) -> list[Array]:
            encoded = self._encodings[factor].columns(columns)
            found = [encoded[k] - encoded[k].mean() for k in self._encodings[factor].used]
            if factor.computed and not np.isfinite(found).all():
                raise DataError(f"{factor} is infinite or undefined in some rows. Change the formula or those values.")
            return found

        return centred

    def _predictors(self, columns: Mapping[str, Array]) -> list[Array]:
        centred, found = self._centring(columns), []
        for term in self._terms:
            found += self._constant[term] if term in self._constant else _products(map(centred, term))
        for factor, moderator in self._shared:
            found += _products([list(map(self._others_mean, centred(factor))), *map(centred, moderator)])
        return found

    def _others_mean(self, values: Array) -> Array:
        """The mean of the rest of each row's cluster, which is what a random intercept would tell of the row."""
        assert self._clusters is not None
        sums, sizes = (np.bincount(self._clusters, each)[self._clusters] for each in (values, None))
        return (sums - values) / np.maximum(sizes - 1, 1)

    def _warn_of_extrapolation(self, data: Coded) -> None:
        for name, variable in data.table.variables.items():
            column = data.table.columns[name]
            if name != self.name and variable.levels:
                unseen = [code for code in np.setdiff1d(column, column[self.known]) if not np.isnan(code)]
                if unseen:
                    warn(
                        f"{self.name!r} is never known where {name!r} is {listing(map(variable.show, unseen), 'or')}, "
                        "so the data say nothing of its values there. Merge categories, or leave those rows out."
                    )


def _trials(node: Node, frame: pd.DataFrame) -> Array | None:
    """Each row's number of trials, if the node is binomial."""
    trials = getattr(node, "trials", None)
    if trials is None:
        return None
    return numbers(frame[trials]) if isinstance(trials, str) else np.full(len(frame), float(trials))


def _products(factors: Iterable[Sequence[Array]]) -> list[Array]:
    """Each product of one column of each factor, standardised."""
    products = [reduce(np.multiply, each) for each in product(*factors)]
    return list(draws.standardised(np.array(products))) if products else []


def _indicators(encodings: Sequence[Encoding], columns: Mapping[str, Array]) -> sparse.csr_array | None:
    """The columns of categories with many levels."""
    blocks = []
    for encoding in encodings:
        codes = encoding.codes(columns).astype(np.intp)
        entries = np.ones(len(codes)), (np.arange(len(codes)), codes)
        blocks.append(sparse.csc_array(entries, (len(codes), len(encoding.levels or ())))[:, encoding.used])
    return sparse.hstack(blocks, format="csr") if blocks else None


def _started(data: Coded, rng: np.random.Generator) -> dict[str, Array]:
    """The columns, with each missing value drawn at random from the known ones."""
    columns = {name: column.copy() for name, column in data.table.columns.items()}
    for column in columns.values():
        if (missing := np.isnan(column)).any():
            column[missing] = rng.choice(column[~missing], missing.sum())
    return columns


def _check_imputable(frame: pd.DataFrame, missing: Mapping[str, int], graph: Graph, design: Design) -> None:
    competing = graph.competing_event.name if graph.competing_event else None
    fixed = dict.fromkeys(
        [*graph.events, *graph.events.values(), graph.outcome.entry, competing], "part of a follow-up"
    )
    fixed[design.cluster] = "the cluster"
    fixed |= {trials: "a number of trials" for node in graph.nodes if (trials := getattr(node, "trials", None))}
    if design.case_control:
        fixed[graph.outcome.name] = "what the rows were sampled by"
    for name, count in missing.items():
        if count == len(frame):
            raise DataError(f"The column {name!r} is missing in every row, so it cannot be imputed. Remove it.")
        if name in fixed:
            raise DataError(
                f"{name!r} is missing in {in_rows(frame.index, frame[name].isna())}, and cannot be imputed, being "
                f"{fixed[name]}. Remove those rows first, or give missing='drop'."
            )


def _describe(equations: Sequence[Equation], graph: Graph, design: Design, how: Impute) -> None:
    methods = in_words(f"{each.name} ({np.sum(~each.known):,} values, by {each.method})" for each in equations)
    helped = f", with {in_words(how.auxiliary)} as auxiliary" if how.auxiliary else ""
    note(
        f"Chained equations imputed {methods}, {how.imputations:,} times with seed {how.seed}{helped}. "
        "This takes the values to be missing at random, given the other columns."
    )
    if design.weights is not None:
        note(f"The sampling weights {design.weights} are a predictor in the imputation models, which are unweighted.")
    if design.cluster is not None:
        note(f"The imputation models allow for {design.cluster} through the means of the other rows of each cluster.")
    if later_visits(graph):
        note("Only a repeated mediator's first visit is in the imputation models. Its later ones are left as they are.")
    if sloped := [name for name in graph.order if set(getattr(graph[name], "random", ())) - {"1"}]:
        warn(
            f"The imputation models have no random slopes, so those of {listing(sloped)} will vary, and covary, too "
            "little. Intervals may be too narrow, and an indirect effect that counts their covariance may be biased. "
            "For a multilevel imputation, give a list of tables imputed elsewhere."
        )
