"""Screening, against one statsmodels fit for each candidate, and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import causalmed as cm
from causalmed.screening.discoveries import CompositeNull

OUTCOMES = {
    "linear": cm.Outcome("score", family="linear"),
    "logistic": cm.Outcome("ill", family="logistic"),
    "coxph": cm.Outcome("time", family="coxph", event="died", entry="entered", strata="site"),
}


def study(family="linear", *others, **settings):
    return cm.Study(cm.Confounder("age"), cm.Exposure("exposed"), *others, OUTCOMES[family], **settings)


def simulate(rows=300, count=40):
    """The first two candidates are mediators."""
    rng = np.random.default_rng(1)
    age, exposed = rng.normal(50, 10, rows), rng.integers(2, size=rows)
    markers = rng.normal(size=(rows, count)) + 0.02 * age[:, None]
    markers[:, :4] += exposed[:, None]
    risk = 0.8 * (markers[:, 0] - markers[:, 1] + markers[:, 5]) - 0.8
    time = np.ceil(10 * rng.exponential(np.exp(-risk)))
    columns = {
        "age": age,
        "exposed": exposed,
        "score": risk + rng.normal(size=rows),
        "site": rng.integers(2, size=rows),
    }
    columns |= {"ill": 1 * (rng.logistic(risk) > 0), "time": np.minimum(time, 20), "died": 1 * (time <= 20)}
    data = pd.DataFrame(columns).assign(entered=np.minimum(time, 20) * rng.uniform(0, 0.3, rows))
    return data, pd.DataFrame(markers).add_prefix("m")


def one_step(family, data, marker):
    """β, its standard error and its p-value, from the model's own score and Hessian."""
    x = np.column_stack([np.ones(len(data)), data["age"], data["exposed"], marker])
    if family == "linear":
        fit = sm.OLS(data["score"].to_numpy(), x).fit()
        return fit.params[-1], fit.bse[-1], fit.pvalues[-1]

    def model(columns):
        if family == "logistic":
            return sm.GLM(data["ill"].to_numpy(), columns, sm.families.Binomial())
        # statsmodels counts a row at risk at its entry time, which no event here shares.
        given = {"status": data["died"], "entry": data["entered"], "strata": data["site"]}
        return sm.PHReg(
            data["time"].to_numpy(), columns[:, 1:], ties="efron", **{k: v.to_numpy() for k, v in given.items()}
        )

    start, whole = np.append(model(x[:, :-1]).fit().params, 0), model(x)
    covariance = np.linalg.inv(-whole.hessian(start))
    beta, error = (covariance @ whole.score(start))[-1], np.sqrt(covariance[-1, -1])
    return beta, error, 2 * stats.norm.sf(abs(beta / error))


@pytest.mark.parametrize("family", OUTCOMES)
def test_each_row_is_that_of_the_candidates_own_two_models(family):
    data, markers = simulate()
    screen = study(family).screen(data, markers)
    for name in ("m0", "m9"):
        fit = sm.OLS(markers[name], sm.add_constant(data[["age", "exposed"]])).fit()
        alpha, alpha_error, p_exposure = (each["exposed"] for each in (fit.params, fit.bse, fit.pvalues))
        beta, beta_error, p_outcome = one_step(family, data, markers[name])
        expected = [alpha * beta, np.hypot(alpha * beta_error, beta * alpha_error), p_exposure, p_outcome]
        np.testing.assert_allclose(screen.table.loc[name].iloc[:4].astype(float), expected, rtol=1e-4)
    assert set(screen.chosen) == {"m0", "m1"}


def test_names_tables_and_mapped_arrays_give_the_same_and_are_not_changed(tmp_path):
    data, markers = simulate(rows=60, count=200)
    markers = markers.astype(np.float32)
    np.save(tmp_path / "markers.npy", markers.to_numpy())
    before, expected = markers.copy(), study().screen(data, markers).table["q_value"]
    for table, given in [
        (data.join(markers), markers.columns),
        (data, np.load(tmp_path / "markers.npy", mmap_mode="r")),
    ]:
        np.testing.assert_allclose(study().screen(table, given).table["q_value"], expected, rtol=1e-9)
    pd.testing.assert_frame_equal(markers, before)


