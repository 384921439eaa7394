"""The effects over a numeric moderator's whole range, which a result keeps for its plot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting, note
from causalmed.engine.compile.moderation import moderator_levels, quantiles
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import situation_of
from causalmed.recommend.situation import sample_of
from causalmed.results.moderation import regions_in_words
from causalmed.results.rows import compares_questions
from causalmed_graphs.errors import CausalMedError

_POINTS = 9
_RANGE = (0.01, 0.99)


def with_moderator_curve(result: Analysis, frame: pd.DataFrame, analyse: Callable[[Options], Analysis]) -> Analysis:
    """`analyse` repeats the analysis, here at evenly spaced values. With the same seed it has the same replicates."""
    if result.details.moderator is None:
        return result
    name, study, options = result.details.moderator, result.study, Options.of(result.options)
    with collecting(repeat=False):
        sample = sample_of(situation_of(study.graph, study.design, options, frame))
    assert sample is not None
    if moderator_levels([sample.table], name) is not None:
        return result
    ends = [*quantiles([sample.table], name, _RANGE), *map(float, result.options["moderator"][name])]
    grid = np.linspace(min(ends), max(ends), _POINTS).tolist()
    try:
        with collecting(repeat=False):  # The result has given these notices already.
            along = analyse(options.replace(moderator={name: grid}, checks=False))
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
