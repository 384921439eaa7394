"""A Taylor expansion of each cluster's criterion, from which any cluster resample's minimum can be predicted.

Every resample sums the same clusters' criteria, with other counts. So one expansion about the full-data fit starts
each refit within about a hundredth of a standard error of its end.
"""

from collections.abc import Callable

import numpy as np

from causalmed.core.arrays import Floats, Mask

_STEP, _FURTHEST = 0.02, 6  # in standard errors
_NEWTON_STEPS = 3
# With less than this share of the full data's curvature in some direction, the expansion is not trusted.
_LEAST_CURVATURE = 0.1


class Expansion:
    """To second order for each cluster, and to third order for their sum. It works in standard errors."""

    def __init__(
        self,
        by_cluster: Callable[[Floats], Floats],
        gradient: Callable[[Floats], Floats],
        point: Floats,
        errors: Floats,
    ) -> None:
        """`by_cluster` maps points (B, k) to each cluster's criterion, and `gradient` to the slope of their sum."""
        self._point, self._errors = point, errors
        size = len(point)
        first, second = np.triu_indices(size, 1)
        unit = np.eye(size)
        points = point + _STEP * np.vstack([np.zeros(size), unit, -unit, unit[first] + unit[second]]) @ errors.T

        def derivatives(values: Floats) -> tuple[Floats, Floats]:
            centre, ahead, behind, paired = np.split(values, [1, 1 + size, 1 + 2 * size])
            curvature = np.empty((size, size, values.shape[1]))
            curvature[range(size), range(size)] = ahead - 2 * centre + behind
            curvature[first, second] = curvature[second, first] = paired - ahead[first] - ahead[second] + centre
            return (ahead - behind).T / (2 * _STEP), curvature.T / _STEP**2

        self._slopes, self._curvatures = derivatives(by_cluster(points))
        self._third = derivatives(gradient(points) @ errors)[1]

    def predict(self, counts: Floats) -> tuple[Floats, Floats, Mask]:
        """Each resample's minimiser (B, k), its inverse Hessian there, and whether the two can be trusted."""
        slope, curvature = counts @ self._slopes, np.tensordot(counts, self._curvatures, 1)
        move, hessian = np.zeros_like(slope), curvature
        trusted = _is_curved(hessian)
        slope[~trusted], curvature[~trusted] = 0, np.eye(len(self._point))
        for _ in range(_NEWTON_STEPS):
            gradient = slope + np.einsum("bij,bj->bi", (curvature + hessian) / 2, move)
            move = np.clip(move - np.linalg.solve(hessian, gradient[..., None])[..., 0], -_FURTHEST, _FURTHEST)
            hessian = curvature + np.tensordot(move, self._third, 1)
        trusted &= _is_curved(hessian)
        hessian[~trusted] = np.eye(len(self._point))
        return self._point + move @ self._errors.T, self._errors @ np.linalg.inv(hessian) @ self._errors.T, trusted


def _is_curved(hessians: Floats) -> Mask:
    return np.asarray(np.linalg.eigvalsh(np.nan_to_num(hessians))[:, 0] > _LEAST_CURVATURE)
