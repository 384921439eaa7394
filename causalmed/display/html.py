"""A page as HTML: a fragment for a notebook, or a whole document."""

from base64 import b64encode
from collections.abc import Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from causalmed.display.alignment import aligned
from causalmed.display.blocks import SYMBOLS, Block, Section
from causalmed_graphs.styles import writable


def as_html(blocks: Sequence[Block]) -> str:
    return writable(_templates().get_template("view.html").render(blocks=blocks))


def as_document(title: str, blocks: Sequence[Block]) -> str:
    """A whole page. Any sections come last, after links to them."""
    opening = [block for block in blocks if not isinstance(block, Section)]
    sections = [block for block in blocks if isinstance(block, Section)]
    return writable(_templates().get_template("report.html").render(title=title, opening=opening, sections=sections))


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("causalmed.display"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["symbols"] = SYMBOLS
    templates.filters["kind"] = lambda block: type(block).__name__
    templates.filters["aligned"] = aligned
    # As an image, a drawing keeps its styles and ids to itself.
    templates.filters["image"] = lambda svg: f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}"
    return templates
