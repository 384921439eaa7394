"""One and the same analysis of each completed table: whatever is inferred from data is inferred once."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from causalmed.core.notices import Notices, collecting, note
from causalmed.engine.compile.moderation import with_moderator_values
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of
from causalmed.recommend.recommendation import choose
from causalmed.recommend.situation import sample_of
from causalmed_graphs.errors import CausalMedError, DataError, OptionError, listing


class NoticesByTable:
    """What each table's analysis has to say. Remarks that differ only in their figures are made once."""

    def __init__(self, count: int) -> None:
        self._tables = [Notices() for _ in range(count)]
        self._raised_in: dict[str, Notices] = {}

    @contextmanager
    def table(self, index: int) -> Iterator[None]:
        try:
            with collecting(repeat=False) as notices:
                yield
        except CausalMedError as error:
            if index or not isinstance(error, OptionError):
                error.args = (f"In imputed table {index + 1} of {len(self._tables)}: {error}",)
            raise
        self._tables[index].warnings += notices.warnings
        self._tables[index].notes += notices.notes
        self._raised_in.update(dict.fromkeys(notices.warnings, notices))

    def pass_on(self) -> None:
        for alike in _same_wording([each.warnings for each in self._tables]):
            self._raised_in[alike[0]].warn_again(alike[0], self._in_which(alike))
        for alike in _same_wording([each.notes for each in self._tables]):
            note(alike[0] + self._in_which(alike))

    def _in_which(self, alike: Sequence[str]) -> str:
        if alike.count(alike[0]) == len(self._tables):
            return ""
        return f" (In {len(alike)} of the {len(self._tables)} imputed tables; any figures are the first one's.)"


def _same_wording(tables: Sequence[Sequence[str]]) -> Iterator[list[str]]:
    groups: dict[tuple[str, int], list[str]] = {}
    for texts in tables:
        seen: Counter[str] = Counter()
        for text in dict.fromkeys(texts):
            seen[wording := re.sub(r"(?<!\w)-?\d[\d,.]*(e[-+]\d+)?", "#", text)] += 1
            groups.setdefault((wording, seen[wording]), []).append(text)
    yield from groups.values()


def compile_tables(
    study: Declaration, options: Options, frames: Sequence[pd.DataFrame], by_table: NoticesByTable
) -> list[Compilation]:
    situations = []
    for index, frame in enumerate(frames):
        with by_table.table(index):
            situations.append(situation_of(study.graph, study.design, options, frame))
    tables = [sample.table for sample in map(sample_of, situations) if sample]
    _check_same_coding(tables)
    approach, reason = choose(situations[0])
    moderator = with_moderator_values(study.graph, options, tables).moderator
    options = situations[0].options.replace(approach=approach.name, moderator=moderator)

    compilations = []
    for index, situation in enumerate(situations):
        with by_table.table(index):
            compilation = compile_plans(replace(situation, graph=situations[0].graph, options=options), tables)
        compilations.append(replace(compilation, reason=reason))
        if compilation.program.rows != compilations[0].program.rows:
            raise DataError(
                f"Imputed table {index + 1} has other subgroups than the first. Merge rare values of {options.by!r}."
            )
    return compilations


def _check_same_coding(tables: Sequence[Table]) -> None:
    for number, table in enumerate(tables[1:], start=2):
        for name, first in tables[0].variables.items():
            if (other := table.variables[name]).levels != first.levels:
                here, there = (listing(each.levels) if each.levels else "numbers" for each in (other, first))
                raise DataError(
                    f"{name!r} holds {here} in imputed table {number}, but {there} in the first. Impute it as a "
                    "category of the values that were observed, and store it alike in every table."
                )
            if str(other.family) != str(first.family):
                raise DataError(
                    f"{name!r} looks {other.family} in imputed table {number}, but {first.family} in the first. "
                    "Give the node its family."
                )
