"""A survey's strata, the primary sampling units within them, and the share of each stratum that was sampled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats, Positions
from causalmed.data.coding import categories, numbers
from causalmed.data.frames import in_rows, refuse_missing, refuse_variation
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing

# Each row carries the number of units that its stratum had in the whole sample. So however rows are later left out,
# by a subset, a weight of 0 or a missing value, the variance still counts their units.
UNITS_IN_STRATUM, SAMPLED_SHARE = "(units in the stratum)", "(share of the stratum sampled)"


@dataclass(frozen=True, eq=False)
class Strata:
    """The strata that hold analysed rows. Their units are numbered in turn, whether they hold such rows or not."""

    sizes: Positions
    """How many units each stratum has in the whole sample."""
    fractions: Floats
    """The share of each stratum's units that was sampled; 0 without a finite population correction."""
    unit_of_row: Positions
    """Each analysed row's unit."""

    @property
    def starts(self) -> Positions:
        """Each stratum's first unit."""
        return np.cumsum(self.sizes) - self.sizes


def nested_units(frame: pd.DataFrame, design: Design, unit: str | None) -> Positions:
    """Each row's unit, numbered from 0 in the order of the strata. The same label in two strata is two units."""
    own = np.arange(len(frame)) if unit is None else categories(frame[unit])[1]
    if design.strata is None:
        return own
    return np.unique(_stratum(frame, design) * (own.max() + 1) + own, return_inverse=True)[1]


def with_unit_counts(frame: pd.DataFrame, design: Design, subject: str | None) -> pd.DataFrame:
    """The whole sample, checked, with the column `UNITS_IN_STRATUM` and, if it has an `fpc`, `SAMPLED_SHARE`.

    `subject` is the column of subjects, if each has several rows. They are the units where there are no clusters.
    """
    unit = design.first_cluster or subject
    named = {design.strata: "the strata", unit: "the sampling units", design.fpc: "the `fpc` values"}
    for name, purpose in named.items():
        if name is not None:
            refuse_missing(frame, name, purpose, "Even a row that is not analysed counts in the variance: fill them in")
    stratum = _stratum(frame, design)
    first_rows = np.unique(nested_units(frame, design, unit), return_index=True)[1]
    sizes = np.bincount(stratum[first_rows])[stratum]
    if design.fpc is None:
        return frame.assign(**{UNITS_IN_STRATUM: sizes})

    given = numbers(frame[design.fpc])
    if (given < 0).any():
        raise DataError(f"The fpc {design.fpc!r} is negative in {in_rows(frame.index, given < 0)}. Correct it.")
    refuse_variation(frame, design.fpc, stratum, "stratum" if design.strata else "sample without `strata`")
    if given.max() > 1 and (too_few := given < sizes).any():
        raise DataError(
            f"The fpc {design.fpc!r} is less than the number of units that were sampled from the stratum in "
            f"{in_rows(frame.index, too_few)}: {given[too_few][0]:g} against {sizes[too_few][0]:,}. Give every "
            "stratum its number of primary units in the population, or every stratum the share that was sampled."
        )
    return frame.assign(**{UNITS_IN_STRATUM: sizes, SAMPLED_SHARE: sizes / given if given.max() > 1 else given})


def strata_of(frame: pd.DataFrame, design: Design) -> Strata:
    """The strata of the rows that are analysed, from a table that has been through `with_unit_counts`."""
    stratum, units = _stratum(frame, design), nested_units(frame, design, design.first_cluster)
    first_rows = np.unique(stratum, return_index=True)[1]
    sizes = frame[UNITS_IN_STRATUM].to_numpy(dtype=np.intp)[first_rows]
    fractions = np.zeros(len(sizes)) if design.fpc is None else frame[SAMPLED_SHARE].to_numpy(dtype=float)[first_rows]
    if (lonely := (sizes == 1) & (fractions < 1)).any():
        if design.strata is None:
            raise DataError(f"The cluster column {design.cluster!r} has one value. Remove it from the design.")
        raise DataError(
            f"The strata {design.strata!r} have a single sampling unit where {design.strata} is "
            f"{listing(frame[design.strata].iloc[first_rows[lonely]].tolist(), 'or', most=5)}, in "
            f"{in_rows(frame.index, lonely[stratum])}, and one unit shows no variance. Merge each with a similar "
            "stratum; or, if its unit was certain to be sampled, give it an `fpc` of 1. If you removed rows before "
            "the analysis, give the whole sample and choose them with `subset`."
        )
    if (fractions == 1).all():
        raise DataError(
            f"The fpc {design.fpc!r} says that every unit of the population was sampled, which leaves no variance. "
            "Check the column, or remove `fpc` to treat the rows as a sample."
        )
    first_units = pd.Series(units).groupby(stratum).min().to_numpy()
    return Strata(sizes, fractions, (np.cumsum(sizes) - sizes - first_units)[stratum] + units)


def _stratum(frame: pd.DataFrame, design: Design) -> Positions:
    return np.zeros(len(frame), dtype=np.intp) if design.strata is None else categories(frame[design.strata])[1]
