"""One synthetic cohort as several programs save it, and packed files."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import causalmed as cm
from causalmed.files import archives

pytestmark = pytest.mark.filterwarnings("error::causalmed.CausalMedWarning")

TABLES = Path(__file__).parent / "tables"
CLEAN = pd.read_csv(TABLES / "clean.csv")
COLUMNS = ["age", "bmi", "kids", "smoker", "arm", "grade", "score"]
TEXT = CLEAN.to_csv(index=False).encode()


def values(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "cohort.rds",
        "cohort.RData",
        "labelled_tibble.rds",
        "cohort.feather",
        "cohort.xls",
        "cohort.por",
        "write_table.txt",
    ],
)
def test_each_format_gives_the_same_values(name):
    table = cm.read_table(TABLES / name, columns=COLUMNS)
    if name.endswith(".por"):  # It writes numbers in base 30.
        table = table.round(9)
    assert values(table) == values(CLEAN[COLUMNS])


@pytest.mark.parametrize("name", ["cohort.rds", "cohort.RData", "cohort.feather"])
def test_an_order_is_kept(name):
    assert cm.read_table(TABLES / name)["grade"].dtype == pd.CategoricalDtype(["low", "medium", "high"], ordered=True)


def test_a_labelled_extended_missing_value_is_missing():
    assert values(cm.read_table(TABLES / "extended_missing.dta")[["smoker"]]) == values(CLEAN[["smoker"]])


def test_na_in_a_stata_string_is_a_level():
    region = cm.read_table(TABLES / "region_na.dta")["region"]
    assert (region == "NA").tolist() == (CLEAN["region"] == "North America").tolist()


@pytest.mark.parametrize(
    ("name", "pack"),
    [("t.csv.gz", gzip.compress), ("t.gz", gzip.compress), ("t.txt.bz2", bz2.compress), ("t.CSV.XZ", lzma.compress)],
)
def test_a_compressed_file_reads_as_it_does_unpacked(tmp_path, name, pack):
    (tmp_path / name).write_bytes(pack(TEXT))
    assert_frame_equal(cm.read_table(tmp_path / name), CLEAN)
    (tmp_path / name).write_bytes(pack(TEXT)[:-200])
    with pytest.raises(cm.FileError, match="may be damaged"):
        cm.read_table(tmp_path / name)


def test_a_zip_archive_gives_its_table_or_a_choice(tmp_path):
    extras = {"README.txt": "Notes", "__MACOSX/._cohort.csv": "\0", "paper.pdf": "%PDF"}
    assert_frame_equal(cm.read_table(zipped(tmp_path / "t.zip", {"../data/cohort.csv": TEXT, **extras})), CLEAN)
    path = zipped(tmp_path / "t.zip", {"data/a.csv": TEXT, "b.dta": (TABLES / "region_na.dta").read_bytes()})
    with pytest.raises(cm.FileError, match=r"2 tables: 'data/a.csv' and 'b.dta'"):
        cm.read_table(path)
    assert_frame_equal(cm.read_table(path, table="a.csv"), CLEAN)
    assert "NA" in set(cm.read_table(path, table="b.dta")["region"])
    with pytest.raises(cm.FileError, match=r"no table.*paper\.pdf"):
        cm.read_table(zipped(tmp_path / "t.zip", {"paper.pdf": "%PDF"}))


def test_a_packed_file_has_the_size_limit_of_an_unpacked_one(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "memory_size", lambda: 24000)
    (tmp_path / "t.csv").write_bytes(TEXT)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(TEXT))
    for path in (tmp_path / "t.csv", tmp_path / "t.csv.gz", zipped(tmp_path / "t.zip", {"t.csv": TEXT})):
        with pytest.raises(cm.FileError, match="more than 6,000 bytes"):
            cm.read_table(path)
