import numpy as np
import pytest

import causalmed as cm
from tests.engine.mediators.support import BASELINE, PANEL, coefficients, estimate, study


def standardised_by_hand(weights):
    a = coefficients(PANEL, "sleep", BASELINE, weights)["treated"]
    b = coefficients(PANEL, "score", [*BASELINE, "sleep"], weights)["sleep"]
    variance = np.cov(PANEL["score"], aweights=weights, ddof=0) * len(PANEL) / (len(PANEL) - 1)
    return a * b / np.sqrt(variance)


def test_standardised_errors_count_the_standard_deviation_as_estimated():
    declared, ones = study("sleep", interaction=False), np.ones(len(PANEL))
    row = estimate(declared, scale="standardized").table.loc["tnie"]
    assert row["estimate"] == pytest.approx(standardised_by_hand(ones))
    # The infinitesimal jackknife, with ten blocks of rows as clusters.
    blocks = np.arange(len(PANEL)) % 10
    slopes = [(standardised_by_hand(ones + 1e-6 * (blocks == k)) - row["estimate"]) / 1e-6 for k in range(10)]
    clustered = estimate(
        declared.replace(design={"cluster": "block"}),
        PANEL.assign(block=blocks),
        scale="standardised",
        inference="sandwich",
    )
    assert clustered.table.loc["tnie", "std_error"] == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


@pytest.mark.parametrize("inference", ["delta", cm.Simulation(seed=1), cm.Bootstrap(seed=1)])
def test_every_kind_of_inference_agrees_on_a_standardised_error(inference):
    # The exposure explains most of the outcome, so an error that took the SD as known would be far larger.
    data = PANEL.assign(score=PANEL["score"] + 6 * PANEL["treated"])
    declared = study("sleep", interaction=False)
    sandwich, other = (estimate(declared, data, scale="standardised", inference=each) for each in ("auto", inference))
    known = estimate(declared, data).table.loc["te", "std_error"] / data["score"].std()
    assert other.table.loc["te", "std_error"] == pytest.approx(sandwich.table.loc["te", "std_error"], rel=0.1)
    assert other.table.loc["te", "std_error"] < 0.7 * known


@pytest.mark.parametrize("approach", ["regression", "weighting", "iorw", "natural_effect"])
def test_every_approach_divides_by_the_whole_samples_sd(approach):
    plain, scaled = (
        estimate(study("sleep"), approach=approach, scale=scale, by="female", inference="none").table["estimate"]
        for scale in ("additive", "standardised")
    )
    for name, unit in (("tnie", PANEL["score"].std()), ("pm", 1)):
        np.testing.assert_allclose(scaled.xs(name, level="effect"), plain.xs(name, level="effect") / unit)


def test_a_risk_is_not_standardised():
    with pytest.raises(cm.OptionError, match="does not suit the risk"):
        estimate(study("sleep", outcome="improved"), scale="standardised")


HISTORY = cm.Unmeasured("history", affects=["treated", "sleep"])


def test_a_disparity_needs_only_an_unconfounded_mediator():
    declared = study("sleep", HISTORY)
    verdict = declared.identify("disparity")
    assert [each.name for each in verdict.assumptions] == ["A2"] and verdict.identified == ("total", "disparity")
    assert "estimand='disparity'" in str(declared.identify())
    result = estimate(declared, estimand="disparity")
    assert result.table["estimate"].to_dict() == pytest.approx({"rd": 1.999690, "sd": 0.754155, "te": 2.753845})
    assert not any("control" in note for note in result.notes)

    confounded = estimate(study("sleep", cm.Unmeasured("u", affects=["sleep", "score"])), estimand="disparity")
    assert list(confounded.table.index) == ["te"] and "sleep <- u -> score" in confounded.details.unidentified["rd"]


@pytest.mark.parametrize("approach", ["gformula", "multiply_robust"])
def test_the_groups_keep_their_own_means_with_a_post_exposure_confounder(approach):
    declared = cm.Study(
        cm.Exposure("treated"),
        cm.PostConfounder("pain", family="logistic"),
        cm.Mediator("smoker", family="logistic", formula="treated * pain"),
        cm.Outcome("score", family="linear", formula="treated * pain * smoker"),
    )
    means = estimate(declared, estimand="disparity", approach=approach).means["estimate"]
    exposed, unexposed = (PANEL[PANEL["treated"] == value] for value in (1, 0))
    cells = exposed.groupby(["pain", "smoker"])["score"].mean().unstack()
    shares = [rows[name].value_counts(normalize=True) for rows, name in ((exposed, "pain"), (unexposed, "smoker"))]
    wanted = {"y00": unexposed["score"].mean(), "y10": shares[0] @ cells @ shares[1], "y11": exposed["score"].mean()}
    assert means.to_dict() == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"split": "via"}, "takes no `split`"), ({"draw": "marginal"}, "marginal"), ({"approach": "iorw"}, "disparity")],
)
def test_what_a_disparity_cannot_take_is_refused(options, message):
    with pytest.raises(cm.OptionError, match=message):
        estimate(study("sleep"), estimand="disparity", **options)
