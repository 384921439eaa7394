import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_the_quick_start_outside_the_checkout(tmp_path):
    target, offline = tmp_path / "site", ["--no-deps", "--no-build-isolation", "--no-index"]
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, ROOT], check=True)
    code = (
        f"import runpy; runpy.run_path({str(ROOT / 'examples' / 'quickstart.py')!r});"
        "import causalmed, causalmed_approaches, causalmed_graphs;"
        "print(causalmed.__file__, causalmed_approaches.__file__, causalmed_graphs.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(target), "PYTHONUTF8": "1"}
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines()[-1].count(str(target)) == 3
    assert "Total natural indirect effect" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_metadata_says_what_the_package_is_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert "mediation analysis" in project["keywords"]
    assert {"Intended Audience :: Science/Research", "Typing :: Typed"} <= set(project["classifiers"])
