"""Comparisons and joint tests of a result's rows."""

from collections.abc import Hashable, Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arrays import Array
from causalmed.core.notices import warn
from causalmed.inference import intervals
from causalmed.inference.rubin import barnard_rubin, missing_information
from causalmed.results.findings import Findings
from causalmed.results.pairs import pairs_of, part_of_row
from causalmed.results.uncertainty import Uncertainty
from causalmed_graphs.errors import OptionError, listing, suggest

# A combination of standardised rows with less variance than this is an identity, such as te = pnde + tnie.
_REDUNDANT = 1e-9


def covariance(result: Findings) -> pd.DataFrame:
    table, root = result.table, whole_root(uncertainty_of(result))
    if result.replicates is not None:
        values = result.replicates.to_numpy()
        root = (values - values.mean(axis=0)) / np.sqrt(len(values) - 1)
    else:
        root = root * np.where(are_ratios(result), table["estimate"], 1)
    # Each row keeps the table's standard error, which for some proportions is not the spread of the replicates.
    lengths = np.linalg.norm(root, axis=0)
    root = root * (table["std_error"].to_numpy() / np.where(lengths > 0, lengths, 1))
    return pd.DataFrame(root.T @ root, table.index, table.index)


def contrast(result: Findings, first: Hashable, second: Hashable) -> pd.Series:
    uncertainty_of(result)
    rows = [_position(result, first), _position(result, second)]
    _check_comparable(result, rows)
    (part, own_first), (other, own_second) = (part_of_row(result, row) for row in rows)
    operator = "/" if are_ratios(result)[rows[0]] else "-"
    if part is other:  # A pair's own result has its replicates.
        found = combination(part, [(own_first, 1.0), (own_second, -1.0)])
    else:
        found = combination(result, [(first, 1.0), (second, -1.0)])
    return found.rename(f"{first} {operator} {second}")


def combination(result: Findings, terms: Iterable[tuple[Hashable, float]]) -> pd.Series:
    """A sum of rows of one form, each with its coefficient. Ratios are combined on the log scale."""
    uncertainty, table = uncertainty_of(result), result.table
    labels, coefficients = zip(*terms, strict=True)
    rows = [_position(result, label) for label in labels]
    is_ratio, signs = are_ratios(result)[rows[:1]], np.array(coefficients)[:, None]
    with np.errstate(all="ignore"):
        centre = intervals.working(table["estimate"].to_numpy()[rows], is_ratio) @ signs
        estimate = np.exp(centre) if is_ratio[0] else centre
        error = np.linalg.norm(whole_root(uncertainty)[:, rows] @ signs, axis=0)
        if error[0] <= 1e-7 * np.linalg.norm(whole_root(uncertainty)[:, rows]):
            # The models make the two rows one and the same, so their difference is rounding error.
            figures = dict(zip(table.columns, [estimate[0], 0.0, estimate[0], estimate[0], np.nan], strict=False))
        elif (own := _own_row(result, rows, signs, centre[0])) is not None:
            figures = own
        elif result.replicates is not None:
            draws = intervals.working(result.replicates.to_numpy()[:, rows], is_ratio) @ signs
            limits = intervals.natural(replicate_limits(result, centre, draws, result.details.level), is_ratio)
            spread = np.std(np.exp(draws) if is_ratio[0] else draws, ddof=1)
            figures = dict(zip(table.columns, [estimate[0], spread, *np.ravel(limits)], strict=False))
        else:
            share = share_from_imputation(uncertainty, rows, signs)
            freedom = freedom_of(result, rows, share, 1)
            limits = intervals.natural(intervals.wald(centre, error, result.details.level, freedom), is_ratio)
            spread = error[0] * estimate[0] if is_ratio[0] else error[0]
            figures = dict(zip(table.columns, [estimate[0], spread, *np.ravel(limits)], strict=False))
            if uncertainty.between is not None and np.isfinite(complete := uncertainty.freedom_of(rows)):
                figures["missing_information"] = float(missing_information(share, freedom, complete))
    if _unbounded(result, rows):
        figures |= {"std_error": np.nan, "conf_low": -np.inf, "conf_high": np.inf, "p_value": np.nan}
    if "identified" in table:
        figures["identified"] = bool(table["identified"].iloc[rows].all())
    return pd.Series(figures, table.columns)


def _own_row(result: Findings, rows: list[int], signs: Array, centre: float) -> dict[str, float] | None:
    """The row that a combination comes to, as te - pnde does to tnie, where each row's limits have their own shape."""
    uncertainty, table, is_ratio = uncertainty_of(result), result.table, are_ratios(result)
    if uncertainty.row_freedom is None:
        return None
    columns = np.vstack([intervals.working(table["estimate"].to_numpy(), is_ratio), whole_root(uncertainty)])
    wanted, forms = np.vstack([[centre], columns[1:, rows] @ signs]), np.array(forms_of(result))
    for sign in (1, -1):
        same = np.linalg.norm(columns - sign * wanted, axis=0) < 1e-5 * np.linalg.norm(wanted[1:])
        for row in np.flatnonzero(same & (forms == forms[rows[0]])):
            figures = table.iloc[row].copy()
            if sign < 0:
                turned = figures[["estimate", "conf_high", "conf_low"]].to_numpy(float)
                figures[["estimate", "conf_low", "conf_high"]] = 1 / turned if is_ratio[row] else -turned
                figures["std_error"] /= turned[0] ** 2 if is_ratio[row] else 1
            return dict(zip(table.columns, figures, strict=True))
    return None


