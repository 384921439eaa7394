"""A process from a result: its baseline rows, and a fitted model of every other node."""

from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import kept_data
from causalmed.analysis.run import tables_of
from causalmed.core.notices import collecting, warn
from causalmed.data.clusters import varies_within
from causalmed.data.sample import Sample
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.plan import Plan
from causalmed.engine.fits.hazards import Baseline, HazardFit
from causalmed.engine.fits.joint import JointMember
from causalmed.engine.fits.predictions import fit_of
from causalmed.engine.fits.regression import Fit, LinearFit
from causalmed.engine.fits.residuals import ObservedResidualsFit
from causalmed.engine.fits.specification import rows_with
from causalmed.estimands.questions import ask
from causalmed.models.families.base import FollowUp
from causalmed.models.families.errors import ResampledErrors
from causalmed.models.families.variants import with_errors
from causalmed.models.fitting.risk_sets import RiskSets
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.history import histories, readings_among
from causalmed.models.formulas.terms import Formula
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import situation_of
from causalmed.recommend.situation import sample_of
from causalmed.recommend.visits import as_analysed
from causalmed.result import Result, analysis_of
from causalmed.simulation.declared import check_can_be_simulated, other_columns
from causalmed.simulation.equations import MEAN_OF, Equation, Model
from causalmed.simulation.lifetimes import Curve, FittedHazard
from causalmed.simulation.measurements import fitted_measurements, without_error
from causalmed.simulation.process import Process
from causalmed.simulation.rows import Independent, Population, Shares
from causalmed.study import Study
from causalmed_graphs.errors import OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import Mediator, ModelledNode
from causalmed_graphs.timeline import Timeline


def settled_study(result: Result) -> Study:
    """The result's study, with all that was inferred written down, so that every sample asks the same question."""
    nodes, details = [], result.details
    for node in (node for node in result.study.nodes if isinstance(node, ModelledNode)):
        settled: dict[str, object] = {"family": node.family or details.families.get(node.name)}
        if isinstance(node, Mediator) and node.control is None and node.name in details.control:
            settled["control"] = details.control[node.name][0]
        nodes.append(node.replace(**settled))
    analysis = {key: value for key, value in result.options.items() if key not in ("missing", "subset", "imputations")}
    if isinstance(inference := analysis.get("inference"), dict):
        analysis["inference"] = {key: value for key, value in inference.items() if key != "seed"}
    if details.draw != "conditional":
        analysis["draw"] = details.draw
    return result.study.replace(*nodes, data=None, analysis=analysis)


def fit_process(result: Result) -> Process:
    graph, design, options = result.study.graph, result.study.design, Options.of(result.options)
    check_can_be_simulated(graph, design)
    if result.details.from_moments:
        raise OptionError("A result from Moments has no rows to resample. Give Scenario its models' coefficients.")
    if options.landmark is not None:
        raise OptionError(
            "A result with a `landmark` has no model of who survives to it, so a scenario cannot repeat its study. "
            "Estimate without it, or give Scenario the coefficients."
        )
    if (data := kept_data(analysis_of(result))) is None:
        raise OptionError("A result that was loaded from a file has no data to resample. Run study.estimate again.")
    if options.by is not None:
        raise OptionError(
            f"This result has separate models for each {options.by}, but a scenario has one for each node. Put the "
            f"interactions with {options.by} in the formulas, estimate without `by`, and give `by` to the scenario."
        )
    if as_analysed(graph, design, options).repeated:
        raise OptionError(
            f"A scenario needs a model of each visit. Estimate with approach='gformula', not {result.approach!r}."
        )
    with collecting(repeat=False), np.errstate(all="ignore"):  # The result has told of these already.
        tables, cluster = tables_of(result.study, data, options).complete, design.first_cluster
        # Stacked imputations give nearly the pooled coefficients, and one population to resample.
        if cluster is not None and len(tables) > 1:
            tables = [each.assign(**{cluster: each[cluster].astype(str) + f" {k}"}) for k, each in enumerate(tables)]
        frame = tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
        situation = situation_of(graph, design, options, frame)
        graph, sample = situation.graph, sample_of(situation)
        assert sample is not None
        context = Context(graph, design, situation.options, sample, result.scale)
        question = ask(graph, [sample.table], situation.options, controlled=False)[0]
        plan = Plan(context, question, {}, "conditional")

    table, clusters = sample.table, sample.clusters
    modelled = [name for name in graph.order if isinstance(graph[name], ModelledNode)]
    if clusters is not None and not varies_within(table.columns[plan.exposure], clusters):
        # Whole clusters were exposed, which a model of rows would not repeat.
        modelled.remove(plan.exposure)
    kept = [*other_columns(graph, design, frame.columns), *(name for name in graph.order if name not in modelled)]
    # The one column that the coded table holds apart is the weights.
    columns = {name: table.columns.get(name, table.weights) for name in kept}
    population = Population(columns | without_error(sample, [n for n in kept if n in graph]), table.size, clusters)
    variables = table.with_columns(population.columns).variables
    with np.errstate(all="ignore"):
        fits = {name: fit_of(plan.fit(name)) for name in modelled}  # Some are solved together.
        steps = {name: _equation(fit, graph, clustered=clusters is not None) for name, fit in fits.items()}
    _warn_of_losses(result, clustered=clusters is not None, steps=steps)
    censoring = _censoring(sample, plan.outcome, graph.outcome.event) if graph.outcome.event else None
    measurements = fitted_measurements(graph, sample)
    return Process(graph, design, variables, population, steps, censoring, measurements=measurements)


