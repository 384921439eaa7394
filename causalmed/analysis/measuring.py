"""Describes each latent node's measurement model, and warns where one factor does not fit its items."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse.csgraph import connected_components

from causalmed.core.arrays import Floats, Positions
from causalmed.core.notices import note, warn
from causalmed.data.items import latent_nodes
from causalmed.engine.compile.context import Context
from causalmed.engine.latent.corrected import CorrectedFit
from causalmed.engine.latent.posterior import Posterior
from causalmed.inference.units import Units
from causalmed.models.factors import OneFactor
from causalmed.results.measurement import Measurement
from causalmed_graphs.errors import ModelWarning, listing
from causalmed_graphs.verdict import in_words

_LOADINGS = ["loading", "std_error", "standardised", "error_variance", "intercept", "answered"]
_SCALES = ["label", "items", "omega", "alpha", "reliability", "sd"]
_FIT = ["chi_square", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_low", "rmsea_high", "srmr"]
# Misfit is worth a warning once it is beyond chance, and the RMSEA is surely above that of a close fit.
_BEYOND_CHANCE, _CLOSE_FIT = 1e-3, 0.05


def measurement_of(context: Context, units: Units) -> Measurement | None:
    if not context.sample.latent:
        return None
    if context.options.checks:
        titles = in_words(node.title for node in latent_nodes(context.graph))
        note(
            f"The models that hold {titles} were not checked, as latent values are not seen. "
            "To look for a missed curve or product, analyse each scale's score once as a plain column."
        )
    loadings, scales = [], []
    for node in latent_nodes(context.graph):
        scale = context.sample.latent[node.name]
        summary = {"node": node.name, "items": len(node.items or ()), "reliability": node.reliability, "sd": scale.sd}
        if isinstance(scale, OneFactor) and node.items:
            rows = zip(node.items, *_loadings(scale, units), strict=True)
            loadings += [(node.name, *row) for row in rows]
            summary |= _reliability_and_fit(scale, node.name, node.items)
        scales.append(summary | {"label": node.title})
    fits = context.fits.values()
    integrated = [fit.spec.variable.name for fit in fits if isinstance(fit.spec.weights, Posterior)]
    return Measurement(
        pd.DataFrame(loadings, columns=["node", "item", *_LOADINGS]).set_index(["node", "item"]),
        pd.DataFrame(scales, columns=["node", *_SCALES, *_FIT]).set_index("node"),
        any(isinstance(fit, CorrectedFit) for fit in fits),
        tuple(dict.fromkeys(context.graph[name].title for name in integrated)),
    )


def _loadings(factor: OneFactor, units: Units) -> list[Floats]:
    (intercepts,), (loadings,), (errors,) = factor.items(factor.estimate)
    relative = loadings / loadings[0]
    on_logs = np.split(factor.influence / factor.estimate, 3, axis=1)[1]
    std_errors = np.linalg.norm(units.total((on_logs - on_logs[:, :1]) * relative), axis=0)
    std_errors[0] = np.nan
    standardised, answered = loadings / np.sqrt(loadings**2 + errors), np.isfinite(factor.answers).sum(axis=1)
    return [relative, std_errors, standardised, errors, intercepts - relative * intercepts[0], answered]


def _reliability_and_fit(factor: OneFactor, name: str, items: Sequence[str]) -> dict[str, float]:
    (intercepts,), (loadings,), (errors,) = factor.items(factor.estimate)
    # Reversed items are turned round. The weights add up to the size of an unweighted sample that is as precise.
    answers = (factor.answers - intercepts[:, None]) * np.sign(loadings)[:, None]
    loadings, weights = np.abs(loadings), factor.weights * factor.weights.sum() / np.square(factor.weights).sum()
    implied, size, rows = np.outer(loadings, loadings) + np.diag(errors), len(items), weights.sum()
    patterns = _Patterns(answers, weights)
    means, covariance = patterns.saturated(implied)
    precision, answered = np.sum(loadings**2 / errors), np.isfinite(answers)
    # Two items that nobody answered together, as on different forms, have no covariance to fit.
    pairs = int(np.tril(answered @ answered.T, -1).sum())
    found = {
        "omega": loadings.sum() ** 2 / implied.sum(),
        "alpha": size / (size - 1) * (1 - np.trace(covariance) / covariance.sum()),
        "reliability": precision / (1 + precision),
        "df": (freedom := max(pairs - size, 0)),
    }
    if not freedom:
        return found
    best = patterns.deviance(means, covariance)
    misfit = max(patterns.deviance(0 * means, implied) - best, 0)
    apart = patterns.deviance(*patterns.independent()) - best
    spreads = np.sqrt(np.diag(covariance))
    residuals = (covariance - implied) / np.outer(spreads, spreads)
    excess = [max(misfit - freedom, 0), *(_noncentrality(misfit, freedom, tail) for tail in (0.95, 0.05))]
    found |= dict(zip(("rmsea", "rmsea_low", "rmsea_high"), np.sqrt(np.array(excess) / (freedom * rows)), strict=True))
    found |= {
        "chi_square": misfit,
        "p_value": special.chdtrc(freedom, misfit),
        "cfi": 1 - excess[0] / max(apart - pairs, excess[0], 1e-300),
        "tli": (apart / pairs - misfit / freedom) / (apart / pairs - 1),
        "srmr": np.sqrt(np.mean(residuals[np.tril_indices(size)] ** 2)),
    }
    if found["p_value"] < _BEYOND_CHANCE and found["rmsea_low"] > _CLOSE_FIT:
        group = [items[k] for k in _standing_apart(covariance, implied)]
        rest = listing([item for item in items if item not in group]) if 2 * len(group) == size else "the rest"
        warn(
            f"One factor does not fit the items of {name!r} (RMSEA {found['rmsea']:.2f}): {listing(group)} stand "
            f"apart from {rest}, so its error is misjudged and the effects may be biased. Keep only one of those, or "
            "give their mean as one item. If they measure something else, leave them all out.",
            ModelWarning,
        )
    return found


def _noncentrality(statistic: float, freedom: int, below: float) -> float:
    """That of the χ² distribution with this share below the statistic."""
    return float(special.chndtrinc(statistic, freedom, below)) if special.chdtr(freedom, statistic) > below else 0.0


def _standing_apart(covariance: Floats, implied: Floats) -> Positions:
    """The pair whose errors go together most, by the likelihood's slope, and any items that go with those."""
    inverse = np.linalg.inv(implied)
    slopes = inverse @ (covariance - implied) @ inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
    np.fill_diagonal(slopes, 0)
    groups = connected_components(slopes > slopes.max() / 2)[1]
    together = groups == groups[slopes.max(axis=1).argmax()]
    # A few items that are much alike can capture the factor, and then it is the many whose errors go together.
    return np.flatnonzero(~together if 2 <= np.sum(~together) < np.sum(together) else together)


