"""Nodes that are measured by four items, whose sum has a reliability of about 0.8, or with a known reliability."""

import causalmed as cm
from tests.latent.questionnaires import asking, by_items, on_five_points, with_reliability
from tests.simulations import worlds
from tests.simulations.settings import Setting, study
from tests.simulations.truth import Estimand

DOSE = worlds.LINEAR.but(a=lambda v, r: worlds.normal(r, 0.4 * v.c1))
CURVED = worlds.LINEAR.but(y=lambda v, r: worlds.normal(r, 0.4 * v.a + 0.4 * v.m + 0.2 * v.m**2 + 0.4 * v.c1))

_linear, _logistic = study("linear", "linear"), study("linear", "logistic")
_dose = _linear.replace(cm.Exposure("a", family="linear", active=1, reference=0))
_additive = study("linear", "linear", interaction=False).replace(cm.Mediator("m"))


def _setting(name, description, world, declared, sample):
    effects = Estimand(("pnde", "tnie"))
    return Setting(f"latent-{name}", description, world, declared, effects, sample=sample, rows=400)


def _items(name, description, world, declared, *names):
    return _setting(name, description, world, by_items(declared, *names), asking(*names))


def _five_points(world, n, rng):
    return on_five_points(asking("m")(world, n, rng), "m", rng)


_mediator = _items("mediator", "M, with a product", worlds.LINEAR, _linear, "m")
_known = _logistic.replace(cm.Mediator("m", reliability=0.7))

SETTINGS = [
    _mediator,
    _setting(
        "five-points", "M on 5 points, reversed and skipped", worlds.ADDITIVE, by_items(_additive, "m"), _five_points
    ),
    _items("binary", "M, logistic Y", worlds.LOGISTIC, _logistic, "m"),
    _items("confounder", "a confounder, logistic Y", worlds.LOGISTIC, _logistic, "c1"),
    _setting("reliability", "M of reliability 0.7, logistic Y", worlds.LOGISTIC, _known, with_reliability("m", 0.7)),
    _items("curve", "M, with its square", CURVED, study("linear", "linear", formula="a + m + I(m**2) + c1 + c2"), "m"),
    _items("all", "a confounder, A, M and Y, with a product", DOSE, _dose, "c1", "a", "m", "y"),
]