def _warn_of_losses(result: Result, *, clustered: bool, steps: dict[str, Equation]) -> None:
    if result.details.unidentified:
        warn(
            "The graph does not identify every effect, but the scenario takes the fitted models as causal. Its true "
            "effects are those of a world without the hidden causes."
        )
    if clustered and not any(step.model.random for step in steps.values()):
        warn(
            "No node has `random` terms, so simulated rows of one cluster are alike only in their baseline columns, "
            "and power may be too high. Give the mediators and the outcome random=['1']."
        )


def _equation(fit: Fit, graph: Graph, *, clustered: bool) -> Equation:
    assert isinstance(fit, LinearFit)
    spec = fit.spec
    shown = fit.parameters(fit.estimate).items()
    values = {name.replace("`", "") if MEAN_OF in name else name: float(value[0]) for name, value in shown}
    if fit.family.dispersion_name:
        for dispersion in fit.distribution_steps[1:]:
            values[f"({fit.family.dispersion_name})"] = float(np.exp(dispersion.estimate[0, 0]))
    random = Design(spec.random, fit.table) if spec.random else None
    means = spec.cluster_means.formula.terms if spec.cluster_means else ()
    formula, *others = (
        Formula(tuple(t for t in each.terms if t not in means)) for each in (spec.formula, *spec.submodels)
    )
    model = Model(spec.variable, spec.family, Design(formula, fit.table, spec.offset, spec.strata), random)
    if isinstance(graph, Timeline) and spec.event is not None:
        model = replace(model, histories=histories(graph, spec.variable.name, readings_among(spec.inputs, graph)))
    model = replace(model, submodels=tuple(Design(each, fit.table) for each in others), clustered=clustered)
    if isinstance(fit, ObservedResidualsFit):
        model = replace(model, family=with_errors(spec.family, ResampledErrors(*fit.errors.residuals)))
    if isinstance(fit, JointMember):
        model = replace(model, linked={name: other.random for name, other in fit.earlier.items()})
    if isinstance(fit, HazardFit):
        model = replace(model, baseline=_baseline(fit))
    return Equation(model, values)


def _baseline(fit: HazardFit) -> FittedHazard:
    if not fit.family.hazard_ratios:
        raise OptionError(
            f"A fitted {fit.family} hazard can be negative, so no times can be drawn from it. Use 'coxph' for "
            f"{fit.spec.name!r}, or give Scenario the coefficients with a '(baseline hazard)'."
        )
    y, strata = fit.follow_up, np.broadcast_to(fit.stratum(fit.table), fit.table.size)
    centring = fit.unpack(fit.estimate)[0][0][0, 0]
    curves = {}
    for key, stratum in fit.strata.items():
        own = (strata == stratum) & (fit.table.weights > 0)
        times = np.union1d(y.time[own & (y.event > 0)], [0, y.time[own].max(initial=0)])
        hazard = Baseline(fit, times).estimate.reshape(len(fit.strata), -1)[stratum]
        curves[key] = Curve(times, hazard * np.exp(centring))
    return FittedHazard(fit.spec.strata, curves)


def _censoring(sample: Sample, outcome: str, event: str) -> Independent | None:
    """The reverse Kaplan-Meier estimate. What it leaves over is censored at the last follow-up."""
    columns = rows_with(sample.table, [outcome, event]).columns
    time, censored = columns[outcome], 1 - columns[event]
    if not censored.any():
        return None
    # At a tie the event comes first, so those rows were not at risk of censoring.
    sets = RiskSets(FollowUp(np.where(censored, time, np.nextafter(time, 0)), censored))
    shares = -np.diff(np.cumprod(1 - sets.hazard(np.ones(len(time)))), prepend=1, append=0)
    return Independent(Shares(np.append(sets.time, time.max()), shares), "as observed, and independent of all else")
