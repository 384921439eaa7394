"""From corrected means to a table of effects with intervals, pooled over any imputations.

Errors are from the sandwich, which counts weights, clusters and a correction's own estimated parts. Where a model
has no sandwich, they are from the delta method, if the result's were too.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.assembly import row_index
from causalmed.core.arrays import Floats, square_root
from causalmed.core.notices import note, warn
from causalmed.engine.compile.program import Program
from causalmed.inference import intervals
from causalmed.inference.estimates import Estimates, root_of_sample
from causalmed.inference.fieller import with_fieller_limits
from causalmed.inference.linearisation import delta_covariance, influence_on_means, output_gradient
from causalmed.inference.pooled import with_tangents
from causalmed.inference.rubin import on_natural_scale, rubin
from causalmed.inference.units import Units
from causalmed.options.inference import Sandwich
from causalmed.results.findings import residual_freedom
from causalmed.sensitivity.rows import LIMITS
from causalmed_graphs.errors import FitError, OptionError


class Corrected(NamedTuple):
    #: Says what the means are, and turns them into effects.
    program: Program
    #: (1, means).
    means: Floats
    #: None when the result has no intervals.
    covariance: Floats | None = None
    #: Each sampling unit's influence on the means, where the covariance comes from that.
    influence: Floats | None = None

    def with_influence(self, influence: Floats) -> Self:
        return self._replace(covariance=influence.T @ influence, influence=influence)


def solved(program: Program, *, errors: bool) -> Corrected:
    """A program's own means, with their covariance if `errors` are wanted."""
    found = Corrected(program, program.estimate)
    if not np.isfinite(found.means).all():
        raise FitError("Some corrected means are infinite or undefined. Try a smaller correction, or simpler models.")
    if not errors:
        return found
    if program.has_influence:
        return found.with_influence(Units(program.sample).total(influence_on_means(program)))
    return found._replace(covariance=delta_covariance(program))


def corrected_tables(
    result: Analysis, found: Sequence[Sequence[Corrected]], effects: Sequence[str]
) -> list[pd.DataFrame]:
    """The chosen effects in each scenario. The first must be the one that corrects nothing."""
    tables = [_effects_table(result, each, effects) for each in found]
    if result.details.inference != "small_sample":
        return tables
    return [_with_small_sample_limits(result, tables[0], each) for each in tables]


def _effects_table(result: Analysis, found: Sequence[Corrected], effects: Sequence[str]) -> pd.DataFrame:
    """The chosen effects in one scenario, from each complete table's means."""
    details, programs = result.details, [each.program for each in found]
    rows, is_ratio = programs[0].rows, programs[0].is_ratio
    if len(found) > 1:
        programs = with_tangents(programs, np.vstack([each.program.outputs(each.means) for each in found]))
    centres, variances, roots = zip(*map(_working, programs, found), strict=True)
    centre, variance = centres[0], variances[0]
    freedom: Floats | float = Units(programs[0].sample).freedom
    if len(found) > 1:
        complete = np.minimum(freedom, residual_freedom(result))
        centre, variance, freedom, _ = rubin(np.array(centres), np.array(variances), complete)

    kept = [k for k, row in enumerate(rows) if row.form and row.name in effects]
    if not np.isfinite(centre[[k for k in kept if rows[k].form != "proportion"]]).all():
        raise FitError("Some corrected means are outside the range that a ratio needs. Use scale='additive'.")
    if (variance[kept] < 0).any():
        warn("Some extrapolated variances are negative, so those effects have no interval. Use more `simulations`.")
    estimates = Estimates(Sandwich(), *on_natural_scale(centre, variance, freedom, is_ratio, details.level))
    if found[0].covariance is not None and any(rows[k].form == "proportion" for k in kept):
        between = np.sqrt(1 + 1 / len(found)) * root_of_sample(np.array(centres)) if len(found) > 1 else None
        estimates = replace(estimates, root=np.vstack(roots) / np.sqrt(len(found)), between_root=between)
        estimates = with_fieller_limits(programs[0], estimates, details.level, freedom)
    numbers = np.column_stack([estimates.estimate, estimates.std_error, *estimates.limits[:2]])[kept]
    index = row_index([rows[k] for k in kept], "effect")
    return pd.DataFrame(numbers, index, ["estimate", "std_error", "conf_low", "conf_high"])


