"""Rows to fit a model on, as an approach may cut and join them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalmed.core.arrays import Array, Floats, Mask
from causalmed.models.table import Table
from causalmed.models.variables import Variable


@dataclass(frozen=True)
class Rows:
    """Rows to fit a model on. Each remembers its subject, so weights, clusters and resamples follow it.

    `rows["age"]` is a column, with each category as its code. No method changes the rows: each gives new ones.
    """

    _table: Table

    def __getitem__(self, name: str) -> Array:
        return np.broadcast_to(self._table.columns[name], self.size)

    @property
    def size(self) -> int:
        """How many rows there are."""
        return self._table.size

    @property
    def weights(self) -> Floats:
        """Each row's sampling weight."""
        return self._table.weights

    def where(self, condition: Mask) -> "Rows":
        """Choose some of the rows.

        Args:
            condition: True for each row to keep.

        Returns:
            Those rows.
        """
        return Rows(self._table.where(condition))

    def assign(self, columns: Mapping[str, Array], *, like: str | None = None, levels: Sequence[str] = ()) -> "Rows":
        """Replace or add columns. A new one is a number, unless `like` or `levels` says otherwise.

        Args:
            columns: Each column's values, by its name.
            like: A variable whose categories and family the new columns share.
            levels: The names of the categories that the new columns' codes stand for.

        Returns:
            The rows with these columns.
        """
        known = self._table.variables
        kind = Variable("", tuple(levels) or None) if like is None else known[like]
        added = [replace(kind, name=name) for name in columns if name not in known or like or levels]
        return Rows(self._table.with_columns(columns, added))

    def reweighted(self, factors: Floats) -> "Rows":
        """Let rows count in part, or several times.

        Args:
            factors: What to multiply each row's weight by. They are the same in every resample.

        Returns:
            The rows with those weights.
        """
        return Rows(replace(self._table, weights=self.weights * factors))

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        """Put rows with the same columns one under another.

        Args:
            parts: The rows to join. A subject may be in several.

        Returns:
            All of them.
        """
        first = parts[0]._table
        return Rows(
            replace(
                first,
                columns={name: np.concatenate([each[name] for each in parts]) for name in first.columns},
                weights=np.concatenate([each.weights for each in parts]),
                rows=np.concatenate([each._table.owners for each in parts]),
            )
        )


def table_of(rows: Rows) -> Table:
    """The engine's own form of the rows, which approaches do not see."""
    return rows._table
