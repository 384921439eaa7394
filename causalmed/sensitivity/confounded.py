"""A result's analysis, run again with a made column as one more confounder; and the least that removes an effect."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from math import floor
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy import optimize

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import fresh_context
from causalmed.analysis.run import analyse_tables
from causalmed.core.arrays import Floats
from causalmed.core.notices import collecting
from causalmed.core.processors import single_threaded_blas
from causalmed.estimands.effects import Effect
from causalmed.estimands.questions import Question
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of
from causalmed.results.rows import row_of
from causalmed.sensitivity.confounder_column import ConfounderColumn, Strength, is_unordered
from causalmed_graphs.errors import CausalMedError, OptionError
from causalmed_graphs.nodes import Confounder, Unmeasured

OMITTED = "(omitted confounder)"
#: The strengths at which a robustness value is sought.
_STEPS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95)


class Confounded:
    """The rows of a result that one confounder serves. It has the same strength in each subgroup and imputation."""

    def __init__(self, result: Analysis, analyses: Sequence[Compilation], questions: Sequence[Question]) -> None:
        # A fresh context holds no plans, which cannot be pickled.
        self.context, self._labels = fresh_context(analyses[0]), _focus(analyses[0], questions[0])
        self.outcome = questions[0].outcome
        self._frames = [each.program.sample.frame for each in analyses]
        subgroups = {question.subgroup: question for question in questions}.values()
        self._columns = [[ConfounderColumn(fresh_context(each), q) for q in subgroups] for each in analyses]
        self._every_column = [column for columns in self._columns for column in columns]
        self._study = _study_with_confounder(result.study)
        self._options = _options_with_confounder(self._study, Options.of(result.options), self._tables({})[0])
        self._found: dict[object, pd.DataFrame] = {}

    def table(self, strength: Strength) -> pd.DataFrame:
        """The result's table under this confounder, with the result's kind of interval. Warnings are passed on."""
        with collecting():
            self._found[*strength.items(), True] = found = self._analysed(strength, self._options)
        return found

    def trial(self, strength: Strength, *, intervals: bool = False) -> pd.DataFrame:
        """The same for a step of a search, which says nothing."""
        key = (*strength.items(), intervals or (*strength.items(), True) in self._found)
        if key not in self._found:
            options = self._options if intervals else self._options.replace(inference="none")
            with collecting(repeat=False):
                self._found[key] = self._analysed(strength, options)
        return self._found[key]

    def most_times(self, strength: Strength) -> float:
        """The multiple of these correlations that no confounder can reach."""
        with np.errstate(divide="ignore"):
            return min(column.most_times(strength) for column in self._every_column)

    def like(self, benchmark: str, times: float, *, unrelated_to: Sequence[str] = ()) -> Strength:
        """The strength of a confounder that explains `times` as much of each node as the benchmark does."""
        found = []
        for column in self._every_column:
            covariances = {k: v for k, v in column.covariances_like(benchmark).items() if k not in unrelated_to}
            found.append((column, covariances))
        if times >= (most := min(1 / column.explained(covariances) for column, covariances in found)):
            raise OptionError(
                f"No confounder can be {times:g} times as strong as {benchmark!r}: it would explain more than is left "
                f"to explain. The largest `times` that can exist is {rounded_down(most):g}."
            )
        strengths = [column.as_strength({k: v * times**0.5 for k, v in own.items()}) for column, own in found]
        return {name: float(np.mean([each[name] for each in strengths])) for name in strengths[0]}

    def _tables(self, strength: Strength) -> list[pd.DataFrame]:
        tables = []
        for frame, columns in zip(self._frames, self._columns, strict=True):
            values = np.empty(len(frame))
            for column in columns:
                values[column.rows] = column.values(strength)
            tables.append(frame.assign(**{OMITTED: values}))
        return tables

    def _analysed(self, strength: Strength, options: Options) -> pd.DataFrame:
        with np.errstate(all="ignore"), single_threaded_blas():
            table = analyse_tables(self._study, self._tables(strength), options).table
        for level, label in self._labels.items():
            table = table[table.index.get_level_values(level) == label]
        return table


class Candidate(NamedTuple):
    """One confounder that was asked about."""

    strength: Strength
    benchmark: str | None = None
    times: float = 1


class ConfoundedRow(NamedTuple):
    """One effect of one question, as a function of the confounder's strength."""

    analysis: Confounded
    label: Hashable
    effect: Effect

    @property
    def nodes(self) -> list[str]:
        """Those that a confounder must share with the outcome to bias this effect."""
        graph = self.analysis.context.graph
        return [node.name for node in (graph.exposures if self.effect.route == "total" else graph.mediators)]

    def at(self, strength: Strength, column: str = "estimate") -> float:
        return float(row_of(self.analysis.trial(strength, intervals=column != "estimate"), self.label)[column])


def confounded_analyses(result: Analysis, analyses: Sequence[Compilation]) -> Iterator[Confounded]:
    groups: dict[object, list[Question]] = {}
    for answer in analyses[0].program.answers:
        groups.setdefault(tuple(_focus(analyses[0], answer.question).items()), []).append(answer.question)
    return (Confounded(result, analyses, questions) for questions in groups.values())


