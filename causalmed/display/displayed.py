"""How the library's objects show themselves."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence

import pandas as pd

from causalmed.core.arguments import Guided
from causalmed.display import exports
from causalmed.display.blocks import Block
from causalmed.display.text import as_text, for_console
from causalmed.files.atomic import checked_suffix, write_atomically
from causalmed_graphs.styles import writable


class Displayed(Guided, ABC):
    """Shows itself as text at a prompt, and as HTML in a notebook."""

    @abstractmethod
    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        """What it shows. With `whole`, a long table keeps every row."""

    def __str__(self) -> str:
        return for_console(self._page())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from causalmed.display.html import as_html

        return as_html(list(self._page()))


def blocks_of(thing: Displayed) -> list[Block]:
    """All that it shows, for a report to hold."""
    return list(thing._page(whole=True))


class Tabulated(Displayed):
    """Has a `table`, which it exports."""

    table: pd.DataFrame
    """The numbers, in full."""

    def _exported(self) -> pd.DataFrame:
        """The table as a spreadsheet gets it."""
        return self.table

    def _captioned(self) -> exports.Captioned:
        return exports.captioned(list(self._page(whole=True)))

    def _sheets(self) -> Mapping[str, Sequence[Sequence[object]]]:
        caption, _, notes = self._captioned()
        return {"Table": exports.cells_of(self._exported()), "Notes": [[words] for words in (caption, *notes)]}

    def to_text(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """The rounded table with its caption and notes, as plain text.

        Args:
            path: A file to write.

        Returns:
            The text, unless it was written to `path`.
        """
        return _deliver(as_text(self._captioned().blocks()) + "\n", path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """The rounded table with its caption and notes, as Markdown.

        Args:
            path: A file to write.

        Returns:
            The Markdown, unless it was written to `path`.
        """
        return _deliver(exports.markdown(self._captioned()), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """The rounded table with its caption and notes, for LaTeX with the package booktabs.

        Args:
            path: A file to write.

        Returns:
            The LaTeX, unless it was written to `path`.
        """
        return _deliver(exports.latex(self._captioned()), path)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """The rounded table with its caption and notes, as HTML.

        Args:
            path: A file to write, as a whole page.

        Returns:
            A fragment to put in another page, unless `path` was given.
        """
        from causalmed.display.html import as_document, as_html

        table = self._captioned()
        html = as_html(table.blocks()) if path is None else as_document(table.caption, table.blocks())
        return _deliver(html, path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """The unrounded table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Args:
            path: A file to write.

        Returns:
            The CSV, unless it was written to `path`.
        """
        return _deliver(exports.csv(self._exported()), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook with the unrounded numbers, and with the caption and notes on a sheet of their own.

        Args:
            path: The file, whose name ends with .xlsx.
        """
        checked_suffix(path, "a workbook", [".xlsx"])
        write_atomically(path, exports.workbook(self._sheets()))

    def to_word(self, path: str | os.PathLike[str]) -> None:
        """Write the rounded table with its caption and notes as a Word document.

        Args:
            path: The file, whose name ends with .docx.
        """
        from causalmed.display.word import as_word

        checked_suffix(path, "a Word document", [".docx"])
        table = self._captioned()
        write_atomically(path, as_word(table.caption, table.blocks()))


class PaperTable(Tabulated):
    """A table that goes into a paper as it is shown. Its workbook has that table first, and then the numbers."""

    def _sheets(self) -> Mapping[str, Sequence[Sequence[object]]]:
        grid, sheets = self._captioned().grid, super()._sheets()
        shown = [grid.header, *(row.cells for row in grid.rows)]
        return {"Table": shown, "Numbers": sheets["Table"], "Notes": sheets["Notes"]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format that the file's name asks for.

        Args:
            path: The file, whose name ends with .docx, .xlsx, .tex, .md, .html, .txt or .csv.
        """
        writers: dict[str, Callable[[str | os.PathLike[str]], object]] = {
            ".docx": self.to_word,
            ".xlsx": self.to_excel,
            ".tex": self.to_latex,
            ".md": self.to_markdown,
            ".html": self.to_html,
            ".txt": self.to_text,
            ".csv": self.to_csv,
        }
        writers[checked_suffix(path, "a table", writers)](path)


def _deliver(text: str, path: str | os.PathLike[str] | None) -> str | None:
    text = writable(text)
    if path is None:
        return text
    write_atomically(path, text)
    return None
