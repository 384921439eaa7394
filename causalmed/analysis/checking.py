"""Checks a result's working models, and gives it the table, the points to draw and the warnings."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.arrays import Array
from causalmed.core.notices import collecting, note, warn
from causalmed.diagnostics.diagnosis import Diagnosis, Verdict
from causalmed.diagnostics.refit import CANNOT_FIT, Refit, effect_key
from causalmed.engine.integration.tuning import coarse_integrals
from causalmed.options.analysis import Options
from causalmed.results.checks import checks_table
from causalmed_graphs.errors import ModelWarning

_MOST_ROWS, _MANY_CLUSTERS, _MOST_PANELS = 250_000, 1000, 6


def with_checks(result: Analysis, tables: Sequence[pd.DataFrame], observed: Array | None = None) -> Analysis:
    """The result with its checks. `tables` are the complete ones that it was estimated from."""
    try:
        # A shift is wanted to a tenth of a standard error, and not to seven digits.
        with collecting(repeat=False), coarse_integrals():
            diagnosis = _typical(result, tables)
            verdicts = list(diagnosis.verdicts.values())
            points = _points(verdicts)
    except CANNOT_FIT as error:
        reason = str(error)
        note(f"The working models could not be checked. {reason}")
        row = (result.study.graph.outcome.name, "all", np.nan, np.nan, False, f"Not done: {reason}")
        return replace(result, checks=checks_table([row]))
    for text in diagnosis.warnings:
        warn(text, ModelWarning)
    for text in diagnosis.concerns:
        note(text)
    if (copies := diagnosis.start.copies) is not None:
        note(
            f"Most rows are exact copies of others: {copies.max() + 1:,} of {len(copies):,} are distinct. The checks "
            "count each once, but the standard errors count them all. If they are not separate subjects, remove them."
        )
    if diagnosis.share < 1:
        note(f"The working models were checked on a random {diagnosis.start.sample.table.size:,} of the rows.")
    rows = [(v.evidence.node, v.evidence.check, v.p_value, v.shift, v.flagged, v.advice) for v in verdicts]
    return replace(result, checks=checks_table(rows), check_points=points)


def _typical(result: Analysis, tables: Sequence[pd.DataFrame]) -> Diagnosis:
    """The diagnosis of the one table; or, of the first three imputed ones, one that the majority agree with."""
    first, *others = (_diagnose(result, table) for table in tables[:2])
    if others and bool(first.warnings) != bool(others[0].warnings) and len(tables) > 2:
        return _diagnose(result, tables[2])
    return first


def _diagnose(result: Analysis, frame: pd.DataFrame) -> Diagnosis:
    study, options = result.study, Options.of(result.options)
    some = _bounded(frame, study.design.cluster or study.design.matched)
    if some is frame and result._compilation is not None:
        start = Refit(study, options, result._compilation)
    else:
        start = Refit.of(study, options, some)
    share = len(some) / len(frame)
    return Diagnosis(start, _errors(result, start, share), share).run()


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
    for index, estimate, error in zip(table.index, table["estimate"], table["std_error"], strict=True):
        labels = dict(zip(table.index.names, index if isinstance(index, tuple) else [index], strict=True))
        name = labels.pop("effect")
        key = effect_key({"horizon": horizons[0] if horizons else None, **labels}, name)
        if (position := start.positions.get(key)) is not None:
            if result.details.inference == "none":
                errors[key] = float(start.over().errors[position] * np.sqrt(share))
            else:
                errors[key] = error / estimate if start.is_ratio[position] else error
    return errors


def _points(verdicts: Sequence[Verdict]) -> pd.DataFrame | None:
    """What to draw for the flagged checks, and then for those with the most evidence."""
    ranked = sorted(verdicts, key=lambda each: (not each.flagged, each.evidence.p_value))
    panels = [(each.evidence, each.evidence.points) for each in ranked if each.evidence.points is not None]
    rows = []
    for evidence, make in panels[:_MOST_PANELS]:
        x_label, y_label, *columns = make()
        rows += [(evidence.node, evidence.check, x_label, y_label, *point) for point in zip(*columns, strict=True)]
    names = ["node", "check", "x_label", "y_label", "x", "observed", "std_error", "expected"]
    return pd.DataFrame(rows, columns=names) if rows else None
