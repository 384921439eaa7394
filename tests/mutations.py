"""Breaks a copy of the source in places that matter, to see that the tests notice: `python -m tests.mutations`."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

#: By the tests that should fail: a file in causalmed/, what it has, and what to put there.
BREAKS = {
    "missing/test_pooling.py": [
        ("inference/rubin.py", "(1 + 1 / count) * shifts", "shifts"),
        ("inference/rubin.py", "share, count - 1, complete", "share, count, complete"),
    ],
    "inference/test_surveys.py": [
        ("inference/units.py", "int(np.sum(self._strata.sizes - 1))", "int(np.sum(self._strata.sizes) - 1)"),
        ("inference/units.py", "np.sqrt((1 - strata.fractions) * sizes", "np.sqrt((1 + strata.fractions) * sizes"),
        ("inference/units.py", "self.replicates.rank - 1", "self.replicates.rank"),
        ("options/sampling.py", "(1 - (self.rho or 0)) ** 2", "(1 - (self.rho or 0))"),
        ("inference/replication.py", "factors[sound] * factors.sum() / factors[sound].sum()", "factors[sound]"),
    ],
    "inference/test_designs.py": [
        ("inference/units.py", "else self.count - 1", "else self.count"),
        ("data/sample.py", "(1 - prevalence) / (1 - share)", "(1 - prevalence) / share"),
        ("inference/intervals.py", "np.sqrt((freedom + 1) / freedom)", "np.sqrt(freedom / (freedom + 1))"),
    ],
    "inference/test_methods.py": [
        ("inference/intervals.py", "1 - acceleration * shifted", "1 + acceleration * shifted"),
        ("inference/intervals.py", "2 * centre - replicates if", "replicates if"),
        ("inference/intervals.py", "2 * special.stdtr(freedom, -np.abs", "special.stdtr(freedom, -np.abs"),
    ],
    "inference/test_contrasts.py": [
        ("inference/fieller.py", "reach]) - middle)", "reach]) + middle)"),
        ("results/contrasts.py", "* (tables - 1), complete", "* tables, complete"),
    ],
    "engine/mediators/test_scales_and_disparities.py": [("engine/compile/decomposing.py", "rows / (rows - 1) * ", "")],
    "engine/mediators/test_moderators.py": [("engine/compile/moderation.py", "(0.16, 0.5, 0.84)", "(0.25, 0.5, 0.75)")],
    "screening": [("screening/discoveries.py", "/ (1 - _CUT) ** 2", "/ (1 - _CUT)")],
    "sensitivity/test_e_values.py": [("sensitivity/e_values.py", "away * (away - 1)", "away * (away + 1)")],
    "report/test_papers.py": [("report/tables/table_one.py", "(means[0] - means[1])", "(means[1] - means[0])")],
}


def stale():
    """The breaks whose tests or whose text are no longer there, which `--check` lists without running anything."""
    for tests, breaks in BREAKS.items():
        for file, old, _ in breaks:
            path = ROOT / "causalmed" / file
            found = path.exists() and path.read_text(encoding="utf-8").count(old) == 1
            if not found or not (ROOT / "tests" / tests).exists():
                yield f"{tests}: {file} no longer has {old!r} just once, or the tests have moved"


def is_caught(copy, tests, file, old, new):
    path = copy / "causalmed" / file
    source = path.read_text(encoding="utf-8")
    path.write_text(source.replace(old, new), encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-xq", f"tests/{tests}"]
    status = subprocess.run(command, cwd=copy, env=environment, capture_output=True, check=False).returncode
    path.write_text(source, encoding="utf-8")
    return status == 1


if __name__ == "__main__":
    if (faults := "\n".join(stale())) or sys.argv[1:] == ["--check"]:
        sys.exit(faults or 0)
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder) / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__", "site"))
        for tests, breaks in BREAKS.items():
            for file, old, new in breaks if not sys.argv[1:] or tests in sys.argv[1:] else ():
                caught = is_caught(copy, tests, file, old, new)
                missed += not caught
                print("caught" if caught else "MISSED", f"{file}: {old!r} -> {new!r}", flush=True)
    sys.exit(bool(missed))