class _Patterns:
    """Normal items, summed up for each set of rows that answered the same ones."""

    def __init__(self, answers: Floats, weights: Floats) -> None:
        answered, pattern = np.unique(np.isfinite(answers), axis=1, return_inverse=True)
        self._answered = answered.T.astype(float)
        self._both = self._answered[:, :, None] * self._answered[:, None, :]
        filled = np.vstack([np.ones(len(weights)), np.nan_to_num(answers)])
        sums = np.array([[np.bincount(pattern.ravel(), weights * x * y) for x in filled] for y in filled]).T
        self._counts, self._sums, self._products = sums[:, 0, 0], sums[:, 0, 1:], sums[:, 1:, 1:]

    def _about(self, means: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pattern's covariance, padded to full size; and its sums of deviations, and of their products."""
        centre = means * self._answered
        sums = self._sums - self._counts[:, None] * centre
        products = self._products - self._sums[:, :, None] * centre[:, None] - centre[:, :, None] * sums[:, None]
        return covariance * self._both + np.eye(len(means)) * (1 - self._both), sums, products

    def deviance(self, means: Floats, covariance: Floats) -> float:
        """-2 times the log likelihood, less a constant."""
        own, _, products = self._about(means, covariance)
        return float(self._counts @ np.linalg.slogdet(own)[1] + np.sum(np.linalg.inv(own) * products))

    def independent(self) -> tuple[Floats, Floats]:
        counts = self._counts @ self._answered
        means = self._sums.sum(axis=0) / counts
        return means, np.diag(np.diag(self._products.sum(axis=0)) / counts - means**2)

    def saturated(self, covariance: Floats) -> tuple[Floats, Floats]:
        """The most likely means and covariance with no model, by EM from this covariance."""
        means, total, deviance = np.zeros(len(covariance)), self._counts.sum(), np.inf
        for _ in range(200):
            own, sums, products = self._about(means, covariance)
            slopes = covariance @ (np.linalg.inv(own) * self._both)
            shift = np.einsum("pjk,pk->j", slopes, sums) / total
            unseen = self._counts[:, None, None] * (covariance - slopes @ covariance)
            covariance = np.sum(slopes @ products @ slopes.mT + unseen, axis=0) / total - np.outer(shift, shift)
            means, covariance = means + shift, (covariance + covariance.T) / 2
            if deviance - (deviance := self.deviance(means, covariance)) < 1e-6:
                break
        return means, covariance
