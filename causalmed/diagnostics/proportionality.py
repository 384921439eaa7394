"""Whether a coefficient is the same early and late in follow-up, or at each cut of an ordinal scale."""

from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from causalmed.core.arrays import Array
from causalmed.diagnostics.evidence import LEVEL, Evidence, Points, not_done
from causalmed.diagnostics.refit import WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.residuals import at_fit, by_row, martingale, opposed, stacked, weights_of
from causalmed.diagnostics.score_tests import Residuals, Test, least, likeliest, score_tests
from causalmed.diagnostics.terms import Columns
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.terms import Factor
from causalmed_graphs.timeline import Timeline

_FEWEST_ON_A_SIDE, _MOST_STRATA = 10, 30
# A time of change is sought among this many, and then twice more among those near the best.
_TIMES_AT_ONCE, _ZOOMS = 7, 3
# On the scale of chi-squared with one degree of freedom.
_CLEAR_DIFFERENCE = 10

#: Each row's scores and information.
Part = tuple[Array, Array]


def proportional_odds(model: WorkingModel) -> list[Evidence]:
    fits = model.linear_fits
    if not (fits[0].family.ordered and fits[0].levels > 2 and fits[0].spec.formula.variables):
        return []
    check, sets = "proportional odds", []
    for fit in fits:
        cuts = _by_cut(fit)
        if len(cuts) > 1:
            (low, _), (high, _) = pair = cuts[min(cuts)], cuts[max(cuts)]
            # The two cuts' residuals go together, so their difference varies less than the model's information says.
            dispersion = 1 - max(np.corrcoef(low, high)[0, 1], 0)
            sets.append((fit, stacked(fit, pair, own_intercepts=True, dispersion=dispersion)))
    if not sets:
        return [not_done(model.node, check, "too few rows are in the outer categories.")]
    name, test = _least_constant(sets, model)
    fault = f"takes the odds to be proportional, but the effect of {name!r} differs between the categories"
    remedy = Remedy(model.node, {"family": "multinomial"})
    points = partial(_by_cut_points, sets[0][0], name)
    return [Evidence(model.node, check, test.p_value, fault, [remedy], test.strength, points=points)]


def constant_hazard_effects(model: WorkingModel) -> list[Evidence]:
    fits = model.linear_fits
    if fits[0].family.kind != "survival" or not fits[0].spec.formula.variables:
        return []
    is_additive = fits[0].family.hazard_differences
    check = "constant hazard differences" if is_additive else "proportional hazards"
    horizon = min(model.refit.horizons or [np.inf])
    sets = [(fit, stacked(fit, pair, own_intercepts=True)) for fit in fits for pair in _early_and_late(fit, horizon)]
    if not sets:
        return [not_done(model.node, check, "there are too few events.")]
    name, test = _least_constant(sets, model)
    assumed = "differ by a constant" if is_additive else "be proportional"
    fault = f"takes the hazards to {assumed}, but the effect of {name!r} changes with time"
    remedies = list(_hazard_remedies(model, fits[0], name)) if test.p_value < LEVEL else []
    points = partial(_by_time_points, fits[0], name)
    return [Evidence(model.node, check, test.p_value, fault, remedies, test.strength, points=points)]


def baseline_shape(model: WorkingModel) -> list[Evidence]:
    """Whether a parametric hazard rises and falls with time as the events do."""
    fits = model.linear_fits
    if fits[0].family.kind != "survival" or isinstance(fits[0], HazardFit):
        return []
    tests = []
    for fit in fits:
        first, second, whole = (np.array(martingale(fit, time)) for time in (*_event_times(fit, 3), np.inf))
        ones = np.ones((1, fit.table.size))
        for part in (first, second - first, whole - second):
            residuals = stacked(fit, [tuple(part), tuple(whole - part)], own_intercepts=False, dispersion=1.0)
            tests += score_tests(residuals, [opposed(ones)], model.refit)
    families = ["aft_weibull"] if fits[0].family.name == "aft_exp" else []
    if model.refit.options.horizon is not None:
        families.append("coxph")
    test = least(tests)
    return [
        Evidence(
            model.node,
            "baseline hazard",
            test.p_value,
            "gives the hazard the wrong shape over time",
            [Remedy(model.node, {"family": family}) for family in families],
            test.strength,
            "" if families else 'With a `horizon`, family="coxph" would leave that shape free.',
            points=partial(_by_time_points, fits[0], None),
        )
    ]


def _least_constant(sets: Sequence[tuple[LinearFit, Residuals]], model: WorkingModel) -> tuple[str, Test]:
    first = Columns(sets[0][0].table)
    names = [name for name in sorted(stated_terms(sets[0][0]).variables) if first.width(Factor(name)) < _MOST_STRATA]
    if not names:
        raise NotImplementedError("its variables have too many categories.")
    by_set = []
    for fit, residuals in sets:
        columns = Columns(fit.table)
        by_set.append(score_tests(residuals, (opposed(columns.of(Factor(name))) for name in names), model.refit))
    return likeliest(names, by_set)


def _by_cut(fit: LinearFit) -> dict[int, Part]:
    """The residuals of being above each cut that has enough rows on both sides."""
    y, above, cuts = by_row(fit.response(at_fit(fit)), fit), np.ones(fit.table.size), {}
    fewest = max(_FEWEST_ON_A_SIDE, 0.02 * len(y))
    for level, chance in enumerate(fit.family.probabilities(fit.theta(at_fit(fit), {}))[:-1]):
        above = above - by_row(chance, fit)
        if fewest <= np.count_nonzero(y > level) <= len(y) - fewest:
            cuts[level] = (y > level) - above, np.maximum(above * (1 - above), 0)
    return cuts


