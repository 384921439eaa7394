"""Whether a coefficient is the same early and late in follow-up, or at each cut of an ordinal scale."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.diagnostics.evidence import LEVEL, Evidence, Points, not_done
from causalmed.diagnostics.refit import WorkingModel, stated_terms
from causalmed.diagnostics.remedies import Remedy
from causalmed.diagnostics.residuals import by_row, martingale, own_columns, weights_of
from causalmed.diagnostics.score_tests import PRECISION, Columns, Residuals, Test, likeliest, score_tests
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.regression import LinearFit
from causalmed.models.formulas.terms import Factor
from causalmed_graphs.timeline import Timeline

_FEWEST_ON_A_SIDE, _MOST_STRATA = 10, 30
# A time of change is sought among this many, and then twice more among those near the best.
_TIMES_AT_ONCE, _ZOOMS = 7, 3
# On the scale of chi-squared with one degree of freedom.
_CLEAR_DIFFERENCE = 10

#: Each row's score and information, (2, rows).
Part: TypeAlias = Floats


def proportional_odds(model: WorkingModel) -> list[Evidence]:
    fits = model.linear_fits
    if not (model.family.ordered and fits[0].levels > 2 and fits[0].spec.formula.variables):
        return []
    check, sets = "proportional odds", []
    for fit in fits:
        if len(cuts := list(_by_cut(fit).values())) > 1:
            low, high = cuts[0], cuts[-1]
            # The two cuts' residuals go together, so their difference varies less than the model's information says.
            dispersion = 1 - max(np.corrcoef(low[0], high[0])[0, 1], 0)
            sets.append((fit, _stacked(fit, low, high, dispersion=dispersion)))
    if not sets:
        return [not_done(model.node, check, "too few rows are in the outer categories.")]
    name, test = _least_constant(sets, model)
    fault = f"takes the odds to be proportional, but the effect of {name!r} differs between the categories"
    remedy = Remedy(model.node, {"family": "multinomial"})
    points = partial(_by_cut_points, sets[0][0], name)
    return [Evidence(model.node, check, test.p_value, fault, [remedy], test.strength, points=points)]


def constant_hazard_effects(model: WorkingModel) -> list[Evidence]:
    fits = model.linear_fits
    if model.family.kind != "survival" or not fits[0].spec.formula.variables:
        return []
    is_additive = model.family.hazard_differences
    check = "constant hazard differences" if is_additive else "proportional hazards"
    horizon = min(model.refit.horizons or [np.inf])
    sets = [(fit, _stacked(fit, *pair)) for fit in fits for pair in _early_and_late(fit, horizon)]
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
    if model.family.kind != "survival" or isinstance(fits[0], HazardFit):
        return []
    sets = []
    for fit in fits:
        first, second, whole = (
            martingale(fit, time) for time in (*_equal_shares(fit.follow_up.event_times(), 3), np.inf)
        )
        parts = first, second - first, whole - second
        sets += [_stacked(fit, part, whole - part, own_intercepts=False, dispersion=1.0) for part in parts]
    (test,) = score_tests(sets, [None], _difference, model.refit)
    # A family with no shape parameter has a constant hazard.
    families = [] if model.family.extras(0) else ["aft_weibull"]
    if model.refit.options.horizon is not None:
        families.append("coxph")
    check, fault = "baseline hazard", "gives the hazard the wrong shape over time"
    remedies = [Remedy(model.node, {"family": family}) for family in families]
    remark = "" if families else 'With a `horizon`, family="coxph" would leave that shape free.'
    points = partial(_by_time_points, fits[0], None)
    return [Evidence(model.node, check, test.p_value, fault, remedies, test.strength, remark=remark, points=points)]


def _stacked(
    fit: LinearFit, first: Part, second: Part, *, own_intercepts: bool = True, dispersion: float | None = None
) -> Residuals:
    """Two sets of residuals, such as early and late ones, that share the same coefficients."""
    (scores, information), (once, groups) = np.hstack([first, second]), own_columns(fit)
    columns = np.tile(once, 2)
    if own_intercepts:
        columns = np.vstack([columns, _difference(Columns(fit.table), None)])
    groups = None if groups is None else np.tile(groups, 2)
    return Residuals(fit.table, scores, information, np.tile(weights_of(fit), 2), columns, groups, dispersion)


def _difference(columns: Columns, name: str | None) -> Floats:
    """The columns for how a variable's coefficients, or with None the intercept, differ between two stacked sets."""
    x = np.ones((1, columns.table.size)) if name is None else columns.named(name)
    return np.hstack([-x, x], dtype=PRECISION)