def _with_small_sample_limits(result: Analysis, plain: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """A scenario's sandwich intervals, widened and skewed as the result's own are beside `plain`, at no scenario.

    The skew of a product shrinks with its distance from the null, and turns with its sign.
    """
    forms = table.index.get_level_values("effect").map(result.details.forms).to_numpy()
    is_ratio, own = forms == "ratio", result.table.loc[table.index]
    (centre, low, high), (new, new_low, new_high), (_, plain_low, plain_high) = (
        intervals.working(each[LIMITS].to_numpy().T, is_ratio) for each in (own, table, plain)
    )
    growth = (new_high - new_low) / (plain_high - plain_low)
    middle = new + growth * ((low + high) / 2 - centre) * np.clip(new / growth / centre, -1, 1)
    limits = middle + growth * (high - low) / 2 * np.array([[-1], [1]])
    conf_low, conf_high = np.where(is_ratio, np.exp(limits), limits)
    errors = table["std_error"] * own["std_error"] / plain["std_error"]
    widened = table.assign(std_error=errors, conf_low=conf_low, conf_high=conf_high)
    # A row that the models rule out, or whose limits are unbounded, stays as it is.
    widened = widened.where(widened.abs().lt(np.inf).all(axis=1), table, axis=0)
    # Where only the correction for small samples lets the total effect be null, the sandwich must not bound a share.
    widened.loc[np.isinf(low) & np.isfinite(plain_low), ["conf_low", "conf_high"]] = -np.inf, np.inf
    return widened


def wants_intervals(result: Analysis, program: Program) -> bool:
    """Whether the corrections get intervals. A note says how they are made, if not as the result's were."""
    details, kind = result.details, "sandwich" if program.has_influence else "delta"
    if kind == "delta" and details.inference == "bootstrap":
        # A model's own errors can be far smaller than the bootstrap's, so they do not stand in for them unasked.
        raise OptionError(
            "These models have no sandwich errors, and a correction cannot be bootstrapped. Estimate first with "
            "inference='delta', where the models allow it, or with inference='none' for corrected estimates alone."
        )
    if details.inference not in (kind, "small_sample", "none"):
        note(f"These are {kind} intervals, so they can differ from the result's {details.inference} intervals.")
    if details.imputations:
        note(f"Each of the {details.imputations} imputations was corrected, and they were pooled by Rubin's rules.")
    return details.inference != "none"


def _working(program: Program, found: Corrected) -> tuple[Floats, Floats, Floats]:
    """Each row's estimate and variance, and a root of the rows' covariance. Ratios are on the log scale."""
    estimate, is_ratio = program.outputs(found.means)[0], program.is_ratio
    if found.covariance is None:
        return intervals.working(estimate, is_ratio), np.full(len(estimate), np.nan), np.empty((0, len(estimate)))
    moved = copy(program)
    moved.estimate = found.means
    gradient = output_gradient(moved, np.sqrt(np.abs(np.diag(found.covariance)))) / np.where(is_ratio, estimate, 1)
    variance = np.einsum("jr,jr->r", gradient, found.covariance @ gradient)
    # An effect that the models rule out has a variance of 0, give or take rounding.
    rounding = 1e-10 * np.einsum("jr,jr->r", np.abs(gradient), np.abs(found.covariance) @ np.abs(gradient))
    root = square_root(found.covariance, negligible=1e-15) @ gradient
    return intervals.working(estimate, is_ratio), np.where(np.abs(variance) <= rounding, 0, variance), root