def _event_times(fit: LinearFit, parts: int) -> Array:
    """The times that part the events into equal shares."""
    times = np.sort(fit.follow_up.time[fit.follow_up.event > 0])
    return times[np.arange(1, parts) * len(times) // parts]


def _early_and_late(fit: LinearFit, horizon: float) -> Iterator[tuple[Part, Part]]:
    """Follow-up parted at the median event, or at the quartiles if it already has periods; and at the horizon."""
    times, whole = fit.follow_up.time[fit.follow_up.event > 0], martingale(fit, np.inf)
    for cut in (*_event_times(fit, 4 if fit.spec.changes else 2), horizon):
        if _FEWEST_ON_A_SIDE <= np.count_nonzero(times <= cut) <= len(times) - _FEWEST_ON_A_SIDE:
            early = martingale(fit, cut)
            yield early, (whole[0] - early[0], np.maximum(whole[1] - early[1], 0))


def _hazard_remedies(model: WorkingModel, fit: LinearFit, name: str) -> Iterator[Remedy]:
    refit, graph = model.refit, model.refit.graph
    if model.role not in ("outcome", "competing_event"):
        return
    horizons, is_outcome = refit.horizons, model.node == graph.outcome.name
    if not (horizons or fit.family.free_baseline):
        return
    family = {} if fit.family.free_baseline else {"family": "coxph"}
    is_baseline = refit.role_of(name) == "confounder"
    if is_outcome and is_baseline and len(Columns(fit.table).values(name)) <= _MOST_STRATA:
        yield Remedy(model.node, {**family, "strata": [*fit.spec.strata, name]})
    # Another variable's change takes up part of a change at the same time, and so hides it from the search.
    own = dict(fit.spec.changes).get(name, ())
    shared = [time for _, times in fit.spec.changes for time in times if time not in own]
    time = shared[0] if shared else _time_of_change(fit, name, max(horizons, default=np.inf))
    # The stand-in for the exposure that some approaches make is no node.
    change = name if refit.role_of(name) else graph.exposure.name, time + refit.origin
    if horizons and time not in own:
        yield Remedy(model.node, family, change_at=change)
    if (
        not is_outcome
        or isinstance(graph, Timeline)
        or graph.competing_event is not None
        or any(each.follow_up_ends for each in refit.remedies)
    ):
        return
    # A model that is fitted up to a time averages its effects over just that stretch.
    end = min(horizons, default=time)
    if (fit.follow_up.time[fit.follow_up.event > 0] > end).any():
        options = {"horizon": end + refit.origin} if len(horizons) > 1 else {}
        yield Remedy(model.node, options=options, follow_up_ends=end, change_at=change)


def _time_of_change(fit: LinearFit, name: str, last: float) -> float:
    """The round time, up to the last that matters, at which the variable's early and late slopes differ most."""
    times, whole = np.sort(fit.follow_up.time[fit.follow_up.event > 0]), np.array(martingale(fit, np.inf))

    @cache
    def difference(time: float) -> float:
        if not _FEWEST_ON_A_SIDE <= np.searchsorted(times, time, side="right") <= len(times) - _FEWEST_ON_A_SIDE:
            return 0.0
        early = np.array(martingale(fit, time))
        slopes, errors = _slopes(fit, name, [tuple(early), tuple(whole - early)])
        return float(np.nan_to_num(np.diff(slopes).item() ** 2 / (errors @ errors)))

    # If one change was not enough, events after the horizon are the first to be set apart.
    if (own := dict(fit.spec.changes).get(name)) and last not in own and difference(last) > _CLEAR_DIFFERENCE:
        return last
    low, high, best = 0.0, float(np.searchsorted(times, last, side="right")), float(min(last, times[-1]))
    for _ in range(_ZOOMS):
        ranks, step = np.linspace(low, high, _TIMES_AT_ONCE + 2, retstep=True)
        rounded = (min(float(f"{times[min(int(rank), len(times) - 1)]:.2g}"), last) for rank in ranks[1:-1])
        best = max([best, *rounded], key=difference)
        middle = np.searchsorted(times, best)
        low, high = max(middle - step, 0), middle + step
    return best


def _slopes(fit: LinearFit, name: str | None, parts: Sequence[Part]) -> tuple[Array, Array]:
    """Each part's residual slope in a variable, or its mean residual, with the standard error."""
    weights, slopes, errors = weights_of(fit), [], []
    for scores, information in parts:
        x = np.ones(len(scores)) if name is None else fit.table.columns[name]
        if name is not None:
            x = x - (weights * information) @ x / (weights @ information)
        total = (weights * information) @ x**2
        slopes.append((weights * scores) @ x / total)
        errors.append(np.linalg.norm(weights * scores * x) / total)
    return np.array(slopes), np.array(errors)


def _by_cut_points(fit: LinearFit, name: str) -> Points:
    cuts, node = _by_cut(fit), fit.spec.variable.name
    slopes, errors = _slopes(fit, name, list(cuts.values()))
    x = np.array(list(cuts)) + 1.0
    return Points(f"Cut of {node}, from the lowest", f"Residual slope in {name}", x, slopes, errors, 0 * x)


def _by_time_points(fit: LinearFit, name: str | None) -> Points:
    ends = np.unique([*_event_times(fit, 4), fit.follow_up.time[fit.follow_up.event > 0].max()])
    totals = np.array([martingale(fit, end) for end in ends])
    slopes, errors = _slopes(fit, name, [tuple(part) for part in np.diff(totals, axis=0, prepend=0)])
    middles = ends - np.diff(ends, prepend=0) / 2
    label = "Excess of events over those expected" if name is None else f"Residual slope in {name}"
    return Points(fit.spec.variable.name, label, middles, slopes, errors, 0 * ends)
