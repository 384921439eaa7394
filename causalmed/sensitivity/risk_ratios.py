"""A result's effects as risk ratios, as E-values and bounding factors need them (VanderWeele and Ding 2017)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.ratio_inputs import ratio_inputs
from causalmed.analysis.reanalysis import data_of
from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.display.numbers import number
from causalmed.estimands.effects import is_additive
from causalmed.results.rows import compares_questions, index_of, keys_of
from causalmed.sensitivity.rows import LIMITS
from causalmed_graphs.errors import OptionError

_RARE = 0.15
# What turns each ratio into a risk ratio when the outcome is common, in words and in numbers.
_IF_COMMON: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
    "odds ratio": ("its square root", np.sqrt),
    "hazard ratio": (
        "(1 - 0.5^√h) / (1 - 0.5^√(1/h))",
        lambda h: (1 - 0.5 ** np.sqrt(h)) / (1 - 0.5 ** np.sqrt(1 / h)),
    ),
}


def risk_ratios(result: Analysis, effects: Sequence[str], rare: bool | None, data: object) -> pd.DataFrame:
    """Each effect and its limits, exactly or approximately as a risk ratio. A note names any conversion."""
    details = result.details
    kind = "odds ratio" if details.scale == "odds" else details.contrast
    if rare is not None and (kind not in _IF_COMMON or not isinstance(rare, bool)):
        raise OptionError(
            f"`rare` is True or False, and is for an odds ratio or hazard ratio; this is a {details.contrast}."
        )
    if details.measure == "hazard":
        raise OptionError("A hazard difference cannot be turned into a risk ratio. Estimate with a `horizon`.")
    if details.measure == "mean":
        return _of_a_measurement(result, effects, data)
    rescaled, contrast = None, details.contrast
    if is_additive(details.scale):
        inputs = ratio_inputs(result, data)
        rescaled, contrast, kind = inputs.rescaled, inputs.contrast, inputs.contrast
    elif data is not None:
        data_of(result, data, "")
    table = effect_rows(result, effects, rescaled)
    if kind not in _IF_COMMON:
        if contrast != "risk ratio":
            note(f"The {contrast} stands for a risk ratio, and a confounder's link to the outcome is on that scale.")
        return table
    is_rare, because = _rarity(result, data) if rare is None else (rare, f"rare={rare} was given")
    if is_rare:
        note(f"Each {contrast} was taken as a risk ratio, as for a rare outcome: {because}.")
        return table
    words, convert = _IF_COMMON[kind]
    note(f"Each {contrast} was converted to a risk ratio by {words}, as for a common outcome: {because}.")
    return pd.DataFrame(convert(table.to_numpy()), table.index, table.columns)


def effect_rows(result: Analysis, effects: Sequence[str], rescaled: pd.DataFrame | None = None) -> pd.DataFrame:
    """These effects and their limits; on another scale, if they were estimated again."""
    result = result if rescaled is None else replace(result, table=rescaled)
    if (between := compares_questions(result)).any():
        note("The rows that compare subgroups or a moderator's values are left out, as they are not effects.")
    table = result.table.loc[result.table.index.get_level_values("effect").isin(effects) & ~between, LIMITS]
    return table.set_axis(index_of(keys_of(table)))


def _rarity(result: Analysis, data: object) -> tuple[bool, str]:
    details = result.details
    if details.measured.probability:
        largest = result.means["estimate"].max()
        return bool(largest <= _RARE), f"the largest counterfactual risk is {largest:.1%}"
    if (sampling := result.study.design).by_outcome:
        if sampling.prevalence is None:
            return True, "the case-control design says so"
        return sampling.prevalence <= _RARE, f"its prevalence is {sampling.prevalence:.1%}"
    share, rows = None if details.events is None else details.events / details.rows, "rows"
    if sampling.weights is not None:
        share, rows = ratio_inputs(result, data).event_share, "weighted rows"
    if share is None:
        raise OptionError("This result does not show whether the outcome is rare. Give rare=True or rare=False.")
    return share <= _RARE, f"{share:.1%} of the {rows} have it"


def _of_a_measurement(result: Analysis, effects: Sequence[str], data: object) -> pd.DataFrame:
    if result.details.scale == "standardised":
        if data is not None:
            data_of(result, data, "")
        note("Each standardised difference, d, was converted to an approximate risk ratio by exp(0.91 d).")
        return (0.91 * effect_rows(result, effects)).map(np.exp)
    inputs = ratio_inputs(result, data)
    if inputs.outcome_sd is None:
        note("The ratio of means stands for a risk ratio, and a confounder's link to the outcome is on that scale.")
        return effect_rows(result, effects)
    sd = "at its visit" if result.outcome.visits else f"({number(inputs.outcome_sd)})"
    note(
        f"Each risk ratio is approximated by exp(0.91 d), where d is the difference over the standard deviation of "
        f"{result.outcome.title} {sd}."
    )
    return (0.91 * effect_rows(result, effects, inputs.rescaled) / inputs.outcome_sd).map(np.exp)
