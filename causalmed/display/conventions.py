"""How a kind of journal sets its numbers, captions and notes: as medical journals do, or in APA style."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

from causalmed.display.blocks import Block, Picture, Text
from causalmed.display.numbers import p_value
from causalmed.display.references import in_apa_style
from causalmed_graphs.errors import OptionError

StyleName: TypeAlias = Literal["apa"] | None


class Conventions:
    #: Whether a table has tests: standard errors and p-values beside effects, and stars beside coefficients.
    shows_tests = False
    #: Whether Table 1 holds correlations, and not a column for each exposure group.
    correlates = False

    def decimals(self, needed: int) -> int:
        return needed

    def bounded(self, number: str) -> str:
        """A number that cannot exceed 1, such as a correlation."""
        return number

    def p_value(self, value: float, *, is_bound: bool = False) -> str:
        return p_value(value, is_bound=is_bound)

    def limits(self, low: str, high: str) -> str:
        return f"{low} to {high}"

    def with_limits(self, value: str, low: str, high: str, called: str = "") -> str:
        """`called` names the interval, as "95% CI" does."""
        return f"{value} ({called} {low} to {high})" if called else f"{value} ({low} to {high})"

    def notes(self, notes: Sequence[str]) -> list[Block]:
        """Those under a table."""
        return [Text(" ".join(notes), "small")] if notes else []

    def table_caption(self, number: str, title: str) -> list[Block]:
        return [Text(f"Table {number}. {title}", "caption")]

    def figure(self, number: str, picture: Picture) -> list[Block]:
        return [replace(picture, caption=f"Figure {number}. {picture.caption}")]

    def cited(self, text: str, works: Sequence[str]) -> tuple[str, tuple[str, ...]]:
        """A text that cites these works, and their entries in its list of references."""
        return text, tuple(works)


class Apa(Conventions):
    """The Publication Manual of the American Psychological Association, 7th edition."""

    shows_tests = correlates = True

    def decimals(self, needed: int) -> int:
        return 2 if needed <= 3 else needed

    def bounded(self, number: str) -> str:
        return re.sub(r"(?<!\d)0\.", ".", number)

    def p_value(self, value: float, *, is_bound: bool = False) -> str:
        return self.bounded(p_value(value, is_bound=is_bound)).replace("<", "< ").replace("1.000", "> .999")

    def limits(self, low: str, high: str) -> str:
        return f"[{low}, {high}]"

    def with_limits(self, value: str, low: str, high: str, called: str = "") -> str:
        return f"{value} ({called} [{low}, {high}])" if called else f"{value} [{low}, {high}]"

    def notes(self, notes: Sequence[str]) -> list[Block]:
        return super().notes(["Note.", *notes] if notes else [])

    def table_caption(self, number: str, title: str) -> list[Block]:
        return [Text(f"Table {number}", "caption"), Text(title, "subcaption")]

    def figure(self, number: str, picture: Picture) -> list[Block]:
        title, _, rest = picture.caption.removesuffix(".").partition(". ")
        above = [Text(f"Figure {number}", "caption"), Text(title, "subcaption")]
        return [*above, replace(picture, shows_caption=False), *self.notes([f"{rest}."] if rest else [])]

    def cited(self, text: str, works: Sequence[str]) -> tuple[str, tuple[str, ...]]:
        return in_apa_style(text, works)


MEDICAL, APA = Conventions(), Apa()


def conventions_of(style: StyleName) -> Conventions:
    if style is None:
        return MEDICAL
    if not isinstance(style, str) or style.casefold() != "apa":
        raise OptionError(f"style={style!r} is not known. Give 'apa', or leave it out for that of medical journals.")
    return APA
