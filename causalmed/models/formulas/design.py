"""Design matrices, and linear predictors on counterfactual rows.

Each design column is a product of factor columns. To predict with some variables set, the columns are
grouped by the factors that those variables move: η = Σ moving part × (fixed columns · β). The fixed parts
are built once, so a counterfactual costs a few array operations, however many resamples it is for.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from causalmed.core.arrays import Array, Floats
from causalmed.core.limits import check_memory
from causalmed.core.tracing import record, untraced
from causalmed.models.formulas.expressions import Expression
from causalmed.models.formulas.terms import MOST_COLUMNS, Factor, Formula
from causalmed.models.matrices import BlockMatrix, Matrix, Operator, SparseMatrix
from causalmed.models.table import Table
from causalmed.models.variables import MOST_LEVELS
from causalmed_graphs.errors import DataError, OptionError, listing

# A category with this many columns is held as a sparse matrix.
MANY_LEVELS = 30
# A design with more cells than this is built a block at a time, whenever it is needed.
MOST_CELLS = 2**24


class Encoding:
    """How one factor becomes columns. A category gets one for each level, of which a design skips the first."""

    def __init__(self, factor: Factor, table: Table) -> None:
        self.text = factor.text
        # A column's name is quoted where it could be taken for another coefficient's.
        ambiguous = not factor.computed and re.search(r"^Intercept$|^\(|[:\[]", factor.text)
        self._shown = f"`{factor.text}`" if ambiguous else factor.text
        self._expression = Expression(factor.text) if factor.computed else None
        self.variables = {name: table.variables[name] for name in sorted(factor.variables)}
        self.levels: Sequence[object] | None = None
        self._values: Array | None = None
        if self._expression is None:
            self.levels = self.variables[factor.text].levels
        elif self._expression.categorical:
            self._values = np.unique(self._computed(table.columns)[0])
            self.levels = _level_names(self._values.tolist())
            if len(self.levels) > MOST_LEVELS:
                raise DataError(f"{self.text} has {len(self.levels):,} categories. Group them, or drop C().")
        width = len(self.levels or self.columns(table.columns))
        absent = () if factor.computed else table.absent.get(factor.text, ())
        self.used = [k for k in range(width) if k not in absent][1:] if self.levels else range(width)

    @property
    def plain(self) -> bool:
        """The factor is one column that is proportional to its variable."""
        return self._expression is None and len(self.levels or ()) <= 2

    @property
    def is_category(self) -> bool:
        """A variable of 0 and 1 is the number that it looks like, so its products bring no other terms."""
        return bool(self.levels) and not (self.plain and tuple(self.levels or ()) == (0, 1))

    @property
    def is_wide(self) -> bool:
        return bool(self.levels) and len(self.used) >= MANY_LEVELS

    def label(self, index: int) -> str:
        if self.levels and self.is_category:
            return f"{self._shown}[{self.levels[index]}]"
        return self._shown if len(self.used) == 1 else f"{self._shown}[{index + 1}]"

    def _computed(self, values: Mapping[str, Floats]) -> list[Array]:
        assert self._expression is not None
        decoded = {name: variable.decode(values[name]) for name, variable in self.variables.items()}
        return self._expression(decoded, self.variables)

    def codes(self, values: Mapping[str, Floats]) -> Floats:
        """The position of each row's level; NaN for a value that is none of them."""
        if self._values is None:
            return values[self.text]
        computed = self._computed(values)[0]
        return np.where(np.isin(computed, self._values), np.searchsorted(self._values, computed), np.nan)

    def columns(self, values: Mapping[str, Floats]) -> Sequence[Floats]:
        if self._expression is None:
            value = values[self.text]
            if not self.levels:
                return [value]
            # With two levels the code is the column, so a probability can stand in for it.
            return [value, value] if len(self.levels) == 2 else [value == k for k in range(len(self.levels))]
        computed = self._computed(values)
        if self._values is None:
            return computed
        known = np.where(np.isin(computed[0], self._values), 1.0, np.nan)
        return [known * (computed[0] == level) for level in self._values]


def _level_names(values: Sequence[object]) -> list[object]:
    """Numbers to six digits, unless two of them would then share a name, and so a coefficient."""
    short = [f"{value:g}" if isinstance(value, float) else value for value in values]
    return short if len(set(short)) == len(short) else [str(value).removesuffix(".0") for value in values]


Column: TypeAlias = tuple[tuple[Encoding, int], ...]


class Group(NamedTuple):
    """The design columns that share one moving part."""

    moving: Column
    positions: list[int]
    #: (columns, rows), or (columns, 1) when it is the same in every row.
    fixed: Floats | Operator
    #: The observed columns that the moving part also uses, as age in I(dose * age).
    observed: Mapping[str, Floats]


