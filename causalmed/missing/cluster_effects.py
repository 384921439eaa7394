"""The clusters' random effects, which are unseen too, and are drawn in their turn.

Those of all the models share one covariance matrix. So a cluster's slopes may covary along a path, and whatever a
cluster shares may confound a mediator and the outcome.
"""

from collections.abc import Sequence

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.missing.column_model import ColumnModel
from causalmed.models.table import Table

# Variances, in units of the linear predictor's own: where a chain starts, and the scale of the inverse Wishart prior.
_FIRST_VARIANCE, _PRIOR_VARIANCE = 0.25, 0.1
_NEWTON_STEPS, _LONGEST_STEP, _DIFFERENCE = 2, 1.0, 1e-3


def redraw_cluster_effects(models: Sequence[ColumnModel], table: Table, rng: np.random.Generator) -> None:
    """For each grouping, draw the effects' covariance given the effects, and then each model's effects in turn."""
    models = [model for model in models if model.random]
    for grouping in range(len(models[0].random) if models else 0):
        columns = [np.nan_to_num(model.random[grouping].matrix(table)) for model in models]
        units = [_unit(model) / np.sqrt(np.mean(z**2, axis=0)) for model, z in zip(models, columns, strict=True)]
        effects = np.hstack([model.effects[grouping] / unit for model, unit in zip(models, units, strict=True)])
        precision, start = _precision(effects, rng), 0
        for model, z, unit in zip(models, columns, units, strict=True):
            own = slice(start, start := start + len(unit))
            mode, information = _laplace(model, table, model.clusters[grouping], z * unit, effects, own, precision)
            noise = np.linalg.solve(np.linalg.cholesky(information).mT, rng.standard_normal((*mode.shape, 1)))
            effects[:, own] = mode + noise[..., 0]
            model.effects = [*model.effects[:grouping], effects[:, own] * unit, *model.effects[grouping + 1 :]]


def _unit(model: ColumnModel) -> float:
    return float(model.spread) if model.family.link == "identity" else 1.0


def _precision(effects: Floats, rng: np.random.Generator) -> Floats:
    clusters, size = effects.shape
    if not effects.any():
        return np.eye(size) / _FIRST_VARIANCE
    root = np.linalg.cholesky(effects.T @ effects + _PRIOR_VARIANCE * np.eye(size))
    normals = np.linalg.solve(root.T, rng.standard_normal((size, clusters + size + 1)))
    return normals @ normals.T


def _laplace(
    model: ColumnModel, table: Table, clusters: Positions, z: Floats, effects: Floats, own: slice, precision: Floats
) -> tuple[Floats, Floats]:
    """The mode and information of one model's effects given the others'. For a linear model these are exact."""
    along, difference = model.likelihood_along(table, {}), _DIFFERENCE * _unit(model)
    found = effects.copy()

    def by_cluster(rows: Floats) -> Floats:
        return np.column_stack([np.bincount(clusters, column * rows, len(effects)) for column in z.T])

    for _ in range(_NEWTON_STEPS):
        added = np.sum(z * (found - effects)[clusters, own], axis=1)
        below, at, above = along(added + difference * np.array([[-1], [0], [1]])) * table.weights
        slope = np.nan_to_num((above - below) / (2 * difference), posinf=0, neginf=0)
        curvature = np.nan_to_num(np.maximum((2 * at - above - below) / difference**2, 0), posinf=0)
        information = np.stack([by_cluster(curvature * column) for column in z.T], axis=1) + precision[own, own]
        step = np.linalg.solve(information, (by_cluster(slope) - found @ precision[:, own])[..., None])[..., 0]
        found[:, own] += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
    return found[:, own], information
