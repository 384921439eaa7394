"""Simulation and extrapolation (Cook and Stefanski 1994; for categories, Küchenhoff, Mwalili and Lesaffre 2006).

Add λ times the error again, run the same plan, fit a quadratic in λ to the means, and read it at λ = -1, where
there is no error. That is a weighted sum of estimates, so its influence is the same sum of theirs (Carroll and
others 1996). Without influences, the variance is extrapolated too: the mean of the simulated tables' variances, less
the variance between them (Stefanski and Cook 1995).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import SeedSequence
from scipy import linalg, special

from causalmed.analysis.reanalysis import fresh_context, same_questions
from causalmed.core.arrays import Floats
from causalmed.core.notices import note
from causalmed.data.clusters import varies_within
from causalmed.data.sample import Sample
from causalmed.estimands.effects import is_additive
from causalmed.models.table import Table
from causalmed.models.variables import find_level
from causalmed.recommend.compilation import Compilation
from causalmed.sensitivity.corrections import Corrected, solved
from causalmed_graphs.errors import CausalMedError, FitError, OptionError, listing
from causalmed_graphs.fields import Level

_STEPS = (0.5, 1.0, 1.5, 2.0)
_MOST_NUMERIC_LEVELS = 20
_ROUNDING = 1e-9
_Function = Callable[[Floats], Floats]


class Noise(NamedTuple):
    #: A column with λ times the error added, from the column, a standard normal score for each row, and λ.
    add: Callable[[Floats, Floats, float], Floats]
    steps: Sequence[float] = _STEPS


def normal_noise(error_sd: float) -> Noise:
    return Noise(lambda column, scores, step: column + np.sqrt(step) * error_sd * scores)


def simex(
    compilation: Compilation, observed: Corrected, variable: str, noise: Noise, simulations: int, seed: SeedSequence
) -> Corrected:
    link, inverse, slope = _working_scale(compilation)
    weights = (np.vander([-1], 3) @ np.linalg.pinv(np.vander([0, *noise.steps], 3)))[0]
    errors = observed.covariance is not None
    sample = compilation.program.sample

    def runs(step: float) -> Iterator[Corrected]:
        for scores in _scores(sample, variable, simulations, seed):
            table = sample.table.with_columns({variable: noise.add(sample.table.columns[variable], scores, step)})
            try:
                context = fresh_context(compilation, replace(sample, table=table))
                yield solved(same_questions(compilation, context), errors=errors)
            except CausalMedError as error:
                raise FitError(
                    f"SIMEX failed on a table with more error added to {variable}. Try a smaller error. {error}"
                ) from error

    total: Floats = np.zeros(())
    influence: Floats = np.zeros(())
    covariance: Floats = np.zeros(())
    for weight, step in zip(weights, [0, *noise.steps], strict=True):
        values, share = [], weight / simulations if step else weight
        for found in runs(step) if step else [observed]:
            values.append(link(found.means)[0])
            if found.influence is not None:
                influence = influence + share * slope(found.means) * found.influence
            elif found.covariance is not None:
                covariance = covariance + share * slope(found.means).T * found.covariance * slope(found.means)
        total = total + weight * np.mean(values, axis=0, keepdims=True)
        covariance = covariance - weight * np.cov(np.transpose(values), ddof=0)
    corrected = Corrected(observed.program, means := inverse(total))
    if observed.influence is not None:
        return corrected.with_influence(influence / slope(means))
    return corrected._replace(covariance=covariance / slope(means) / slope(means).T) if errors else corrected


def _working_scale(compilation: Compilation) -> tuple[_Function, _Function, _Function]:
    """A link, its inverse and its slope. Effects are differences on it, so the corrected ones still add up."""
    context = compilation.program.context
    if is_additive(context.scale):
        return np.asarray, np.asarray, np.ones_like
    if context.scale == "odds" and not context.options.rare:
        return special.logit, special.expit, lambda mean: 1 / (mean * (1 - mean))
    sign = np.sign(compilation.program.estimate)
    return lambda mean: np.log(sign * mean), lambda value: sign * np.exp(value), np.reciprocal


def _scores(sample: Sample, variable: str, simulations: int, seed: SeedSequence) -> Iterator[Floats]:
    """Normal scores in opposite pairs. Every step and error size gets the same ones, which steadies the curve."""
    rng, column, owners = np.random.default_rng(seed), sample.table.columns[variable], sample.table.owners
    for clusters in sorted(sample.groupings, key=lambda each: each.count):
        if clusters.count < len(column) and not varies_within(column, clusters.codes):
            note(f"{variable} is the same throughout each cluster, so its error was taken to be so too.")
            owners = clusters.codes
            break
    scores = np.zeros(0)
    for count in range(simulations):
        scores = -scores if count % 2 else rng.standard_normal(owners.max() + 1)[owners]
        yield scores


def misclassification_noise(given: object, table: Table, name: str) -> Noise:
    """Recording a level again λ times over is the matrix to the power λ."""
    variable = table.variables[name]
    codes = np.unique(table.columns[name]) if variable.levels is None else np.arange(len(variable.levels), dtype=float)
    # A confounder that is coded by numbers, such as 0 and 1, is a number to the models.
    if variable.levels is None and (variable.family is not None or len(codes) > _MOST_NUMERIC_LEVELS):
        raise OptionError(f"{name!r} is a number, not a category. Give `error_sd` instead of `misclassification`.")
    levels = tuple(map(variable.show, codes))
    matrix = _read_matrix(given, name, levels, variable.labels)
    _check_matrix(matrix, name, levels)
    powers = {step: linalg.fractional_matrix_power(matrix, step) for step in _STEPS}
    if any(np.real(power).min() < -_ROUNDING for power in powers.values()):
        note(
            "A matrix has no square root that is itself a matrix of probabilities, as when some errors are "
            "impossible. It was applied only once and twice, so its extrapolation is less steady."
        )
        powers = {1.0: matrix, 2.0: matrix @ matrix}
    thresholds = {step: np.real(power).cumsum(axis=1)[:, :-1] for step, power in powers.items()}

    def add(column: Floats, scores: Floats, step: float) -> Floats:
        return codes[(special.ndtr(scores)[:, None] > thresholds[step][np.searchsorted(codes, column)]).sum(axis=1)]

    return Noise(add, tuple(powers))


def _read_matrix(given: object, name: str, levels: tuple[Level, ...], labels: Mapping[Level, Level]) -> Floats:
    """The chance of each recorded level, given each true one."""
    given = given.T if isinstance(given, pd.DataFrame) else given
    rows = list(given.items()) if isinstance(given, Mapping | pd.DataFrame) else []
    if not rows or not all(isinstance(row, Mapping | pd.Series) for _, row in rows):
        a, b = levels[:2]
        raise OptionError(
            "A misclassification matrix must be labelled by level, so that its order is never guessed. Give "
            f"{{true level: {{recorded level: probability}}}}, as in {{{a!r}: {{{a!r}: 0.9, {b!r}: 0.1}}, ...}}, or a "
            "DataFrame with a row for each true level."
        )

    def positions(found: Sequence[object], side: str) -> list[int]:
        found = [level.item() if isinstance(level, np.generic) else level for level in found]
        places = [find_level(level, levels, labels) if isinstance(level, Level) else None for level in found]
        if None in places:
            raise OptionError(
                f"The misclassification matrix has the {side} level {found[places.index(None)]!r}, but the levels of "
                f"{name!r} are {listing(levels)}."
            )
        if len(set(places)) < len(places):
            raise OptionError(
                f"The misclassification matrix repeats a {side} level in {listing(found)}. Give each once."
            )
        return [place for place in places if place is not None]

    true = positions([level for level, _ in rows], "true")
    if absent := [level for k, level in enumerate(levels) if k not in true]:
        raise OptionError(f"The misclassification matrix has no row for the true level {listing(absent)}. Add it.")
    matrix = np.zeros((len(levels), len(levels)))
    for position, (_, row) in zip(true, rows, strict=True):
        chances = pd.to_numeric(pd.Series([value for _, value in row.items()], dtype=object), errors="coerce")
        matrix[position, positions(list(row.keys()), "recorded")] = chances
    return matrix


def _check_matrix(matrix: Floats, name: str, levels: tuple[Level, ...]) -> None:
    if (faulty := ~((matrix >= 0) & (matrix <= 1))).any():
        true, recorded = np.argwhere(faulty)[0]
        raise OptionError(
            f"In the misclassification matrix, the entry for {levels[true]!r} recorded as {levels[recorded]!r} is not "
            "a probability. Give a number from 0 to 1, not a count or a percentage."
        )
    if (wrong := np.abs(matrix.sum(axis=1) - 1) > 1e-6).any():
        remedy = "Each true level is recorded as something, so correct that row."
        if np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=1e-6):
            remedy = "Its columns sum to 1, so it looks transposed: the rows, or outer keys, must be the true levels."
        raise OptionError(
            f"In the misclassification matrix, the probabilities for the true level {levels[wrong.argmax()]!r} sum "
            f"to {matrix.sum(axis=1)[wrong][0]:.6g}, not 1. {remedy}"
        )
    roots = np.linalg.eigvals(matrix)
    if roots.real.min() <= _ROUNDING:
        raise OptionError(
            f"By this misclassification matrix, the recorded {name} is no better than chance at telling some true "
            f"levels apart (it has the eigenvalue {roots.real.min():.2g}), so the error cannot be undone. Check that "
            "the diagonal holds the chances of being right; with two levels, they must sum to more than 1."
        )
