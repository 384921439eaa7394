"""Runs a page's Python examples, as a reader would paste them, and collects what each one shows."""

import ast
import contextlib
import io
import re
import tempfile
import warnings
from unittest import mock

import matplotlib as mpl
import matplotlib.pyplot as plt

from causalmed.models.families.catalogue import FAMILIES
from causalmed.recommend.approach import APPROACHES

EXAMPLE = re.compile(r"^```python\n(.*?)^```\n?", flags=re.M | re.S)


class Printed(str):
    """What an example wrote with print."""


@contextlib.contextmanager
def page_session():
    """A namespace in an empty folder. Plug-ins that the page registers are gone afterwards."""
    mpl.use("agg")
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(plt.close, "all")
        for registry in (APPROACHES, FAMILIES):
            stack.enter_context(mock.patch.dict(registry.plugins))
        yield {"__name__": "__main__"}


def run_example(code, namespace, name):
    """Yields, in order, what the example prints, its warnings, and the value of each bare expression."""
    for statement in ast.parse(code, name).body:
        printed, value = io.StringIO(), None
        with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if isinstance(statement, ast.Expr):
                value = eval(compile(ast.Expression(statement.value), name, "eval"), namespace)
            else:
                exec(compile(ast.Module([statement], []), name, "exec"), namespace)
        if printed.getvalue():
            yield Printed(printed.getvalue())
        yield from (each.message for each in caught if each.category.__module__.startswith("causalmed"))
        if value is not None:
            yield value
