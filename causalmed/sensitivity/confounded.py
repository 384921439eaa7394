"""A result's analysis, run again with a made column as one more confounder."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from math import floor
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.keys import row_of
from causalmed.analysis.run import analyse_tables
from causalmed.core.notices import collecting
from causalmed.core.processors import single_threaded_blas
from causalmed.estimands.effects import Effect
from causalmed.estimands.questions import Question
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of
from causalmed.sensitivity.confounder_column import ConfounderColumn, Strength, is_unordered
from causalmed_graphs.errors import OptionError
from causalmed_graphs.nodes import Confounder, Unmeasured

OMITTED = "(omitted confounder)"


class Confounded:
    """The rows of a result that one confounder serves. It has the same strength in each subgroup and imputation."""

    def __init__(self, result: Analysis, analyses: Sequence[Compilation], questions: Sequence[Question]) -> None:
        self.context, self._labels = analyses[0].program.context, _focus(analyses[0], questions[0])
        self.outcome = questions[0].outcome
        self._frames = [each.program.sample.frame for each in analyses]
        subgroups = {question.subgroup: question for question in questions}.values()
        self._columns = [[ConfounderColumn(each.program.context, q) for q in subgroups] for each in analyses]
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
