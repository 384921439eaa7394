"""Simulation and extrapolation (Cook and Stefanski 1994; for categories, Küchenhoff, Mwalili and Lesaffre 2006).

Add λ times the error again, run the same plan, fit a quadratic in λ to the means, and read it at λ = -1, where
there is no error. That is a weighted sum of estimates, so its influence is the same sum of theirs (Carroll and
others 1996). Without influences, the variance is extrapolated too: the mean of the simulated tables' variances, less
the variance between them (Stefanski and Cook 1995).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from scipy import special

from causalmed.analysis.reanalysis import fresh_context, same_questions
from causalmed.core.arrays import Array
from causalmed.core.notices import note
from causalmed.data.sample import Sample
from causalmed.estimands.effects import is_additive
from causalmed.recommend.compilation import Compilation
from causalmed.sensitivity.corrections import Corrected, solved
from causalmed_graphs.errors import CausalMedError, FitError

STEPS = (0.5, 1.0, 1.5, 2.0)


class Noise(NamedTuple):
    #: A column with λ times the error added, from the column, a standard normal score for each row, and λ.
    add: Callable[[Array, Array, float], Array]
    steps: Sequence[float] = STEPS


def normal_noise(error_sd: float) -> Noise:
    return Noise(lambda column, scores, step: column + np.sqrt(step) * error_sd * scores)


def simex(
    compilation: Compilation, observed: Corrected, variable: str, noise: Noise, simulations: int, seed: SeedSequence
) -> Corrected:
    link, inverse, slope = _working_scale(compilation)
    weights = (np.vander([-1], 3) @ np.linalg.pinv(np.vander([0, *noise.steps], 3)))[0]
    errors = observed.covariance is not None
    runs = [
        [observed],
        *(_runs(compilation, variable, noise, step, simulations, seed, errors=errors) for step in noise.steps),
    ]
    total: Array = np.zeros(())
    influence: Array = np.zeros(())
    covariance: Array = np.zeros(())
    for weight, at_step in zip(weights, runs, strict=True):
        values, share = [], weight if at_step is runs[0] else weight / simulations
        for found in at_step:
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


def _runs(
    compilation: Compilation, variable: str, noise: Noise, step: float, count: int, seed: SeedSequence, *, errors: bool
) -> Iterator[Corrected]:
    """The analysis of each table that is simulated at one step."""
    sample = compilation.program.sample
    for scores in _scores(sample, variable, count, seed):
        table = sample.table.with_columns({variable: noise.add(sample.table.columns[variable], scores, step)})
        try:
            context = fresh_context(compilation, replace(sample, table=table))
            yield solved(same_questions(compilation, context), errors=errors)
        except CausalMedError as error:
            raise FitError(
                f"SIMEX failed on a table with more error added to {variable}. Try a smaller error. {error}"
            ) from error


_Function = Callable[[Array], Array]


def _working_scale(compilation: Compilation) -> tuple[_Function, _Function, _Function]:
    """A link, its inverse and its slope. Effects are differences on it, so the corrected ones still add up."""
    context = compilation.program.context
    if is_additive(context.scale):
        return np.asarray, np.asarray, np.ones_like
    if context.scale == "odds" and not context.options.rare:
        return special.logit, special.expit, lambda mean: 1 / (mean * (1 - mean))
    sign = np.sign(compilation.program.estimate)
    return lambda mean: np.log(sign * mean), lambda value: sign * np.exp(value), np.reciprocal


def _scores(sample: Sample, variable: str, simulations: int, seed: SeedSequence) -> Iterator[Array]:
    """Normal scores in opposite pairs. Every step and error size gets the same ones, which steadies the curve."""
    rng, column, owners = np.random.default_rng(seed), sample.table.columns[variable], sample.table.owners
    if sample.clusters is not None:
        first = np.unique(sample.clusters, return_index=True)[1]
        if len(first) < len(column) and np.array_equal(column, column[first][sample.clusters]):
            note(f"{variable} is the same throughout each cluster, so its error was taken to be so too.")
            owners = sample.clusters
    scores = np.zeros(0)
    for count in range(simulations):
        scores = -scores if count % 2 else rng.standard_normal(owners.max() + 1)[owners]
        yield scores
