"""Warnings that follow from the estimates themselves."""

from collections.abc import Sequence

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.notices import note, warn
from causalmed.estimands.effects import Effect
from causalmed.results.findings import Findings
from causalmed.results.rows import compares_questions, main_effects, shown_effects

_INSTEAD = "Report the direct and indirect effects, and not the proportion mediated."


def caution(result: Findings) -> None:
    details = result.details
    if not result.identified:
        warn(
            f"NOT IDENTIFIED: the graph does not identify {', '.join(details.unidentified)}, so these are not "
            f"causal effects. {' '.join(dict.fromkeys(details.unidentified.values()))}"
        )
    means = result.means["estimate"]
    if details.measured.probability and not means.between(0, 1).all():
        warn(
            f"Some estimated {details.measure} values lie outside 0 to 1 ({means.min():.3g} to {means.max():.3g}), "
            "so a model is extrapolating. Use a logistic or Cox model, or values nearer the data."
        )
    # The means share their points, so an effect's own error is smaller still.
    visible = np.nan_to_num(0.05 * result.means["std_error"].min(), nan=0.01 * np.ptp(means))
    if details.integration_error and details.integration_error > visible:
        warn(
            f"The integration error, {details.integration_error:.2g}, is large enough to show in the effects. "
            "Smoother formulas, or fewer non-normal mediators, would reduce it."
        )
    _caution_proportions(result)


def _caution_proportions(result: Findings) -> None:
    effects = shown_effects(result)
    main = main_effects(effects)
    if "total" not in main or all(effect.kind != "proportion" for effect in effects):
        return
    table = result.table
    names, own = np.asarray(table.index.get_level_values("effect")), ~np.asarray(compares_questions(result))

    def from_null(effect: Effect, column: str = "estimate") -> Array:
        return np.asarray(table[column].to_numpy()[own & (names == effect.name)] - effect.null)

    def opposed(parts: Sequence[Effect]) -> bool:
        signs = np.sign([from_null(part) for part in parts])
        return len(signs) > 1 and bool(((signs.min(axis=0) < 0) & (signs.max(axis=0) > 0)).any())

    some = " for some of the questions" if table.index.nlevels > 1 else ""
    if ((from_null(main["total"], "conf_low") <= 0) & (from_null(main["total"], "conf_high") >= 0)).any():
        warn(f"The total effect's interval covers the null{some}, so the proportions mean little. {_INSTEAD}")
    if opposed([main[route] for route in ("direct", "indirect") if route in main]):
        warn(f"The direct and indirect effects differ in sign{some}, so the proportions mean little. {_INSTEAD}")
    elif opposed([effect for effect in effects if effect.component]):
        note(f"The four parts differ in sign{some}, so their proportions are not shares of a whole.")
