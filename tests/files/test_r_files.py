"""R's .rds and .RData files."""

import bz2
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import causalmed as cm
from tests.files import r_objects as r

pytestmark = pytest.mark.filterwarnings("error")

TRIAL = r.frame(2, age=r.reals([40, 50]), dose=r.integers([1, 2]))
SITES = r.frame(1, site=r.strings("north"), dose=r.integers([9]))


@pytest.fixture
def column(tmp_path):
    def column(value, **options):
        return cm.read_table(r.save(tmp_path / "t.rds", r.frame(3, x=value)), **options)["x"]

    return column


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (r.integers([1, None, 3]), [1, None, 3]),
        (r.integers([1, None, 0], kind=10), [True, None, False]),
        (r.strings("NA", None, "Zürich"), ["NA", None, "Zürich"]),
        (r.reals([1.5, 2, 3], class_=r.strings("difftime"), units=r.strings("days")), [1.5, 2, 3]),
        (r.reals([1, 2, 3], dim=r.integers([3, 1])), [1, 2, 3]),
        (r.reals(np.array([7, -(2**63), 2**60 + 1]).view(float), class_=r.strings("integer64")), [7, None, 2**60 + 1]),
        (r.compact("compact_intseq", r.reals([3, 10, -1])), [10, 9, 8]),
        (r.deferred_text(r.integers([4, None, 5])), ["4", None, "5"]),
        (r.integers([2, 3, None], levels=r.strings("a", "NA", None), class_=r.strings("factor")), ["NA", None, None]),
        (r.reals([1, 8, 99], na_values=r.reals([8]), na_range=r.reals([90, np.inf])), [1, None, None]),
        (r.reals([0, np.nan, 366], class_=r.strings("Date")), [pd.Timestamp(0), None, pd.Timestamp("1971-01-02")]),
    ],
    ids=lambda value: None if isinstance(value, list) else "",
)
def test_each_kind_of_vector_keeps_its_values(column, value, expected):
    assert [None if pd.isna(each) else each for each in column(value).tolist()] == expected


def test_a_factor_keeps_its_order_and_a_time_its_zone(column):
    grade = column(r.integers([3, 1, 1], levels=r.strings("low", "mid", "high"), class_=r.strings("ordered", "factor")))
    assert grade.dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert grade.tolist() == ["high", "low", "low"]
    times = column(r.reals([0, 60, 120], class_=r.strings("POSIXct", "POSIXt"), tzone=r.strings("Asia/Tokyo")))
    assert str(times[1]) == "1970-01-01 09:01:00+09:00"


def test_labels_are_kept_as_each_package_stores_them(tmp_path):
    codes = r.reals([2, 1], names=r.strings("yes", "no"))
    table = r.frame(
        2,
        {"variable.labels": r.strings("", "", "By foreign")},
        haven=r.reals([2, 1], labels=codes, label=r.strings("Smokes"), class_=r.strings("haven_labelled")),
        plain=r.reals([5, 6], label=r.strings("Age in years")),
        foreign=r.reals([1, 2], value__labels=codes),
    )
    found = cm.read_table(r.save(tmp_path / "t.rds", table))
    assert found.to_dict("list") == {"haven": ["yes", "no"], "plain": [5, 6], "foreign": ["no", "yes"]}
    assert found.attrs["variable_labels"] == {"haven": "Smokes", "plain": "Age in years", "foreign": "By foreign"}
    assert found.attrs["value_labels"]["haven"] == {1: "no", 2: "yes"}


def test_unmarked_text_in_a_code_page_is_announced(column):
    text = r.strings("Омск".encode("cp1251"), "a", "b")
    assert column(text, encoding="cp1251")[0] == "Омск"
    with pytest.warns(cm.CausalMedWarning, match="Windows-1252"):
        column(text)


def test_a_matrix_gives_columns_and_a_list_column_is_named(tmp_path):
    names = r.members(r.NOTHING, r.strings("time", "status"))
    matrix = r.reals([5, 6, 0, 1], dim=r.integers([2, 2]), dimnames=names)
    assert cm.read_table(r.save(tmp_path / "m.rds", matrix)).to_dict("list") == {"time": [5, 6], "status": [0, 1]}
    path = r.save(tmp_path / "t.rds", r.frame(2, y=matrix, notes=r.members(r.reals([1]), r.reals([2, 3]))))
    with pytest.warns(cm.CausalMedWarning, match="'notes'.*is a list.*left out"):
        assert list(cm.read_table(path)) == ["y.time", "y.status"]
    with pytest.raises(cm.DataError, match="'notes'"):
        cm.read_table(path, columns=["notes"])


@pytest.mark.parametrize("compress", [bytes, bz2.compress, lzma.compress])
def test_a_context_gives_its_only_table(tmp_path, compress):
    model = r.members(r.formula(), SITES, names=r.strings("call", "model"), class_=r.strings("lm"))
    path = r.save(tmp_path / "all.rda", {"fit": model, "f": r.formula(), "n": r.reals([2]), "trial": TRIAL}, compress)
    assert cm.read_table(path).to_dict("list") == {"age": [40, 50], "dose": [1, 2]}


def test_several_tables_are_named_and_one_can_be_chosen(tmp_path):
    path = r.save(tmp_path / "all.RData", {"trial": TRIAL, "more": r.members(SITES, names=r.strings("sites"))})
    for columns in (None, ["dose"]):
        with pytest.raises(cm.FileError, match=r"2 tables: 'trial' and 'more\$sites'.*table='trial'"):
            cm.read_table(path, columns=columns)
    assert cm.read_table(path, table="more$sites").dose.tolist() == cm.read_table(path, table=1).dose.tolist() == [9]
    assert cm.read_table(path, columns=["dose", "AGE"]).dose.tolist() == [1, 2]
    with pytest.raises(cm.FileError, match="Did you mean 'trial'"):
        cm.read_table(path, table="trail")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(path, "all.RData")
    assert cm.read_table(tmp_path / "all.zip", table="trial").dose.tolist() == [1, 2]


def test_a_file_with_no_table_says_what_it_holds(tmp_path):
    with pytest.raises(cm.FileError, match="no data frame, only 'n'"):
        cm.read_table(r.save(tmp_path / "all.RData", {"n": r.reals([2])}))
