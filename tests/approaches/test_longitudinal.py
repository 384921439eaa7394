import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import AalenJohansenFitter, CoxTimeVaryingFitter
from scipy.special import expit

import causalmed as cm
from causalmed.engine.integration import tuning as integration_rules

VISITS, COLUMNS, END, HORIZON = [0, 1, 2], ["m0", "m1", "m2"], 3, 2.6
ARROWS = {"de": "hazard", "iem": "mediator", "ied": "competing"}
YEARLY = {"time_unit": "years", "per": 1}


def world(seed, x, i, j, k, family="aalen", cut=None, *, at_visits=False):
    """Each subject's mediators, hazards and event times, with the exposure i, j and k on its three arrows."""
    rng, size = np.random.default_rng(seed), len(x)
    i, j, k = (0 if cut == arrow else value for arrow, value in zip(ARROWS.values(), (i, j, k), strict=True))
    m, mediators, hazards = np.zeros(size), [], []
    event, competing = np.full(size, np.inf), np.full(size, np.inf)
    for start in VISITS:
        m = 0.5 * start + 0.5 * m + 0.5 * j + 0.2 * x + rng.normal(0, 0.4, size)
        hazard = (
            0.12 + 0.05 * i + 0.06 * m + 0.02 * x if family == "aalen" else 0.1 * np.exp(0.3 * i + 0.5 * m + 0.2 * x)
        )
        wait = rng.exponential(size=size) / np.maximum(hazard, 1e-9)
        event = np.minimum(event, np.where(wait < 1, start + wait, np.inf))
        happens, when = rng.random(size) < expit(-2.2 + 1.2 * k + 0.3 * m + 0.2 * x), rng.random(size)
        competing = np.minimum(competing, np.where(happens, start + (1 if at_visits else when), np.inf))
        mediators.append(m)
        hazards.append(hazard)
    return mediators, hazards, event, competing


def simulate(size, seed=1, *, competes=True, **settings):
    rng = np.random.default_rng([seed, 1])
    x = rng.uniform(-1, 1, size)
    a = rng.binomial(1, expit(x))
    mediators, _, event, competing = world(seed, x, a, a, a, **settings)
    competing = competing if competes else np.inf
    time = np.minimum(np.minimum(event, competing), np.minimum(rng.exponential(15, size), END))
    seen = {name: np.where(time > t, m, np.nan) for name, t, m in zip(COLUMNS, VISITS, mediators, strict=True)}
    status = np.select([time == event, time == competing], [2, 1])
    return pd.DataFrame({"x": x, "group": rng.integers(0, 2, size), "a": a, **seen, "time": time, "status": status})


def truth(horizon, *, competes=True, **settings):
    x, phi = np.random.default_rng(5).uniform(-1, 1, 300_000), []
    for exposures in [(0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1)]:
        _, hazards, event, competing = world(6, x, *exposures, **settings)
        competing = competing if competes else np.full(len(x), np.inf)
        free = np.array([competing > t for t in VISITS])
        phi.append(np.mean(event <= np.minimum(competing, horizon)) if horizon else np.array(hazards)[free].mean())
    return pd.Series([*np.diff(phi), phi[-1] - phi[0]], ["de", "ied", "iem", "te"])


def study(family="aalen", *others, competes=True, design=None, mediator=None, competing="logistic", **outcome):
    """The competing event is logistic by interval, as it is in `world`."""
    return cm.Study(
        *cm.confounders("x"),
        *others,
        cm.Exposure("a"),
        cm.Mediator("m", **(mediator or {"visits": VISITS, "columns": COLUMNS})),
        *[cm.CompetingEvent("status", level=1, family=competing)] * competes,
        cm.Outcome("time", family=family, event="status" if competes else "died", interaction=False, **outcome),
        design=design,
    )


def effects(declared, data, **options):
    return declared.estimate(
        data, inference="none", checks=False, **options if "horizon" in options else YEARLY | options
    )


def same(one, other, tolerance=1e-9):
    np.testing.assert_allclose(one.table["estimate"], other.table["estimate"], atol=tolerance)


def as_long(wide):
    """Each measurement is made a little before its visit."""
    long = wide.rename_axis("id").reset_index().melt(["id", "x", "a", "time", "status"], COLUMNS, "visit", "m").dropna()
    return long.assign(day=long["visit"].str[1].astype(int) - 0.1 * (long["id"] % 3)).sample(frac=1, random_state=1)


LONG = {"visits": VISITS, "time": "day", "subject": "id"}


@pytest.fixture(autouse=True)
def fewer_sobol_points(monkeypatch):
    """Their error stays far below what these tests look for, and they take a fraction of the time."""
    monkeypatch.setattr(integration_rules, "_POINTS", 2**14)


