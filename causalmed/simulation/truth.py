"""A process's true effects, from counterfactual means that are generated directly in the worlds of each question.

Rows are scrambled Sobol points, and the outcome enters by its expectation, so little noise is left. Independent
scrambles measure it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd

from causalmed.analysis.assembly import row_index
from causalmed.core.arrays import Floats
from causalmed.data.clusters import Clusters
from causalmed.data.populations import population_rows
from causalmed.data.sample import Sample
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.decomposing import usual_effects
from causalmed.engine.compile.moderation import check_moderator, with_moderator_values
from causalmed.engine.compile.outcome_targets import measure_of, scale_for
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.compile.splits import split_of
from causalmed.engine.compile.variation import check_variation
from causalmed.engine.expressions.quantities import as_quantity
from causalmed.estimands.disparities import disparity_means
from causalmed.estimands.effects import is_additive
from causalmed.estimands.questions import Question, ask, code_in_range
from causalmed.estimands.regimes import Regime
from causalmed.estimands.worlds import DrawKind, Setting, Unfolding, World, needs_analogues, usual_means
from causalmed.models.families.base import Family
from causalmed.models.families.survival import Survival
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.recommend.validation import check_options, check_split
from causalmed.simulation.process import Process
from causalmed.simulation.rows import Rows
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Outcome
from causalmed_graphs.timeline import Timeline

_SCRAMBLES, _LOG2_POINTS = 8, 14
#: Stands for the choice of a row to resample. No variable has this name.
_ROW = ""


def true_effects(process: Process, options: Options) -> pd.DataFrame:
    graph, family = process.graph, process.equations[process.graph.outcome.name].model.family
    if options.subset is not None or options.landmark is not None:
        option = "landmark" if options.subset is None else "subset"
        raise OptionError(f"A scenario's true effects are for everyone, so they take no `{option}`. Leave it out.")
    check_split(graph, options)
    check_moderator(graph, options)
    check_options(options, graph, process.design, family)
    scale = scale_for(measure_of(family, options), family, options)
    stages = _Stages(process, options)
    populations = [_Counterfactuals(process, stages, options, scramble) for scramble in range(_SCRAMBLES)]
    sample = populations[0].sample()
    table = sample.table
    fixed = {name: code_in_range(table, name, value, "`at` value") for name, value in options.fixed.items()}
    options = with_moderator_values(graph, options, [table])
    questions = ask(graph, [table], options, controlled=True)

    context = Context(graph, process.design, options, sample, scale)
    check_variation(context)
    means = [[population.means(context, question, fixed) for question in questions] for population in populations]
    answers = [
        Answer(question, dict.fromkeys(own, as_quantity(0.0)), usual_effects(context, question, stages.draw, list(own)))
        for question, own in zip(questions, means[0], strict=True)
    ]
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
        #: The rest, in time order. An exposure that is resampled has no step, and comes first.
        self.later = [name for name in steps if name not in self.baseline]
        self.later = [node.name for node in graph.exposures if node.name not in steps] + self.later
        over_visits = isinstance(graph, Timeline) and bool(graph.events)
        self.draw: DrawKind = options.draw or ("history" if over_visits else "conditional")
        self.marginal = self.draw == "marginal"
        self.analogue = self.marginal or needs_analogues(graph)
        self.split = None if self.marginal else options.split_for(graph)
        #: The row itself, and the independent copies from which randomised mediators come.
        self.copies = 1 + (len(graph.mediators) if self.split == "through" else self.analogue)
        if fault := next(self._faults(process, options, behind), None):
            raise OptionError(fault)

    def _faults(self, process: Process, options: Options, behind: set[str]) -> Iterator[str]:
        graph, conditional = process.graph, options.at is not None or options.moderator is not None
        if self.marginal and (conditional or options.split or options.estimand == "disparity"):
            yield (
                "A marginal draw is from the whole population, so it takes no `at`, `moderator`, `split` or "
                "disparity. Remove one of them."
            )
        if isinstance(graph, Timeline) and graph.events and self.draw != "history":
            yield "A twin may die first, so a time to an event over visits takes only draw='history'."
        if isinstance(graph, Timeline) and (options.split or options.estimand == "disparity"):
            yield "A study with visits takes no `split` and no disparity. Leave that out."
        for name in (name for name, equation in process.equations.items() if equation.cluster_means):
            if options.variation is None:
                yield f"The slopes of {name!r} differ within and between clusters. Give `variation`."
            if conditional:
                yield f"The model of {name!r} holds cluster means, which `at` or a `moderator` does not set. Remove it."
        if options.estimand == "disparity":
            yield from _against_disparity(graph, self.later)
        # These ask about rows with given confounders, among whom a hidden cause of those has another distribution.
        after = [name for name in self.later if name != graph.exposure.name and name in process.steps]
        twins = after[:-1] if self.copies > 1 and self.draw == "conditional" else []
        conditional = conditional or isinstance(options.population, dict)
        causes = {cause for name in (after if conditional else twins) for cause in process.steps[name].inputs}
        if hidden := sorted(behind & causes):
            yield (
                f"The hidden {listing(hidden)} affects both the confounders and later nodes, so a scenario cannot "
                "give true effects within levels of the confounders. "
                + ("Remove `at` or `moderator`, or a `population` table." if conditional else "Use draw='marginal'.")
            )


def _against_disparity(graph: Graph, later: Iterable[str]) -> Iterator[str]:
    """A scenario sets the exposure. That gives the groups' own means only if the groups are otherwise alike."""
    behind = nx.ancestors(graph.dag, graph.exposure.name)
    after = set(later) - behind - {graph.exposure.name}
    if hidden := [name for name in graph.hidden if name in behind and not after.isdisjoint(graph.dag.succ[name])]:
        yield (
            f"The hidden {listing(hidden)} affects the exposure and later nodes, so a scenario cannot give the true "
            "disparity. Estimate it on a very large table from simulate() instead."
        )


