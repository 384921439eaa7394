"""Text tables, saved as people save them."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from causalmed import datasets
from causalmed.files import grids
from causalmed.files.tables import read_table
from causalmed_graphs.errors import CausalMedWarning, DataError, FileError, OptionError

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "id,dose,site\n1,0.5,Zürich\n2,,Bern\n3,-12.25,\n"
TABLE = pd.DataFrame({"id": [1, 2, 3], "dose": [0.5, np.nan, -12.25], "site": ["Zürich", "Bern", np.nan]})

SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("-12.25", '"-12,25"'),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Trial export\n\n" + CLEAN,
    "padded title": "Trial export,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " ,\xa0"),
    "typographic minus": CLEAN.replace("-", "−"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    **{mark: CLEAN.replace(",,", f",{mark},").replace(",\n", f",{mark}\n") for mark in ("NA", ".", "#N/A")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def one_column(*cells, delimiter=","):
    return f"id{delimiter}x\n" + "".join(f"{i}{delimiter}{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("name", ["cohort.csv", "schools.csv"])
def test_a_clean_file_reads_as_it_does_in_pandas(name):
    path = datasets.path(Path(name).stem)
    assert_frame_equal(read_table(path), pd.read_csv(path))


@pytest.mark.parametrize("columns", [None, ["id", "dose", "site"]])
@pytest.mark.parametrize("form", SAVED)
def test_the_way_of_saving_changes_nothing(read, form, columns):
    assert_frame_equal(read(SAVED[form], columns=columns), TABLE, check_exact=True)


def test_columns_come_spelled_and_ordered_as_asked(read):
    assert_frame_equal(read(CLEAN.replace("dose", " DOSE"), columns=["dose", "id"]), TABLE[["dose", "id"]])


def test_a_guessed_code_page_is_announced_and_a_given_one_is_used(read):
    with pytest.warns(CausalMedWarning, match="Windows-1252"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), TABLE)
    assert read(one_column("Омск").encode("cp1251"), encoding="cp1251").x[0] == "Омск"


@pytest.mark.parametrize("word", ["refused", "<0.1", "12 mg", "#DIV/0!", "inf", "1.2.3", "10²"])
def test_a_stray_word_among_numbers_is_never_silent(read, word):
    text = "Title\n\n" + one_column(1.5, 2.5, word, 4)
    with pytest.raises(DataError, match="line 6, column 'x'") as error:
        read(text, columns=["x"])
    assert repr(word) in str(error.value)
    with pytest.warns(CausalMedWarning, match="line 6, column 'x'.*left as text"):
        assert read(text).x[2] == word
    assert read(text, columns=["id"]).id.tolist() == [0, 1, 2, 3]


def test_a_frequent_word_in_a_binary_column_is_refused(read):
    with pytest.raises(DataError, match="'unknown' is not a number"):
        read(one_column(0, 1, *["unknown"] * 9), columns=["x"])


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["0", "1", "2+", "2+"], "read as categories"), ([f"{i} kg" for i in range(30)], "remove the units")],
)
def test_bands_and_units_stay_text_with_a_warning(read, cells, message):
    with pytest.warns(CausalMedWarning, match=message):
        assert read(one_column(*cells), columns=["x"]).x.tolist() == cells


@pytest.mark.parametrize(
    "levels", [["01", "02", "10"], ["no", "yes"], ["None", "null", "Na"], ["12345678901234567", "1"]]
)
def test_levels_stay_as_typed(read, levels):
    assert read(one_column(*levels)).x.tolist() == levels


def test_truth_values_are_read_in_any_letter_case(read):
    assert read(one_column("TRUE", "false", "NA")).x.tolist() == [True, False, pd.NA]


def test_spellings_of_one_word_become_the_commonest(read):
    with pytest.warns(CausalMedWarning, match="line 2.*'yes', 'YES' and 'Yes.'.*read as the first.*1 more"):
        table = read(one_column("YES", "yes", "yes ", "Yes.", "No", "no", "No"))
    assert table.x.tolist() == ["yes"] * 4 + ["No"] * 3


@pytest.mark.parametrize("codes", [["AA", "Aa", "aa"], ["AABB", "AaBb", "aabb"], ["ab1x", "AB1X"]])
def test_letter_case_is_kept_in_genotypes_and_identifiers(read, codes):
    with pytest.warns(CausalMedWarning, match="kept as separate levels"):
        assert read(one_column(*codes)).x.tolist() == codes


def test_a_mark_that_could_group_thousands_needs_the_decimal_option(read):
    text = one_column("1.234", "12.500", delimiter=";")
    with pytest.raises(DataError, match=r"line 2.*could be 1\.234 or 1234"):
        read(text, columns=["x"])
    assert read(text, decimal=".").x.tolist() == [1.234, 12.5]
    assert read(text, decimal=",").x.tolist() == [1234, 12500]


def test_a_column_can_show_its_own_thousands_mark(read):
    assert read(one_column("1.234", "2.000,5", delimiter=";")).x.tolist() == [1234, 2000.5]


def test_two_decimal_marks_in_a_column_are_refused(read):
    with pytest.raises(DataError, match=r"line 4.*decimal mark"):
        read(one_column("1,5", "2,5", "3.5", delimiter=";"), columns=["x"])


def test_quoted_values_may_hold_separators_and_line_ends(read):
    assert read(one_column('"a, b"', '"c\nd"', '"e ""f"""')).x.tolist() == ["a, b", "c\nd", 'e "f"']


