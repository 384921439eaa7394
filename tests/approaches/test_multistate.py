import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import causalmed as cm
from causalmed_approaches.multistate import illness_death

HORIZON = 2.0


def lives(rng, x, to_mediator, to_death):
    """The times of the mediator and of death, with one exposure in the mediator's hazard and one in death's."""
    onset = rng.exponential(size=len(x)) / (0.4 * np.exp(0.7 * to_mediator + 0.3 * x))
    early = rng.exponential(size=len(x)) / (0.15 * np.exp(0.4 * to_death + 0.2 * x))
    slope = np.minimum(onset, 50) * (0.2 * to_death - 0.3)
    late = onset + rng.exponential(size=len(x)) / (0.7 * np.exp(0.3 * to_death + 0.2 * x + slope))
    return onset, np.where(onset < early, late, early)


def simulate(size, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    a = rng.binomial(1, 1 / (1 + np.exp(-x)))
    onset, death = lives(rng, x, a, a)
    end = np.minimum(death, rng.uniform(1, 6, size))
    return pd.DataFrame(
        {
            "x": x,
            "group": rng.integers(0, 2, size),
            "a": a,
            "onset": np.minimum(onset, end),
            "ill": (onset < end).astype(int),
            "time": end,
            "died": (death == end).astype(int),
        }
    )


def truth(x, horizon):
    s00, s10, s11 = (
        np.mean(lives(np.random.default_rng(2), x, j, i)[1] > horizon) for i, j in [(0, 0), (1, 0), (1, 1)]
    )
    return np.array([s10 - s00, s11 - s10, s11 - s00])


def study(*confounders, design=None, **outcome):
    return cm.Study(
        *cm.confounders("x", *confounders),
        cm.Exposure("a"),
        cm.Mediator("onset", family="coxph", event="ill"),
        cm.Outcome("time", **{"family": "coxph", "event": "died", **outcome}),
        design=design,
    )


def effects(declared, data, **options):
    return declared.estimate(data, **{"horizon": HORIZON, "inference": "none", "checks": False, **options}).table[
        "estimate"
    ]


@pytest.fixture(scope="module")
def data():
    return simulate(500)


@pytest.mark.parametrize("at", [None, {"x": 1}])
@pytest.mark.sampled
def test_recovers_directly_generated_counterfactuals(at):
    result = study().estimate(simulate(8000), horizon=[1, 3], at=at, checks=False)
    x = np.ones(400_000) if at else np.random.default_rng(3).normal(size=400_000)
    for horizon in (1, 3):
        found = result.table.loc[horizon]
        assert list(found.index) == ["rd", "sd", "te"]
        assert (np.abs(found["estimate"] - truth(x, horizon)) < 3 * found["std_error"]).all()
        assert found["std_error"].max() < 0.015


def test_delayed_entry_recovers_the_same_truth():
    rows = simulate(10_000).assign(entry=np.random.default_rng(4).uniform(-1, 2, 10_000).clip(0))
    found = (
        study(entry="entry")
        .estimate(rows[rows["time"] > rows["entry"]], horizon=HORIZON, at={"x": 0}, checks=False)
        .table
    )
    assert (np.abs(found["estimate"] - truth(np.zeros(400_000), HORIZON)) < 3 * found["std_error"]).all()


def test_matches_a_plain_sum_over_statsmodels_fits(data):
    tied = data.assign(
        onset=np.ceil(data["onset"] * 20) / 20 - 0.01 * data["ill"], time=np.ceil(data["time"] * 20) / 20
    )
    ill = tied[tied["ill"] == 1].assign(product=lambda d: d["a"] * d["onset"])

    def cox(rows, time, event, columns, entry=0):
        x, entry = rows[columns].to_numpy(), np.broadcast_to(entry, len(rows)) + 1e-9
        beta = PHReg(time.to_numpy(), x, event.to_numpy(), entry=entry, ties="breslow").fit().params
        jumps = {u: 1 / np.exp(x @ beta)[(time >= u) & (entry < u)].sum() for u in time[event == 1]}
        return lambda t, row: sum(jumps[u] for u in time[event == 1] if u <= t) * np.exp(beta @ row)

    h01 = cox(tied, tied["onset"], tied["ill"], ["x", "a"])
    h02 = cox(tied, tied["onset"], tied["died"] * (1 - tied["ill"]), ["x", "a"])
    h12 = cox(ill, ill["time"], ill["died"], ["x", "a", "onset", "product"], ill["onset"])

    def survival(i, j):
        total = np.exp(-h01(HORIZON, [1, j]) - h02(HORIZON, [1, i]))
        for u in ill["onset"][ill["onset"] <= HORIZON].unique():
            falls_ill, row = np.exp(-h01(u - 1e-6, [1, j])) - np.exp(-h01(u, [1, j])), [1, i, u, i * u]
            total += falls_ill * np.exp(-h02(u, [1, i]) - h12(HORIZON, row) + h12(u, row))
        return total

    found = study().estimate(tied, horizon=HORIZON, at={"x": 1}, inference="none", checks=False).means["estimate"]
    np.testing.assert_allclose(found, [survival(0, 0), survival(1, 0), survival(1, 1)], rtol=1e-6)


@pytest.mark.slow
def test_grouping_the_mediators_times_changes_nothing_visible(monkeypatch):
    rows, options = simulate(1500), {"horizon": 4, "at": {"x": 0}, "checks": False}
    bootstrap = cm.Bootstrap(replicates=40, seed=1)
    grouped = study().estimate(rows, inference=bootstrap, **options).table
    monkeypatch.setattr(illness_death, "_FINE", 10**6)
    monkeypatch.setattr(illness_death, "_COARSE", 10**6)
    exact = study().estimate(rows, inference=bootstrap, **options).table
    np.testing.assert_allclose(grouped["estimate"], exact["estimate"], atol=1e-5)
    np.testing.assert_allclose(grouped["std_error"], exact["std_error"], rtol=0.005)


@pytest.mark.parametrize("outcome", [{}, {"strata": ["group"]}])
@pytest.mark.sampled
def test_the_sandwich_agrees_with_the_bootstrap(data, outcome):
    methods = ("sandwich", cm.Bootstrap(replicates=400, seed=1))
    errors = [
        study(**outcome).estimate(data, horizon=HORIZON, inference=m, checks=False).table["std_error"] for m in methods
    ]
    np.testing.assert_allclose(*errors, rtol=0.12)


def test_weights_count_as_repeated_rows_and_clusters_undo_them(data):
    rows = data.assign(w=1 + data["group"], id=data.index)
    weighted = study(design={"weights": "w"}).estimate(rows, horizon=HORIZON, checks=False).table
    repeated = (
        study(design={"cluster": "id"})
        .estimate(rows.loc[rows.index.repeat(rows["w"])], horizon=HORIZON, checks=False)
        .table
    )
    np.testing.assert_allclose(weighted.iloc[:, :2], repeated.iloc[:, :2], rtol=0.003)


def test_subgroups_are_separate_analyses(data):
    found = effects(study("group"), data, by="group")
    np.testing.assert_allclose(found.loc[1], effects(study(), data[data["group"] == 1]), rtol=1e-6)


def test_formulas_reach_each_transition(data):
    declared = study(formula="a * onset + x + I(x^2)", strata=["group"])
    models = declared.estimate(
        data, horizon=HORIZON, formulas={"onset": "a * x"}, inference="none", checks=False
    ).models
    assert {name: set(model.coefficients.index) - {"I(x ^ 2)", "I(x^2)"} for name, model in models.items()} == {
        "onset": {"a", "x", "a:x"},
        "time before onset": {"a", "x"},
        "time after onset": {"a", "x", "onset", "a:onset"},
    }
    assert len(models["time before onset"].coefficients) == 3
    assert "stratified by group" in models["time after onset"].description


def test_a_mediator_after_death_is_named_by_row(data):
    rows = data.set_axis([f"p{k}" for k in data.index]).copy()
    rows.loc["p7", "onset"] = rows.loc["p7", "time"] + 1
    with pytest.raises(cm.DataError, match=r"later than 'time' in 1 row \('p7'\)"):
        effects(study(), rows)


def test_a_mediator_on_the_day_of_death_comes_half_a_day_before(data):
    days = data.assign(onset=np.ceil(data["onset"] * 30), time=np.ceil(data["time"] * 30))
    same = (days["onset"] == days["time"]) & (days["ill"] == 1)
    result = study().estimate(days, horizon=60, inference="none", checks=False)
    assert any("come first, by 0.5" in text for text in result.notes)
    moved = days.assign(onset=days["onset"] - 0.5 * same)
    np.testing.assert_allclose(result.table["estimate"], effects(study(), moved, horizon=60))


def test_a_blank_time_without_the_mediator_is_not_missing(data):
    blank = data.assign(onset=data["onset"].where(data["ill"] == 1))
    np.testing.assert_allclose(effects(study(), blank, missing="drop"), effects(study(), data))


def test_a_mediator_censored_early_is_warned_of(data):
    with pytest.warns(cm.CausalMedWarning, match="onset is censored before time"):
        effects(study(), data.assign(onset=data["onset"] * np.where(data["ill"], 1, 0.9)))


def test_missing_confounders_are_imputed(data):
    gaps = data.assign(x=data["x"].mask(data.index % 20 == 0))
    found = effects(study(), gaps, missing=cm.Impute(imputations=3, iterations=2, seed=1))
    np.testing.assert_allclose(found, effects(study(), data), atol=0.015)


@pytest.mark.parametrize(
    ("outcome", "options", "words"),
    [
        ({}, {"horizon": None}, "Give a `horizon`"),
        ({}, {"horizon": 7}, "past the last follow-up"),
        ({}, {"measure": "rmst"}, "leave `measure` out"),
        ({"family": "aalen"}, {}, "'coxph'"),
        ({}, {"approach": "regression"}, "Use 'multistate'"),
    ],
)
def test_refusals(data, outcome, options, words):
    with pytest.raises(cm.OptionError, match=words):
        effects(study(**outcome), data, **{"approach": "multistate", **options})


def test_colon_trial(shared):
    declared = cm.Study(
        *cm.confounders("age", "sex"),
        cm.Exposure("rx", active=["Lev", "Lev+5FU"], reference="Obs"),
        cm.Mediator("recurrence_days", family="coxph", event="recurred"),
        cm.Outcome("death_days", family="coxph", event="died"),
    )
    assert declared.recommend().best == "multistate"
    table = declared.estimate(shared("colon.csv"), horizon=1826).table
    # The trial's finding: fluorouracil saves lives by preventing recurrence, and levamisole alone does not.
    assert table.loc[("Lev+5FU", "sd"), "conf_low"] > 0 > table.loc[("Lev", "sd"), "conf_low"]


def test_several_active_levels_share_their_models_and_so_have_the_errors_of_each_alone(data):
    rows, options = data.eval("a = a * (1 + group)"), {"horizon": HORIZON, "inference": "delta", "checks": False}
    both, alone = (
        study().replace(cm.Exposure("a", family="multinomial", active=active, reference=0)).estimate(rows, **options)
        for active in ([1, 2], 2)
    )
    assert list(both.models) == list(alone.models)
    np.testing.assert_allclose(both.means.loc[2, "std_error"], alone.means["std_error"])
