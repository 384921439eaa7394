import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import causalmed as cm
from causalmed.missing.tables import complete_tables
from causalmed.options.analysis import Options
from tests.missing.worlds import hide

QUICK = cm.Impute(imputations=3, iterations=2, seed=1)
SIMULATED = cm.Study(
    cm.Confounder("c"), cm.Exposure("a", family="logistic"), cm.Mediator("m", control=0), cm.Outcome("y")
)
OTHER_APPROACHES = ("regression", "iorw", "natural_effect", "msm", "gformula", "multiply_robust")


def simulate(rng, size=20_000):
    c = rng.normal(size=size)
    a = rng.binomial(1, expit(c / 2))
    m = 0.8 * a + c / 2 + rng.normal(size=size)
    return pd.DataFrame({"c": c, "a": a, "m": m, "y": a / 2 + 0.4 * m + 0.6 * a * m + c / 2 + rng.normal(size=size)})


def completed(study, table, how=QUICK):
    return complete_tables(table, study.graph, study.design, Options(missing=how)).complete


def plain(mediator="diet", **rest):
    nodes = [*cm.confounders("age", "female"), cm.Exposure("treated"), cm.Mediator(mediator), cm.Outcome("score")]
    return cm.Study(*nodes, **rest)


@pytest.mark.parametrize("names", ["m", "a", "cm"])
@pytest.mark.sampled
def test_it_removes_the_bias_of_dropping_and_keeps_the_interaction(names):
    rng = np.random.default_rng(1)
    table = simulate(rng)
    table = hide(table, rng, *names, chance=expit(table.y / 2 - 1.3))
    truth = pd.Series({"cde": 0.5, "pnde": 0.5, "tnie": 0.8, "int_med": 0.48, "te": 1.3})
    imputed, dropped = (
        SIMULATED.estimate(table, missing=missing, checks=False).table.loc[truth.index]
        for missing in (cm.Impute(imputations=5, iterations=5, seed=1), "drop")
    )
    assert ((imputed.estimate - truth).abs() < 3 * imputed.std_error).all()
    assert truth["tnie"] - dropped.estimate["tnie"] > 5 * dropped.std_error["tnie"]


@pytest.mark.slow
def test_an_auxiliary_column_removes_a_bias_that_the_studys_own_cannot():
    rng = np.random.default_rng(2)
    table = simulate(rng).assign(proxy=lambda t: t.y + rng.normal(size=len(t)) / 2)
    table = hide(table, rng, "y", chance=expit(table.proxy - 1.5))
    helped, alone = (
        SIMULATED.estimate(table, missing=cm.Impute(imputations=5, auxiliary=names, seed=1), checks=False).table.loc[
            "te"
        ]
        for names in ("proxy", ())
    )
    assert abs(helped.estimate - 1.3) < 3 * helped.std_error
    assert 1.3 - alone.estimate > 4 * alone.std_error


