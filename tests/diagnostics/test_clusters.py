"""A slope that differs within and between clusters, or from one to the next, gets the advice that mends it."""

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.diagnostics.test_checks import as_advised, errors
from tests.diagnostics.worlds import analyse, diary


def study(random=(), **design):
    nodes = cm.Mediator("m", random=random), cm.Outcome("y", random=random)
    return cm.Study(cm.Confounder("c"), cm.Exposure("a"), *nodes, design={"cluster": "g", **design})


def follow(declared, data, **options):
    """What was said at first, and the result of doing as it says, which must raise no warning."""
    said = analyse(declared, data, **options)[1]
    declared, advised = as_advised(declared, said)
    result, still = analyse(declared, data, **{**options, **advised})
    assert not still
    return " ".join(said), result


@pytest.mark.parametrize("trait", [lambda u: -0.8 * u, lambda u: u**2 - 0.3 * u], ids=["straight", "curved"])
def test_a_trait_behind_mediator_and_outcome_is_advised_within_and_no_spline(trait):
    said, result = follow(study(), diary(np.random.default_rng(1), 600, 5, trait=trait))
    assert 'variation="within"' in said and "formula" not in said
    assert errors(result, pd.Series({"pnde": 0.2, "tnie": 0.2})) < 3


def test_an_exposure_of_whole_clusters_is_advised_between():
    rng, g = np.random.default_rng(2), np.repeat(np.arange(200), 10)
    m = rng.normal(rng.normal(0, 0.5, 200)[g] + 0.6 * (g % 2))
    y = rng.normal(0.2 * m + 0.5 * np.bincount(g, m)[g] / 10)
    said, result = follow(study(), pd.DataFrame({"g": g, "c": rng.normal(size=2000), "a": g % 2, "m": m, "y": y}))
    assert 'variation="between"' in said
    assert errors(result, pd.Series({"pnde": 0, "tnie": 0.42})) < 3


def test_a_surveys_sampling_units_get_a_note():
    data = diary(np.random.default_rng(3), 400, 5, trait=lambda u: -0.8 * u).assign(w=lambda d: 1 + d.g % 3)
    result, said = analyse(study(weights="w"), data)
    assert not said and any('variation="within"' in text for text in result.notes)


def test_slopes_that_covary_are_advised_as_random_terms():
    data = diary(np.random.default_rng(4), 150, 12, slopes=[[0.25, 0.2], [0.2, 0.25]])
    said, result = follow(study(["1"]), data, inference="delta")
    assert 'random=["1", "a"]' in said and 'random=["1", "m"]' in said
    assert errors(result, pd.Series({"tnie": 0.4})) < 3


def test_a_varying_slope_is_flagged_only_where_the_errors_leave_it_out():
    data = diary(np.random.default_rng(5), 80, 20, slopes=[[0.5, 0], [0, 0]])
    assert "times as large" in " ".join(analyse(study(["1"]), data, inference="delta")[1])
    assert not analyse(study(), data)[1]


def test_sound_crossed_clusters_give_no_evidence():
    rng, (person, word) = np.random.default_rng(6), np.divmod(np.arange(3000), 50)

    def noise():
        return rng.normal(rng.normal(size=60)[person] + rng.normal(size=50)[word])

    data = pd.DataFrame({"g": person, "word": word, "c": noise(), "a": rng.integers(2, size=3000)})
    data = data.assign(m=0.5 * data["a"] + noise(), y=lambda d: 0.4 * d.m + noise())
    assert analyse(study(cluster=["g", "word"]), data)[0].checks.query("shift != 0")["p_value"].min() > 0.05


def test_clusters_that_were_not_declared_are_suspected_before_a_code():
    data = diary(np.random.default_rng(7), 100, 10, trait=lambda u: -u).assign(c=lambda d: 20 + d.g % 40)
    said = analyse(study().replace(design=None), data)[1]
    assert said[0].index('design={"cluster": ...}') < said[0].index("categorical=True")
