"""How well a regression fits: its R², or the counterpart that its kind of response has."""

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.matched import MatchedFit
from causalmed.engine.fits.regression import Fit, LinearFit
from causalmed.engine.latent.corrected import CorrectedFit


def fit_statistics(fit: Fit) -> dict[str, float]:
    """By the name that a table gives each. A mixed model is judged by its fixed part alone."""
    if isinstance(fit, CorrectedFit):  # That of the latent values, and not of their scores.
        return {"R²": fit.explained}
    if fit.family.kind == "survival":  # A person may have several rows.
        return {"Events": float(len(np.unique(fit.table.owners[fit.follow_up.event > 0])))}
    # A learner is judged on the rows that trained it, and a matched model has no intercept to predict with.
    if not isinstance(fit, LinearFit) or isinstance(fit, MatchedFit) or fit.spec.response is not None:
        return {}
    scope = Scope(State(), fit.table)
    observed, weights, theta = fit.response(scope).ravel(), fit.row_weights(State()).ravel(), fit.theta(scope, {})
    if fit.levels:
        fitted = sum(np.where(observed == k, p, 0) for k, p in enumerate(fit.family.probabilities(theta)))
        return {"McFadden's R²": _mcfadden(observed, np.ravel(fitted), weights)}
    name = "R²" if fit.family.link == "identity" else "Efron's R²"
    return {name: _explained(observed, fit.family.mean(theta).ravel(), weights)}


def _explained(observed: Array, fitted: Array, weights: Array) -> float:
    total = weights @ (observed - weights @ observed / weights.sum()) ** 2
    return float(1 - weights @ (observed - fitted) ** 2 / total)


def _mcfadden(codes: Array, probability_of_observed: Array, weights: Array) -> float:
    counts = np.bincount(codes.astype(np.intp), weights)
    counts = counts[counts > 0]
    return float(1 - weights @ np.log(probability_of_observed) / (counts @ np.log(counts / counts.sum())))
