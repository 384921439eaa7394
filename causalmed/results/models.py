"""A fitted model, as a result keeps it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array
from causalmed.display.blocks import Block, Text
from causalmed.display.displayed import Displayed
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import number, stated_percent
from causalmed.display.words import capital
from causalmed.engine.fits.mixed import MixedFit
from causalmed.engine.fits.regression import Dispersion, Fit, Regression
from causalmed.engine.latent.measuring import Measuring, whole_influence
from causalmed.engine.latent.posterior import Posterior
from causalmed.inference.intervals import wald
from causalmed.inference.small_sample import CorrectedSandwich
from causalmed.inference.units import Units, joint_root
from causalmed.options.inference import Inference, SmallSample
from causalmed.results.fit_statistics import fit_statistics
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
        is_coefficient = [not (term.startswith("(") and term.endswith(")")) for term in self.coefficients.index]
        columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
        return pd.DataFrame(columns | {"p_value": np.where(is_coefficient, p_value, np.nan)}, self.coefficients.index)

    @cached_property
    def library_fit(self) -> Any:
        """The same model as statsmodels or lifelines fits it, for their diagnostics.

        Its standard errors are the library's own, which ignore clusters and take weights for counts or precisions:
        report those of `summary`. It is None where neither can fit it, and in a pooled result or one that was
        loaded from a file.
        """
        return self._fit_with_library and self._fit_with_library()

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name != "library_fit"}
        return {**kept, "_fit_with_library": None}

    def __str__(self) -> str:
        if self.coefficients.empty:
            return self.description
        extras = "".join(f"; {name} {value:.4g}" for name, value in self.dispersion.items())
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        errors = "model-based" if self.errors == "model" else self.errors
        return f"{self.description}\n{errors.capitalize()} standard errors{extras}\n{table}"

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        return model_page(self)


def fitted_model(fit: Fit, units: Units, method: Inference | None = None) -> FittedModel:
    spec = fit.spec
    coefficients = pd.Series({name: value[0] for name, value in fit.parameters(fit.estimate).items()}, dtype=float)
    covariance, errors, freedom = _uncertainty(fit, units, method)
    return FittedModel(
        spec.name,
        spec.variable.name,
        fit.family.name,
        str(spec.formula),
        str(spec),
        spec.weights.people if isinstance(spec.weights, Posterior) else fit.table.size,
        coefficients.rename_axis("term"),
        pd.DataFrame(covariance, coefficients.index, coefficients.index),
        errors,
        {
            str(fit.family.dispersion_name): float(np.exp(s.estimate[0, 0]))
            for s in fit.distribution_steps[1:]
            if isinstance(s, Dispersion) and not spec.response
        },
        degrees_of_freedom=None if np.isinf(freedom).all() else pd.Series(freedom, coefficients.index, float),
        statistics=fit_statistics(fit),
        _fit_with_library=partial(library_fit, fit, units.labels),
    )


def _uncertainty(fit: Fit, units: Units, method: Inference | None) -> tuple[Array, str, Array | float]:
    """The covariance of the parameters that a summary shows, what kind it is, and their degrees of freedom."""
    errors, sandwich = units.errors or "robust", None
    freedom: Array | float = units.freedom
    measured = any(isinstance(step, Measuring) for step in fit.lineage)
    if isinstance(fit, MixedFit):
        errors, covariances = "model", [fit.likelihood.covariance]
    elif "sandwich" in fit.objections or (fit.model_based and not units.errors):
        errors, covariances = (
            "robust" if fit.family.robust else "model",
            [] if (own := fit.covariance()) is None else [own],
        )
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


def model_page(model: "FittedModel", level: float = 0.95) -> Iterator[Block]:
    which = "" if model.name == model.variable else f" ({model.name})"
    yield Text(f"Model of {model.variable}{which}", "heading")
    if not len(model.coefficients):
        yield Text(f"{capital(model.description)}. It has no coefficients.")
        return
    scale = "" if model.family in ("linear", "probit", "aalen") else " (not exponentiated)"
    errors = "model-based" if model.errors == "model" else model.errors
    extras = "".join(f"; {name} {number(value, 4)}" for name, value in model.dispersion.items())
    limits = f"{errors} errors and {stated_percent(level)} limits"
    yield Text(f"{capital(model.description)}. Coefficients{scale} have {limits}{extras}.")
    yield frame_grid(model.summary(level), ratios=False)
