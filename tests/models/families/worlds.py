"""Each new family as a mediator, a post-exposure confounder and an outcome, drawn by NumPy alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import causalmed as cm
from tests.simulations.truth import World
from tests.simulations.worlds import BASELINE, coin, normal


class Kind(NamedTuple):
    fields: dict[str, Any]
    #: From a linear predictor, the earlier variables and a generator.
    draw: Callable
    #: The coefficient that gives it a moderate effect on a later node.
    slope: float = 0.4


def skewed(r, size):
    """Errors of mean 0 and variance 1."""
    return r.gamma(2, size=size) / np.sqrt(2) - np.sqrt(2)


def present(v, r):
    return coin(r, 0.3 + 0.6 * v.a)


def share(eta, v, r):
    return r.beta(4 * expit(eta), 4 * expit(-eta))


def overdispersed(eta, r):
    return r.negative_binomial(3, 3 / (3 + np.exp(eta)))


KINDS = {
    "lognormal": Kind({"family": "lognormal"}, lambda eta, v, r: np.exp(normal(r, eta, 0.6))),
    "variance": Kind({"family": "linear", "variance": "a"}, lambda eta, v, r: normal(r, eta, np.exp(0.5 * v.a)), 0.8),
    "observed": Kind({"family": "linear", "residuals": "observed"}, lambda eta, v, r: eta + skewed(r, v.n), 0.9),
    "observed-variance": Kind(
        {"family": "linear", "residuals": "observed", "variance": "a"},
        lambda eta, v, r: eta + np.exp(0.4 * v.a) * skewed(r, v.n),
        0.8,
    ),
    "lognormal-variance": Kind(
        {"family": "lognormal", "variance": "a"}, lambda eta, v, r: np.exp(normal(r, eta, 0.4 + 0.3 * v.a))
    ),
    "lognormal-observed": Kind(
        {"family": "lognormal", "residuals": "observed"}, lambda eta, v, r: np.exp(eta - 0.8 * skewed(r, v.n))
    ),
    "two-part-lognormal": Kind(
        {"family": "lognormal", "zero": "a"}, lambda eta, v, r: present(v, r) * np.exp(normal(r, eta, 0.6))
    ),
    "two-part-observed": Kind(
        {"family": "lognormal", "zero": "a", "residuals": "observed"},
        lambda eta, v, r: present(v, r) * np.exp(eta - 0.8 * skewed(r, v.n)),
    ),
    "two-part-gamma": Kind(
        {"family": "gamma", "zero": "a"}, lambda eta, v, r: present(v, r) * r.gamma(2, size=v.n) * np.exp(eta) / 2
    ),
    "fractional": Kind({"family": "fractional"}, share, 2),
    "binomial": Kind({"family": "binomial", "trials": "c3"}, lambda eta, v, r: r.binomial(v.c3, expit(eta)), 0.3),
    "zip": Kind({"family": "zip"}, lambda eta, v, r: present(v, r) * r.poisson(np.exp(1 + eta)), 0.2),
    "zinb": Kind({"family": "zinb", "zero": "a"}, lambda eta, v, r: present(v, r) * overdispersed(1 + eta, r), 0.2),
}
#: c3 is a number of trials.
START = BASELINE.but(c3=lambda v, r: r.integers(2, 9, v.n))


def after_exposure(kind):
    return lambda v, r: KINDS[kind].draw(0.5 * v.a + 0.3 * v.c1 - 0.2 * v.c2, v, r)


def study(*nodes, **arguments):
    exposure = cm.Exposure("a", family="logistic", active=1, reference=0)
    return cm.Study(*cm.confounders("c1", "c2"), exposure, *nodes, **arguments)


def as_mediator(kind):
    """The world and its study. The outcome is logistic, so that the mediator's whole distribution counts."""
    slope = KINDS[kind].slope
    world = START.but(m=after_exposure(kind), y=lambda v, r: coin(r, -1.2 + 0.4 * v.a + slope * v.m + 0.3 * v.c1))
    return world, study(cm.Mediator("m", control=1, **KINDS[kind].fields), cm.Outcome("y", family="logistic"))


def as_post_confounder(kind):
    slope = KINDS[kind].slope
    world = START.but(
        l=after_exposure(kind),
        m=lambda v, r: coin(r, -1 + 0.8 * v.a + slope * v.l),
        y=lambda v, r: coin(r, -1.6 + 0.4 * v.a + slope * v.l + 0.8 * v.m + 0.3 * v.c1),
    )
    later = cm.Mediator("m", family="logistic", control=1), cm.Outcome("y", family="logistic")
    return world, study(cm.PostConfounder("l", **KINDS[kind].fields), *later)


def as_outcome(kind):
    """`value` is what the effects compare: the outcome, or a binomial one's share of its trials."""
    world = START.but(
        m=lambda v, r: normal(r, 0.6 * v.a + 0.3 * v.c1),
        y=lambda v, r: KINDS[kind].draw(-0.2 + 0.3 * v.a + 0.3 * v.m + 0.2 * v.c1, v, r),
        value=lambda v, r: v.y / v.c3 if kind == "binomial" else v.y,
    )
    return world, study(cm.Mediator("m", family="linear", control=1), cm.Outcome("y", **KINDS[kind].fields))


def table(world: World, rows, seed=1):
    return pd.DataFrame(world.draw(rows, seed))
