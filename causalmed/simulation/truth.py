"""A process's true effects, from independent scrambles of its counterfactuals, which measure their own noise."""

import numpy as np
import pandas as pd

from causalmed.analysis.assembly import row_index
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.decomposing import usual_effects
from causalmed.engine.compile.moderation import check_moderator, with_moderator_values
from causalmed.engine.compile.outcome_targets import measure_of, scale_for
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.compile.variation import check_variation
from causalmed.engine.expressions.quantities import as_quantity
from causalmed.estimands.effects import is_additive
from causalmed.estimands.questions import ask, code_in_range
from causalmed.options.analysis import Options
from causalmed.recommend.splitting import check_split
from causalmed.recommend.validation import check_options
from causalmed.simulation.counterfactuals import Counterfactuals, Stages
from causalmed.simulation.process import Process
from causalmed_graphs.errors import OptionError

_SCRAMBLES = 8


def true_effects(process: Process, options: Options) -> pd.DataFrame:
    graph, family = process.graph, process.equations[process.graph.outcome.name].model.family
    for option in (option for option in ("subset", "landmark") if getattr(options, option) is not None):
        raise OptionError(f"A scenario's true effects are for everyone, so they take no `{option}`. Leave it out.")
    check_split(graph, options)
    check_moderator(graph, options)
    check_options(options, graph, process.design, family)
    scale = scale_for(measure_of(family, options), family, options)
    stages = Stages(process, options)
    populations = [Counterfactuals(process, stages, options, scramble) for scramble in range(_SCRAMBLES)]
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
