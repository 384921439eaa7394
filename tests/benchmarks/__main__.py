"""Time causalmed beside a refit loop, statsmodels and pingouin: python -m tests.benchmarks [--write]."""

import argparse
import os
import platform
import re
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from joblib import cpu_count

import causalmed as cm
from tests.benchmarks import large
from tests.benchmarks import workloads as work
from tests.benchmarks.measures import allocated, fastest, import_seconds, in_new_process
from tests.benchmarks.workloads import BOOTSTRAP

PAGE = work.TESTS.parent / "docs" / "benchmarks.md"
BEGIN, END = "<!-- figures: begin -->", "<!-- figures: end -->"
#: In yardsticks: CMAverse 0.1.0, timed in one run with the same refit loop.
CMAVERSE = {"linear": 23, "logistic": 11, "cox": 12, "weighting": 14, "msm": 70, "gformula": 88}


def figure(value):
    """Two significant digits, which is all that a timing has."""
    return f"{float(f'{value:.2g}'):,g}"


def table(header, rows):
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def machine(unit, load):
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = ["numpy", "statsmodels", *(["pingouin"] if find_spec("pingouin") else [])]
    busy = (
        " The machine was busy, so the seconds are inflated and the ratios are rough." if load > cpu_count() / 2 else ""
    )
    return (
        f"Measured on {cpu_count()} cores ({named[1] if named else platform.machine()}, {platform.system()}, load "
        f"{load:.1f} at the start), with Python {platform.python_version()}, "
        f"{', '.join(f'{name} {version(name)}' for name in names)}. One yardstick was {unit:.2f} s.{busy}"
    )


def resampling(workloads, unit):
    own, ratios = [], []
    for name, workload in workloads.items():
        runs = 5 if workload.copies == 1 else 1
        alone, default = (fastest(workload.job(BOOTSTRAP | {"workers": count}), runs) for count in (1, None))
        own.append([name, f"{len(workload.table()):,}", *map(figure, (default, default / unit, alone / unit))])
        statsmodels, pingouin = work.statsmodels_mediation(workload, 100), work.pingouin_mediation(workload, 1000)
        others = [
            unit if name == "logistic" else None,
            statsmodels and 10 * fastest(statsmodels, 1),
            pingouin and fastest(pingouin, 1),
            unit * CMAVERSE.get(name, 0),
        ]
        if any(others):
            ratios.append([name, *(f"{figure(seconds / default)}×" if seconds else "" for seconds in others)])
    yield "### 1,000 bootstrap replicates"
    yield table(["Workload", "Rows", "Seconds", "Yardsticks", "Yardsticks with `workers=1`"], own)
    yield "How many times as long the others take. A blank is a job that was not run or that the tool cannot do."
    header = ["Workload", "Refit loop", "statsmodels `Mediation`", "pingouin", "CMAverse"]
    yield table(header, ratios)


def growth(workloads, unit):
    rows = []
    for name in ("logistic", "cox"):
        for copies in (1, 100, 1000, 10_000) if name == "logistic" else (1, 100, 1000):
            seconds, memory = in_new_process(name, copies, "auto")
            rows.append([name, f"{1000 * copies:,}", figure(seconds), figure(seconds / unit), f"{memory:,.0f}"])
    yield "### More rows, with the default errors"
    yield table(["Workload", "Rows", "Seconds", "Yardsticks", "Peak memory (MiB)"], rows)

    rows = []
    for replicates in (1000, 10_000, 50_000):
        seconds, memory = in_new_process("logistic", 1, BOOTSTRAP | {"replicates": replicates})
        rows.append([f"{replicates:,}", figure(seconds), f"{memory:,.0f}"])
    yield "### More replicates of the logistic workload"
    yield table(["Replicates", "Seconds", "Peak memory (MiB)"], rows)


def variations(workloads, unit):
    logistic = workloads["logistic"]
    wide, data = work.with_noise_columns(replace(logistic, copies=5), 192)
    times = {
        "1,000 replicates, percentile intervals": fastest(logistic.job(BOOTSTRAP), 5),
        "1,000 replicates, BCa intervals": fastest(logistic.job(BOOTSTRAP | {"interval": "bca"}), 5),
        "200 design columns and 5,000 rows, default errors": fastest(wide.job("auto", data), 2),
        "200 design columns and 5,000 rows, 1,000 replicates": fastest(wide.job(BOOTSTRAP, data), 1),
    }
    yield "### Variations on the logistic workload"
    yield table(["Variation", "Seconds", "Yardsticks"], [[k, figure(v), figure(v / unit)] for k, v in times.items()])


def large_studies(workloads, unit):
    rows = []
    for description, (size, make) in large.STUDIES.items():
        seconds = fastest(make(size), 1)
        rows.append([description, f"{size:,}", figure(seconds), figure(seconds / unit)])
    yield "### Large studies, with the default errors"
    yield table(["Study", "Rows", "Seconds", "Yardsticks"], rows)


def screening(workloads, unit):
    candidates, rows = np.random.default_rng(1).standard_normal((1000, 450_000), dtype=np.float32), []
    for outcome in ("linear", "logistic", "coxph"):
        job = large.screening(outcome, candidates)
        rows.append([outcome, figure(fastest(job, 1)), f"{allocated(job):,.0f}"])
    yield "### Screening 450,000 candidates in 1,000 rows"
    yield table(["Outcome", "Seconds", "Peak memory beyond the input (MiB)"], rows)


def reading(workloads, unit):
    rows = []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for shape in ((200, 20_000), (200, 40_000), (500_000, 10), (1_000_000, 10)):
            pd.DataFrame(np.random.default_rng(1).normal(size=shape).round(4)).add_prefix("x").to_csv(path, index=False)
            ours, theirs = (fastest(partial(read, path), 2) for read in (cm.read_table, pd.read_csv))
            rows.append([f"{shape[0]:,} by {shape[1]:,}", figure(ours), figure(theirs)])
    yield "### Reading a CSV file of numbers"
    yield table(["Rows by columns", "`read_table`, seconds", "pandas, seconds"], rows)


def imports(workloads, unit):
    statements = ("import causalmed", "from causalmed import Study", "import statsmodels.api, lifelines")
    times = import_seconds(*statements)
    rows = [[f"`{text}`", figure(t), f"{t / times[-1]:.1%}"] for text, t in zip(statements, times, strict=True)]
    yield "### Import time"
    yield table(["Statement", "Seconds", "Share of the last"], rows)


def sections():
    load = os.getloadavg()[0]
    workloads, remarks = work.workloads()
    unit = 5 * fastest(work.refit_loop(200), 3)
    yield " ".join([machine(unit, load), *remarks])
    for section in (resampling, large_studies, growth, variations, screening, reading, imports):
        yield from section(workloads, unit)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the figures into docs/benchmarks.md")
    write, parts = parser.parse_args().write, []
    warnings.simplefilter("ignore")
    for part in sections():
        print(part, end="\n\n", flush=True)
        parts.append(part)
    if write:
        before, rest = PAGE.read_text(encoding="utf-8").split(BEGIN)
        PAGE.write_text("\n\n".join([before + BEGIN, *parts, END + rest.split(END)[1]]), encoding="utf-8")


if __name__ == "__main__":
    main()
