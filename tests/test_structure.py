"""Rules of the layout that import-linter cannot state."""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

from tests import mutations

ROOT = Path(__file__).parents[1]
SOURCES = [*ROOT.glob("causalmed/**/*.py"), *ROOT.glob("graphs/*/*.py"), *ROOT.glob("approaches/*/**/*.py")]
# A named tuple's methods, and the only way in which python-docx gives its XML.
OF_LIBRARIES = {"_replace", "_asdict", "_fields", "_inline", "_p", "_tc", "_tr"}


def package_of(path):
    first, second, *_ = path.relative_to(ROOT).parts
    return f"causalmed.{second.removesuffix('.py')}" if first == "causalmed" else second


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in OF_LIBRARIES


@cache
def nodes_by_file():
    return {path: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in SOURCES}


def defined_name(node):
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "attr", None) or getattr(node, "id", None)
    return None


def test_no_package_reads_anothers_private_names():
    files, defined, faults = nodes_by_file(), defaultdict(set), []
    for path, nodes in files.items():
        defined[package_of(path)].update(map(defined_name, nodes))
    for path, nodes in files.items():
        for node in nodes:
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                names = [node.attr]
            elif isinstance(node, ast.ImportFrom):
                names = [alias.name for alias in node.names]
            else:
                continue
            foreign = [name for name in names if is_private(name) and name not in defined[package_of(path)]]
            faults += [f"{path.relative_to(ROOT)}:{node.lineno} {name}" for name in foreign]
    assert not faults


def test_no_text_or_list_is_multiplied_by_a_condition():
    def is_condition(node):
        is_bool_call = isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "any", "all", "isinstance")
        return is_bool_call or isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp)

    def is_text(node):
        return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))

    faults = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path, nodes in nodes_by_file().items()
        for node in nodes
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if (is_text(node.left) or isinstance(node.left, ast.List | ast.Tuple)) and is_condition(node.right)
    ]
    assert not faults


def test_each_mutation_still_has_its_place_in_the_source():
    assert not list(mutations.stale())
