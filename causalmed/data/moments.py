"""A published covariance or correlation matrix, in place of the data."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arguments import Guided
from causalmed.core.arrays import Array, Floats
from causalmed.core.limits import check_memory
from causalmed.models.formulas.terms import parse
from causalmed.options.analysis import Options
from causalmed.options.inference import Delta, Sandwich
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, OptionError, listing, suggest
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import rules_of

Cells: TypeAlias = Sequence[float | str | None]
ByVariable: TypeAlias = "Mapping[str, float] | pd.Series[float] | Sequence[float] | Array"

# All that means and covariances can honour.
_NODE_FIELDS = {"name", "role", "label", "unit", "parents", "group", "items", "reliability"}
_NODE_FIELDS |= {"family", "formula", "interaction", "active", "reference", "control", "per"}
_OPTIONS = {"approach", "inference", "level", "checks", "allow_unidentified"}
_OPTIONS |= {"scale", "split", "at", "draw", "estimand"}
_MOST_VARIABLES = 1000


class Moments(Guided):
    """A covariance or correlation matrix, to analyse with linear models when the rows are not at hand.

    The estimates and their errors are those that `inference="delta"` gives on the rows. With `items` or
    `reliability`, the errors are those for normal variables.

    Args:
        matrix: A table labelled by variable, a mapping from each variable to its row, or a list of rows. One triangle
            is enough, and correlations need no diagonal. Cells may be as they are printed, such as "-.45**".
        n: The number of people.
        sds: The standard deviations, for correlations. Without them every variable is in standard deviations.
        means: The means. Without them each is 0, which changes no effect.
        names: The variables in order, for a matrix without labels.

    Example:
        >>> cm.Moments({"a": [1], "m": [0.4, 1], "y": [0.3, 0.5, 1]}, n=200, sds=[1.2, 0.8, 2.0])
        Moments of 'a', 'm' and 'y' in 200 people
    """

    def __init__(
        self,
        matrix: pd.DataFrame | Mapping[str, Cells] | Sequence[Cells] | Array,
        *,
        n: int,
        sds: "ByVariable | None" = None,
        means: "ByVariable | None" = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if names is None and isinstance(sds, Mapping | pd.Series) and not isinstance(matrix, Mapping | pd.DataFrame):
            names = list(map(str, sds.keys()))
        names, cells = _labelled(matrix, names)
        values = _symmetric(cells, names)
        if isinstance(n, bool) or not isinstance(n, int | np.integer) or n <= len(names) + 1:
            raise DataError(f"`n` must be the number of people, a whole number above {len(names) + 1}, not {n!r}.")
        correlations = np.allclose(np.diag(values), 1)
        if sds is not None:
            if not correlations:
                raise DataError(
                    "`sds` are for correlations, but this diagonal is not 1. Correct it, or leave them out."
                )
            spreads = _by_variable(sds, names, "sds")
            if (spreads <= 0).any():
                raise DataError(f"`sds` must be above 0, but that of {names[spreads.argmin()]!r} is not. Correct it.")
            values = values * np.outer(spreads, spreads)
        _check_possible(values, names)
        self.n = int(n)
        """The number of people."""
        self.covariance = pd.DataFrame(values, names, names)
        """The whole covariance matrix."""
        self.means = pd.Series(0.0 if means is None else _by_variable(means, names, "means"), names)
        """Each variable's mean."""
        self._standardised = correlations and sds is None

    def __repr__(self) -> str:
        return f"Moments of {listing(self.means.index)} in {self.n:,} people"


def _labelled(matrix: object, names: Sequence[str] | None) -> tuple[list[str], list[list[object]]]:
    if isinstance(matrix, pd.DataFrame):
        if set(matrix.columns) <= set(matrix.index):
            order = list(dict.fromkeys([*matrix.columns, *matrix.index]))
            matrix = matrix.reindex(index=order, columns=order)
        names, matrix = names or list(map(str, matrix.columns)), matrix.to_numpy().tolist()
    elif isinstance(matrix, Mapping):
        if all(isinstance(row, Mapping) for row in matrix.values()):
            return _labelled(pd.DataFrame(matrix, list(matrix)), names)
        names, matrix = names or list(map(str, matrix)), list(matrix.values())
    lists = (list, tuple, np.ndarray)
    if not isinstance(matrix, lists) or not all(isinstance(row, lists) for row in matrix):
        raise DataError("The matrix must be a table, a list of rows, or a mapping from each variable to its row.")
    if names is None or len(set(names)) < len(names):
        raise DataError("The matrix's variables need a name each. Give them in order, as names=['a', 'm', 'y'].")
    rows = [list(row) for row in matrix]
    # A triangle without its diagonal has no first row.
    if [len(row) for row in rows] == list(range(1, len(names))):
        rows.insert(0, [])
    size, lengths = len(names), [len(row) for row in rows]
    if lengths not in ([size] * size, list(range(size)), list(range(1, size + 1))):
        raise DataError(
            f"A matrix of {size} variables must be square or a lower triangle, but its rows have {lengths} cells. "
            "Give a row for each variable, and the means and standard deviations apart."
        )
    return list(names), [row + [None] * (size - len(row)) for row in rows]