class _Counterfactuals:
    """One scramble's rows, each with a twin whose noise is independent: the source of a randomised mediator."""

    def __init__(self, process: Process, stages: _Stages, options: Options, scramble: int) -> None:
        self._process, self._stages, self._options, self._scramble = process, stages, options, scramble
        self._rng = np.random.default_rng(scramble)
        # Only where the clusters matter are rows put in them, since that costs the points some of their evenness.
        self._in_clusters = process.resample(2**_LOG2_POINTS, self._rng) if options.variation else None
        self._observed: dict[int, Rows] = {}

    @cached_property
    def _noise(self) -> list[dict[str, Floats]]:
        """Uniform numbers by variable, for the row and then its twin."""
        from scipy.stats import qmc

        process, copies = self._process, self._stages.copies
        widths = {_ROW: 1} | {name: step.width for name, step in process.steps.items()}
        # Half a step keeps a point off 0, whose normal quantile is infinite.
        points = qmc.Sobol(copies * sum(widths.values()), rng=self._scramble).random_base2(_LOG2_POINTS).T + 2.0**-31
        clusters = self._in_clusters.clusters if self._in_clusters else None
        if clusters is not None:  # Neighbouring points are far apart, which a cluster's rows are not.
            points = self._rng.permutation(points, axis=1)
        cuts, shared = np.cumsum(list(widths.values()))[:-1], process.shared_effects
        noise = [shared(dict(zip(widths, np.split(block, cuts), strict=True))) for block in np.split(points, copies)]
        for copy in noise:
            process.share_within(clusters, copy)
        if not self._stages.marginal:  # A twin with the same confounders is in the same cluster.
            for name, copy in product(shared.names if clusters is None else process.steps, noise[1:]):
                copy[name][1:] = noise[0][name][1:]
        return noise

    def _baseline(self, copy: int) -> Rows:
        source, names, noise = self._process.population, self._stages.baseline, self._noise[copy]
        chosen = noise[_ROW][0]
        columns = source.take((chosen * source.size).astype(np.intp)) if source else {}
        rows = self._process.draw(self._in_clusters or Rows(columns, np.ones(len(chosen))), names, noise)
        weights = self._process.design.weights
        return rows if weights is None else replace(rows, weights=rows.columns[weights])

    def observed(self, copy: int = 0) -> Rows:
        """The rows with no intervention, up to the last outcome."""
        if copy not in self._observed:
            self._observed[copy] = self._process.draw(self._baseline(copy), self._stages.later[:-1], self._noise[copy])
        return self._observed[copy]

    def sample(self, copy: int = 0) -> Sample:
        rows = self.observed(copy)
        table = Table(rows.columns, self._process.variables, rows.weights, len(rows.weights))
        frame = pd.DataFrame(self._process.decoded(rows) if self._options.population else {})
        groupings = [] if rows.clusters is None else [Clusters("cluster", rows.clusters)]
        return Sample(frame, table, self._process.design, groupings)

    def means(self, context: Context, question: Question, fixed: Mapping[str, float]) -> dict[str, float]:
        process, stages, fixed = self._process, self._stages, {**fixed, **question.moderators}
        own = self._population(0, question, fixed)
        twin = self._population(1, question, fixed) if stages.marginal else own
        outcome = process.equations[question.outcome]
        measure = partial(_measure, question, self._options, process.graph.outcome)
        names = stages.later[: stages.later.index(question.outcome)]
        unfolding: Unfolding[Floats] = Unfolding(names, _Equations(process, own, twin, self._noise))
        weights = own.weights * twin.weights if stages.marginal else own.weights

        def mean(world: World) -> float:
            values = outcome.expected(measure, own.given(unfolding.values(world)), self._noise[0][outcome.name])
            return float(np.average(np.broadcast_to(values, own.weights.shape), weights=weights))

        records = usual_means(process.graph, question.outcome, question.exposed, self._control(question), stages.draw)
        records = [each for each in records if each.kind != "total" or stages.analogue or not process.graph.mediators]
        affected = nx.descendants(process.graph.dag, question.exposure)
        if stages.split == "through" or affected.isdisjoint(process.graph.hidden):
            records += split_of(context, question, stages.draw).means
        means = {each.name: mean(each.world) for each in records}
        if self._options.estimand == "disparity":
            means = disparity_means(means)
        unit = self._sd(question.outcome) if self._options.scale == "standardised" else 1
        return {name: value / unit for name, value in means.items()}

    def _sd(self, name: str) -> float:
        rows = self._process.draw(self.observed(), [name], self._noise[0])
        return float(np.sqrt(np.cov(rows.columns[name], aweights=rows.weights)))

    def _population(self, copy: int, question: Question, fixed: Mapping[str, float]) -> Rows:
        rows, options = self._baseline(copy), self._options
        if options.population is not None:
            rows = self._of_population(rows, copy)
        if (by := options.by) is not None:
            rows = replace(rows, weights=rows.weights * (rows.columns[by] == question.subgroup))
            if not rows.weights.any():
                raise OptionError(f"A subgroup of {by!r} is too rare to give true effects for. Merge it with another.")
        if options.at == "mean":
            rows = replace(rows, averaged=frozenset(rows.columns) - {question.exposure})
        if options.variation == "within":
            rows = replace(rows, keeping_means_of=self.observed(copy))
        return rows.given(fixed)

    def _of_population(self, rows: Rows, copy: int) -> Rows:
        process, sample, everyone = self._process, self.sample(copy), self._options.replace(by=None)
        chosen = population_rows(sample.table, sample, process.graph, process.design, everyone, None)
        if not chosen.outside:
            return replace(rows, weights=np.bincount(chosen.owners, chosen.weights, len(rows.weights)).astype(float))
        drawn = chosen.take((self._noise[copy][_ROW][0] * chosen.size).astype(np.intp))
        return replace(rows.given(drawn.columns), weights=drawn.weights)

    def _control(self, question: Question) -> dict[str, Setting]:
        """An omitted control value is the mediator's mean over its visits, which each scramble finds for itself."""
        rows, graph, held = self.observed(), self._process.graph, dict(question.held)
        for node in graph.declared.mediators:
            names = [name for name in graph.measurements(node.name) if name in held]
            if node.control is None and self._process.variables[names[0]].levels is None:
                means = [np.average(rows.columns[name], weights=rows.weights) for name in names]
                held |= dict.fromkeys(names, float(np.mean(means)))
        return held


