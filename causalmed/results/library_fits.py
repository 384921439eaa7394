"""The same regression as statsmodels or lifelines fits it, for their diagnostics. Nothing is estimated from these."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Positions
from causalmed.engine.fits.mixed import MixedFit
from causalmed.engine.fits.regression import Fit, Regression, known_values
from causalmed.models.families import binary, categorical, continuous, counts, shares, survival, zeros
from causalmed_graphs.errors import OptionError

_TIME, _EVENT, _ENTRY, _WEIGHT = "(time)", "(event)", "(entry)", "(weight)"


class _Rows(NamedTuple):
    """A fit's rows of positive weight."""

    x: pd.DataFrame
    y: pd.Series
    weights: Floats | None
    offset: Floats | None
    #: Their positions in the fit's table.
    kept: Positions


def library_fit(fit: Fit, labels: pd.Index) -> Any:
    """None where neither library can fit the model. `labels` name the sample's rows."""
    # Both libraries warn of weights that are not counts. It is their errors that suffer, not the coefficients.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if isinstance(fit, MixedFit):
            if (found := fit.likelihood.library_fit) is not None:
                data, names = found.model.data, fit.design.names
                data.xnames, data.param_names = list(names), [*names, *data.param_names[len(names) :]]
            return found
        if not isinstance(fit, Regression) or type(fit.family) not in _FITTERS:
            return fit.library_fit()
        try:
            return _FITTERS[type(fit.family)](fit, _rows(fit, labels))
        except (ValueError, ArithmeticError):
            return None  # As both libraries give up on a model with separation.
        except ModuleNotFoundError as error:
            raise OptionError(f"`library_fit` needs {error.name} for this model: pip install {error.name}") from error


def _rows(fit: Regression, labels: pd.Index) -> _Rows:
    (x, offset), weights = fit.columns(), fit.solver.weights[0]
    kept = np.flatnonzero(weights > 0)
    index = labels[fit.table.owners[kept]]
    index = index if index.is_unique else pd.RangeIndex(len(kept))
    y = np.broadcast_to(fit.observed, (1, len(x)))[0]
    return _Rows(
        pd.DataFrame(x[kept], index, fit.design.names),
        pd.Series(y[kept], index, name=fit.spec.variable.name),
        None if (weights[kept] == 1).all() else weights[kept],
        None if offset is None else offset[kept],
        kept,
    )


def _linear(fit: Regression, rows: _Rows) -> object:
    from statsmodels.api import OLS, WLS

    y = rows.y if rows.offset is None else rows.y - rows.offset
    return (OLS(y, rows.x) if rows.weights is None else WLS(y, rows.x, rows.weights)).fit()


def _log_variance(fit: Regression, rows: _Rows) -> object:
    """Given each row's fitted variance, weighted least squares has the same coefficients for the mean."""
    if fit.family.submodels:
        precision = np.broadcast_to(np.exp(-fit.fitted()[1][0]), fit.table.size)[rows.kept]
        rows = rows._replace(weights=precision if rows.weights is None else precision * rows.weights)
    return _linear(fit, rows._replace(y=rows.y.map(np.log)) if fit.family.link == "log" else rows)


def _binomial(fit: Regression, rows: _Rows) -> object:
    from statsmodels.api import families

    trials = np.broadcast_to(known_values(fit.family, fit.table)[0], (1, fit.table.size))[0, rows.kept]
    share = rows.y if fit.family.held_as_share else rows.y / trials
    weights = trials if rows.weights is None else trials * rows.weights
    return _glm(rows._replace(y=share, weights=weights), families.Binomial())


def _zero_inflated(fit: Regression, rows: _Rows) -> object:
    from statsmodels.api import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson

    if rows.weights is not None or fit.flat.any():
        return None
    design, ((count, zero), log_alpha) = fit.designs[1], fit.unpack(fit.estimate)
    inflation = pd.DataFrame(design.matrix(fit.table)[rows.kept, : len(design.names)], rows.x.index, design.names)
    model = ZeroInflatedNegativeBinomialP if log_alpha else ZeroInflatedPoisson
    start = np.hstack([zero, count, *map(np.exp, log_alpha)])[0]
    return model(rows.y, rows.x, inflation, offset=rows.offset).fit(start, method="newton", disp=False)


def _generalised(family: str, link: str, fit: Regression, rows: _Rows, **settings: str) -> object:
    from statsmodels.api import families

    return _glm(rows, getattr(families, family)(getattr(families.links, link)()), **settings)


def _glm(rows: _Rows, family: object, **settings: str) -> object:
    from statsmodels.api import GLM

    return GLM(rows.y, rows.x, family, offset=rows.offset, var_weights=rows.weights).fit(tol=1e-12, **settings)


def _negative_binomial(fit: Regression, rows: _Rows) -> object:
    from statsmodels.api import NegativeBinomial, families

    start = np.concatenate(list(fit.parameters(fit.estimate).values()))
    if rows.weights is not None or fit.flat.any():
        # Its own model takes no weights, and no α at the edge. Given α, a GLM has the same coefficients.
        return _glm(rows, families.NegativeBinomial(alpha=start[-1]))
    return NegativeBinomial(rows.y, rows.x, offset=rows.offset).fit(start, method="newton", disp=False)