def _number(cell: object) -> float:
    """NaN for a blank or a dash."""
    text = "" if cell is None or cell is pd.NA else str(cell).strip().rstrip("*†").replace("−", "-").replace("–", "-")
    try:
        return float(text) if text.strip("-—") else np.nan
    except ValueError:
        raise DataError(
            f"The matrix holds {cell!r}, which is not a number. If it is a reliability, put 1 there and give it to the "
            "node as `reliability`."
        ) from None


def _symmetric(cells: list[list[object]], names: list[str]) -> Floats:
    values = np.array([[_number(cell) for cell in row] for row in cells])
    above = np.triu(np.ones(values.shape, dtype=bool), 1)
    for side, other in ((above, above.T), (above.T, above)):
        if not values[side].any() and np.nan_to_num(values[other]).any():
            values[side] = np.nan
    values = np.where(np.isnan(values), values.T, values)
    if np.isnan(np.diag(values)).all():
        np.fill_diagonal(values, 1)
    faults = {"has no number": ~np.isfinite(values), "has two different numbers": ~np.isclose(values, values.T)}
    for fault, where in faults.items():
        for row, column in np.argwhere(where):
            raise DataError(f"The matrix {fault} for {names[row]!r} with {names[column]!r}. Give that pair one.")
    return values


def _by_variable(given: ByVariable, names: list[str], key: str) -> Floats:
    try:
        values = np.array([given[name] for name in names] if isinstance(given, Mapping | pd.Series) else given, float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise DataError(f"`{key}` needs a number for each of {listing(names)}, by name or in that order.")
    return values


def _check_possible(covariance: Floats, names: list[str]) -> None:
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / spreads / spreads[:, None])
    if values[0] < 1e-10:
        weights = np.abs(vectors[:, 0])
        involved = [name for name, weight in zip(names, weights, strict=True) if weight > 0.3 * weights.max()]
        raise DataError(
            f"The matrix is not positive definite: no sample has these figures for {listing(involved)}. Look for a "
            "slip in copying, a total beside its parts, or correlations from different people. Or leave one out."
        )


def stand_in(moments: Moments, graph: Graph, design: Design, options: Options) -> tuple[pd.DataFrame, Options]:
    """Rows that have just these moments, and the options under which nothing else about them counts."""
    latent = any(node.items or (node.reliability or 1) < 1 for node in graph.measured)
    allowed = ("auto", "delta", "sandwich" if latent else "simulation", "none")
    if options.inference.method not in allowed:
        raise OptionError(f"inference={options.inference.method!r} needs rows, which Moments lacks. Use 'delta'.")
    for what, remedy in _needing_rows(graph, design, options):
        raise OptionError(f"{what} needs rows, and Moments has only means and covariances. {remedy}.")
    names = [name for node in graph.order for name in getattr(graph[node], "items", None) or [node]]
    for name in (name for name in names if name not in moments.means):
        raise DataError(f"The matrix has no variable {name!r}. {suggest(name, list(moments.means.index))}")
    check_memory(10 * moments.n * len(names), f"Moments of {moments.n:,} people", "Check `n`.")
    white = _uncorrelated(moments.n, len(names)) * np.sqrt(moments.n - 1)
    values = white @ np.linalg.cholesky(moments.covariance.loc[names, names]).T + moments.means[names].to_numpy()
    rows, inference = pd.DataFrame(values, columns=names), options.inference
    if inference.method in ("auto", "delta"):
        # No model's own covariance counts a measurement model, but `as_if_normal` makes a sandwich of two moments.
        inference = Sandwich() if latent else Delta()
    rows.attrs["moments"] = len(names)
    return rows, options.replace(inference=inference, checks=False)


