"""Mixed models whose random slopes covary, and mixed Poisson models."""

import numpy as np

import causalmed as cm
from tests.simulations.settings import AT, RATIO, Setting, bootstrap, study
from tests.simulations.truth import Estimand, World
from tests.simulations.worlds import BASELINE, coin, normal, shared

CLUSTERS = {"cluster": lambda v, r: np.arange(v.n) // 10, "u_m": shared(0.5), "u_y": shared(0.5)}

# The two slopes have standard deviations of 0.5, and a covariance of 0.16.
SLOPES = World(
    **CLUSTERS,
    common=shared(0.4),
    slope_m=shared(0.3),
    slope_y=shared(0.3),
    **BASELINE.equations,
    m=lambda v, r: normal(r, v.u_m + (0.4 + v.common + v.slope_m) * v.a + 0.3 * v.c1, 0.7),
    y=lambda v, r: normal(r, v.u_y + 0.2 * v.a + (0.4 + v.common + v.slope_y) * v.m + 0.3 * v.c1, 1),
)
COUNT_OUTCOME = World(
    **CLUSTERS,
    **BASELINE.equations,
    m=lambda v, r: normal(r, v.u_m + 0.5 * v.a + 0.3 * v.c1, 0.7),
    y=lambda v, r: r.poisson(np.exp(v.u_y + 0.3 * v.a + 0.3 * v.m + 0.2 * v.c1)).astype(float),
)
COUNT_MEDIATOR = COUNT_OUTCOME.but(
    m=lambda v, r: r.poisson(np.exp(v.u_m + 0.5 * v.a + 0.2 * v.c1)).astype(float),
    y=lambda v, r: coin(r, v.u_y - 1 + 0.3 * v.a + 0.4 * v.m + 0.3 * v.c1),
)


def _study(m, y, of_m=("1",), of_y=("1",)):
    declared = study(m, y, design={"cluster": "cluster"}, random=of_y, interaction=False)
    return declared.replace(cm.Mediator("m", family=m, control=1, random=of_m))


# The default for mixed models is the bootstrap, which is too slow to calibrate in every setting.
SANDWICH = {"inference": "sandwich"}

_SLOPES = Setting(
    "mixed-slopes",
    "linear, slopes that covary, 100 clusters of 10",
    SLOPES,
    _study("linear", "linear", ("1", "a"), ("1", "m")),
    Estimand(at=AT),
    SANDWICH,
)

SETTINGS = [
    _SLOPES,
    _SLOPES.variant("mixed-slopes-delta", "the same", inference="delta"),
    Setting(
        "mixed-poisson-outcome",
        "linear M, Poisson Y, 100 clusters of 10",
        COUNT_OUTCOME,
        _study("linear", "poisson"),
        RATIO,
        SANDWICH,
    ),
    Setting(
        "mixed-poisson-mediator",
        "Poisson M, logistic Y, 100 clusters of 10",
        COUNT_MEDIATOR,
        _study("poisson", "logistic"),
        Estimand(at=AT),
        SANDWICH,
    ),
    Setting(
        "mixed-bootstrap",
        "linear M, Poisson Y, 100 clusters of 10",
        COUNT_OUTCOME,
        _study("linear", "poisson"),
        RATIO,
        {"inference": bootstrap()},
        data_sets=400,
        rerun=400,
    ),
]
