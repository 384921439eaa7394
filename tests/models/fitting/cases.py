"""One model of each family, and the same model from statsmodels, lifelines or plain loops."""

import warnings
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lifelines import CoxPHFitter, WeibullAFTFitter
from scipy.linalg import block_diag
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import causalmed as cm
from causalmed import datasets

TERMS = ["age", "treated", "marker"]
RESPONSES = {
    "linear": "score",
    "gamma": "dose",
    "logistic": "improved",
    "probit": "improved",
    "loglinear": "improved",
    "poisson": "admissions",
    "quasipoisson": "visits",
    "negbin": "visits",
    "lognormal": "dose",
    "fractional": "share",
    "binomial": "correct",
    "zip": "falls",
    "zinb": "falls",
    "multinomial": "housing",
    "ordinal": "grade",
    "coxph": "months",
    "aft_weibull": "months",
    "aft_exp": "months",
    "aalen": "months",
}
#: A family, with any options of its node.
CASES = [
    *RESPONSES,
    *("poisson offset", "negbin offset", "coxph strata", "coxph entry strata"),
    *("aft_weibull entry", "aft_exp entry", "aalen entry strata"),
]


@cache
def table():
    """Whole numbers of quarters tie many events with each other, with censorings and with entries."""
    data = pd.read_csv(datasets.path("cohort")).head(250)
    rng = np.random.default_rng(5)
    data["months"] = 3 * np.ceil(data["months"] / 3)
    data["joined"] = 3 * np.floor(rng.uniform(0, 0.6, len(data)) * data["months"] / 3)
    data["dose"] += 0.1
    data["shift"] = rng.normal(0, 0.2, len(data))
    data["visits"] *= rng.integers(0, 3, len(data))
    data["share"] = np.round(expit(data["marker"] / 2 + rng.normal(0, 2, len(data))), 1)
    data["items"] = rng.integers(1, 12, len(data))
    data["correct"] = rng.binomial(data["items"], expit(data["marker"] / 2 - data["treated"]))
    data["falls"] = rng.negative_binomial(3, 3 / (7 + 2 * data["treated"])) * (rng.random(len(data)) < 0.6)
    return data.set_axis(data.index + 1000)


