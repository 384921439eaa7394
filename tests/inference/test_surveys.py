"""Strata, finite population corrections and replicate weights, against their formulas written out plainly."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalmed as cm

SURVEY = cm.datasets.load("survey")
STRATIFIED = {"weights": "weight", "strata": "stratum", "cluster": "psu"}
NODES = (
    *cm.confounders("age", "female"),
    cm.Exposure("treated", family="logistic"),
    cm.Mediator("sleep", family="linear", control=1),
    cm.Outcome("score", family="linear", interaction=False),
)


def estimate(design, data=SURVEY, **options):
    return cm.Study(*NODES, design=design).estimate(data, **{"checks": False, **options})


def replicated(method="brr", columns="brr*", **more):
    return {"weights": "weight", "replicates": {"columns": columns, "method": method, **more}}


def coefficient(data, weights, terms=("treated", "age", "female")):
    """The exposure's weighted least squares coefficient, and each row's influence on it."""
    x, y = np.column_stack([data[list(terms)].fillna(0), np.ones(len(data))]), data["score"].fillna(0).to_numpy()
    projection = np.linalg.solve(x.T @ (x * weights[:, None]), x.T * weights)
    return (projection @ y)[0], projection[0] * (y - x @ projection @ y)


def design_covariance(data, influences, design):
    covariance = 0
    units = data[design["cluster"]].to_numpy() if "cluster" in design else np.arange(len(data))
    strata = data[design["strata"]].to_numpy() if "strata" in design else np.zeros(len(data))
    for stratum in np.unique(strata):
        inside = strata == stratum
        totals = np.array([influences[inside & (units == unit)].sum(axis=0) for unit in np.unique(units[inside])])
        given = data[design["fpc"]][inside].iloc[0] if "fpc" in design else 0
        share = len(totals) / given if given > 1 else given
        if share < 1:
            covariance = covariance + (1 - share) * len(totals) * np.cov(totals, rowvar=False)
    return covariance


def irregular(seed):
    """Strata of 2 to 5 units that share labels, in no order, and one certain stratum of a single unit."""
    rng = np.random.default_rng(seed)
    stratum = rng.integers(0, 7, len(SURVEY))
    psu = rng.integers(0, np.array([2, 3, 4, 5, 2, 3, 1])[stratum])
    return SURVEY.assign(
        stratum=np.array(list("gfedcba"))[stratum],
        psu=psu,
        units=np.array([9, 4, 20, 6, 2, 50, 1])[stratum],
        share=np.array([0.1, 0, 0.5, 0.9, 0.3, 0.2, 1])[stratum],
        people=5000,
        site=stratum * 10 + psu,
    )


REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "surveys.json").read_text())


@pytest.mark.parametrize("case", [c for c in REFERENCE if "design" in c["study"]], ids=lambda case: case["id"])
def test_figures_from_r(case):
    result = cm.Study.from_dict(case["study"]).estimate(cm.datasets.path(Path(case["data"]).stem), **case["analysis"])
    for effect, columns in case["expect"].items():
        for column, expected in columns.items():
            allowed = case["tolerance"][column] * max(abs(expected), 1e-6 if column == "std_error" else 0.1)
            assert result.table.loc[effect, column] == pytest.approx(expected, rel=0, abs=allowed), (effect, column)


@pytest.mark.parametrize(
    ("design", "freedom"),
    [
        (STRATIFIED | {"fpc": "units"}, 13),
        (STRATIFIED | {"fpc": "share"}, 13),
        ({"weights": "weight", "strata": "stratum"}, 713),
        ({"strata": "stratum", "fpc": "share"}, 713),
        ({"weights": "weight", "cluster": "site", "fpc": "people"}, 19),
        ({"fpc": "people"}, 719),
    ],
)
def test_the_sandwich_its_limits_and_its_contrasts_follow_the_design(design, freedom):
    data = irregular(1)
    weights = data["weight"].to_numpy(float) if "weights" in design else np.ones(len(data))
    (te, on_te), (direct, on_direct) = (
        coefficient(data, weights, ("treated", "age", "female", *more)) for more in ((), ("sleep",))
    )
    expected = design_covariance(data, np.column_stack([on_te, on_direct]), design)
    result = estimate(design, data, inference="sandwich")
    np.testing.assert_allclose(result.covariance.loc[["te", "pnde"], ["te", "pnde"]], expected, rtol=1e-3)
    assert result.details.degrees_of_freedom == freedom
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(np.diag(expected))
    assert result.table.loc["te", "conf_high"] == pytest.approx(te + reach[0], rel=1e-3)
    assert result.models["score"].summary().loc["treated", "conf_high"] == pytest.approx(direct + reach[1], rel=1e-6)
    np.testing.assert_allclose(result.contrast("te", "pnde").astype(float), result.table.loc["tnie"], rtol=1e-5)
    assert result.test("tnie")["p_value"] == pytest.approx(result.table.loc["tnie", "p_value"])


@pytest.mark.parametrize("how", ["subset", "missing", "weight"])
def test_units_whose_rows_are_left_out_stay_in_the_variance(how):
    data, design = irregular(2), STRATIFIED | {"fpc": "units"}
    # Whole units go, and one stratum keeps a single unit of its two.
    data["kept"] = (data["age"] > 45) & ~data["site"].isin([1, 22, 30, 31])
    given, options = {
        "subset": (data.assign(score=data["score"].where(data["kept"])), {"subset": "kept"}),
        "missing": (data.assign(score=data["score"].where(data["kept"])), {"missing": "drop"}),
        "weight": (data.assign(weight=data["weight"] * data["kept"]), {}),
    }[how]
    result = estimate(design, given, inference="sandwich", **options)
    te, influence = coefficient(data, (data["weight"] * data["kept"]).to_numpy(float))
    assert result.table.loc["te", "estimate"] == pytest.approx(te)
    assert result.table.loc["te", "std_error"] ** 2 == pytest.approx(design_covariance(data, influence, design), 1e-3)
    assert (result.details.degrees_of_freedom, result.details.clusters, result.details.strata) == (13, 20, 7)


def test_a_stratum_outside_the_subset_gives_no_degrees_of_freedom():
    with pytest.warns(cm.CausalMedWarning, match="only 5 degrees of freedom"):
        result = estimate(STRATIFIED, subset="stratum <= 5", inference="sandwich")
    alone = estimate(STRATIFIED, SURVEY[SURVEY["stratum"] <= 5], inference="sandwich")
    pd.testing.assert_frame_equal(result.table, alone.table)


def test_a_subset_in_few_of_the_units_is_warned_of():
    data = SURVEY.assign(stratum=SURVEY["stratum"] % 2, psu=SURVEY["stratum"] * 2 + SURVEY["psu"])
    with pytest.warns(cm.CausalMedWarning, match="Only 6 of the 24 sampling units"):
        estimate(STRATIFIED, data, subset="psu <= 8", inference="sandwich")
    assert estimate(STRATIFIED, data, subset="psu <= 8").details.degrees_of_freedom < 5


def test_a_flag_named_like_the_replicate_weights_is_passed_over():
    want, flagged = estimate(replicated()), SURVEY.assign(brr=1)
    found = estimate(replicated(), flagged)
    pd.testing.assert_frame_equal(found.table, want.table)
    assert any("also matches 'brr', which is not numbered" in note for note in found.notes)
    with pytest.raises(cm.DataError, match="'brr' holds only 0 or 1"):
        estimate(replicated(columns=list(flagged.filter(like="brr"))), flagged)


def test_a_pattern_that_matches_two_sets_of_replicate_weights_is_refused():
    with pytest.raises(cm.DataError, match="two numbered sets of columns, such as 'brr1' and 'brr_old1'"):
        estimate(replicated(), SURVEY.assign(brr_old1=SURVEY["brr1"], brr_old2=SURVEY["brr2"]))


def test_a_negative_replicate_weight_counts_as_it_is():
    data = SURVEY.copy()
    data.loc[7, "brr2"] = -data.loc[7, "weight"]
    full = coefficient(data, data["weight"].to_numpy(float))[0]
    again = np.array([coefficient(data, data[name].to_numpy(float))[0] for name in data.filter(like="brr")])
    found = estimate(replicated(), data).table.loc["te", "std_error"]
    assert found == pytest.approx(np.sqrt(np.mean((again - full) ** 2)), rel=1e-5)


@pytest.mark.parametrize("interval", ["percentile", "bca"])
def test_the_rescaled_bootstrap_has_the_designs_variance(interval):
    data, design = irregular(3), STRATIFIED | {"fpc": "units"}
    linear, resampled = (
        estimate(design, data, subset="site != 22", inference=method)
        for method in ("sandwich", cm.Bootstrap(replicates=1500, seed=1, interval=interval))
    )
    effects = ["pnde", "tnie", "te"]
    np.testing.assert_allclose(*(r.table.loc[effects, "std_error"] for r in (resampled, linear)), rtol=0.07)
    widths = (r.table.loc[effects, "conf_high"] - r.table.loc[effects, "conf_low"] for r in (resampled, linear))
    np.testing.assert_allclose(*widths, rtol=0.1)
    limits = ["conf_low", "conf_high"]
    if interval == "percentile":
        found = resampled.contrast("te", "pnde")[limits].astype(float)
        np.testing.assert_allclose(found, resampled.table.loc["tnie", limits])


@pytest.mark.parametrize(
    ("method", "prefix", "more", "factors"),
    [
        ("brr", "brr", {}, 1 / 16),
        ("fay", "fay", {"rho": 0.3}, 1 / 16 / 0.49),
        ("bootstrap", "brr", {}, 1 / 16),
        ("sdr", "fay", {}, 4 / 16),
        ("jk1", "jk", {}, 23 / 24),
        ("jkn", "jk", {"scales": np.linspace(0.2, 0.8, 24)}, np.linspace(0.2, 0.8, 24)),
    ],
)
def test_replicate_weights_give_the_spread_of_the_refits(method, prefix, more, factors):
    inside = (SURVEY["age"] >= 45).to_numpy()
    te = coefficient(SURVEY, SURVEY["weight"].to_numpy() * inside)[0]
    refits = np.array([coefficient(SURVEY, w.to_numpy() * inside)[0] for _, w in SURVEY.filter(like=prefix).items()])
    result = estimate(replicated(method, f"{prefix}*", **more), subset="age >= 45")
    assert result.table.loc["te", "std_error"] == pytest.approx(np.sqrt(np.sum(factors * (refits - te) ** 2)), 1e-5)
    assert (result.details.inference, result.details.degrees_of_freedom) == ("replicates", 12)
    np.testing.assert_allclose(result.contrast("te", "pnde").astype(float), result.table.loc["tnie"], rtol=1e-5)


def test_replicated_ratios_vary_on_the_log_scale(monkeypatch):
    monkeypatch.setattr("causalmed.inference.replication.block_size", lambda rows: 5)
    nodes = (NODES[0], NODES[2], cm.Mediator("female", control=1), cm.Outcome("improved", family="logistic"))
    options = {"checks": False}
    result = cm.Study(*nodes, design=replicated("fay", [f"fay{k}" for k in range(1, 8)], rho=0.5)).estimate(
        SURVEY, inference={"method": "replicates", "workers": 2}, **options
    )
    refits = [
        cm.Study(*nodes, design={"weights": f"fay{k}"}).estimate(SURVEY, inference="none", **options).table
        for k in range(1, 8)
    ]
    row = result.table.loc["tnie"]
    error = np.sqrt(sum(np.log(each.loc["tnie", "estimate"] / row["estimate"]) ** 2 for each in refits) * 4 / 7)
    assert row["std_error"] == pytest.approx(row["estimate"] * error, rel=1e-4)
    assert row["conf_high"] == pytest.approx(row["estimate"] * np.exp(stats.t.ppf(0.975, 6) * error), rel=1e-4)


def test_the_sandwich_of_balanced_half_samples_is_that_of_their_strata():
    halves, strata = (estimate(design, inference="sandwich") for design in (replicated(), STRATIFIED))
    np.testing.assert_allclose(halves.table["std_error"][:6], strata.table["std_error"][:6], rtol=0.02)
    assert halves.models["score"].errors == strata.models["score"].errors == "design-based"


def test_a_replicate_that_fails_is_named():
    data = SURVEY.assign(brr3=SURVEY["brr3"] * SURVEY["treated"])
    with pytest.warns(cm.CausalMedWarning, match=r"1 of 16 replicate weights failed \('brr3'\)"):
        result = estimate(replicated(), data)
    others = estimate(replicated(columns=[f"brr{k}" for k in range(1, 17) if k != 3]))
    assert result.details.failed_replicates == 1
    np.testing.assert_allclose(result.table["std_error"], others.table["std_error"], rtol=1e-6)
    broken = SURVEY.assign(**{f"brr{k}": SURVEY[f"brr{k}"] * SURVEY["treated"] for k in range(1, 11)})
    with pytest.raises(cm.FitError, match="10 of 16 replicate weights failed"):
        estimate(replicated(), broken)


def test_a_pattern_passes_over_the_full_weight_and_finds_a_files_columns(tmp_path):
    SURVEY.rename(columns={"weight": "brr"}).to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "study.yaml").write_text(
        json.dumps(
            cm.Study(*NODES, design=replicated(columns="BRR*") | {"weights": "brr"}, data="survey.csv").to_dict()
        )
    )
    result = cm.Study.load(tmp_path / "study.yaml").estimate(checks=False)
    pd.testing.assert_frame_equal(result.table, estimate(replicated()).table)


@pytest.mark.parametrize(
    ("design", "message"),
    [(replicated("brr", "fay*"), "If these are Fay's"), (replicated("fay", rho=0.5), "plain half-samples")],
)
def test_half_samples_of_the_other_kind_are_warned_of(design, message):
    with pytest.warns(cm.CausalMedWarning, match=message):
        estimate(design)


def changed(name, value, rows=(7,)):
    return SURVEY.assign(**{name: SURVEY[name].mask(SURVEY.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("design", "data", "message"),
    [
        (STRATIFIED, changed("stratum", np.nan), r"'stratum' are missing in 1 row \(7\)"),
        (STRATIFIED, changed("psu", np.nan), r"'psu' are missing in 1 row \(7\)"),
        (STRATIFIED, changed("stratum", 99), r"single sampling unit where stratum is 99, in 1 row \(7\).*Merge"),
        (STRATIFIED, SURVEY.drop(columns="stratum"), "no column 'stratum', which is the sampling strata"),
        (STRATIFIED | {"fpc": "units"}, changed("units", np.nan), r"'units' are missing in 1 row \(7\)"),
        (STRATIFIED | {"fpc": "units"}, changed("units", -8), r"'units' is negative in 1 row \(7\)"),
        (STRATIFIED | {"fpc": "units"}, changed("units", 30, [0]), r"'units' must be the same.* 1 row \(0\)"),
        (STRATIFIED | {"fpc": "units"}, changed("units", 0.5, range(60, 120)), r"'units' is less.*60 rows \(60, "),
        (STRATIFIED | {"fpc": "units"}, SURVEY.assign(units=1), "leaves no variance"),
        (replicated(), changed("brr2", np.nan), r"'brr2' are missing in 1 row \(7\)"),
        (replicated(), changed("brr2", -999_999), r"'brr2' are negative in 1 row \(7\)"),
        (replicated(), changed("weight", 0), r"'brr1' are not 0, though 'weight' is, in 1 row \(7\)"),
        (replicated(), SURVEY.assign(**SURVEY.filter(like="brr").div(SURVEY["weight"], axis=0)), "look like factors"),
        (replicated(columns="rw*"), SURVEY, "matches no column"),
        (replicated(columns=["brr1", "brr99"]), SURVEY, "no column 'brr99', which is a replicate weight"),
        (replicated(columns="same*"), SURVEY.assign(same1=SURVEY["weight"], same2=SURVEY["weight"]), "no variance"),
    ],
)
def test_a_faulty_design_column_is_named_with_its_rows(design, data, message):
    with pytest.raises(cm.DataError, match=message):
        estimate(design, data, missing="drop")


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (replicated("fay"), {}, "needs `rho`"),
        (replicated("jkn"), {}, "needs `scales`"),
        (replicated("brr", rho=0.5), {}, "`rho` is only for"),
        (replicated("jackknife"), {}, "'jk1', 'jkn'"),
        (replicated("jkn", "jk*", scales=[0.5, 0.5]), {}, "24 replicate columns but 2 `scales`"),
        (replicated(columns=["brr1", "brr1"]), {}, "each once"),
        (replicated(columns=["brr1", "age"]), {}, "include 'age'"),
        ({"weights": "weight", "replicates": "brr*"}, {}, "both the columns and the method"),
        ({"replicates": replicated()["replicates"]}, {}, "full sample's `weights`"),
        (replicated() | {"strata": "stratum"}, {}, "Remove `strata`"),
        ({"strata": "psu", "cluster": "psu"}, {}, "cannot be both"),
        ({"strata": "treated"}, {}, "is the exposure"),
        (replicated(), {"inference": "bootstrap"}, "Use 'replicates', 'small_sample', 'sandwich' or 'none'"),
        (STRATIFIED, {"inference": "replicates"}, "no replicate weights"),
        ({"strata": "stratum"}, {"inference": "delta"}, "ignores the design's strata"),
    ],
)
def test_a_design_that_cannot_be_honoured_is_refused(design, options, message):
    with pytest.raises(cm.OptionError, match=message):
        estimate(design, **options)


def test_random_terms_are_refused_with_strata():
    with pytest.raises(cm.OptionError, match="Remove `random`"):
        cm.Study(*NODES[:-1], cm.Outcome("score", random=["1"]), design={"strata": "stratum", "cluster": "psu"})


def test_imputation_sees_nested_units_and_pools_on_the_designs_degrees_of_freedom():
    data = SURVEY.assign(sleep=SURVEY["sleep"].mask(SURVEY.index % 9 == 0))
    missing = cm.Impute(imputations=3, iterations=1, seed=1)
    nested, distinct = (
        estimate(STRATIFIED, table, missing=missing)
        for table in (data, data.assign(psu=data["stratum"] * 2 + data["psu"]))
    )
    pd.testing.assert_frame_equal(nested.table, distinct.table)
    assert (nested.models["sleep"].degrees_of_freedom < 12).all()
    assert nested.table.loc["te", "conf_high"] > nested.table.loc["te", ["estimate", "std_error"]] @ [1, 2.17]


@pytest.mark.parametrize("design", [STRATIFIED, replicated()])
def test_a_correction_of_nothing_keeps_the_designs_limits(design):
    result = estimate(design, inference="sandwich", subset="age >= 45")
    corrected = result.measurement_error("sleep", error_sd=[1e-6], effects=["tnie"]).table
    np.testing.assert_allclose(corrected["conf_low"], result.table.loc["tnie", "conf_low"], rtol=1e-3)