def rounded_down(limit: float) -> float:
    """Three figures, and under the limit."""
    step = 10.0 ** (floor(np.log10(limit)) - 2)
    return floor(limit / step * (1 - 1e-9)) * step


def _focus(compilation: Compilation, question: Question) -> Mapping[str, object]:
    """A correlation with unordered categories is one with the category in question, so each needs its own column."""
    variables = compilation.program.sample.table.variables
    nodes = {"active": question.exposure, "level": question.outcome}
    return {
        key: label for key, label in question.labels.items() if key in nodes and is_unordered(variables[nodes[key]])
    }


def _study_with_confounder(study: Declaration) -> Declaration:
    """The new confounder is a cause of every node but the other confounders."""
    graph, nodes = study.graph, []
    later = [name for name in graph.order if graph[name].role != "confounder"]
    for node in graph.nodes:
        changes: dict[str, object] = {"parents": None, **({"affects": None} if isinstance(node, Unmeasured) else {})}
        if node.name in later and (formula := getattr(node, "formula", None)) is not None:
            changes["formula"] = _with_term(formula)
        nodes.append(node.replace(**changes))
    edges = [(cause, effect) for cause, effect in (*graph.dag.edges, *sorted(graph.feedback)) if cause in graph]
    shared = [(one, "<->", other) for one, other in (ends for _, ends in graph.dag.nodes(data="joins") if ends)]
    new = [(OMITTED, name) for name in later]
    return Declaration(Confounder(OMITTED), *nodes, edges=[*edges, *shared, *new], design=study.design)


def _options_with_confounder(study: Declaration, options: Options, frame: pd.DataFrame) -> Options:
    """A formula that the user wrote gains the confounder if the approach's own would have it."""
    takers = set(study.graph.order)
    if not takers.issuperset(options.formulas):
        with collecting(repeat=False):
            own = compile_plans(situation_of(study.graph, study.design, options.replace(formulas={}), frame))
        takers |= {name.split(" [")[0] for name, fit in own.program.context.fits.items() if OMITTED in fit.inputs}
    formulas = {name: _with_term(text) if name in takers else text for name, text in options.formulas.items()}
    return options.replace(formulas=formulas)


def _with_term(formula: str) -> str:
    return f"{formula} + `{OMITTED}`"


class Robustness(NamedTuple):
    """The least equal strength at which a confounder takes an effect, or its interval, to the null."""

    #: NaN if no strength up to `searched` is enough.
    estimate: float
    interval: float
    searched: float


def robustness(row: ConfoundedRow) -> Robustness:
    """For a confounder of the row's nodes and the outcome, whose correlations have the signs that do most harm."""
    analysis, outcome = row.analysis, row.analysis.outcome
    unconfounded = row_of(analysis.trial({}, intervals=True), row.label)
    side = np.sign(unconfounded["estimate"] - row.effect.null)
    limit = "conf_low" if side > 0 else "conf_high"

    def gap(strength: Strength, column: str) -> float:
        return float(side * (row.at(strength, column) - row.effect.null))

    def harmful_sign(name: str) -> int:
        return 1 if gap({name: _STEPS[0], outcome: _STEPS[0]}, "estimate") <= gap({}, "estimate") else -1

    signs = {name: harmful_sign(name) for name in row.nodes} | {outcome: 1}

    def equal(size: float) -> Strength:
        return {name: sign * size for name, sign in signs.items()} if size else {}

    most = min(_STEPS[-1], 0.98 * analysis.most_times(equal(1)))
    steps = [*(step for step in _STEPS if step < most), most]
    of_interval = np.nan
    if not np.isnan(unconfounded[limit]):
        of_interval, _ = _first_root(lambda size: gap(equal(size), limit), steps)
    of_estimate, searched = _first_root(lambda size: gap(equal(size), "estimate"), steps)
    return Robustness(of_estimate, of_interval, searched)


def _first_root(gap: Callable[[float], float], steps: Sequence[float]) -> tuple[float, float]:
    """Where the gap first closes, and how far it was followed. All the rows share the analyses at these steps."""
    sizes, gaps = [0.0], [gap(0)]
    if gaps[0] <= 0:
        return 0.0, 0.0
    for step in steps:
        try:
            gaps.append(gap(step))
        except CausalMedError:  # A strong confounder can separate a model.
            break
        sizes.append(step)
        if gaps[-1] <= 0:
            curve = Polynomial.fit(_bias(np.array(sizes[-3:])), gaps[-3:], len(sizes[-3:]) - 1)
            return float(optimize.brentq(lambda size, curve=curve: curve(_bias(size)), sizes[-2], step)), step
    return np.nan, sizes[-1]


def _bias(size: Floats) -> Floats:
    """A linear model's bias is proportional to this, so a gap is nearly straight in it."""
    return size**2 / np.sqrt(1 - size**2)
