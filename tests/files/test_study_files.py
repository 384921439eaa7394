"""Study files as plain data: what is typed, where errors point, and the limits."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import causalmed as cm
from causalmed import Exposure, Mediator, Outcome, Study
from causalmed.files.study_files import read_study_file, write_study_file
from causalmed_graphs.errors import CausalMedWarning, FileError, GraphError

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parent / "samples"
TEXT = (SAMPLES / "version_1.yaml").read_text(encoding="utf-8")
CONTENT = yaml.safe_load(TEXT)
START = "version: 1\n"
each_suffix = pytest.mark.parametrize("suffix", [".yaml", ".json"])


@pytest.fixture
def read(tmp_path):
    def read(content, suffix=".yaml"):
        path = tmp_path / f"study{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_study_file(path)

    return read


@each_suffix
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_reads_in_every_encoding(read, suffix, encoding):
    text = (SAMPLES / f"version_1{suffix}").read_text(encoding="utf-8").replace("\n", " \r\n\r\n")
    assert read(text.encode(encoding), suffix).content == CONTENT


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(CausalMedWarning, match="Windows-1252"):
        assert read(f"{START}data: âge.csv".encode("cp1252")).content["data"] == "âge.csv"
    with pytest.raises(FileError, match="not UTF-8"):
        read('{"version": 1, "data": "表ガ"}'.encode("cp932"), ".json")


def test_keys_and_keywords_may_have_any_letter_case_but_names_and_levels_keep_theirs(read):
    document = read(
        "Version: 1\nNODES: [{Name: Arm, Role: ' Exposure', Active: High}]\n"
        "Analysis: {At: {Age: 50, Role: Nurse}, Inference: {Method: Bootstrap, Interval: BCa}}"
    )
    assert document.content == {
        "version": 1,
        "nodes": [{"name": "Arm", "role": "exposure", "active": "High"}],
        "analysis": {
            "at": {"Age": 50, "Role": "Nurse"},
            "inference": {"method": "bootstrap", "interval": "bca"},
        },
    }


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        *[(text, text) for text in ("no", "Yes", "off", "01", "010", "0x1F", "1_000", "12:30", "2024-03-01")],
        *[(text, text) for text in ("NA", "None", ".", "+", "-.", ".e3")],
        *[("1", 1), ("+1", 1), ("-1.5", -1.5), (".5", 0.5), ("1e3", 1000.0), ("'1'", "1"), ("true", True)],
    ],
)
def test_a_level_stays_what_was_typed(read, typed, value):
    level = read(f"{START}nodes:\n  - active: {typed}").content["nodes"][0]["active"]
    assert (level, type(level)) == (value, type(value))


def test_names_are_text_even_when_they_look_like_numbers(read):
    content = read(f"{START}nodes: [{{name: 1.50, parents: [2020, null]}}]\nanalysis: {{at: {{time: 3}}}}").content
    assert content["nodes"] == [{"name": "1.50", "parents": ["2020", "null"]}]
    assert content["analysis"] == {"at": {"time": 3}}


def test_nodes_can_share_keys_through_an_anchor(read):
    nodes = read(f"{START}nodes:\n- &c {{name: age, role: confounder}}\n- {{<<: *c, name: sex}}").content["nodes"]
    assert nodes[1] == {"name": "sex", "role": "confounder"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("- a", "holds no keys"),
        ("nodes: []", "no key 'version'"),
        ("version: 2", "line 1, key 'version'.*Upgrade"),
        ("version: one", "not a known version"),
        (f"{START}node: []", "line 2, key 'node'.*Did you mean 'nodes'"),
        (f"{START}data: a\nData: b", "line 3: key 'data' was already given on line 2"),
        (f"{START}nodes:\n\t- a", "line 3.*not tabs"),
        (f"{START}data: “a.csv”", "line 2.*straight quotes"),
        (f'{START}data: "C:\\Users\\a.csv"', "line 2.*backslashes"),
        ("version:\xa01\nnodes: []", "non-breaking"),
        (f"{START}---\n{START}", "line 3: a second document"),
    ],
)
def test_a_yaml_refusal_gives_the_place_and_the_cause(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("rest", "message"),
    [('"data": NaN}', "finite"), ('"version": 1}', "already given"), ('"data": "a",}', "final commas")],
)
def test_a_json_refusal_gives_the_place_and_the_cause(read, rest, message):
    with pytest.raises(FileError, match=f"line 2: .*{message}"):
        read('{"version": 1,\n' + rest, ".json")


@each_suffix
def test_a_later_error_is_given_its_line_and_key(suffix):
    path = SAMPLES / f"version_1{suffix}"
    lines = path.read_text(encoding="utf-8").splitlines()
    line = next(number for number, text in enumerate(lines, 1) if "multinomial" in text)
    error = GraphError("No such family.")
    error.location = ("nodes", 2, "family")
    with pytest.raises(GraphError) as raised, read_study_file(path).located():
        raise error
    assert str(raised.value) == f"{path.name}, line {line}, key 'family': No such family."


def test_a_tag_is_refused_and_never_acted_on(read, tmp_path):
    with pytest.raises(FileError, match=r"line 2.*without tags"):
        read(f"{START}data: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert not (tmp_path / "made").exists()


EXCESSES = {
    "size": (START + "#" * 2_000_000, ".yaml", "2,000,000 bytes"),
    "YAML depth": (f"{START}nodes: " + "[" * 50_000, ".yaml", "more than 32 deep"),
    "JSON depth": ("[" * 50_000 + "]" * 50_000, ".json", "more than 32 deep"),
    "circular alias": (f"{START}nodes: &a [*a]", ".yaml", "more than 32 deep"),
    "doubling aliases": (
        f"{START}nodes:\n- &a0 [x]\n" + "".join(f"- &a{i + 1} [*a{i}, *a{i}]\n" for i in range(28)),
        ".yaml",
        "200,000 values",
    ),
    "digits": ('{"version": ' + "9" * 5000 + "}", ".json", "too large"),
}


@pytest.mark.parametrize("excess", EXCESSES)
def test_a_file_beyond_the_limits_is_refused(read, excess):
    text, suffix, message = EXCESSES[excess]
    with pytest.raises(FileError, match=message):
        read(text, suffix)


@each_suffix
def test_what_is_written_reads_back_the_same(tmp_path, suffix):
    levels = [
        "no",
        "01",
        "1",
        ".5",
        "1e3",
        "true",
        "null",
        "",
        " a",
        "a: b #c",
        "“é”",
        "a\nb",
        1,
        1e-7,
        True,
        None,
    ]
    content = CONTENT | {"nodes": [{"name": "Dose", "levels": levels, "control": np.float64(0.1)}]}
    write_study_file(path := tmp_path / f"study{suffix}", content)
    again = read_study_file(path).content
    assert again == content
    assert [*map(type, again["nodes"][0]["levels"])] == [*map(type, levels)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("study.txt", CONTENT, "End its name with"),
        ("study.yaml", {"nodes": [float("nan")]}, "cannot hold nan"),
        ("study.json", {"notes": ""}, "no such key"),
    ],
)
def test_what_could_not_be_read_back_is_not_written(tmp_path, name, content, message):
    with pytest.raises(FileError, match=message):
        write_study_file(tmp_path / name, content)
    assert not any(tmp_path.iterdir())


def test_a_warning_points_to_the_line_that_loaded_the_study(tmp_path):
    path = tmp_path / "study.yaml"
    Study(Exposure("a"), Mediator("âge"), Outcome("y")).save(path)
    path.write_bytes(path.read_text(encoding="utf-8").encode("cp1252"))
    with pytest.warns(CausalMedWarning, match="Windows-1252") as caught:
        Study.load(path)
    assert caught[0].filename == __file__


def test_null_in_capitals_is_a_level_and_in_lower_case_is_announced(read):
    nodes = "nodes: [{name: a, reference: NULL, levels: [Null, wild], label: NULL}]"
    content = read(f"{START}{nodes}\nanalysis: {{at: {{gene: NULL}}}}").content
    assert content["nodes"] == [{"name": "a", "reference": "NULL", "levels": ["Null", "wild"], "label": None}]
    assert content["analysis"] == {"at": {"gene": "NULL"}}
    with pytest.warns(CausalMedWarning, match="'reference: null' was read as giving no value"):
        assert read(f"{START}nodes: [{{name: a, reference: null}}]").content["nodes"][0]["reference"] is None


def test_names_stay_text_and_numbers_stay_numbers_under_every_key(tmp_path):
    (tmp_path / "study.yaml").write_text(
        """
