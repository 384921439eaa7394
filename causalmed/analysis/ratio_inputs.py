"""Computes what E-values need from the data, once for each result, and keeps it with a result that is saved."""

from dataclasses import replace
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import compilations, data_of, estimate_again
from causalmed.core.notices import collecting, note, warn
from causalmed.data.sample import Sample
from causalmed.engine.fits.specification import rows_with
from causalmed.estimands.effects import is_additive
from causalmed.results.findings import RatioInputs, pairs_of
from causalmed_graphs.errors import CausalMedError, DataError

Saved = TypeVar("Saved", bound=Analysis)

# Another scale takes a second analysis, bootstrap and all, which a report and a saved file then share.
_COMPUTED: WeakKeyDictionary[Analysis, RatioInputs] = WeakKeyDictionary()


def ratio_inputs(result: Analysis, data: object) -> RatioInputs:
    """Those that were saved with the result, or else those of its data. Their notices are given again."""
    if data is not None:
        inputs = _computed(result, data)
    else:
        inputs = result._ratio_inputs or _COMPUTED.get(result) or _computed(result, None)
    if inputs.refusal:
        raise DataError(inputs.refusal)
    for text in inputs.warnings:
        warn(text)
    for text in inputs.notes:
        note(text)
    return inputs


def with_ratio_inputs(result: Saved) -> Saved:
    """The result as it is saved, so that its E-values need no data."""
    if len(pairs := pairs_of(result)) > 1:
        return replace(result, _parts=tuple(map(with_ratio_inputs, pairs.values())))
    if result._data is None:
        return result
    try:
        inputs = _COMPUTED.get(result) or _computed(result, None)
    except CausalMedError as error:
        inputs = RatioInputs(refusal=str(error))
    return replace(result, _ratio_inputs=inputs)


def _computed(result: Analysis, data: object) -> RatioInputs:
    details = result.details
    with collecting(repeat=False) as notices, np.errstate(all="ignore"):
        if details.measure == "mean":
            inputs = _of_a_measurement(result, data)
        elif is_additive(details.scale) and details.measure != "hazard":
            inputs = _on_scale(result, "ratio", data)
        elif _needs_event_share(result):
            analyses = compilations(result, data, "Without `rare`, judging whether a weighted outcome is rare")
            inputs = RatioInputs(event_share=float(np.mean([each.situation.event_share or 0 for each in analyses])))
        else:
            inputs = RatioInputs()
    warnings = tuple(str(text) for text in notices.warnings if text not in result.warnings)
    notes = tuple(text for text in notices.notes if text not in result.notes)
    inputs = replace(inputs, warnings=warnings, notes=notes)
    if data is None:
        _COMPUTED[result] = inputs
    return inputs


def _needs_event_share(result: Analysis) -> bool:
    """Neither its means nor its count of events shows whether a weighted outcome is rare."""
    details, design = result.details, result.study.design
    is_convertible = details.contrast in ("hazard ratio", "odds ratio") and not details.measured.probability
    return is_convertible and design.weights is not None and not design.by_outcome


def _on_scale(result: Analysis, scale: str, data: object) -> RatioInputs:
    """The same analysis on another scale, whose limits cannot be had from this one's."""
    table = data_of(result, data, f"Converting a {result.details.contrast}")
    again = estimate_again(result, table, scale=scale, checks=False)
    note(f"Each {result.details.contrast} was estimated again as a {again.details.contrast}, with its own interval.")
    return RatioInputs(rescaled=again.table[["estimate", "conf_low", "conf_high"]], contrast=again.details.contrast)


def _of_a_measurement(result: Analysis, data: object) -> RatioInputs:
    analyses = compilations(result, data, "Standardising the outcome")
    samples, names = [each.program.sample for each in analyses], [n.name for n in analyses[0].situation.graph.outcomes]
    is_ratio = not is_additive(result.details.scale)
    # The bound on a ratio holds only for an outcome that is never negative.
    if is_ratio and all(np.nanmin(sample.table.columns[name]) >= 0 for sample in samples for name in names):
        return RatioInputs()
    if len(names) > 1:  # Each visit has its own standard deviation.
        return replace(_on_scale(result, "standardised", data), outcome_sd=1.0)
    inputs = _on_scale(result, "additive", data) if is_ratio else RatioInputs()
    return replace(inputs, outcome_sd=float(np.sqrt(np.mean([_variance(sample, names[0]) for sample in samples]))))


def _variance(sample: Sample, name: str) -> float:
    if name in sample.latent:
        return sample.latent[name].sd ** 2
    seen = rows_with(sample.table, [name])
    return float(np.cov(seen.columns[name], aweights=seen.weights))
