"""The checks' false alarms and power: `python -m tests.simulations.checks` rewrites the manual's two tables."""

from threadpoolctl import threadpool_limits

import causalmed as cm
from tests.diagnostics.worlds import RIGHT, WRONG, analyse
from tests.simulations.__main__ import MANUAL
from tests.simulations.tables import markdown, with_table

#: How many data sets there are of each size.
FALSE_ALARMS = {100: 300, 1000: 300, 10_000: 100, 100_000: 30}
POWER = {500: 60, 2000: 60, 10_000: 30}


def outcomes(case, rows, data_sets):
    """For each data set that can be analysed, its table and whether it got a warning."""
    for seed in range(data_sets):
        try:
            result, said = analyse(case.study, case.table(rows, seed), **case.options)
        except cm.FitError:
            continue
        yield result.table, bool(said)


def false_alarms():
    for name, case in RIGHT.items():
        found = ([warned for _, warned in outcomes(case, *size)] for size in FALSE_ALARMS.items())
        yield [name, *(f"{sum(warned)} of {len(warned)}" for warned in found)]


def power():
    for name, case in WRONG.items():
        truth, cells = case.truth(), []
        for size in POWER.items():
            found = list(outcomes(case, *size))
            errors = [((table["estimate"] - truth) / table["std_error"]).abs().max() for table, _ in found]
            quiet = sum(error > 3 and not warned for error, (_, warned) in zip(errors, found, strict=True))
            cells.append(f"{sum(warned for _, warned in found)} of {len(found)} ({quiet})")
        yield [name, *cells]


if __name__ == "__main__":
    for place, title, sizes, rows in (
        ("false-alarms", "Right models", FALSE_ALARMS, false_alarms),
        ("power", "What the model misses", POWER, power),
    ):
        with threadpool_limits(1):
            print(table := markdown([title, *(f"{size:,} rows" for size in sizes)], rows()), flush=True)
        MANUAL.write_text(with_table(MANUAL.read_text(encoding="utf-8"), place, table), encoding="utf-8")
