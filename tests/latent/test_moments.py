"""A published matrix in place of the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import wishart

import causalmed as cm
from tests.latent.questionnaires import scale

pytestmark = pytest.mark.filterwarnings("error::causalmed.CausalMedWarning")

STUDY = cm.Study(
    cm.Exposure("a", active=1, reference=0), cm.Mediator("m"), cm.Outcome("y", family="linear", interaction=False)
)
NAMES = ["a", "m", "y"]
WHOLE = pd.DataFrame([[1, 0.4, -0.3], [0.4, 1, 0.5], [-0.3, 0.5, 1]], NAMES, NAMES)


def test_moments_give_what_the_delta_method_gives_on_the_rows():
    data = cm.datasets.load("scales")
    study = cm.Study(
        cm.Confounder("age"),
        cm.Exposure("treated", family="linear", active=1, reference=0),
        *(cm.Mediator(name) for name in ("strain_score", "coping_score")),
        cm.Outcome("burnout_score", interaction=False),
    )
    data = data[list(study.graph.order)]
    result = study.estimate(cm.Moments(data.corr(), n=500, sds=data.std(), means=data.mean()), split="paths")
    on_rows = study.estimate(data, inference="delta", split="paths", checks=False)
    pd.testing.assert_frame_equal(result.table, on_rows.table, rtol=1e-5)
    assert result.details.from_moments


def test_with_a_reliability_the_errors_are_those_of_normal_samples():
    study = STUDY.replace(cm.Mediator("m", reliability=0.8))
    row = study.estimate(cm.Moments(WHOLE, n=2000)).table.loc["tnie"]

    def effect(covariance):
        true = covariance * (1 - np.diag([0, 0.2, 0]))
        return true[..., 0, 1] / true[..., 0, 0] * np.linalg.solve(true[..., :2, :2], true[..., :2, 2:])[..., 1, 0]

    assert row.estimate == pytest.approx(effect(WHOLE.to_numpy()))
    assert row.std_error == pytest.approx(effect(wishart.rvs(2000, WHOLE / 2000, 40_000, 0)).std(), rel=0.015)


def test_each_of_two_outcomes_has_the_errors_of_its_own_study():
    names = ["demand_score", "strain_score", "burnout_score", "coping_score"]
    moments = cm.Moments(cm.datasets.load("scales")[names].corr(), n=500)
    nodes = [cm.Exposure(names[0], per=1), cm.Mediator(names[1], reliability=0.8)]
    nodes += [cm.Outcome(name, interaction=False) for name in names[2:]]
    both, single = (cm.Study(*each).estimate(moments).table for each in (nodes, nodes[:3]))
    np.testing.assert_allclose(both.loc[(names[2], "tnie")][:2], single.loc["tnie"][:2], rtol=1e-4)


def test_the_items_covariances_give_what_their_rows_do():
    data = cm.datasets.load("scales")
    study = cm.Study(
        cm.Exposure("treated", family="linear", active=1, reference=0),
        scale(cm.Mediator, "strain"),
        scale(cm.Outcome, "burnout", interaction=False),
    )
    data = data.drop(columns=data.filter(like="score").columns)
    rows, matrix = (study.estimate(each, checks=False) for each in (data, cm.Moments(data.cov(), n=500)))
    assert matrix.table.estimate["tnie"] == pytest.approx(rows.table.estimate["tnie"], rel=1e-6)
    assert matrix.table.std_error["tnie"] == pytest.approx(rows.table.std_error["tnie"], rel=0.1)


@pytest.mark.parametrize(
    ("matrix", "names"),
    [
        ([[1], [0.4, 1], [-0.3, 0.5, 1]], NAMES),
        ([[0.4], [-0.3, 0.5]], NAMES),
        ({"a": ["—"], "m": [".40**", "—"], "y": ["−.30*", ".50***", "—"]}, None),
        (WHOLE.where(np.tri(3, dtype=bool)), None),
        (WHOLE.where(np.tri(3, dtype=bool)).T, None),
        (WHOLE.iloc[::-1], None),
        (WHOLE.where(np.tri(3, k=-1, dtype=bool))[["a", "m"]], None),
        (np.tril(WHOLE), NAMES),
        (WHOLE.to_dict(), None),
    ],
)
def test_a_triangle_is_read_as_it_is_printed(matrix, names):
    pd.testing.assert_frame_equal(cm.Moments(matrix, n=50, names=names).covariance, WHOLE)


@pytest.mark.parametrize(
    ("matrix", "arguments", "words"),
    [
        ({"a": [1], "m": [0.9, 1], "y": [-0.9, 0.9, 1]}, {}, "not positive definite.*'a', 'm' and 'y'"),
        ({"a": [1, 0.2], "m": [0.3, 1]}, {}, "two different numbers for 'a' with 'm'"),
        ({"a": [1], "m": [0.4, 1], "y": [None, 0.5, 1]}, {}, "no number for 'a' with 'y'"),
        ({"a": [1], "m": [0.4, "(.85)"]}, {}, "give it to the node as `reliability`"),
        ({"a": [1], "m": [0.4, 1], "y": [0.5, 1]}, {}, "square or a lower triangle"),
        ([[1], [0.4, 1]], {}, "need a name each"),
        (WHOLE, {"n": 4}, "a whole number above 4"),
        (2 * WHOLE, {"sds": [1, 2, 3]}, "`sds` are for correlations"),
        (WHOLE, {"sds": {"a": 1}}, "`sds` needs a number for each"),
        (WHOLE, {"sds": [1, 0, 1]}, "that of 'm' is not"),
    ],
)
def test_a_faulty_matrix_is_refused(matrix, arguments, words):
    with pytest.raises(cm.DataError, match=words):
        cm.Moments(matrix, **{"n": 100} | arguments)


@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        (STUDY.replace(cm.Outcome("y")), {}, "interaction=False"),
        (STUDY.replace(cm.Outcome("y", family="logistic")), {}, "The family 'logistic' of 'y' needs rows"),
        (STUDY.replace(cm.Mediator("m", formula="I(a**2)")), {}, "of 'm' needs rows"),
        (cm.Study(cm.Confounder("age"), *STUDY.nodes), {}, "The matrix has no variable 'age'"),
        (STUDY.replace(design={"weights": "w"}), {}, "`design` needs rows"),
        (STUDY, {"inference": "bootstrap"}, "inference='bootstrap' needs rows"),
        (STUDY.replace(cm.Exposure("a", active=cm.Rule("a**2"), reference=0)), {}, "The rule of 'a' needs rows"),
        (STUDY, {"subset": "a > 0"}, "`subset` needs rows"),
        (STUDY, {"approach": "iorw"}, "The approach 'iorw' needs rows"),
    ],
)
def test_what_needs_rows_is_refused(study, options, words):
    with pytest.raises(cm.CausalMedError, match=words):
        study.estimate(cm.Moments(WHOLE, n=100), **options)


@pytest.mark.parametrize("matrix", [WHOLE, 4 * WHOLE, WHOLE.reset_index(), (4 * WHOLE).reset_index(drop=True)])
def test_a_matrix_is_not_taken_for_people(matrix):
    with pytest.raises(cm.DataError, match=r"cm\.Moments"):
        STUDY.estimate(matrix)


def test_nor_is_a_file_of_correlations(tmp_path):
    cm.datasets.load("scales").set_axis([*NAMES, *range(19)], axis=1).corr().to_csv(tmp_path / "matrix.csv")
    with pytest.raises(cm.DataError, match=r"cm\.Moments"):
        STUDY.estimate(tmp_path / "matrix.csv")
