"""Deciding what a column of text cells holds: numbers, truth values or levels.

Each question is asked of a column's distinct values, through Arrow, so that long files stay quick.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from causalmed.core.arrays import Array, Mask, Positions
from causalmed.files.missing_codes import spelling
from causalmed.files.reading import Reading
from causalmed.files.text import PADDING, folded
from causalmed_graphs.errors import listing

MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "<NA>", "#NULL!"]
# These are missing only among numbers: "Na" is sodium, and "null" is a genotype.
_MISSING_NUMBER = r"(?i:na|n/a|nan|null|\.[a-z])"
# A column with more distinct numbers than this is taken for measurements rather than codes.
_MOST_CODES = 20

_PLAIN = r"[-+]?(\d+(D\d*)?|D\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}([G '’]\d\d\d)+(D\d+)?"
_NUMBER = {
    decimal: f"{_PLAIN}|{_GROUPED}".replace("D", f"[{decimal}]").replace("G", thousands)
    for decimal, thousands in (".,", ",.")
}
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d\d\d"
_BAND = r"\d+ ?(\+|[-–] ?\d+|or more|[a-cA-C])|[<>≤≥]=? ?\d+"
_WITH_UNIT = r"[-+]?[$€£¥] ?[-\d.,]+|[-+]?\d[\d.,]* ?[%$€£\pL][\pL/]*"


def decimal_shown(cells: Iterable[str], otherwise: str | None) -> str | None:
    """The decimal mark that `cells` show beyond doubt; none if they show both."""
    values = pc.utf8_trim(pa.array(list(cells), pa.string()), PADDING)
    point, comma = _matches(values, _NUMBER["."]), _matches(values, _NUMBER[","])
    shown = [mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()]
    return None if len(shown) > 1 else next(iter(shown), otherwise)


def read_column(
    cells: pa.ChunkedArray, name: str, lines: Positions, reading: Reading, *, is_text: bool = False
) -> Array | pd.arrays.BooleanArray:
    """The values of a column of Arrow strings. With `is_text`, its format has declared it to be text."""
    if name in reading.unchecked or (reading.optional and name not in (reading.columns or ())):
        reading = replace(reading, columns=None, warnings=[])
    column = _Column(cells, name, lines, reading, is_text=is_text)
    numbers = column.numbers()
    if numbers is not None and not is_text:
        return numbers[column.codes]
    if numbers is not None and len(numbers) > _MOST_CODES:
        column.warn("is stored as text, though it holds numbers. If they are measurements, convert it.")
    truth = None if is_text else column.truth_values()
    if truth is not None:
        return truth[column.codes]
    column.check_missing_words()
    return column.levels()[column.codes]


def _matches(values: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(values, f"^(?:{pattern})$"), dtype=bool)


class _Column:
    """A column as its distinct `values`, and the `codes` that say which of them each row has."""

    def __init__(self, cells: pa.ChunkedArray, name: str, lines: Positions, reading: Reading, *, is_text: bool) -> None:
        self.name, self.lines, self.reading, self.is_text = name, lines, reading, is_text
        encoded = pa.chunked_array(cells).dictionary_encode().combine_chunks()
        self.codes = encoded.indices.to_numpy()
        self.values = self.digits = pc.utf8_trim(encoded.dictionary, PADDING)
        self.is_ascii = pc.all(pc.string_is_ascii(self.values)).as_py()
        if not self.is_ascii:
            self.values = pa.array([unicodedata.normalize("NFC", value) for value in self.values.to_pylist()])
            # Only the forms of digits, signs and spaces are folded: 10² must not become 102.
            plain = {0xFF00 + i: 0x20 + i for i in range(1, 95)} | str.maketrans("−–\xa0\u202f", "--  ")
            self.digits = pa.array([value.translate(plain) for value in self.values.to_pylist()])
        self.counts = np.bincount(self.codes)
        # A format with types has its own mark for a missing value, so there "NA" is North America.
        self.present = ~np.asarray(pc.is_in(self.values, pa.array([""] if is_text else MISSING)), dtype=bool)
        if codes := {spelling(code) for code in reading.codes_of(name) or ()}:
            self.present &= np.array([spelling(value) not in codes for value in self.values.to_pylist()])

    def first(self, among: Mask) -> tuple[str, str]:
        """The place and the value of the first row whose value is `among` those marked."""
        row = int(among[self.codes].argmax())
        place = f"{self.reading.source}, {self.reading.unit} {self.lines[row]}, column {self.name!r}"
        return place, self.values[self.codes[row]].as_py()[:60]

    def warn(self, message: str) -> None:
        self.reading.warnings.append(f"Column {self.name!r} of {self.reading.source} {message}")

    def warn_of(self, among: Mask, message: str) -> None:
        place, value = self.first(among)
        self.reading.warnings.append(f"{place}: {value!r} {message}")

    def numbers(self) -> Array | None:
        """The distinct values as numbers, or None if the column is not one of numbers."""
        initials = pc.utf8_slice_codeunits(self.digits, 0, 1)
        if self.present.sum() > _MOST_CODES and np.asarray(pc.ascii_is_alpha(initials))[self.present].all():
            return None  # Names or identifiers, which need not be tried against each pattern.
        fits = {mark: _matches(self.digits, pattern) & self.present for mark, pattern in _NUMBER.items()}
        only = {".": fits["."] & ~fits[","], ",": fits[","] & ~fits["."]}
        shown = max(only, key=lambda mark: self.counts[only[mark]].sum())
        mark = self.reading.decimal or (shown if only[shown].any() else self.reading.likely_decimal)
        numeric = fits[mark or "."]
        if self.present.any() and not (fits["."] | fits[","]).any():
            with_unit = _matches(self.values, _WITH_UNIT)
            if with_unit.sum() > max(_MOST_CODES, self.present.sum() / 2):
                self.warn_of(
                    with_unit, "and others like it were read as text. If they are measurements, remove the units."
                )
            return None
        words = self.present & ~numeric
        if words.any() and not self.is_text:
            words &= ~_matches(self.values, _MISSING_NUMBER)
        if words.any():
            self.check_words(words, fits["."] | fits[","])
            return None
        if self.reading.decimal is None and self.is_ambiguous(mark, only):
            return None
        return self.convert(numeric, mark or ".")

    def is_ambiguous(self, mark: str | None, only: dict[str, Mask]) -> bool:
        """Whether 1,234 or 1.234 is in doubt. Only the column itself can show that it groups thousands."""
        doubtful = _matches(self.digits, _EITHER_WAY)
        if mark is not None and doubtful.any():
            grouped = np.asarray(pc.match_substring(self.digits, "," if mark == "." else "."), dtype=bool)
            doubtful = doubtful & grouped & ~(grouped & only[mark]).any()
        if doubtful.any():
            place, value = self.first(doubtful)
            self.reading.fault(
                f"{place}: {value!r} could be {value.replace(',', '.')} or {re.sub('[.,]', '', value)}. "
                "Give the decimal mark, as decimal=',' or decimal='.' in read_table, "
                "or save the file with decimal points and no thousands separators."
            )
        return bool(doubtful.any())

    def convert(self, numeric: Mask, mark: str) -> Array | None:
        digits = self.digits.filter(numeric)
        whole = _matches(digits, r"-?\d+").all()
        if whole and self.are_codes(digits):
            return None
        if not whole:
            for separator in " '’" + ("," if mark == "." else "."):
                digits = pc.replace_substring(digits, separator, "")
            digits = pc.replace_substring(digits, mark, ".")
        elif numeric.all():
            return np.asarray(digits.cast(pa.int64()))
        numbers = np.full(len(numeric), np.nan)
        numbers[numeric] = digits.cast(pa.float64())
        return numbers

    def are_codes(self, digits: pa.Array) -> bool:
        """Whether these whole numbers have leading zeros, or more digits than a number can keep."""
        if not (padded := _matches(self.digits, r"0\d+") & self.present).any():
            return bool(_matches(digits, r"-?\d{16,}").any())
        uneven = len(pc.unique(pc.utf8_length(digits))) > 1
        if uneven or (self.reading.columns is not None and len(digits) > _MOST_CODES):
            fact = "has a leading zero, so the column was read as text codes"
            self.warn_of(padded, f"{fact}. If it holds measurements, remove the leading zeros.")
        return True

    def check_words(self, words: Mask, numeric: Mask) -> None:
        """Report the words in a column that is otherwise one of numbers."""
        others = words & ~numeric
        if self.counts[numeric].sum() < self.counts[others].sum() and numeric.sum() < others.sum():
            return
        place, value = self.first(words)
        bands = _matches(self.values, _BAND) & (self.counts > 1)
        if numeric.sum() <= _MOST_CODES and bands[words].all():
            self.warn(f"was read as categories, because it has levels such as {value!r} among its numbers.")
        elif not others.any():
            self.reading.fault(
                f"{place}: {value!r} does not have the decimal mark that the column was read with. "
                "Use one mark throughout, and check decimal= if you gave it."
            )
        else:
            more = self.counts[words].sum() - 1
            self.reading.fault(
                f"{place}: {value!r} is not a number{f' (nor are {more:,} more)' if more else ''}, though "
                f"the rest of the column is. Correct it; if it means missing, give its node or read_table "
                f"missing_codes=[{value!r}]. Delete any row of units or notes. If the column holds categories, "
                "give every level a name."
            )

    def check_missing_words(self) -> None:
        """Among words, NA may be a level. The user can say so, and is asked where the other levels are like it."""
        if self.reading.codes_of(self.name) == ():
            self.present = ~_matches(self.values, "")
            return
        doubtful = ~self.present & np.asarray(pc.equal(self.values, "NA"))
        if doubtful.any() and _matches(self.values, "[A-Z]{2}")[self.present].sum() > 1 and not self.is_text:
            self.warn_of(
                doubtful,
                "was read as missing, though other levels are codes of two letters. If it is a level, such as North "
                "America, give its node or read_table missing_codes=[].",
            )

    def truth_values(self) -> Mask | pd.arrays.BooleanArray | None:
        if self.present.sum() > _MOST_CODES or not _matches(self.values, "(?i:true|false)")[self.present].all():
            return None
        truth = _matches(self.values, "(?i:true)")
        return truth if self.present.all() else pd.arrays.BooleanArray(truth.copy(), ~self.present)

    def levels(self) -> Array:
        """The distinct values as text. A word that is spelled in several ways takes the commonest."""
        levels: Array = self.values.to_numpy(zero_copy_only=False)
        if self.may_differ_only_in_spelling():
            self.merge_spellings(levels)
        levels[~self.present] = np.nan
        return levels

    def may_differ_only_in_spelling(self) -> bool:
        """Whether two values may differ only in spelling. It spares a long column of identifiers a closer look."""
        if not self.is_ascii:
            return True
        keys = pc.ascii_lower(self.values)
        if not pc.all(pc.ascii_is_alnum(keys)).as_py():
            keys = pc.replace_substring(pc.ascii_rtrim(keys, ". "), " ", "")
            if not pc.all(pc.ascii_is_printable(keys)).as_py():
                return True
        elif keys.equals(self.values) or pc.ascii_upper(self.values).equals(self.values):
            return False
        return len(pc.unique(keys)) < len(keys)

    def merge_spellings(self, levels: Array) -> None:
        uses: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for level, count in zip(levels[self.present], self.counts[self.present], strict=True):
            uses[folded(level).rstrip(".")][level] += count
        variants = [[level for level, _ in group.most_common()] for group in uses.values() if len(group) > 1]
        words = [spellings for spellings in variants if all(map(_is_word, spellings))]
        codes = [spellings for spellings in variants if not all(map(_is_word, spellings))]
        for groups, outcome in (
            (words, "were read as the first of these. If they are separate levels, rename them."),
            (codes, "were kept as separate levels. If they are one level, spell it one way."),
        ):
            if groups:
                more = f" The same goes for {len(groups) - 1:,} more." if len(groups) > 1 else ""
                self.reading.warnings.append(
                    f"{self.first(levels == groups[0][1])[0]}: {listing(groups[0])} differ only in letter "
                    f"case, spacing or a full stop, and {outcome}{more}"
                )
        usual = {other: commonest for commonest, *others in words for other in others}
        levels[:] = [usual.get(level, level) for level in levels]


def _is_word(level: str) -> bool:
    """Whether letter case is only a matter of style here. In a genotype (Aa) or an identifier it is not."""
    letters = {letter for letter in level.casefold() if letter.isalpha()}
    styles = (level.lower(), level.upper(), level.title(), level.capitalize())
    return len(letters) > 1 and level in styles and not re.search(r"(?i)\d[a-z]|[a-z]\d", level)
