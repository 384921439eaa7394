"""Declarations, options, and the rows that a verdict allows."""

import pickle

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.worlds import World

A, M, Y = cm.Exposure("a"), cm.Mediator("m0"), cm.Outcome("y")
C = cm.confounders("c", "z")


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ((A, M, Y.replace(family="logistc")), "'logistc' of 'y' is unknown. Did you mean 'logistic'"),
        ((A, M, Y.replace(family="gaussian")), "Did you mean 'linear'"),
        ((A.replace(family="coxph"), M, Y), "'a' has the family coxph, which is only for an outcome"),
        ((A, M, Y.replace(family="coxph")), "'y'.*needs `event`"),
        ((A, M, Y.replace(family="linear", event="e")), "'y'.*takes no `event`"),
        ((A, M.replace(family="aalen", event="e"), Y), "'m0'.*only 'coxph'"),
        ((A, M, Y.replace(family="poisson", level=1)), "'y'.*no categories"),
        ((A, M, Y.replace(family="aft_exp", event="e", strata="s")), "'y' has `strata`"),
        ((A, M, Y.replace(family="coxph", event="e", strata="a")), "stratum 'a' is the exposure"),
        ((A, M.replace(random=["1"]), Y), "'m0' has `random`.*cluster"),
        ((A, M.replace(formula="a + y"), Y), "'m0' uses 'y', which does not come before it"),
        ((*C, A, M.replace(formula="a + cc"), Y), "'cc', which is not a measured node. Did you mean 'c'"),
        ((A, M, Y.replace(formula="a * m0", interaction=False)), "interaction=False"),
        ((A, M, Y.replace(formula="a + m0^2")), r"write I\(m0\^2\)"),
        ((A, M, Y.replace(formula="a + I(open('x'))")), "calls 'open'"),
        ((A, M, Y.replace(formula="a + I(m0.__class__)")), "not allowed"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(nodes, message):
    with pytest.raises(cm.GraphError, match=message):
        cm.Study(*nodes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aproach": "msm"}, "Did you mean 'approach'"),
        ({"approach": "gformla"}, "Did you mean 'gformula'"),
        ({"weights": "w"}, "Give it to the study"),
        ({"horizon": True}, "not a switch"),
        ({"at": {"c": [0, 1]}}, "one value for each"),
        ({"seed": 1}, r"Bootstrap\(seed"),
        ({"scale": "odds"}, "does not suit the mean"),
        ({"scale": "multiplicative"}, "'additive', 'ratio' or 'odds'"),
        ({"level": 95}, "less than 1"),
        ({"at": {"m0": 1}}, "not a baseline confounder"),
        ({"at": "median"}, "give 'mean'"),
        ({"by": "z", "at": {"z": 1}}, "both `by` and `at`"),
        ({"rare": True}, "needs no such approximation"),
        ({"horizon": 5}, "has no `event`"),
        ({"measure": "rmst"}, "needs a `horizon`"),
        ({"inference": "jackknife"}, "no inference method"),
        ({"inference": {"method": "bootstrap", "replicate": 5}}, "Did you mean 'replicates'"),
        ({"inference": {"method": "delta", "seed": 5}}, "takes no 'seed'"),
        ({"approach": "regression", "truncate": 0.01}, "truncated weights"),
        ({"approach": "regression", "draw": "marginal"}, "'gformula'"),
        ({"approach": "msm", "at": "mean"}, "its models are marginal"),
        ({"approach": "natural_effect", "quantiles": 7}, "continuous exposure"),
        ({"formulas": {"a": "c"}}, "fits only 'm0' and 'y'"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(cm.OptionError, match=message):
        World().study().estimate(World().data(100), **options)


def hidden(*affects, post=()):
    return cm.Study(*C, A, *post, M, Y, cm.Unmeasured("u", affects=affects))


@pytest.mark.parametrize(
    ("study", "rows", "means"),
    [
        (hidden("m0", "y"), ["te"], ["y00", "y11"]),
        (hidden("a", "m0"), ["cde"], ["y0m", "y1m"]),
        (hidden("m0", "y", post=[cm.PostConfounder("l0")]), ["ate"], ["y0", "y1"]),
    ],
)
def test_only_identified_rows_are_returned_with_the_reason_for_the_rest(study, rows, means):
    result = study.estimate(World(post=("logistic",)).data(300))
    assert (list(result.table.index), list(result.means.index)) == (rows, means)
    assert result.identified
    assert "u" in result.details.unidentified["tnie"].split()


def test_nothing_identified_is_refused_and_an_override_is_marked():
    study, data = hidden("a", "y"), World().data(300)
    with pytest.raises(cm.NotIdentifiedError, match="allow_unidentified=True"):
        study.estimate(data)
    with pytest.warns(cm.CausalMedWarning, match="NOT IDENTIFIED"):
        result = study.estimate(data, allow_unidentified=True)
    assert not result.identified
    assert not result.table["identified"].any()
    assert "NOT IDENTIFIED" in str(result)


def test_each_regressions_terms_come_from_the_graph():
    study = cm.Study(*C, A, M, Y, cm.Unmeasured("u"), edges="u -> c -> a -> m0 -> y; u -> y; z -> m0")
    plan = study.compile(World().data(100))
    assert "m0 ~ z + a," in plan.regressions["m0"]
    assert "y ~ c + m0," in plan.regressions["y"]
    assert "y ~ c + m0" in str(plan)


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_a_study_file_holds_everything(tmp_path, suffix):
    world = World(post=("ordinal",))
    world.data(200).assign(w=2).to_csv(tmp_path / "rows.csv", index=False)
    analysis = {"inference": cm.Bootstrap(replicates=20, seed=1), "at": {"z": 1}, "scale": "ratio"}
    study = world.study(weights="w").replace(data=tmp_path / "rows.csv", analysis=analysis)
    study.save(tmp_path / f"study.{suffix}")
    loaded = cm.Study.load(tmp_path / f"study.{suffix}")
    assert loaded == study == cm.Study.from_dict(study.to_dict())
    pd.testing.assert_frame_equal(loaded.estimate().table, world.study().estimate(world.data(200), **analysis).table)


def test_a_result_can_be_pickled():
    result = World().study().estimate(World().data(200), approach="msm")
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("approach", ["regression", "weighting", "iorw", "natural_effect", "msm", "gformula"])
@pytest.mark.sampled
def test_several_questions_equal_each_asked_alone(approach):
    world = World("multinomial", exposure="multinomial")
    study, data = world.study(), world.data(1500)
    a, m, y = (study.graph[name] for name in ("a", "m0", "y"))
    many = study.replace(a.replace(active=None), m.replace(control=[0, 1]), y.replace(level=None))
    table = many.estimate(data, approach=approach, by="z").table
    if approach != "iorw":
        assert table.index.names == ["subgroup", "active", "control", "level", "effect"]
        table = table.xs(0, level="control")
    one = cm.Study(C[0], a.replace(active=1), m.replace(control=0), y.replace(level=2))
    alone = [one.estimate(data[data["z"] == z], approach=approach).table for z in (0, 1)]
    pd.testing.assert_frame_equal(table.xs((1, 1, 2), level=[0, 1, 2]), alone[1], rtol=1e-3, atol=1e-6)

    compared, (first, second) = table.loc[("1 vs 0", 1, 2, "te")], (each.loc["te"] for each in alone)
    assert compared["estimate"] == pytest.approx(second["estimate"] / first["estimate"])
    relative = [row["std_error"] / row["estimate"] for row in (compared, first, second)]
    assert relative[0] == pytest.approx(np.hypot(*relative[1:]), rel=1e-3)


def test_a_continuous_exposure_gives_a_curve():
    world = World(mediators=("linear",), exposure="linear")
    study = world.study().replace(
        cm.Exposure("a", active=[3, 3.5, 4.5], reference=2.5), cm.Outcome("y", interaction=False)
    )
    curve = study.estimate(world.data(300)).table.xs("tnie", level="effect")["estimate"]
    np.testing.assert_allclose(curve / (curve.index - 2.5), curve[3.5])


def test_a_subgroup_may_lack_a_confounder_or_one_of_its_levels(cohort):
    data = cohort[(cohort["female"] == 0) | (cohort["site"] != "east")].assign(
        pregnant=lambda t: t["female"] * t["nausea"]
    )
    nodes = cm.Confounder("site"), cm.Exposure("treated"), cm.Mediator("marker", control=1), cm.Outcome("score")
    study = cm.Study(*cm.confounders("female", "pregnant"), *nodes)
    table = study.estimate(data, by="female").table
    for female, confounders in enumerate([(), cm.confounders("pregnant")]):
        alone = cm.Study(*confounders, *nodes).estimate(data[data["female"] == female]).table
        pd.testing.assert_frame_equal(table.loc[female], alone, rtol=1e-3, atol=1e-5)
    for at in ({"site": "east"}, {"pregnant": 1}):
        with pytest.raises(cm.OptionError, match="a subgroup of 'female' lacks"):
            study.estimate(data, by="female", at=at)


def test_what_the_reader_warns_of_stays_with_the_result(cohort, tmp_path):
    cohort.assign(site=cohort["site"].mask(cohort.index < 50, cohort["site"].str.upper())).to_csv(tmp_path / "a.csv")
    study = cm.Study(cm.Confounder("site"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))
    assert "site" in study.estimate(tmp_path / "a.csv").warnings[0]
    assert study.recommend(tmp_path / "a.csv").best == "regression"
