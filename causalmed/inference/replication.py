"""The means in resamples, or under parameter draws. Each block has its own seed, so any worker can do it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from causalmed.core.arrays import Floats, Mask, block_size
from causalmed.core.exponentials import single_precision
from causalmed.core.limits import check_memory
from causalmed.core.notices import warn
from causalmed.core.parallel import run_blocks
from causalmed.core.tasks import Job
from causalmed.engine.compile.program import Program
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.learners import LearnerFit
from causalmed.inference.estimates import Estimates, compact
from causalmed.inference.intervals import working
from causalmed.inference.linearisation import Errors, drawn_errors
from causalmed.inference.units import Units
from causalmed.options.inference import Replicated, Replication
from causalmed_graphs.errors import FitError, listing

WHY_FAILED = "a fit did not converge or was undetermined, as when a rare level is left out, or a ratio was negative"
_JACKKNIFE_GROUPS = 50
# A block keeps every member's refitted learners, and a forest is large.
_MOST_LEARNERS = 4


def reweighted_means(program: Program, multipliers: Floats) -> Floats:
    """The means with every step solved again. They are NaN where the rows do not determine them."""
    state = State(multipliers)
    means = np.broadcast_to(program.means(state), (len(multipliers), program.estimate.shape[1])).copy()
    if state.flat:
        # A level that is absent from a resample does no harm unless the means ask about it.
        loose = np.flatnonzero(sum(np.abs(move).sum(axis=1) for move in state.flat.values()))
        moved = State(multipliers[loose], {step: move[loose] for step, move in state.flat.items()})
        with single_precision(allowed=False):  # Rounding would pass for a move.
            unmoved = np.broadcast_to(program.means(State(multipliers[loose])), means[loose].shape)
            means[loose[program.follows(unmoved, moved)]] = np.nan
    return means


def in_resamples(program: Program, units: Units, size: int, seed: np.random.SeedSequence) -> Floats:
    """The means in bootstrap resamples."""
    with np.errstate(all="ignore"), single_precision():
        return reweighted_means(program, units.resample(size, np.random.default_rng(seed)))


def in_draws(program: Program, errors: Sequence[Errors], size: int, seed: np.random.SeedSequence) -> Floats:
    """The means when the models' parameters are drawn from their normal approximation."""
    perturbations = drawn_errors(errors, size, np.random.default_rng(seed))
    with np.errstate(all="ignore"):
        return program.means(State(perturbations=perturbations, drawn=True))


def _in_replicate_weights(program: Program, units: Units, size: int, seed: np.random.SeedSequence) -> Floats:
    """The means under the design's own replicate weights. A block's seed only says which block it is."""
    assert units.replicates is not None
    start = seed.spawn_key[0] * _block_length(program)
    with np.errstate(all="ignore"):
        return reweighted_means(program, units.at_prevalence(units.replicates.multipliers(slice(start, start + size))))


def _block_length(program: Program) -> int:
    size = block_size(program.widest)
    return min(size, _MOST_LEARNERS) if any(type(step) is LearnerFit for step in program.steps) else size


def replicate(program: Program, job: Job, method: Replicated) -> tuple[Floats, Mask]:
    """Run a job in blocks. Returns every row of the program, (replicates, rows), and which replicates succeeded."""
    size = _block_length(program)
    # The replicates of every mean and effect are kept, and copied a few times as intervals are read off them.
    kept = 4 * method.replicates * (program.estimate.shape[1] + len(program.rows))
    check_memory(kept, f"{method.replicates:,} replicates", "Ask for fewer: 10,000 are enough for any usual interval.")
    sizes = [min(size, method.replicates - start) for start in range(0, method.replicates, size)]
    blocks = [(each, np.random.SeedSequence(method.seed, spawn_key=(k,))) for k, each in enumerate(sizes)]
    values = program.outputs(np.vstack(run_blocks(job, blocks, workers=method.workers, progress=method.progress)))
    needed = [row.form != "proportion" for row in program.rows]
    return values, np.asarray(np.isfinite(working(values, program.is_ratio)[:, needed]).all(axis=1))


def from_replicate_weights(
    program: Program, units: Units, method: Replication, estimate: Floats, level: float
) -> Estimates:
    """The estimates with their errors under a survey's replicate weights. Where some fail, the others stand in."""
    assert units.replicates is not None
    names, factors = units.replicates.names, units.replicates.factors
    run = Replicated(replicates=len(names), seed=0, workers=method.workers, progress=method.progress)
    values, sound = replicate(program, partial(_in_replicate_weights, program, units), run)
    failed = [name for name, succeeded in zip(names, sound, strict=True) if not succeeded]
    report = f"{len(failed):,} of {len(names):,} replicate weights failed ({listing(failed, most=8)})"
    if sound.sum() < 2 or factors[sound].sum() < factors.sum() / 2:
        raise FitError(
            f"{report}: {WHY_FAILED}. Simplify the models, or use inference='sandwich', which refits nothing."
        )
    if failed:
        warn(
            f"{report} and are left out, so intervals may be too narrow: {WHY_FAILED}. Merge rare levels, or use "
            "inference='sandwich', which refits nothing."
        )
    scale = np.sqrt(factors[sound] * factors.sum() / factors[sound].sum())
    centre = working(estimate, program.is_ratio)
    shifts = working(values[sound], program.is_ratio) - centre
    root = scale[:, None] * shifts
    tangents = root.copy()
    for row, whole in program.wholes.items():
        tangents[:, row] *= 1 + shifts[:, whole] / centre[whole]
    found = Estimates.of(method, estimate, program.is_ratio, compact(root), level, units.freedom)
    return replace(found, failed=len(failed), tangent_root=tangents)


def jackknife_influence(program: Program, units: Units) -> Floats:
    """The influence of groups of units on the means, for a plan that has no scores."""
    groups = min(units.count, _JACKKNIFE_GROUPS)
    membership = np.random.default_rng(0).permutation(units.count) % groups
    left_out = (units.to_rows((membership != group)[None].astype(float)) for group in range(groups))
    means = np.vstack([reweighted_means(program, multipliers) for multipliers in left_out])
    means = means[np.isfinite(means).all(axis=1)]
    return means.mean(axis=0) - means