def analysis(case, data=None, design=None, **options):
    family, *given = case.split()
    node = {key: {"offset": "shift", "entry": "joined", "strata": ["site"]}[key] for key in given}
    node |= {"trials": "items"} if family == "binomial" else {}
    if RESPONSES[family] == "months":
        node["event"] = "died"
        options |= {"horizon": 31}
    outcome = cm.Outcome(RESPONSES[family], family=family, formula=" + ".join(TERMS), **node)
    nodes = [cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker"), outcome]
    with warnings.catch_warnings(action="ignore", category=cm.CausalMedWarning):
        study = cm.Study(*nodes, **({"design": design} if design else {}))
        data = table() if data is None else data
        return study.estimate(data, approach="regression", inference="none", checks=False, **options)


@cache
def fitted(case):
    """The result's model, and the engine's step behind it."""
    result, name = analysis(case), RESPONSES[case.split()[0]]
    return result.models[name], result._analysis._compilation.program.context.fits[name]


def resamples(count, seed=1):
    rows = len(table())
    return np.random.default_rng(seed).multinomial(rows, np.full(rows, 1 / rows), count).astype(float)


def reference(case, counts):
    """The parameters in the order that a result shows them, and the covariance of the first of them."""
    family, *given = case.split()
    data = table().assign(count=counts).query("count > 0")
    if family not in ("coxph", "aalen"):
        data = data.loc[data.index.repeat(data["count"].astype(int))].reset_index(drop=True)
    with warnings.catch_warnings(action="ignore"):
        found = _REFERENCES.get(family, _glm)(family, data, given)
    return tuple(map(np.asarray, found))


def _design(data):
    return sm.add_constant(data[TERMS])


def _glm(family, data, given):
    families, links = sm.families, sm.families.links
    kind, settings = {
        "linear": (families.Gaussian(), {}),
        "gamma": (families.Gamma(links.Log()), {}),
        "logistic": (families.Binomial(), {}),
        "probit": (families.Binomial(links.Probit()), {}),
        "loglinear": (families.Poisson(), {"cov_type": "HC0"}),
        "fractional": (families.Binomial(), {"cov_type": "HC0"}),
        "poisson": (families.Poisson(), {}),
        "quasipoisson": (families.Poisson(), {"scale": "X2"}),
    }[family]
    model = sm.GLM(data[RESPONSES[family]], _design(data), kind, offset=data["shift"] if given else None)
    fit = model.fit(tol=1e-13, **settings)
    return fit.params, fit.cov_params()


def _negbin(family, data, given):
    arguments, offset = (data["visits"], _design(data)), data["shift"] if given else None
    model = sm.NegativeBinomial(*arguments, offset=offset)
    params = model.fit(model.fit(disp=False, maxiter=200).params, method="newton", disp=False).params
    given_alpha = sm.GLM(*arguments, sm.families.NegativeBinomial(alpha=params["alpha"]), offset=offset)
    return params, given_alpha.fit(tol=1e-13).cov_params()


def _lognormal(family, data, given):
    fit = sm.OLS(np.log(data["dose"]), _design(data)).fit()
    return [*fit.params, fit.scale], fit.cov_params()


def _binomial(family, data, given):
    counts = np.column_stack([data["correct"], data["items"] - data["correct"]])
    fit = sm.GLM(counts, _design(data), sm.families.Binomial()).fit(tol=1e-13)
    return fit.params, fit.cov_params()


def _zero_inflated(family, data, given):
    """statsmodels' likelihood, with numerical derivatives: its own Hessian leaves out the parts' cross terms."""
    x, size = _design(data), len(TERMS) + 1
    centring = np.linalg.inv(np.linalg.qr(x, mode="r")) * np.sqrt(len(x))
    kind = sm.ZeroInflatedPoisson if family == "zip" else sm.ZeroInflatedNegativeBinomialP
    model = kind(data["falls"].to_numpy(), x.to_numpy() @ centring, x.to_numpy() @ centring)
    params = model.fit(method="bfgs", gtol=1e-8, maxiter=500, disp=False).params
    basis = block_diag(centring, centring, np.eye(len(params) - 2 * size))
    basis = basis[[*range(size, 2 * size), *range(size), *range(2 * size, len(params))]]
    return basis @ params, basis @ np.linalg.inv(-approx_hess(params, model.loglike)) @ basis.T


def _multinomial(family, data, given):
    fit = sm.MNLogit(data["housing"], _design(data)).fit(disp=False)
    return fit.params.to_numpy().T.ravel(), fit.cov_params()


def _ordinal(family, data, given):
    model, size = OrderedModel(data["grade"], data[TERMS], distr="logit"), len(TERMS)
    fit = model.fit(method="newton", disp=False)
    cuts = model.transform_threshold_params(fit.params.to_numpy())[1:-1]
    return [*fit.params.iloc[:size], *cuts], fit.cov_params().iloc[:size, :size]


def _exponential(family, data, given):
    """Its likelihood is Poisson's, for the events in each row's time at risk."""
    time = data["months"] - (data["joined"] if given else 0)
    fit = sm.GLM(data["died"], _design(data), sm.families.Poisson(), exposure=time.to_numpy()).fit(tol=1e-13)
    return -fit.params, fit.cov_params()


def _weibull(family, data, given):
    entry = {"entry_col": "joined"} if given else {}
    fitter = WeibullAFTFitter()
    fitter.fit(
        data[[*TERMS, "months", "died", *entry.values()]], "months", "died", **entry, fit_options={"ftol": 1e-15}
    )
    order = [("lambda_", term) for term in ("Intercept", *TERMS)]
    scale = np.exp(-fitter.params_["rho_", "Intercept"])
    return [*fitter.params_[order], scale], fitter.variance_matrix_.loc[order, order]


def _cox(family, data, given):
    columns = {"weights_col": "count"} | {
        argument: column
        for key, argument, column in [("entry", "entry_col", "joined"), ("strata", "strata", "site")]
        if key in given
    }
    precise = {"precision": 1e-11, "r_precision": 1e-15}
    used = data[[*TERMS, "months", "died", *columns.values()]]
    fitter = CoxPHFitter().fit(used, "months", "died", **columns, fit_options=precise)
    return fitter.params_, fitter.variance_matrix_


def _lin_ying(family, data, given):
    """Lin and Ying (1994), one stretch of time after another, with the sandwich of the martingale residuals."""
    x, weight, time, died = (data[name].to_numpy(float) for name in (TERMS, "count", "months", "died"))
    entry = data["joined"].to_numpy() if "entry" in given else np.zeros(len(x))
    strata = data["site"].to_numpy() if "strata" in given else np.zeros(len(x))
    times, stretches = np.unique([*entry, *time]), []
    for stratum in np.unique(strata):
        for begin, end in pairwise(times):
            if (at_risk := (strata == stratum) & (entry <= begin) & (time >= end)).any():
                w, events = weight[at_risk], (died * (time == end))[at_risk]
                centred = x[at_risk] - np.average(x[at_risk], axis=0, weights=w)
                stretches.append((at_risk, w, centred, events - np.average(events, weights=w), end - begin))
    information = sum(width * (centred.T * w) @ centred for _, w, centred, _, width in stretches)
    params = np.linalg.solve(information, sum((w * excess) @ centred for _, w, centred, excess, _ in stretches))
    scores = np.zeros_like(x)
    for at_risk, w, centred, excess, width in stretches:
        scores[at_risk] += centred * (w * (excess - width * centred @ params))[:, None]
    influence = scores @ np.linalg.inv(information)
    return params, influence.T @ influence


_REFERENCES = {
    "negbin": _negbin,
    "lognormal": _lognormal,
    "binomial": _binomial,
    "zip": _zero_inflated,
    "zinb": _zero_inflated,
    "multinomial": _multinomial,
    "ordinal": _ordinal,
    "aft_exp": _exponential,
    "aft_weibull": _weibull,
    "coxph": _cox,
    "aalen": _lin_ying,
}
