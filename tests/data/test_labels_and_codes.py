"""Labels, orders, codes for missing values, single precision, dates and the coding of events."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import causalmed as cm
from causalmed.data.missing_codes import missing_code_advice

TABLES = Path(__file__).parents[1] / "files" / "tables"
CLEAN = pd.read_csv(TABLES / "clean.csv")
GRADES = ["low", "medium", "high"]
ORDERED = CLEAN.assign(grade=pd.Categorical(CLEAN["grade"], ["none", *GRADES], ordered=True))


def study(*confounders, exposure=None, mediator=None, outcome=None):
    return cm.Study(
        *(cm.Confounder(each) if isinstance(each, str) else each for each in confounders or ["age"]),
        exposure or cm.Exposure("treated", active=1, reference=0),
        mediator or cm.Mediator("stress", family="linear", control=5),
        outcome or cm.Outcome("score", family="linear"),
    )


def estimate(model, data, **options):
    return model.estimate(data, checks=False, **options)


def assert_same(found, expected):
    assert found.details.rows == expected.details.rows
    np.testing.assert_allclose(found.table[["estimate", "std_error"]], expected.table[["estimate", "std_error"]], 1e-6)


def with_term(term, *confounders):
    """A study in which the confounders enter only through this term."""
    return study(
        *confounders,
        mediator=cm.Mediator("stress", family="linear", control=5, formula="treated"),
        outcome=cm.Outcome("score", family="linear", formula=f"treated * stress + I({term})"),
    )


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "survey.sav"
    codes = CLEAN.assign(treated=CLEAN["treated"] + 1, grade=CLEAN["grade"].map({"low": 1, "medium": 2, "high": 5}))
    labels = {
        "treated": {1: "usual care", 2: "coaching"},
        "grade": {1: "low", 2: "medium", 5: "high"},
        "rating": {code: str(10 * code) for code in range(1, 8)} | {1: "never", 7: "always"},
    }
    titles = {"treated": "Trial arm", "score": "Symptom score", "age": "Same", "stress": "Same"}
    pyreadstat.write_sav(codes, str(path), variable_value_labels=labels, column_labels=titles)
    return path


@pytest.mark.parametrize("term", ['grade >= "medium"', '"low" < grade', '"none" <= grade <= "low"', 'grade != "LOW"'])
@pytest.mark.sampled
def test_ordered_categories_compare_by_their_order(term):
    expected = estimate(with_term('grade == "low"', "grade"), CLEAN)
    assert_same(estimate(with_term(term, "grade"), ORDERED), expected)
    assert_same(estimate(with_term(term, cm.Confounder("grade", levels=["none", *GRADES])), CLEAN), expected)


@pytest.mark.parametrize("subset", ['grade >= "medium"', "grade > 1"])
def test_a_subset_follows_the_same_order(labelled, subset):
    expected = estimate(study("age", "grade"), CLEAN[CLEAN["grade"] != "low"])
    arm = cm.Exposure("treated", active=2, reference=1)
    assert_same(estimate(study("age", "grade", exposure=arm), labelled, subset=subset), expected)
    declared = study("age", cm.Confounder("grade", levels=GRADES))
    assert_same(estimate(declared, CLEAN, subset='grade >= "medium"'), expected)


def test_the_reference_of_an_exposure_does_not_change_its_order():
    def model(term):
        exposure = cm.Exposure("grade", family="multinomial", active="low", reference="high")
        return study(exposure=exposure, outcome=cm.Outcome("score", formula=f"I({term}) * stress + age"))

    assert_same(estimate(model('grade > "low"'), ORDERED), estimate(model('grade != "low"'), CLEAN))


def test_two_ordered_columns_compare_by_their_order():
    data = ORDERED.assign(before=ORDERED["grade"].array[::-1])
    data["rose"] = data["grade"] > data["before"]
    assert_same(
        estimate(with_term("grade > before", "grade", "before"), data, approach="regression"),
        estimate(with_term("rose", "grade", "before", "rose"), data, approach="regression"),
    )


@pytest.mark.parametrize(
    ("term", "message"), [('grade >= "medium"', "have no order.*`levels`"), ('grade != "lwo"', "Did you mean 'low'")]
)
def test_a_comparison_that_cannot_be_meant_is_refused(term, message):
    with pytest.raises(cm.DataError, match=message):
        estimate(with_term(term, "grade"), CLEAN)


@pytest.mark.parametrize("term", ['grade >= "medium"', "grade >= 2", "minimum(grade, 2)"])
@pytest.mark.parametrize("family", [None, "linear"])
@pytest.mark.covering
def test_a_formula_takes_codes_or_labels(labelled, term, family):
    arm = cm.Exposure("treated", active=2, reference=1)
    found = estimate(with_term(term, cm.Confounder("grade", family=family)).replace(arm), labelled)
    assert_same(found, estimate(with_term('grade == "low"', "grade"), CLEAN))


@pytest.mark.parametrize(("active", "reference", "control"), [(2, 1, 7), ("coaching", "usual care", "always")])
def test_a_labelled_scale_is_analysed_by_its_codes(labelled, active, reference, control):
    exposure = cm.Exposure("treated", active=active, reference=reference)
    found = estimate(
        study(exposure=exposure, mediator=cm.Mediator("rating", family="linear", control=control)), labelled
    )
    assert_same(found, estimate(study(mediator=cm.Mediator("rating", family="linear", control=7)), CLEAN))
    assert (found.details.active, found.details.reference) == (["coaching"], "usual care")
    assert "7 = always" in " ".join(found.notes)


def test_a_labelled_column_of_weights_gives_its_codes(labelled):
    model = study().replace(design={"weights": "rating"})
    found = estimate(model.replace(cm.Exposure("treated", active=2, reference=1)), labelled)
    assert_same(found, estimate(model, CLEAN))


def test_labelled_visits_keep_the_order_of_their_codes_when_one_lacks_a_level(tmp_path):
    later = CLEAN["grade"].map({"low": 1, "medium": 2, "high": 3})
    codes = CLEAN.assign(first=later.clip(upper=2).to_numpy()[::-1], later=later)
    labels = {name: dict(enumerate(GRADES, 1)) for name in ("first", "later")}
    pyreadstat.write_sav(codes, str(tmp_path / "t.sav"), variable_value_labels=labels)
    model = study(mediator=cm.Mediator("g", family="ordinal", visits=[0, 1], columns=["first", "later"]))
    found, expected = (estimate(model, data, approach="gformula") for data in (tmp_path / "t.sav", codes))
    np.testing.assert_allclose(found.means["estimate"]["y10"], expected.means["estimate"]["y10"], rtol=1e-8)


def test_variable_labels_are_the_default_labels(labelled):
    model = study(exposure=cm.Exposure("treated", reference=1), outcome=cm.Outcome("score", label="Own"))
    found = estimate(model, labelled)
    assert [node.title for node in found.study.nodes] == ["age", "Trial arm", "stress", "Own"]
    assert "Trial arm" in str(found) and "coaching" in str(found)
    assert model.graph.exposure.label is None


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("age", [999]),
        ("age", [98, 99]),
        ("stress", [-9]),
        ("rating", [-9, 99]),
        ("rating", [9]),
        ("grade", ["Refused"]),
    ],
)
@pytest.mark.sampled
def test_the_advice_on_a_likely_code_gives_the_right_answer(column, codes, tmp_path):
    rows = CLEAN.index < 6
    data = CLEAN.assign(**{column: CLEAN[column].mask(rows, pd.Series(codes * len(CLEAN)))})
    model = study("age", "rating", "grade")
    assert [f"missing_codes={codes}" in text for text in estimate(model, data).warnings] == [True]
    assert not estimate(model.replace(model.graph[column].replace(missing_codes=[])), data).warnings

    model = model.replace(model.graph[column].replace(missing_codes=codes))
    model.save(tmp_path / "study.yaml")
    data.to_csv(tmp_path / "data.csv")
    before = data.copy()
    for source in (data, tmp_path / "data.csv"):
        found = estimate(cm.Study.load(tmp_path / "study.yaml"), source, missing="drop")
        assert_same(found, estimate(model, CLEAN[~rows]))
        assert "missing_codes" not in " ".join(found.warnings)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("code", [9, "refused"])
def test_a_labelled_refusal_is_declared_by_its_code_or_its_label(code):
    path = TABLES / "refused_level.sav"
    assert "missing_codes=['Refused']" in estimate(study("smoker"), path).warnings[0]
    expected = estimate(study("smoker"), CLEAN, missing="drop")
    for source in (path, cm.read_table(path)):
        assert_same(estimate(study(cm.Confounder("smoker", missing_codes=code)), source, missing="drop"), expected)


def test_a_refusal_of_the_column_gives_the_advice_too():
    with pytest.raises(cm.DataError, match=r"whole numbers.*missing_codes=\[-9\]"):
        estimate(study(mediator=cm.Mediator("visits", family="poisson")), CLEAN.replace({"visits": {5: -9}}))


def test_a_declared_code_is_missing_in_another_population_too():
    other = pd.DataFrame({"age": [40, 50, 999] + [60] * 40})
    with pytest.raises(cm.DataError, match="The `population` table lacks 'age' in 1 row"):
        estimate(study(cm.Confounder("age", missing_codes=[999])), CLEAN, population=other)


def test_ordinary_columns_are_seldom_taken_to_hold_codes():
    rng = np.random.default_rng(0)
    draws = [
        lambda n: rng.poisson(rng.uniform(0.5, 4), n),
        lambda n: rng.negative_binomial(1, rng.uniform(0.05, 0.6), n),
        lambda n: rng.integers(18, 100, n),
        lambda n: rng.normal(rng.uniform(-3, 8), rng.uniform(1, 4), n).round(),
        lambda n: rng.lognormal(3, 0.6, n).round(),
        lambda n: rng.choice([-1, 0, 1], n),
        lambda n: rng.integers(1, 10, n),
    ]
    columns = [pd.Series(draw(size)) for draw in draws for size in (40, 200, 2000) for _ in range(25)]
    assert np.mean([bool(missing_code_advice(cm.Confounder("x"), column, {})) for column in columns]) < 0.005


@pytest.fixture(scope="module")
def by_dose():
    outcome = cm.Outcome("score", formula="treated * dose + age")
    model = study(mediator=cm.Mediator("dose", family="ordinal", control=0.2), outcome=outcome)
    return estimate(model, CLEAN), estimate(with_term("dose > 0.2", "dose"), CLEAN)


@pytest.mark.parametrize(
    "change",
    [
        lambda dose: dose.astype("float32"),
        lambda dose: dose.astype("Float32"),
        lambda dose: dose.astype("float32[pyarrow]"),
        lambda dose: dose.astype("float16"),
        lambda dose: dose.astype("float32").astype(float),
        lambda dose: dose.astype("float32").astype("category"),
    ],
)
def test_a_single_precision_value_equals_the_one_that_was_typed(change, by_dose):
    data = CLEAN.assign(dose=change(CLEAN["dose"]))
    for expected in by_dose:
        assert_same(estimate(expected.study, data), expected)


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        (lambda dates: dates, "2021-06-13"),
        (lambda dates: dates.dt.date, "2021-06-13"),
        (lambda dates: dates.dt.strftime("%d/%m/%Y"), "13/06/2021"),
        (lambda dates: dates.dt.strftime("%d%b%Y"), "13Jun2021"),
        (lambda dates: dates - pd.Timestamp(2021, 1, 1), "163 days"),
    ],
)
def test_dates_are_refused_with_a_value_and_its_row(change, shown):
    dates = pd.Timestamp(2021, 1, 1) + pd.to_timedelta(CLEAN["start"], "D")
    for model in (study("start"), study(mediator=cm.Mediator("start", family="linear"))):
        with pytest.raises(cm.DataError, match=f"'start' holds .* such as {shown} in row 100,"):
            estimate(model, CLEAN.assign(start=change(dates)).set_axis(CLEAN.index + 100))


def test_an_event_may_be_coded_as_r_takes_it_or_in_words():
    model = study(outcome=cm.Outcome("days", family="coxph", event="died"))
    expected, found = estimate(model, CLEAN), estimate(model, CLEAN.assign(died=CLEAN["died"] + 1))
    assert_same(found, expected)
    assert "2 was taken as the event" in " ".join(found.warnings)
    assert_same(estimate(model, CLEAN.assign(died=np.where(CLEAN["died"], "died", "survived"))), expected)
    backwards = CLEAN.assign(died=2 - CLEAN["died"])
    backwards.attrs["value_labels"] = {"died": {1: "Dead", 2: "Alive"}}
    assert_same(estimate(model, backwards), expected)
    backwards.attrs["value_labels"] = {"died": {1: "Relapse", 2: "Remission"}}
    with pytest.raises(cm.DataError, match="the value that marks the event"):
        estimate(model, backwards)
