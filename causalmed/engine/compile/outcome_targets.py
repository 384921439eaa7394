"""The measure of the outcome that an analysis compares, and the scales that suit it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from causalmed.core.arrays import Array
from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.engine.compile.context import Context
from causalmed.engine.fits.at_least import AtLeast
from causalmed.engine.fits.hazards import Baseline, HazardFit, RestrictedMeans
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.targets import LevelProbability, Mean, Odds, RestrictedMean, Risk, StratifiedHazard, Target
from causalmed.estimands.measures import Measure, as_measure
from causalmed.estimands.questions import Question
from causalmed.models.families.base import Family
from causalmed.models.families.survival import Survival
from causalmed.options.analysis import Options
from causalmed_graphs.errors import listing


def measure_of(family: Family, options: Options, *, competing: bool = False) -> str:
    if competing:
        return "time lost" if options.measure in ("rmst", "time_lost") else "cumulative incidence"
    if options.horizon is not None:
        return "restricted mean" if options.measure == "rmst" else "risk"
    if family.free_baseline:
        if not family.hazard_ratios:
            raise refusal("An aalen outcome has no mean or relative hazard. Give a `horizon`.", "horizon")
        return "relative hazard"
    if options.rare:
        return "odds"
    return {"continuous": "mean", "count": "mean count", "survival": "mean time"}.get(family.kind, "risk")


def scale_for(measure: Measure | str, family: Family, options: Options) -> str:
    measure = as_measure(measure)
    allowed = measure.contrasts
    if options.scale is None:
        usual = "odds" if family.odds_ratios and "odds" in allowed else "ratio"
        return measure.scale or (usual if usual in allowed else next(iter(allowed)))
    if options.scale not in allowed:
        remedy = {
            "relative hazard": " For differences, give a `horizon`.",
            "odds": " For risk differences, leave `rare` out, and give the prevalence of a case-control study.",
        }.get(measure.name, "")
        raise refusal(
            f"scale={options.scale!r} does not suit the {measure.name} of a {family} outcome. "
            f"Use {listing(allowed, 'or')}.{remedy}",
            "scale",
        )
    return options.scale


def outcome_target(context: Context, question: Question, fit: Fit) -> Target:
    family, horizon = fit.family, question.horizon
    if isinstance(family, Survival) and horizon is not None:
        check_horizon(fit, horizon)
        is_mean = context.options.measure == "rmst"
        if isinstance(fit, HazardFit):
            make = _restricted_mean if is_mean else _risk
            return context.once((make, fit, horizon), lambda: make(fit, horizon))
        start = _common_start(fit, horizon)
        return RestrictedMean(family, horizon, start=start) if is_mean else Risk(family, horizon, None, start)
    if fit.spec.changes:
        raise refusal(
            f"With `changes_at`, {fit.spec.variable.name!r} has no single hazard ratio. Give a `horizon`, for effects "
            "on the risk by that time.",
            "horizon",
        )
    if isinstance(fit, HazardFit) and fit.spec.strata:
        last = np.array([_last_follow_up(fit.follow_up.time, fit.stratum(fit.table))])
        return StratifiedHazard(context.once(("baseline", fit), lambda: Baseline(fit, last)))
    if context.options.rare and family.kind == "binary":
        return Odds()
    if question.level is None or fit.spec.response or (family.kind == "binary" and question.level == 1):
        return Mean(family)
    if context.graph.outcome.at_least is not None:
        return AtLeast(family, int(question.level))
    return LevelProbability(family, int(question.level))


def _risk(fit: HazardFit, horizon: float) -> Target:
    return Risk(fit.family, horizon, Baseline(fit, fit.edges(0, horizon)[1:]))


def _restricted_mean(fit: HazardFit, horizon: float) -> Target:
    edges = fit.edges(0, horizon)
    tables = tuple(RestrictedMeans(fit, start, end) for start, end in pairwise(edges))
    return RestrictedMean(fit.family, horizon, tables, Baseline(fit, edges[1:-1]) if len(tables) > 1 else None)


def _last_follow_up(time: Array, stratum: Array) -> float:
    """The last time that every stratum reaches."""
    stratum = np.broadcast_to(stratum, time.shape)
    return float(min(time[stratum == each].max() for each in np.unique(stratum)))


def check_within_follow_up(name: str, time: Array, stratum: Array, strata: Sequence[str], horizon: float) -> None:
    if horizon > (last := _last_follow_up(time, stratum)):
        where = f" in one of the strata of {listing(strata)}" if strata else ""
        raise refusal(
            f"The horizon {horizon:g} is past the last follow-up of {name!r}{where}, which is {last:g}. "
            "Choose an earlier one, in the same units as that column.",
            "horizon",
        )


def check_horizon(fit: Fit, horizon: float) -> None:
    stratum = fit.stratum(fit.table) if isinstance(fit, HazardFit) else np.zeros(1)
    check_within_follow_up(fit.spec.name, fit.follow_up.time, stratum, fit.spec.strata, horizon)
    check_some_event(fit, horizon)
    if start := _common_start(fit, horizon):
        note(
            f"Nobody is observed before {start:g}, so the effects are for those who were still free of the event then."
        )


def _common_start(fit: Fit, horizon: float) -> float:
    """The earliest entry, if everyone enters late, as on the scale of age; and otherwise 0."""
    entry = fit.follow_up.entry
    return float(entry.min()) if entry is not None and entry.min() > 0.01 * horizon else 0.0


def check_some_event(fit: Fit, horizon: float) -> None:
    y = fit.follow_up
    if not y.event[y.time <= horizon].any():
        raise refusal(
            f"No event of {fit.spec.name!r} happens by the horizon {horizon:g}. Choose a later one, in the same "
            "units as that column.",
            "horizon",
        )
