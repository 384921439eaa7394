"""Runs a setting, and keeps running totals in a small file, so that a run can stop and go on."""

import json
import re
import time
import warnings
import zlib
from collections import Counter
from dataclasses import asdict, dataclass, field
from math import sqrt
from pathlib import Path

import numpy as np

import causalmed as cm
from tests.simulations.settings import Setting

LOWEST, HIGHEST = 0.935, 0.965
_SAVE_EVERY, _MORE = 100, 500


@dataclass
class Cell:
    """One effect's totals over the data sets that were analysed."""

    truth: float
    count: int = 0
    errors: float = 0
    squared_errors: float = 0
    std_errors: float = 0
    #: Intervals that lie wholly below the truth, and wholly above it.
    too_low: int = 0
    too_high: int = 0

    def add(self, estimate: float, std_error: float, low: float, high: float) -> None:
        self.count += 1
        self.errors += estimate - self.truth
        self.squared_errors += (estimate - self.truth) ** 2
        self.std_errors += std_error
        self.too_low += high < self.truth
        self.too_high += low > self.truth

    @property
    def bias(self) -> float:
        return self.errors / self.count

    @property
    def empirical_error(self) -> float:
        return sqrt((self.squared_errors - self.count * self.bias**2) / (self.count - 1))

    @property
    def estimated_error(self) -> float:
        return self.std_errors / self.count

    @property
    def coverage(self) -> float:
        return (self.count - self.too_low - self.too_high) / self.count

    @property
    def in_range(self) -> bool:
        return LOWEST <= self.coverage <= HIGHEST


@dataclass
class Record:
    cells: dict[str, Cell]
    data_sets: int = 0
    #: How many data sets gave any warning.
    warned: int = 0
    #: How many data sets gave each message. A failed one is in no cell.
    warnings: Counter[str] = field(default_factory=Counter)
    failures: Counter[str] = field(default_factory=Counter)
    cpu_seconds: float = 0

    @classmethod
    def load(cls, path: Path) -> "Record":
        saved = json.loads(path.read_text(encoding="utf-8"))
        cells = {effect: Cell(**cell) for effect, cell in saved["cells"].items()}
        return cls(**saved | {"cells": cells} | {key: Counter(saved[key]) for key in ("warnings", "failures")})

    def save(self, path: Path) -> None:
        plain = vars(self) | {"cells": {effect: asdict(cell) for effect, cell in self.cells.items()}}
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(plain, indent=1) + "\n", encoding="utf-8")
        partial.replace(path)


def run(setting: Setting, path: Path) -> Record:
    """Go on from the record at `path`, if there is one, and add data sets while a coverage is out of range."""
    if path.exists():
        record = Record.load(path)
    else:
        record = Record({effect: Cell(truth) for effect, truth in setting.estimand.truth(setting.world).items()})
    _extend(record, setting, setting.data_sets, path)
    cells = record.cells.values()
    if not all(cell.count for cell in cells):
        raise RuntimeError(f"Every data set of {setting.name} failed: {dict(record.failures)}")
    while record.data_sets < setting.rerun and not all(cell.in_range for cell in cells):
        _extend(record, setting, min(record.data_sets + _MORE, setting.rerun), path)
    return record


def _extend(record: Record, setting: Setting, data_sets: int, path: Path) -> None:
    while record.data_sets < data_sets:
        start = time.process_time()
        for _ in range(min(_SAVE_EVERY, data_sets - record.data_sets)):
            _add_data_set(record, setting)
        record.cpu_seconds = round(record.cpu_seconds + time.process_time() - start, 1)
        record.save(path)


def _add_data_set(record: Record, setting: Setting) -> None:
    rng = np.random.default_rng([zlib.crc32(setting.name.encode()), record.data_sets])
    record.data_sets += 1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = setting.estimate(rng).table
        except cm.CausalMedError as error:
            record.failures[_gist(error)] += 1
            return
    rows = table.loc[list(record.cells), ["estimate", "std_error", "conf_low", "conf_high"]].to_numpy()
    # A proportion whose interval is unbounded may have no standard error.
    if np.isnan(rows[:, [0, 2, 3]]).any():
        record.failures["An estimate or a limit is undefined"] += 1
        return
    for cell, row in zip(record.cells.values(), rows.tolist(), strict=True):
        cell.add(*row)
    record.warned += bool(caught)
    record.warnings.update(sorted({_gist(each.message) for each in caught}))


def _gist(message: Exception | str) -> str:
    """The first sentence without its numbers, so that like messages are counted together."""
    return re.sub(r"(?<![\w±])-?\d+([.,]\d+)*(e[-+]\d+)?", "#", str(message).split(". ")[0].rstrip("."))