@dataclass(frozen=True)
class _Equations:
    """Gives the nodes their values from the process, with each person's own noise."""

    process: Process
    own: Rows
    twin: Rows
    noise: Sequence[Mapping[str, Floats]]

    def natural(self, name: str, values: Mapping[str, Floats | float], person: int) -> Floats:
        rows = (self.twin if person else self.own).given(values)
        if name in rows.columns:  # An exposure that was resampled, or that another population brought.
            return rows.columns[name]
        # A twin shares the first exposure, as a rule would find it.
        shared = name == self.process.graph.exposure.name and self.twin is self.own
        return self.process.steps[name].draw(rows, self.noise[0 if shared else person][name])

    def ruled(self, regime: Regime, values: Mapping[str, Floats | float], person: int) -> Floats:
        columns = (self.twin if person else self.own).given(values).columns
        return regime(*(np.asarray(columns[name]) for name in regime.inputs))


def _measure(question: Question, options: Options, outcome: Outcome, family: Family, theta: list[Floats]) -> Floats:
    if isinstance(family, Survival) and question.horizon is not None:
        if options.measure == "rmst":
            return family.restricted_mean(question.horizon, theta)
        return -np.expm1(-family.cumulative_hazard(question.horizon, theta))
    if question.level is None:
        return family.mean(theta)
    chances = family.probabilities(theta)[int(question.level) :]
    return chances[0] if outcome.at_least is None else np.sum(chances, axis=0)
