"""A fitted model as a result keeps it, with its errors and how well it fits."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.display.blocks import Block, Text
from causalmed.display.displayed import Displayed
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import number, stated_percent
from causalmed.display.words import capital
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.matched import MatchedFit
from causalmed.engine.fits.mixed import MixedFit
from causalmed.engine.fits.regression import Dispersion, Fit, LinearFit, Regression
from causalmed.engine.latent.corrected import CorrectedFit
from causalmed.engine.latent.measuring import Measuring, whole_influence
from causalmed.engine.latent.posterior import Posterior
from causalmed.inference.intervals import wald
from causalmed.inference.small_sample import CorrectedSandwich
from causalmed.inference.units import Units, joint_root
from causalmed.models.families.catalogue import FAMILIES
from causalmed.options.inference import Inference, SmallSample
from causalmed.results.library_fits import library_fit
from causalmed_graphs.helpful import with_fields_in_help


@with_fields_in_help
@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(Displayed):
    """Parameters other than coefficients, such as a scale or a cut point, have their names in brackets."""

    name: str
    """Its name in `result.models` and in `formulas`."""
    variable: str
    """The node that it models."""
    family: str
    """The name of its family."""
    formula: str
    """Its right-hand side."""
    description: str
    """The model in a sentence, with its weights, offset and rows."""
    rows: int
    """How many rows it was fitted to."""
    coefficients: pd.Series
    """The estimates, by term, on the scale of the link."""
    covariance: pd.DataFrame
    """Their covariance."""
    errors: str
    """"model", "robust", "cluster-robust" or "design-based". Estimated weights count as known here, not in the effects.
    """
    dispersion: Mapping[str, float]
    """The residual variance, shape or dispersion, by name."""
    degrees_of_freedom: pd.Series | None = None
    """By term, where the limits are Student's: in a linear model, with robust errors, and in a pooled result."""
    statistics: Mapping[str, float] = field(default_factory=dict)
    """How well it fits: its R², or the counterpart that its family has."""
    _fit_with_library: Callable[[], Any] | None = field(default=None, compare=False)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, standard error, Wald limits and p-value.

        Args:
            level: The coverage of the limits.

        Returns:
            A table with a row for each term.
        """
        estimate, error = self.coefficients.to_numpy(), np.sqrt(np.diag(self.covariance))
        freedom = np.inf if self.degrees_of_freedom is None else self.degrees_of_freedom.to_numpy()
        with np.errstate(all="ignore"):
            low, high, p_value = wald(estimate, error, level, freedom)
        p_value = np.where(list(map(is_coefficient, self.coefficients.index)), p_value, np.nan)
        columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high, "p_value": p_value}
        return pd.DataFrame(columns, self.coefficients.index)

    @cached_property
    def library_fit(self) -> Any:
        """The same model as statsmodels or lifelines fits it, for their diagnostics.

        Its standard errors are the library's own, which ignore clusters and take weights for counts or precisions:
        report those of `summary`. It is None where neither can fit it, and in a pooled result or one that was
        loaded from a file.
        """
        return self._fit_with_library and self._fit_with_library()

    def __getstate__(self) -> dict[str, object]:
        kept = {name: value for name, value in vars(self).items() if name != "library_fit"}
        return {**kept, "_fit_with_library": None}

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        which = "" if self.name == self.variable else f" ({self.name})"
        yield from (Text(f"Model of {self.variable}{which}", "heading"), Text(model_in_words(self, 0.95)))
        if len(self.coefficients):
            yield frame_grid(self.summary(), ratios=False)


def is_coefficient(term: str) -> bool:
    return not (term.startswith("(") and term.endswith(")"))


def errors_in_words(model: FittedModel) -> str:
    return "model-based" if model.errors == "model" else model.errors


def model_in_words(model: FittedModel, level: float) -> str:
    if model.coefficients.empty:
        return f"{capital(model.description)}. It has no coefficients."
    family = FAMILIES.plugins.get(model.family)
    scale = "" if family and family.link in ("identity", "probit") else " (not exponentiated)"
    extras = "".join(f"; {name} {number(value, 4)}" for name, value in model.dispersion.items())
    limits = f"{errors_in_words(model)} errors and {stated_percent(level)} limits"
    return f"{capital(model.description)}. Coefficients{scale} have {limits}{extras}."


def fitted_model(fit: Fit, units: Units, method: Inference | None = None) -> FittedModel:
    spec = fit.spec
    coefficients = pd.Series({name: value[0] for name, value in fit.parameters(fit.estimate).items()}, dtype=float)
    covariance, errors, freedom = _uncertainty(fit, units, method)
    dispersions = [s for s in fit.distribution_steps[1:] if isinstance(s, Dispersion) and not spec.response]
    return FittedModel(
        name=spec.name,
        variable=spec.variable.name,
        family=fit.family.name,
        formula=str(spec.formula),
        description=str(spec),
        rows=spec.weights.people if isinstance(spec.weights, Posterior) else fit.table.size,
        coefficients=coefficients.rename_axis("term"),
        covariance=pd.DataFrame(covariance, coefficients.index, coefficients.index),
        errors=errors,
        dispersion={str(fit.family.dispersion_name): float(np.exp(step.estimate[0, 0])) for step in dispersions},
        degrees_of_freedom=None if np.isinf(freedom).all() else pd.Series(freedom, coefficients.index, float),
        statistics=_fit_statistics(fit),
        _fit_with_library=partial(library_fit, fit, units.sample.frame.index),
    )


def _uncertainty(fit: Fit, units: Units, method: Inference | None) -> tuple[Floats, str, Floats | float]:
    """The covariance of the parameters that a summary shows, what kind it is, and their degrees of freedom."""
    errors, sandwich = units.errors or "robust", None
    freedom: Floats | float = units.freedom
    measured = any(isinstance(step, Measuring) for step in fit.lineage)
    if isinstance(fit, MixedFit):
        errors, covariances = "model", [fit.likelihood.covariance]
    elif "sandwich" in fit.objections or (fit.model_based and not units.errors):
        errors = "robust" if fit.family.robust else "model"
        covariances = [] if (own := fit.covariance()) is None else [own]
        if isinstance(fit, Regression) and fit.family.normal:
            freedom = fit.table.size - fit.estimate.size
    elif isinstance(method, SmallSample) and isinstance(fit, Regression) and not measured:
        sandwich = CorrectedSandwich({fit: np.eye(fit.estimate.size)}, units)
        covariances = sandwich.covariances
    else:
        covariances = [] if (influence := whole_influence(fit)) is None else units.covariances(influence)
    if not covariances:
        return np.zeros((len(fit.parameters(fit.estimate)),) * 2), errors, freedom

    steps = 1e-3 * np.sqrt(np.diag(covariances[0])) + 1e-9 * np.abs(fit.estimate[0]) + 1e-100
    up, down = (list(fit.parameters(fit.estimate + sign * np.diag(steps)).values()) for sign in (1, -1))
    functions = (np.subtract(up, down).reshape(len(up), len(steps)) / (2 * steps)).T
    root = joint_root(covariances, functions, floored=sandwich is not None)
    return root.T @ root, errors, freedom if sandwich is None else sandwich.variances(functions).freedom


def _fit_statistics(fit: Fit) -> dict[str, float]:
    """Its R², or the counterpart that its kind of response has. A mixed model is judged by its fixed part alone."""
    if isinstance(fit, CorrectedFit):  # That of the latent values, and not of their scores.
        return {"R²": fit.explained}
    if fit.family.kind == "survival":  # A person may have several rows.
        return {"Events": float(len(np.unique(fit.table.owners[fit.follow_up.event > 0])))}
    # A learner is judged on the rows that trained it, and a matched model has no intercept to predict with.
    if not isinstance(fit, LinearFit) or isinstance(fit, MatchedFit) or fit.spec.response is not None:
        return {}
    observed, weights, theta = fit.observed.ravel(), fit.row_weights(State()).ravel(), fit.fitted()
    if fit.levels:
        fitted = sum(np.where(observed == k, p, 0) for k, p in enumerate(fit.family.probabilities(theta)))
        return {"McFadden's R²": _mcfadden(observed, np.ravel(fitted), weights)}
    name = "R²" if fit.family.link == "identity" else "Efron's R²"
    return {name: _explained(observed, fit.family.mean(theta).ravel(), weights)}


def _explained(observed: Floats, fitted: Floats, weights: Floats) -> float:
    total = weights @ (observed - weights @ observed / weights.sum()) ** 2
    return float(1 - weights @ (observed - fitted) ** 2 / total)


def _mcfadden(codes: Floats, probability_of_observed: Floats, weights: Floats) -> float:
    counts = np.bincount(codes.astype(np.intp), weights)
    counts = counts[counts > 0]
    return float(1 - weights @ np.log(probability_of_observed) / (counts @ np.log(counts / counts.sum())))
