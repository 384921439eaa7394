"""The arithmetic inside a formula. Text is parsed and interpreted here; Python never runs it."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from causalmed.core.arrays import Array
from causalmed.models.formulas.comparisons import Side, as_numbers, compare
from causalmed.models.formulas.splines import natural_spline, quantile_knots
from causalmed.models.variables import Variable
from causalmed_graphs.errors import GraphError, listing, suggest

_OPERATORS: dict[type, Callable[..., Array]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.And: np.logical_and, ast.Or: np.logical_or},
}
_ELEMENTWISE: dict[str, tuple[int, Callable[..., Array]]] = {
    **{name: (1, getattr(np, name)) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
    **{"minimum": (2, np.minimum), "maximum": (2, np.maximum), "I": (1, np.asarray)},
}
# formulaic's transformations, which learn from the data once: their settings, and our defaults.
_LEARNED: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "bs": (("df", "knots", "degree", "lower_bound", "upper_bound"), {"extrapolation": "extend"}),
    "cr": (("df", "knots", "lower_bound", "upper_bound", "constraints"), {"constraints": "center"}),
    "ns": (("df", "knots", "lower_bound", "upper_bound", "constraints"), {"constraints": "center"}),
    "cc": (("df", "knots", "lower_bound", "upper_bound", "constraints"), {"constraints": "center"}),
    "poly": (("degree", "raw"), {}),
    "center": ((), {}),
    "scale": ((), {}),
}
# As words, & and | bind more loosely than a comparison, as they do in R and Stata but not in Python.
_AS_IN_R = {"^": "**", "&": " and ", "|": " or "}
_SYNONYMS = {"factor": "C", "standardize": "scale"}
FUNCTIONS = (*_ELEMENTWISE, *_LEARNED, "C", *_SYNONYMS)
_LARGEST_BASIS, _DEEPEST = 50, 40


class Expression:
    """One factor of a formula, such as log(age) or bs(dose, df=4). Odd names go in backticks."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        self._learned: dict[int, dict[str, Any]] = {}
        self._splines: dict[int, Callable[[Array], Array]] = {}
        self.variables: set[str] = set()
        source = re.sub(r"`([^`]*)`|\"[^\"]*\"|'[^']*'|[&|^]", self._to_python, text)
        try:
            self._tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise GraphError(f"{text!r} cannot be read. Put a name with spaces or symbols in `backticks`.") from None
        self.learns = False
        """It takes knots or a centre from the first values that it is given."""
        self.categorical = False
        """The whole expression is C(...), which makes its values categories."""
        if isinstance(call := self._tree, ast.Call) and self._function(call) == "C":
            if len(call.args) != 1 or call.keywords:
                raise GraphError(f"{text!r}: C() takes one column. Order its categories with the node's `levels`.")
            self.categorical, self._tree = True, call.args[0]
        self._check(self._tree, 0)
        if not self.variables:
            raise GraphError(f"{text!r} uses no column. Remove it from the formula.")

    def _to_python(self, match: re.Match[str]) -> str:
        if match[0] in _AS_IN_R:
            return _AS_IN_R[match[0]]
        if match[1] is None:
            return match[0]
        placeholder = f"_quoted_{len(self._quoted)}_"
        self._quoted[placeholder] = match[1]
        return placeholder

    def _function(self, call: ast.Call) -> str:
        match call.func:
            case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np"), attr=name) if name in FUNCTIONS:
                return _SYNONYMS.get(name, name)
        raise GraphError(
            f"{self.text!r} calls {ast.unparse(call.func)!r}, which a formula may not. "
            f"The functions are {listing(FUNCTIONS, most=30)}."
        )

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse all but columns, constants, arithmetic and the listed functions."""
        if depth > _DEEPEST:
            raise GraphError(f"{self.text[:60]!r} nests more than {_DEEPEST} deep. Compute it as a column.")
        parts: list[ast.expr] = []
        match node:
            case ast.Name(id=name):
                self.variables.add(self._quoted.get(name, name))
            case ast.Constant(value=value) if isinstance(value, str | int | float):
                pass
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                parts = [node.left, node.right]
            case ast.BoolOp():
                parts = node.values
            case ast.UnaryOp(op=unary) if type(unary) in _OPERATORS:
                parts = [node.operand]
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                parts = [node.left, *node.comparators]
            case ast.Call(args=args) if (function := self._function(node)) in _LEARNED and args:
                self._settings(function, node)
                self.learns = True
                parts = args[:1]
            case ast.Call(args=args, keywords=[]) if len(args) == _ELEMENTWISE.get(self._function(node), [-1])[0]:
                parts = args
            case _:
                raise GraphError(
                    f"{self.text!r} is not allowed in a formula, which may use only columns, arithmetic, "
                    "comparisons and the listed functions. Compute it as a column of the table."
                )
        for part in parts:
            self._check(part, depth + 1)

    def _settings(self, function: str, call: ast.Call) -> dict[str, Any]:
        names, defaults = _LEARNED[function]
        given = dict(zip(names, call.args[1:], strict=False)) | {str(key.arg): key.value for key in call.keywords}
        if unknown := given.keys() - {*names, *defaults}:
            raise GraphError(f"{self.text!r} has no setting {listing(unknown)}. {suggest(min(unknown), names)}")
        if len(call.args) > len(names) + 1:
            raise GraphError(f"{self.text!r} has too many arguments. Give {function}() one column.")
        try:
            settings = {name: ast.literal_eval(value) for name, value in given.items()}
            size = max(settings.get("df", 0), settings.get("degree", 0), len(settings.get("knots", ())))
        except (ValueError, TypeError):
            raise GraphError(f"The settings in {self.text!r} must be plain numbers, such as df=4.") from None
        if size > _LARGEST_BASIS:
            raise GraphError(f"{self.text!r} asks for more than {_LARGEST_BASIS} columns. Use fewer.")
        return defaults | settings

    def __call__(self, values: Mapping[str, Array], variables: Mapping[str, Variable] | None = None) -> list[Array]:
        """The expression's columns. The first call fixes knots and centres for all later ones.

        Args:
            values: Each column as the user knows it, with categories as their levels.
            variables: The categories, order and labels of each column, which comparisons follow.
        """
        known = variables or {}
        columns = {name: Side(np.asarray(values[name]), known.get(name)) for name in self.variables}
        try:
            with np.errstate(all="ignore"):
                result = self._value(self._tree, columns)
        except (TypeError, ValueError, ArithmeticError, RuntimeError) as error:
            raise GraphError(
                f"{self.text!r} cannot be computed from {listing(sorted(self.variables))}: {error}. "
                "Check its settings, and that arithmetic is applied to numbers only."
            ) from None
        return result if isinstance(result, list) else [result]

    def _side(self, node: ast.expr, columns: Mapping[str, Side]) -> Side:
        match node:
            case ast.Name(id=name):
                return columns[self._quoted.get(name, name)]
            case ast.Constant(value=str() | int() | float() as constant):
                return Side(np.asarray(constant), constant=constant)
        value = self._value(node, columns)
        if isinstance(value, list):
            raise TypeError("a basis of several columns must stand alone")
        return Side(np.asarray(value))

    def _value(self, node: ast.expr, columns: Mapping[str, Side]) -> Array | list[Array]:
        def number(part: ast.expr) -> Array:
            return as_numbers(self._side(part, columns))

        def truth(part: ast.expr) -> Array:
            """A column that is coded 1 and 2 would otherwise be true in every row."""
            values = number(part)
            if isinstance(part, ast.Name) and not np.isin(np.nan_to_num(values), (0, 1)).all():
                name = self._quoted.get(part.id, part.id)
                raise GraphError(f"{self.text!r} needs {name} to be true or false. Compare it, as in {name} == ...")
            return values

        match node:
            case ast.Name() | ast.Constant():
                return self._side(node, columns).values
            case ast.BinOp():
                return _OPERATORS[type(node.op)](number(node.left), number(node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(truth, node.values))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](number(node.operand))
            case ast.Compare():
                sides = [self._side(side, columns) for side in (node.left, *node.comparators)]
                tests = (compare(_OPERATORS[type(op)], sides[k], sides[k + 1]) for k, op in enumerate(node.ops))
                return reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call)
        if (function := self._function(node)) in _ELEMENTWISE:
            return _ELEMENTWISE[function][1](*map(number, node.args))
        return self._transform(function, node, number(node.args[0]))

    def _transform(self, function: str, call: ast.Call, x: Array) -> Array | list[Array]:
        from formulaic.transforms import TRANSFORMS

        state, settings = self._learned.setdefault(call.col_offset, {}), self._settings(function, call)
        if function == "ns":
            # It is formulaic's cr, but for the knots, which that puts at quantiles of the distinct values.
            function, inner = "cr", settings.get("df", 0) - (2 if settings["constraints"] is None else 1)
            if inner == 0:
                function, settings = "center", {}
            elif not state and inner > 0 and "knots" not in settings:
                bounds = settings.get("lower_bound"), settings.get("upper_bound")
                settings |= {"df": None, "knots": quantile_knots(x.ravel(), inner, *bounds, self.text)}

        def columns_at(values: Array) -> list[Array]:
            made = TRANSFORMS[function](values, _state=state, **settings)
            return list(made.values()) if isinstance(made, dict) else list(np.asarray(made).reshape(len(values), -1).T)

        if function == "cr" and "knots" in state:
            if call.col_offset not in self._splines:
                knots = np.array(state["knots"], dtype=float)
                self._splines[call.col_offset] = natural_spline(knots, np.column_stack(columns_at(knots)))
            columns = list(self._splines[call.col_offset](x.ravel()).T)
        else:
            columns = columns_at(x.ravel())
        shaped = [np.asarray(column).reshape(x.shape) for column in columns]
        return shaped if len(shaped) > 1 else shaped[0]