def test_candidates_that_cannot_be_tested_are_reported_and_harm_no_other():
    data, markers = simulate()
    faulty = markers.assign(gap=markers["m0"].mask(data.index == 3), flat=0.1, twin=2 * data["age"] + data["exposed"])
    with pytest.warns(cm.CausalMedWarning) as caught:
        table = study().screen(data, faulty).table
    assert [name in str(each.message) for each, name in zip(caught, ("'gap'", "'flat'", "'twin'"), strict=True)] == [
        1
    ] * 3
    assert table.iloc[-3:, :8].isna().all(axis=None) and table["problem"].iloc[-2] == "is constant"
    pd.testing.assert_frame_equal(table.iloc[:-3], study().screen(data, markers).table)


def test_dropped_rows_leave_the_candidates_too():
    data, markers = simulate()
    kept = data.index % 7 > 0
    dropped = study().screen(data.assign(age=data["age"].where(kept)), markers, missing="drop")
    pd.testing.assert_frame_equal(dropped.table, study().screen(data[kept], markers[kept]).table)


@pytest.mark.parametrize(("analysis", "rows"), [({"subset": "age > 45"}, "age > 45"), ({"landmark": 2}, "time > 2")])
def test_the_studys_own_subset_or_landmark_chooses_the_rows(analysis, rows):
    data, markers = simulate()
    kept, chosen = data.eval(rows), study("coxph", analysis=analysis).screen(data, markers)
    pd.testing.assert_frame_equal(chosen.table, study("coxph").screen(data[kept], markers[kept]).table)


def test_the_contrast_and_the_outcomes_level_set_the_sign():
    data, markers = simulate()
    plain = study("logistic").screen(data, markers).table["estimate"]
    for node in (cm.Exposure("exposed", active=0, reference=1), OUTCOMES["logistic"].replace(level=0)):
        np.testing.assert_allclose(study("logistic").replace(node).screen(data, markers).table["estimate"], -plain)


@pytest.mark.parametrize("edges", [None, "age -> exposed -> score; age -> score"])
def test_the_chosen_mediators_make_a_study_with_a_caution(edges):
    data, markers = simulate()
    screen = study(edges=edges).screen(data, markers.to_numpy())
    with pytest.warns(cm.CausalMedWarning, match="intervals too narrow"):
        table = screen.study().estimate(screen.data()).table
    assert table.loc[["through[candidate 0]", "through[candidate 1]"], "estimate"].tolist() == pytest.approx(
        [0.8, -0.8], abs=0.3
    )
    alone = screen.study([0]).estimate(screen.data([0])).table
    assert alone.loc["tnie", "estimate"] == pytest.approx(screen.table.loc[0, "estimate"])


