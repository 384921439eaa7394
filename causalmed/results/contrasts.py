"""Comparisons and joint tests of a result's rows."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arrays import Floats
from causalmed.core.notices import warn
from causalmed.inference import intervals
from causalmed.inference.rubin import barnard_rubin, missing_information
from causalmed.inference.skew import skewed_limits
from causalmed.results.between_pairs import with_each_pairs_own
from causalmed.results.findings import Findings, Uncertainty, pairs_of, part_of_row
from causalmed_graphs.errors import OptionError, listing, suggest

# A combination of standardised rows with less variance than this is an identity, such as te = pnde + tnie.
_REDUNDANT = 1e-9
_FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "missing_information")


class JointEstimates:
    """The rows of a result's table with their joint uncertainty, and with ratios on the log scale."""

    def __init__(self, result: Findings) -> None:
        self.result, self.details, self.uncertainty = result, result.details, _uncertainty_of(result)
        parts = pairs_of(result).values()
        forms = [part.details.forms[name] for part in parts for name in part.table.index.get_level_values("effect")]
        self.forms, self.is_ratio = np.array(forms), np.equal(forms, "ratio")
        #: For each row, the place of its exposure and outcome among the study's, and its number of imputations.
        self.pairs = np.repeat(np.arange(len(parts)), [len(part.table) for part in parts])
        self.imputations = np.array([part.details.imputations or 0 for part in parts])[self.pairs]
        with np.errstate(all="ignore"):
            self.centre = intervals.working(result.table["estimate"].to_numpy(), self.is_ratio)
        roots = self.uncertainty.within, self.uncertainty.between
        self.root = np.vstack([each.to_numpy() for each in roots if each is not None])

    def is_unbounded(self, rows: list[int]) -> bool:
        return bool(np.isinf(self.result.table["conf_low"].iloc[rows]).any())

    def share_and_freedom(self, rows: list[int], combinations: Floats) -> tuple[float, float]:
        """The share of the variance of some combinations that is from imputation, and their degrees of freedom."""
        between, complete, share = self.uncertainty.between, self.uncertainty.freedom_of(rows), 0.0
        if between is not None:
            added = np.sum((between.to_numpy()[:, rows] @ combinations) ** 2)
            share = float(added / np.sum((self.root[:, rows] @ combinations) ** 2))
        if not (tables := self.imputations[rows].max()):
            return share, complete
        return share, float(barnard_rubin(share, combinations.shape[1] * (tables - 1), complete))

    def draws(self, rows: list[int]) -> Floats | None:
        if self.result.replicates is None:
            return None
        return intervals.working(self.result.replicates.to_numpy()[:, rows], self.is_ratio[rows])

    def limits(self, rows: list[int], signs: Floats, level: float, skew: intervals.Skew | None = None) -> list[float]:
        """The limits and p-value of a sum of rows, on their own scale, by the result's own kind of interval."""
        centre, details = self.centre[rows] @ signs, self.details
        if (draws := self.draws(rows)) is None:
            error, (_, freedom) = (
                np.linalg.norm(self.root[:, rows] @ signs, axis=0),
                self.share_and_freedom(rows, signs),
            )
            limits = skewed_limits(centre, error, level, freedom, skew)
        else:
            if details.interval == "bca":
                warn(
                    "A result does not keep what BCa's acceleration needs, so this interval is corrected for bias "
                    "alone."
                )
            limits_at = partial(intervals.from_replicates, centre, draws @ signs, str(details.interval))
            freedom = self.uncertainty.freedom or np.inf
            limits = intervals.expanded(limits_at, level, freedom, rescaled=details.strata is not None)
        return [each.item() for each in intervals.natural(limits, self.is_ratio[rows[:1]])]


def covariance(result: Findings) -> pd.DataFrame:
    table, joint = result.table, JointEstimates(result)
    if result.replicates is not None:
        values = result.replicates.to_numpy()
        root = (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)
    else:
        root = joint.root * np.where(joint.is_ratio, table["estimate"], 1)
    # Each row keeps the table's standard error, which for some proportions is not the spread of the replicates.
    lengths = np.linalg.norm(root, axis=0)
    root = root * (table["std_error"].to_numpy() / np.where(lengths > 0, lengths, 1))
    return pd.DataFrame(root.T @ root, table.index, table.index)


