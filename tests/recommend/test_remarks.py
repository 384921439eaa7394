"""The recommendation looks at the data, and what would surprise a user is said."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm


def study(mediator, outcome, *others):
    return cm.Study(*cm.confounders("age", "female"), cm.Exposure("treated"), *others, mediator, outcome)


USUAL = study(cm.Mediator("marker"), cm.Outcome("score"))


def test_the_reason_is_about_this_graph_and_these_data(cohort):
    reasons = [USUAL.recommend(cohort.head(rows)).reasons["regression"] for rows in (300, 1000)]
    assert "300 rows" in reasons[0] and "1,000 rows" in reasons[1] and "marker" in reasons[1]
    confounded = study(cm.Mediator("marker"), cm.Outcome("score"), cm.PostConfounder("nausea")).recommend(cohort)
    assert "nausea" in confounded.reasons[confounded.best]


@pytest.mark.parametrize(
    ("declared", "draw", "better"),
    [
        ("poisson", lambda rng: rng.negative_binomial(0.7, 0.2, 1000), "negbin"),
        ("poisson", lambda rng: rng.integers(2, size=1000) * rng.poisson(6, 1000), "zip"),
        ("linear", lambda rng: rng.lognormal(size=1000), "lognormal"),
        ("linear", lambda rng: rng.beta(0.5, 2, 1000), "fractional"),
    ],
)
def test_a_better_family_is_named(cohort, declared, draw, better):
    data = cohort.assign(m=draw(np.random.default_rng(1)))
    assert f'family="{better}"' in str(study(cm.Mediator("m", family=declared), cm.Outcome("improved")).recommend(data))
    assert "family=" not in str(USUAL.recommend(cohort))


def test_at_is_said_to_change_nothing_when_no_model_has_a_product(cohort):
    additive = USUAL.replace(cm.Outcome("score", interaction=False))
    young, old = (additive.estimate(cohort, at={"age": age}) for age in (40, 70))
    assert young.table.estimate["tnie"] == pytest.approx(old.table.estimate["tnie"])
    assert any("age" in note and "product" in note for note in young.notes)
    moderated = additive.replace(cm.Mediator("marker", formula="treated * age + female"))
    assert not any("product" in note for note in moderated.estimate(cohort, at={"age": 40}).notes)


def test_what_delayed_entry_assumes_is_said(cohort):
    late = study(cm.Mediator("marker"), cm.Outcome("months", family="coxph", event="died", entry="entry"))
    notes = late.estimate(cohort.assign(entry=np.minimum(cohort["months"] / 2, 3)), horizon=24).notes
    assert any("chance of surviving to its entry" in note for note in notes)


def test_the_log_of_a_normal_mediator_points_to_lognormal(cohort):
    logged = study(cm.Mediator("m", family="linear"), cm.Outcome("score", formula="treated + log(m) + age + female"))
    with pytest.raises(cm.CausalMedError, match="lognormal"):
        logged.estimate(cohort.assign(m=np.exp(cohort["marker"] / 2)))


def test_the_natural_effect_model_honours_no_interaction(shared):
    """The figures are those of Steen and others (2017), on the log odds scale."""
    published = cm.Study(
        *cm.confounders("gender", "educ", "age"),
        cm.Exposure("attbin", family="logistic"),
        cm.Mediator("negaff", family="linear"),
        cm.Outcome("UPB", family="logistic", interaction=False),
    )
    table = published.estimate(shared("upb.csv"), approach="natural_effect", at="mean").table
    np.testing.assert_allclose(np.log(table.estimate[["pnde", "tnie"]]), [0.4015, 0.3407], atol=1e-4)


def test_crossed_random_effects_are_refused_by_name(schools):
    with pytest.raises(cm.CausalMedError, match=r"(?i)crossed"):
        cm.Study(
            cm.Exposure("support", family="linear"),
            cm.Mediator("effort", family="linear", random=["1 | school", "1 | teacher"]),
            cm.Outcome("mark"),
            design={"cluster": "school"},
        ).estimate(schools)


def test_oversampling_the_exposed_is_not_poor_overlap():
    c, m, y = np.random.default_rng(1).standard_normal((3, 600))
    data = pd.DataFrame({"c": c, "a": [0, 1] * 300, "m": m, "y": y, "w": [20, 1] * 300})
    nodes = cm.Confounder("c"), cm.Exposure("a"), cm.Mediator("m"), cm.Outcome("y")
    assert "overlap" not in str(cm.Study(*nodes, design={"weights": "w"}).recommend(data))
