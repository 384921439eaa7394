"""R's .rds and .RData files.

rdata parses them, and executes nothing. Its converter drops a column's labels and stops at objects that are not
data, such as a fitted model in a saved workspace, so the tables are taken from the parsed tree here.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data

from causalmed.core.notices import note
from causalmed.files.archives import chosen_table, decompressed
from causalmed.files.reading import Reading
from causalmed.files.typed_columns import TypedColumn, typed_table
from causalmed_graphs.errors import FileError, OptionError, listing

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_DEEPEST_LIST = 3


def read_r(path: Path, reading: Reading) -> pd.DataFrame:
    content = b"".join(decompressed(path, reading.source))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about the file's suffix.
        parsed = parse_data(content, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **_COMPACT_VECTORS})
    root = _Value(parsed.object, reading, parsed.extra.encoding)
    objects = root.pairs() if root.kind is RObjectType.LIST else {"": root}
    tables = {name or path.stem: table for key, each in objects.items() for name, table in _tables(key, each, 0)}
    if not tables:
        held = f", only {listing(objects)}" if any(objects) else ""
        raise FileError(f"{reading.source} holds no data frame{held}. Save one with saveRDS(as.data.frame(x), file).")
    stored = list(_columns(tables[_choice(tables, reading)]))
    columns = {}
    for name, position in reading.positions([name for name, _ in stored]).items():
        if (read := stored[position][1]) is None:
            fault = f"Column {name!r} of {reading.source} is a list or the like. Give it one plain value a row."
            reading.fault(fault, "It was left out.")
        else:
            columns[name] = read()
    return typed_table(columns, reading)


class _Value:
    """One R object."""

    def __init__(self, parsed: RObject, reading: Reading, encoding: str | None) -> None:
        self.parsed = parsed.referenced_object or parsed
        self.kind, self.reading, self.encoding = self.parsed.info.type, reading, encoding
        self.attributes = self.part(self.parsed.attributes).pairs() if self.parsed.attributes else {}

    def part(self, parsed: RObject) -> "_Value":
        return _Value(parsed, self.reading, self.encoding)

    def pairs(self) -> dict[str, "_Value"]:
        """The members of a pair list, as R stores attributes and the objects of a workspace."""
        found, link = {}, self.parsed
        while link.info.type is RObjectType.LIST:
            first, rest = link.value
            stored = first.referenced_object or first
            if link.tag and stored.info.type in (*_VECTORS, RObjectType.VEC):
                found[self.text((link.tag.referenced_object or link.tag).value) or ""] = self.part(first)
            link = rest
        return found

    def members(self) -> list[tuple[str, "_Value"]]:
        """The members of a list. One with no name has its number."""
        names = self.attribute("names") or [None] * len(self.parsed.value)
        members = enumerate(zip(names, self.parsed.value, strict=True), start=1)
        return [(name or str(number), self.part(member)) for number, (name, member) in members]

    def attribute(self, name: str) -> list[Any]:
        value = self.attributes.get(name)
        return value.vector().tolist() if value and value.kind in _VECTORS else []

    def vector(self) -> pd.Series:
        values = self.parsed.value
        if self.kind is RObjectType.STR:
            return pd.Series([self.text(each) for each in values], dtype=object)
        if not np.ma.is_masked(values):
            return pd.Series(np.asarray(values, dtype=np.int64 if self.kind is RObjectType.INT else None))
        if self.kind is RObjectType.LGL:
            return pd.Series(pd.arrays.BooleanArray(values.data, values.mask))
        return pd.Series(values.astype(float).filled(np.nan))

    def text(self, characters: RObject) -> str | None:
        raw: bytes | None = characters.value
        if raw is None or raw.isascii():
            return None if raw is None else raw.decode()
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        marked = next((encoding for flag, encoding in marks.items() if characters.info.gp & flag), None)
        try:
            return raw.decode(marked or self.reading.encoding or self.encoding or "utf-8")
        except (UnicodeDecodeError, LookupError) as error:
            if self.reading.encoding:
                raise OptionError(f"{self.reading.source} cannot be read with that encoding: {error}.") from None
            self.reading.warnings.append(
                f"Some text in {self.reading.source} is not UTF-8, so it was read as Windows-1252 (Western European). "
                "If it looks wrong, give read_table its encoding, such as encoding='cp1251'."
            )
            return raw.decode("cp1252", "replace")


def _tables(name: str, value: _Value, depth: int) -> Iterator[tuple[str, _Value]]:
    """The data frames and the matrices with named columns, also within plain lists."""
    classes = value.attribute("class")
    if (value.kind is RObjectType.VEC and "data.frame" in classes) or (value.kind in _VECTORS and _matrix_names(value)):
        yield name, value
    elif value.kind is RObjectType.VEC and classes in ([], ["list"]) and depth < _DEEPEST_LIST:
        for key, member in value.members():
            yield from _tables(f"{name}${key}" if name else key, member, depth + 1)


def _choice(tables: dict[str, _Value], reading: Reading) -> str:
    """A study's columns settle the choice if only one table has them all."""
    names = list(tables)
    if len(names) > 1 and reading.table is None and reading.columns:
        wanted = reading.count_named(reading.columns)
        complete = [name for name in names if reading.count_named(_column_names(tables[name])) == wanted]
        if len(complete) == 1:
            note(f"The table {complete[0]} of {reading.source} was read, as no other has all the columns.")
            names = complete
    name = chosen_table(names, reading)
    if len(tables) > 1:
        reading.source += f" (table {name!r})"
    return name