def contrast(result: Findings, first: Hashable, second: Hashable) -> pd.Series:
    joint, rows = JointEstimates(result), [_position(result, first), _position(result, second)]
    (one, other), forms = result.table.index[rows].tolist(), joint.forms[rows]
    if one == other:
        raise OptionError(f"Both rows are {one!r}. Name two different rows.")
    if forms[0] != forms[1]:
        raise OptionError(f"{one!r} is a {forms[0]} and {other!r} is a {forms[1]}. Compare two rows of one kind.")
    (part, own_first), (other_part, own_second) = (part_of_row(result, row) for row in rows)
    if part is other_part:  # A pair's own result has its replicates.
        found = combination(part, {own_first: 1.0, own_second: -1.0})
    else:
        found = combination(result, {one: 1.0, other: -1.0})
    return found.rename(f"{first} {'/' if forms[0] == 'ratio' else '-'} {second}")


def combination(result: Findings, terms: Mapping[Hashable, float]) -> pd.Series:
    """A sum of rows of one form, each with its coefficient. Ratios are combined on the log scale."""
    joint, table = JointEstimates(result), result.table
    rows, signs = [_position(result, label) for label in terms], np.array(list(terms.values()))[:, None]
    with np.errstate(all="ignore"):
        figures = dict(zip(_FIGURES, _figures(joint, rows, signs), strict=False))
    if joint.is_unbounded(rows):
        figures |= {"std_error": np.nan, "conf_low": -np.inf, "conf_high": np.inf, "p_value": np.nan}
    if "identified" in table:
        figures["identified"] = bool(table["identified"].iloc[rows].all())
    return pd.Series(figures, table.columns)


def _figures(joint: JointEstimates, rows: list[int], signs: Floats) -> list[float]:
    """In the order of `_FIGURES`."""
    is_ratio, centre = joint.is_ratio[rows[0]], (joint.centre[rows] @ signs).item()
    error, rounding = float(np.linalg.norm(joint.root[:, rows] @ signs)), 1e-5 * np.linalg.norm(joint.root[:, rows])
    estimate = np.exp(centre) if is_ratio else centre
    if error <= rounding:
        # The models fix the difference. If they make the two rows one and the same, it is rounding error.
        exact = float(is_ratio) if abs(centre) <= 10 * rounding else estimate
        return [exact, 0.0, exact, exact, np.nan]
    if own := _own_row(joint, rows, signs):
        return own
    limits = joint.limits(rows, signs, joint.details.level)
    if (draws := joint.draws(rows)) is not None:
        return [estimate, float(np.std(np.exp(draws @ signs) if is_ratio else draws @ signs, ddof=1)), *limits]
    figures = [estimate, error * estimate if is_ratio else error, *limits]
    if joint.imputations[rows].any():
        complete = joint.uncertainty.freedom_of(rows)
        figures.append(float(missing_information(*joint.share_and_freedom(rows, signs), complete)))
    return figures


def _own_row(joint: JointEstimates, rows: list[int], signs: Floats) -> list[float]:
    """The row that a combination comes to, as te - pnde does to tnie, where each row's limits have their own shape."""
    if joint.result.replicates is not None:
        return []
    columns = np.vstack([joint.centre, joint.root])
    wanted = columns[:, rows] @ signs
    error = np.linalg.norm(wanted[1:])
    for sign in (1, -1):
        same = np.linalg.norm(columns - sign * wanted, axis=0) < 1e-5 * error
        if joint.details.cluster_counts and joint.details.outer_cluster is None:
            # Crossed clusters give each row a floor of its own, so only the estimates add up.
            same |= np.abs(joint.centre - sign * wanted[0]) < 1e-9 * error
        for row in np.flatnonzero(same & (joint.forms == joint.forms[rows[0]])):
            estimate, error, low, high, *rest = joint.result.table.iloc[row].filter(_FIGURES)
            if sign > 0:
                return [estimate, error, low, high, *rest]
            if joint.is_ratio[row]:
                return [1 / estimate, error / estimate**2, 1 / high, 1 / low, *rest]
            return [-estimate, error, -high, -low, *rest]
    return []


