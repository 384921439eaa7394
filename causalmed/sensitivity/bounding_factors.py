"""Bounds on natural effects under hidden mediator-outcome confounding (Ding and VanderWeele 2016)."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import note
from causalmed.display import references
from causalmed.display.numbers import ratio
from causalmed.results.indexes import index_of
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import plots
from causalmed.sensitivity.e_values import e_value
from causalmed.sensitivity.keys import keys_of
from causalmed.sensitivity.risk_ratios import LIMITS, risk_ratios
from causalmed.sensitivity.selection import (
    chosen_effects,
    has_natural_effects,
    headline_row,
    natural_effects,
    scenarios,
)
from causalmed.sensitivity.support import refuse_unsupported
from causalmed.sensitivity.wording import as_shown, in_a_sentence, row_label
from causalmed_graphs.errors import OptionError


def bounding_factors(
    result: Analysis,
    rr_outcome: object,
    rr_exposure: object,
    asked: str | Sequence[str] | None,
    rare: bool | None,
    data: object,
) -> Sensitivity:
    refuse_unsupported(result, "bounding_factors")
    effects = chosen_effects(asked, _natural_effects(result), natural_effects(result, main=True))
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
    effect, estimate = in_a_sentence(as_shown(result), keys[first]), float(observed["estimate"].iloc[first])
    return Sensitivity(
        title="Bounds under hidden mediator-outcome confounding",
        table=table,
        interpretation=(
            f"To bring {effect} from a risk ratio of {ratio(estimate)} to 1 takes a "
            f"bounding factor of {ratio(max(estimate, 1 / estimate))}, as when both of the confounder's risk ratios "
            f"are {ratio(float(e_value(np.asarray(estimate))))}."
        ),
        citations=(references.BOUNDING_FACTORS,),
        _draw=partial(
            plots.bounds,
            table.iloc[first * len(grid) : (first + 1) * len(grid)],
            estimate,
            row_label(as_shown(result), keys[first]),
        ),
    )


def _natural_effects(result: Analysis) -> list[str]:
    if not has_natural_effects(result):
        raise OptionError(
            "Bounding factors are for natural direct and indirect effects, not for randomised analogues or the "
            "effects of an event history. Use e_values() as a rough guide."
        )
    if not (names := natural_effects(result)):
        raise OptionError(
            "The graph does not identify the natural effects, so the result has none to bound. Estimate with "
            "allow_unidentified=True first."
        )
    return names
