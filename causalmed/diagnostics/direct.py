"""Whether the models' total effect agrees with a direct estimate that leaves the mediators out.

The models imply each row's mean outcome given its exposure and confounders. The direct estimate adds to their
means the weighted mean of what that leaves over in each exposure group, as augmented inverse probability weighting
does. If the models are right, those residuals have mean 0 whatever the weights.
"""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.diagnostics.evidence import Evidence, Points
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.score_tests import by_unit, hotelling
from causalmed.engine.compile.plan import Plan
from causalmed.engine.compile.program import Answer, Program
from causalmed.engine.expressions.quantities import Average
from causalmed.engine.expressions.subjects import Recorded
from causalmed.engine.fits.specification import with_gaps
from causalmed.inference import intervals, linearisation
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.recommend.positivity import level_chances
from causalmed_graphs.timeline import Timeline

CHECK = "total effect"
_MOST_QUESTIONS, _MOST_LEVELS, _FITTED_ROWS, _LEAST_CHANCE = 12, 20, 5000, 0.02
_ROUNDING = 1e-8


class Disagreement(NamedTuple):
    p_value: float
    #: In the total effect's standard errors.
    shift: float
    position: int
    #: The models' estimate and the direct one, with a ratio on the log scale.
    fitted: float
    direct: float
    std_error: float


def direct_estimate(refit: Refit, errors: Mapping[Hashable, float]) -> tuple[Evidence, Disagreement] | None:
    """The question in which the two differ most; None if the analysis has no such means to compare."""
    # Rows whose confounders are held at chosen values have no observed outcome of their own to compare with.
    is_conditional = refit.options.at is not None or refit.options.moderator is not None
    is_number = refit.sample.table.variables[refit.exposure].levels is None
    if not refit.graph.mediators or is_conditional or is_number or isinstance(refit.graph, Timeline):
        return None
    if feature := _without_direct_estimate(refit):
        raise NotImplementedError(f"there is no estimate without the mediators to compare it with under {feature}.")
    by_position = {refit.positions[key]: error for key, error in errors.items() if key in refit.positions}
    found = list(_disagreements(refit, by_position))
    if not found:
        return None
    worst = min(found, key=lambda each: (each.shift < 1, each.p_value))
    p_value = min(worst.p_value * len(found), 1.0)
    points = partial(_points, worst) if worst.shift > _ROUNDING else None
    return Evidence(refit.outcome, CHECK, p_value, points=points), worst


def _without_direct_estimate(refit: Refit) -> str | None:
    features = {
        "a rule": refit.has_rules,
        "`population`": refit.options.population is not None,
        "`variation`": refit.options.variation is not None,
        "dropout": with_gaps(refit.sample.table, refit.graph.order),
        "a latent node": refit.sample.latent,
    }
    return next((name for name, is_there in features.items() if is_there), None)


def _disagreements(refit: Refit, errors: Mapping[int, float]) -> Iterator[Disagreement]:
    program, chances = refit.program, {}
    first_mean, first_effect = 0, program.estimate.shape[1]
    for answer in program.answers[:_MOST_QUESTIONS]:
        means, effects = list(answer.means), [effect.name for effect in answer.effects]
        names, total = (("y0", "y1"), "ate") if "ate" in effects else (("y00", "y11"), "te")
        observed = Plan(program.context, answer.question, {}, refit.compilation.draw).observed_outcome
        averages = [each for name in names if isinstance(each := answer.means.get(name), Average) and each.model_based]
        is_total = total == "ate" or (refit.compilation.kind == "natural" and total in effects)
        position = first_effect + effects.index(total) if is_total else None
        if observed is not None and len(averages) == 2 and position is not None and errors.get(position, 0) > 0:
            table = averages[0].table
            if table not in chances:
                chances[table] = _own_chance(refit, table)
            corrections = []
            for average, code in zip(averages, (answer.question.reference, answer.question.active), strict=True):
                # They are taken as known, since their errors do not matter to residuals of mean 0.
                own = (table.columns[refit.exposure] == code) / chances[table]
                weights = Recorded(table.collect(own[:, None])[:, 0], "weights")
                corrections.append(Average(observed - average.quantity, table, weights, model_based=False))
            columns = [first_mean + means.index(name) for name in names]
            yield _disagreement(refit, answer, dict(zip(columns, corrections, strict=True)), position, errors[position])
        first_mean, first_effect = first_mean + len(means), first_effect + len(effects)


def _disagreement(
    refit: Refit, answer: Answer, corrections: Mapping[int, Average], position: int, error: float
) -> Disagreement:
    program, columns, fitted = refit.program, list(corrections), float(refit.over().estimates[position])
    moves = np.zeros((len(columns), program.estimate.shape[1]))
    moves[range(len(columns)), columns] = [each.estimate.item() for each in corrections.values()]
    moved = program.outputs(program.estimate + np.vstack([moves.sum(axis=0), 1e-3 * moves]))
    direct, *perturbed = intervals.working(moved, refit.program.is_ratio)[:, position]
    slopes = np.nan_to_num((np.array(perturbed) - fitted) / (1e-3 * moves.sum(axis=1)))
    gap = slopes @ moves.sum(axis=1)
    shift = abs(direct - fitted) / error

    # The residuals' own variance overstates that of the gap, since the models were fitted to the same outcomes.
    rows = np.hstack([np.asarray(each.influence()) for each in corrections.values()]) @ slopes
    units = by_unit(rows[None], refit.sample.table, refit)[0]
    variance = direct_variance = units @ units
    if shift >= 1 and gap**2 > 4 * (variance - error**2) and program.has_influence:
        means = {str(column): each for column, each in corrections.items()}
        whole = linearisation.influence_on_means(Program(program.context, [Answer(answer.question, means, [])]))
        variance = np.sum((refit.units.total(whole) @ slopes) ** 2)
    # In saturated linear models the two estimates are the same, but for rounding.
    p_value = float(hotelling(gap**2 / variance, 1, refit.freedom)) if shift > _ROUNDING else 1.0
    return Disagreement(p_value, float(shift), position, fitted, float(direct), float(np.sqrt(direct_variance)))


def _own_chance(refit: Refit, table: Table) -> Floats:
    """Each row's chance of its own exposure, from a plain model. It sets only the size of a disagreement."""
    name, some = refit.exposure, table.thinned(_FITTED_ROWS)
    terms = [
        each
        for each in refit.graph.regressors(name)
        if len(levels := table.variables[each].levels or ()) <= _MOST_LEVELS
        and (len(np.unique(some.columns[each])) == len(levels) or (not levels and np.ptp(some.columns[each])))
    ]
    chances = level_chances(name, Formula.of(terms), some, table)
    own = sum((table.columns[name] == code) * chance for code, chance in enumerate(chances))
    return np.maximum(own, _LEAST_CHANCE / (len(chances) - 1))


def _points(found: Disagreement) -> Points:
    observed, error, expected = (np.array([each]) for each in (found.direct, found.std_error, found.fitted))
    return Points("", "Total effect (a ratio as its log)", np.zeros(1), observed, error, expected)