@pytest.fixture(scope="module")
def data():
    return simulate(700)


@pytest.mark.parametrize(
    ("horizon", "settings"),
    [
        (None, {"family": "aalen"}),
        (HORIZON, {"family": "aalen"}),
        (HORIZON, {"family": "coxph"}),
        (HORIZON, {"family": "coxph", "at_visits": True}),
        (None, {"family": "aalen", "competes": False}),
        (HORIZON, {"family": "coxph", "competes": False}),
    ],
)
@pytest.mark.sampled
def test_recovers_directly_generated_counterfactuals(horizon, settings):
    rows, competes = simulate(8000, **settings), settings.get("competes", True)
    declared, options = study(settings["family"], competes=competes), {"horizon": horizon} if horizon else YEARLY
    table = declared.estimate(rows.assign(died=rows["status"] == 2), checks=False, **options).table
    assert list(table.index) == (["de", "ied", "iem", "te"] if competes else ["de", "iem", "te"])
    assert (np.abs(table["estimate"] - truth(horizon, **settings)[table.index]) < 3 * table["std_error"]).all()
    assert (table["p_value"] < 0.01).all(), "The sample is too small to tell these effects from none."
    assert table["estimate"].drop("te").sum() == pytest.approx(table.loc["te", "estimate"])


@pytest.mark.parametrize("options", [YEARLY, {"horizon": HORIZON}])
@pytest.mark.parametrize("effect", ARROWS)
@pytest.mark.sampled
def test_cutting_an_arrow_brings_its_effect_to_zero(effect, options):
    table = study().estimate(simulate(8000, cut=ARROWS[effect]), checks=False, **options).table
    z = (table["estimate"] / table["std_error"]).abs()
    assert z[effect] < 3 < z[[other for other in ARROWS if other != effect]].min()


@pytest.mark.filterwarnings("ignore:It looks like your weights")
@pytest.mark.slow
def test_the_incidence_in_each_arm_is_near_aalen_and_johansens():
    rows = simulate(4000, family="coxph")
    found = effects(study("coxph"), rows, horizon=HORIZON).means["estimate"]
    for arm, name in enumerate(["phi000", "phi111"]):
        own = rows[rows["a"] == arm]
        chance = expit(own["x"] if arm else -own["x"])
        fit = AalenJohansenFitter(calculate_variance=False, seed=1)
        fit.fit(own["time"].to_numpy(), own["status"].to_numpy(), 2, weights=1 / chance.to_numpy())
        assert found[name] == pytest.approx(fit.cumulative_density_.loc[:HORIZON].iloc[-1, 0], abs=0.015)


def test_its_models_are_those_of_lifelines_and_statsmodels(data):
    models = effects(study("coxph"), data, horizon=HORIZON, lags=2).models
    pieces = pd.concat(
        data.assign(m=data[name], start=t, stop=data["time"].clip(upper=t + 1))[data["time"] > t]
        for name, t in zip(COLUMNS, VISITS, strict=True)
    )
    pieces["event"] = (pieces["status"] == 2) & (pieces["stop"] == pieces["time"])
    cox = CoxTimeVaryingFitter().fit(pieces[["x", "a", "m", "start", "stop", "event"]].reset_index(drop=True), "event")
    np.testing.assert_allclose(models["time"].coefficients, cox.params_, atol=1e-5)
    np.testing.assert_allclose(models["m at 2"].coefficients, smf.ols("m2 ~ x + a + m0 + m1", data).fit().params)


@pytest.mark.slow
def test_sandwich_bootstrap_and_simulation_agree(data):
    methods = ["sandwich", cm.Bootstrap(replicates=200, seed=1), cm.Simulation(replicates=200, seed=1)]
    sandwich, *others = (study("coxph").estimate(data, horizon=1.8, inference=each, checks=False) for each in methods)
    for other in others:
        np.testing.assert_allclose(other.table["std_error"], sandwich.table["std_error"], rtol=0.17)
        np.testing.assert_allclose(other.means["std_error"], sandwich.means["std_error"], rtol=0.17)


def test_hazards_are_per_100000_person_years_whatever_the_unit(data):
    days = study(mediator={"visits": [365.25 * t for t in VISITS], "columns": COLUMNS})
    found = days.estimate(data.assign(time=data["time"] * 365.25), time_unit="days", inference="none", checks=False)
    np.testing.assert_allclose(found.table["estimate"], 1e5 * effects(study(), data).table["estimate"], rtol=1e-6)


