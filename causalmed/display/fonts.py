"""Fonts for the characters that matplotlib's own lacks, such as those of Japanese."""

from functools import cache
from typing import TYPE_CHECKING

from causalmed.core.notices import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BOX = "\N{WHITE SQUARE}"


def drawable(words: str) -> str:
    """With a box for each character that no font has. Matplotlib would warn of each, at every drawing."""
    if words.isascii() or not (lacking := _fallbacks(words)[1]):
        return words
    warn(
        "No installed font has all the characters of the labels, so some are drawn as boxes. Install one that does, "
        "such as Noto Sans CJK for Chinese, Japanese and Korean, and start Python again."
    )
    return "".join(_BOX if character in lacking else character for character in words)


def add_fallback_fonts(figure: "Figure") -> None:
    """Let each text of the figure fall back on fonts that have its characters."""
    from matplotlib.text import Text

    texts = figure.findobj(Text)
    if families := _fallbacks("".join(text.get_text() for text in texts))[0]:
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))


def _fallbacks(words: str) -> tuple[tuple[str, ...], frozenset[str]]:
    """The families to fall back on, and the characters that none of them has."""
    from matplotlib import font_manager

    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    lacking = frozenset(each for each in words if not each.isascii() and not usual.get_char_index(ord(each)))
    return _search(lacking) if lacking else ((), lacking)


@cache
def _search(lacking: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    from matplotlib import font_manager

    manager, families = font_manager.fontManager, []
    known = {entry.fname for entry in manager.ttflist}
    # Matplotlib's list is made once, so it lacks the fonts that were installed since.
    for path in sorted(known.union(font_manager.findSystemFonts()), key=lambda path: ("Sans" not in path, path)):
        try:
            font = font_manager.get_font(path)
        except (OSError, RuntimeError):  # A bitmap or colour font.
            continue
        found = {each for each in lacking if font.get_char_index(ord(each))}
        # The "Last Resort" font has a box for every character.
        if found and "LastResort" not in font.family_name.replace(" ", ""):
            if path not in known:
                manager.addfont(path)
            families.append(font.family_name)
            if not (lacking := lacking - found):
                break
    return tuple(families), lacking
