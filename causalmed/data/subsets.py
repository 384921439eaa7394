"""The rows that an expression such as "age >= 50 & sex == 'F'" keeps. It is interpreted, and Python never runs it.

Arithmetic is the formulas' own. This module adds the logic around it, in which a missing value is unknown, so that
`unknown & false` is false, and the comparison of a column of text, categories or dates with a value.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from causalmed.core.arrays import Array, Mask
from causalmed.core.settings import refusal
from causalmed.data.coding import categories, indicator, numbers
from causalmed.data.frames import where_known
from causalmed.data.labels import value_labels
from causalmed.models.formulas.expressions import Expression
from causalmed_graphs.errors import DataError, GraphError, OptionError, listing

# As words they bind more loosely than a comparison, as these symbols do in R and Stata but not in Python.
_WORDS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "~": " not ", "~=": "!="}
_TOKEN = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'|[!~]=|&&?|\|\|?|[!~]|\n")
_COMPARISONS: dict[type, Callable[..., pd.Series]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LONGEST_TEXT, _DEEPEST = 10_000, 40


class Subset:
    """A condition on a table's rows, or the name of one of the `available` columns that is true or false."""

    def __init__(self, text: str, available: Collection[str] = ()) -> None:
        self.text = text
        self.variables: set[str] = set()
        self._quoted: dict[str, str] = {}
        if len(text) > _LONGEST_TEXT:
            raise refusal(f"`subset` is longer than {_LONGEST_TEXT:,} characters. Compute it as a column.", "subset")
        self._source = _TOKEN.sub(self._to_python, f"`{text}`" if text in available else text).strip()
        try:
            self._tree = ast.parse(self._source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(
                "cannot be read. Write == for equality, text in 'quotes', and a name with spaces in `backticks`."
            ) from None
        self._check(self._tree, 0)

    def __call__(self, frame: pd.DataFrame) -> tuple[Mask, Mask]:
        """The rows that are in the subset, and those of which a missing value leaves that unknown."""
        truth = self._truth(self._tree, frame)
        return truth.fillna(False).to_numpy(dtype=bool), truth.isna().to_numpy()

    def _to_python(self, match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return _WORDS.get(match[0], match[0].replace("\n", " "))
        placeholder = f"_column_{len(self._quoted)}_"
        self._quoted[placeholder] = match[0][1:-1]
        return placeholder

    def _refusal(self, fault: str) -> OptionError:
        return refusal(f"subset={self.text[:200]!r} {fault}", "subset")

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > _DEEPEST:
            raise self._refusal(f"nests more than {_DEEPEST} deep. Compute it as a column.")
        match node:
            case ast.BoolOp(values=parts):
                for part in parts:
                    self._check(part, depth + 1)
            case ast.UnaryOp(op=ast.Not(), operand=part):
                self._check(part, depth + 1)
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn()], comparators=[ast.List() | ast.Tuple() as listed]):
                if not isinstance(left, ast.Name) or not listed.elts or None in map(_constant, listed.elts):
                    raise self._refusal("must have a column before `in` and values after it, as in site in [1, 2].")
                self._check(left, depth + 1)
            case _:
                self.variables |= self._expression(node).variables

    def _expression(self, node: ast.expr) -> Expression:
        text = ast.get_source_segment(self._source, node) or ""
        for placeholder, name in self._quoted.items():
            text = text.replace(placeholder, f"`{name}`")
        try:
            return Expression(text)
        except GraphError as error:
            raise self._refusal(f"is not valid. It is written as a formula's terms are, and {error}") from None

    def _truth(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """True, false or missing for each row, in pandas' three-valued type."""
        match node:
            case ast.BoolOp(op=word, values=parts):
                join = operator.and_ if isinstance(word, ast.And) else operator.or_
                return reduce(join, (self._truth(part, frame) for part in parts))
            case ast.UnaryOp(op=ast.Not(), operand=part):
                return ~self._truth(part, frame)
            case ast.Compare(ops=[ast.In() | ast.NotIn() as word], comparators=[ast.List() | ast.Tuple() as listed]):
                equal = (self._compare(node.left, ast.Eq(), each, frame) for each in listed.elts)
                found = reduce(operator.or_, equal)
                return found if isinstance(word, ast.In) else ~found
            case ast.Compare(left=left, ops=signs, comparators=rest):
                pairs = zip([left, *rest], signs, rest, strict=False)
                return reduce(operator.and_, (self._compare(*pair, frame) for pair in pairs))
        values = self._side(node, frame)
        try:
            return pd.Series(where_known(indicator, values)).astype("boolean")
        except DataError:
            shown = values.name or self._expression(node).text
            raise self._refusal(f"needs {shown} to be true or false. Compare it, as in {shown} == ...") from None

    def _side(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """A column as it is, or the result of arithmetic. It is numbered from 0."""
        if isinstance(node, ast.Name):
            return frame[self._quoted.get(node.id, node.id)].reset_index(drop=True)
        expression = self._expression(node)
        known = frame[sorted(expression.variables)].notna().all(axis=1).to_numpy()
        columns = {name: _as_array(frame[name][known]) for name in expression.variables}
        values = np.full(len(frame), np.nan)
        try:
            (values[known],) = expression(columns)
        except (GraphError, ValueError) as error:
            raise self._refusal(f"does not give one value for each row: {error}") from None
        return pd.Series(values)

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr, frame: pd.DataFrame) -> pd.Series:
        compare, ordered = _COMPARISONS[type(sign)], not isinstance(sign, ast.Eq | ast.NotEq)
        first, second = _constant(left), _constant(right)
        if first is not None and second is not None:
            raise self._refusal("compares two values, and no column. Write a column's name without quotes.")
        columns = [self._side(side, frame) for side in (left, right) if _constant(side) is None]
        unknown = columns[0].isna() | columns[-1].isna()
        sides: Sequence[object] = columns
        if first is not None:
            sides = self._comparable(columns[0], first, ordered=ordered)[::-1]
        elif second is not None:
            sides = self._comparable(columns[0], second, ordered=ordered)
        try:
            return compare(*sides).astype("boolean").mask(unknown)
        except (TypeError, ValueError) as error:
            raise self._refusal(f"compares values of different kinds: {error}.") from None

    def _comparable(self, column: pd.Series, value: str | float, *, ordered: bool) -> tuple[pd.Series, object]:
        """The column and the value in one type. A value that could never match is a slip, not an empty group."""
        if column.dtype.kind == "M" and isinstance(value, str):
            return column, value
        codes = {label: code for code, label in value_labels(column).items()}
        if pd.api.types.is_numeric_dtype(column):
            if not isinstance(value := codes.get(value, value), str):
                return column, value
        elif not isinstance(value, str) and column.dtype.kind not in "mM":
            stored = column.astype(object).map(lambda level: codes.get(level, level))
            parsed = pd.to_numeric(stored, errors="coerce")
            if parsed.isna().equals(column.isna()):
                return parsed, value
        levels = categories(column.dropna())[0]
        if value not in levels and value not in getattr(column.dtype, "categories", ()):
            held = listing(levels, "or", most=6)
            raise self._refusal(f"compares {column.name or 'a number'} with {value!r}, but it is {held}.")
        if ordered and not getattr(column.dtype, "ordered", False):
            raise self._refusal(f"orders {column.name}, whose values have no order. Use {column.name} in [...].")
        return column, value


def _constant(node: ast.expr) -> str | float | None:
    """The value of a part that uses no column, such as -1, 'F' or 365 * 2."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str | int | float) else None
    if any(isinstance(part, ast.Name) for part in ast.walk(node)):
        return None
    try:  # An expression must use a column, so one of zero is added.
        return float(Expression(f"zero + ({ast.unparse(node)})")({"zero": np.zeros(())})[0])
    except GraphError:
        return None


def _as_array(column: pd.Series) -> Array:
    try:
        return numbers(column)
    except DataError:
        return column.to_numpy(dtype=object)
