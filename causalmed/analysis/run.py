"""One analysis, from the user's data to the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis, Whole
from causalmed.analysis.assembly import assemble
from causalmed.analysis.checking import caution, with_checks
from causalmed.analysis.joining import joined
from causalmed.analysis.pairs import Pair, naming, pass_on, single_studies
from causalmed.analysis.pooling import analyse_and_pool
from causalmed.core.notices import Notices, collecting, note
from causalmed.core.processors import reuse_freed_memory, single_threaded_blas
from causalmed.core.settings import refusal
from causalmed.data.labels import with_variable_labels
from causalmed.data.moments import Moments, moments_note, stand_in
from causalmed.engine.compile.context import sharing_fits
from causalmed.engine.compile.moderation import moderator_levels, quantiles
from causalmed.inference.fieller import with_fieller_limits
from causalmed.inference.infer import infer
from causalmed.missing.tables import Tables, complete_tables, seeded
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import compile_plans, situation_of
from causalmed.recommend.situation import Situation, sample_of
from causalmed.recommend.visits import as_analysed
from causalmed.results.findings import pairs_of
from causalmed.results.moderation import regions_in_words
from causalmed.results.rows import compares_questions
from causalmed_graphs.errors import CausalMedError
from causalmed_graphs.pairs import has_several

_CURVE_POINTS, _CURVE_QUANTILES = 9, (0.01, 0.99)


def estimate(study: Declaration, data: object, options: Options, whole: Whole | None = None) -> Analysis:
    if isinstance(data, Moments):
        return _of_moments(estimate(study, *stand_in(data, study.graph, study.design, options)), data)
    options = seeded(options)
    reuse_freed_memory()
    # Overflow in a trial step or a wild resample is expected. What reaches a result is checked.
    with collecting() as notices, np.errstate(all="ignore"), single_threaded_blas():
        if has_several(study.graph):
            result = _estimate_pairs(study, data, options)
        else:
            result = _estimate_one(study, tables_of(study, data, options, whole), options)
    return _with_notices(result, notices)


def _of_moments(found: Analysis, moments: Moments) -> Analysis:
    """The rows that stood in for the matrix are nobody's, so neither the result nor its parts keep them."""
    parts = tuple(_of_moments(part, moments) for part in pairs_of(found).values() if part is not found)
    details = replace(found.details, from_moments=True)
    return replace(found, details=details, notes=(moments_note(moments), *found.notes), _data=None, _parts=parts)


def tables_of(
    study: Declaration, data: object, options: Options, whole: Whole | None = None, *, first_only: bool = False
) -> Tables:
    """A pair that shared its imputations with the rest of a `whole` study gets those same tables."""
    if whole is not None:
        study, options = whole.study, options.replace(formulas=whole.formulas)
    graph = as_analysed(study.graph, study.design, options)
    return complete_tables(data, graph, study.design, options, first_only=first_only)


def _estimate_one(study: Declaration, tables: Tables, options: Options) -> Analysis:
    study = with_variable_labels(study, tables.complete[0])
    result = analyse_tables(study, tables.complete, options)
    caution(result)
    if options.checks:
        result = with_checks(result, tables.complete, tables.observed)
    result = _with_moderator_curve(result, tables.complete)
    return replace(result, details=replace(result.details, **tables.details), _data=tables.given)


def _estimate_pairs(study: Declaration, data: object, options: Options) -> Analysis:
    """Each exposure with each outcome. They share any imputations, so that their covariance counts those."""
    studies = single_studies(study, options)
    if isinstance(data, pd.DataFrame) and not data.index.is_unique:
        data = data.reset_index(drop=True)  # The pairs may use different rows, which are matched by their labels.
    if options.impute and (study.graph.repeated or options.landmark is not None):
        raise refusal(
            "Several exposures or outcomes cannot be imputed with visits or a landmark. Declare a study for each.",
            "missing",
        )
    imputed = tables_of(study, data, options) if options.impute else None
    parts, frames, notices = {}, {}, {}
    with sharing_fits():
        for pair, (single, own) in studies.items():
            with collecting(repeat=False) as notices[pair], naming(pair):
                tables = imputed or tables_of(single, data, own)
                part = _estimate_one(single, tables, own)
            parts[pair], frames[pair] = _with_notices(part, notices[pair]), tables.complete[0]
    pass_on(notices)
    for frame in frames.values():
        study = with_variable_labels(study, frame)
    return joined(study, options, parts, frames)


def _with_notices(result: Analysis, notices: Notices) -> Analysis:
    return replace(result, warnings=tuple(notices.warnings), notes=tuple(notices.notes))


def analyse_tables(study: Declaration, frames: Sequence[pd.DataFrame], options: Options) -> Analysis:
    """The analysis of one complete table, or the pooled analysis of several."""
    if len(frames) > 1:
        return analyse_and_pool(study, frames, options)
    compilation = compile_plans(situation_of(study.graph, study.design, options, frames[0]))
    found = infer(compilation.program, options.inference, options.level)
    found = with_fieller_limits(compilation.program, found, options.level, found.design_freedom)
    return assemble(study, compilation, found)


def situations_for(study: Declaration, data: object, options: Options) -> dict[Pair, Situation]:
    """The situation of each exposure and outcome."""
    studies = single_studies(study, options)
    return {pair: situation_for(single, data, own) for pair, (single, own) in studies.items()}


def situation_for(study: Declaration, data: object, options: Options) -> Situation:
    """What is known before any model is fitted. Where there are several complete tables, the first stands for all."""
    if isinstance(data, Moments):
        data, options = stand_in(data, study.graph, study.design, options)
    frame = None if data is None else tables_of(study, data, seeded(options), first_only=True).complete[0]
    return situation_of(study.graph, study.design, options, frame)


def _with_moderator_curve(result: Analysis, frames: Sequence[pd.DataFrame]) -> Analysis:
    """The effects over a numeric moderator's whole range, for the plot. The same seed gives the same replicates."""
    if result.details.moderator is None:
        return result
    name, study, options = result.details.moderator, result.study, Options.of(result.options)
    with collecting(repeat=False):
        sample = sample_of(situation_of(study.graph, study.design, options, frames[0]))
    assert sample is not None
    if moderator_levels([sample.table], name) is not None:
        return result
    ends = [*quantiles([sample.table], name, _CURVE_QUANTILES), *map(float, result.options["moderator"][name])]
    grid = np.linspace(min(ends), max(ends), _CURVE_POINTS).tolist()
    try:
        with collecting(repeat=False):  # The result has given these notices already.
            along = analyse_tables(study, frames, options.replace(moderator={name: grid}, checks=False))
    except CausalMedError as error:
        note(f"The effects are known only at the chosen values of {name}, and not over its whole range. {error}")
        return result

    table = along.table[~compares_questions(along)].reset_index()
    table = table[[along.details.effects[effect].kind == "contrast" for effect in table["effect"]]]
    columns = [*along.table.index.names, "estimate", "std_error", "conf_low", "conf_high"]
    result = replace(result, moderator_curve=table[columns].astype({"moderator": float}).reset_index(drop=True))
    for sentence in regions_in_words(result):
        note(sentence)
    return result
