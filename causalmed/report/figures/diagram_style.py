"""How the user wants a diagram to look."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import PositiveFloat

from causalmed.core.settings import Settings, refusal
from causalmed_graphs.errors import suggest
from causalmed_graphs.styles import PATH_COLOURS, ROLE_COLOURS, Style

_GREY = ("grey", "gray", "greyscale", "grayscale")
_ANY_HEIGHT = 200.0


class DiagramOptions(Settings):
    """`Result.diagram` documents these."""

    font: str = Style.font
    font_size: PositiveFloat = Style.font_size
    colours: str | dict[str, str] = "colour"
    direction: Literal["right", "down", "LR", "TB"] = "right"
    size: PositiveFloat | tuple[PositiveFloat, PositiveFloat] | None = None
    items: bool = False


def style_from(given: Mapping[str, object]) -> Style:
    """From the arguments that were given, in either spelling of colour."""
    named: dict[str, Any] = {
        "colours" if key == "colors" else key: value for key, value in given.items() if value is not None
    }
    options = DiagramOptions(**named)
    colours = options.colours
    if isinstance(colours, str) and colours not in (*_GREY, "colour", "color"):
        raise refusal(f"colours={colours!r} is not valid. Give 'grey', or a mapping such as {{'mediator': 'teal'}}.")
    return Style(
        options.font,
        options.font_size,
        grey=colours in _GREY,
        colours={} if isinstance(colours, str) else {part: _as_hex(part, colour) for part, colour in colours.items()},
        downwards=options.direction in ("down", "TB"),
        size=(options.size, _ANY_HEIGHT) if isinstance(options.size, float) else options.size,
        items=options.items,
    )


def _as_hex(part: str, colour: str) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if part not in (parts := (*ROLE_COLOURS, *PATH_COLOURS)):
        raise refusal(f"`colours` names {part!r}, which is no role or route. {suggest(part, parts)}")
    if not is_color_like(colour):
        raise refusal(f"{colour!r} is not a colour. Give a name such as 'teal', or a code such as '#008080'.")
    return to_hex(colour)
