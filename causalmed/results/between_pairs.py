"""One uncertainty for several exposures or outcomes, in which each pair keeps that of its single study.

A result holds the correlations of the units' influence on all of its rows. Within a pair those are a sandwich's, and
differ from the pair's own under any other inference. So only those between pairs are taken from it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from causalmed.core.arrays import Floats, Mask, of_length_one, slices
from causalmed.results.findings import Findings, Uncertainty

# A direction that two roots share less than this is rounding error in one of them.
_UNSHARED = 1e-9


def with_each_pairs_own(joined: Uncertainty, parts: Sequence[Findings]) -> Uncertainty:
    shared, apart, freedom = [], [], list[float]()
    for part, columns in zip(parts, slices(len(part.table) for part in parts), strict=True):
        own = part._uncertainty
        assert own is not None
        is_effect = part.table.index.get_level_values("effect").map(part.details.forms) != "proportion"
        turned, rest = _turned_towards(own.within.to_numpy(), joined.within.to_numpy()[:, columns], is_effect)
        shared.append(turned)
        apart.append(rest)
        freedom += own.row_freedom or [own.freedom or np.inf] * len(part.table)
    within = np.vstack([np.hstack(shared), linalg.block_diag(*apart)])
    return replace(joined, within=pd.DataFrame(within), row_freedom=freedom)


def _turned_towards(own: Floats, influence: Floats, chosen: Mask) -> tuple[Floats, Floats]:
    """A pair's own root, rotated to lie nearest to its influence in the chosen columns (Procrustes); and the rest.

    Together they have exactly the pair's own covariance. The rest, such as a bootstrap's curvature, is in no influence.
    """
    overlap = of_length_one(influence[:, chosen]) @ of_length_one(own[:, chosen]).T
    left, values, right = np.linalg.svd(overlap, full_matrices=False)
    left, right = left[:, values > _UNSHARED], right[values > _UNSHARED]
    return left @ right @ own, own - right.T @ right @ own
