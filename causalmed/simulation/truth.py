"""A process's true effects, from counterfactuals that are generated directly.

Rows are scrambled Sobol points, and the outcome enters by its expectation, so little noise is left. Independent
scrambles measure what is.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np
import pandas as pd

from causalmed.analysis.assembly import row_index
from causalmed.core.arrays import Array
from causalmed.data.sample import Sample
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.decomposing import usual_effects
from causalmed.engine.compile.moderation import check_moderator, with_moderator_values
from causalmed.engine.compile.outcome_targets import measure_of, scale_for
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.compile.splits import split_of
from causalmed.engine.expressions.quantities import as_quantity
from causalmed.estimands.disparities import disparity_means
from causalmed.estimands.effects import is_additive
from causalmed.estimands.questions import Question, ask, code_in_range
from causalmed.estimands.regimes import Regime
from causalmed.estimands.worlds import DrawKind, Setting, Unfolding, World, usual_means
from causalmed.models.families.base import Family
from causalmed.models.families.survival import Survival
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.recommend.splitting import check_split
from causalmed.recommend.validation import check_options
from causalmed.simulation.equations import Rows
from causalmed.simulation.process import Process
from causalmed.simulation.true_parts import check_disparity_is_known
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import check_has_mediator
from causalmed_graphs.nodes import Outcome

_SCRAMBLES, _LOG2_POINTS = 8, 14
#: Stands for the choice of a row to resample. No variable has this name.
_ROW = ""


def true_effects(process: Process, options: Options) -> pd.DataFrame:
    graph, family = process.graph, process.outcome.model.family
    check_has_mediator(graph)
    for option in (option for option in ("subset", "landmark") if getattr(options, option) is not None):
        raise OptionError(f"A scenario's true effects are for everyone, so they take no `{option}`. Leave it out.")
    check_split(graph, options)
    check_moderator(graph, options)
    check_options(options, graph, process.design, family)
    scale = scale_for(measure_of(family, options), family, options)
    stages = _Stages(process, options)
    populations = [_Counterfactuals(process, stages, options, scramble) for scramble in range(_SCRAMBLES)]
    first = populations[0].observed
    table = Table(first.columns, process.variables, first.weights, len(first.weights))
    sample = Sample(frame=pd.DataFrame(), table=table, offsets={}, clusters=None, cases=None)
    fixed = {name: code_in_range(table, name, value, "`at` value") for name, value in options.fixed.items()}
    options = with_moderator_values(graph, options, [table])
    questions = ask(graph, [table], options, controlled=True)

    context = Context(graph, process.design, options, sample, scale)
    means = [[population.means(context, question, fixed) for question in questions] for population in populations]
    names = list(means[0][0])
    effects = usual_effects(context, questions[0], stages.draw, names)
    answers = [Answer(question, dict.fromkeys(names, as_quantity(0.0)), effects) for question in questions]
    program = Program(context, answers)
    scrambles = np.array([[value for each in row for value in each.values()] for row in means])
    truth, error = program.outputs(scrambles.mean(axis=0)[None])[0], program.outputs(scrambles).std(axis=0, ddof=1)
    if any(row.form == "ratio" and not 0 < value < np.inf for row, value in zip(program.rows, truth, strict=True)):
        raise OptionError(
            f"The {scale} scale does not suit means that run from {scrambles.min():.4g} to {scrambles.max():.4g}. "
            "Use scale='additive'."
        )
    shown = [k for k, row in enumerate(program.rows) if row.form]
    numbers = {"truth": truth[shown], "simulation_error": error[shown] / np.sqrt(_SCRAMBLES)}
    # An effect that the coefficients rule out is left with rounding error only.
    nothing = 1e-13 * (np.abs(scrambles).max() if is_additive(scale) else 1)
    numbers = {name: np.where(np.abs(values) < nothing, 0, values) for name, values in numbers.items()}
    return pd.DataFrame(numbers, row_index([program.rows[k] for k in shown], "effect"))


class _Stages:
    """Which variables are drawn when, and the kind of effect that is asked for."""

    def __init__(self, process: Process, options: Options) -> None:
        graph, steps = process.graph, process.steps
        confounders = {node.name for node in graph.confounders}
        behind = {cause for name in confounders for cause in nx.ancestors(graph.dag, name)} - confounders
        #: The confounders, their hidden causes, and the columns that are no nodes.
        self.baseline = [name for name in steps if name in confounders | behind or name not in graph.dag]
        self.later = [name for name in steps if name not in (*self.baseline, graph.exposure.name, graph.outcome.name)]
        self.mediators = [name for name in graph.order if graph[name].role == "mediator"]
        self.draw: DrawKind = options.draw or "conditional"
        self.marginal = self.draw == "marginal"
        self.analogue = self.marginal or bool(graph.post_confounders)
        self.split = None if self.marginal else options.split_for(graph)
        #: The row itself, and the independent copies from which randomised mediators come.
        self.copies = 1 + (len(self.mediators) if self.split == "through" else self.analogue)
        conditional = options.at is not None or options.moderator is not None
        if options.estimand == "disparity":
            check_disparity_is_known(graph, self.later)
        if self.marginal and (conditional or options.split or options.estimand == "disparity"):
            raise OptionError(
                "A marginal draw is from the whole population, so it takes no `at`, `moderator`, `split` or "
                "disparity. Remove one of them."
            )
        # These ask about rows with given confounders, among whom a hidden cause of those has another distribution.
        conditioned = self.later if self.copies > 1 and not self.marginal else []
        if conditional:
            conditioned = [*self.later, graph.outcome.name]
        if hidden := sorted(behind & {cause for name in conditioned for cause in steps[name].inputs}):
            raise OptionError(
                f"The hidden {listing(hidden)} affects both the confounders and later nodes, so a scenario cannot "
                "give true effects within levels of the confounders. "
                + ("Remove `at` or `moderator`." if conditional else "Use draw='marginal'.")
            )


class _Counterfactuals:
    """One scramble's rows, each with a twin whose noise is independent: the source of a randomised mediator."""

    def __init__(self, process: Process, stages: _Stages, options: Options, scramble: int) -> None:
        self._process, self._stages, self._options, self._scramble = process, stages, options, scramble
        self._exposure = process.graph.exposure.name

    @cached_property
    def _noise(self) -> list[dict[str, Array]]:
        """Uniform numbers by variable, for the row and then its twin."""
        from scipy.stats import qmc

        widths = {_ROW: 1} | {name: step.width for name, step in self._process.steps.items()}
        total, copies = sum(widths.values()), self._stages.copies
        # Half a step keeps a point off 0, whose normal quantile is infinite.
        points = qmc.Sobol(copies * total, rng=self._scramble).random_base2(_LOG2_POINTS).T + 2.0**-31
        cuts = np.cumsum(list(widths.values()))[:-1]
        shared = self._process.shared_effects
        noise = [shared(dict(zip(widths, np.split(block, cuts), strict=True))) for block in np.split(points, copies)]
        if not self._stages.marginal:
            for name in shared.names:  # A twin with the same confounders is in the same cluster.
                for copy in noise[1:]:
                    copy[name][1:] = noise[0][name][1:]
        return noise

    def _draw(self, rows: Rows, names: Iterable[str], copy: int = 0) -> Rows:
        for name in names:
            rows = rows.given({name: self._process.steps[name].draw(rows, self._noise[copy][name])})
        return rows

    def _baseline(self, copy: int) -> Rows:
        source, chosen = self._process.population, self._noise[copy][_ROW][0]
        columns = source.take((chosen * source.size).astype(np.intp)) if source else {}
        rows = self._draw(Rows(columns, np.ones(len(chosen))), self._stages.baseline, copy)
        weights = self._process.design.weights
        return rows if weights is None else replace(rows, weights=rows.columns[weights])

    @cached_property
    def observed(self) -> Rows:
        """The rows with no intervention."""
        steps, outcome = self._process.steps, self._process.outcome.name
        return self._draw(self._baseline(0), [name for name in steps if name not in (*self._stages.baseline, outcome)])

    def means(self, context: Context, question: Question, fixed: Mapping[str, float]) -> dict[str, float]:
        process, stages, fixed = self._process, self._stages, {**fixed, **question.moderators}
        own = self._population(0, question, fixed)
        twin = self._population(1, question, fixed) if stages.marginal else own
        measure = _measure(question, self._options, process.graph.outcome)
        names = [name for name in process.steps if name == self._exposure or name in stages.later]
        unfolding: Unfolding[Array] = Unfolding(names, _Equations(process, own, twin, self._noise))
        weights = own.weights * twin.weights if stages.marginal else own.weights

        def mean(world: World) -> float:
            outcome = process.outcome
            values = outcome.expected(measure, own.given(unfolding.values(world)), self._noise[0][outcome.name])
            return float(np.average(np.broadcast_to(values, own.weights.shape), weights=weights))

        records = usual_means(process.graph, question.outcome, question.exposed, self._control(question), stages.draw)
        records = [each for each in records if each.kind != "total" or stages.analogue or not stages.mediators]
        affected = nx.descendants(process.graph.dag, self._exposure)
        if stages.split == "through" or affected.isdisjoint(process.graph.hidden):
            records += split_of(context, question, stages.draw).means
        means = {each.name: mean(each.world) for each in records}
        if self._options.estimand == "disparity":
            means = disparity_means(means)
        unit = self._outcome_sd if self._options.scale == "standardised" else 1
        return {name: value / unit for name, value in means.items()}

    @cached_property
    def _outcome_sd(self) -> float:
        name = self._process.outcome.name
        return float(np.sqrt(np.cov(self._draw(self.observed, [name]).columns[name], aweights=self.observed.weights)))

    def _population(self, copy: int, question: Question, fixed: Mapping[str, float]) -> Rows:
        rows, by = self._baseline(copy), self._options.by
        if by is not None:
            rows = replace(rows, weights=rows.weights * (rows.columns[by] == question.subgroup))
            if not rows.weights.any():
                raise OptionError(f"A subgroup of {by!r} is too rare to give true effects for. Merge it with another.")
        if self._options.at == "mean":
            rows = replace(rows, averaged=frozenset(rows.columns) - {self._exposure})
        return rows.given(fixed)

    def _control(self, question: Question) -> dict[str, Setting]:
        """An omitted control value is the mediator's mean, which each scramble has to find for itself."""
        rows, process = self.observed, self._process
        omitted = [n.name for n in process.graph.mediators if n.control is None]
        numeric = [name for name in omitted if process.variables[name].levels is None]
        return {**question.held, **{name: np.average(rows.columns[name], weights=rows.weights) for name in numeric}}


@dataclass(frozen=True)
class _Equations:
    """Gives the nodes their values from the process, with each person's own noise."""

    process: Process
    own: Rows
    twin: Rows
    noise: Sequence[Mapping[str, Array]]

    def natural(self, name: str, values: Mapping[str, Array | float], person: int) -> Array:
        rows = (self.twin if person else self.own).given(values)
        return self.process.steps[name].draw(rows, self.noise[person][name])

    def ruled(self, regime: Regime, values: Mapping[str, Array | float], person: int) -> Array:
        columns = (self.twin if person else self.own).given(values).columns
        return regime(*(np.asarray(columns[name]) for name in regime.inputs))


def _measure(question: Question, options: Options, outcome: Outcome) -> Callable[[Family, list[Array]], Array]:
    def measure(family: Family, theta: list[Array]) -> Array:
        if isinstance(family, Survival) and question.horizon is not None:
            if options.measure == "rmst":
                return family.restricted_mean(question.horizon, theta)
            return -np.expm1(-family.cumulative_hazard(question.horizon, theta))
        if question.level is None:
            return family.mean(theta)
        chances = family.probabilities(theta)[int(question.level) :]
        return chances[0] if outcome.at_least is None else np.sum(chances, axis=0)

    return measure
