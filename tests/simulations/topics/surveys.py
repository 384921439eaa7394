"""Surveys of one finite population, and matched case-control studies of another.

A survey's truth is what a census of its population would give, by plain least squares.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

import causalmed as cm
from tests.simulations import worlds
from tests.simulations.settings import ODDS, Setting, bootstrap, study
from tests.simulations.truth import Estimand, World

STRATA, PEOPLE_IN_A_UNIT = 15, 20
#: Each stratum's number of primary units.
SIZES = np.linspace(8, 22, STRATA).astype(int)
STARTS = np.cumsum(SIZES) - SIZES
STRATUM_OF_UNIT = np.repeat(np.arange(STRATA), SIZES)
DOMAIN = "c1 > 0.3"


@cache
def population() -> pd.DataFrame:
    """Units differ in c1 and in their means. The larger strata have the larger effects."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(SIZES.sum()), PEOPLE_IN_A_UNIT)
    stratum, shared = STRATUM_OF_UNIT[unit], rng.normal(size=(4, SIZES.sum()))[:, unit]
    size = stratum / (STRATA - 1) - 0.5
    c1, c2 = worlds.normal(rng, 0.6 * shared[0], 0.8), 1.0 * (rng.random(len(unit)) < 0.4)
    a = worlds.coin(rng, -0.2 + 0.4 * c1 + 0.4 * c2 + 0.5 * shared[1])
    m = worlds.normal(rng, (0.6 + 0.8 * size) * a + 0.3 * c1 + 0.3 * c2 + 0.3 * shared[2])
    y = worlds.normal(rng, (0.4 + 1.2 * size) * a + 0.5 * m + 0.25 * a * m + 0.4 * c1 - 0.3 * c2 + 0.3 * shared[3])
    return pd.DataFrame({"c1": c1, "c2": c2, "a": a, "m": m, "y": y, "stratum": stratum})


@dataclass(frozen=True)
class Census(Estimand):
    domain: str | None = None

    def truth(self, world: World, people: int = 0) -> dict[str, float]:
        rows = population() if self.domain is None else population().query(self.domain)
        base = np.column_stack([np.ones(len(rows)), rows.c1, rows.c2])
        *level, a_on_m = np.linalg.lstsq(np.column_stack([base, rows.a]), rows.m)[0]
        direct, m_on_y, product = np.linalg.lstsq(np.column_stack([base, rows.a, rows.m, rows.a * rows.m]), rows.y)[0][
            3:
        ]
        pnde, tnie = direct + product * np.mean(base @ level), (m_on_y + product) * a_on_m
        return {"cde": float(direct + product), "pnde": float(pnde), "tnie": float(tnie), "te": float(pnde + tnie)}


