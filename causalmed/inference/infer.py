"""From a program to estimates with their uncertainty, by whichever method was asked for."""

from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from causalmed.core.arrays import Floats, Mask
from causalmed.core.notices import warn
from causalmed.core.settings import refusal
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.regression import Fit, Regression
from causalmed.inference import backward, intervals, linearisation, replication
from causalmed.inference.estimates import Estimates, root_of_sample
from causalmed.inference.few_units import warn_of_decisive_clusters, warn_of_few_units
from causalmed.inference.products import skew_of
from causalmed.inference.small_sample import CorrectedSandwich
from causalmed.inference.units import Units, joint_root
from causalmed.options.inference import (
    Automatic,
    Bootstrap,
    Delta,
    Inference,
    NoInference,
    Replicated,
    Replication,
    Sandwich,
    Simulation,
    SmallSample,
    seed_or_new,
)
from causalmed_graphs.errors import FitError, listing

_FEWEST_IN_A_TAIL = 5


def infer(program: Program, method: Inference, level: float) -> Estimates:
    method = resolve(program, method)
    estimate = _point_estimates(program)
    units = Units(program.sample)
    is_ratio, variances = program.is_ratio, None
    if isinstance(method, NoInference):
        absent = np.full((4, len(estimate)), np.nan)
        found = Estimates(method, estimate, absent[0], intervals.Limits(*absent[1:]))
    elif isinstance(method, Bootstrap | Simulation):
        found = _from_replicates(program, units, method, estimate, level)
    elif isinstance(method, Replication):
        found = replication.from_replicate_weights(program, units, method, estimate, level)
    elif isinstance(method, SmallSample):
        sandwich = CorrectedSandwich(backward.gradients(program), units)
        root, gradient = _linearised(program, sandwich.covariances, method, estimate)
        variances = sandwich.variances(gradient)
        skew = skew_of(program, units, gradient, variances, np.linalg.norm(root, axis=0))
        found = Estimates.of(method, estimate, is_ratio, root, level, variances.freedom, skew)
    else:
        if isinstance(method, Delta):
            covariances = [linearisation.delta_covariance(program)]
        else:
            covariances = units.covariances(linearisation.influence_on_means(program))
        root, _ = _linearised(program, covariances, method, estimate)
        found = Estimates.of(method, estimate, is_ratio, root, level, units.freedom)
    _settle_exact_nulls(program, found, is_ratio)
    if not isinstance(method, NoInference):
        better = "delta" if _is_mixed(program) else "small_sample"
        warn_of_few_units(units, method.method, None if better in _objections(program) else better)
        warn_of_decisive_clusters(program, units, variances, found.std_error > 0)
    return replace(found, design_freedom=np.inf if isinstance(method, Simulation) else units.freedom)


def resolve(program: Program, method: Inference) -> Inference:
    """The method to use, with a seed if it needs one; or a refusal that names those that would work."""
    against = _objections(program)
    if isinstance(method, Automatic):
        # A variance of random effects is often near zero, where the sandwich's straight line serves it badly.
        preferred = [Replication, *([] if _is_mixed(program) else [SmallSample, Sandwich]), Bootstrap, Delta]
        method = next((kind for kind in preferred if kind.method not in against), Bootstrap)()
    if method.method in against:
        names = ("replicates", "small_sample", "sandwich", "delta", "bootstrap", "simulation", "none")
        valid = [name for name in names if name not in against]
        if valid == ["none"]:
            reasons = "; ".join(dict.fromkeys(against[name] for name in names[1:-1]))
            raise refusal(
                f"No method gives valid errors here: {reasons}. Give `random` terms to every model or to none, or "
                "keep one cluster column. inference='none' gives the estimates alone.",
                "inference",
            )
        raise refusal(
            f"inference={method.method!r} is not valid here: {against[method.method]}. Use {listing(valid, 'or')}.",
            "inference",
        )
    if isinstance(method, Replicated) and method.seed is None:
        return method.replace(seed=seed_or_new(method.seed))
    return method


