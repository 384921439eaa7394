"""Parallel and serial mediators, a moderator, standardised effects and a disparity."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

import causalmed as cm
from tests.simulations import worlds
from tests.simulations.settings import LINEAR, TWO_WAY, Setting
from tests.simulations.truth import PEOPLE, Estimand
from tests.simulations.worlds import coin, normal


@dataclass(frozen=True)
class Known(Estimand):
    """Effects that follow from a linear world's coefficients."""

    values: dict | None = None

    def truth(self, world, people=PEOPLE):
        return self.values


class Through(Estimand):
    """Each mediator comes from a different person with the same confounders."""

    def truth(self, world, people=PEOPLE):
        baseline = {name: values for name, values in world.draw(people, 0).items() if name in world.confounders}

        def risk(unexposed):
            drawn = {
                name: world.draw(people, seed, **baseline, a=int(name != unexposed))[name]
                for seed, name in enumerate(world.mediators, 1)
            }
            return world.draw(people, 0, **baseline, a=1, **drawn)["y"].mean()

        return {f"through[{name}]": float(risk(None) - risk(name)) for name in world.mediators}


class Standardised(Estimand):
    def truth(self, world, people=PEOPLE):
        spread = float(world.draw(people, 0)["y"].std())
        return {name: value / spread for name, value in Estimand(self.effects).truth(world, people).items()}


class Compared(Setting):
    """Its table has rows for a contrast of two effects, and for each question of a moderator."""

    def estimate(self, rng):
        result = super().estimate(rng)
        table = result.table.set_axis([" ".join(map(str, np.atleast_1d(row))) for row in result.table.index])
        if "through[m2]" in table.index:
            table = pd.concat([table, result.contrast("through[m]", "through[m2]").to_frame("m less m2").T])
        return SimpleNamespace(table=table)


# The two mediators share a hidden cause.
PARALLEL = worlds.BASELINE.but(
    hidden=worlds.standard,
    m=lambda v, r: normal(r, 0.5 * v.a + 0.3 * v.c1 + 0.8 * v.hidden),
    m2=lambda v, r: normal(r, 0.4 * v.a + 0.3 * v.c2 + 0.8 * v.hidden),
    y=lambda v, r: normal(r, 0.3 * v.a + 0.5 * v.m + 0.4 * v.m2 + 0.4 * v.c1),
)
PARALLEL_BINARY = PARALLEL.but(y=lambda v, r: coin(r, -1 + 0.3 * v.a + 0.5 * v.m + 0.4 * v.m2 + 0.4 * v.c1))
SERIAL = PARALLEL.but(m2=lambda v, r: normal(r, 0.4 * v.a + 0.5 * v.m + 0.3 * v.c2))
MODERATED = worlds.ADDITIVE.but(m=lambda v, r: normal(r, (0.5 + 0.3 * v.c1) * v.a + 0.3 * v.c1 + 0.3 * v.c2))


def _study(mediators, family="linear"):
    return cm.Study(*LINEAR.study.nodes[:3], *mediators, cm.Outcome("y", family=family, interaction=False))


_GROUP = cm.parallel("m", "m2", family="linear")
_ORDERED = [cm.Mediator(name, family="linear") for name in ("m", "m2")]
_PARALLEL = Compared(
    "through-linear",
    "two correlated parallel mediators",
    PARALLEL,
    _study(_GROUP),
    Known(values={"through[m]": 0.25, "through[m2]": 0.16, "m less m2": 0.09}),
)

SETTINGS = [
    _PARALLEL,
    _PARALLEL.variant("through-delta", "the same, delta", inference="delta"),
    Setting("through-logistic", "logistic Y", PARALLEL_BINARY, _study(_GROUP, "logistic"), Through()),
    Setting(
        "paths",
        "two serial mediators",
        SERIAL,
        _study(_ORDERED),
        Known(values={"path[m]": 0.25, "path[m2]": 0.16, "path[m > m2]": 0.1}),
        {"split": "paths"},
    ),
    Compared(
        "moderator",
        "c1 moderates the first stage",
        MODERATED,
        _study(_ORDERED[:1]),
        Known(values={"-1 tnie": 0.1, "1 tnie": 0.4, "per unit tnie": 0.15}),
        {"moderator": {"c1": [-1, 1]}},
    ),
    replace(LINEAR, estimand=Standardised(TWO_WAY, scale="standardised")).variant("standardised", "linear M and Y"),
    replace(LINEAR, estimand=Estimand(("rd", "sd", "te"))).variant("disparity", "linear M and Y", estimand="disparity"),
]