def test_a_survival_outcome_informs_the_mediator():
    rng = np.random.default_rng(3)
    table = simulate(rng, 4000)
    time = rng.exponential(np.exp(-0.5 * table.m - 0.3 * table.a))
    table = table.assign(y=np.minimum(time, 0.4), died=time < 0.4)
    study = SIMULATED.replace(cm.Outcome("y", family="coxph", event="died", interaction=False))
    result = study.estimate(
        hide(table, rng, "m", chance=0.2 + 0.4 * table.died), missing=QUICK, inference="delta", checks=False
    )
    assert result.models["y"].coefficients["m"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negbin", "gamma"])
def test_an_outcome_is_drawn_from_its_family(family):
    rng = np.random.default_rng(4)
    table = simulate(rng, 6000)
    mean = np.exp(0.3 * table.a + 0.3 * table.m)
    table["y"] = {
        "poisson": rng.poisson(mean),
        "quasipoisson": rng.negative_binomial(mean, 1 / 2),
        "negbin": rng.negative_binomial(2, 2 / (2 + mean)),
        "gamma": rng.gamma(3, mean / 3),
    }[family]
    holed = hide(table, rng, "y", chance=expit(table.m - 0.5))
    gone = holed.y.isna()
    drawn = pd.concat(each.y[gone] for each in completed(SIMULATED.replace(cm.Outcome("y", family=family)), holed))
    assert drawn.mean() == pytest.approx(table.y[gone].mean(), rel=0.08)
    assert drawn.std() == pytest.approx(table.y[gone].std(), rel=0.12)
    assert (drawn > 0).all() if family == "gamma" else (drawn == drawn.abs().round()).all()


def test_imputed_values_resemble_their_cluster():
    rng = np.random.default_rng(5)
    table = simulate(rng, 2000).assign(school=np.arange(2000) // 20)
    shift = rng.normal(size=100)[table.school]
    holed = hide(table.assign(y=table.y + shift), rng, "y", chance=0.3)
    filled = completed(SIMULATED.replace(design={"cluster": "school"}), holed, QUICK.replace(iterations=5))[0]
    gone = holed.y.isna()
    assert np.polyfit(shift[gone], (filled.y - table.y)[gone], 1)[0] == pytest.approx(1, abs=0.2)


def test_perfect_prediction_is_kept(cohort):
    table = hide(cohort.assign(copy=cohort.treated), np.random.default_rng(8), "treated")
    for filled in completed(plain(), table, QUICK.replace(auxiliary="copy")):
        assert (filled.treated == cohort.treated).mean() > 0.99


def test_columns_keep_their_type_support_and_observed_values(cohort):
    table = cohort.astype({"site": "category", "female": "boolean", "visits": "Int64"}).set_axis([7] * len(cohort))
    table = hide(table, np.random.default_rng(9), "age", "site", "female", "diet", "visits", "dose")
    before = table.copy()
    study = cm.Study(
        *cm.confounders("age", "site", "female"),
        cm.Exposure("treated"),
        cm.Mediator("diet"),
        cm.Mediator("visits", family="poisson"),
        cm.Mediator("dose", family="linear"),
        cm.Outcome("score", formula="log(age) + site + female + treated + diet + visits + dose"),
    )
    for filled in completed(study, table):
        assert filled.notna().all(axis=None)
        for name, column in filled.items():
            known = table[name].notna().to_numpy()
            assert (column[known] == table[name][known]).all()
        assert filled.dtypes[["site", "female", "diet"]].equals(table.dtypes[["site", "female", "diet"]])
        assert (filled.age > 0).all()
        assert (filled.visits == filled.visits.abs().round()).all()
    pd.testing.assert_frame_equal(table, before)


def test_a_result_says_how_to_repeat_it_and_leaves_numpys_state_alone(cohort):
    table = hide(cohort, np.random.default_rng(10), "age", "diet")
    state = np.random.get_state()  # noqa: NPY002
    result = plain().estimate(table, missing=cm.Impute(imputations=2, iterations=2, auxiliary="marker"))
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    pd.testing.assert_frame_equal(plain().estimate(table, **result.options).table, result.table)
    assert result.details.missing == {"age": table.age.isna().sum(), "diet": table.diet.isna().sum()}
    assert (result.details.rows, result.details.imputations) == (len(table), 2)


def test_units_change_nothing(cohort):
    table = hide(cohort, np.random.default_rng(11), "age", "stress")
    rescaled = table.assign(age=table.age * 1e6 + 1e9, stress=table.stress * 1e-6)
    first, second = (plain("stress").estimate(each, missing=QUICK, checks=False).table for each in (table, rescaled))
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


@pytest.mark.parametrize(
    "approach",
    ["weighting", *(pytest.param(name, marks=pytest.mark.slow) for name in OTHER_APPROACHES)],
)
def test_every_approach_pools_with_weights_clusters_and_subgroups(cohort, approach):
    study = plain("adherent", design={"weights": "weight", "cluster": "clinic"})
    table = hide(cohort, np.random.default_rng(12), "female", "adherent", chance=0.05)
    full = study.estimate(cohort, approach=approach, by="female", checks=False).table
    pooled = study.estimate(table, approach=approach, by="female", missing=QUICK, checks=False).table
    assert ((pooled.estimate - full.estimate).abs() < pooled.std_error).all()


def test_a_column_that_only_chooses_the_population_is_imputed_too(cohort):
    table, options = (
        hide(cohort, np.random.default_rng(15), "dose", chance=0.05),
        {"population": "dose > 1", "checks": False},
    )
    full, pooled = plain().estimate(cohort, **options).table, plain().estimate(table, missing=QUICK, **options).table
    assert ((pooled.estimate - full.estimate).abs() < pooled.std_error / 4).all()


def test_complete_data_are_analysed_once(cohort):
    result = plain().estimate(cohort, missing="impute")
    assert result.details.imputations is None
    assert any("nothing was imputed" in note for note in result.notes)


def test_a_level_in_which_nothing_is_known_is_warned_of(cohort):
    with pytest.warns(cm.CausalMedWarning, match="'stress' is never known where 'female' is 1"):
        completed(plain("stress"), cohort.assign(stress=cohort.stress.mask(cohort.female == 1)))


@pytest.mark.parametrize(
    ("study", "name", "chance", "message"),
    [
        (plain(design={"cluster": "clinic"}), "clinic", 0.1, "being the cluster"),
        (plain(design={"weights": "weight"}), "weight", 0.1, "Give every row a weight"),
        (plain().replace(cm.Outcome("score", family="coxph", event="died")), "died", 0.1, "part of a follow-up"),
        (plain(), "age", 1, "missing in every row"),
        (plain(), "age", 0.995, "'age' cannot be imputed"),
    ],
)
def test_what_cannot_be_imputed_is_refused(cohort, study, name, chance, message):
    with pytest.raises(cm.DataError, match=message):
        study.estimate(hide(cohort, np.random.default_rng(13), name, chance=chance), missing=QUICK)


@pytest.mark.parametrize("design", [{"case_control": {"rare": True}}, {"matched": "set"}])
def test_the_outcome_that_rows_were_sampled_by_is_not_imputed(design):
    rng = np.random.default_rng(16)
    table = simulate(rng, 400).assign(set=np.arange(400) // 4, y=np.tile([1, 0, 0, 0], 100))
    with pytest.raises(cm.DataError, match="cannot be imputed, being what the rows were sampled by"):
        SIMULATED.replace(design=design).estimate(hide(table, rng, "y"), missing=QUICK)


AGE, TREATED, MARKER = cm.Confounder("age"), cm.Exposure("treated"), cm.Mediator("marker")


@pytest.mark.parametrize(
    ("nodes", "design", "names", "options"),
    [
        ([MARKER, cm.Outcome("stroke")], {"case_control": {"prevalence": 0.02}}, ["marker"], {}),
        ([MARKER, cm.Outcome("stroke")], {"case_control": {"rare": True}}, ["treated"], {}),
        ([MARKER.replace(random=["1"]), cm.Outcome("score", random=["1"])], {"cluster": "clinic"}, ["marker"], {}),
        ([MARKER, cm.Outcome("admissions", family="negbin", offset="log(months)")], None, ["admissions", "months"], {}),
        (
            [MARKER, cm.Outcome("months", family="coxph", event="died", strata="site")],
            None,
            ["marker", "site"],
            {"horizon": [12, 24]},
        ),
        (
            [
                cm.PostConfounder("nausea"),
                cm.Mediator("grade", family="ordinal"),
                cm.Outcome("score", formula="bs(age, df=4) + treated * grade + nausea"),
            ],
            None,
            ["age", "grade", "nausea"],
            {"at": {"age": 50}},
        ),
        (
            [
                cm.Mediator("repeated", visits=[0, 12], columns=["marker", "stress"]),
                cm.Outcome("months", family="aalen", event="died"),
            ],
            None,
            ["age", "marker", "stress"],
            {"time_unit": "months", "at": {"age": 50}},
        ),
    ],
)
@pytest.mark.sampled
def test_it_goes_with_other_designs_and_models(cohort, nodes, design, names, options):
    study = cm.Study(AGE, TREATED, *nodes, design=design)
    full = study.estimate(cohort, checks=False, **options).table
    pooled = study.estimate(hide(cohort, np.random.default_rng(14), *names, chance=0.05), missing=QUICK, **options)
    assert pooled.details.rows == len(cohort)
    assert ((pooled.table.estimate - full.estimate).abs() < pooled.table.std_error).all()


def test_a_confounder_with_many_levels_gives_the_imputations_of_its_dense_columns(monkeypatch):
    rng = np.random.default_rng(0)
    site, a = rng.integers(35, size=1400), rng.binomial(1, 0.5, 1400)
    m = rng.normal(a + rng.normal(0, 2, 35)[site])
    whole = pd.DataFrame({"site": site.astype(str), "a": a, "m": m, "y": 1.0 * (rng.logistic(m / 2) > 0)})
    table = whole.assign(m=whole.m.mask(rng.random(1400) < 0.2), y=whole.y.mask(rng.random(1400) < 0.1))
    study = cm.Study(cm.Confounder("site"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"))
    how = cm.Impute(imputations=8, iterations=3, seed=1)
    sparse = study.estimate(table, missing=how, checks=False).models["m"]
    monkeypatch.setattr("causalmed.models.formulas.design.MANY_LEVELS", 1000)
    dense = study.estimate(table, missing=how, checks=False).models["m"]
    assert sparse.dispersion == pytest.approx(dense.dispersion, rel=0.05)
    assert (abs(sparse.coefficients - dense.coefficients) < dense.summary()["std_error"]).all()
