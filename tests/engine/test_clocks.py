"""Where follow-up starts, and what a hazard reads, when those meet other features."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm

QUICK = {"checks": False, "inference": "none"}


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(400, 6)), columns=["c", "m", "m2", "early", "l0", "l2"])
    data["a"], data["site"] = rng.integers(2, size=400), rng.integers(3, size=400)
    times = np.column_stack([np.full(400, 8), rng.exponential(1 / (0.1 + 0.1 * data.a)), rng.exponential(12, 400)])
    return data.assign(y=times.min(axis=1), died=times.argmin(axis=1) == 1, other=times.argmin(axis=1) == 2)


def once(*others, **fields):
    outcome = cm.Outcome("y", event="died", **{"family": "coxph", **fields})
    return cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), *others, outcome)


def over_visits(*others, name="l", **fields):
    return cm.Study(
        cm.Confounder("site"),
        cm.Confounder(name, visits=[0, 2], columns=["l0", "l2"]),
        cm.Exposure("a"),
        *others,
        cm.Outcome("y", event="died", **{"family": "coxph", **fields}),
    )


@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize("family", ["aalen", "coxph"])
def test_the_scale_of_age_gives_the_same_effects_as_time_on_study(cohort, family, measure):
    options = {"measure": measure, "scale": "additive", **QUICK}
    on_study = once(family=family, changes_at={"a": [2]}).estimate(cohort, horizon=5, **options)
    by_age = once(family=family, changes_at={"a": [52]}, entry="age")
    found = by_age.estimate(cohort.assign(y=cohort.y + 50, age=50), horizon=55, **options)
    np.testing.assert_allclose(found.table.estimate, on_study.table.estimate, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Up to .* of the information is missing")
@pytest.mark.parametrize("family", ["aalen", "coxph"])
def test_the_scale_of_age_gives_the_same_imputations(cohort, family):
    data = cohort.assign(m=cohort.m.mask(cohort.index % 4 == 0))
    options = {"missing": cm.Impute(imputations=2, seed=1), "checks": False}
    on_study = once(family=family).estimate(data, horizon=5, **options)
    by_age = once(family=family, entry="age").estimate(data.assign(y=data.y + 50, age=50), horizon=55, **options)
    np.testing.assert_allclose(by_age.means.estimate, on_study.means.estimate, atol=1e-7)


def test_a_risk_by_an_age_is_not_called_a_risk_over_so_many_years(cohort):
    result = once(entry="age", unit="years").estimate(cohort.assign(y=cohort.y + 50, age=50), horizon=55, checks=False)
    assert "55-year" not in str(result) and "up to 55 years" in " ".join(str(result).split())


def test_a_stratum_that_is_first_observed_late_is_warned_of(cohort):
    data = cohort.assign(age=50 + 3 * (cohort.site == 2), y=cohort.y + 50).query("y > age")
    with pytest.warns(cm.CausalMedWarning, match="nobody under observation until as late as 53"):
        once(entry="age", strata=["site"]).estimate(data, horizon=55, **QUICK)


def test_times_are_shown_on_the_outcomes_own_clock_after_a_landmark(cohort):
    result = once(changes_at={"a": [3]}).estimate(cohort, landmark=1, horizon=5, **QUICK)
    assert "change after 3: a" in result.models["y"].coefficients.index
    with pytest.raises(cm.OptionError, match=r"happens by the horizon 1\.0001\."):
        once().estimate(cohort, landmark=1, horizon=1.0001, **QUICK)


@pytest.mark.parametrize("family", ["aalen", "aft_weibull"])
def test_a_visit_before_time_0_adds_no_time_at_risk(cohort, family):
    study = cm.Study(
        cm.Confounder("l", visits=[-3, 0, 2], columns=["early", "l0", "l2"]),
        cm.Exposure("a"),
        cm.Outcome("y", event="died", family=family, formula="l + a"),
    )
    without = study.replace(cm.Confounder("l", visits=[0, 2], columns=["l0", "l2"]))
    found, expected = (each.estimate(cohort, horizon=2, **QUICK).models["y"] for each in (study, without))
    np.testing.assert_allclose(found.coefficients, expected.coefficients)


def test_a_baseline_visit_is_not_left_as_observed_at_the_means(cohort):
    with pytest.raises(cm.OptionError, match="at='mean' cannot set 'l at 0'"):
        over_visits().estimate(cohort, horizon=2, at="mean", **QUICK)


def test_a_competing_event_over_visits_takes_the_outcomes_terms(cohort):
    models = (
        over_visits(cm.CompetingEvent("other"), formula="a + l + C(site)").estimate(cohort, horizon=2, **QUICK).models
    )
    assert list(models["other"].coefficients.index) == list(models["y"].coefficients.index)


def test_a_moderator_of_an_arrow_into_a_competing_event_has_its_product(cohort):
    study = once(cm.CompetingEvent("other")).replace(cm.Confounder("c", moderates=["a -> other"]))
    assert "a:c" in study.estimate(cohort, horizon=5, **QUICK).models["other"].coefficients.index


def test_a_repeated_nodes_changes_are_those_of_its_history_and_of_nothing_else(cohort):
    mediator = cm.Mediator("marker", visits=[0, 2], columns=["m", "m2"])
    study = over_visits(mediator, formula="site + l + a + cummean(marker)", changes_at={"marker": [3]})
    terms = study.estimate(cohort, horizon=2, **QUICK).models["y"].coefficients.index
    assert [term for term in terms if term.startswith("change")] == ["change after 3: cummean(marker)"]


@pytest.mark.parametrize(
    ("formulas", "words"),
    [({"other": "a + junk"}, "'junk', which is not a measured node"), ({"y": "a + `l at 0`"}, "one model for all")],
)
def test_a_hazards_formula_over_visits_is_checked(cohort, formulas, words):
    with pytest.raises(cm.GraphError, match=words):
        over_visits(cm.CompetingEvent("other")).estimate(cohort, horizon=2, formulas=formulas, **QUICK)


def test_a_visits_column_cannot_also_be_a_stratum(cohort):
    with pytest.raises(cm.DataError, match="'l0' is both a visit of 'l' and a stratum"):
        over_visits(strata=["l0"]).estimate(cohort, horizon=2, **QUICK)


def test_a_scenario_reads_a_repeated_node_whose_name_has_a_space(cohort):
    result = over_visits(name="blood pressure").estimate(cohort, horizon=2, **QUICK)
    assert len(cm.Scenario.from_result(result).simulate(5, seed=1)) == 5