def test_a_long_table_gives_what_the_wide_one_does(data):
    long = as_long(data)
    superseded = long.assign(day=long["day"] - 0.5, m=99.0)
    rows = pd.concat([long, superseded])
    before = rows.copy()
    found = effects(study(mediator=LONG), rows.sort_values("id", kind="stable"))
    same(found, effects(study(), data))
    assert found.details.rows == found.details.rows_given == len(data)
    pd.testing.assert_frame_equal(rows, before)


def test_a_missed_visit_is_carried_forward_but_not_modelled(data):
    missed = (data.index % 3 == 0) & data["m1"].notna()
    with pytest.warns(cm.CausalMedWarning, match=f"{missed.sum()} at 1"):
        found = effects(study(), data.assign(m1=data["m1"].mask(missed)))
    carried = effects(study(), data.assign(m1=data["m1"].mask(missed, data["m0"])))
    assert found.models["m at 1"].rows == data["m1"].count() - missed.sum()
    for name in ("time", "m at 2"):
        np.testing.assert_allclose(found.models[name].coefficients, carried.models[name].coefficients)


def test_only_baseline_gaps_are_missing_values(data):
    gaps = data.assign(x=data["x"].mask(data.index % 30 == 0), m0=data["m0"].mask(data.index % 40 == 1))
    with pytest.raises(cm.DataError, match="missing values"):
        effects(study(), gaps)
    same(effects(study(), gaps, missing="drop"), effects(study(), gaps.dropna(subset=["x", "m0"])))
    imputed = effects(study(), gaps, missing=cm.Impute(imputations=2, iterations=2, seed=1))
    same(imputed, effects(study(), data), 0.005)


def test_weights_count_as_repeated_rows(data):
    rows = data.assign(w=1 + data["group"])
    repeated = effects(study(), rows.loc[rows.index.repeat(rows["w"])], horizon=HORIZON)
    same(effects(study(design={"weights": "w"}), rows, horizon=HORIZON), repeated, 1e-4)


def test_subgroups_and_horizons_are_separate_analyses(data):
    table = effects(study("coxph", cm.Confounder("group")), data, by="group", horizon=[1, HORIZON], at={"x": 0}).table
    for horizon in (1, HORIZON):
        alone = effects(study("coxph"), data[data["group"] == 1], horizon=horizon, at={"x": 0}).table
        np.testing.assert_allclose(table.loc[(1, horizon), "estimate"], alone["estimate"], atol=1e-8)


def test_strata_get_their_own_baselines(data):
    twice = pd.concat([data.assign(group=0), data.assign(group=1)])
    same(effects(study("coxph", strata=["group"]), twice, horizon=2), effects(study("coxph"), data, horizon=2), 1e-4)


def test_a_text_mediator_is_summed_over(data):
    coded = data.assign(
        **{name: (data[name] > t).astype(float).where(data[name].notna()) for t, name in enumerate(COLUMNS)}
    )
    text = coded.assign(**{name: coded[name].map({0: "no", 1: "yes"}) for name in COLUMNS})
    found = effects(study(), text)
    same(found, effects(study(), coded))
    assert found.details.integration_error is None


def test_the_status_may_be_one_column_or_two(data):
    declared = cm.Study(
        *study(competes=False).graph.nodes[:-1], cm.CompetingEvent("lost"), study(competes=False).graph.outcome
    )
    rows = data.assign(died=data["status"] == 2, lost=data["status"] == 1)
    same(effects(declared, rows), effects(study(), data))
    with pytest.raises(cm.DataError, match="Both the event"):
        effects(declared, rows.assign(lost=data["status"] > 0))


def test_a_cause_of_mediator_and_competing_event_hides_their_split(data):
    table = effects(study("aalen", cm.Unmeasured("u", affects=["m", "status"])), data).table
    assert list(table.index) == ["de", "te"]


def test_one_visit_gives_the_product_of_coefficients(data):
    found = effects(study(mediator={"visits": [0], "columns": ["m0"]}), data)
    product = found.models["m at 0"].coefficients["a"] * found.models["time"].coefficients["m"]
    assert found.table.loc[["ied", "iem"], "estimate"].tolist() == pytest.approx([0, product])


def test_follow_up_starts_at_the_first_visit(data):
    declared = study(mediator={"visits": [1, 2], "columns": COLUMNS[1:]})
    found = effects(declared, data, horizon=HORIZON)
    assert "starts at the first visit" in " ".join(found.notes)
    shifted = data[data["time"] > 1].assign(time=data["time"] - 1)
    same(found, effects(study(mediator={"visits": [0, 1], "columns": COLUMNS[1:]}), shifted, horizon=HORIZON - 1))


