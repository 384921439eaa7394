"""Nodes that are measured again and again."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import causalmed as cm
from tests.simulated import errors_off, figures, repeated

QUIET = {"checks": False}
C, Y = cm.Confounder("c"), cm.Outcome("y", family="linear")


def nodes(visits=(0, 1, 2), **mediator):
    return [
        C,
        repeated(cm.Confounder, "l", visits, family="linear"),
        repeated(cm.Exposure, "a", visits),
        repeated(cm.Mediator, "m", visits, family="linear", **mediator),
    ]


def cohort(seed, size, visits=(0, 1, 2), direct=None, mediated=None):
    """Each visit has l, then a, then m. `direct` and `mediated` set the exposures that the rest and m see."""
    rng = np.random.default_rng(seed)
    data, (ell, a, m) = {"c": rng.normal(size=size)}, np.zeros((3, size))
    for t in visits:
        ell = rng.normal(0.5 * ell - 0.4 * a + 0.3 * m + 0.2 * data["c"], 0.8)
        chance = rng.random(size) < expit(-0.6 + 1.2 * a - 0.5 * ell)
        a = chance * 1.0 if direct is None else np.full(size, direct)
        m = rng.normal(0.4 * m + 0.5 * (a if mediated is None else mediated) + 0.3 * ell, 0.7)
        data |= {f"l{t}": ell, f"a{t}": a, f"m{t}": m}
    return rng, pd.DataFrame(data)


def score(d):
    return 0.2 * (d.a0 + d.a1 + d.a2) + 0.3 * d.m1 + 0.5 * d.m2 + 0.4 * d.l2 + 0.3 * d.c


def scored(seed, size):
    rng, data = cohort(seed, size)
    return data.assign(y=rng.normal(score(data)))


def on_own_history(mean):
    y00, y10, y11 = (np.mean(mean(cohort(0, 100_000, direct=i, mediated=j)[1])) for i, j in [(0, 0), (1, 0), (1, 1)])
    return {"pnde": y10 - y00, "tnie": y11 - y10}


def long_table(wide):
    stacked = pd.wide_to_long(wide.assign(id=range(len(wide))), ["l", "a", "m"], "id", "wave")
    return stacked.reset_index().sample(frac=1, random_state=1)


def by_row(declared):
    return [node.replace(columns=None, time="wave", subject="id") if node.visits else node for node in declared]


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_the_draw_on_a_persons_own_history_is_right_and_adds_up(family):
    rng, data = cohort(1, 5000)
    mean = score if family == "linear" else lambda d: expit(score(d))
    data["y"] = rng.normal(mean(data)) if family == "linear" else rng.binomial(1, mean(data))
    result = cm.Study(*nodes(), Y.replace(family=family)).estimate(data, draw="history", scale="additive", **QUIET)
    assert errors_off(result, on_own_history(mean)) < 3
    np.testing.assert_allclose(figures(result, "te"), figures(result, "ate"))


def test_in_linear_models_a_marginal_draw_equals_a_twins():
    declared, data = cm.Study(*nodes(), Y.replace(interaction=False)), scored(2, 300)
    twin, anyone = (declared.estimate(data, draw=draw, **QUIET) for draw in ("conditional", "marginal"))
    np.testing.assert_allclose(figures(anyone), figures(twin), rtol=1e-3)


def test_a_long_table_gives_what_the_wide_one_does():
    wide = scored(3, 300)
    found = cm.Study(*by_row(nodes()), Y).estimate(long_table(wide), **QUIET)
    np.testing.assert_allclose(figures(found), figures(cm.Study(*nodes(), Y).estimate(wide, **QUIET)))


def test_a_formula_applies_at_every_visit():
    data = scored(4, 400)
    declared = cm.Study(
        *nodes(formula="c + l + cumsum(a) + lag(m) + lag(l, 2)"), Y.replace(formula="c + l + a + cummean(m)")
    )
    models = declared.estimate(data, inference="none", **QUIET).models
    expected = {
        "m at 0": "m0 ~ c + l0 + a0",
        "m at 1": "m1 ~ c + l1 + I(a0 + a1) + m0",
        "m at 2": "m2 ~ c + l2 + I(a0 + a1 + a2) + m1 + l0",
        "y": "y ~ c + l2 + a2 + I((m0 + m1 + m2) / 3)",
    }
    for name, formula in expected.items():
        np.testing.assert_allclose(models[name].coefficients, smf.ols(formula, data).fit().params)


def test_nodes_may_have_different_visits():
    data = scored(5, 400)
    exposure, mediator = repeated(cm.Exposure, "a", (1, 2)), repeated(cm.Mediator, "m", (0, 2))
    result = cm.Study(C, exposure, mediator, Y.replace(interaction=False)).estimate(data, **QUIET)
    first, second = (smf.ols(f"{text} + c + m0 + a1 + a2", data).fit().params for text in ("m2 ~ 1", "y ~ m2"))
    assert result.table.loc["tnie", "estimate"] == pytest.approx((first["a1"] + first["a2"]) * second["m2"])


def test_declared_arrows_can_feed_back():
    graph = cm.Study(*nodes(), Y, edges="c -> l -> a -> m -> y; a -> y; m -> l").graph
    declared = cm.Study(*graph.nodes, edges=graph.edges)
    terms = declared.compile(scored(6, 300)).regressions
    assert "`l at 1` ~ c + `l at 0` + `m at 0`," in terms["l at 1"]


def test_few_rows_get_fewer_lags():
    visits = range(8)
    rng, data = cohort(7, 80, visits)
    result = cm.Study(*nodes(visits), Y).estimate(data.assign(y=rng.normal(data["m7"])), inference="none", **QUIET)
    assert result.details.lags == result.options["lags"] < 7
    assert any("too few for models of the whole history" in note for note in result.notes)


def test_the_kinds_of_inference_agree_on_a_history_that_is_sampled():
    rng, data = cohort(8, 600)
    data = data.assign(y=rng.normal(score(data)), **{f"l{t}": (data[f"l{t}"] > 0) * 1 for t in range(3)})
    declared = cm.Study(*nodes(), Y).replace(repeated(cm.Confounder, "l", family="logistic"))
    methods = "sandwich", cm.Bootstrap(replicates=150, seed=1), "delta"
    first, *others = (figures(declared.estimate(data, inference=each, lags=1, **QUIET)) for each in methods)
    np.testing.assert_allclose(others, [first, first], rtol=0.2)


def test_a_time_to_an_event_with_a_competing_one_and_dropout():
    def hazards(d, t):
        return 0.1 * np.exp(0.2 * d[f"a{t}"] + 0.4 * d[f"m{t}"] + 0.3 * d[f"l{t}"]), 0.1 * np.exp(0.3 * d[f"m{t}"])

    def incidence(d):
        free, risk = 1, 0
        for own, other in (hazards(d, t) for t in range(3)):
            risk, free = risk - free * own / (own + other) * np.expm1(-own - other), free * np.exp(-own - other)
        return risk

    rng, data = cohort(9, 4000)
    end, status, left = np.full(4000, 3.0), np.zeros(4000, int), np.zeros(4000, bool)
    for t in range(3):
        data.loc[left | (end <= t), [f"l{t}", f"a{t}", f"m{t}"]] = np.nan
        waits = rng.exponential(1 / np.column_stack(hazards(data.fillna(0), t)))
        now = (end == 3) & (waits.min(1) < 1)
        end[now], status[now] = t + waits.min(1)[now], waits.argmin(1)[now] + 1
        left |= rng.random(4000) < expit(data[f"m{t}"] - 2.5)
    declared = cm.Study(*nodes(), cm.CompetingEvent("status", level=2), cm.Outcome("y", family="coxph", event="status"))
    result = declared.estimate(data.assign(y=end, status=status), horizon=3, missing="dropout", **QUIET)
    assert result.details.draw == "history"
    assert errors_off(result, on_own_history(incidence)) < 3


@pytest.mark.parametrize(
    ("affects", "identified"),
    [(["m", "y"], {"total"}), (["l", "y"], {"total", "controlled", "interventional"}), (["a", "y"], set())],
)
def test_identification_is_sequential(affects, identified):
    verdict = cm.Study(*nodes(), Y, cm.Unmeasured("u", affects=affects)).identify()
    assert set(verdict.identified) == identified
    assert affects[0] == "l" or f"{affects[0]} at 0 <- u -> y" in str(verdict)


def test_a_study_and_its_result_are_saved(tmp_path):
    declared = cm.Study(*nodes(), Y).replace(repeated(cm.Exposure, "a", active=cm.Rule("l < 0"), reference=0))
    declared.save(tmp_path / "study.yaml")
    assert cm.Study.load(tmp_path / "study.yaml") == declared
    result = declared.estimate(scored(10, 200), lags=1, inference="none", **QUIET)
    result.save(tmp_path / "result.json")
    loaded = cm.Result.load(tmp_path / "result.json")
    assert str(loaded) == str(result) and loaded.details.visits == [0, 1, 2]


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (
            lambda d: cm.Study(*by_row(nodes()), Y).estimate(long_table(d).iloc[[0, *range(300)]]),
            "are repeated in 2 rows",
        ),
        (lambda d: cm.Study(*nodes(formula="a + lag(c)"), Y), "one node that has `visits`"),
        (lambda d: cm.Study(*nodes(formula="a + y"), Y), "'y', which does not come before it at any visit"),
        (
            lambda d: cm.Study(*nodes(formula="a + zz"), Y),
            "not a measured node. Choose from 'c', 'l'(, 'a')? or '.'[.]",
        ),
        (lambda d: cm.Study(*nodes(control=cm.Rule("y")), Y), "reads 'y', which comes later"),
        (
            lambda d: cm.Study(C, repeated(cm.Exposure, "a", (1, 2)), cm.Mediator("m0"), repeated(cm.Outcome, "l")),
            "only before",
        ),
        (lambda d: cm.Study(*nodes(), Y).estimate(d, approach="regression"), "several visits.*Use 'gformula'"),
        (lambda d: cm.Study(*nodes(), Y).estimate(d, split="through"), "leave out `split`"),
        (lambda d: cm.Study(*nodes(), Y).estimate(d, lags=1.5), "whole number"),
        (lambda d: cm.Study(*nodes(), Y).estimate(d.assign(m1=d["m1"].mask(d.index < 3))), r"m at 1 \(3\)"),
    ],
)
def test_refusals(run, words):
    with pytest.raises(cm.CausalMedError, match=words):
        run(scored(11, 100))


def test_a_confounder_listed_between_mediators_keeps_its_numbers_and_warns():
    data, (first, second), between = scored(12, 200), map(cm.Mediator, ("m0", "m1")), cm.PostConfounder("l1")
    orders = [first, between, second], [between, first, second]
    moved, listed = (cm.Study(cm.Exposure("a0"), *each, Y).estimate(data, **QUIET) for each in orders)
    np.testing.assert_allclose(figures(moved), figures(listed))
    assert "'l1' is listed after 'm0'" in moved.warnings[0] and not listed.warnings


def long_waves():
    waves = cm.datasets.load("waves").head(300)
    return pd.wide_to_long(waves, ["smoke", "bp", "mood"], i="id", j="year").reset_index()


def over_years(*, first=0, outcome=(4,)):
    layout = {"time": "year", "subject": "id"}
    return cm.Study(
        cm.Exposure("smoke", visits=[first, 2, 4], **layout),
        cm.Mediator("bp", family="linear", visits=[0, 2, 4], **layout),
        cm.Outcome("mood", visits=outcome, **layout),
    )


def test_an_earlier_value_that_stands_in_for_a_missing_one_is_warned_of():
    left = long_waves().query("id > 40 or year < 4")
    options = {"missing": cm.Impute(imputations=2, seed=1), "inference": "none", "checks": False}
    with pytest.warns(cm.CausalMedWarning, match="For 40 subjects, 'mood' at 4 is a value that was measured by"):
        over_years().estimate(left, **options)
    blanked = left.assign(mood=left["mood"].where(left["year"] == 4))
    for study, data in ((over_years(), blanked), (over_years(outcome=(0, 2, 4)), left)):
        assert not study.estimate(data, missing="dropout", checks=False).warnings


def test_visits_that_are_not_the_tables_times_are_refused_with_those_times():
    with pytest.raises(cm.DataError, match=r"Nobody has 'smoke' by its visit at -1.*'year' is '0', '2' and '4'"):
        over_years(first=-1).estimate(long_waves())
    with pytest.raises(cm.DataError, match="The `time` column 'year' holds 'W0'"):
        over_years().estimate(long_waves().assign(year=lambda t: "W" + t["year"].astype(str)))


def test_a_hazards_formula_that_leaves_out_a_confounder_is_warned_of():
    rng, data = cohort(13, 200)
    data = data.assign(y=rng.exponential(3, 200), died=1)

    def omissions(formula):
        declared = cm.Study(*nodes(), cm.Outcome("y", family="coxph", event="died", formula=formula))
        return [
            text
            for text in declared.estimate(data, horizon=0.9, inference="none", **QUIET).warnings
            if "leaves out" in text
        ]

    assert "The formula of 'y' leaves out 'c' and 'l'" in omissions("a + m")[0]
    assert not omissions("c + lag(l) + a + cummean(m)")


def test_each_chance_of_staying_is_fitted_once():
    data = scored(14, 400)
    data = data.assign(m0=data["m0"].mask(data.index < 30), y=data["y"].mask(data.index < 60))
    declared = cm.Study(C, cm.Exposure("a0"), cm.Mediator("m0"), Y)
    models = declared.estimate(data, approach="weighting", missing="dropout", **QUIET).models
    assert sorted(name for name in models if "staying" in name) == ["staying to m0", "staying to y"]