def _uncorrelated(rows: int, variables: int) -> Floats:
    """Orthonormal columns of mean 0. They are near to normal, since a variance's error rests on the tails."""
    from scipy.stats import qmc

    normal = special.ndtri(qmc.Halton(variables, rng=0).random(rows))
    return np.linalg.qr(normal - normal.mean(axis=0))[0]


def as_if_normal(influence: Floats, rows: pd.DataFrame) -> Floats:
    """Rows whose outer products sum to the covariance of estimates from moments, if the variables are normal.

    A row's influence on such an estimate is a quadratic in it. Written in Hermite's polynomials of the whitened
    variables, its variance is the sum of its squared coefficients.
    """
    white = _uncorrelated(len(rows), rows.attrs["moments"]) * np.sqrt(len(rows))
    first, second = np.triu_indices(white.shape[1], 1)
    polynomials = np.hstack([white, white[:, first] * white[:, second], (white**2 - 1) / np.sqrt(2)])
    if polynomials.shape[1] >= len(rows):
        raise DataError(
            f"Errors from the moments of {white.shape[1]} variables need more than {polynomials.shape[1]} people. "
            "Give each scale's mean with its `reliability` in place of its items, or analyse the rows."
        )
    return np.asarray(np.linalg.lstsq(polynomials, influence)[0] * np.sqrt(len(rows)))


def moments_note(moments: Moments) -> str:
    units = " It has no standard deviations, so each variable is in its own." if moments._standardised else ""
    return f"The data are a matrix of moments, so the models are unchecked and the errors assume normality.{units}"


def _needing_rows(graph: Graph, design: Design, options: Options) -> Iterator[tuple[str, str]]:
    for node in graph.nodes:
        fields = node.to_dict()
        for key in sorted(fields.keys() - _NODE_FIELDS):
            yield f"`{key}` of {node.name!r}", "Leave it out"
        if rules_of(node):
            yield f"The rule of {node.name!r}", "Give values, or `per`"
        if fields.get("family", "linear") != "linear":
            remedy = "Use 'linear', which also serves an exposure or a confounder of 0 and 1"
            yield f"The family {fields['family']!r} of {node.name!r}", remedy
        for term in parse(fields["formula"]).terms if "formula" in fields else ():
            if len(term) > 1 or any(factor.computed for factor in term):
                yield f"The term {':'.join(map(str, term))} of {node.name!r}", "Remove it"
        if getattr(node, "interaction", False) and graph.mediators and "formula" not in fields:
            yield "The product of exposure and mediator", f"Declare Outcome({node.name!r}, interaction=False)"
    if design != Design():
        yield "The study's `design`", "Leave it out"
    usual = Options()
    for key in sorted(type(options).model_fields.keys() - _OPTIONS):
        if (value := getattr(options, key)) is not None and not np.array_equal(value, getattr(usual, key)):
            yield f"`{key}`", "Leave it out"
    if options.approach not in ("auto", "regression", "rb", "gformula"):
        yield f"The approach {options.approach!r}", "Use 'regression' or 'gformula'"


def refuse_matrix(frame: pd.DataFrame, wanted: Collection[str]) -> None:
    """Refuse a table that is a covariance or correlation matrix, whose rows would be taken for people."""
    names = [name for name in wanted if name in frame.columns]
    if len(names) < 2 or not len(names) <= len(frame) <= _MOST_VARIABLES or not frame.columns.is_unique:
        return
    found = False
    if len(frame) <= frame.shape[1] + 4:  # A paper's matrix may have a few more rows, such as the means.
        texts = (column for _, column in frame.iloc[:, :2].items() if column.dtype.kind not in "biufmM")
        found = any(set(names) <= set(each) for each in (frame.index, *texts))
    if not found and all(frame[name].dtype.kind == "f" for name in names):
        values = frame[names].to_numpy(dtype=float, na_value=np.nan)
        # Each variable's own row is where its correlation is 1; or, in a square table, at its own place.
        ones = (values == 1).argmax(axis=0) if ((values == 1).sum(axis=0) == 1).all() else None
        places = frame.columns.get_indexer(pd.Index(names)) if len(frame) == frame.shape[1] else ones
        if places is not None and len(set(places)) == len(names):
            square = values[places]
            symmetric = (np.isclose(square, square.T) | np.isnan(square + square.T)).all()
            found = bool(symmetric and np.nansum(square % 1))
    if found:
        raise DataError(
            "The data look like a correlation or covariance matrix, and not like a row for each person. To analyse it, "
            "give cm.Moments(matrix, n=..., sds=...) as the data."
        )
