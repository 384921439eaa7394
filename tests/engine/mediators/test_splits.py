import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalmed as cm
from tests.engine.mediators.support import BASELINE, PANEL, both, coefficients, design, estimate, study, with_holes

DRAWS = cm.Simulation(replicates=400, seed=1)
RESAMPLES = cm.Bootstrap(replicates=200, seed=1)
THROUGH = ["through[mood]", "through[sleep]"]


@pytest.mark.parametrize(
    "options", [{}, {"inference": DRAWS}, {"missing": cm.Impute(imputations=2, iterations=2, seed=1)}]
)
def test_the_order_of_listing_changes_no_number(options):
    data = with_holes("mood", "smoker") if "missing" in options else PANEL
    nodes = [cm.Mediator("smoker", family="logistic"), cm.Mediator("mood", family="linear", formula="treated * age")]
    one, other = (estimate(study(*cm.parallel(*listed)), data, **options) for listed in (nodes, nodes[::-1]))
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)


@pytest.mark.parametrize("inference", ["sandwich", "delta", DRAWS, RESAMPLES])
def test_a_split_leaves_the_other_rows_as_they_were(inference):
    serial = study("sleep", "mood")
    usual = estimate(serial, inference=inference, by="female").table.drop(["via[sleep]", "via[mood]"], level="effect")
    for split in ("through", "paths"):
        table = estimate(serial, inference=inference, by="female", split=split).table
        pd.testing.assert_frame_equal(table.loc[usual.index], usual, rtol=1e-3, atol=1e-6)


def test_the_delta_method_gives_the_covariance_of_seemingly_unrelated_regressions():
    names, x = ["mood", "sleep"], design(PANEL, BASELINE)
    a = np.array([coefficients(PANEL, name, BASELINE)["treated"] for name in names])
    residuals = PANEL[names].to_numpy() - x @ np.linalg.lstsq(x, PANEL[names], rcond=None)[0]
    of_a = residuals.T @ residuals / (len(x) - 4) * np.linalg.inv(x.T @ x)[3, 3]
    z = design(PANEL, [*BASELINE, *names])
    fit, squares = np.linalg.lstsq(z, PANEL["score"], rcond=None)[:2]
    b, of_b = fit[4:], (squares / (len(z) - 6) * np.linalg.inv(z.T @ z))[4:, 4:]
    wanted = np.outer(b, b) * of_a + np.outer(a, a) * of_b

    parallel = study(*both(), interaction=False)
    result = estimate(parallel, inference="delta")
    np.testing.assert_allclose(result.covariance.loc[THROUGH, THROUGH], wanted, rtol=3e-3)
    assert result.table.loc["through_rest", ["estimate", "std_error"]].tolist() == [0, 0]
    drawn = estimate(parallel, inference=cm.Simulation(replicates=5000, seed=1))
    np.testing.assert_allclose(drawn.covariance.loc[THROUGH, THROUGH], wanted, atol=0.05 * wanted.max())


def test_marginal_models_of_other_families_covary_as_the_sandwich_finds():
    mixed = study(*cm.parallel(cm.Mediator("smoker", family="logistic"), "mood", family="linear"), outcome="improved")
    delta, sandwich = (estimate(mixed, inference=method).table["std_error"] for method in ("delta", "sandwich"))
    rows = ["through[mood]", "through[smoker]", "through_rest"]
    np.testing.assert_allclose(delta[rows], sandwich[rows], rtol=0.1)


def test_weighted_effects_are_products_of_weighted_coefficients():
    data = PANEL.assign(w=np.random.default_rng(0).uniform(0.2, 3, len(PANEL)), site=np.arange(len(PANEL)) % 40)
    result = estimate(study(*both(), design={"weights": "w", "cluster": "site"}), data)
    b = coefficients(data, "score", [*BASELINE, "mood", "sleep", "treated * mood", "treated * sleep"], data["w"])
    for name in ("mood", "sleep"):
        product = coefficients(data, name, BASELINE, data["w"])["treated"] * (b[name] + b[f"treated * {name}"])
        assert result.table.loc[f"through[{name}]", "estimate"] == pytest.approx(product)


def test_paths_pass_through_a_post_exposure_confounder_and_not_within_a_group():
    result = estimate(study(cm.PostConfounder("strain", family="linear"), *both()), split="paths")
    paths = result.table["estimate"].filter(like="path[")
    assert list(paths.index) == ["path[mood]", "path[sleep]", "path[strain > mood]", "path[strain > sleep]"]
    assert paths.sum() == pytest.approx(result.table.loc["tnie", "estimate"])
    b = coefficients(PANEL, "score", [*BASELINE, "strain", "mood", "sleep", "treated * mood", "treated * sleep"])
    steps = [
        coefficients(PANEL, "strain", BASELINE)["treated"],
        coefficients(PANEL, "sleep", [*BASELINE, "strain"])["strain"],
        b["sleep"] + b["treated * sleep"],
    ]
    assert paths["path[strain > sleep]"] == pytest.approx(np.prod(steps))


def test_paths_follow_the_arrows_and_sum_at_each_value_of_a_moderator():
    edges = "{age female} -> {sleep mood score}; treated -> sleep -> mood -> score; treated -> score"
    table = estimate(study("sleep", "mood", edges=edges), split="paths", moderator={"age": [40, 60]}).table["estimate"]
    assert [name for name in table[40].index if "path" in name] == ["path[sleep > mood]"]
    np.testing.assert_allclose(table.xs("path[sleep > mood]", level="effect"), table.xs("tnie", level="effect"))


