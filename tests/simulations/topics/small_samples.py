"""The default inference with few rows, few clusters, or two cluster columns."""

from dataclasses import replace

import numpy as np

import causalmed as cm
from tests.simulations import samples, worlds
from tests.simulations.settings import LINEAR, LOGISTIC, Setting, study
from tests.simulations.truth import Estimand

WORDS = 12


def _by_word(sd):
    return lambda v, r: sd * r.standard_normal(v.n)[v.word]


TRIAL = worlds.CLUSTERED.but(a=lambda v, r: (v.cluster % 2).astype(float))
WITHIN = worlds.CLUSTERED.but(a=worlds.BASELINE.equations["a"])
# Twenty people see twelve words, half of which are exposed. For the truth, every row has a word of its own.
CROSSED = worlds.World(
    cluster=lambda v, r: np.arange(v.n) // WORDS,
    word=lambda v, r: np.arange(v.n) % (WORDS if v.n < 10_000 else v.n),
    u_m=worlds.shared(0.5),
    u_y=worlds.shared(0.5),
    w_m=_by_word(0.35),
    w_y=_by_word(0.35),
    **worlds.BASELINE.but(a=lambda v, r: (v.word % 2).astype(float)).equations,
    m=lambda v, r: v.u_m + v.w_m + worlds.LINEAR.equations["m"](v, r),
    y=lambda v, r: v.u_y + v.w_y + worlds.LINEAR.equations["y"](v, r),
)


def _of_rows(setting, name, description, rows, **analysis):
    return replace(setting, rows=rows, data_sets=1000).variant(f"small-{name}", description, **analysis)


def _settings():
    clustered = Setting("", "", TRIAL, study("linear", "linear", design={"cluster": "cluster"}))
    crossed = Setting("", "", CROSSED, study("linear", "linear", design={"cluster": ["cluster", "word"]}))
    both = {"cluster": ["1"], "word": ["1"]}
    mixed = crossed.study.replace(cm.Mediator("m", control=1, random=both), cm.Outcome("y", random=both))
    return [
        *(_of_rows(LINEAR, f"rows-{rows}", f"{rows} rows", rows) for rows in (30, 60, 100)),
        *(
            _of_rows(clustered, f"clusters-{count}", f"{count} clusters of 20, half of them exposed", 20 * count)
            for count in (6, 10, 20)
        ),
        _of_rows(replace(clustered, world=WITHIN), "clusters-within", "10 clusters of 20, exposed by row", 200),
        _of_rows(replace(LOGISTIC, estimand=Estimand()), "logistic", "100 rows, logistic Y, risk difference", 100),
        _of_rows(crossed, "crossed", "20 people by 12 words", 20 * WORDS),
        _of_rows(LINEAR, "weighting", "100 rows, weighting approach", 100, approach="weighting"),
        replace(LINEAR, sample=samples.with_gaps, rows=100, rerun=500).variant(
            "small-imputation", "100 rows, 5 imputations", missing=cm.Impute(imputations=5, iterations=5)
        ),
        replace(crossed, study=mixed, rows=20 * WORDS, rerun=500).variant(
            "small-crossed-mixed", "20 people by 12 words, random intercepts", inference="delta"
        ),
    ]


SETTINGS = _settings()