class Design:
    """A formula's columns, learned from one table. An offset is a last column, whose coefficient is 1."""

    def __init__(
        self, formula: Formula, table: Table, offset: Factor | None = None, absorbed: Collection[str] = ()
    ) -> None:
        """A column made only of `absorbed` variables, such as a hazard's strata, is left out."""
        factors = dict.fromkeys(factor for term in formula.terms for factor in term)
        encodings = {factor: Encoding(factor, table) for factor in factors}
        self.columns = _full_rank_columns([[encodings[f] for f in term] for term in formula.terms])
        self.columns = [c for c in self.columns if not c or variables_in(c) - {*absorbed}]
        self.names = [":".join(e.label(k) for e, k in column) or "Intercept" for column in self.columns]
        self.has_offset = offset is not None
        if offset is not None:
            self.columns.append(((Encoding(offset, table), 0),))
        self.inputs = _variables(self.columns)

    def matrix(self, table: Table) -> Floats:
        """(rows, columns), with the offset last."""
        return _dense(self.columns, table.columns, table.size)

    def compact(self, table: Table) -> Matrix:
        """(rows, columns) without the offset, in the form that costs least."""
        return _compact(self.columns[: len(self.names)], table.columns, table.size)

    def offset(self, table: Table) -> Floats | None:
        return _dense(self.columns[-1:], table.columns, table.size)[:, 0] if self.has_offset else None

    def is_affine_in(self, names: Collection[str]) -> bool:
        """Whether the linear predictor is a constant plus a slope times each of these variables."""
        involved = ([e for e, _ in column if not e.variables.keys().isdisjoint(names)] for column in self.columns)
        return all(len(factors) <= 1 and all(e.plain for e in factors) for factors in involved)

    def layout(self, table: Table, moving: frozenset[str]) -> list[Group]:
        return table.cached((self, moving), lambda: self._lay_out(table, moving))

    def _lay_out(self, table: Table, moving: frozenset[str]) -> list[Group]:
        grouped: dict[Column, dict[int, Column]] = {}
        for position, column in enumerate(self.columns):
            moves = tuple(part for part in column if not moving.isdisjoint(part[0].variables))
            grouped.setdefault(moves, {})[position] = tuple(part for part in column if part not in moves)
            for encoding, _ in moves:
                if table.at_means and (others := encoding.variables.keys() - moving):
                    raise OptionError(
                        f"at='mean' needs a design column for {listing(others)} alone, but {encoding.text} mixes it "
                        "with a variable that is being set. Write the product with ':', or give `at` as values."
                    )
        groups = []
        for moves, columns in grouped.items():
            varies = any(len(table.columns[name]) > 1 for name in _variables(columns.values()))
            fixed = _compact(list(columns.values()), table.columns, table.size if varies else 1).T
            if table.at_means and varies:
                fixed = (fixed @ table.weights)[:, None] / table.weights.sum()
            observed = {name: table.columns[name] for name in variables_in(moves) - moving}
            groups.append(Group(moves, list(columns), fixed, observed))
        # Parts that are the same in every row come first, so that they are added up while they are small.
        return sorted(groups, key=lambda group: (group.fixed.shape[1], len(group.moving)))


def combine(
    groups: Sequence[Group], parts: Sequence[Floats], values: Mapping[str, Floats], slope_in: str | None = None
) -> Floats:
    """The linear predictor from each group's `fixed · β`, or its slope in a variable that it is affine in."""
    values = {**values, **{name: column for group in groups for name, column in group.observed.items()}}
    needed = dict.fromkeys(encoding for group in groups for encoding, _ in group.moving)
    columns = {encoding: encoding.columns(values) for encoding in needed if slope_in not in encoding.variables}
    by_row, shared = [], np.zeros((1, 1))
    merged: dict[int, tuple[Floats | None, Floats]] = {}
    for group, part in zip(groups, parts, strict=True):
        factors = [columns[encoding][index] for encoding, index in group.moving if encoding in columns]
        if slope_in is not None and len(factors) == len(group.moving):
            continue
        # Factors that are one number, like a set exposure, go into the coefficient, so that `m` and `a:m`
        # cost one pass over the rows between them.
        scale = prod(float(f) for f in factors if f.ndim == 0)
        if scale == 0:
            continue
        arrays = [f for f in factors if f.ndim]
        array = reduce(_times, arrays) if arrays else None
        coefficient = part if scale == 1 else scale * part
        if id(array) in merged:
            coefficient = merged[id(array)][1] + coefficient
        merged[id(array)] = array, coefficient
    terms = list(merged.values())
    multiples = [(c, array) for array, c in terms if array is not None and c.size == 1 and _is_long(array)]
    if len(multiples) > 2 and len({array.shape for _, array in multiples}) == 1:
        by_row.append(_sum_of_multiples(multiples))
        summed = {id(array) for _, array in multiples}
        terms = [(array, c) for array, c in terms if id(array) not in summed]
    for array, coefficient in terms:
        term = coefficient if array is None else coefficient * array
        if term.shape[-1] == 1:
            shared = shared + term
        else:
            by_row.append(term)
    # The smaller parts are added first, while their sum is small.
    by_row = [shared, *by_row] if shared.any() or not by_row else by_row
    return reduce(np.add, sorted(by_row, key=lambda each: each.size))


