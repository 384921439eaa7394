"""A Markdown extension for the manual: each example is followed by its real output, and formulas become MathML."""

import base64
import html
import io
import re
import threading

import pandas as pd
from latex2mathml.converter import convert
from markdown import Extension
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tests.docs.running import EXAMPLE, Printed, page_session, run_example

_MOST_ROWS = 16
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', flags=re.S)
# A page's examples change the working folder, which all threads share.
_ONE_PAGE_AT_A_TIME = threading.Lock()


class Outputs(Extension):
    def extendMarkdown(self, md):
        # The outputs join a page after Markdown has read it, which would otherwise rewrite them.
        outputs = []
        md.preprocessors.register(_RunExamples(md, outputs), "run examples", 100)
        md.postprocessors.register(_AddOutputs(md, outputs), "add outputs", 0)


class _RunExamples(Preprocessor):
    def __init__(self, md, outputs):
        super().__init__(md)
        self.outputs = outputs

    def run(self, lines):
        if not EXAMPLE.search(page := "\n".join(lines)):
            return lines
        with _ONE_PAGE_AT_A_TIME, page_session() as namespace:

            def with_output(example):
                shown = list(run_example(example[1], namespace, lines[0]))
                self.outputs.append("".join(map(_as_html, _without_repeats(shown))))
                return f"{example[0]}\n<!-- output {len(self.outputs) - 1} -->\n"

            return EXAMPLE.sub(with_output, page).split("\n")


class _AddOutputs(Postprocessor):
    def __init__(self, md, outputs):
        super().__init__(md)
        self.outputs = outputs

    def run(self, text):
        def typeset(formula):
            return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

        return re.sub(r"<!-- output (\d+) -->", lambda mark: self.outputs[int(mark[1])], _FORMULA.sub(typeset, text))


def _without_repeats(shown):
    """A figure is shown once, as it ends up; and a warning is left to a result that lists it anyway."""
    listed = tuple(text for value in shown for text in getattr(value, "warnings", ()))
    figures = [_figure_of(value) for value in shown]
    for position, (value, figure) in enumerate(zip(shown, figures, strict=True)):
        if figure is not None and figure not in figures[position + 1 :]:
            yield figure
        elif figure is None and not (isinstance(value, Warning) and str(value).startswith(listed)):
            yield value


def _figure_of(value):
    first = value.flat[0] if hasattr(value, "flat") and getattr(value, "dtype", None) == "O" and value.size else value
    first = first[0] if isinstance(first, list | tuple) and first else first
    return first.figure if isinstance(first, Axes | Figure) else None


def _as_html(value):
    if isinstance(value, Figure):
        value.savefig(picture := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
        body = _image("png", picture.getvalue())
    elif isinstance(value, Warning):
        body = f'<p class="warned"><b>{type(value).__name__}:</b> {html.escape(str(value))}</p>'
    elif isinstance(value, pd.DataFrame | pd.Series):
        table = value.to_frame() if isinstance(value, pd.Series) else value
        body = table.to_html(max_rows=_MOST_ROWS, max_cols=12, float_format="{:.4g}".format, border=0)
    elif hasattr(value, "_repr_svg_"):
        body = _image("svg+xml", value._repr_svg_().encode())
    elif hasattr(value, "_repr_html_"):
        body = value._repr_html_()
    else:
        body = f"<pre>{html.escape(value if isinstance(value, Printed | str) else repr(value))}</pre>"
    return f'<div class="output">{body}</div>'


def _image(kind, content):
    source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
    return f'<img alt="The picture that the example above draws" src="{source}">'
