"""A fitted model, as a result keeps it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from causalmed.core.arrays import square_root
from causalmed.display.blocks import Block, Text
from causalmed.display.displayed import Displayed
from causalmed.display.frames import frame_grid
from causalmed.display.numbers import number, stated_percent
from causalmed.display.words import capital
from causalmed.engine.fits.mixed import MixedFit
from causalmed.engine.fits.regression import Dispersion, Fit
from causalmed.inference.intervals import wald
from causalmed.inference.units import Units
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
    """By term, for Student's limits under clusters, strata or replicate weights, and in a pooled result."""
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


def fitted_model(fit: Fit, units: Units) -> FittedModel:
    spec, estimate = fit.spec, fit.estimate
    coefficients = pd.Series({name: value[0] for name, value in fit.parameters(estimate).items()}, dtype=float)
    errors = "robust" if fit.family.robust else "model"
    own: np.ndarray | None
    if isinstance(fit, MixedFit):
        own = fit.likelihood.covariance
    elif "sandwich" not in fit.objections and (units.errors or not fit.model_based):
        influence = fit.influence()
        totals = None if influence is None else units.total(influence)
        own, errors = None if totals is None else totals.T @ totals, units.errors or "robust"
    else:
        own = fit.covariance()
    slopes = np.zeros((len(coefficients), 0))
    if own is not None:
        step = 1e-3 * square_root(own)
        up, down = (np.array(list(fit.parameters(estimate + move).values())) for move in (step, -step))
        slopes = (up - down).reshape(len(coefficients), len(step)) / 2e-3
    return FittedModel(
        spec.name,
        spec.variable.name,
        fit.family.name,
        str(spec.formula),
        str(spec),
        fit.table.size,
        coefficients.rename_axis("term"),
        pd.DataFrame(slopes @ slopes.T, coefficients.index, coefficients.index),
        errors,
        {
            str(fit.family.dispersion_name): float(np.exp(s.estimate[0, 0]))
            for s in fit.distribution_steps[1:]
            if isinstance(s, Dispersion) and not spec.response
        },
        degrees_of_freedom=None if np.isinf(units.freedom) else pd.Series(float(units.freedom), coefficients.index),
        _fit_with_library=partial(library_fit, fit, units.labels),
    )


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
