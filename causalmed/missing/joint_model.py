"""The joint distribution from which values are imputed: a model of each column, given those before it.

The nodes have the models that the analysis will fit. Before them come the covariates, which it only conditions on.
After them come the auxiliary columns, so that these add what they know and leave the nodes' models as they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.fits.formulas import joined, random_formula
from causalmed.engine.fits.specification import Specification, with_gaps
from causalmed.missing.column_model import ColumnModel, Subgroup
from causalmed.missing.columns import Coded, cluster_mean
from causalmed.missing.hazards import FollowUpModel, HazardModel, over_periods
from causalmed.missing.node_models import node_models
from causalmed.missing.working_families import drawn_as
from causalmed.models.formulas.terms import Factor, Formula, Term
from causalmed.models.variables import Variable
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph

# A complete auxiliary column with more categories than this is a term of every model, and has none of its own.
_MOST_AUXILIARY_LEVELS = 10


def joint_model(data: Coded, graph: Graph, design: Design, options: Options) -> list[ColumnModel]:
    """The models that say something of an unseen value, in order."""
    nodes = node_models(data, graph, options)
    conditioned_on = {name for spec in nodes for name in (*spec.inputs, *spec.strata)}
    conditioned_on |= {node.name for node in graph.confounders}
    covariates = [name for name in data.order if name in conditioned_on - {spec.name for spec in nodes}]
    wide = [name for name in data.auxiliary if name not in data.unseen and _is_wide(data.table.variables[name])]

    complete = Formula.of([*(name for name in covariates if name not in data.unseen), *wide])
    before = list(_in_turn([name for name in covariates if name in data.unseen], complete, data, nodes, options))
    # An auxiliary column may follow the nodes' curves and products, and how follow-up ended.
    responses = [name for spec in nodes for name in (spec.variable.name, spec.event) if name is not None]
    everything = joined(Formula.of([*covariates, *wide, *responses]), *(spec.formula for spec in nodes))
    of_everyone = data.table.columns.keys() - set(with_gaps(data.table, everything.variables))
    everything = everything.without(everything.variables - of_everyone)
    after = list(_in_turn([name for name in data.auxiliary if name not in wide], everything, data, nodes, options))

    nodes = [replace(spec, formula=joined(Formula.of(wide), spec.formula)) for spec in nodes]
    if design.rare_case_control:
        *nodes, outcome = nodes
        before, nodes = ([_given_outcome(spec, outcome) for spec in specs] for specs in (before, nodes))
    subgroups: list[Subgroup | None] = [None]
    if options.by is not None and options.by in covariates:
        subgroups = [Subgroup(options.by, code) for code in np.unique(data.table.columns[options.by])]
    models = [_model(spec, None, data, graph, design, options) for spec in before]
    models += [_model(spec, subgroup, data, graph, design, options) for spec in nodes for subgroup in subgroups]
    models += [_model(spec, None, data, graph, design, options) for spec in after]
    return [model for model in models if not data.unseen.keys().isdisjoint({model.name, *model.holds})]


def _is_wide(variable: Variable) -> bool:
    return len(variable.levels or ()) > _MOST_AUXILIARY_LEVELS


def _in_turn(
    names: Sequence[str], given: Formula, data: Coded, nodes: Sequence[Specification], options: Options
) -> Iterator[Specification]:
    """Models of columns that the analysis does not model, each given these terms and the columns before it."""
    factors = {factor.text for spec in nodes for term in spec.formula.terms for factor in term}
    groupings = {options.by, *(name for spec in nodes for name in spec.strata)}
    for position, name in enumerate(names):
        as_categories = name in groupings or not factors.isdisjoint(f"{f}({Factor(name)})" for f in ("C", "factor"))
        variable = drawn_as(data.table.variables[name], data.table.columns[name], as_categories=as_categories)
        assert variable.family is not None
        yield Specification(name, variable, variable.family, joined(given, Formula.of(names[:position])), data.table)


def _given_outcome(spec: Specification, outcome: Specification) -> Specification:
    """Cases of a rare outcome have the controls' distribution, tilted by the outcome's log odds.

    So where the outcome's own risk is unknown, it is a term of each other model (Seaman and Keogh 2015).
    """
    own, tilts = Factor(spec.name), list[Term]([(Factor(outcome.name),)])
    for term in outcome.formula.terms:
        partners = tuple(factor for factor in term if factor != own)
        if own in term and Formula((partners,)).variables <= spec.inputs:
            tilts.append((Factor(outcome.name), *partners))
    return replace(spec, formula=joined(spec.formula, Formula(tuple(tilts))))


def _model(
    spec: Specification, subgroup: Subgroup | None, data: Coded, graph: Graph, design: Design, options: Options
) -> ColumnModel:
    """It is of the rows that have its terms, which those who have died by then do not."""
    rows, random = np.ones(spec.table.size, dtype=bool), list[tuple[Array, Formula]]()
    if data.groupings:
        # A complete predictor may have one slope within clusters and another between them.
        means = [cluster_mean(name) for name in spec.table.columns if name in spec.formula.variables]
        means = [name for name in means if name in spec.table.columns]
        spec = replace(spec, formula=joined(spec.formula, Formula.of(means)))
        if spec.event is None and not data.varies_within_clusters(spec.name):
            by_row = [name for name in spec.inputs if data.varies_within_clusters(name)]
            spec = replace(spec, formula=spec.formula.without(by_row))
            rows = np.isin(np.arange(len(rows)), np.unique(data.groupings[0], return_index=True)[1])
        else:
            for clusters, column in zip_longest(data.groupings, design.cluster_columns):
                declared = random_formula(graph, spec.name, column) if spec.random else None
                random.append((clusters, joined(Formula.of(()), declared or Formula.of(()))))
    if spec.event is not None:
        kind = HazardModel if spec.family.free_baseline else FollowUpModel
        return kind(*over_periods(spec, graph, options), rows, subgroup, random)
    for name in with_gaps(spec.table, spec.inputs):
        rows &= ~np.isnan(spec.table.columns[name])
    return ColumnModel(spec, rows, subgroup, random)