def joint_test(result: Findings, labels: Hashable | Iterable[Hashable]) -> pd.Series:
    joint, rows = JointEstimates(result), positions_of(result, labels)
    if result._parts and len(set(joint.pairs[rows])) == 1:  # A pair's own result has its replicates.
        places = [part_of_row(result, row) for row in rows]
        return joint_test(places[0][0], [label for _, label in places])
    _check_testable(joint, rows)
    uncertainty = joint.uncertainty
    combinations = _independent_combinations(uncertainty.within.to_numpy()[:, rows])
    if not (count := combinations.shape[1]):
        raise OptionError("The models make these rows exactly null, so there is nothing to test.")
    if count >= len(uncertainty.within) and count < len(rows) and result.replicates is not None:
        raise OptionError(f"There are too few replicates to test {len(rows)} rows together. Use more, or test fewer.")
    # After imputation this is D1 (Li, Raghunathan and Rubin 1991), which pools the rows' missing information.
    share, freedom = joint.share_and_freedom(rows, combinations)
    statistic = (1 - share) * float(np.sum((joint.centre[rows] @ combinations) ** 2))
    units = uncertainty.freedom_of(rows)
    if count == 1 and (uncertainty.row_freedom is not None or joint.forms[rows[0]] == "proportion"):
        p_value = result.table["p_value"].iloc[rows].max()
    elif np.isinf(freedom):
        p_value = special.chdtrc(count, statistic)
    elif count > units or count == units < len(rows):  # So few units make any further rows look implied.
        raise OptionError(f"{units:.3g} degrees of freedom are too few to test {len(rows)} rows together. Test fewer.")
    else:
        # A covariance from few units is itself uncertain, and more so for several rows (Hotelling's adjustment).
        kept = 1 - (count - 1) / units
        p_value = special.fdtrc(count, kept * freedom, kept * statistic / count)
    if "identified" in result.table and not result.table["identified"].iloc[rows].all():
        warn("NOT IDENTIFIED: the graph does not identify all of these rows, so this is no test of causal effects.")
    return pd.Series({"statistic": statistic, "df": count, "p_value": float(p_value)}, name="Wald test")


def _check_testable(joint: JointEstimates, rows: list[int]) -> None:
    """Rows of two forms may be curved functions of each other, and a test would take the curvature for evidence."""
    if joint.is_unbounded(rows):
        raise OptionError("A proportion of a total effect that may be null cannot be tested. Test the effects instead.")
    for place, part in enumerate(pairs_of(joint.result).values()):
        forms = {joint.forms[row] for row in rows if joint.pairs[row] == place}
        is_linearised = part.details.inference in ("small_sample", "sandwich", "delta") and not part.details.imputations
        if len(forms) > 1 and "proportion" in forms:
            warn("A proportion is a function of the effects, so this p-value may be wrong. Test the effects alone.")
        elif len(forms) > 1 and not is_linearised:
            warn(
                "With replicates or imputations, a test of ratios together with excess ratios or other differences "
                "may give far too small a p-value. Test each kind alone."
            )


def _uncertainty_of(result: Findings) -> Uncertainty:
    if result.details.inference == "none":
        raise OptionError("Comparing effects needs their covariance, but inference was 'none'. Estimate with another.")
    if result._uncertainty is None and result._parts:
        raise OptionError(
            "A learner that is refitted in each resample gives no covariance between exposures or outcomes. Use "
            "approach='multiply_robust', or compare rows within result.part(...)."
        )
    if result._uncertainty is None:
        raise OptionError(
            "This result was saved as version 1, which did not keep the covariance of the effects, so they cannot be "
            "compared. Estimate it again: result.study.estimate(data, **result.options)."
        )
    return with_each_pairs_own(result._uncertainty, result._parts) if result._parts else result._uncertainty


def _position(result: Findings, label: object) -> int:
    index = result.table.index
    labels, wanted = index.tolist(), tuple(label) if isinstance(label, list) else label
    if wanted in labels:
        return int(labels.index(wanted))
    if index.nlevels == 1:
        raise OptionError(f"The result has no row {label!r}. {suggest(label, labels)}")
    example = next((each for each in labels if each[-1] == label), labels[0])
    raise OptionError(f"The result has no row {label!r}. Name a row by its {listing(index.names)}, as in {example!r}.")


def positions_of(result: Findings, labels: Hashable | Iterable[Hashable]) -> list[int]:
    """An effect's name alone stands for its rows in every question."""
    index = result.table.index
    is_one = isinstance(labels, str) or (isinstance(labels, tuple) and labels in index.tolist())
    effects, rows = index.get_level_values("effect").tolist(), []
    for label in labels if isinstance(labels, Iterable) and not is_one else [labels]:
        rows += [row for row, name in enumerate(effects) if name == label] or [_position(result, label)]
    if not rows:
        raise OptionError("Name at least one row to test, as in result.test(['pnde', 'tnie']).")
    return list(dict.fromkeys(rows))


def _independent_combinations(root: Floats) -> Floats:
    """Columns that combine the rows into uncorrelated ones of variance 1, leaving out those that others imply."""
    errors = np.linalg.norm(root, axis=0)
    scale = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
    _, values, vectors = np.linalg.svd(root * scale, full_matrices=False)
    kept = values**2 > _REDUNDANT
    return np.asarray(scale[:, None] * vectors[kept].T / values[kept])