@pytest.mark.parametrize(
    ("content", "options", "error", "message"),
    [
        ("", {}, FileError, "is empty"),
        ("id,x\n", {}, FileError, "no rows below its header"),
        (one_column(1, "2,5", 3), {}, FileError, "line 3 has 3 fields"),
        (CLEAN + "4,1.5\n", {}, FileError, "line 5 has 2 fields"),
        (one_column("a", '"b', "c"), {}, FileError, "line 3: a quote"),
        (CLEAN + "Total,3,\n", {}, FileError, "line 5.*summary"),
        (b"PK\x03\x04", {}, FileError, "not a text file"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, FileError, "line 2: this is not utf-8"),
        ("x,x\n1,2\n", {}, DataError, "more than one column called 'x'"),
        (CLEAN, {"columns": ["dosage"]}, DataError, "Did you mean 'dose'"),
        (CLEAN, {"columns": []}, OptionError, "empty"),
        (CLEAN, {"sheet": 0}, OptionError, "does not apply"),
        (CLEAN, {"decimal": ";"}, OptionError, "not a decimal mark"),
        (CLEAN, {"delimiter": "tab"}, OptionError, "one character"),
        (CLEAN, {"encoding": "western"}, OptionError, "no encoding"),
    ],
)
def test_a_refusal_names_its_cause(read, content, options, error, message):
    with pytest.raises(error, match=message):
        read(content, **options)


def test_a_file_with_no_header_earns_a_warning(read):
    with pytest.warns(CausalMedWarning, match="line 1 was taken as the header"):
        read("1,2\n3,4\n")


