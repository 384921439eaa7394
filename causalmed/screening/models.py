"""The two models without a candidate: what a study must be like to have them, and their fits."""

from dataclasses import replace

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.data.sample import Sample, counted_levels
from causalmed.engine.fits.formulas import formula_on
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import node_specification
from causalmed.estimands.questions import ask
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.recommend.situation import Situation
from causalmed.screening.associations import CoxOutcome, ExposureEffect, LinearOutcome, LogisticOutcome, OutcomeEffect
from causalmed_graphs.errors import DataError, OptionError, listing
from causalmed_graphs.fields import Rule
from causalmed_graphs.graph import Graph
from causalmed_graphs.pairs import has_several

_THEN_ESTIMATE = "Screen without it, then put it in the study of the chosen mediators, whose estimates honour it."
_NOT_FOR_ANY_NODE = ("visits", "items", "reliability", "detection_limit", "moderates", "per")
_NOT_FOR_THE_OUTCOME = ("random", "variance", "zero", "changes_at")


def check_nodes(graph: Graph) -> None:
    """Refuse what the declaration alone shows that a screen would ignore."""
    if has_several(graph):
        raise OptionError("Screening asks one question. Screen each exposure and outcome in a study of its own.")
    if any(isinstance(value, Rule) for value in (graph.exposure.active, graph.exposure.reference)):
        raise OptionError(f"Screening compares two values of the exposure, and cannot take a Rule. {_THEN_ESTIMATE}")
    for node in graph.nodes:
        for field in (*_NOT_FOR_ANY_NODE, *(_NOT_FOR_THE_OUTCOME if node is graph.outcome else ())):
            if getattr(node, field, None) not in (None, ()):
                raise OptionError(f"Screening cannot take the `{field}` of {node.name!r}. {_THEN_ESTIMATE}")


def check_can_screen(situation: Situation) -> None:
    graph, family = situation.graph, situation.family(situation.graph.outcome.name)
    if design := situation.design.to_dict():
        raise OptionError(
            f"Screening takes independent, unweighted rows, but the design has {listing(design)}: robust tests are not "
            f"reliable at p-values as small as a screen needs. {_THEN_ESTIMATE} Meanwhile, adjust for the design's "
            "variables as confounders."
        )
    if graph.post_confounders or graph.competing_event:
        what = "a post-exposure confounder" if graph.post_confounders else "a competing event"
        raise OptionError(f"Screening cannot take {what}. {_THEN_ESTIMATE}")
    if family is not None and not (family.linear or family.odds_ratios or family.hazard_ratios):
        raise OptionError(
            f"Screening takes a 'linear', 'logistic' or 'coxph' outcome, but {graph.outcome.name!r} is {family}. "
            "Screen with the nearest of those, such as 'linear' for the outcome's log."
        )


def _regressors(graph: Graph) -> list[str]:
    return [*(node.name for node in graph.confounders), graph.exposure.name]


def exposure_effect(situation: Situation, sample: Sample) -> ExposureEffect:
    table, name = sample.table, situation.graph.exposure.name
    design, first_row = Design(Formula.of(_regressors(situation.graph)), table), table.take(np.arange(1))
    active, reference = (
        design.matrix(first_row.with_columns({name: np.array([code])}))[0] for code in _contrast(situation, sample)
    )
    x = design.matrix(table)
    if len(x) < x.shape[1] + 3:
        raise DataError(f"{len(x)} rows are too few for the {x.shape[1] + 1} coefficients of each model. Use more.")
    return ExposureEffect(x, active - reference)


def _contrast(situation: Situation, sample: Sample) -> tuple[float, float]:
    node = situation.graph.exposure
    if node.active is None and node.reference is None and not sample.table.variables[node.name].levels:
        note(f"The estimates are for one unit more of {node.name}.")
        return 1.0, 0.0
    first, *others = ask(situation.graph, [sample.table], situation.options, controlled=False)
    if others:
        raise OptionError(
            f"Screening asks one question. Give {node.name!r} one `active` value, and the outcome one `level`."
        )
    assert not isinstance(first.active, Rule) and not isinstance(first.reference, Rule)
    return first.active, first.reference


def outcome_effect(graph: Graph, sample: Sample) -> tuple[OutcomeEffect, float]:
    """Also the sign of β: -1 where the level that counts is the one coded 0."""
    node, table = graph.outcome, sample.table
    spec = node_specification(graph, node.name, table, sample.offsets, {})
    spec = replace(spec, formula=formula_on(graph, node.name, _regressors(graph)))
    fit = HazardFit(spec) if node.event else Regression(spec)
    fitted: Floats = spec.family.mean(fit.fitted())[0]
    x, y = fit.columns()[0], table.columns[node.name]
    if isinstance(fit, HazardFit):
        return CoxOutcome(x[:, 1:], fit.follow_up, fit.stratum(table) if node.strata else None, fitted), 1
    if spec.family.linear:
        return LinearOutcome(x, y - fitted), 1
    return LogisticOutcome(x, y, fitted), 1 if counted_levels(graph, table) == [1] else -1
