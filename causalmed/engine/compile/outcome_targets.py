"""The measure of the outcome that an analysis compares, and the scales that suit it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from causalmed.core.notices import note, warn
from causalmed.core.settings import refusal
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Quantity
from causalmed.engine.fits import targets
from causalmed.engine.fits.hazards import Baseline, Gains, HazardFit, RestrictedMeans
from causalmed.engine.fits.predictions import Given, Prediction
from causalmed.engine.fits.regression import Fit
from causalmed.estimands.measures import Measure, as_measure
from causalmed.estimands.questions import Question
from causalmed.models.families.base import Family
from causalmed.models.families.survival import Survival
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.errors import OptionError, listing

# The share of the events that may come before a row's stratum is first observed, on average.
_MOST_EVENTS_MISSED = 0.05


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


def outcome_target(context: Context, question: Question, fit: Fit) -> targets.Target:
    family, horizon = fit.family, question.horizon
    if family.kind == "survival" and horizon is not None:
        check_horizon(fit, horizon)
        make = _restricted_mean if context.options.measure == "rmst" else _risk
        return make(context, fit, _common_start(fit, horizon), horizon)
    if fit.spec.changes:
        raise refusal(
            f"With `changes_at`, {fit.spec.variable.name!r} has no single hazard ratio. Give a `horizon`, for effects "
            "on the risk by that time.",
            "horizon",
        )
    if isinstance(fit, HazardFit) and fit.spec.strata:
        last = np.array([_last_follow_up(fit.table, fit.spec.variable.name, fit.spec.strata)])
        return targets.StratifiedHazard(context.once(("baseline", fit), lambda: Baseline(fit, last)))
    if context.options.rare and family.kind == "binary":
        return targets.Odds()
    if question.level is None or fit.spec.response or (family.kind == "binary" and question.level == 1):
        return targets.Mean(family)
    if context.graph.outcome.at_least is not None:
        return targets.AtLeast(family, int(question.level))
    return targets.LevelProbability(family, int(question.level))


def _with_risks(fit: Fit) -> Survival:
    """The family of a model of a time, which must be able to give the risk by any time."""
    if not isinstance(fit.family, Survival):
        raise OptionError(
            f"The family {fit.family} of {fit.spec.variable.name!r} gives only a mean time, and no risk by a `horizon` "
            "or by a delayed `entry`. Leave those out, or use 'coxph' or 'aft_weibull'."
        )
    return fit.family


def risk_between(context: Context, fit: Fit, start: float, end: float, given: Given | None = None) -> Quantity:
    """The chance of the event by `end`, for those free of it at `start`, were there no competing event."""
    return Prediction(fit, given, _risk(context, fit, start, end))


def _risk(context: Context, fit: Fit, start: float, end: float) -> targets.Target:
    if not isinstance(fit, HazardFit):
        return targets.Risk(_with_risks(fit), start, end, None)
    baseline = context.once(("gains", fit, start, end), lambda: Gains(fit, fit.edges(start, end)))
    return targets.Risk(fit.family, start, end, baseline)


def _restricted_mean(context: Context, fit: Fit, start: float, end: float) -> targets.Target:
    if not isinstance(fit, HazardFit):
        return targets.RestrictedMean(_with_risks(fit), start, end)

    def make() -> targets.Target:
        edges = fit.edges(start, end)
        tables = tuple(RestrictedMeans(fit, *period) for period in pairwise(edges))
        return targets.RestrictedMean(fit.family, start, end, tables, Gains(fit, edges[:-1]) if tables[1:] else None)

    return context.once(("restricted mean", fit, end), make)


def _last_follow_up(table: Table, column: str, strata: Sequence[str]) -> float:
    """The last time that every stratum reaches."""
    if not strata:
        return float(np.nanmax(table.columns[column]))
    return float(pd.Series(table.columns[column]).groupby([table.columns[name] for name in strata]).max().min())


def check_within_follow_up(
    name: str, table: Table, column: str, strata: Sequence[str], horizon: float, origin: float = 0
) -> None:
    if horizon > (last := _last_follow_up(table, column, strata)):
        where = f" in one of the strata of {listing(strata)}" if strata else ""
        raise refusal(
            f"The horizon {horizon + origin:g} is past the last follow-up of {name!r}{where}, which is "
            f"{last + origin:g}. Choose an earlier one, in the same units as that column.",
            "horizon",
        )


def check_horizon(fit: Fit, horizon: float) -> None:
    spec = fit.spec
    check_within_follow_up(spec.name, fit.table, spec.variable.name, spec.strata, horizon, spec.origin)
    check_some_event(fit, horizon)
    if start := _common_start(fit, horizon):
        note(
            f"Nobody is observed before {spec.show_time(start)}, so the effects are for those who were still free of "
            "the event then."
        )
    if spec.strata and spec.entry is not None:
        _warn_of_late_strata(fit, horizon)


def _warn_of_late_strata(fit: Fit, horizon: float) -> None:
    """A stratum has no baseline hazard before its first entry."""
    y, strata = fit.follow_up, fit.spec.strata
    opens = pd.Series(y.entry).groupby([fit.table.columns[name] for name in strata]).transform("min")
    events = y.event_times(by=horizon)
    if np.searchsorted(events, opens).mean() > _MOST_EVENTS_MISSED * len(events):
        warn(
            f"Some strata of {listing(strata)} have nobody under observation until as late as "
            f"{fit.spec.show_time(opens.max())}, so their risks leave out the time before. Make the strata "
            "confounders, or give a `landmark` by which every stratum is observed."
        )


def _common_start(fit: Fit, horizon: float) -> float:
    """The earliest entry, if everyone enters late, as on the scale of age; and otherwise 0."""
    first = float(fit.follow_up.start.min())
    return first if first > 0.01 * horizon else 0.0


def check_some_event(fit: Fit, horizon: float) -> None:
    if not len(fit.follow_up.event_times(by=horizon)):
        raise refusal(
            f"No event of {fit.spec.name!r} happens by the horizon {fit.spec.show_time(horizon)}. Choose a later one, "
            "in the same units as that column.",
            "horizon",
        )
