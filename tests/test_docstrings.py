"""Every public name helps at the prompt, and the examples in the docstrings are true."""

import doctest
import inspect
import pydoc
import re
from functools import cache
from importlib import import_module

import pytest

import causalmed as cm
import causalmed.extend
from tests.docs.running import page_session
from tests.test_public_api import OURS, REACHED
from tests.test_structure import ROOT, SOURCES

PUBLIC = [getattr(module, name) for module in (cm, causalmed.extend, cm.datasets) for name in module.__all__]
source_of = cache(inspect.getsource)


def faults_of_function(name, function, text=None):
    text, signature = text or inspect.getdoc(function) or "", inspect.signature(function)
    if not text:
        yield f"{name} has no docstring"
        return
    for parameter in signature.parameters.keys() - {"self", "cls"}:
        if not re.search(rf"^ +\**{parameter}:", text, flags=re.M):
            yield f"{name} does not describe {parameter}"
    if signature.return_annotation is not None and not re.search("^(Returns|Yields):", text, flags=re.M):
        yield f"{name} does not say what it returns"


def faults_of_class(kind):
    if not kind.__doc__:
        yield f"{kind.__name__} has no docstring"
    for base in (base for base in kind.__mro__ if base.__module__.partition(".")[0] in OURS):
        source = source_of(base)
        for name in (name for name in vars(base).get("__annotations__", ()) if not name.startswith(("_", "model_"))):
            if not any(
                re.search(rf'^    {name}: (?:.*\n)(?:(?:     |    [)\]]).*\n)*    """', source_of(each), flags=re.M)
                for each in kind.__mro__
                if each.__module__.partition(".")[0] in OURS
            ):
                yield f"{base.__name__}.{name} has no docstring"
        if "__init__" in vars(base) and "def __init__" in source and base is kind and kind.__name__ not in BUILT:
            yield from faults_of_function(kind.__name__, base.__init__, inspect.getdoc(kind))
        members = vars(base).keys() - vars(base).get("__annotations__", {}).keys()
        for name in (name for name in members if not name.startswith(("_", "model_"))):
            member = inspect.getattr_static(kind, name)
            if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                yield from faults_of_function(f"{base.__name__}.{name}", getattr(kind, name))
            elif "property" in type(member).__name__ and not member.__doc__:
                yield f"{base.__name__}.{name} has no docstring"


BUILT = ("Plan", "Model", "HazardModel")


def test_every_public_name_says_what_it_does_takes_and_returns():
    faults = []
    for each in (*PUBLIC, *REACHED):
        if inspect.isclass(each):
            faults += faults_of_class(each)
        elif inspect.isfunction(each):
            faults += faults_of_function(each.__name__, each)
    assert not faults, "\n".join(dict.fromkeys(faults))


def test_help_on_a_node_is_short_and_about_its_fields():
    text = pydoc.render_doc(cm.Mediator, renderer=pydoc.plaintext)
    assert len(text.splitlines()) < 150
    assert all(f"{field}:" in text for field in cm.Mediator.model_fields)


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts[parts[0] != "causalmed" :]).removesuffix(".__init__")


@pytest.fixture(scope="module")
def at_the_prompt():
    """What the examples take as given."""
    data = cm.datasets.load("cohort")
    study = cm.Study(*cm.confounders("age", "site"), cm.Exposure("treated"), cm.Mediator("marker"), cm.Outcome("score"))
    return {"cm": cm, "data": data, "study": study, "result": study.estimate(data)}


@pytest.mark.parametrize("name", [module_of(path) for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")])
def test_the_examples_give_what_they_show(name, at_the_prompt):
    with page_session():
        found = doctest.testmod(import_module(name), extraglobs=at_the_prompt, optionflags=doctest.ELLIPSIS)
    assert found.attempted and not found.failed
