"""Proportions from pooled parts.

A proportion is wild in any table whose total effect is near the null, so it is not averaged. Each table instead
estimates the proportion's tangent at the pooled parts. The mean of the tangents is the proportion of the pooled
parts, and Rubin's rules for them are the delta method with the parts' pooled covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalmed.core.arrays import Array
from causalmed.engine.compile.program import Program
from causalmed.estimands.effects import Effect, Values
from causalmed.inference.intervals import working


@dataclass(frozen=True)
class Tangent:
    value: float
    #: For each row that it depends on: the name, whether it is a ratio, its pooled working value, and the slope.
    parts: tuple[tuple[str, bool, float, float], ...]

    def __call__(self, values: Values) -> Array:
        total = np.full_like(next(iter(values.values())), self.value)
        for name, is_ratio, centre, slope in self.parts:
            total = total + slope * ((np.log(values[name]) if is_ratio else values[name]) - centre)
        return total


def with_tangents(programs: Sequence[Program], estimates: Array) -> list[Program]:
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
