"""A diagram, laid out by the Graphviz inside the pygraphviz wheel, so that none need be installed."""

import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from tempfile import TemporaryFile

from causalmed.core.arguments import Guided
from causalmed.display.blocks import Picture
from causalmed.files.atomic import checked_suffix, write_atomically
from causalmed_graphs.errors import FileError, OptionError

__all__ = ["Diagram"]

_PNG_DOTS_PER_INCH = 200
_HOW_TO_SEE = "show it in a notebook, or write it with .save('diagram.svg')"
_GRAPHVIZ = threading.Lock()  # It keeps global state.


@dataclass(frozen=True, repr=False)
class Diagram(Guided):
    """A drawing that a notebook shows. It can be saved as SVG, PDF or PNG."""

    dot: str
    """Its source, which any Graphviz program can draw."""

    def svg(self) -> str:
        """The drawing as an `<svg>` element, which can be saved or put in a web page.

        Returns:
            The text of the element.
        """
        svg = self._drawn("svg").decode()
        # Graphviz titles each shape with its internal name, which a browser would show as a tooltip.
        return re.sub(r"<title>.*?</title>\n|<!--.*?-->\n", "", svg[svg.index("<svg") :])

    def png(self) -> bytes:
        """The drawing as a PNG image, at 200 dots per inch.

        Returns:
            The bytes of the file.
        """
        return self._drawn("png", dpi=_PNG_DOTS_PER_INCH)

    def pdf(self) -> bytes:
        """The drawing as a PDF page of its own size.

        Returns:
            The bytes of the file.
        """
        return self._drawn("pdf")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the drawing in the format that the name asks for.

        Args:
            path: The file, whose name ends with .svg, .png, .pdf, .dot or .gv.
        """
        formats: dict[str, Callable[[], str | bytes]] = {".svg": self.svg, ".png": self.png, ".pdf": self.pdf}
        suffix = checked_suffix(path, "a diagram", [*formats, ".dot", ".gv"])
        write_atomically(path, formats[suffix]() if suffix in formats else self.dot)

    def __repr__(self) -> str:
        return f"<Diagram: {obstacle() or _HOW_TO_SEE}>"

    def _repr_svg_(self) -> str | None:
        return None if obstacle() else self.svg()

    def _drawn(self, kind: str, **settings: int) -> bytes:
        if lacking := obstacle():
            raise FileError(f"{lacking} Or save its source, with .save('diagram.dot'), for any Graphviz program.")
        import pygraphviz

        with _GRAPHVIZ, _without_font_chatter():
            try:
                graph = pygraphviz.AGraph(string=self.dot)
                graph.graph_attr.update(settings)
                return bytes(graph.draw(format=kind, prog="dot"))
            except ValueError as error:
                raise OptionError(f"Graphviz cannot draw this diagram ({error}). Check its DOT text.") from error


def obstacle() -> str:
    """What keeps diagrams from being drawn on this computer, and its remedy. Empty if nothing does."""
    try:
        import_module("pygraphviz")
    except (ImportError, OSError):
        return "The diagram cannot be drawn, since pygraphviz cannot be loaded. Install it: pip install -U pygraphviz."
    return ""


def as_picture(diagram: Callable[[], Diagram], caption: str) -> Picture:
    """A diagram for a page."""
    return Picture(lambda: diagram().svg(), lambda: diagram().png(), caption, obstacle=obstacle)


@contextmanager
def _without_font_chatter() -> Iterator[None]:
    """Pass on what is written to standard error, except Fontconfig's remarks on settings newer than it is."""
    try:
        stderr = os.dup(2)
    except OSError:  # A program with no console has no standard error.
        yield
        return
    with TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
            held.seek(0)
            if said := b"".join(line for line in held if not line.startswith(b"Fontconfig warning")):
                os.write(2, said)