def _is_mixed(program: Program) -> bool:
    return any(isinstance(step, Fit) and step.spec.random is not None for step in program.steps)


def _objections(program: Program) -> dict[str, str]:
    design, against = program.context.design, {}
    fixed = [step.spec.name for step in program.steps if isinstance(step, Fit) and step.spec.random is None]
    reason = None
    if design.weighted:
        reason = "a model's own covariance does not hold under sampling or case-control weights"
    elif design.stratified:
        reason = "a model's own covariance ignores the design's strata and finite population correction"
    elif design.cluster is not None and fixed:
        reason = f"the own covariance of {listing(fixed)} ignores the clusters, having no `random` terms"
    elif design.cluster is not None and program.context.covarying:
        reason = "mixed models do not give their covariance with the marginal models or with the outcome's variance"
    elif not all(step.model_based for step in program.steps):
        reason = "the models' own covariances do not count this approach's weights, imputations or observed means"
    if reason:
        against = {"delta": reason, "simulation": reason}
    for step in program.steps:
        against |= step.objections
    if "sandwich" in against:
        against["small_sample"] = against["sandwich"]
    elif program.sample.from_moments:
        against["small_sample"] = "a matrix of moments does not show each row's leverage"
    if Units(program.sample).crossed:
        against["bootstrap"] = f"{listing(design.cluster_columns)} are crossed, so no clusters can be resampled whole"
    if design.replicates is None:
        against["replicates"] = "the study's design has no replicate weights"
    elif "bootstrap" in against:
        against["replicates"] = against["bootstrap"]
    else:
        against["bootstrap"] = "resampling rows would ignore the strata and units that the replicate weights stand for"
    return against


def _point_estimates(program: Program) -> Floats:
    means = program.estimate
    if not np.isfinite(means).all():
        raise FitError(f"Some counterfactual means are infinite or undefined. {_likely_cause(program)}")
    loose = [step for step in program.steps if isinstance(step, Regression) and step.flat.any()]
    if loose and program.follows(means, State(perturbations={fit: fit.flat for fit in loose})).any():
        names = [fit.spec.name for fit in loose]
        raise FitError(
            f"The data do not determine the effects, because of separation in the model {listing(names)}: "
            f"{' '.join(dict.fromkeys(fit.separation for fit in loose))} "
            "Merge rare categories, remove the term, or set interaction=False."
        )
    estimate = program.outputs(means)[0]
    scale = program.context.scale
    if any(row.form == "ratio" and not 0 < value < np.inf for row, value in zip(program.rows, estimate, strict=True)):
        raise refusal(
            f"The {scale} scale needs {'risks between 0 and 1' if scale == 'odds' else 'means of one sign'}, but the "
            f"means run from {means.min():.4g} to {means.max():.4g}. Use scale='additive'.",
            "scale",
        )
    return estimate


def _likely_cause(program: Program) -> str:
    fits = [step for step in program.steps if isinstance(step, Fit)]
    outcomes = {answer.question.outcome for answer in program.answers}
    for fit in fits:
        if fit.family.kind == "binary" and fit.family.link == "log" and fit.spec.variable.name not in outcomes:
            return (
                f"The loglinear model {fit.spec.name!r} may give risks above 1, which are no distribution. "
                "Use 'logistic' for it."
            )
    normal = {fit.spec.variable.name for fit in fits if fit.family.linear}
    for factor in (factor for fit in fits for term in fit.spec.formula.terms for factor in term):
        if factor.computed and ("log" in factor.text or "sqrt" in factor.text) and factor.variables & normal:
            name = min(factor.variables & normal)
            return (
                f"The term {factor.text} needs positive values, but the normal model of {name!r} can give negative "
                f"ones. Give {name!r} family='lognormal' (or 'gamma'), and keep the formula as it is."
            )
    return (
        "A formula may be undefined at values that an earlier model can give, or a mediator's long tail may make a "
        "log-link outcome's mean infinite. Change that formula or family (log(m) in place of a skewed m often "
        "serves), and check the contrast and control values."
    )