@pytest.mark.parametrize(
    ("outcome", "options", "words"),
    [
        ({}, {}, "time_unit='days'"),
        ({"family": "coxph"}, YEARLY, "Give a `horizon`"),
        ({"family": "aft_weibull"}, {"horizon": 2}, "'aalen' or 'coxph'"),
        ({"entry": "zero"}, YEARLY, "remove `entry`"),
        ({"strata": ["group"]}, YEARLY, "one baseline"),
        ({}, {"horizon": 2, "per": 1000}, "are for hazard differences"),
        ({}, {"horizon": 2, "measure": "rmst"}, "cannot take a restricted mean"),
        ({}, {"horizon": 4}, "past the last follow-up"),
        ({}, {"time_unit": "years", "per": -1}, "positive number"),
    ],
)
def test_refusals(data, outcome, options, words):
    with pytest.raises(cm.OptionError, match=words):
        study(**outcome).estimate(data.assign(zero=0), approach="longitudinal", **options)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: pd.concat([d, d.head(1)]), "are repeated in 2 rows"),
        (lambda d: d.assign(time=d["time"] + d["day"]), "'time' changes between the rows"),
        (lambda d: d.assign(day=d["day"].mask(d["id"] == 3)), "'day' is missing"),
        (lambda d: d.assign(status=d["status"].mask(d["id"] == 3, 3)), "not clear which is the outcome's event"),
        (lambda d: d[d["visit"] != "m1"], "never measured at the visit at 1"),
    ],
)
def test_faulty_long_tables(data, spoil, words):
    with pytest.raises(cm.DataError, match=words):
        effects(study(mediator=LONG), spoil(as_long(data)))


def test_bilirubin_and_transplant_in_biliary_cirrhosis(shared):
    rows = shared("pbcseq.csv")
    declared = cm.Study(
        *cm.confounders("age", "sex"),
        cm.Exposure("trt"),
        cm.Mediator("bili", visits=[0, 400, 800, 1200], time="day", subject="id"),
        cm.CompetingEvent("status", level=1),
        cm.Outcome("futime", family="coxph", event="status"),
    )
    result = declared.estimate(rows.assign(bili=np.log(rows["bili"])), horizon=1826)
    assert (result.details.rows, result.details.events) == (312, 140)
    # The trial found no effect of penicillamine, and 88 of its patients had died by five years.
    assert result.table.loc["te", "p_value"] > 0.05
    assert result.means["estimate"].between(0.22, 0.35).all()
    assert any("share one model" in text for text in result.notes)


def common_competing_event(size, visits, i, j, k, seed=1):
    """Both hazards follow the mediator, and half the subjects have the competing event by time 5."""
    rng, m = np.random.default_rng(seed), np.zeros(size)
    columns, event, competing = {}, np.full(size, np.inf), np.full(size, np.inf)
    for start, end in zip(visits, [*visits[1:], 6], strict=True):
        columns[f"m{start}"] = m = 0.4 * m + 0.8 * j + rng.normal(size=size)
        for times, hazard in ((event, 0.05 * np.exp(0.3 * i + 0.4 * m)), (competing, 0.1 * np.exp(0.2 * k + 0.6 * m))):
            when = start + rng.exponential(size=size) / hazard
            np.minimum(times, np.where(when < end, when, np.inf), out=times)
    time = np.minimum(np.minimum(event, competing), 6)
    return pd.DataFrame({**columns, "time": time, "status": np.select([time == event, time == competing], [2, 1])})


@pytest.mark.parametrize("visits", [[0], [0, 1, 3]])
@pytest.mark.sampled
def test_the_incidence_is_right_when_the_competing_event_is_common(visits):
    worlds = [common_competing_event(300_000, visits, *each) for each in [(0, 0, 0), (1, 0, 0), (1, 0, 1), (1, 1, 1)]]
    phi = [((each["status"] == 2) & (each["time"] <= 5)).mean() for each in worlds]
    a = np.arange(30_000) % 2
    rows = common_competing_event(len(a), visits, a, a, a, seed=2).assign(a=a)
    declared = cm.Study(
        cm.Exposure("a"),
        cm.Mediator("m", visits=visits, columns=[f"m{start}" for start in visits]),
        cm.CompetingEvent("status", level=1),
        cm.Outcome("time", family="coxph", event="status", interaction=False),
    )
    table = declared.estimate(rows, horizon=5, checks=False).table
    errors = table["estimate"] - [*np.diff(phi), phi[-1] - phi[0]]
    assert (errors.abs() < 3 * table["std_error"]).all() and table["std_error"].max() < 0.006

    with pytest.warns(cm.CausalMedWarning, match="family='coxph'"):
        binary = declared.replace(cm.CompetingEvent("status", level=1, family="logistic"))
        binary.estimate(rows.iloc[:1000], horizon=5, inference="none", checks=False)
