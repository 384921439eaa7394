"""The records as text: a summary for the terminal, and the manual's tables."""

import re
from collections.abc import Iterable, Mapping, Sequence
from math import isnan
from statistics import fmean

from tests.simulations.catalogue import GROUPS, SETTINGS
from tests.simulations.records import Record
from tests.simulations.settings import RUTH, Setting

Records = Mapping[str, Record]

#: Ruth (2024): the total effect's empirical standard deviation and mean delta standard error, in 1,000 data sets.
PUBLISHED = {
    "ruth-linear-linear-100": (0.0288, 0.0291),
    "ruth-linear-linear-1000": (0.00904, 0.00897),
    "ruth-linear-linear-10000": (0.00285, 0.00283),
    "ruth-linear-logistic-100": (0.0276, 0.0285),
    "ruth-linear-logistic-1000": (0.00900, 0.00875),
    "ruth-linear-logistic-10000": (0.00271, 0.00276),
    "ruth-logistic-logistic-100": (2.22, 1.61),
    "ruth-logistic-logistic-1000": (0.325, 0.313),
    "ruth-logistic-logistic-10000": (0.0929, 0.0962),
}


def summary(name: str, record: Record) -> str:
    lines = [f"{name}: {record.data_sets:,} data sets in {record.cpu_seconds:.0f} s"]
    lines += [
        f"  {effect:5} truth {cell.truth:8.4f}  bias {cell.bias:+.4f}  SD {cell.empirical_error:.4f}  "
        f"SE {cell.estimated_error:.4f}  coverage {cell.coverage:.1%}{'' if cell.in_range else '  OUT OF RANGE'}"
        for effect, cell in record.cells.items()
    ]
    lines += [f"  {count:,} {kind}: {message}" for kind, count, message in _messages(record)]
    return "\n".join(lines)


def rewrite(page: str, records: Records) -> str:
    """The page, with a new table between each `<!-- table: NAME -->` and `<!-- end -->`."""
    measured = {title: [each for each in group if each.name in records] for title, group in GROUPS.items()}
    sections = [f"### {title}\n\n{_calibration(group, records)}" for title, group in measured.items() if group]
    made = {"calibration": "\n\n".join(sections), "ruth": _beside_ruth(records), "totals": _totals(records)}
    for name, table in made.items():
        page = with_table(page, name, table)
    return page


def with_table(page: str, name: str, table: str) -> str:
    place = re.search(rf"(?<=<!-- table: {name} -->\n).*?(?=<!-- end -->)", page, flags=re.DOTALL)
    if place is None:
        raise ValueError(f"The page has no place for the table {name!r}.")
    return f"{page[: place.start()]}\n{table}\n\n{page[place.end() :]}"


def _calibration(settings: Sequence[Setting], records: Records) -> str:
    rows = []
    for setting in settings:
        record = records[setting.name]
        cells = record.cells.values()
        bias = max(abs(cell.bias) / cell.empirical_error for cell in cells)
        about = f"`{setting.name}`: {setting.description}", setting.inference, f"{record.data_sets:,}"
        rows.append([*about, f"{bias:.2f}", _coverages(record)])
    return markdown(["Setting", "Inference", "Data sets", "Bias, in SDs", "Coverage, %"], rows)


def _coverages(record: Record) -> str:
    """The range of those that are as they should be, and each of the others by name."""
    inside = sorted({f"{100 * cell.coverage:.1f}" for cell in record.cells.values() if cell.in_range})
    outside = [f"**{name} {100 * cell.coverage:.1f}**" for name, cell in record.cells.items() if not cell.in_range]
    return "; ".join(filter(None, ["–".join(inside[:1] + inside[1:][-1:]), *outside]))


def _beside_ruth(records: Records) -> str:
    rows = []
    for setting in RUTH:
        record = records[setting.name]
        cell = record.cells["te"]
        pairs = PUBLISHED[setting.name], (cell.empirical_error, cell.estimated_error)
        errors = (" / ".join(map(_figure, pair)) for pair in pairs)
        rows.append([setting.description, f"{setting.rows:,}", f"{record.data_sets:,}", *errors, _coverages(record)])
    return markdown(["Y, M", "n", "Data sets", "Ruth: SD / SE", "Ours: SD / SE", "Coverage, %"], rows)


def _totals(records: Records) -> str:
    by_method: dict[str, list[Record]] = {}
    for name, record in records.items():
        by_method.setdefault(SETTINGS[name].inference, []).append(record)
    rows = []
    for method, own in sorted(by_method.items()):
        cells = [cell for record in own for cell in record.cells.values()]
        counts = (
            len(own),
            sum(record.data_sets for record in own),
            sum(record.failures.total() for record in own),
            len(cells),
            sum(cell.in_range for cell in cells),
        )
        mean = f"{100 * fmean(cell.coverage for cell in cells):.1f}"
        rows.append([method, *(f"{count:,}" for count in counts), mean])
    header = ["Inference", "Settings", "Data sets", "Failed", "Effects", "Covering 93.5% to 96.5%", "Mean coverage, %"]
    return markdown(header, rows)


def _messages(record: Record) -> list[tuple[str, int, str]]:
    kinds = {"failed": record.failures, "warned": record.warnings}
    return [(kind, count, message) for kind, counts in kinds.items() for message, count in counts.most_common()]


def _figure(value: float) -> str:
    return "none" if isnan(value) else f"{value:#.3g}".rstrip(".")


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