version: 1
nodes:
  - {name: time, role: confounder}
  - {name: dose, role: exposure, active: {rule: dose + 1}, reference: {rule: dose}}
  - {name: mood, role: mediator, items: [1.10, 1.20, 1.30], random: {person: [1, dose], word: [1]}}
  - {name: status, role: competing_event, level: [1, 2]}
  - {name: years, role: outcome, event: status, changes_at: {time: [2]}}
design: {cluster: [person, word]}
analysis:
  Variation: Within
  population: {time: [1, 2]}
  missing: {method: impute, shift: {time: -1}}
"""
    )
    study = Study.load(tmp_path / "study.yaml")
    assert study.graph["mood"].items == ("1.10", "1.20", "1.30") and study.graph["status"].level == (1, 2)
    assert study.analysis["population"] == {"time": [1, 2]} and study.analysis["missing"]["shift"] == {"time": -1}
    assert study.graph["years"].to_dict()["changes_at"] == {"time": [2]}
    study.save(tmp_path / "again.json")
    assert Study.load(tmp_path / "again.json") == study


def test_a_file_with_visits_and_rules_gives_the_study_that_it_describes():
    study = cm.Study.load(SAMPLES / "version_1_visits.yaml")
    assert study.graph.exposure.active == cm.Rule("minimum(drinks, 6)")
    assert study.graph["bp"].columns == ("bp0", "bp2")
    result = study.estimate(cm.datasets.load("waves"), checks=False)
    assert (result.options["draw"], result.options["population"]) == ("history", "female == 1")
