"""Checks a result: its estimates, and its working models, which gives it a table, points to draw and warnings."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.arrays import Mask
from causalmed.core.notices import collecting, note, warn
from causalmed.core.progress import doing
from causalmed.diagnostics import natural_course, outliers, wording
from causalmed.diagnostics.diagnosis import Diagnosis, Verdict
from causalmed.diagnostics.evidence import Evidence
from causalmed.diagnostics.outliers import Outliers
from causalmed.diagnostics.refit import CANNOT_FIT, Refit, effect_key
from causalmed.engine.integration.tuning import coarse_integrals
from causalmed.options.analysis import Options
from causalmed.results.findings import checks_table
from causalmed.results.rows import keys_of
from causalmed_graphs.errors import ModelWarning

_MOST_ROWS, _MANY_CLUSTERS, _MOST_PANELS = 250_000, 1000, 6


def caution(result: Analysis) -> None:
    """The warnings that follow from the estimates themselves."""
    details = result.details
    if not result.identified:
        warn(
            f"NOT IDENTIFIED: the graph does not identify {', '.join(details.unidentified)}, so these are not "
            f"causal effects. {' '.join(dict.fromkeys(details.unidentified.values()))}"
        )
    means = result.means["estimate"]
    if details.measured.probability and not means.between(0, 1).all():
        warn(
            f"Some estimated {details.measure} values lie outside 0 to 1 ({means.min():.3g} to {means.max():.3g}), "
            "so a model is extrapolating. Use a logistic or Cox model, or values nearer the data."
        )
    # The means share their points, so an effect's own error is smaller still.
    visible = np.nan_to_num(0.05 * result.means["std_error"].min(), nan=0.01 * np.ptp(means))
    if details.integration_error and details.integration_error > visible:
        warn(
            f"The integration error, {details.integration_error:.2g}, is large enough to show in the effects. "
            "Smoother formulas, or fewer non-normal mediators, would reduce it."
        )


def with_checks(result: Analysis, tables: Sequence[pd.DataFrame], observed: Mask | None = None) -> Analysis:
    """The result with its checks. `observed` says which rows of its tables have no imputed value, if any has."""
    try:
        # A shift is wanted to a tenth of a standard error, and not to seven digits.
        with doing("Checking the models"), collecting(repeat=False), coarse_integrals():
            diagnosis, outlying = _diagnose(result, tables, observed)
            verdicts = list(diagnosis.verdicts.values())
            points = _points(verdicts)
    except CANNOT_FIT as error:
        rows = "" if observed is None else f" on the {np.count_nonzero(observed):,} rows that have no gaps"
        note(f"The working models could not be checked{rows}. {error}")
        row = (result.outcome.name, "all", np.nan, np.nan, False, f"Not done{rows}: {error}")
        return replace(result, checks=checks_table([row]))
    if outlying is not None:
        verdicts.insert(0, _flag_outliers(outlying))
    for text in diagnosis.warnings:
        warn(text, ModelWarning)
    for text in diagnosis.notes:
        note(text)
    _note_rows(diagnosis.start, len(tables[0]), observed)
    found = [(v.evidence.node, v.evidence.check, v.p_value, v.shift, v.flagged, v.advice) for v in verdicts]
    return replace(result, checks=checks_table(found), check_points=points)


def _diagnose(
    result: Analysis, tables: Sequence[pd.DataFrame], observed: Mask | None
) -> tuple[Diagnosis, Outliers | None]:
    study, options, whole = result.study, Options.of(result.options), tables[0]
    units = study.design.first_cluster or study.design.matched
    frame = _bounded(whole if observed is None else whole[observed], units)
    compiled = result._compilation if frame is whole else None
    start = Refit.of(study, options, frame) if compiled is None else Refit(study, options, compiled)
    share = len(frame) / len(whole)
    errors = _errors(result, start, share)
    completed = None if observed is None else lambda: Refit.of(study, options, _bounded(whole, units))
    # A wild value would pass for a curve or a skew, so the models are judged without it.
    outlying = outliers.in_columns(start, errors)
    diagnosis = Diagnosis(start if outlying is None else outlying.without, errors, share, completed).run()
    has_influence = compiled is not None and result.details.inference in ("sandwich", "small_sample")
    if outlying is None and has_influence and not diagnosis.warnings:
        outlying = outliers.by_influence(start, errors)
    return diagnosis, outlying


def _flag_outliers(found: Outliers) -> Verdict:
    text = wording.outliers(found)
    warn(text, ModelWarning, naming=found.within.sample.frame.index[found.rows])
    graph = found.within.graph
    node = graph.declared_name(found.columns[0] if found.columns else graph.outcome.name)
    return Verdict(Evidence(node, outliers.CHECK, found.p_value), found.p_value, found.move.shift, True, text)


def _note_rows(checked: Refit, rows: int, observed: Mask | None) -> None:
    if observed is not None:
        rows = int(observed.sum())
        note(f"The working models were checked on the {rows:,} rows in which no value was imputed.")
    if rows > _MOST_ROWS:
        note(f"The working models were checked on a random {checked.sample.table.size:,} of the rows.")
    if (copies := checked.copies) is not None:
        note(
            f"Most rows are exact copies of others: {copies.max() + 1:,} of {len(copies):,} are distinct. The checks "
            "count each once, but the standard errors count them all. If they are not separate subjects, remove them."
        )


def _bounded(frame: pd.DataFrame, cluster: str | None) -> pd.DataFrame:
    """A random part of a very long table: whole clusters, if there are many."""
    if len(frame) <= _MOST_ROWS:
        return frame
    rng, share = np.random.default_rng(0), _MOST_ROWS / len(frame)
    if cluster is not None:
        codes, clusters = pd.factorize(frame[cluster])
        if len(clusters) * share >= _MANY_CLUSTERS:
            return frame[(rng.random(len(clusters)) < share)[codes]]
    return frame.iloc[np.sort(rng.choice(len(frame), _MOST_ROWS, replace=False))]


def _errors(result: Analysis, start: Refit, share: float) -> dict[Hashable, float]:
    """Each effect's standard error in the result, with ratios on the log scale; or its own, if the result has none."""
    table, horizons = result.table, start.options.horizon
    errors = {}
    for labels, estimate, error in zip(keys_of(table), table["estimate"], table["std_error"], strict=True):
        name = labels.pop("effect")
        key = effect_key({"horizon": horizons[0] if horizons else None, **labels}, name)
        if (position := start.positions.get(key)) is not None:
            if result.details.inference == "none":
                errors[key] = float(start.over().errors[position] * np.sqrt(share))
            else:
                errors[key] = error / estimate if start.program.is_ratio[position] else error
    return errors


def _points(verdicts: Sequence[Verdict]) -> pd.DataFrame | None:
    """What to draw for the flagged checks, then for those with the most evidence, and then for the natural course."""
    ranked = sorted(verdicts, key=lambda each: (not each.flagged, each.evidence.p_value))
    panels = [(each.evidence, each.evidence.points) for each in ranked if each.evidence.points is not None]
    course = [panel for panel in panels if panel[0].check == natural_course.CHECK]
    rows = []
    for evidence, make in [*[panel for panel in panels if panel not in course][:_MOST_PANELS], *course]:
        x_label, y_label, *columns = make()
        rows += [(evidence.node, evidence.check, x_label, y_label, *point) for point in zip(*columns, strict=True)]
    names = ["node", "check", "x_label", "y_label", "x", "observed", "std_error", "expected"]
    return pd.DataFrame(rows, columns=names) if rows else None
