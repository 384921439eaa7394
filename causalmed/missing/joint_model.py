"""The joint distribution from which values are imputed: a model of each column, given those before it.

The nodes have the models that the analysis will fit. Before them come the covariates, which it only conditions on.
After them come the auxiliary columns, so that these add what they know and leave the nodes' models as they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.data.statuses import competing_column
from causalmed.engine.compile.lags import bearable_lags
from causalmed.engine.compile.moderation import moderated
from causalmed.engine.fits.formulas import competing_formula, hazard_formula, joined, node_formula, random_formula
from causalmed.engine.fits.specification import Specification, node_specification, with_gaps, with_submodels
from causalmed.missing.column_model import ColumnModel, Subgroup
from causalmed.missing.columns import Coded, cluster_mean
from causalmed.missing.hazards import FollowUpModel, HazardModel, over_periods
from causalmed.models.families.catalogue import family_named
from causalmed.models.families.survival import Cox
from causalmed.models.families.variants import for_imputation
from causalmed.models.formulas.terms import Factor, Formula, Term, variables_of
from causalmed.models.table import Table
from causalmed.models.variables import Variable
from causalmed_graphs.graph import Graph
from causalmed_graphs.pairs import has_several, single_graphs
from causalmed_graphs.timeline import Timeline

# A complete auxiliary column with more categories than this is a term of every model, and has none of its own.
_MOST_AUXILIARY_LEVELS = 10
# A number with no family and no more values than this is a score, which takes only those values.
FEW_VALUES = 20


def joint_model(data: Coded) -> list[ColumnModel]:
    """The models that say something of an unseen value, in order."""
    nodes, by = _node_models(data), data.options.by
    conditioned_on = {name for spec in nodes for name in (*spec.inputs, *spec.strata)}
    conditioned_on |= {node.name for node in data.graph.confounders}
    covariates = [name for name in data.order if name in conditioned_on - {spec.name for spec in nodes}]
    levels = {name: len(data.table.variables[name].levels or ()) for name in data.auxiliary}
    wide = [name for name in data.auxiliary if name not in data.unseen and levels[name] > _MOST_AUXILIARY_LEVELS]

    complete = Formula.of([*(name for name in covariates if name not in data.unseen), *wide])
    before = list(_in_turn([name for name in covariates if name in data.unseen], complete, data, nodes))
    # An auxiliary column may follow the nodes' curves and products, and how follow-up ended.
    responses = [name for spec in nodes for name in (spec.variable.name, spec.event) if name is not None]
    everything = joined(Formula.of([*covariates, *wide, *responses]), *(spec.formula for spec in nodes))
    of_everyone = data.table.columns.keys() - set(with_gaps(data.table, everything.variables))
    everything = everything.without(everything.variables - of_everyone)
    after = list(_in_turn([name for name in data.auxiliary if name not in wide], everything, data, nodes))

    nodes = [replace(spec, formula=joined(Formula.of(wide), spec.formula)) for spec in nodes]
    if data.design.rare_case_control:
        *nodes, outcome = nodes
        before, nodes = ([_given_outcome(spec, outcome) for spec in specs] for specs in (before, nodes))
    subgroups: list[Subgroup | None] = [None]
    if by is not None and by in covariates:
        subgroups = [Subgroup(by, code) for code in np.unique(data.table.columns[by])]
    models = [_model(spec, data) for spec in before]
    models += [_model(spec, data, subgroup) for spec in nodes for subgroup in subgroups]
    models += [_model(spec, data) for spec in after]
    return [model for model in models if not data.unseen.keys().isdisjoint({model.name, *model.holds})]


def _in_turn(
    names: Sequence[str], given: Formula, data: Coded, nodes: Sequence[Specification]
) -> Iterator[Specification]:
    """Models of columns that the analysis does not model, each given these terms and the columns before it."""
    factors = {factor.text for spec in nodes for term in spec.formula.terms for factor in term}
    groupings = {data.options.by, *(name for spec in nodes for name in spec.strata)}
    for position, name in enumerate(names):
        as_categories = name in groupings or not factors.isdisjoint(f"{f}({Factor(name)})" for f in ("C", "factor"))
        variable = _drawn_as(data.table.variables[name], data.table.columns[name], as_categories=as_categories)
        assert variable.family is not None
        yield Specification(name, variable, variable.family, joined(given, Formula.of(names[:position])), data.table)


def _given_outcome(spec: Specification, outcome: Specification) -> Specification:
    """Cases of a rare outcome have the controls' distribution, tilted by the outcome's log odds.

    So where the outcome's own risk is unknown, it is a term of each other model (Seaman and Keogh 2015).
    """
    own, tilts = Factor(spec.name), list[Term]([(Factor(outcome.name),)])
    for term in outcome.formula.terms:
        partners = tuple(factor for factor in term if factor != own)
        if own in term and variables_of(partners) <= spec.inputs:
            tilts.append((Factor(outcome.name), *partners))
    return replace(spec, formula=joined(spec.formula, Formula(tuple(tilts))))


def _model(spec: Specification, data: Coded, subgroup: Subgroup | None = None) -> ColumnModel:
    """It is of the rows that have its terms, which those who have died by then do not."""
    rows, random = np.ones(spec.table.size, dtype=bool), list[tuple[Positions, Formula]]()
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
            for clusters, column in zip_longest(data.groupings, data.design.cluster_columns):
                declared = random_formula(data.graph, spec.name, column) if spec.random else None
                random.append((clusters, joined(Formula.of(()), declared or Formula.of(()))))
    if spec.event is not None:
        kind = HazardModel if spec.family.free_baseline else FollowUpModel
        return kind(*over_periods(spec, data.graph, data.options), rows, subgroup, random)
    for name in with_gaps(spec.table, spec.inputs):
        rows &= ~np.isnan(spec.table.columns[name])
    return ColumnModel(spec, rows, subgroup, random)


def _node_models(data: Coded) -> list[Specification]:
    """The analysis's own models, in causal order, but with a competing event's last."""
    graph, options, table = data.graph, data.options, data.table
    questions = [moderated(each, options) for each in single_graphs(graph).values()] if has_several(graph) else []
    graph = moderated(graph, options)
    if isinstance(graph, Timeline) and (lags := bearable_lags(graph, table, options.formulas)):
        graph = graph.with_lags(lags)
    modelled = {node.name for node in graph.measured if node.role not in ("confounder", "competing_event")}
    specs = {}
    for name in (name for name in data.order if name in modelled):
        spec = node_specification(graph, name, table, data.sample.offsets, options.formulas)
        # Each exposure has its own products, in its own question.
        asked = [each for each in questions if name in each and each[name].role in ("mediator", "outcome")]
        formula = joined(spec.formula, *(node_formula(each, name, options.formulas) for each in asked))
        spec = with_submodels(replace(spec, formula=formula), graph, options.formulas)
        specs[name] = _drawable(replace(spec, formula=_given_its_peers(spec, graph, data.order)), graph)

    for outcome in (node.name for node in graph.outcomes if node.event is not None):
        if isinstance(graph, Timeline):
            specs[outcome] = replace(specs[outcome], formula=hazard_formula(graph, outcome, options.formulas))
        spec, competing = specs[outcome], graph.competing_event
        if competing is not None:
            formula = competing_formula(graph, spec.formula, options.formulas)
            event, offset = competing_column(competing), data.sample.offsets.get(competing.name)
            specs.setdefault(
                competing.name,
                replace(spec, name=competing.name, family=Cox(), formula=formula, event=event, offset=offset),
            )
    return list(specs.values())


def _drawn_as(variable: Variable, values: Floats, *, as_categories: bool = False) -> Variable:
    """The variable with the family to draw it from. A number that takes only its known values has them as levels."""
    family, levels = variable.family, variable.levels
    if family is not None and family.estimator is None:
        return replace(variable, family=for_imputation(family, values))
    if levels is None and family is None:
        distinct = np.unique(values[~np.isnan(values)])
        levels = tuple(distinct.tolist()) if as_categories or len(distinct) <= FEW_VALUES else None
    if levels is None:
        return replace(variable, family=family_named("linear"))
    unordered = as_categories or variable.levels is not None
    name = "logistic" if len(levels) == 2 else "multinomial" if unordered else "ordinal"
    return replace(variable, levels=levels, family=family_named(name))


def _drawable(spec: Specification, graph: Graph) -> Specification:
    variable, formula = _drawn_as(spec.variable, spec.table.columns[spec.name]), spec.formula
    assert variable.family is not None
    if spec.family.estimator is not None:
        formula = joined(formula, _curves(formula, spec.table, graph))
    submodels = tuple(joined(Formula.of(()), each) for each in spec.submodels)
    return replace(spec, variable=variable, family=variable.family, formula=formula, submodels=submodels)


def _given_its_peers(spec: Specification, graph: Graph, order: Sequence[str]) -> Formula:
    """Parallel mediators may share hidden causes, as may several outcomes, so each is given those drawn before it."""
    groups = [*graph.groups.values(), [node.name for node in graph.declared.outcomes]]
    peers = next((each for each in groups if spec.name in each), ())
    earlier = [name for name in order[: order.index(spec.name)] if name in peers]
    later = set(peers) - set(earlier)
    statuses = [graph.events[name] for name in earlier if name in graph.events and spec.event is None]
    return joined(spec.formula.where(later.isdisjoint), Formula.of([*earlier, *statuses]))


def _curves(formula: Formula, table: Table, graph: Graph) -> Formula:
    """A learner has no likelihood. A regression stands in, with squares and the exposure's products."""
    names = [name for name in table.columns if name in formula.variables]
    squares = [(Factor(f"I({Factor(name)}^2)", computed=True),) for name in names if not table.variables[name].levels]
    exposure = graph.exposure.name
    products = [(exposure, name) for name in names if exposure in names and name != exposure]
    return joined(Formula(tuple(squares)), Formula.of((), products))
