"""One call of `read_table`: what was asked for, and what has been found out so far."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from causalmed.files.text import folded, tidy
from causalmed_graphs.errors import DataError, suggest
from causalmed_graphs.fields import Level


@dataclass
class Reading:
    """The options of `read_table`, what is known about the file, and the warnings that it has earned."""

    source: str
    """The file, as messages name it."""
    columns: Sequence[str] | None = None
    sheet: str | int | None = None
    table: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing_codes: Mapping[str, Sequence[Level]] | Sequence[Level] | None = None
    optional: Collection[str] = ()
    """Columns that are read besides `columns`, if the file has them."""
    unchecked: Collection[str] = ()
    """Columns that stay text, with no word, if they have a fault."""
    likely_decimal: str | None = "."
    """The decimal mark that the first rows suggest."""
    unit: str = "row"
    """What messages call a row."""
    warnings: list[str] = field(default_factory=list)

    def positions(self, headers: Sequence[str]) -> dict[str, int]:
        """Where each wanted column is among the file's, under the name that it will have."""
        names, as_typed, as_folded = list(map(tidy, headers)), defaultdict(list), defaultdict(list)
        if self.columns is None and len(set(names)) == len(names):
            return {name: position for position, name in enumerate(names)}
        for position, name in enumerate(names):
            as_typed[name].append(position)
            as_folded[folded(name)].append(position)
        wanted = list(self.columns or names)
        if spare := set(map(folded, self.optional)) - set(map(folded, wanted)):
            wanted += [name for name in headers if folded(name) in spare]
        taken: dict[int, str] = {}
        for column in wanted:
            found = as_typed.get(tidy(column)) or as_folded.get(folded(column))
            if not found:
                error = DataError(f"{self.source} has no column {column!r}. {suggest(column, names)}")
                vars(error)["column"] = column  # So that a study file can say where it names the column.
                raise error
            if len(found) > 1:
                places = " and ".join(f"column {i + 1} ({names[i]!r})" for i in found[:5])
                raise DataError(
                    f"{self.source} has more than one column called {column!r}: {places}. Rename all but one."
                )
            if (other := taken.setdefault(found[0], column)) != column:
                raise DataError(
                    f"{other!r} and {column!r} both mean the column {names[found[0]]!r} of {self.source}. "
                    "Spell it one way."
                )
        return {column: position for position, column in taken.items()}

    def count_named(self, row: Sequence[str]) -> int:
        """How many of the wanted columns the row names."""
        return len(set(map(folded, row)) & set(map(folded, self.columns))) if self.columns else 0

    def codes_of(self, column: str) -> Sequence[Level] | None:
        """The values that the user has declared to be missing in this column."""
        return self.missing_codes.get(column) if isinstance(self.missing_codes, Mapping) else self.missing_codes

    def fault(self, message: str, outcome: str = "The column was left as text.") -> None:
        """A fault stops the reading if its column was asked for; otherwise it is a warning."""
        if self.columns is not None:
            raise DataError(message)
        self.warnings.append(f"{message} {outcome}")

    def date_fault(self, column: str, outcome: str = "It was left as the numbers that the file stores.") -> None:
        self.fault(
            f"Column {column!r} of {self.source} holds a date or time that Python cannot represent, such as one far "
            "out of range. Correct it, or make it missing.",
            outcome,
        )