def _linearised(
    program: Program, covariances: list[Floats], method: Inference, estimate: Floats
) -> tuple[Floats, Floats]:
    """From the means' covariance, a root of the rows', and their derivatives in the means. Ratios are logged."""
    if not np.isfinite(covariances).all():
        raise FitError(
            f"The {method.method} errors are undefined, as a model is at the edge of its range. "
            "Use inference='bootstrap', or simplify the models."
        )
    gradient = linearisation.output_gradient(program, np.sqrt(np.abs(np.diag(covariances[0]))))
    gradient /= np.where(program.is_ratio, estimate, 1)
    return joint_root(covariances, gradient, floored=isinstance(method, SmallSample)), gradient


def _from_replicates(
    program: Program, units: Units, method: Bootstrap | Simulation, estimate: Floats, level: float
) -> Estimates:
    replicates = _replicates(program, units, method, level)
    centre, draws = (intervals.working(each, program.is_ratio) for each in (estimate, replicates))
    acceleration = _acceleration(program, units) if method.interval == "bca" else 0.0
    read = partial(intervals.from_replicates, centre, draws, method.interval, acceleration=acceleration)
    freedom = np.inf if isinstance(method, Simulation) else units.freedom
    limits = intervals.natural(intervals.expanded(read, level, freedom, rescaled=bool(units.strata)), program.is_ratio)
    error, failed = replicates.std(axis=0, ddof=1), method.replicates - len(replicates)
    return Estimates(method, estimate, error, limits, replicates=replicates, failed=failed, root=root_of_sample(draws))


def _replicates(program: Program, units: Units, method: Bootstrap | Simulation, level: float) -> Floats:
    if isinstance(method, Simulation):
        job = partial(replication.in_draws, program, linearisation.independent_errors(program))
    else:
        job = partial(replication.in_resamples, program, units)
    values, succeeded = replication.replicate(program, job, method)
    values = values[succeeded]
    asked, failed = method.replicates, method.replicates - len(values)
    report, cause = f"{failed:,} of {asked:,} replicates failed", replication.WHY_FAILED
    if len(values) < max(2, asked / 2):
        raise FitError(f"{report}: {cause}. Simplify the models, or use 'small_sample'.")
    if failed:
        warn(f"{report} and are left out, so intervals may be too narrow: {cause}.")
    enough = ceil(round(2 * _FEWEST_IN_A_TAIL / (1 - level), 6)) * (2 if method.interval == "bca" else 1)
    if asked < enough:
        warn(
            f"{asked:,} replicates are too few for a {100 * level:g}% {method.interval} interval, whose limits will "
            f"vary with the seed. Use at least {enough:,}, and preferably {max(1000, 5 * enough):,}."
        )
    return values


def _acceleration(program: Program, units: Units) -> Floats:
    """From the influence function (Efron 1987), so that it costs no refit for each row."""
    if program.has_influence:
        on_means = units.total(linearisation.influence_on_means(program))
    else:
        on_means = replication.jackknife_influence(program, units)
    gradient = linearisation.output_gradient(program, np.linalg.norm(on_means, axis=0))
    standardised = (each / np.linalg.norm(each) for each in (on_means @ column for column in gradient.T))
    return np.nan_to_num([np.sum(each**3) / 6 for each in standardised])


def _settle_exact_nulls(program: Program, found: Estimates, is_ratio: Mask) -> None:
    """An effect that the models rule out, such as an omitted interaction, is rounding error. Make it exact."""
    means, errors = np.abs(program.estimate[0]), np.nan_to_num(found.std_error)
    spread = errors[: len(means)]
    reach = np.abs(linearisation.output_gradient(program, spread))
    # Both the estimate and its error have cancelled to nothing beside the terms that make them up.
    exact = (np.abs(found.estimate - is_ratio) < 1e-12 * (means @ reach)) & (errors <= 1e-5 * (spread @ reach))
    found.estimate[exact] = is_ratio[exact]
    if found.root is not None:
        found.root[:, exact] = 0
        found.std_error[exact], found.limits.p_value[exact] = 0, np.nan
        found.limits.low[exact] = found.limits.high[exact] = is_ratio[exact]
