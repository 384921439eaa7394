"""Every method, under every approach and design, gives a checkable answer or a refusal that names a remedy."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import causalmed as cm

LIMITS = ["estimate", "conf_low", "conf_high"]
DEATH = cm.Outcome("months", family="coxph", event="died")
HIDDEN = cm.Unmeasured("u", affects=["adherent", "score"])


def case(*nodes, design=None, refused=(), **options):
    """A study in which these nodes are added, or replace those of their role."""
    roles = {node.role for node in nodes}
    usual = (cm.Exposure("treated", parents=["age"]), cm.Mediator("adherent", family="probit"), cm.Outcome("score"))
    kept = (node for node in usual if node.role not in roles)
    return cm.Study(*cm.confounders("age", "female"), *kept, *nodes, design=design), options, refused


NO_RHO, NOT_NATURAL = ("rho",), ("rho", "bounds")
HISTORY = (*NOT_NATURAL, "omitted")
BINARY = (cm.Mediator("marker"), cm.Outcome("improved", family="probit"))
REPEATED = cm.Mediator("level", family="linear", visits=[0, 6], columns=["marker", "stress"])
CASES = {
    **{name: case(approach=name) for name in ("regression", "gformula")},
    **{name: case(approach=name, refused=NO_RHO) for name in ("weighting", "iorw", "natural_effect")},
    "multiply_robust": case(approach="multiply_robust", refused=NO_RHO),
    "msm": case(approach="msm", refused=NOT_NATURAL),
    "multistate": case(cm.Mediator("onset", family="coxph", event="ill"), DEATH, horizon=24, refused=HISTORY),
    "longitudinal": case(REPEATED, DEATH, horizon=12, approach="longitudinal", refused=HISTORY),
    "post_confounder": case(cm.PostConfounder("nausea"), refused=NOT_NATURAL),
    "two_mediators": case(cm.Mediator("adherent"), cm.Mediator("marker"), refused=NO_RHO),
    "weights_and_clusters": case(design={"weights": "weight", "cluster": "clinic"}),
    "prevalence": case(*BINARY, design={"case_control": {"prevalence": 0.1}}),
    "rare_case_control": case(cm.Outcome("stroke"), design={"case_control": {"rare": True}}, refused=NO_RHO),
    "at_values": case(at={"age": 60}),
    "at_mean": case(*BINARY, at="mean", scale="odds"),
    "by": case(by="female"),
    "questions": case(cm.Exposure("arm", reference="low"), cm.Mediator("marker", control=[0, 1])),
    "cox": case(DEATH, refused=NO_RHO),
    "horizons": case(DEATH, horizon=[12, 24], scale="additive", refused=NO_RHO),
    "imputed": case(cm.Mediator("gappy"), missing=cm.Impute(imputations=2, iterations=2)),
    "dropped": case(cm.Mediator("gappy"), missing="drop"),
    "unidentified": case(HIDDEN, allow_unidentified=True),
    "within": case(design={"cluster": "clinic"}, variation="within", refused=NO_RHO),
    "dropout": case(cm.Outcome("gappy"), missing="dropout", refused=NO_RHO),
    "visits": case(
        REPEATED, cm.Outcome("y", family="linear", visits=[3, 9], columns=["dose", "score"]), lags=0, refused=HISTORY
    ),
    "rule": case(cm.Exposure("dose", active=cm.Rule("dose + 1"), reference=cm.Rule("dose")), refused=NOT_NATURAL),
    "population": case(population="treated == 1"),
    "landmark": case(DEATH, landmark=6, horizon=24, refused=NO_RHO),
    "latent": case(cm.Mediator("marker", reliability=0.8), refused=(*NO_RHO, "graph")),
    "outcomes": case(cm.Outcome("score"), cm.Outcome("marker")),
}
SIMEX_ONLY = ("weighting", "iorw", "natural_effect", "multiply_robust", "msm", "multistate", "longitudinal")
SIMEX_ONLY += ("within", "dropout", "visits", "rule", "population", "latent")


@pytest.fixture
def data(cohort):
    rows = cohort.head(300)
    onset = np.random.default_rng(8).exponential(40 - 15 * rows.treated)
    gappy = rows.marker.mask(rows.index % 7 == 0)
    return rows.assign(onset=np.minimum(onset, rows.months), ill=onset < rows.months, gappy=gappy)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled
def test_with_no_violation_each_method_gives_the_result_back(data, name):
    study, options, refused = CASES[name]
    result = study.estimate(data, checks=False, **options)

    def agrees(table, level, value):
        found = table.xs(value, level=level)
        np.testing.assert_allclose(found[LIMITS], result.table.loc[found.index, LIMITS], rtol=2e-3, atol=2e-4)
        assert ("identified" in table) != result.identified

    e_values = result.e_values().table
    assert len(e_values) and (e_values.e_value >= e_values.e_value_interval).all()
    if name in SIMEX_ONLY:
        with pytest.raises(cm.OptionError, match="method='simex'"):
            result.measurement_error("age", error_sd=1, method="calibration")
    how = {"simulations": 2, "seed": 1} if name in SIMEX_ONLY else {}
    agrees(result.measurement_error("age", error_sd=1e-4, **how).table, "error_sd", 1e-4)
    if "graph" in refused:
        with pytest.raises(cm.OptionError, match="cannot take a latent node"):
            result.independence_tests()
    else:
        assert result.independence_tests().table.p_value.between(0, 1).all()
    plain = study.estimate(data, checks=False, inference="none", **options)
    if "omitted" in refused:
        with pytest.raises(cm.OptionError, match=r"cannot take (a study with visits|a mediator that is an event time)"):
            plain.omitted_confounder()
    else:
        # Noise that is orthogonal to the least-squares residuals still moves other fits a little.
        found = plain.omitted_confounder(mediator=0, outcome=0, effects="te").table["estimate"]
        totals = result.table.query("effect == 'te'")
        assert (np.abs(found.to_numpy() - totals["estimate"]) < 0.5 * totals["std_error"]).all()
    if "rho" in refused:
        with pytest.raises(cm.OptionError, match=r"e_values\(\)|approach='regression'"):
            result.error_correlation()
    else:
        agrees(result.error_correlation(0, effects=["cde", "pnde", "tnie", "pm"]).table, "rho", 0)
    if "bounds" in refused:
        with pytest.raises(cm.OptionError, match=r"e_values\(\)"):
            result.bounding_factors()
    else:
        bounds = result.bounding_factors(1, 2).table.droplevel([-1, -2])
        np.testing.assert_allclose(bounds.estimate, e_values.risk_ratio.loc[bounds.index])


@pytest.mark.parametrize("approach", ["weighting", "iorw", "natural_effect", "msm", "multiply_robust"])
@pytest.mark.sampled
def test_simex_reaches_every_model_of_an_approach(approach):
    rng, size = np.random.default_rng(9), 20_000
    c = rng.standard_normal(size)
    a, m = rng.logistic(size=size) < c / 2, rng.logistic(size=size) < c / 2
    data = pd.DataFrame(
        {"c": c + 0.3 * rng.standard_normal(size), "a": a, "m": m, "y": 2 * c + rng.normal(0, 0.3, size)}
    )
    study = cm.Study(cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y"))
    result = study.estimate(data, approach=approach, inference="none", checks=False)
    before, after = result.measurement_error("c", error_sd=0.3, simulations=4, seed=1).table.estimate["te"]
    assert before > 0.06 > 0.03 > abs(after)


def test_simex_of_mixed_models_has_sandwich_intervals(schools):
    nodes = (cm.Mediator("effort", random=["1"]), cm.Outcome("mark", random=["1"]))
    exposure = cm.Exposure("support", active=1, reference=0)
    study = cm.Study(cm.Confounder("baseline"), exposure, *nodes, design={"cluster": "school"})
    result = study.estimate(schools.head(300), inference="sandwich", checks=False)
    found = result.measurement_error("effort", error_sd=1e-4, simulations=2, seed=1).table.xs(1e-4, level="error_sd")
    np.testing.assert_allclose(found[LIMITS], result.table.loc[found.index, LIMITS], rtol=2e-3, atol=2e-4)


def test_hidden_confounding_can_be_probed_only_on_request(data):
    result = CASES["unidentified"][0].estimate(data, checks=False)
    assert list(result.e_values().table.index) == ["te"]
    for method in (result.error_correlation, result.bounding_factors):
        with pytest.raises(cm.OptionError, match="allow_unidentified=True"):
            method()
    found = result.study.estimate(data, allow_unidentified=True, checks=False).error_correlation(0.3)
    assert found.title.startswith("NOT IDENTIFIED")


@pytest.mark.parametrize("name", ["regression", "imputed"])
@pytest.mark.sampled
def test_a_saved_result_needs_its_own_data(data, name, tmp_path):
    study, options, _ = CASES[name]
    (result := study.estimate(data, checks=False, **options)).save(tmp_path / "result.json")
    loaded, expected = cm.Result.load(tmp_path / "result.json"), result.error_correlation(0.3).table
    with pytest.raises(cm.DataError, match="as `data`"):
        loaded.error_correlation(0.3)
    with pytest.raises(cm.DataError, match="do not reproduce"):
        loaded.error_correlation(0.3, data=data.head(250))
    pd.testing.assert_frame_equal(loaded.error_correlation(0.3, data=data).table, expected)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).error_correlation(0.3).table, expected)


def test_each_plot_draws_on_given_axes_and_leaves_labels_as_text(data):
    from matplotlib.figure import Figure

    label = r"$\nonsense{$"
    study = case(cm.Mediator("marker", label=label), cm.Outcome("score"))[0]
    result = study.estimate(
        data.assign(female=np.where(data.female, label, "no")), by="female", scale="ratio", checks=False
    )
    matrix = {0: {0: 0.95, 1: 0.05}, 1: {0: 0.05, 1: 0.95}}
    for found, scales in [
        (result.e_values(), ("log", "linear")),
        (result.bounding_factors(), ("linear", "linear")),
        (result.error_correlation([-0.5, 0.5]), ("linear", "log")),
        (result.measurement_error("treated", misclassification=matrix, simulations=2, seed=1), ("linear", "log")),
        (result.independence_tests(), ("log", "linear")),
        (result.omitted_confounder(effects="te"), ("linear", "linear")),
    ]:
        figure = Figure()
        assert pickle.loads(pickle.dumps(found)).plot(ax := figure.subplots()) is ax
        figure.draw_without_rendering()
        assert (ax.get_xscale(), ax.get_yscale()) == scales


@pytest.mark.parametrize("name", ["imputed", "rule", "within", "population", "latent", "cox", "outcomes"])
@pytest.mark.sampled
def test_the_analysis_of_an_omitted_confounder_can_be_pickled(data, name):
    study, options, _ = CASES[name]
    found = study.estimate(data, checks=False, inference="none", **options).omitted_confounder(effects="te")
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.parametrize("options", [{"by": "female"}, {"moderator": {"age": [40, 60]}}])
def test_a_comparison_of_questions_is_not_drawn_as_an_effect(data, options):
    from matplotlib.figure import Figure

    result = case(cm.Mediator("marker"))[0].estimate(data, checks=False, inference="none", **options)
    ax = result.error_correlation([-0.2, 0.2], effects="tnie").plot(Figure().subplots())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(labels) == 2 and not any("vs" in label or "per unit" in label for label in labels)


def test_a_question_is_named_as_the_result_names_it(data):
    study = case(DEATH.replace(unit="months"))[0].replace(cm.Confounder("female", label="Sex"))
    found = study.estimate(data, by="female", horizon=[12, 24], checks=False, inference="none").e_values()
    assert "indirect effect (Sex = 0; horizon 12 months)" in found.interpretation
    assert "Sex  Horizon" in str(found) and found.table.index.names == ["subgroup", "horizon", "effect"]


def test_a_plot_refuses_what_is_not_one_axes(data):
    found = case(cm.Mediator("marker"), cm.Outcome("score"))[0].estimate(data, checks=False).e_values()
    with pytest.raises(cm.OptionError, match="one matplotlib Axes"):
        found.plot("forest")


def test_an_analysis_loads_no_drawing_library():
    program = "import sys, causalmed.sensitivity.e_values; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
