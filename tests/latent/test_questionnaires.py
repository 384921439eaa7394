"""Questionnaires as they come, what is said of them, and what cannot go with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import causalmed as cm
from tests.latent.questionnaires import burnout, scale

pytestmark = pytest.mark.filterwarnings("error::causalmed.CausalMedWarning")

ITEMS = [f"strain{k}" for k in range(1, 5)]


@pytest.fixture
def data():
    return cm.datasets.load("scales")


def indirect(data, *nodes, **options):
    return burnout(*nodes).estimate(data, checks=False, **options).table.estimate["tnie"]


def slow_deviance(answers, means, covariance):
    total = 0
    for rows in np.split(answers.to_numpy(), [100, 400]):
        seen = np.isfinite(rows[0])
        total -= 2 * np.sum(stats.multivariate_normal.logpdf(rows[:, seen], means[seen], covariance[seen][:, seen]))
    return total


def test_with_skipped_answers_the_fit_is_that_of_a_slow_likelihood(data):
    data.loc[:99, "strain2"], data.loc[400:, "strain4"] = np.nan, np.nan
    result, answers = burnout().estimate(data, checks=False), data[ITEMS]
    table, fit = result.measurement.table.loc["strain"], result.measurement.scales.loc["strain"]
    assert table.answered.tolist() == [500, 400, 500, 400]
    assert any("skipped in 200 rows" in note for note in result.notes)

    def one_factor(p):
        return slow_deviance(answers, p[:4], np.outer(p[4:8], p[4:8]) + np.diag(p[8:]))

    def saturated(p):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = p[4:]
        return slow_deviance(answers, p[:4], root @ root.T)

    starts = [[*answers.mean(), *0.7 * answers.std(), *0.5 * answers.var()]]
    starts += [[*answers.mean(), *np.linalg.cholesky(answers.cov())[np.tril_indices(4)]]]
    factor, free = (
        optimize.minimize(f, start, method="L-BFGS-B", tol=1e-9)
        for f, start in zip((one_factor, saturated), starts, strict=True)
    )
    np.testing.assert_allclose(table.loading, factor.x[4:8] / factor.x[4], atol=1e-3)
    np.testing.assert_allclose(table.error_variance, factor.x[8:], atol=1e-3)
    assert fit.chi_square == pytest.approx(factor.fun - free.fun, abs=1e-3)


def test_the_indices_follow_their_definitions(data):
    items = [*ITEMS, "burnout1"]
    with pytest.warns(cm.ModelWarning, match="One factor does not fit"):
        found = burnout(cm.Mediator("strain", items=[*items, "burnout2"])).estimate(data, checks=False).measurement
    table, fit, size = found.table.loc["strain"], found.scales.drop(columns="label").loc["strain"], 6
    observed = data[table.index].cov(ddof=0).to_numpy()
    loadings = table.loading.to_numpy() * fit.sd * np.sqrt(499 / 500)
    implied = np.outer(loadings, loadings) + np.diag(table.error_variance)

    def misfit(model):
        ratio = np.linalg.solve(model, observed)
        return 500 * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - size)

    test, baseline, spreads = misfit(implied), misfit(np.diag(np.diag(observed))), np.sqrt(np.diag(observed))
    expected = {
        "chi_square": test,
        "df": 9,
        "cfi": 1 - (test - 9) / (baseline - 15),
        "tli": (baseline / 15 - test / 9) / (baseline / 15 - 1),
        "rmsea": np.sqrt((test - 9) / 9 / 500),
        "srmr": np.sqrt(np.mean(((observed - implied) / np.outer(spreads, spreads))[np.tril_indices(size)] ** 2)),
        "alpha": 6 / 5 * (1 - data[table.index].var().sum() / data[table.index].sum(axis=1).var()),
        "omega": loadings.sum() ** 2 / (loadings.sum() ** 2 + table.error_variance.sum()),
    }
    np.testing.assert_allclose(fit[list(expected)], list(expected.values()), rtol=1e-5)
    tails = stats.ncx2.cdf(test, 9, 9 * 500 * fit[["rmsea_low", "rmsea_high"]] ** 2)
    np.testing.assert_allclose(tails, [0.95, 0.05], atol=1e-4)


@pytest.mark.parametrize("item", ["strain1", "strain3"])
def test_a_reversed_item_is_found_and_changes_nothing(data, item):
    result = burnout().estimate(data.assign(**{item: 6 - data[item]}), checks=False)
    assert result.table.estimate["tnie"] == pytest.approx(indirect(data), rel=1e-6)
    assert result.measurement.scales.alpha["strain"] == pytest.approx(0.79, abs=0.005)
    assert any("worded in reverse" in note and item in note for note in result.notes)


def test_answers_may_be_ordered_words_or_have_missing_codes(data):
    points = data.assign(**data[ITEMS].round().clip(1, 5).astype(int))
    points.loc[:9, ["strain2", "strain3"]] = 9
    words = ["never", "seldom", "sometimes", "often", "always"]
    worded = {item: pd.Categorical.from_codes(points[item].replace(9, 0) - 1, words, ordered=True) for item in ITEMS}
    coded = indirect(points, scale(cm.Mediator, "strain", missing_codes=[9]))
    assert indirect(points.assign(**worded)) == pytest.approx(coded)
    with pytest.warns(cm.CausalMedWarning) as seen:
        indirect(points)
    (advice,) = (str(each.message) for each in seen if "missing_codes" in str(each.message))
    assert "'strain2' and 'strain3' are 9" in advice
    assert "add missing_codes=[9] to 'strain'" in advice


def test_the_printed_result_says_that_its_models_were_not_checked(data):
    assert "The models that hold strain were not checked" in str(burnout().estimate(data))


def test_a_row_that_answers_no_item_is_missing(data):
    data.loc[:4, ITEMS] = np.nan
    with pytest.raises(cm.DataError, match=r"5 of 500 rows: strain \(5\)"):
        indirect(data)
    with pytest.raises(cm.DataError, match="No item of 'strain' is answered in 5 rows"):
        indirect(data, missing="impute")


def test_rows_with_gaps_may_be_dropped_beside_a_reliability(data):
    data = data.rename(columns={"strain_score": "strain"})
    gapped, node = data.assign(burnout_score=data.burnout_score[20:]), cm.Mediator("strain", reliability=0.8)
    assert indirect(gapped, node, missing="drop") == indirect(data[20:], node)


def test_items_that_stand_apart_are_named_and_the_advice_mends_it(data):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=500)
    data = data.assign(strain3=data.strain3 + 1.2 * shared, strain4=data.strain4 + shared)
    declared = cm.Mediator("strain", items=[*ITEMS, "demand1"])
    with pytest.warns(cm.ModelWarning, match="'strain3' and 'strain4' stand apart from the rest"):
        indirect(data, declared)
    assert indirect(data, declared.replace(items=["strain1", "strain2", "strain3", "demand1"])) < 0


@pytest.mark.parametrize(
    ("noisy", "words"), [(["strain1"], "Put 'strain3' first"), (["strain2", "strain4"], "fewer than three items")]
)
def test_items_that_measure_nothing_are_named(data, noisy, words):
    data[noisy] = 0.1 * data[ITEMS].mean(axis=1).to_numpy()[:, None] + np.random.default_rng(1).normal(
        size=(500, len(noisy))
    )
    with pytest.warns(cm.CausalMedWarning, match=words):
        indirect(data)


def test_a_contradicted_reliability_is_refused_with_the_least_that_would_do(data):
    data = data.rename(columns={"strain_score": "strain"})
    correlations = data[["strain", "age", "treated", "burnout_score"]].corr()
    least = np.ceil(100 * (1 - 1 / np.linalg.inv(correlations)[0, 0])) / 100
    with pytest.raises(cm.DataError, match=f"The least that the data allow is {least:g}\\."):
        indirect(data, cm.Mediator("strain", reliability=least - 0.01))
    assert indirect(data, cm.Mediator("strain", reliability=least)) < indirect(data, cm.Mediator("strain"))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"strain2": 3}, "The item 'strain2' of 'strain' is 3 in every row"),
        ({"strain2": np.nan}, "The item 'strain2' of 'strain' has no answers"),
        ({"strain2": "often"}, "The item 'strain2' of 'strain' holds words"),
        ({"strain4": lambda d: d.strain1 + d.strain2 + d.strain3}, "'strain4' would have an error variance that is"),
    ],
)
def test_a_faulty_item_is_named(data, columns, words):
    with pytest.raises(cm.CausalMedError, match=words):
        indirect(data.assign(**columns))


@pytest.mark.parametrize(
    ("node", "options", "words"),
    [
        (cm.Mediator("strain", items=ITEMS[:2]), {}, "only 'strain1' and 'strain2' as `items`.*give its `reliability`"),
        (cm.Mediator("strain", items=[*ITEMS, "age"]), {}, "The item 'age' of 'strain' is also a node"),
        (cm.Mediator("strain", items=[*ITEMS, "strain9"]), {}, "no column 'strain9', which is an item of 'strain'"),
        (cm.Mediator("strain", items=ITEMS, family="poisson"), {}, "its family is poisson"),
        (cm.Mediator("strain", items=ITEMS, variance="treated"), {}, "cannot go with `variance`"),
        (cm.Exposure("treated", reliability=0.9), {}, "For a misclassified category"),
        (cm.Outcome("burnout_score", family="linear", residuals="observed"), {}, "cannot have residuals='observed'"),
        (scale(cm.Confounder, "demand"), {"by": "demand"}, "Give moderator='demand'"),
        (cm.Confounder("age"), {"approach": "weighting"}, r"cannot take latent nodes \(strain\)"),
        (scale(cm.Confounder, "demand"), {"population": "treated == 1"}, "cannot go with `population`"),
        (cm.Confounder("age"), {"population": "strain > 3"}, "chosen by a latent node"),
        (cm.Confounder("age"), {"missing": "dropout"}, "cannot go with missing='dropout'"),
        (cm.Outcome("burnout_score", parents=["strain", "age"]), {"missing": "impute"}, "leaves out 'treated'"),
        (scale(cm.Exposure, "demand", active=cm.Rule("demand + 1"), reference=3), {}, "a rule for 'demand'"),
        (cm.Mediator("coping", visits=[0, 1], columns=["coping1", "coping2"]), {}, "the `visits` of 'coping'"),
        (cm.Confounder("age"), {"inference": "delta"}, "leave out the measurement model"),
    ],
)
def test_what_cannot_go_with_a_latent_node_is_refused(data, node, options, words):
    with pytest.raises(cm.CausalMedError, match=words):
        indirect(data, node, **options)


def test_the_measurement_is_saved_and_shown(data, tmp_path):
    result = burnout(cm.Confounder("demand_score", reliability=0.8)).estimate(data, checks=False)
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json").measurement
    assert str(loaded) == str(result.measurement)
    assert all(words in loaded.to_markdown() for words in ("strain2", "RMSEA", "Given reliability = 0.8"))
    assert "strain (4 items, ω = 0.80)" in loaded.methods
    assert len(loaded.to_csv().splitlines()) == 6