def joint_test(result: Findings, labels: Hashable | Iterable[Hashable]) -> pd.Series:
    uncertainty, rows = uncertainty_of(result), positions_of(result, labels)
    if _unbounded(result, rows):
        raise OptionError("A proportion of a total effect that may be null cannot be tested. Test the effects instead.")
    centre = intervals.working(result.table["estimate"].to_numpy(), are_ratios(result))[rows]
    combinations = _independent_combinations(uncertainty.within.to_numpy()[:, rows])
    if not (count := combinations.shape[1]):
        raise OptionError("The models make these rows exactly null, so there is nothing to test.")
    if count >= len(uncertainty.within) and count < len(rows) and result.replicates is not None:
        raise OptionError(f"There are too few replicates to test {len(rows)} rows together. Use more, or test fewer.")
    # After imputation this is D1 (Li, Raghunathan and Rubin 1991), which pools the rows' missing information.
    share = share_from_imputation(uncertainty, rows, combinations)
    statistic = (1 - share) * float(np.sum((centre @ combinations) ** 2))
    freedom = freedom_of(result, rows, share, count)
    if count == 1 and uncertainty.row_freedom is not None:
        p_value = result.table["p_value"].iloc[rows].max()
    elif np.isinf(freedom):
        p_value = special.chdtrc(count, statistic)
    else:
        # A covariance from few units is itself uncertain, and more so for several rows (Hotelling's adjustment).
        units = uncertainty.freedom_of(rows)
        if count > units:
            raise OptionError(
                f"{units:.3g} degrees of freedom are too few to test {count} effects together. Test fewer."
            )
        kept = 1 - (count - 1) / units
        p_value = special.fdtrc(count, kept * freedom, kept * statistic / count)
    if "identified" in result.table and not result.table["identified"].iloc[rows].all():
        warn("NOT IDENTIFIED: the graph does not identify all of these rows, so this is no test of causal effects.")
    return pd.Series({"statistic": statistic, "df": count, "p_value": float(p_value)}, name="Wald test")


def uncertainty_of(result: Findings) -> Uncertainty:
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
    return result._uncertainty


def whole_root(uncertainty: Uncertainty) -> Array:
    return np.vstack([each.to_numpy() for each in (uncertainty.within, uncertainty.between) if each is not None])


def forms_of(result: Findings) -> list[str]:
    parts = pairs_of(result).values()
    return [part.details.forms[name] for part in parts for name in part.table.index.get_level_values("effect")]


def are_ratios(result: Findings) -> Array:
    return np.array([form == "ratio" for form in forms_of(result)])


def _unbounded(result: Findings, rows: list[int]) -> bool:
    return bool(np.isinf(result.table["conf_low"].iloc[rows]).any())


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


def _check_comparable(result: Findings, rows: list[int]) -> None:
    first, second = result.table.index[rows].tolist()
    if first == second:
        raise OptionError(f"Both rows are {first!r}. Name two different rows.")
    forms = [forms_of(result)[row] for row in rows]
    if forms[0] != forms[1]:
        raise OptionError(f"{first!r} is a {forms[0]} and {second!r} is a {forms[1]}. Compare two rows of one kind.")


def replicate_limits(result: Findings, centre: Array, draws: Array, level: float) -> intervals.Limits:
    details, freedom = result.details, uncertainty_of(result).freedom
    if details.interval == "bca":
        warn("A result does not keep what BCa's acceleration needs, so this interval is corrected for bias alone.")
    limits_at = partial(intervals.from_replicates, centre, draws, str(details.interval))
    return intervals.expanded(limits_at, level, freedom or np.inf, rescaled=details.strata is not None)


def _independent_combinations(root: Array) -> Array:
    """Columns that combine the rows into uncorrelated ones of variance 1, leaving out those that others imply."""
    errors = np.linalg.norm(root, axis=0)
    scale = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
    _, values, vectors = np.linalg.svd(root * scale, full_matrices=False)
    kept = values**2 > _REDUNDANT
    return np.asarray(scale[:, None] * vectors[kept].T / values[kept])


def share_from_imputation(uncertainty: Uncertainty, rows: list[int], combinations: Array) -> float:
    if uncertainty.between is None:
        return 0.0
    between = np.sum((uncertainty.between.to_numpy()[:, rows] @ combinations) ** 2)
    return float(between / np.sum((whole_root(uncertainty)[:, rows] @ combinations) ** 2))


def freedom_of(result: Findings, rows: list[int], share: float, count: int) -> float:
    complete, imputations = uncertainty_of(result).freedom_of(rows), result.details.imputations
    return complete if imputations is None else float(barnard_rubin(share, count * (imputations - 1), complete))
