"""A mediator's mean under each value of the exposure, for each question of a result."""

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.assembly import row_index
from causalmed.analysis.reanalysis import compilations, fresh_context, plan_for
from causalmed.core.notices import collecting
from causalmed.engine.compile.gformula import Models
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.compile.splits import marginal_model
from causalmed.estimands.worlds import Unfolding
from causalmed.inference.infer import infer
from causalmed.inference.intervals import wald
from causalmed.inference.rubin import rubin
from causalmed.recommend.compilation import Compilation
from causalmed_graphs.errors import OptionError


def mediator_means(result: Analysis, name: str) -> pd.DataFrame:
    """Laid out as `result.means`, with "y0" under the reference value and "y1" under the active one."""
    with collecting(repeat=False), np.errstate(all="ignore"):  # The result has given these notices already.
        each_table = compilations(result, None, "A plot of a mediator's means")
        programs = [_program(each, name) for each in each_table]
        method, level = each_table[0].situation.options.inference, result.details.level
        found = [infer(program, method, level) for program in programs]
    estimate, limits = found[0].estimate, found[0].limits
    if len(found) > 1:
        estimates, errors = (np.array([getattr(each, part) for each in found]) for part in ("estimate", "std_error"))
        estimate, variance, freedom, _ = rubin(estimates, errors**2, min(found[0].design_freedom, result.details.rows))
        limits = wald(estimate, np.sqrt(variance), level, freedom)
    columns = {"estimate": estimate, "conf_low": limits.low, "conf_high": limits.high}
    return pd.DataFrame(columns, row_index(programs[0].rows, "mean"))


def _program(compilation: Compilation, name: str) -> Program:
    context, answers = fresh_context(compilation), []
    graph = context.graph
    is_plain = name in graph and name not in graph.events and not graph.declared.repeated
    if not is_plain or len(context.sample.table.variables[name].levels or ()) > 2:
        raise OptionError(f"{name!r} has no one mean to plot: it is repeated, a time or a category. Leave out `node`.")
    for old in compilation.program.answers:
        plan = plan_for(compilation, context, old.question)
        model = marginal_model(plan, name)  # One that held another mediator would give the mean with that one fixed.
        exposures = map(Unfolding([plan.exposure], Models(plan)).values, old.question.exposed)
        means = {f"y{k}": plan.average(model.predict(exposure)) for k, exposure in enumerate(exposures)}
        answers.append(Answer(old.question, means, ()))
    return Program(context, answers)
