"""Effects within and between clusters, over visits, and of a rule."""

from dataclasses import dataclass, replace

import numpy as np

import causalmed as cm
from tests.simulations.settings import TWO_WAY, Setting
from tests.simulations.truth import Estimand, World
from tests.simulations.worlds import coin, normal, shared, standard

C, M = cm.Confounder("c1"), cm.Mediator("m", family="linear")
Y = cm.Outcome("y", family="linear", interaction=False)
CLUSTERED = cm.Study(C, cm.Exposure("a", family="logistic"), M, Y, design={"cluster": "cluster"})

# A stable trait moves the exposure, the mediator and the outcome.
DIARY = World(
    cluster=lambda v, r: np.arange(v.n) // 10,
    trait=shared(1),
    c1=standard,
    a=lambda v, r: coin(r, 0.5 * v.trait + 0.3 * v.c1),
    m=lambda v, r: normal(r, 0.5 * v.a + 0.7 * v.trait + 0.3 * v.c1),
    y=lambda v, r: normal(r, 0.2 * v.a + 0.4 * v.m + 0.8 * v.trait + 0.3 * v.c1),
)
CLUSTER_TRIAL = World(
    cluster=lambda v, r: np.arange(v.n) // 10,
    u_m=shared(0.5),
    u_y=shared(0.4),
    c1=standard,
    a=lambda v, r: v.cluster % 2 * 1.0,
    m=lambda v, r: normal(r, 0.6 * v.a + v.u_m + 0.3 * v.c1),
    level=lambda v, r: (np.bincount(v.cluster, v.m) / np.bincount(v.cluster))[v.cluster],
    y=lambda v, r: normal(r, 0.2 * v.a + 0.3 * v.m + 0.5 * v.level + v.u_y + 0.3 * v.c1),
)


@dataclass(frozen=True)
class Switched(Estimand):
    """For a world in which `own` sets the exposure that all but the mediators see, and `lent` that of the mediators."""

    effects: tuple[str, ...] = TWO_WAY

    def means(self, world: World, n: int, seed: int) -> dict[str, float]:
        return {f"y{i}{j}": world.draw(n, seed, own=int(i), lent=int(j))["y"].mean() for i, j in ("00", "10", "11")}


def _set(switch, observed):
    return np.where(np.isnan(switch), observed, switch)


VISITS = World(
    **dict.fromkeys(("own", "lent"), lambda v, r: np.nan),
    c1=standard,
    l0=lambda v, r: normal(r, 0.2 * v.c1),
    a0=lambda v, r: _set(v.own, coin(r, -0.3 - 0.5 * v.l0)),
    m0=lambda v, r: normal(r, 0.5 * _set(v.lent, v.a0) + 0.3 * v.l0),
    l1=lambda v, r: normal(r, 0.5 * v.l0 - 0.4 * v.a0 + 0.3 * v.m0),
    a1=lambda v, r: _set(v.own, coin(r, -0.6 + 1.2 * v.a0 - 0.5 * v.l1)),
    m1=lambda v, r: normal(r, 0.4 * v.m0 + 0.5 * _set(v.lent, v.a1) + 0.3 * v.l1),
    y=lambda v, r: normal(r, 0.2 * (v.a0 + v.a1) + 0.5 * v.m1 + 0.4 * v.l1 + 0.3 * v.c1),
)
REPEATED = [
    kind(name, family=family, visits=[0, 1], columns=[f"{name}0", f"{name}1"])
    for kind, name, family in [
        (cm.Confounder, "l", "linear"),
        (cm.Exposure, "a", "logistic"),
        (cm.Mediator, "m", "linear"),
    ]
]

CAPPED = World(
    **dict.fromkeys(("own", "lent"), lambda v, r: 0),
    c1=standard,
    a=lambda v, r: normal(r, 0.4 * v.c1),
    cut=lambda v, r: np.maximum(v.a - 0.5, 0),
    m=lambda v, r: normal(r, 0.5 * (v.a - v.lent * v.cut) + 0.3 * v.c1),
    y=lambda v, r: normal(r, 0.3 * (v.a - v.own * v.cut) + 0.5 * v.m + 0.3 * v.c1),
)
CAP = cm.Exposure("a", family="linear", active=cm.Rule("minimum(a, 0.5)"), reference=cm.Rule("a"))

_CLUSTERED = Setting("", "", DIARY, CLUSTERED, Estimand(TWO_WAY), rows=400)
_REPEATED = Setting("", "", VISITS, cm.Study(C, *REPEATED, Y), Switched(draw="history"), rows=400)

SETTINGS = [
    _CLUSTERED.variant("variation-within", "within 40 clusters of 10, whose trait confounds", variation="within"),
    replace(_CLUSTERED, world=CLUSTER_TRIAL).variant(
        "variation-between", "between 40 clusters of 10, partly through their mean", variation="between"
    ),
    _REPEATED.variant("visits-history", "two visits of L, A and M, drawn on the history", approach="gformula"),
    Setting("rule-cap", "a cap against the world as it is", CAPPED, cm.Study(C, CAP, M, Y), Switched(), rows=400),
]