def _least_constant(sets: Sequence[tuple[LinearFit, Residuals]], model: WorkingModel) -> tuple[str, Test]:
    first = Columns(sets[0][0].table)
    names = [name for name in sorted(stated_terms(sets[0][0]).variables) if first.width(Factor(name)) < _MOST_STRATA]
    if not names:
        raise NotImplementedError("its variables have too many categories.")
    return likeliest([residuals for _, residuals in sets], names, _difference, model.refit)


def _by_cut(fit: LinearFit) -> dict[int, Part]:
    """The residuals of being above each cut that has enough rows on both sides."""
    y, above, cuts = by_row(fit.observed, fit), np.ones(fit.table.size), {}
    fewest = max(_FEWEST_ON_A_SIDE, 0.02 * len(y))
    for level, chance in enumerate(fit.family.probabilities(fit.fitted())[:-1]):
        above = above - by_row(chance, fit)
        if fewest <= np.count_nonzero(y > level) <= len(y) - fewest:
            cuts[level] = np.array([(y > level) - above, np.maximum(above * (1 - above), 0)])
    return cuts


def _equal_shares(times: Floats, parts: int) -> Floats:
    return times[np.arange(1, parts) * len(times) // parts]


def _early_and_late(fit: LinearFit, horizon: float) -> Iterator[tuple[Part, Part]]:
    """Follow-up parted at the median event, or at the quartiles if it already has periods; and at the horizon."""
    times, whole = fit.follow_up.event_times(), martingale(fit, np.inf)
    for cut in (*_equal_shares(times, 4 if fit.spec.changes else 2), horizon):
        if _FEWEST_ON_A_SIDE <= np.count_nonzero(times <= cut) <= len(times) - _FEWEST_ON_A_SIDE:
            early = martingale(fit, cut)
            yield early, np.array([whole[0] - early[0], np.maximum(whole[1] - early[1], 0)])


def _hazard_remedies(model: WorkingModel, fit: LinearFit, name: str) -> Iterator[Remedy]:
    refit, graph = model.refit, model.refit.graph
    if model.role not in ("outcome", "competing_event"):
        return
    horizons, is_outcome = refit.horizons, model.node == refit.outcome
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
    change = refit.node_of(name) if refit.role_of(name) else refit.exposure, time + refit.origin
    if horizons and time not in own:
        yield Remedy(model.node, family, change_at=change)
    is_ended = any(each.follow_up_ends for each in refit.remedies)
    if not is_outcome or is_ended or isinstance(graph, Timeline) or graph.competing_event is not None:
        return
    # A model that is fitted up to a time averages its effects over just that stretch.
    end = min(horizons, default=time)
    if (fit.follow_up.event_times() > end).any():
        options = {"horizon": end + refit.origin} if len(horizons) > 1 else {}
        yield Remedy(model.node, options=options, follow_up_ends=end, change_at=change)


def _time_of_change(fit: LinearFit, name: str, last: float) -> float:
    """The round time, up to the last that matters, at which the variable's early and late slopes differ most."""
    times, whole = fit.follow_up.event_times(), martingale(fit, np.inf)

    @cache
    def difference(time: float) -> float:
        if not _FEWEST_ON_A_SIDE <= np.searchsorted(times, time, side="right") <= len(times) - _FEWEST_ON_A_SIDE:
            return 0.0
        early = martingale(fit, time)
        slopes, errors = _slopes(fit, name, [early, whole - early])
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


def _slopes(fit: LinearFit, name: str | None, parts: Iterable[Part]) -> tuple[Floats, Floats]:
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
    slopes, errors = _slopes(fit, name, cuts.values())
    x = np.array(list(cuts)) + 1.0
    return Points(f"Cut of {node}, from the lowest", f"Residual slope in {name}", x, slopes, errors, 0 * x)


def _by_time_points(fit: LinearFit, name: str | None) -> Points:
    times = fit.follow_up.event_times()
    ends = np.unique([*_equal_shares(times, 4), times[-1]])
    totals = np.array([martingale(fit, end) for end in ends])
    slopes, errors = _slopes(fit, name, np.diff(totals, axis=0, prepend=0))
    middles = fit.spec.origin + ends - np.diff(ends, prepend=0) / 2
    label = "Excess of events over those expected" if name is None else f"Residual slope in {name}"
    return Points(fit.spec.variable.name, label, middles, slopes, errors, 0 * ends)