@pytest.mark.parametrize(
    ("name", "message"), [("trail.csv", "Did you mean 'trial.csv'"), ("", "folder"), ("old.xls", "'.xlsx'")]
)
def test_a_wrong_path_is_explained(tmp_path, name, message):
    (tmp_path / "trial.csv").touch()
    (tmp_path / "old.xls").touch()
    with pytest.raises(FileError, match=message):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        '"dose" "site"\n"1" 0.5 "a b"\n"2" NA "c, \\"d\\""\n',
        '"dose" "site"\n0,5 "a b"\nNA "c, \\"d\\""\n',
        '"dose"\t"site"\n"x"\t0.5\t"a b"\n"y"\tNA\t"c, \\"d\\""\n',
        '"dose";"site"\n"1";0,5;"a b"\n"2";;"c, ""d"""\n',
        'dose site\n1 0.5 "a b"\n2 NA "c, ""d"""\n',
        ' dose   site\n  0.5   "a b"\n   NA   "c, ""d"""\n',
    ],
)
def test_what_r_writes_with_write_table(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    expected = pd.DataFrame({"dose": [0.5, np.nan], "site": ["a b", 'c, "d"']})
    assert_frame_equal(read_table(tmp_path / "t.txt", columns=["dose", "site"]), expected)


def test_spaces_within_values_do_not_separate_them(tmp_path):
    (tmp_path / "t.txt").write_text("Wave 2 export\nfull name\tage\nA b\t4\nC d\t5\n")
    assert read_table(tmp_path / "t.txt").to_dict("list") == {"full name": ["A b", "C d"], "age": [4, 5]}


def test_unquoted_decimal_commas_are_not_taken_for_row_names(read):
    with pytest.raises(FileError, match="line 2 has 3 fields"):
        read(one_column("1,5", "2,5"))


def test_declared_codes_are_missing(read):
    text = one_column(1.5, -9, "Refused", "-9.0", 2)
    assert read(text, missing_codes={"x": [-9, "refused"]}).x.isna().tolist() == [False, True, True, True, False]
    with pytest.raises(OptionError, match="names 'y'"):
        read(text, missing_codes={"y": [-9]})


def test_na_among_other_two_letter_codes_is_not_silently_missing(read):
    text = one_column("EU", "NA", "AS", "")
    with pytest.warns(CausalMedWarning, match="line 3.*North America"):
        assert read(text).x.isna().sum() == 2
    assert read(text, missing_codes=[]).x.dropna().tolist() == ["EU", "NA", "AS"]


USUAL = [["0", "1", "-12"], ["0.5", "2", "1e3"], ["1,5", "2"], ["AA", "AG"], ["yes", "no"], ["1.0", "2.0"], ["true"]]
ODD = ["", "NA", ".", "nan", "NAN", "inf", "01", "-0", "+1", " 1", "0x1F", "1.234", "1,234", "1 000", "1e999", ".a"]
ODD += ["1234567890123456", "null", "Yes", "aa", "False", "1d2", "1_0", "−1", "5.", "é", "2+", "\xa0", "1e", "-", "--1"]


@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.sampled
def test_columns_read_in_bulk_are_as_they_are_one_by_one(read, monkeypatch, delimiter, decimal):
    columns = [[*(usual * 3)[:3], odd] for usual in USUAL for odd in [usual[0], *ODD]] + [[odd] * 4 for odd in ODD]
    rows = [[f"c{k}" for k in range(len(columns))], *zip(*columns, strict=True)]
    text = "".join(delimiter.join(f'"{cell}"' for cell in row) + "\n" for row in rows)

    def table_and_warnings():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return read(text, decimal=decimal), [str(each.message) for each in caught]

    quick, said = table_and_warnings()
    monkeypatch.setattr(grids, "plain_columns", lambda *_: {})
    careful, expected = table_and_warnings()
    assert_frame_equal(quick, careful, check_exact=True)
    assert said == expected


@pytest.mark.parametrize(
    ("site", "quoting"), [("a", csv.QUOTE_MINIMAL), ("a", csv.QUOTE_ALL), ('a, "b"', csv.QUOTE_ALL)]
)
def test_a_wide_file_reads_as_it_was_written(read, site, quoting):
    table = pd.DataFrame(np.random.default_rng(0).random((5, 1500))).add_prefix("cg").assign(site=site, n=range(5))
    table.iloc[2, 7] = np.nan
    text = table.to_csv(index=False, quoting=quoting)
    assert_frame_equal(read(text), table, check_exact=True)
    with pytest.raises(FileError, match="line 7 has 2 fields"):
        read(text + "1,2\n")