def _multinomial(fit: Regression, rows: _Rows) -> object:
    from statsmodels.api import MNLogit

    if rows.weights is not None or rows.offset is not None or rows.y.nunique() < fit.levels:
        return None
    return MNLogit(rows.y.astype(int), rows.x).fit(disp=False)


def _ordinal(fit: Regression, rows: _Rows) -> object:
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    if rows.weights is not None or "Intercept" not in rows.x or rows.y.nunique() < fit.levels:
        return None
    levels = [str(level) for level in fit.spec.variable.levels or ()]
    labels = pd.Categorical([levels[int(code)] for code in rows.y], levels, ordered=True)
    y = pd.Series(labels, rows.y.index, name=rows.y.name)
    model = OrderedModel(y, rows.x.drop(columns="Intercept"), offset=rows.offset, distr="logit")
    (coefficients,), log_gaps = fit.unpack(fit.estimate)
    start = np.hstack([coefficients[:, 1:], -coefficients[:, :1], *log_gaps])[0]
    return model.fit(start, method="bfgs", disp=False)


def _lifelines_table(fit: Regression, rows: _Rows, clock: Floats | float = 1.0) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, with times divided by `clock`, and the arguments that name its columns."""
    y = fit.follow_up
    columns = {
        "duration_col": (_TIME, y.time[rows.kept] / clock),
        "event_col": (_EVENT, y.event[rows.kept]),
        "entry_col": (_ENTRY, None if y.entry is None else y.entry[rows.kept] / clock),
        "weights_col": (_WEIGHT, rows.weights),
    }
    given = {argument: column for argument, column in columns.items() if column[1] is not None}
    return rows.x.assign(**dict(given.values())), {argument: name for argument, (name, _) in given.items()}


def _accelerated(fit: Regression, rows: _Rows) -> object:
    from lifelines import PiecewiseExponentialRegressionFitter, WeibullAFTFitter

    if "Intercept" not in rows.x:
        return None
    rows = rows._replace(x=rows.x.drop(columns="Intercept"))
    # An offset to the log time is a change of each row's clock.
    table, names = _lifelines_table(fit, rows, 1.0 if rows.offset is None else np.exp(rows.offset))
    if not fit.family.extras(0):
        exponential = PiecewiseExponentialRegressionFitter(breakpoints=[])
        return exponential.fit(table, **names, regressors={"lambda_0_": list(rows.x)}, fit_options={"ftol": 1e-14})
    return WeibullAFTFitter().fit(table, **names)


def _cox(fit: Regression, rows: _Rows) -> object:
    rows = rows._replace(x=rows.x.drop(columns="Intercept"))
    if rows.x.empty or fit.spec.changes:
        return None
    table, names = _lifelines_table(fit, rows)
    strata = {name: fit.table.columns[name][rows.kept] for name in fit.spec.strata}
    if fit.spec.efron and rows.offset is None:
        from lifelines import CoxPHFitter

        shown = {name: list(map(fit.table.variables[name].show, codes)) for name, codes in strata.items()}
        precise = {"precision": 1e-10, "r_precision": 1e-14}
        return CoxPHFitter().fit(table.assign(**shown), **names, strata=list(strata) or None, fit_options=precise)
    if rows.weights is not None:
        return None
    from statsmodels.api import PHReg

    return PHReg(
        table[_TIME],
        rows.x,
        table[_EVENT].to_numpy(),
        # statsmodels puts a row at risk at its entry time, and we only after it.
        entry=np.nextafter(table[_ENTRY].to_numpy(), np.inf) if _ENTRY in table else None,
        strata=table.assign(**strata).groupby(list(strata)).ngroup().to_numpy() if strata else None,
        offset=rows.offset,
        ties="efron" if fit.spec.efron else "breslow",
    ).fit()


# By exact class, since a subclass may have another likelihood.
_FITTERS: dict[type, Callable[[Regression, _Rows], object]] = {
    continuous.Linear: _linear,
    continuous.Gamma: partial(_generalised, "Gamma", "Log"),
    continuous.LogVariance: _log_variance,
    continuous.Lognormal: _log_variance,
    shares.Fractional: partial(_generalised, "Binomial", "Logit", cov_type="HC0"),
    shares.Binomial: _binomial,
    shares.BinomialShare: _binomial,
    zeros.ZeroInflatedPoisson: _zero_inflated,
    zeros.ZeroInflatedNegativeBinomial: _zero_inflated,
    binary.Logistic: partial(_generalised, "Binomial", "Logit"),
    binary.Probit: partial(_generalised, "Binomial", "Probit"),
    binary.Loglinear: partial(_generalised, "Poisson", "Log", cov_type="HC0"),
    counts.Poisson: partial(_generalised, "Poisson", "Log"),
    counts.Quasipoisson: partial(_generalised, "Poisson", "Log", scale="X2"),
    counts.NegativeBinomial: _negative_binomial,
    categorical.Multinomial: _multinomial,
    categorical.Ordinal: _ordinal,
    survival.Cox: _cox,
    survival.Weibull: _accelerated,
    survival.Exponential: _accelerated,
}
