"""E-values (VanderWeele and Ding 2017; for natural effects, Smith and VanderWeele 2019)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.core.arrays import Array
from causalmed.core.notices import note
from causalmed.display import references
from causalmed.display.numbers import ratio
from causalmed.results.rows import repeated_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed.sensitivity.keys import keys_of
from causalmed.sensitivity.risk_ratios import LIMITS, effect_rows, risk_ratios
from causalmed.sensitivity.selection import chosen_effects, contrasts, has_natural_effects, headline_row
from causalmed.sensitivity.wording import as_shown, in_a_sentence
from causalmed_graphs.errors import OptionError


def e_value(risk_ratio: Array) -> Array:
    away = np.maximum(risk_ratio, 1 / risk_ratio)
    return away + np.sqrt(away * (away - 1))


def e_values(result: Analysis, asked: str | Sequence[str] | None, rare: bool | None, data: object) -> Sensitivity:
    effects = _causal_effects(result, asked)
    estimate, low, high = risk_ratios(result, effects, rare, data).to_numpy().T
    table = effect_rows(result, effects)[LIMITS].assign(
        risk_ratio=estimate,
        e_value=e_value(estimate),
        # The value within the interval that is nearest to 1.
        e_value_interval=e_value(np.minimum(np.maximum(1, low), high)),
    )
    if any(result.details.effects[name].route != "total" for name in effects):
        note(
            "A total effect's E-value is for a hidden cause of the exposure and the outcome. The others are "
            "approximate, and are for a hidden cause of the mediator and the outcome. Its two risk ratios are with "
            "the outcome, and with the exposure once the mediator is conditioned on."
        )
    if result.details.rules or result.study.graph.repeated:
        note("E-values were derived for one exposure set to two values. With rules or visits they are a rough guide.")
    elif result.study.graph.mediators and not has_natural_effects(result):
        note("Mediational E-values were derived for natural effects. For these effects they are only a rough guide.")

    keys = keys_of(table)
    first = headline_row(result, keys, effects)
    row = table.iloc[first]
    cause = "exposure" if result.details.effects[keys[first]["effect"]].route == "total" else "mediator"
    effect = in_a_sentence(as_shown(result), keys[first])
    sentence = _interpretation(effect, cause, row["e_value"], row["e_value_interval"])
    repeated = table.index.get_level_values("effect").isin(repeated_effects(result) - {keys[first]["effect"]})
    return Sensitivity(
        title="E-values",
        table=table,
        interpretation=sentence,
        citations=(references.E_VALUES, references.MEDIATIONAL_E_VALUES),
        _draw=partial(plots.e_values, table[~repeated], as_shown(result)),
    )


def _causal_effects(result: Analysis, asked: str | Sequence[str] | None) -> list[str]:
    names, details = contrasts(result), result.details
    described = [name for name in names if details.estimand == "disparity" and details.effects[name].route == "total"]
    effects = chosen_effects(asked, names, [name for name in names if name not in described])
    reason = "A total disparity has no E-value, since it is no causal effect."
    if not effects or set(effects) & set(described):
        raise OptionError(
            f"{reason} Ask for the residual disparity 'rd' or the reduction 'sd', if they are identified."
        )
    if described and asked is None:
        note(reason)
    return effects


def _interpretation(effect: str, cause: str, of_estimate: float, of_interval: float) -> str:
    confounder = f"hidden confounder of the {cause} and the outcome with risk ratios of {ratio(of_estimate)}"
    if of_interval == 1:
        return (
            f"The interval of {effect} already includes no effect, so chance alone could explain it. "
            f"To move the estimate itself to no effect would take a {confounder}."
        )
    sentence = f"A {confounder} could explain away {effect}, but a weaker one could not"
    if of_interval > 1:
        sentence += f"; {ratio(of_interval)} could move its interval to include no effect"
    return f"{sentence}."
