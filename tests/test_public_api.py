"""The public names and signatures are a promise. Run this module to record new ones; a recorded line must stay true."""

import dataclasses
import functools
import inspect
import re
import subprocess
import sys
from pathlib import Path

import click

import causalmed
import causalmed.extend
from causalmed.cli import main
from causalmed.core.caching import cached_property
from causalmed.results.details import Details
from causalmed.simulation.sizes import RequiredSize
from causalmed_graphs.verdict import Assumption

RECORD = Path(__file__).with_name("public_api.txt")
#: Reached through other objects, and not by import.
REACHED = (Assumption, Details, RequiredSize)
OURS = ("causalmed", "causalmed_graphs", "causalmed_approaches")


def parameters(name, function):
    """A line for each parameter, so that a new optional one adds a line and changes none."""
    yield f"{name}()"
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {position}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f" = {each.default!r}"
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.name != "self":
            yield f"{name}({stars}{each.name}{default}){place}"


def members(name, kind):
    for field, info in getattr(kind, "model_fields", {}).items():
        yield f"{name}.{field}" + ("" if info.is_required() else f" = {info.default!r}")
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if not field.name.startswith("_"))
    elif (
        kind.__module__.startswith(("causalmed.", "causalmed_approaches."))
        and "__init__" in vars(kind)
        and name not in BUILT_BY_THE_ENGINE
    ):
        yield from parameters(name, kind.__init__)
    for base in kind.__mro__:
        if (
            "__init__" in vars(base)
            and not dataclasses.is_dataclass(base)
            and base.__module__.startswith(("causalmed.", "causalmed_approaches."))
        ):
            source = inspect.getsource(base.__init__)
            yield from (f"{name}.{key}" for key in re.findall(r"self\.([a-z]\w*)\b(?!\()", source))
    for base in (base for base in kind.__mro__ if base.__module__.partition(".")[0] in OURS):
        yield f"{name} is a {base.__name__}" if issubclass(kind, BaseException) else name
        for key, value in vars(base).items():
            if key.startswith(("_", "model_")):
                continue
            if isinstance(value, classmethod | staticmethod) or inspect.isfunction(value):
                yield from parameters(f"{name}.{key}", getattr(kind, key))
            elif isinstance(
                value, property | functools.cached_property | cached_property
            ) or not dataclasses.is_dataclass(kind):
                yield f"{name}.{key}"


BUILT_BY_THE_ENGINE = ("Result", "extend.Plan", "extend.Model", "extend.HazardModel")


def public_api():
    lines = set()
    for prefix, module in (("", causalmed), ("extend.", causalmed.extend), ("datasets.", causalmed.datasets)):
        for key in module.__all__:
            value, name = getattr(module, key), prefix + key
            lines.add(name)
            if inspect.isclass(value):
                lines.update(members(name, value))
            elif inspect.isfunction(value):
                lines.update(parameters(name, value))
    for kind in REACHED:
        lines.update(members(kind.__name__, kind))
    for name, command in main.commands.items():
        lines.update(
            f"$ causalmed {name} {flag}" for p in command.params if isinstance(p, click.Option) for flag in p.opts
        )
    lines.update(f"extend.FEATURES[{feature!r}]" for feature in causalmed.extend.FEATURES)
    return lines


def test_nothing_that_was_released_has_changed():
    assert not set(RECORD.read_text(encoding="utf-8").splitlines()) - public_api()


def test_every_public_name_is_recorded():
    assert not public_api() - set(RECORD.read_text(encoding="utf-8").splitlines()), (
        "Run: python -m tests.test_public_api"
    )


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, causalmed; print(*sorted({'numpy', 'pandas', 'scipy', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


if __name__ == "__main__":
    recorded = set(RECORD.read_text(encoding="utf-8").splitlines()) if RECORD.exists() else set()
    RECORD.write_text("\n".join(sorted(recorded | public_api())) + "\n", encoding="utf-8")
