"""Warnings that follow from the estimates themselves."""

import numpy as np

from causalmed.core.notices import warn
from causalmed.results.findings import Findings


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
