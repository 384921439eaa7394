"""The columns of replicate weights: which they are, whether they are sound, and the row multipliers that they make."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.notices import note, warn
from causalmed.core.settings import located_under, refusal
from causalmed.data.coding import numbers
from causalmed.data.frames import in_rows, refuse_missing
from causalmed.options.sampling import Design
from causalmed_graphs.errors import DataError, listing

# Published weights are rounded, so a column counts towards their rank only if this much of it is new.
_RANK_TOLERANCE = 1e-5
_MOST_NEGATIVE = 0.05


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """The replicate weights of the rows that are analysed."""

    names: list[str]
    """Their columns."""
    factors: Floats
    """What each replicate's squared distance from the estimate is multiplied by in the variance."""
    columns: list[Floats]
    """Each replicate's weights. The completed copies of one table share them."""
    full: Floats
    """The full sample's weights."""

    def multipliers(self, chosen: slice) -> Floats:
        """How many times each row counts in some replicates, (replicates, rows). The weights keep their total."""
        weights = np.array(self.columns[chosen])
        totals = weights.sum(axis=1, keepdims=True)
        return weights / self.full * (self.full.sum() / np.where(totals > 0, totals, 1))

    @cached_property
    def rank(self) -> int:
        """How many of the columns are linearly independent."""
        weights = np.array(self.columns)
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
        return int(np.sum(np.linalg.eigvalsh(weights @ weights.T) > _RANK_TOLERANCE**2))


def replicate_columns(design: Design, available: Iterable[object], taken: Collection[str] = ()) -> list[str]:
    """The names of the replicate weights among a table's columns. `taken` are those that the study uses otherwise.

    A pattern passes over the full sample's weights, as "PWGTP*" must over PWGTP, and over a flag.
    """
    if design.replicates is None:
        return []
    given = design.replicates.columns
    if isinstance(given, tuple):
        names = list(given)
    else:
        others = [str(name) for name in available if str(name).casefold() != str(design.weights).casefold()]
        names = [name for name in others if fnmatchcase(name.casefold(), given.casefold())]
        names = _numbered_alike(names, given)
        if len(names) < 2:
            raise DataError(
                f"The pattern {given!r} for the replicate weights matches {listing(names) or 'no column'}. It must "
                "match them all: write * for the part of the name that varies, or list the columns."
            )
    if clash := [name for name in names if name in taken]:
        raise refusal(
            f"The replicate weights include {listing(clash)}, which the study uses otherwise. Leave that out.",
            "design",
            "replicates",
            "columns",
        )
    return names


def _numbered_alike(names: list[str], pattern: str) -> list[str]:
    """Those of a pattern's matches that differ only in a number, where most do. Beside them may stand a flag."""
    stems = {name: re.sub(r"\d+", "#", name.casefold()) for name in names}
    counts = Counter(stems.values()).most_common()
    if len(counts) < 2 or counts[0][1] < max(2, len(names) / 2):
        return names
    if counts[1][1] > 1:
        first, second = (next(name for name in names if stems[name] == stem) for stem, _ in counts[:2])
        raise DataError(
            f"The pattern {pattern!r} for the replicate weights matches two numbered sets of columns, such as "
            f"{first!r} and {second!r}. Give a pattern that matches only one, or list the columns."
        )
    note(
        f"The pattern {pattern!r} also matches {listing([name for name in names if stems[name] != counts[0][0]])}, "
        f"which is not numbered like the other {counts[0][1]:,} columns, and was not taken as a replicate weight."
    )
    return [name for name in names if stems[name] == counts[0][0]]


def check_replicates(frame: pd.DataFrame, design: Design) -> None:
    """Refuse replicate weights that are missing, not weights at all, or at odds with the full sample's weights."""
    assert design.replicates is not None
    names, full = replicate_columns(design, frame.columns), numbers(frame[design.weights])
    total, any_zero, flags = np.zeros(len(frame)), False, []
    for name in names:
        refuse_missing(frame, name, "the replicate weights", "Give a row that a replicate leaves out the weight 0")
        weights = numbers(frame[name])
        if (faulty := (weights != 0) & (full == 0)).any():
            raise DataError(
                f"The replicate weights {name!r} are not 0, though {design.weights!r} is, in "
                f"{in_rows(frame.index, faulty)}. Correct them."
            )
        # A survey's adjustments leave a few negative, as in the American Community Survey.
        if -weights[weights < 0].sum() > _MOST_NEGATIVE * weights[weights > 0].sum():
            raise DataError(
                f"The replicate weights {name!r} are negative in {in_rows(frame.index, weights < 0)}, which is too "
                "much of their total for a survey's own adjustments. Check the column for a code of missing values."
            )
        if weights.any() and np.isin(weights, (0, 1)).all():
            flags.append(name)
        total += weights
        any_zero |= bool((weights[full > 0] == 0).any())

    if not total.any():
        raise DataError(f"The replicate weights {listing(names, most=3)} are all 0. Check the columns.")
    if 0 < len(flags) <= len(names) / 4 and np.ptp(full):
        raise DataError(
            f"Among the replicate weights, {listing(flags)} holds only 0 or 1, so it looks like a flag and not a "
            "weight. Leave it out: list the columns, or give a narrower pattern."
        )
    mean, full = (each[full > 0] / each[full > 0].mean() for each in (total, full))
    if np.sum((mean - 1) ** 2) + 1e-6 * len(mean) < 0.25 * np.sum((mean - full) ** 2):
        raise DataError(
            f"The replicate weights {listing(names, most=3)} do not follow {design.weights!r} from row to row, so they "
            f"look like factors to multiply it by. Give whole weights: multiply each column by {design.weights!r}."
        )
    if design.replicates.method == "brr" and not any_zero:
        warn(
            "No replicate weight is 0, but method='brr' leaves out half of the units each time. If these are Fay's "
            "weights, the standard errors are too small: give method='fay' with its `rho`."
        )
    if design.replicates.rho and any_zero:
        warn(
            f"Some replicate weights are 0, which Fay's method with rho={design.replicates.rho:g} does not give. "
            "Check the survey's documentation: plain half-samples need method='brr'."
        )


def replicate_weights_of(frame: pd.DataFrame, design: Design) -> ReplicateWeights:
    """The replicate weights of a table that `check_replicates` has passed."""
    assert design.replicates is not None
    names = replicate_columns(design, frame.columns)
    with located_under("design"), located_under("replicates"):
        factors = np.array(design.replicates.factors(len(names)))
    columns = [frame[name].to_numpy(dtype=float) for name in names]
    found = ReplicateWeights(names, factors, columns, numbers(frame[design.weights]))
    if found.rank < 2:
        raise DataError(
            f"The replicate weights {listing(names, most=3)} are all in proportion in the rows that are analysed, so "
            "they show no variance. Check the columns, or analyse rows from more than one sampling unit."
        )
    return found
