"""Durations, and files in which one column or one reader fails."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import causalmed as cm
from causalmed.files.reading import Reading
from causalmed.files.tables import read_file
from tests.files import r_objects as r

pytestmark = pytest.mark.filterwarnings("error::causalmed.CausalMedWarning")

WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}


def labelled(folder, suffix, values, shown_as):
    table, path = pd.DataFrame({"age": [40.0, 50, 60], "when": values, "dose": [1.0, 2, 3]}), folder / f"t.{suffix}"
    WRITERS[suffix](table, str(path), variable_format={"when": shown_as})
    return path


@pytest.mark.parametrize(
    ("suffix", "shown_as", "hours"),
    [
        ("sav", "DTIME11", [30, 6]),
        ("sav", "DTIME11", [5, 6]),
        ("sav", "TIME8", [30, 6]),
        ("sav", "TIME8", [-1, 6]),
        ("xpt", "TIME8", [30, 6]),
        ("dta", "%tcHH:MM", [30, 6]),
    ],
)
def test_a_duration_keeps_its_days_and_its_sign(tmp_path, suffix, shown_as, hours):
    stored = np.array([*hours, np.nan]) * (3_600_000 if suffix == "dta" else 3600)
    found = cm.read_table(labelled(tmp_path, suffix, stored, shown_as))["when"]
    np.testing.assert_allclose(found / pd.Timedelta(hours=1), [*hours, np.nan], equal_nan=True)


def odd_date(folder, suffix):
    if suffix in WRITERS:
        return labelled(folder, suffix, [1.0, 1e13, 2], {"sav": "DATE11", "dta": "%td", "xpt": "DATE9"}[suffix])
    if suffix == "rds":
        when = r.reals([1, 1e17, 2], class_=r.strings("Date"))
        return r.save(folder / "t.rds", r.frame(3, age=r.reals([40, 50, 60]), when=when))
    table = pa.table({"age": [40, 50, 60], "when": pa.array([1, 2**30, 2], pa.date32())})
    pyarrow.parquet.write_table(table, folder / "t.parquet")
    return folder / "t.parquet"


@pytest.mark.parametrize("suffix", [*WRITERS, "rds", "parquet"])
def test_a_date_out_of_range_is_named_and_the_rest_is_read(tmp_path, suffix):
    path = odd_date(tmp_path, suffix)
    with pytest.warns(cm.CausalMedWarning, match="Column 'when' .* out of range"):
        assert cm.read_table(path)["age"].tolist() == [40, 50, 60]
    assert cm.read_table(path, columns=["age"])["age"].tolist() == [40, 50, 60]
    with pytest.raises(cm.DataError, match=r"Column 'when' .* out of range"):
        cm.read_table(path, columns=["age", "when"])


def test_an_unknown_time_zone_gives_utc(tmp_path):
    when = r.reals([0, 3600], class_=r.strings("POSIXct", "POSIXt"), tzone=r.strings("Mitteleuropäische Zeit"))
    path = r.save(tmp_path / "t.rds", r.frame(2, age=r.reals([40, 50]), when=when))
    with pytest.warns(cm.CausalMedWarning, match="Column 'when' .* time zone 'Mittel.* UTC"):
        assert cm.read_table(path)["when"][1] == pd.Timestamp("1970-01-01 01:00", tz="UTC")
    assert cm.read_table(path, columns=["age"])["age"].tolist() == [40, 50]


@pytest.mark.parametrize("oddity", ["prefix", "duration"])
def test_a_workbook_that_calamine_cannot_open_is_read(tmp_path, oddity):
    book = openpyxl.Workbook()
    for row in (["age", "dose", "stay"], [40, 0.125, 1], [50, 2, 1e10]):
        book.active.append(row)
    book.active["C3"].number_format = "[h]:mm" if oddity == "duration" else "General"
    book.save(tmp_path / "usual.xlsx")
    with zipfile.ZipFile(tmp_path / "usual.xlsx") as usual, zipfile.ZipFile(tmp_path / "odd.xlsx", "w") as odd:
        for name in usual.namelist():
            part = usual.read(name)
            if oddity == "prefix" and name == "xl/workbook.xml":
                part = part.replace(b"xmlns:r=", b"xmlns:ns=").replace(b" r:id=", b" ns:id=")
            odd.writestr(name, part)
    found = cm.read_table(tmp_path / "odd.xlsx", columns=["age", "dose"])
    assert found.to_dict("list") == {"age": [40, 50], "dose": [0.125, 2]}


def test_a_study_may_ask_for_columns_that_are_absent_or_hold_text(tmp_path):
    (tmp_path / "t.csv").write_text("age,lead,Imp,other\n40,<0.5,1,x\n50,0.7,2,y\n60,0.9,last,z\n")
    reading = Reading("t.csv", ["age", "lead"], optional=["imp", ".imp", "AGE"], unchecked=["lead"])
    found = read_file(tmp_path / "t.csv", reading)
    assert found.to_dict("list") == {"age": [40, 50, 60], "lead": ["<0.5", "0.7", "0.9"], "Imp": ["1", "2", "last"]}
