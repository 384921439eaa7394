"""The usual matplotlib arguments, for any of the library's plots."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

from causalmed.core.notices import collecting
from causalmed.display.figures import RULE, add_fallback_fonts
from causalmed_graphs.errors import OptionError, check_choice

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_OF_FIGURE = ("figsize", "dpi")
_OF_AXES = ("title", "xlabel", "ylabel", "xlim", "ylim", "xscale", "yscale", "xticks", "yticks")
_OF_MARKERS = ("marker", "markersize", "markerfacecolor", "markeredgecolor")
_OF_LINES = ("linewidth", "linestyle")
_OTHERS = ("color", "alpha", "fontsize", "fontfamily", "grid", "legend")
_SHORT = {
    "c": "color",
    "colour": "color",
    "lw": "linewidth",
    "ls": "linestyle",
    "ms": "markersize",
    "mfc": "markerfacecolor",
    "mec": "markeredgecolor",
}
ARGUMENTS = (*_OF_FIGURE, *_OF_AXES, *_OF_MARKERS, *_OF_LINES, *_OTHERS, *_SHORT)


def styled(draw: Callable[[], "Axes"], ax: "Axes | None", arguments: Mapping[str, object]) -> "Axes":
    """Draw a plot, and apply the user's arguments to it. `ax` is the user's own axes, if the plot is on those."""
    for name in arguments:
        check_choice(name, ARGUMENTS, f"A plot has no argument {name!r}.")
    style = {_SHORT.get(name, name): value for name, value in arguments.items() if value is not None}
    if ax is not None and (sizing := [name for name in _OF_FIGURE if name in style]):
        raise OptionError(f"`{sizing[0]}` is for a new figure. Leave out `ax`, or set it on the figure of your axes.")
    # What the user drew earlier on their own axes keeps its looks.
    earlier = set(getattr(ax, "get_children", list)())
    with collecting():  # Each label may give the same warning.
        drawn = draw()
    for name in sorted(style, key=ARGUMENTS.index, reverse=True):
        try:
            _apply(drawn, earlier, name, style[name])
        except (TypeError, ValueError) as error:
            if ax is None:
                import matplotlib.pyplot as plt  # A report draws without it.

                plt.close(drawn.figure.figure)
            raise OptionError(f"Matplotlib cannot use {name}={style[name]!r}: {error}") from None
    add_fallback_fonts(drawn.figure.figure)
    return drawn


def _apply(ax: "Axes", earlier: set["Artist"], name: str, value: Any) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.text import Text

    legend = ax.get_legend()
    keys = [handle for handle in legend.legend_handles if handle] if legend else []
    marks = [each for each in (*ax.lines, *ax.collections, *ax.patches, *keys) if each not in earlier]
    marks = [each for each in marks if each.get_gid() != RULE["gid"] and _colour_of(each) != RULE["color"]]
    lines = [each for each in marks if isinstance(each, Line2D)]
    if name == "figsize":
        ax.figure.figure.set_size_inches(value)
    elif name == "dpi":
        ax.figure.figure.set_dpi(value)
    elif name in _OF_AXES:
        ax.set(**{name: value})
    elif name == "grid":
        ax.grid(value)
    elif name == "legend":
        if legend and not value:
            legend.remove()
    elif name in ("fontsize", "fontfamily"):
        for text in ax.findobj(Text):
            text.set(**{name: value})
    elif name == "color":
        _recolour(marks, value)
    else:
        for line in lines:
            unmarked, unjoined = line.get_marker() in ("", "None"), line.get_linestyle() == "None"
            if not (unmarked and name in _OF_MARKERS) and not (unjoined and name in _OF_LINES):
                line.set(**{name: value})


def _colour_of(mark: Any) -> str | None:
    """None for a mark of several colours, such as a mesh."""
    from matplotlib.colors import to_hex, to_rgba_array

    if getattr(mark, "get_array", lambda: None)() is not None:
        return None
    colours = to_rgba_array(mark.get_color() if hasattr(mark, "get_color") else mark.get_facecolor())
    return to_hex(colours[0]) if len(colours) == 1 else None


def _recolour(marks: list[Any], wanted: Any) -> None:
    """One colour for all, or a list, whose colours replace the plot's own in the order in which they were drawn."""
    from matplotlib.colors import is_color_like, same_color, to_rgba

    colours = [wanted] if is_color_like(wanted) or isinstance(wanted, str) else list(wanted)
    old = [colour for colour in dict.fromkeys(map(_colour_of, marks)) if colour]
    new = dict(zip(old, cycle(map(to_rgba, colours))))
    for mark in marks:
        if (colour := _colour_of(mark)) not in new:
            continue
        if hasattr(mark, "get_markerfacecolor") and same_color(mark.get_markerfacecolor(), colour):
            mark.set_markerfacecolor(new[colour])
        mark.set_color(new[colour])
