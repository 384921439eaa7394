"""Imputed values are distributed as the hidden ones were, whatever the models are."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalmed as cm
from causalmed.missing.tables import complete_tables
from causalmed.options.analysis import Options
from causalmed.recommend.visits import as_analysed
from tests.missing.worlds import WORLDS, followed, hide, people, study

QUICK = cm.Impute(imputations=2, iterations=3, seed=1)


def completed(declared, table, how=QUICK, **options):
    chosen = Options(missing=how, **options)
    graph = as_analysed(declared.graph, declared.design, chosen)
    with np.errstate(all="ignore"):
        tables = complete_tables(table, graph, declared.design, chosen).complete
    return [each.rename(columns=lambda name: name.replace(" at ", "")) for each in tables]


def moments(table, column):
    x, rank = table[column], table["m" if column == "y" else "y"].rank(pct=True) - 0.5
    return pd.DataFrame({"mean": x, "square": x**2, "slope": x * rank, "curve": x**2 * rank})


# Each of these repeats, with another family, the machinery of a world that runs by default.
ALIKE = ("logistic outcome", "poisson outcome", "gamma outcome", "lognormal outcome", "negbin mediator", "cox")
ALIKE += ("exponential deaths between visits", "probit mediator", "moderator", "shared by clusters", "prevalence")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in ALIKE else name for name in WORLDS]
)
def test_imputed_values_go_with_the_outcome_as_the_hidden_ones_did(name):
    rng = np.random.default_rng(1)
    world = WORLDS[name](rng, 2000)
    whole, hidden = world.table, world.hidden.split()
    holed = hide(whole, rng, *hidden, chance=0.3 if "y" in hidden else 0.2 + 0.3 * (whole.y > whole.y.median()))
    # The sharper the likelihood, the longer the chain takes to settle.
    how = QUICK.replace(iterations=10) if name == "nearly fixed by the outcome" else QUICK
    tables = completed(world.study, holed, how, **world.options)
    for column in hidden:
        gone = (holed[column].isna() & whole[column].notna()).to_numpy()
        assert all(each[column].notna().equals(whole[column].notna()) for each in tables)
        imputed = sum(moments(each, column) for each in tables) / len(tables)
        differences = (imputed - moments(whole, column))[gone]
        # The parameters are estimated and drawn too, which adds about as much variance again.
        assert (differences.mean().abs() < 3.5 * np.sqrt(2) * differences.sem()).all()


def test_a_draw_follows_its_own_model_times_the_later_likelihood():
    """Under y = m² + noise, a row with y = 4 has m near -2 or 2, in the proportions that Bayes's rule gives."""
    rng = np.random.default_rng(2)
    table = people(rng, 12_000, y=lambda t: rng.normal(t.m**2, 0.5))
    same = pd.DataFrame({"c": 0.0, "a": 1, "m": np.nan, "y": 4.0}, index=range(-300, 0))
    declared = study(y={"formula": "a + c + m + I(m^2)"})
    tables = completed(declared, pd.concat([table, same]), QUICK.replace(imputations=4, iterations=8))
    grid = np.linspace(-5, 5, 2001)
    density = stats.norm.pdf(grid, 0.8) * stats.norm.pdf(4, grid**2, 0.5)
    drawn = np.concatenate([each.m[same.index] for each in tables])
    distance = stats.kstest(drawn, lambda m: np.interp(m, grid, np.cumsum(density) / density.sum())).statistic
    assert distance < 0.06


def test_a_clusters_slopes_covary_along_the_path_as_they_did():
    rng = np.random.default_rng(3)
    world = WORLDS["random slopes"](rng, 5000)

    def covariance(table):
        within = table - table.groupby("school").transform("mean")
        sums = pd.DataFrame(
            {"am": within.a * within.m, "aa": within.a**2, "my": within.m * within.y, "mm": within.m**2}
        )
        sums = sums.groupby(table.school).sum()
        return np.cov(sums.am / sums.aa, sums.my / sums.mm)[0, 1]

    tables = completed(world.study, hide(world.table, rng, "m", chance=0.5), QUICK.replace(imputations=4))
    assert np.mean(list(map(covariance, tables))) == pytest.approx(covariance(world.table), rel=0.15)


def test_the_parameters_are_drawn_and_not_only_the_residuals():
    rng = np.random.default_rng(4)
    table = people(rng, 1100)
    holed = table.assign(y=table.y.where(table.index < 100))
    means = [each.y[100:].mean() for each in completed(study(), holed, QUICK.replace(imputations=150))]
    assert np.std(means) == pytest.approx(np.sqrt(1 / 100 + 1 / 1000), rel=0.2)


@pytest.mark.parametrize("cluster", ["school", ["town", "school"], ["teacher", "school"]])
def test_what_belongs_to_a_cluster_gets_one_value_there(cluster):
    rng = np.random.default_rng(5)
    school = np.arange(2000) // 10
    table = people(rng, 2000).assign(school=school, c=rng.normal(size=200)[school])
    table = table.assign(y=table.y + 2 * table.c, town=school % 20, teacher=np.arange(2000) // 5)
    holed = hide(table.assign(c=table.c.mask(school < 50)), rng, "c", chance=0.1)
    for filled in completed(study(design={"cluster": cluster}), holed):
        assert filled.groupby("school").c.nunique().eq(1).all()
        assert filled.c[school >= 50].equals(table.c[school >= 50])
        assert np.corrcoef(filled.c[school < 50], table.c[school < 50])[0, 1] > 0.8


def test_the_same_seed_gives_the_same_imputations_under_other_names():
    rng = np.random.default_rng(6)
    table = people(rng, 400).assign(k=rng.binomial(1, 0.5, 400), z=rng.normal(size=400), s=rng.integers(4, size=400))
    table = hide(followed(table.assign(y=rng.exponential(np.exp(-table.m / 2))), 2), rng, "c", "m", "k", "z", "s")

    def imputed(c, s, a, m, k, y, z):
        outcome = cm.Outcome(y, family="coxph", event="died", formula=f"{a} * {m} + {k} * {c} + {s}")
        declared = cm.Study(*cm.confounders(c, s), cm.Exposure(a), *cm.parallel(m, k), outcome)
        renamed = table.rename(columns=dict(zip("csamkyz", (c, s, a, m, k, y, z), strict=True)))
        return completed(declared, renamed, QUICK.replace(auxiliary=z))[1][[c, s, m, k]].to_numpy(float)

    assert imputed(*"csamkyz") == pytest.approx(imputed(*"xbwdqae"), abs=1e-6)
