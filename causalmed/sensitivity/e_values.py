"""Bounds on the effects under hidden confounding, and the E-value: the least confounding whose bound is no effect.

VanderWeele and Ding (2017); for natural effects, Ding and VanderWeele (2016) and Smith and VanderWeele (2019).
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.display import references
from causalmed.display.numbers import ratio
from causalmed.results.rows import index_of, keys_of, repeated_effects, shown_effects
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed.sensitivity.risk_ratios import effect_rows, risk_ratios
from causalmed.sensitivity.rows import (
    LIMITS,
    Names,
    chosen_effects,
    contrasts,
    has_natural_effects,
    headline_row,
    in_a_sentence,
    row_label,
    row_labels,
    scenarios,
)
from causalmed_graphs.errors import OptionError


def e_value(risk_ratio: Floats) -> Floats:
    away = np.maximum(risk_ratio, 1 / risk_ratio)
    return away + np.sqrt(away * (away - 1))


def e_values(result: Analysis, asked: Names, rare: bool | None, data: object) -> Sensitivity:
    effects = _causal_effects(result, asked)
    estimate, low, high = risk_ratios(result, effects, rare, data).to_numpy().T
    table = effect_rows(result, effects).assign(
        risk_ratio=estimate,
        e_value=e_value(estimate),
        # The value within the interval that is nearest to 1.
        e_value_interval=e_value(np.minimum(np.maximum(1, low), high)),
    )
    if any(result.details.effects[name].route != "total" for name in effects):
        note(
            "A total effect's E-value is for a hidden cause of the exposure and the outcome. The others are "
            "approximate, and are for a hidden cause of the mediator and the outcome. That cause's two risk ratios "
            "are with the outcome, and with the exposure once the mediator is conditioned on."
        )
    if result.details.rules or result.graph.repeated:
        note("E-values were derived for one exposure set to two values. With rules or visits they are a rough guide.")
    elif result.graph.mediators and not has_natural_effects(result):
        note("Mediational E-values were derived for natural effects. For these effects they are only a rough guide.")

    keys = keys_of(table)
    first = headline_row(result, keys, effects)
    row = table.iloc[first]
    cause = "exposure" if result.details.effects[keys[first]["effect"]].route == "total" else "mediator"
    effect = in_a_sentence(result, keys[first])
    sentence = _interpretation(effect, cause, row["e_value"], row["e_value_interval"])
    repeated = table.index.get_level_values("effect").isin(repeated_effects(result) - {keys[first]["effect"]})
    return Sensitivity(
        title="E-values",
        table=table,
        interpretation=sentence,
        citations=(references.E_VALUES, references.MEDIATIONAL_E_VALUES),
        _draw=partial(plots.e_values, table[~repeated], row_labels(result, keys_of(table[~repeated]))),
    )


def _causal_effects(result: Analysis, asked: Names) -> list[str]:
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


def bounding_factors(
    result: Analysis, rr_outcome: object, rr_exposure: object, asked: Names, rare: bool | None, data: object
) -> Sensitivity:
    if not has_natural_effects(result):
        raise OptionError(
            "Bounding factors are for natural direct and indirect effects, not for randomised analogues or the "
            "effects of an event history. Use e_values() as a rough guide."
        )
    if not (natural := [effect for effect in shown_effects(result) if effect.natural]):
        raise OptionError(
            "The graph does not identify the natural effects, so the result has none to bound. Estimate with "
            "allow_unidentified=True first."
        )
    effects = chosen_effects(asked, [each.name for each in natural], [each.name for each in natural if each.main])
    to_outcome = scenarios(rr_outcome, "rr_outcome", lambda value: value >= 1, "at least 1")
    to_exposure = scenarios(rr_exposure, "rr_exposure", lambda value: value >= 1, "at least 1")
    observed, grid = risk_ratios(result, effects, rare, data), list(product(to_outcome, to_exposure))
    factors = np.array([[rr_y * rr_a / (rr_y + rr_a - 1)] for rr_y, rr_a in grid])
    bounds = [np.hstack([factors, row / factors if row[0] >= 1 else row * factors]) for row in observed.to_numpy()]
    keys = keys_of(observed)
    index = index_of([{**key, "rr_outcome": rr_y, "rr_exposure": rr_a} for key in keys for rr_y, rr_a in grid])
    table = pd.DataFrame(np.vstack(bounds), index, ["bounding_factor", *LIMITS])
    note(
        "Each row is the worst case for its own effect: the risk ratio and its limits, moved in the direction of 1 by "
        "the bounding factor. The total effect does not change, so the direct and indirect effects move oppositely."
    )
    note("rr_outcome and rr_exposure are the largest such risk ratios at any values of the measured variables.")

    first = headline_row(result, keys, effects)
    own, estimate = table.iloc[first * len(grid) : (first + 1) * len(grid)], float(observed["estimate"].iloc[first])
    return Sensitivity(
        title="Bounds under hidden mediator-outcome confounding",
        table=table,
        interpretation=(
            f"To bring {in_a_sentence(result, keys[first])} from a risk ratio of {ratio(estimate)} to 1 takes a "
            f"bounding factor of {ratio(max(estimate, 1 / estimate))}, as when both of the confounder's risk ratios "
            f"are {ratio(float(e_value(np.asarray(estimate))))}."
        ),
        citations=(references.BOUNDING_FACTORS,),
        _draw=partial(plots.bounds, own, estimate, row_label(result, keys[first])),
    )