@pytest.mark.parametrize(("single_nulls", "mediators"), [(0, 0), (0.02, 0), (0.02, 0.01), (0.3, 0.01)])
@pytest.mark.sampled
def test_false_discoveries_are_held_with_more_power_than_benjamini_and_hochberg(single_nulls, mediators):
    rng, rates, found, found_by_bh = np.random.default_rng(1), [], 0, 0
    shares = [1 - 2 * single_nulls - mediators, single_nulls, single_nulls, mediators]
    for _ in range(200):
        kind = rng.choice(4, 2000, p=shares)
        first, second = (2 * stats.norm.sf(np.abs(rng.normal(3.5 * has))) for has in (kind % 2, kind // 2))
        chosen = CompositeNull(first, second).q_values() <= 0.1
        rates.append(np.sum(chosen & (kind < 3)) / max(chosen.sum(), 1))
        found += np.sum(chosen & (kind == 3))
        found_by_bh += np.sum((stats.false_discovery_control(np.maximum(first, second)) <= 0.1) & (kind == 3))
    assert np.mean(rates) <= 0.1 + 2 * stats.sem(rates)
    assert found > 1.2 * found_by_bh or not mediators


def test_it_shows_itself_and_its_plots():
    screen = study().screen(*simulate())
    assert "2 of 40 candidates are chosen" in str(screen)
    for kind in ("volcano", "quantile"):
        assert [len(points.get_offsets()) for points in screen.plot(kind).collections] == [38, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, markers: study().screen(data, markers.T), "Transpose it"),
        (lambda data, markers: study().screen(data, markers[::-1]), "same order"),
        (lambda data, markers: study().screen(data, markers.assign(note="a")), "'note' holds something else"),
        (lambda data, markers: study().screen(data, ["age"]), "already uses 'age'"),
        (lambda data, markers: study().screen(data, ["scor"]), "Did you mean 'score'"),
        (lambda data, markers: study().screen(data), "must be column names"),
        (lambda data, markers: study().screen(data, markers, rate=5), "between 0 and 1"),
        (lambda data, markers: study().screen(data, markers, missing=cm.Impute()), "cannot pool"),
        (lambda data, markers: study(design={"cluster": "site"}).screen(data, markers), "independent, unweighted"),
        (lambda data, markers: study("linear", cm.PostConfounder("ill")).screen(data, markers), "post-exposure"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cm.CausalMedError, match=message):
        call(*simulate())


def test_the_shares_of_the_three_nulls_are_estimated():
    rng = np.random.default_rng(1)
    p_exposure, p_outcome = rng.random((2, 100_000))
    p_exposure[:20_000] = p_outcome[20_000:30_000] = 1e-9
    expected = {"neither association": 0.7, "outcome only": 0.1, "exposure only": 0.2}
    assert CompositeNull(p_exposure, p_outcome).shares == pytest.approx(expected, abs=0.02)


def batched(rng, on_exposure, on_outcome):
    """None of the 2,000 candidates is a mediator, and each follows the batch."""
    exposed = rng.integers(2, size=400)
    batch = rng.normal(on_exposure * exposed)
    data = pd.DataFrame({"age": rng.normal(size=400), "exposed": exposed, "score": rng.normal(on_outcome * batch)})
    return data, rng.normal(size=(400, 2000)) + 0.5 * np.outer(batch, rng.normal(size=2000))


def test_a_batch_behind_every_candidate_is_warned_of_and_the_advice_mends_it():
    data, markers = batched(np.random.default_rng(1), 0.8, 0.6)
    found = study().screen(data, markers)
    squares = stats.chi2.isf(found.table["p_outcome"], 1)
    assert found.inflation["outcome"] == pytest.approx(np.median(squares) / stats.chi2.median(1), rel=1e-3)
    assert len(found.chosen) > 500 and "inflated" in found.warnings[0] and "principal components" in found.warnings[0]

    first = np.linalg.svd(markers - markers.mean(axis=0), full_matrices=False).U[:, 0]
    mended = cm.Study(*cm.confounders("age", "pc"), *study().graph.nodes[1:]).screen(data.assign(pc=first), markers)
    assert not mended.chosen and not mended.warnings and abs(mended.inflation["outcome"] - 1) < 0.2


def test_an_exposure_that_moves_most_candidates_gets_only_a_note():
    found = study().screen(*batched(np.random.default_rng(2), 0.8, 0))
    assert not found.warnings and any("tests for exposed are inflated" in text for text in found.notes)


def test_a_common_event_gets_no_advice_that_a_screen_refuses():
    found = study("coxph").screen(*simulate())
    assert not found.warnings and any("only ranks the candidates" in text for text in found.notes)


@pytest.mark.parametrize(
    ("nodes", "words"),
    [
        ([cm.Confounder("age", reliability=0.8), cm.Exposure("exposed")], "`reliability` of 'age'"),
        ([cm.Confounder("age", detection_limit=0), cm.Exposure("exposed")], "`detection_limit` of 'age'"),
        ([cm.Exposure("age", per="sd")], "`per` of 'age'"),
        ([cm.Exposure("age", active=cm.Rule("age + 1"), reference=cm.Rule("age"))], "cannot take a Rule"),
        ([cm.Exposure("age"), cm.Exposure("exposed")], "a study of its own"),
        ([cm.Exposure("x", visits=[0, 1], columns=["exposed", "ill"])], "`visits` of 'x'"),
    ],
)
def test_what_a_screen_would_ignore_is_refused(nodes, words):
    with pytest.raises(cm.OptionError, match=words):
        cm.Study(*nodes, OUTCOMES["linear"]).screen(*simulate())
