"""What all plots share: colours, fonts, a figure of the right size, titles, axes for ratios, and images for a page.

Matplotlib loads when something is drawn, so a module can import this one without waiting for it.
"""

from collections.abc import Callable, Mapping
from functools import cache
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np

from causalmed.core.notices import warn
from causalmed.display.blocks import Picture
from causalmed.display.text import wrapped
from causalmed_graphs import styles
from causalmed_graphs.errors import OptionError
from causalmed_graphs.styles import writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

GREY = "#808080"
#: The diagram's own colours for the paths.
COLOURS = {**styles.PATH_COLOURS, "total": styles.MUTED, "": styles.PURPLE}
#: For curves that share a route.
PART_COLOURS = (styles.ORANGE, styles.PURPLE, styles.SKY, styles.VERMILION, styles.GREEN)
#: A line to read the others against, such as that of no effect.
RULE: Mapping[str, Any] = {"color": GREY, "linewidth": 0.8, "zorder": 1, "gid": "rule"}
#: These tell curves apart without colour.
DASHES, MARKERS = ("-", "--", "-.", ":"), "os^Dv"

# In inches.
WIDTH, HEIGHT, _TALLEST, _LABEL_HEIGHT = 8.0, 4.2, 100, 0.25
#: Marks a figure for a report. Pyplot never hears of it, and each plot gives it the height that it needs.
_FOR_A_REPORT = "causalmed report"
_BOX = "\N{WHITE SQUARE}"


def axes(ax: "Axes | None", height: float = HEIGHT) -> "Axes":
    """The user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")
    elif not isinstance(ax, Axes):
        raise OptionError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}. Leave it out for a new figure.")
    elif ax.figure.get_label() == _FOR_A_REPORT:
        ax.figure.figure.set_figheight(height)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def make_room(ax: "Axes") -> None:
    """Heighten the figure, if it is too short for each labelled row and each line of the legend."""
    figure, legend = ax.figure.figure, ax.get_legend()
    lines = len(ax.get_yticks()) + len(legend.get_texts() if legend else ())
    figure.set_figheight(max(figure.get_figheight(), min(1 + _LABEL_HEIGHT * lines, _TALLEST)))


def picture(draw: Callable[["Axes"], object], caption: str) -> Picture:
    """A plot for a page."""
    return Picture(lambda: _image(draw, "svg").decode(), lambda: _image(draw, "png"), caption)


def _image(draw: Callable[["Axes"], object], kind: str) -> bytes:
    import matplotlib.style
    from matplotlib.figure import Figure

    # A user's own style, such as a dark one, is not for the report's white page.
    with matplotlib.style.context(["default", {"svg.hashsalt": "causalmed"}]):
        figure, content = Figure(figsize=(WIDTH, HEIGHT), layout="constrained", label=_FOR_A_REPORT), BytesIO()
        draw(ax := figure.add_subplot())
        make_room(ax)
        add_fallback_fonts(figure)
        unstamped = {"Date": None, "Creator": None} if kind == "svg" else None
        figure.savefig(content, format=kind, dpi=200, bbox_inches="tight", metadata=unstamped)
    return content.getvalue()


def literal(words: str, width: int = 200) -> str:
    """Wrapped, and with its dollar signs kept from being read as mathematics."""
    lines = (line for part in _drawable(writable(words)).split("\n") for line in wrapped(part, width=width) or [""])
    return "\n".join(lines).replace("$", r"\$")


def entitle(ax: "Axes", *lines: str, doubtful: bool = False) -> None:
    ax.set_title(literal("\n".join(filter(None, lines)), 72), fontsize="medium", pad=10)
    if doubtful:
        ax.title.set_color(styles.VERMILION)


def label_ratios(axis: "Axis") -> None:
    """Plain numbers on a log axis, however narrow or wide its range."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

    low, high = sorted(axis.get_view_interval())
    if high / low < 6:
        ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        ticks = np.asarray(LogLocator(subs=(1, 2, 5) if high / low < 150 else (1,), numticks=7).tick_values(low, high))
    axis.set_ticks(ticks[(low <= ticks) & (ticks <= high)])
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def _drawable(words: str) -> str:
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
