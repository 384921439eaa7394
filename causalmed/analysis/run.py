"""One analysis, from the user's data to the result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.assembly import assemble
from causalmed.analysis.checking import with_checks
from causalmed.analysis.moderator_curve import with_moderator_curve
from causalmed.analysis.pooling import analyse_and_pool
from causalmed.core.notices import collecting
from causalmed.core.processors import reuse_freed_memory, single_threaded_blas
from causalmed.data.labels import with_variable_labels
from causalmed.data.moments import Moments, moments_note, stand_in
from causalmed.inference.fieller import with_fieller_limits
from causalmed.inference.infer import infer
from causalmed.missing.tables import complete_tables, seeded
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import compile_plans, situation_of
from causalmed.recommend.situation import Situation
from causalmed.recommend.visits import as_analysed
from causalmed.results.cautions import caution


def estimate(study: Declaration, data: object, options: Options) -> Analysis:
    if isinstance(data, Moments):
        found = estimate(study, *stand_in(data, study.graph, study.design, options))
        details = replace(found.details, from_moments=True)
        return replace(found, details=details, notes=(moments_note(data), *found.notes), _data=None)
    options = seeded(options)
    reuse_freed_memory()
    # Overflow in a trial step or a wild resample is expected. What reaches a result is checked.
    with collecting() as notices, np.errstate(all="ignore"), single_threaded_blas():
        tables = complete_tables(data, as_analysed(study.graph, study.design, options), study.design, options)
        study = with_variable_labels(study, tables.complete[0])
        result = analyse_tables(study, tables.complete, options)
        caution(result)
        if options.checks:
            result = with_checks(result, tables.complete, tables.observed)
        result = with_moderator_curve(result, tables.complete[0], partial(analyse_tables, study, tables.complete))
    return replace(
        result,
        details=replace(result.details, **tables.details),
        warnings=tuple(notices.warnings),
        notes=tuple(notices.notes),
        _data=tables.given,
    )


def analyse_tables(study: Declaration, frames: Sequence[pd.DataFrame], options: Options) -> Analysis:
    """The analysis of one complete table, or the pooled analysis of several."""
    return analyse(study, frames[0], options) if len(frames) == 1 else analyse_and_pool(study, frames, options)


def analyse(study: Declaration, frame: pd.DataFrame, options: Options) -> Analysis:
    """The analysis of one complete table."""
    compilation = compile_plans(situation_of(study.graph, study.design, options, frame))
    found = infer(compilation.program, options.inference, options.level)
    found = with_fieller_limits(compilation.program, found, options.level, found.design_freedom)
    return assemble(study, compilation, found)


def situation_for(study: Declaration, data: object, options: Options) -> Situation:
    """What is known before any model is fitted. Where there are several complete tables, the first stands for all."""
    if isinstance(data, Moments):
        data, options = stand_in(data, study.graph, study.design, options)
    frame = None
    if data is not None:
        frame = complete_tables(
            data, as_analysed(study.graph, study.design, options), study.design, seeded(options), first_only=True
        ).complete[0]
    return situation_of(study.graph, study.design, options, frame)
