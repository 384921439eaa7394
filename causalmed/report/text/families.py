"""Families of models, as a paper names them."""

from causalmed.display.numbers import level
from causalmed.display.words import joined
from causalmed_graphs.nodes import Node
from causalmed_graphs.verdict import in_words

# Each model's name, and the scale of its coefficients where that is not the variable's own.
_FAMILIES = {
    "linear": ("linear regression", ""),
    "lognormal": ("log-normal regression", "log"),
    "gamma": ("gamma regression with a log link", "log"),
    "fractional": ("fractional logistic regression", "log odds"),
    "binomial": ("binomial logistic regression", "log odds"),
    "logistic": ("logistic regression", "log odds"),
    "probit": ("probit regression", "probit"),
    "loglinear": ("log-linear (modified Poisson) regression", "log risk"),
    "poisson": ("Poisson regression", "log"),
    "quasipoisson": ("quasi-Poisson regression", "log"),
    "negbin": ("negative binomial regression", "log"),
    "zip": ("zero-inflated Poisson regression", "log"),
    "zinb": ("zero-inflated negative binomial regression", "log"),
    "multinomial": ("multinomial logistic regression", "log odds"),
    "ordinal": ("proportional odds regression", "log odds"),
    "coxph": ("Cox proportional hazards regression", "log hazard"),
    "aalen": ("additive hazards regression", "hazard"),
    "aft_weibull": ("Weibull accelerated failure time regression", "log time"),
    "aft_exp": ("exponential accelerated failure time regression", "log time"),
}


def coefficient_scale(family: str) -> str:
    """Empty for a linear model."""
    return _FAMILIES.get(family, ("", f"{family} model's link"))[1]


def model_name(family: str, node: Node) -> str:
    """With what the node's fields add to its family."""
    declared = getattr(node, "family", None)
    if not isinstance(declared, str | None):
        return f"machine learning ({family})"
    name = _FAMILIES.get(family, (f"{family} regression", ""))[0]
    if getattr(node, "zero", None) is not None and family in ("lognormal", "gamma"):
        name = f"a two-part model (logistic regression for zeros, and {name} for the rest)"
    changes = getattr(node, "changes_at", None) or {}
    times = sorted({time for own in changes.values() for time in own})
    additions = {
        "a model for its variance": getattr(node, "variance", None) is not None,
        "the observed distribution of its residuals": getattr(node, "residuals", None) == "observed",
        "an offset": getattr(node, "offset", None) is not None,
        "random effects by cluster": bool(getattr(node, "random", ())),
        "stratified baseline hazards": bool(getattr(node, "strata", None)),
        f"coefficients of {in_words(changes)} that could change at {in_words(map(level, times))}": bool(changes),
        "delayed entry": getattr(node, "entry", None) is not None,
    }
    return joined(" with ", name, in_words(words for words, is_given in additions.items() if is_given))
