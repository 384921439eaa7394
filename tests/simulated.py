"""Small studies whose truth is known. c confounds, a is the exposure, m the mediator and y the outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import causalmed as cm


def study(a=None, m=None, y=None, **declared):
    nodes = cm.Exposure("a", **(a or {})), cm.Mediator("m", **{"family": "linear", **(m or {})})
    return cm.Study(cm.Confounder("c"), *nodes, cm.Outcome("y", **{"family": "linear", **(y or {})}), **declared)


def sample(seed, size):
    """A generator, and a table with the mediator m = 0.8 a + 0.3 c and the outcome y = 0.2 a + 0.5 m + 0.3 c."""
    rng = np.random.default_rng(seed)
    c = rng.normal(size=size)
    a = rng.binomial(1, expit(0.5 * c))
    m = rng.normal(0.8 * a + 0.3 * c)
    return rng, pd.DataFrame({"c": c, "a": a, "m": m, "y": rng.normal(0.2 * a + 0.5 * m + 0.3 * c)})


def natural_effects(mean):
    """Those of `sample`'s mediator, for an outcome whose mean is mean(a, m, c)."""
    z = ndtri((np.arange(300) + 0.5) / 300)
    y00, y10, y11 = (mean(i, 0.8 * j + 0.3 * z + z[:, None], z).mean() for i, j in [(0, 0), (1, 0), (1, 1)])
    return {"pnde": y10 - y00, "tnie": y11 - y10}


def errors_off(result, truth):
    """How many standard errors the furthest estimate is from its truth."""
    rows = result.table.loc[list(truth)]
    return float(((rows["estimate"] - list(truth.values())).abs() / rows["std_error"]).max())


def figures(result, *rows):
    return result.table.loc[list(rows or ("pnde", "tnie")), ["estimate", "std_error"]].to_numpy()


def repeated(kind, name, visits=(0, 1, 2), **fields):
    return kind(name, visits=list(visits), columns=[f"{name}{visit}" for visit in visits], **fields)
