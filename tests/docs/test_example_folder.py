"""The notebooks and study files in examples/ run."""

from pathlib import Path

import nbformat
import pytest
from click.testing import CliRunner

from causalmed import datasets
from causalmed.cli import main
from tests.docs.generated import NOTEBOOKS, executed

EXAMPLES = Path(__file__).parents[2] / "examples"


def kinds_shown(notebook):
    return [{kind for output in cell.get("outputs", ()) for kind in output.get("data", ())} for cell in notebook.cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.sampled
def test_a_notebook_runs_and_is_saved_with_its_tables_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shown = kinds_shown(executed(path, tmp_path))
    assert {"text/html", "image/png"} <= set().union(*shown)
    assert kinds_shown(nbformat.read(path, as_version=4)) == shown, "Run: python -m tests.docs.generated"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("studies/*.yaml"), reverse=True), ids=lambda path: path.stem)
@pytest.mark.sampled
def test_a_study_file_runs(path, tmp_path):
    data = ["--data", str(datasets.path("actg175"))] if path.stem == "actg175" else []
    run = CliRunner().invoke(main, ["run", str(path), "--report", str(tmp_path / "report.html"), *data])
    assert run.exit_code == 0, run.output
    assert "tnie" in run.output
    assert "Total natural indirect effect" in (tmp_path / "report.html").read_text(encoding="utf-8")
