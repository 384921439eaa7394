"""A formula's terms, as formulaic's parser expands them."""

import re
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import comb, prod
from typing import NamedTuple, TypeAlias

from causalmed.models.formulas.expressions import Expression
from causalmed_graphs.errors import GraphError

MOST_COLUMNS = 2000
_LONGEST_TEXT = 10_000
# What the parser raises on some bad text, besides its own errors.
_PARSER_FAULTS = SyntaxError, ValueError, RecursionError, MemoryError, IndexError, StopIteration


class Factor(NamedTuple):
    """A variable by its name, or an expression by its text."""

    text: str
    computed: bool = False

    @property
    def variables(self) -> set[str]:
        return Expression(self.text).variables if self.computed else {self.text}

    def renamed(self, old: str, new: str) -> "Factor":
        """With one variable in place of another."""
        if old == new or old not in self.variables:
            return self
        if not self.computed:
            return Factor(new)
        # Quoted text, a function's name and a keyword are matched only to be passed over.
        token = r"""`[^`]*`|"[^"]*"|'[^']*'|[\w.]+\s*(?:\(|=(?!=))|[\w.]+"""
        text = re.sub(token, lambda found: str(Factor(new)) if found[0] in (old, f"`{old}`") else found[0], self.text)
        return Factor(text, computed=True)

    def __str__(self) -> str:
        return self.text if self.computed or self.text.isidentifier() else f"`{self.text}`"


Term: TypeAlias = tuple[Factor, ...]


def variables_of(term: Term) -> set[str]:
    return {name for factor in term for name in factor.variables}


@dataclass(frozen=True)
class Formula:
    """A right-hand side. The empty term is the intercept."""

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, names: Iterable[str], products: Iterable[Iterable[str]] = ()) -> "Formula":
        """An intercept, each variable, and each product of variables."""
        return cls(((),)).plus(names, products)

    @property
    def variables(self) -> set[str]:
        return {name for factor in {f for term in self.terms for f in term} for name in factor.variables}

    def plus(self, names: Iterable[str], products: Iterable[Iterable[str]] = ()) -> "Formula":
        """With each variable and each product of variables, if it lacks them."""
        added = [(Factor(name),) for name in names] + [tuple(map(Factor, product)) for product in products]
        return Formula(tuple(dict.fromkeys([*self.terms, *added])))

    def where(self, keep: Callable[[set[str]], object]) -> "Formula":
        """The terms whose variables pass this test."""
        return Formula(tuple(term for term in self.terms if keep(variables_of(term))))

    def without(self, constants: Iterable[str]) -> "Formula":
        """The formula within a group of rows in which these variables do not vary."""
        if not (fixed := set(constants)):
            return self
        terms = (tuple(factor for factor in term if not factor.variables <= fixed) for term in self.terms)
        return Formula(tuple(dict.fromkeys(terms)))

    def __str__(self) -> str:
        shown = [":".join(map(str, term)) for term in self.terms if term]
        return " + ".join(shown if () in self.terms else ["0", *shown]) or "1"


def offset_factor(text: str, columns: Container[str]) -> Factor:
    """An offset is a column, or an expression such as log(years)."""
    return Factor(text, computed=text not in columns and "(" in text)


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    import formulaic

    if len(text) > _LONGEST_TEXT:
        raise GraphError(f"The formula is longer than {_LONGEST_TEXT:,} characters. Shorten it.")
    if re.search(r"(^|[-+*:(\s])\.($|[-+*:)\s])", re.sub("`[^`]*`", "", text)):
        raise GraphError(f"The formula {text!r} has a '.'. Name each term, or leave the formula out to get them all.")
    try:
        _check_size(text)
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, *_PARSER_FAULTS) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise GraphError(
            f"The formula {text[:200]!r} cannot be read: {cause}. Put a name with spaces or symbols in `backticks`."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise GraphError(
            f"The formula {text!r} must be a right-hand side only, such as 'treat * age'. "
            "Leave out '~' and '|'; random effects go in `random`."
        )
    formula = Formula(tuple(_term(term.factors, text) for term in parsed))
    _ = formula.variables  # Reads every expression now, so that a bad one is refused at the declaration.
    return formula


def _term(factors: Iterable[object], text: str) -> Term:
    kinds = [(factor.expr, factor.eval_method.name) for factor in factors]  # type: ignore[attr-defined]
    if any(kind == "LITERAL" and expr != "1" for expr, kind in kinds):
        raise GraphError(f"The formula {text!r} has a bare constant. Put arithmetic inside I(), as in I(2 * age).")
    return tuple(Factor(expr, kind == "PYTHON") for expr, kind in kinds if kind != "LITERAL")


def _check_size(text: str) -> None:
    """Refuse a formula such as a*b*c*...*z before the parser spends minutes expanding it."""
    from formulaic.parser import DefaultFormulaParser

    def size(node: object) -> int:
        if (parts := getattr(node, "args", None)) is None:
            return 1
        symbol, sizes = node.operator.symbol, [size(part) for part in parts]  # type: ignore[attr-defined]
        count = sum(sizes)
        if symbol in ("*", ":", "/", "in"):
            count = prod(sizes) + (0 if symbol == ":" else count)
        elif symbol in ("^", "**"):
            if sizes[0] == 1:
                raise GraphError(
                    f"In the formula {text!r}, {symbol} crosses terms, so it does nothing to {parts[0]}. "
                    f"For a power, write I({parts[0]}^{parts[1]})."
                )
            degree = int(str(parts[1])) if re.fullmatch(r"\d{1,2}", str(parts[1])) else 99
            too_slow = sizes[0] ** degree > 50 * MOST_COLUMNS or degree > 20
            count = MOST_COLUMNS + 1 if too_slow else sum(comb(sizes[0], k + 1) for k in range(degree))
        if count > MOST_COLUMNS:
            raise GraphError(f"The formula expands to more than {MOST_COLUMNS:,} terms. Use fewer interactions.")
        return count

    size(DefaultFormulaParser().get_ast(text))