def _is_long(array: Floats) -> bool:
    """Whether it holds enough numbers for `_sum_of_multiples` to be the quicker way."""
    return array.ndim >= 2 and array.size >= 2**12 and untraced(array).dtype == np.float64


def _sum_of_multiples(terms: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Σ number × array, with no array in between, and as one operation for derivatives."""
    plain = [(untraced(number).item(), untraced(array)) for number, array in terms]
    total = np.multiply(*plain[0], order="C")
    flat = total.reshape(-1)
    for number, array in plain[1:]:
        blas.daxpy(array.reshape(-1), flat, a=number)
    ways_back = []
    for (traced_number, traced_array), (number, array) in zip(terms, plain, strict=True):
        ways_back.append((traced_array, lambda gradient, number=number: gradient * number))
        ways_back.append((traced_number, lambda gradient, array=array: np.vdot(gradient, array).reshape(1, 1)))
    return record(total, *ways_back)


def _times(first: Floats, second: Floats) -> Floats:
    return np.multiply(first, second, dtype=float)


def variables_in(column: Column) -> set[str]:
    return {name for encoding, _ in column for name in encoding.variables}


def _variables(columns: Iterable[Column]) -> frozenset[str]:
    return frozenset().union(*map(variables_in, columns))


def _compact(columns: Sequence[Column], values: Mapping[str, Floats], rows: int) -> Matrix:
    if rows > 1 and any(encoding.is_wide for column in columns for encoding, _ in column):
        return _sparse(columns, values, rows)
    if rows * len(columns) <= MOST_CELLS:
        return _dense(columns, values, rows)
    used = {name: np.broadcast_to(values[name], rows) for name in _variables(columns)}

    def build(block: slice) -> Floats:
        return _dense(columns, {name: column[block] for name, column in used.items()}, len(range(rows)[block]))

    return BlockMatrix(build, (rows, len(columns)))


def _dense(columns: Sequence[Column], values: Mapping[str, Floats], rows: int) -> Floats:
    remedy = "Use fewer terms or categories, or analyse a random sample of the rows."
    check_memory(2 * rows * len(columns), f"A model of {len(columns):,} columns in {rows:,} rows", remedy)
    encoded = {e: e.columns(values) for e in dict.fromkeys(e for column in columns for e, _ in column)}
    matrix = np.empty((len(columns), rows))
    for target, column in zip(matrix, columns, strict=True):
        target[:] = reduce(_times, (encoded[encoding][index] for encoding, index in column)) if column else 1
    return matrix.T


def _sparse(columns: Sequence[Column], values: Mapping[str, Floats], rows: int) -> SparseMatrix:
    """Columns that differ only in the level of one wide category have one entry in a row between them."""
    narrow: list[int] = []
    families: dict[tuple[Encoding, Column], dict[int, int]] = {}
    for position, column in enumerate(columns):
        if (wide := next((part for part in column if part[0].is_wide), None)) is None:
            narrow.append(position)
        else:
            others = tuple(part for part in column if part is not wide)
            families.setdefault((wide[0], others), {})[wide[1]] = position
    blocks = []
    for (encoding, others), positions in families.items():
        codes = np.broadcast_to(encoding.codes(values), rows)
        column_of = np.full(len(encoding.levels or ()), -1)
        column_of[list(positions)] = np.arange(len(positions))
        entries = _dense([others], values, rows)[:, 0] + 0 * codes  # An unknown level leaves its row undefined.
        places = np.where(np.isnan(codes), 0, column_of[np.nan_to_num(codes).astype(np.intp)])
        kept = np.flatnonzero((places >= 0) & (entries != 0))
        blocks.append(sparse.csr_array((entries[kept], (kept, places[kept])), (rows, len(positions))))
    order = [*narrow, *(position for positions in families.values() for position in positions.values())]
    dense = _dense([columns[position] for position in narrow], values, rows)
    return SparseMatrix(dense, sparse.hstack(blocks, format="csr"), np.eye(len(columns))[order])


def _full_rank_columns(terms: Sequence[Sequence[Encoding]]) -> list[Column]:
    """The columns that span the terms, with none redundant.

    A term with categories spans its lower-order versions too: site:age is age plus the differences between
    sites. Each such piece is coded against the first levels, and is added once.
    """
    pieces: dict[frozenset[Encoding], list[Encoding]] = {}
    for term in terms:
        categories = [encoding for encoding in term if encoding.is_category]
        _check_width(2 ** len(categories))
        for size in range(len(categories) + 1):
            for kept in combinations(categories, size):
                piece = [encoding for encoding in term if not encoding.is_category or encoding in kept]
                pieces.setdefault(frozenset(piece), piece)
    _check_width(sum(prod(len(encoding.used) for encoding in piece) for piece in pieces.values()))
    return [
        tuple(zip(piece, indices, strict=True))
        for piece in sorted(pieces.values(), key=bool)
        for indices in product(*(encoding.used for encoding in piece))
    ]


def _check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise DataError(
            f"A regression would have more than {MOST_COLUMNS:,} design columns. Group the categories, or use "
            "fewer interactions."
        )