@pytest.mark.parametrize(
    ("declared", "options", "message"),
    [
        (study("sleep", outcome="improved"), {"split": "paths"}, "'improved' is logistic.*split='through'"),
        (study("sleep", formula="treated + I(sleep^2) + age + female"), {"split": "paths"}, r"I\(sleep"),
        (study(*both(), formula="treated + sleep * mood + age + female"), {"split": "paths"}, "sleep:mood"),
        (study("sleep", cm.Mediator("mood", family="linear", formula="treated * sleep")), {"split": "paths"}, "mood"),
        (study("sleep", "mood"), {"split": "paths", "scale": "ratio"}, "scale='additive'"),
        (study(cm.PostConfounder("pain"), "sleep", "mood"), {"split": "via"}, "split='through'"),
        (study(*both()), {"split": "through", "approach": "weighting"}, "Use 'regression' or 'gformula'"),
        (study(*both()), {"split": "through", "draw": "marginal"}, "marginal draw"),
        (study(*both()), {"split": "each"}, "'via', 'through' or 'paths'"),
    ],
)
def test_a_split_that_cannot_be_given_is_refused(declared, options, message):
    with pytest.raises(cm.OptionError, match=message):
        estimate(declared, **options)


def test_the_result_says_what_it_assumed_of_the_order():
    def notes(declared, **options):
        return " ".join(estimate(declared, inference="none", **options).notes)

    assert "taken as causal: sleep, then mood" in notes(study("sleep", "mood"))
    assert "taken as causal" not in notes(study(*both())) + notes(study("sleep", "mood"), split="through")
    assert "only the joint effect" in notes(study(*both()), approach="weighting")


@pytest.mark.parametrize(
    ("middle", "splits"),
    [
        (["sleep", "mood"], ("via", "through", "paths")),
        (["sleep", "mood", cm.Unmeasured("u", affects=["sleep", "mood"])], ("through",)),
        ([*both(), cm.Unmeasured("u", affects=["sleep", "mood"])], ("via", "through", "paths")),
        ([*both(), "strain", cm.Unmeasured("u", affects=["sleep", "strain"])], ("through",)),
        ([cm.PostConfounder("pain"), *both()], ("through", "paths")),
        ([cm.PostConfounder("pain"), *both(), cm.Unmeasured("u", affects=["pain", "mood"])], ("through",)),
        ([*both(), cm.Unmeasured("u", affects=["sleep", "score"])], ()),
    ],
)
def test_the_verdict_says_which_splits_are_identified(middle, splits):
    verdict = study(*middle).identify()
    assert verdict.splits == splits
    assert all(bool(verdict.reason(split)) == (split not in splits) for split in ("via", "through", "paths"))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: study(both()[0], "strain", both()[1]), "List the group's mediators together"),
        (lambda: study(*both(), edges="treated -> sleep -> mood -> score"), "'sleep' affects 'mood'.*no order"),
        (lambda: study(*both(group="age")), "as another node is"),
        (lambda: cm.parallel(["sleep", "mood"]), "Unpack"),
        (lambda: cm.parallel(cm.Mediator("sleep", group="g"), "mood"), "already in the group"),
        (lambda: estimate(study(), split="via"), "no mediator.*screen"),
    ],
)
def test_a_faulty_declaration_is_refused(declare, message):
    with pytest.raises(cm.GraphError, match=message):
        declare()


def test_a_group_survives_a_study_file_and_implies_no_independence_within_it(tmp_path):
    declared = study(*both()).replace(analysis={"split": "paths", "moderator": {"age": [40, 60]}})
    declared.save(tmp_path / "study.yaml")
    assert cm.Study.load(tmp_path / "study.yaml") == declared
    assert declared.graph.implied_independences() == []


def test_a_scenario_knows_the_parts_of_correlated_mediators():
    def equation(**terms):
        return {"Intercept": 0, "age": 0.1, "female": 0, "(residual sd)": 1, **terms}

    declared = study(*both(), cm.Unmeasured("u", affects=["sleep", "mood"]), interaction=False)
    scenario = cm.Scenario(
        declared,
        {
            "age": stats.norm(),
            "female": {0: 0.5, 1: 0.5},
            "treated": {0: 0.5, 1: 0.5},
            "sleep": equation(treated=0.5, u=1),
            "mood": equation(treated=0.8, u=1),
            "score": equation(treated=0.3, sleep=0.5, mood=0.25),
        },
    )
    assert scenario.true_effects()["truth"][THROUGH].tolist() == pytest.approx([0.2, 0.25], abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"split": "paths", "scale": "standardised"},
        {"split": "via", "moderator": {"age": [40, 60]}},
        {"estimand": "disparity"},
    ],
)
def test_a_fitted_scenarios_truth_is_the_results_estimate(options):
    result = estimate(study(*both(), "strain"), inference="none", **options)
    truth = cm.Scenario.from_result(result).true_effects()["truth"]
    assert truth.index.equals(result.table.index)
    np.testing.assert_allclose(truth, result.table["estimate"], rtol=0.01, atol=0.005)


def test_a_formula_reaches_the_marginal_model_however_it_is_given():
    formula, options = "treated * age + female", {"at": {"age": 70}, "inference": "none"}
    on_node = estimate(study(*both(cm.Mediator("sleep", formula=formula), "mood")), **options)
    as_option = estimate(study(*both()), formulas={"sleep": formula}, **options)
    assert "treated:age" in on_node.models["sleep marginal"].coefficients and not on_node.warnings
    pd.testing.assert_frame_equal(on_node.table, as_option.table)