def _matrix_names(value: _Value) -> list[str]:
    if len(value.attribute("dim")) != 2 or "dimnames" not in value.attributes:
        return []
    names = value.attributes["dimnames"].members()[1][1]
    return [name or "" for name in names.vector()] if names.kind is RObjectType.STR else []


def _column_names(table: _Value) -> list[str]:
    return table.attribute("names") if table.kind is RObjectType.VEC else _matrix_names(table)


def _columns(table: _Value) -> Iterator[tuple[str, Callable[[], TypedColumn] | None]]:
    """What reads each column, or None if it is no vector. A matrix, as scale() and Surv() make, gives several."""
    if table.kind in _VECTORS:
        width = table.attribute("dim")[1]
        names = _matrix_names(table) or [str(number + 1) for number in range(width)]
        values = table.vector().to_numpy().reshape(width, -1)
        yield from ((name, partial(TypedColumn, pd.Series(each))) for name, each in zip(names, values, strict=True))
        return
    members = table.members()
    labels = table.attribute("variable.labels") or table.attribute("var.labels")  # As the package foreign keeps them.
    labels = labels if len(labels) == len(members) else [None] * len(members)
    for (name, member), label in zip(members, labels, strict=True):
        if member.kind not in _VECTORS or len(shape := member.attribute("dim")) > 2:
            yield name, None
        elif shape[1:] > [1]:
            yield from ((f"{name}.{part}", column) for part, column in _columns(member))
        else:
            yield name, partial(_column, member, name, label)


def _column(value: _Value, name: str, label: str | None) -> TypedColumn:
    values, classes = value.vector(), value.attribute("class")
    label = next((text for text in value.attribute("label") if isinstance(text, str) and text), label)
    if "factor" in classes:
        levels = pd.Series(value.attribute("levels"), dtype=object)
        named = levels.reindex(values.to_numpy() - 1).to_numpy()
        factor = pd.Categorical(named, levels.dropna().unique().tolist(), ordered="ordered" in classes)
        return TypedColumn(pd.Series(factor), label)
    if "Date" in classes or "POSIXct" in classes:
        zone = None if "Date" in classes else next(iter(value.attribute("tzone")), "") or "UTC"
        return TypedColumn(_moments(values.where(np.isfinite(values)), zone, name, value.reading), label)
    if "integer64" in classes:  # The bits of a whole number, kept in a double.
        whole = pd.Series(values.to_numpy().view(np.int64))
        return TypedColumn(whole.astype("Int64").mask(whole == np.iinfo(np.int64).min), label)
    if codes := value.attribute("na_values"):  # What SPSS declares to be missing, as haven keeps it.
        values = values.mask(values.isin(codes))
    if limits := value.attribute("na_range"):
        values = values.mask(values.between(*limits))
    stored = value.attributes.get("labels") or value.attributes.get("value.labels")
    pairs = zip(stored.vector(), stored.attribute("names"), strict=False) if stored and stored.kind in _VECTORS else ()
    return TypedColumn(values, label, {code: text or "" for code, text in pairs})


def _moments(values: pd.Series, zone: str | None, name: str, reading: Reading) -> pd.Series:
    """Dates from days since 1970; or, with a time zone, datetimes from seconds."""
    try:
        moments = pd.to_datetime(values, unit="D" if zone is None else "s", utc=zone is not None)
    except (ValueError, ArithmeticError):
        reading.date_fault(name)
        return values
    try:
        return moments if zone is None else moments.dt.tz_convert(zone)
    except (KeyError, ValueError, OSError):
        reading.warnings.append(
            f"Column {name!r} of {reading.source} has the time zone {zone!r}, which Python does not know, so its "
            "times are given in UTC. For local times, save it with a zone such as 'Europe/Paris'."
        )
        return moments


def _sequence(state: RObject) -> tuple[RObjectInfo, object]:
    """R's compact 10:1, of which rdata 1.1 loses the last two."""
    length, start, step = state.value
    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    return info, (start + step * np.arange(length)).astype(np.int32)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, object]:
    """R's deferred as.character(), in which rdata 1.1 spells out a missing number."""
    numbers, scipen = state.value
    values = np.ma.filled(numbers.value.astype(float), np.nan)
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(replace(numbers, value=values), scipen)))
    return info, [replace(text, value=None) if np.isnan(x) else text for text, x in zip(texts, values, strict=True)]


_COMPACT_VECTORS = {b"compact_intseq": _sequence, b"deferred_string": _numbers_as_text}
