"""A process from what the user wrote: coefficients, distributions and a table to resample."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import isfinite
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.data.coding import categories, code_node, numbers
from causalmed.data.frames import as_frame, missing_counts, offsets, select, used_columns
from causalmed.data.items import item_names, latent_nodes
from causalmed.engine.fits import formulas
from causalmed.engine.fits.formulas import field_formula
from causalmed.engine.fits.random_terms import fitted_jointly
from causalmed.models.families.catalogue import family_named, family_of
from causalmed.models.families.errors import ResampledErrors
from causalmed.models.families.variants import with_errors
from causalmed.models.formulas.design import Design as Columns
from causalmed.models.formulas.terms import Factor, Formula
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed.options.declaration import Declaration
from causalmed.options.sampling import Design
from causalmed.simulation.equations import Equation, Model
from causalmed.simulation.measurements import declared_measurements
from causalmed.simulation.process import Process, uniform
from causalmed.simulation.rows import Independent, Population, Shares
from causalmed.simulation.visits import in_readings, unrolled
from causalmed_graphs.errors import DataError, GraphError, OptionError, check_choice, listing
from causalmed_graphs.fields import Level, is_list
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Confounder, Exposure, ModelledNode, Node
from causalmed_graphs.pairs import has_several
from causalmed_graphs.timeline import Timeline

#: Rows from which a formula learns its knots, centres and categories.
_PILOT_ROWS = 20_000
_EVENLY = (np.arange(_PILOT_ROWS) + 0.5) / _PILOT_ROWS
_RESIDUALS = "(residuals)"


def check_can_be_simulated(graph: Graph, design: Design) -> None:
    lacking = {
        "a mediator that is an event time": any(node.event for node in graph.mediators),
        "a competing event": graph.competing_event is not None,
        "delayed entry": any(node.entry for node in graph.outcomes),
        "case-control sampling": design.by_outcome,
        "a survey's strata, `fpc` or replicate weights": design.stratified or design.replicates is not None,
        "clusters that are also a node": design.first_cluster in graph,
        "several exposures or outcomes at once": has_several(graph),
        "two cluster columns": len(design.cluster_columns) > 1,
        "a hazard with `changes_at`": any(getattr(node, "changes_at", None) for node in graph.nodes),
        "a node whose family is a learner, which has no distribution": any(
            not isinstance(getattr(node, "family", None), str | None) for node in graph.nodes
        ),
    }
    if found := [feature for feature, present in lacking.items() if present]:
        raise OptionError(
            f"A scenario cannot generate {' or '.join(found)}. Declare the study without that, or write the "
            "simulation yourself and pass each table to study.estimate."
        )


def other_columns(graph: Graph, design: Design, available: Container[str]) -> list[str]:
    """The offsets, trials, strata and weights that are not nodes."""
    made = {*graph.declared.order, *item_names(graph), *graph.events.values(), design.first_cluster}
    made |= {name for node in graph.declared.repeated for name in node.columns or (node.time, node.subject)}
    return [name for name in used_columns(graph, design, available) if name not in made]


def declare(
    study: Declaration, given: Mapping[str, object], population: object, cluster_size: int | None, level: Sequence[str]
) -> Process:
    """`level` names the variables that have one value for a whole cluster."""
    check_can_be_simulated(study.graph, study.design)
    graph, design = unrolled(study.graph), study.design
    frame = pd.DataFrame() if population is None else as_frame(population)
    available = [*given, *map(str, frame.columns)]
    names = [*other_columns(graph, design, available), *_causal_order(graph)]
    known = [*names, *item_names(graph), *graph.declared.order]
    for name in given:
        check_choice(name, known, f"The scenario has no variable {name!r} to describe.")
    given = {**{name: given[own] for name in names if (own := graph.declared_name(name)) in given}, **given}
    resampled = [n for n in names if n not in given and n in available and _may_be_resampled(graph, n)]
    if population is not None and not resampled:
        raise OptionError("`population` has no confounder or other baseline column that is still needed. Remove it.")
    variables, source = _population(graph, design, frame, resampled) if resampled else ({}, None)

    rng, steps = np.random.default_rng(0), dict[str, Equation | Independent]()
    level = [level] if isinstance(level, str) else level
    level = tuple(each for name in level for each in graph.measurements(name) or [name])
    outcomes = [node.name for node in graph.outcomes]
    _check_clusters(design, source, cluster_size, level, [n for n in names if n not in (*resampled, *outcomes)])
    process = Process(graph, design, variables, source, steps, None, cluster_size, level)
    pilot = process.resample(_PILOT_ROWS, rng)
    for name in (name for name in names if name not in resampled):
        description = _description(graph, name, given)
        if _is_equation(graph, name, description):
            learned = Table(pilot.columns, dict(variables), pilot.weights, _PILOT_ROWS)
            equation = _equation(graph, name, learned, offsets(graph, available).get(name), dict(description), design)
            variables[name], steps[name] = equation.model.variable, equation
        else:
            variables[name], steps[name] = _independent(graph, name, description)
        noise = {name: uniform(rng, (steps[name].width, _PILOT_ROWS))}
        process.share_within(pilot.clusters, noise)
        pilot = process.draw(pilot, [name], noise)
    if design.weights is not None and not (pilot.columns[design.weights] >= 0).all():
        raise OptionError(f"The sampling weights {design.weights!r} can be negative. Describe them otherwise.")
    return replace(process, measurements=declared_measurements(graph, given, pilot))


def censoring_of(graph: Graph, censoring: object) -> Independent | None:
    if censoring is None:
        return None
    if not graph.events:
        raise OptionError(f"`censoring` is for a time to an event, which {graph.outcome.name!r} is not. Remove it.")
    if isinstance(censoring, Real) and float(censoring) > 0:
        return Independent(Shares(np.array([float(censoring)]), np.ones(1)), f"at {float(censoring):g}")
    if hasattr(censoring, "ppf") and censoring.ppf(1e-15) > 0:
        return Independent(censoring.ppf, _distribution_text(censoring))
    raise OptionError(
        "`censoring` must be the time at which follow-up ends, or a SciPy distribution of such times, such as "
        "stats.uniform(2, 3). The times must be greater than 0."
    )


def _causal_order(graph: Graph) -> Iterator[str]:
    """The measured nodes, each after the hidden ones that it is the first to need."""
    waiting = list(graph.hidden)
    for name in graph.order:
        causes = nx.ancestors(graph.dag, name)
        yield from (hidden for hidden in waiting if hidden in causes)
        waiting = [hidden for hidden in waiting if hidden not in causes]
        yield name


def _node(graph: Graph, name: str) -> Node:
    """A hidden node, or a column that is no node, is coded as a confounder is."""
    return graph.declared[graph.declared_name(name)] if name in graph.order else Confounder(name)


def _may_be_resampled(graph: Graph, name: str) -> bool:
    return name not in graph.hidden and isinstance(_node(graph, name), Confounder | Exposure)


def _description(graph: Graph, name: str, given: Mapping[str, object]) -> Any:
    if name in given:
        return given[name]
    if name in graph.hidden and not graph.dag.pred[name]:
        from scipy import stats

        return stats.norm(0, 1)
    if not _may_be_resampled(graph, name):
        return {}  # The equation then names every term that it needs.
    raise OptionError(
        f"The scenario does not describe {name!r}. Give it a SciPy distribution such as stats.norm(50, 10), shares "
        "such as {0: 0.5, 1: 0.5}, or a column in `population`."
    )


def _is_equation(graph: Graph, name: str, description: Any) -> bool:
    is_mapping = isinstance(description, Mapping | pd.Series)
    if not isinstance(_node(graph, name), Confounder | Exposure):
        if not is_mapping:
            raise OptionError(f"{name!r} needs a mapping from its terms to their coefficients, not {description!r}.")
        return True
    if not is_mapping or name not in graph.dag:
        return False
    keys = [str(key) for key in dict(description)]
    return not keys or any(
        key in graph.dag or key in graph.declared or "intercept" in key.casefold() or key.startswith("(")
        for key in keys
    )


def _equation(
    graph: Graph, name: str, table: Table, offset: Factor | None, described: dict[str, object], design: Design
) -> Equation:
    node = _node(graph, name)
    family = family_of(node)
    if family is None and isinstance(node, ModelledNode) and node not in latent_nodes(graph):
        raise GraphError(f"{name!r} has no family, and there are no data to infer it from. Give it one in the study.")
    family = family or family_named("linear")
    variable = Variable(name, None, family)
    if family.kind in ("binary", "categorical"):
        variable = code_node(node, pd.Series(_levels(node, family.kind) * 2, name=name), {})[0]
        variable = replace(variable, name=name)

    parents = [each for each in table.variables if each in graph.dag.pred[name]]
    measured, hidden = ([each for each in parents if (each in graph.hidden) == wanted] for wanted in (False, True))
    histories = Model.histories
    if isinstance(graph, Timeline):
        formula, table, histories = in_readings(graph, name, described, table)
    elif getattr(node, "formula", None) is not None:
        formula = formulas.declared_formula(graph, name)
    else:
        formula = formulas.formula_on(graph, name, measured) if name in graph.order else Formula.of(measured)
    formula = formula.plus(hidden)
    strata: Sequence[str] = ()
    if family.free_baseline:
        formula, strata = formulas.joined(Formula.of(()), formula), getattr(node, "strata", None) or ()
    random = formulas.random_formula(graph, name) if name in graph.order else None
    columns = Columns(formula, table, offset, strata), Columns(random, table) if random else None
    submodels = tuple(
        Columns((field_formula(graph, name, each) if name in graph.order else None) or formula, table)
        for each in family.submodels
    )
    # Its random effects may covary with those of the earlier models that an analysis would fit together with it.
    joint = fitted_jointly(graph, lambda each: family_of(graph[each]))
    earlier = {
        each: formulas.random_formula(graph, each) for each in joint[: joint.index(name) if name in joint else 0]
    }
    linked = {each: Columns(terms, table) for each, terms in earlier.items() if terms}
    if family.observed_residuals:
        family = with_errors(family, _errors(name, described.pop(_RESIDUALS, None)))
    model = Model(variable, family, *columns, linked=linked, submodels=submodels)
    return Equation(replace(model, histories=histories, clustered=design.first_cluster is not None), described)


def _errors(name: str, shape: object) -> ResampledErrors:
    """Errors of mean 0 and variance 1, with the shape of a SciPy distribution or of some numbers."""
    values = np.zeros(0)
    if hasattr(shape, "ppf"):
        values = shape.ppf(_EVENLY)
    elif isinstance(shape, Iterable) and is_list(shape) and all(isinstance(value, Real) for value in shape):
        values = np.array(shape, dtype=float)
    if len(values) < 2 or not np.isfinite(values).all() or not np.ptp(values):
        raise OptionError(
            f"{name!r} has residuals='observed', so its coefficients need {_RESIDUALS!r}: a SciPy distribution such as "
            "stats.lognorm(1), or a list of residuals. Only their shape is used."
        )
    return ResampledErrors((values - values.mean()) / values.std(), np.ones(len(values)))


def _levels(node: Node, kind: str) -> list[Level]:
    if (levels := getattr(node, "levels", None)) is not None:
        return list(levels)
    if kind == "categorical":
        raise GraphError(f"{node.name!r} has categories, so a scenario needs its `levels`. Give them in the study.")
    if isinstance(node, Exposure) and isinstance(node.reference, Level) and isinstance(node.active, Level):
        return [node.reference, node.active]
    return [0, 1]


def _independent(graph: Graph, name: str, description: object) -> tuple[Variable, Independent]:
    if isinstance(description, Real) and isfinite(description) and name not in graph.dag:
        description = {description: 1.0}
    if hasattr(description, "ppf"):
        variable, _ = _coded(graph, pd.Series(description.ppf(_EVENLY), name=name))
        if variable.levels is None:
            return variable, Independent(description.ppf, _distribution_text(description))
        if hasattr(description, "pmf"):
            description = {level: description.pmf(level) for level in variable.levels}
    if not isinstance(description, Mapping | pd.Series):
        raise OptionError(
            f"{name!r} cannot be drawn from {description!r}. Give a SciPy distribution such as stats.norm(50, 10), "
            "shares such as {0: 0.5, 1: 0.5}, or coefficients that include the 'Intercept'."
        )
    shares = dict(description)
    if not all(isinstance(s, Real) and float(s) > 0 for s in shares.values()) or abs(sum(shares.values()) - 1) > 1e-6:
        raise OptionError(
            f"The shares of {name!r} must be greater than 0 and add up to 1, but are {shares}. If they are "
            "coefficients, include the 'Intercept'."
        )
    values = pd.Series(list(shares) * 2, name=name)
    if any(isinstance(value, str) for value in shares):
        values = values.astype(pd.CategoricalDtype(list(shares)))  # The first level given is the reference.
    variable, codes = _coded(graph, values)
    text = ", ".join(f"{value} ({100 * share:.3g}%)" for value, share in shares.items())
    return variable, Independent(Shares(codes[: len(shares)], np.array(list(shares.values()))), text)


def _distribution_text(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(getattr(distribution, "name", distribution))
    arguments = [*map(str, distribution.args), *(f"{key}={value}" for key, value in distribution.kwds.items())]
    return f"{distribution.dist.name}({', '.join(arguments)})"


def _coded(graph: Graph, column: pd.Series, labels: Mapping[Level, Level] | None = None) -> tuple[Variable, Floats]:
    name = str(column.name)
    if name in graph.dag:
        variable, codes = code_node(_node(graph, name), column, labels or {})
        return replace(variable, name=name), codes
    if any(name in (node.strata or ()) for node in graph.outcomes):
        levels, positions = categories(column)
        return Variable(name, levels), positions.astype(float)
    return Variable(name), numbers(column)


def _population(
    graph: Graph, design: Design, frame: pd.DataFrame, names: Sequence[str]
) -> tuple[dict[str, Variable], Population]:
    labels = frame.attrs.get("value_labels", {})
    cluster = design.first_cluster if design.first_cluster in frame else None
    frame = select(frame, dict.fromkeys([*names, *filter(None, [cluster])], "resampled"))
    if missing := missing_counts(frame):
        raise DataError(f"`population` has missing values in {listing(missing)}. Drop or fill in those rows.")
    coded = {name: _coded(graph, frame[name], labels.get(name)) for name in names}
    clusters = None if cluster is None else categories(frame[cluster])[1]
    columns = {name: codes for name, (_, codes) in coded.items()}
    return {name: variable for name, (variable, _) in coded.items()}, Population(columns, len(frame), clusters)


def _check_clusters(
    design: Design, population: Population | None, size: int | None, level: Sequence[str], drawn: Sequence[str]
) -> None:
    resampled = population is not None and population.clusters is not None
    if design.first_cluster is None and (size is not None or level):
        raise OptionError("`cluster_size` and `cluster_level` need a study with design={'cluster': column}.")
    if design.first_cluster is not None and resampled == (size is not None):
        raise OptionError(
            f"The study has clusters. Give either `cluster_size`, or a `population` with the column "
            f"{design.first_cluster!r}, whose clusters are then resampled whole."
        )
    for name in level:
        check_choice(name, drawn, f"{name!r} cannot be in `cluster_level`.")