def _people_of(units: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    rows = (units[:, None] * PEOPLE_IN_A_UNIT + np.arange(PEOPLE_IN_A_UNIT)).ravel()
    drawn = np.repeat(np.arange(len(units)), PEOPLE_IN_A_UNIT)
    return population().iloc[rows].reset_index(drop=True).assign(draw=drawn, weight=weights[drawn])


def stratified(world: World, n: int, rng: np.random.Generator, *, replaced: bool = True) -> pd.DataFrame:
    """The same number of units from each stratum, numbered from 0 within it."""
    each = n // (STRATA * PEOPLE_IN_A_UNIT)
    units = np.concatenate(
        [start + rng.choice(size, each, replaced) for start, size in zip(STARTS, SIZES, strict=True)]
    )
    people = _people_of(units, SIZES[STRATUM_OF_UNIT[units]] / each)
    return people.assign(psu=people.draw % each, units=SIZES[people.stratum])


def with_gaps(world: World, n: int, rng: np.random.Generator) -> pd.DataFrame:
    people = stratified(world, n, rng)
    return people.assign(m=people.m.mask(rng.random(n) < 0.1 + 0.2 * (people.y > 0.5)))


def with_replicates(method: str, world: World, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Two units from each stratum; or for jk1 and sdr, as many from the whole population."""
    count = n // PEOPLE_IN_A_UNIT
    if method in ("jk1", "sdr"):
        people = _people_of(rng.integers(0, SIZES.sum(), count), np.ones(count))
    else:
        people = stratified(world, n, rng)
    sides, rows = np.tile([1, -1], count // 2)[:, None], hadamard(32)[1 : count + 1]
    halves = sides * np.repeat(hadamard(16)[1:], 2, axis=0)
    factors = {
        "brr": 1 + halves,
        "fay": 1 + 0.5 * halves,
        "jk1": (1 - np.eye(count)) * count / (count - 1),
        "jkn": 1 + np.kron(np.eye(count // 2), [[-1, 1], [1, -1]]),
        "bootstrap": 1 + sides * np.repeat(rng.choice([-1, 1], (count // 2, 100)), 2, axis=0),
        "sdr": 1 + (rows - np.roll(rows, 1, axis=0)) / 2**1.5,
    }[method]
    weights = pd.DataFrame(factors[people.draw] * people.weight.to_numpy()[:, None]).add_prefix("rw")
    return pd.concat([people, weights], axis=1)


# Age, c1, is in whole years so that it can be matched exactly. The outcome has a risk of about 1%.
MATCHED_WORLD = worlds.RARE.but(c1=lambda v, r: np.round(2 * r.standard_normal(v.n)).clip(-4, 4) / 2)


@cache
def _source_population() -> tuple[pd.DataFrame, np.ndarray, dict]:
    people = pd.DataFrame(MATCHED_WORLD.draw(4_000_000, seed=1))
    return people, np.flatnonzero(people.y), people.groupby(["c1", "c2", "y"]).indices


def matched(world: World, n: int, rng: np.random.Generator, *, cases: int, controls: int) -> pd.DataFrame:
    """Each set has the c1 and c2 of a case that is drawn at random."""
    people, all_cases, alike = _source_population()
    first = people.iloc[rng.choice(all_cases, n // (cases + controls))]
    rows = [
        alike[c1, c2, y][rng.integers(len(alike[c1, c2, y]), size=size)]
        for c1, c2 in zip(first.c1, first.c2, strict=True)
        for y, size in ((1, cases), (0, controls))
    ]
    return people.iloc[np.concatenate(rows)].assign(set=np.repeat(np.arange(len(first)), cases + controls))


def _surveys() -> list[Setting]:
    design = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
    two = Setting(
        "survey-strata",
        "2 units from each of 15 strata",
        worlds.LINEAR,
        study("linear", "linear", design=design),
        Census(),
        sample=stratified,
        rows=600,
    )
    four = replace(
        two,
        study=two.study.replace(design=design | {"fpc": "units"}),
        sample=partial(stratified, replaced=False),
        rows=1200,
    )
    settings = [
        two,
        two.variant("survey-bootstrap", "the same, Rao-Wu bootstrap", inference=bootstrap()),
        replace(two, estimand=Census(domain=DOMAIN)).variant("survey-subset", "a subset of 38%", subset=DOMAIN),
        replace(two, sample=with_gaps, data_sets=300, rerun=300).variant(
            "survey-imputation", "20% of M imputed", missing=cm.Impute(imputations=5, iterations=2)
        ),
        four.variant("survey-fpc", "4 of each stratum's 8 to 22 units, with `fpc`"),
        four.variant("survey-fpc-bootstrap", "the same, Rao-Wu bootstrap", inference=bootstrap()),
    ]
    own = {"fay": {"rho": 0.5}, "jkn": {"scales": 0.5}}
    for method in ("brr", "fay", "jk1", "jkn", "bootstrap", "sdr"):
        replicates = {"columns": "rw*", "method": method, **own.get(method, {})}
        published = two.study.replace(design={"weights": "weight", "replicates": replicates})
        settings.append(
            replace(two, study=published, sample=partial(with_replicates, method)).variant(
                f"survey-replicates-{method}", f"30 units, `{method}` replicate weights", inference="replicates"
            )
        )
    fay = next(each for each in settings if each.name == "survey-replicates-fay")
    return [*settings, fay.variant("survey-fay-small-sample", fay.description, inference="small_sample")]


def _matched() -> list[Setting]:
    conditional = study("linear", "logistic", design={"matched": "set"}, interaction=False)
    return [
        Setting(
            f"matched-{cases}-{controls}",
            f"{1000 // (cases + controls)} sets with {cases} of {cases + controls} a case, risk of 1%",
            MATCHED_WORLD,
            conditional,
            ODDS,
            sample=partial(matched, cases=cases, controls=controls),
        )
        for cases, controls in ((1, 3), (4, 6))
    ]


SETTINGS = _surveys() + _matched()
