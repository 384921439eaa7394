"""The fitted models side by side: a column for each, with its coefficients, its rows and its fit."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arguments import chosen_names
from causalmed.display.blocks import Row, Text, numbers_grid
from causalmed.display.conventions import Conventions
from causalmed.display.numbers import check_digits, fixed, rounded
from causalmed.display.words import capital, joined
from causalmed.report.tables.summary import Summary
from causalmed.report.text.coefficients import coefficient_scale, model_name, term_label
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed.results.models import FittedModel, errors_in_words, is_coefficient
from causalmed.results.rows import index_of
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words

_MOST_ABREAST = 4
_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}


class _Test(NamedTuple):
    """Wald's test that all of a model's slopes are 0. With model-based errors, a linear model's is the usual F."""

    name: str
    value: float
    freedom: tuple[float, ...]
    p_value: float


def regressions(
    result: Findings, chosen: str | Sequence[str] | None, digits: int | None, conventions: Conventions
) -> Summary:
    check_digits(digits)
    models, graph = _chosen(result, chosen), variables.measured_graph(result)
    rows: list[Row] = []
    width = min(len(models), _MOST_ABREAST)
    for start in range(0, len(models), width):
        abreast = models[start : start + width]
        lines = [Row(["Term", *(_title(graph, model) for model in abreast)], "strong")]
        lines += _rows(graph, abreast, digits, conventions)
        rows += [Row([*line.cells, *[""] * (width - len(abreast))], line.style) for line in lines]
    grid = numbers_grid(rows[0].cells, rows[1:])
    notes = conventions.notes(list(_notes(graph, models, conventions)))
    return Summary(_numbers(models, result.details.level), [Text("Regression models", "caption"), grid, *notes])


def _chosen(result: Findings, chosen: str | Sequence[str] | None) -> list[FittedModel]:
    known = {name: replace(model, name=name) for name, model in result.models.items() if len(model.coefficients)}
    if not known:
        raise OptionError("None of this result's models has coefficients. For such a table, give the nodes families.")
    names = known if chosen is None else chosen_names(chosen, known, "models", "This result has no regression {!r}.")
    return [known[name] for name in names]


def _title(graph: Graph, model: FittedModel) -> str:
    title = variables.title(graph, model.variable)
    if model.name.startswith(model.variable):
        return title + model.name.removeprefix(model.variable)
    return f"{title} ({model.name})"


def _rows(graph: Graph, models: Sequence[FittedModel], digits: int | None, conventions: Conventions) -> Iterator[Row]:
    def shown(value: float) -> str:
        return fixed(value, conventions.decimals(3)) if digits is None else rounded(value, digits)

    def coefficient(row: pd.Series) -> str:
        stars = next((mark for least, mark in _STARS.items() if row["p_value"] < least), "")
        return f"{shown(row['estimate'])}{stars if conventions.shows_tests else ''} ({shown(row['std_error'])})"

    def fit(model: FittedModel) -> dict[str, str]:
        cells = {"n": f"{model.rows:,}"}
        for name, value in model.statistics.items():
            cells[name] = conventions.bounded(shown(value)) if "R²" in name else rounded(value, 0)
        if test := _test_of_slopes(model):
            freedom = ", ".join(f"{round(each, 1):g}" for each in test.freedom)
            cells |= {test.name: shown(test.value), "df": freedom, "p": conventions.p_value(test.p_value)}
        return cells

    def lines(columns: Sequence[Mapping[str, str]], names: Sequence[str]) -> Iterator[Row]:
        return (Row([term_label(graph, name), *(column.get(name, "") for column in columns)]) for name in names)

    terms = [{str(term): coefficient(row) for term, row in model.summary().iterrows()} for model in models]
    in_order = sorted(dict.fromkeys(chain(*terms)), key=lambda term: (not is_coefficient(term), "mean of " in term))
    yield from lines(terms, in_order)
    fits, last = [fit(model) for model in models], ["F", "Wald χ²", "df", "p"]
    names = dict.fromkeys(chain(*fits))
    yield from lines(fits, [*(name for name in names if name not in last), *(name for name in last if name in names)])


def _test_of_slopes(model: FittedModel) -> _Test | None:
    slopes = [term for term in model.coefficients.index if is_coefficient(term) and not term.endswith("Intercept")]
    covariance = model.covariance.loc[slopes, slopes].to_numpy()
    errors, count = np.sqrt(np.diag(covariance)), len(slopes)
    if not slopes or not (errors > 0).all():
        return None
    correlation, scores = covariance / np.outer(errors, errors), model.coefficients[slopes].to_numpy() / errors
    if np.linalg.matrix_rank(correlation, tol=1e-10) < count:  # As with fewer clusters than slopes.
        return None
    wald = float(scores @ np.linalg.solve(correlation, scores))
    if model.degrees_of_freedom is not None:
        freedom = float(model.degrees_of_freedom[slopes].min())
    else:
        freedom = model.rows - len(model.coefficients) if "R²" in model.statistics and model.dispersion else np.inf
    if np.isinf(freedom):
        return _Test("Wald χ²", wald, (count,), float(special.chdtrc(count, wald)))
    return _Test("F", wald / count, (count, freedom), float(special.fdtrc(count, freedom, wald / count)))


def _notes(graph: Graph, models: Sequence[FittedModel], conventions: Conventions) -> Iterator[str]:
    errors = in_words(dict.fromkeys(map(errors_in_words, models)))
    yield f"Unstandardised coefficients, with {errors} standard errors in parentheses."
    kinds: dict[str, list[str]] = {}
    for model in models:
        name = model_name(model.family, graph[model.variable]) if model.variable in graph else model.family
        scale = coefficient_scale(model.family)
        kinds.setdefault(joined(", ", name, scale and f"on the {scale} scale"), []).append(_title(graph, model))
    yield from (f"{capital(kind)}: {in_words(titles)}." for kind, titles in kinds.items())
    if tests := dict.fromkeys(test.name for model in models if (test := _test_of_slopes(model))):
        yield f"{' or '.join(tests)} tests that all of a model's slopes are 0."
    if any(model.statistics and "(variance of" in "".join(model.coefficients.index) for model in models):
        yield "The R² of a mixed model is that of its fixed part."
    if conventions.shows_tests:
        yield "* p < .05. ** p < .01. *** p < .001."


def _numbers(models: Sequence[FittedModel], level: float) -> pd.DataFrame:
    """A row for each coefficient, and then for each statistic, whose name is in brackets."""
    keys: list[dict[str, str]] = []
    rows: list[dict[Hashable, float]] = []
    for model in models:
        own = {str(term): row.to_dict() for term, row in model.summary(level).iterrows()}
        own |= {f"({name})": {"estimate": value} for name, value in {"n": model.rows, **model.statistics}.items()}
        if test := _test_of_slopes(model):
            own[f"({test.name})"] = {"estimate": test.value, "p_value": test.p_value}
        keys += [{"model": model.name, "term": term} for term in own]
        rows += own.values()
    return pd.DataFrame(rows, index_of(keys))
