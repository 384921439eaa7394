"""The estimates of several imputed tables, pooled by Rubin's rules.

A proportion is wild in any table whose total effect is near the null, so it is not averaged. Each table instead
estimates the proportion's tangent at the pooled parts. The mean of the tangents is the proportion of the pooled
parts, and Rubin's rules for them are the delta method with the parts' pooled covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalmed.core.arrays import Floats, Mask, of_length_one
from causalmed.engine.compile.program import Program
from causalmed.estimands.effects import Effect, Values
from causalmed.inference.estimates import Estimates, compact
from causalmed.inference.fieller import with_fieller_limits
from causalmed.inference.intervals import working
from causalmed.inference.rubin import on_natural_scale, rubin
from causalmed.inference.skew import pooled_skew
from causalmed.inference.units import Units
from causalmed.options.inference import Inference, SmallSample


def pooled_estimates(
    program: Program, method: Inference, found: Sequence[Estimates], freedom: float, level: float
) -> tuple[Estimates, Floats]:
    """The pooled estimates, and each row's fraction of missing information.

    `program` is that of any one table, and `freedom` the most degrees that one would have if it lacked nothing.
    """
    is_ratio = program.is_ratio
    centres = np.array([working(each.estimate, is_ratio) for each in found])
    variances = np.array([_working_variance(each, is_ratio) for each in found])
    by_row = isinstance(method, SmallSample)
    complete = np.minimum(np.array([each.freedom for each in found]).mean(axis=0), freedom) if by_row else freedom
    pooled = rubin(centres, variances, complete)

    skews = [each.skew for each in found if each.skew is not None]
    skew = pooled_skew(skews, variances.mean(axis=0) / pooled.variance) if skews else None
    roots = [each.root for each in found if each.root is not None]
    shifts = centres - centres[0]
    estimates = Estimates(
        method,
        *on_natural_scale(pooled.estimate, pooled.variance, pooled.freedom, is_ratio, level, skew),
        freedom=complete if by_row else np.inf,
        failed=sum(each.failed for each in found),
        root=_mean_root(roots, crossed=Units(program.sample).crossed) if roots else None,
        between_root=np.sqrt((1 + 1 / len(found)) / (len(found) - 1)) * (shifts - shifts.mean(axis=0)),
        design_freedom=freedom,
        skew=skew,
    )
    return with_fieller_limits(program, estimates, level, pooled.freedom), pooled.missing


def _mean_root(roots: Sequence[Floats], *, crossed: bool) -> Floats:
    """A root of the tables' mean covariance.

    Crossed clusters rescale each row by another factor in each table, so that in the mean no row would be implied by
    others. There the correlations are the first table's.
    """
    root = compact(np.vstack(roots)) / np.sqrt(len(roots))
    return of_length_one(roots[0]) * np.linalg.norm(root, axis=0) if crossed else root


def _working_variance(found: Estimates, is_ratio: Mask) -> Floats:
    if found.replicates is None:
        return np.where(is_ratio, found.std_error / found.estimate, found.std_error) ** 2
    return np.where(found.std_error == 0, 0, working(found.replicates, is_ratio).var(axis=0, ddof=1))


@dataclass(frozen=True)
class Tangent:
    value: float
    #: For each row that it depends on: the name, whether it is a ratio, its pooled working value, and the slope.
    parts: tuple[tuple[str, bool, float, float], ...]

    def __call__(self, values: Values) -> Floats:
        total = np.full_like(next(iter(values.values())), self.value)
        for name, is_ratio, centre, slope in self.parts:
            total = total + slope * ((np.log(values[name]) if is_ratio else values[name]) - centre)
        return total


def with_tangents(programs: Sequence[Program], estimates: Floats) -> list[Program]:
    """The programs with each proportion replaced by its tangent. `estimates` is (tables, rows)."""
    first = programs[0]
    centres = working(estimates, first.is_ratio).mean(axis=0)
    of_effects = iter(centre for centre, row in zip(centres, first.rows, strict=True) if row.form)
    tangents = [_tangents(a.effects, [next(of_effects) for _ in a.effects]) for a in first.answers]

    def linearised(program: Program) -> Program:
        answers = [
            replace(answer, effects=[replace(e, formula=own.get(e.name, e.formula)) for e in answer.effects])
            for answer, own in zip(program.answers, tangents, strict=True)
        ]
        return Program(program.context, answers)

    return list(map(linearised, programs))


def _tangents(effects: Sequence[Effect], centres: Sequence[float]) -> dict[str, Tangent]:
    parts = [(e, centre) for e, centre in zip(effects, centres, strict=True) if e.form != "proportion"]
    size = {form: max((abs(c) for e, c in parts if e.form == form), default=0) or 1 for form in ("ratio", "difference")}
    steps = np.array([1e-6 * size[effect.form] for effect, _ in parts])
    # A batch: the pooled parts, then each part moved up, then each moved down.
    batch = np.array([centre for _, centre in parts]) + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
    values = {e.name: np.exp(each) if e.form == "ratio" else each for (e, _), each in zip(parts, batch.T, strict=True)}

    tangents = {}
    for effect in effects:
        if effect.form == "proportion":
            values[effect.name] = found = effect.formula(values)
            slopes = np.subtract(*found[1:].reshape(2, -1)) / (2 * steps)
            used = [(e.name, e.form == "ratio", c, s) for (e, c), s in zip(parts, slopes, strict=True) if abs(s) > 0]
            tangents[effect.name] = Tangent(found[0], tuple(used))
    return tangents
