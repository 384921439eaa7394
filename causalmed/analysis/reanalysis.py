"""A result's own analysis, compiled again so that a method can vary it."""

from collections.abc import Sequence

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.completed_tables import NoticesByTable, compile_tables
from causalmed.analysis.run import estimate, tables_of
from causalmed.data.sample import Sample
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.decomposing import as_asked
from causalmed.engine.compile.plan import Plan
from causalmed.engine.compile.program import Answer, Program
from causalmed.estimands.questions import Question
from causalmed.options.analysis import Options
from causalmed.options.declaration import options_for
from causalmed.recommend.compilation import Compilation
from causalmed_graphs.errors import DataError


def estimate_again(result: Analysis, data: object, **changes: object) -> Analysis:
    """The same study and options on these data, with some options changed."""
    options = options_for(result.study, {**result.options, "checks": False, **changes})
    return estimate(result.study, data, options, result._imputed_with)


def data_of(result: Analysis, data: object, purpose: str) -> object:
    """The result's data. Any that the user gives must reproduce it."""
    if data is not None:
        again = estimate_again(result, data, inference="none")
        ours, theirs = result.table["estimate"], again.table["estimate"]
        if not (theirs.index.equals(ours.index) and np.allclose(theirs, ours, rtol=1e-4, atol=1e-7, equal_nan=True)):
            raise DataError("These data do not reproduce the result's estimates. Give the table that it came from.")
        return data if result.details.from_moments else again._data
    if result.details.from_moments:
        raise DataError(f"{purpose} needs the matrix, which the result does not hold. Give the Moments as `data`.")
    if result._data is None:
        raise DataError(f"{purpose} needs the data, which a saved result does not hold. Give the same table as `data`.")
    return result._data


def compilations(result: Analysis, data: object, purpose: str) -> Sequence[Compilation]:
    """The analysis of each complete table: one, or one for each imputation."""
    if data is None and result._compilation is not None:
        return [result._compilation]
    if result.details.from_moments:
        return compilations(estimate_again(result, data_of(result, data, purpose)), None, purpose)
    options = Options.of(result.options)
    tables = tables_of(result.study, data_of(result, data, purpose), options, result._imputed_with).complete
    return compile_tables(result.study, options, tables, NoticesByTable(len(tables)))


def fresh_context(compilation: Compilation, sample: Sample | None = None) -> Context:
    old = compilation.program.context
    return Context(old.graph, old.design, old.options, sample or old.sample, old.scale)


def plan_for(compilation: Compilation, context: Context, question: Question) -> Plan:
    settings = {**compilation.approach.settings, **context.options.settings}
    return Plan(context, question, settings, compilation.draw)


def same_questions(compilation: Compilation, context: Context) -> Program:
    """The same plans in another context. Contrasts, control values and the coding of levels stay as they were."""
    answers = []
    for old in compilation.program.answers:
        plan = plan_for(compilation, context, old.question)
        answers.append(Answer(old.question, as_asked(plan, compilation.approach.compile(plan)), old.effects))
    return Program(context, answers)
