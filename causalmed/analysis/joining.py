"""The results of several exposures or outcomes as one: one table, and one covariance.

Each row keeps its single study's figures. The rows' correlation comes from each unit's influence on them all.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.assembly import shown_rows
from causalmed.analysis.pairs import Pair, labels_of, merged, stacked
from causalmed.core.arrays import Floats
from causalmed.core.notices import collecting, note
from causalmed.data.sample import Sample, rows_of_any
from causalmed.inference import linearisation
from causalmed.inference.estimates import compact
from causalmed.inference.units import Units
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation, compile_plans, situation_of
from causalmed.results.findings import Uncertainty
from causalmed.results.measurement import Measurement
from causalmed.results.models import FittedModel
from causalmed.results.plan import CompiledPlan
from causalmed_graphs.verdict import in_words

_LEVELS = ("exposure", "outcome", "subgroup", "active", "control", "level", "horizon")


def joined(
    study: Declaration, options: Options, parts: Mapping[Pair, Analysis], frames: Mapping[Pair, pd.DataFrame]
) -> Analysis:
    """`frames` has the first complete table of each pair."""
    results = list(parts.values())
    first, plans = results[0], {pair: part.plan for pair, part in parts.items()}
    if not all(each.index.equals(next(iter(frames.values())).index) for each in frames.values()):
        counts = dict.fromkeys(f"{part.details.rows:,} for {outcome}" for (_, outcome), part in parts.items())
        note(f"Each outcome is analysed on the rows that its own study would use: {in_words(counts)}.")
    of_all: dict[str, Any] = {
        key: dict(ChainMap(*(getattr(each.details, key) for each in results)))
        for key in ("effects", "labels", "forms", "families", "unidentified")
    }
    measured = [each.measurement for each in results if each.measurement is not None]
    checks = [part.checks.assign(**labels) for part, labels in zip(results, labels_of(parts).values(), strict=True)]
    models = {pair: {name: _described(each) for name, each in part.models.items()} for pair, part in parts.items()}
    weights = {pair: plan.weights for pair, plan in plans.items()}
    same_inference = len({each.details.inference for each in results}) == 1
    return Analysis(
        study=study,
        options=options.to_dict() | ({"inference": first.options["inference"]} if same_inference else {}),
        table=_stacked({pair: part.table for pair, part in parts.items()}),
        means=_stacked({pair: part.means for pair, part in parts.items()}),
        models=merged({pair: part.models for pair, part in parts.items()}, models),
        weights=merged({pair: part.weights for pair, part in parts.items()}, weights),
        plan=joined_plan(plans),
        details=replace(first.details, **of_all),
        versions={name: version for each in results for name, version in each.versions.items()},
        checks=pd.concat([each for each in checks if len(each)] or checks[:1], ignore_index=True),
        measurement=Measurement.joined(measured) if measured else None,
        _parts=tuple(results),
        _uncertainty=_uncertainty(parts, frames),
    )


def _described(model: FittedModel) -> str:
    """Alike for two fits of the same terms to the same rows, in whatever order the terms stand."""
    return repr((model.rows, model.coefficients.round(8).sort_index().to_dict()))


def joined_plan(plans: Mapping[Pair, CompiledPlan]) -> CompiledPlan:
    def one(key: str) -> dict[str, str]:
        by_pair = {pair: getattr(plan, key) for pair, plan in plans.items()}
        return merged(by_pair, by_pair)

    approaches = in_words(dict.fromkeys(plan.approach for plan in plans.values()))
    return CompiledPlan(approaches, one("regressions"), one("weights"), one("means"))


def _stacked(tables: Mapping[Pair, pd.DataFrame]) -> pd.DataFrame:
    found = stacked(tables, [*_LEVELS, *(name for table in tables.values() for name in table.index.names[:-1])])
    return next(iter(tables.values())) if found is None else found


def _uncertainty(parts: Mapping[Pair, Analysis], frames: Mapping[Pair, pd.DataFrame]) -> Uncertainty | None:
    own = [part._uncertainty for part in parts.values() if part._uncertainty is not None]
    compiled = [_compilation(part, frames[pair]) for pair, part in parts.items()] if len(own) == len(parts) else []
    if not compiled or not all(each.program.has_influence for each in compiled):
        return None
    everyone = rows_of_any([each.program.sample for each in compiled])
    influence = [_influence(each, everyone) for each in compiled]
    root = Units(everyone).total(np.hstack(influence))
    lengths, wanted = np.linalg.norm(root, axis=0), np.hstack([np.linalg.norm(each.within, axis=0) for each in own])
    within = root * np.divide(wanted, lengths, out=np.zeros(len(wanted)), where=lengths > 0)
    freedoms = [each.freedom for each in own if each.freedom is not None]
    by_row = [value for each in own for value in each.row_freedom or ()]
    return Uncertainty(
        pd.DataFrame(compact(within)),
        _between_tables(list(parts.values())),
        min(freedoms, default=None),
        by_row if len(by_row) == len(wanted) else None,
    )


def _compilation(part: Analysis, frame: pd.DataFrame) -> Compilation:
    graph, design, options = part.study.graph, part.study.design, Options.of(part.options)
    with collecting(repeat=False):
        return part._compilation or compile_plans(situation_of(graph, design, options, frame))


def _influence(compilation: Compilation, everyone: Sample) -> Floats:
    """(everyone's rows, the table's rows), up to a factor in each column."""
    program, effects = compilation.program, shown_rows(compilation)
    on_means = linearisation.influence_on_means(program)
    gradient = linearisation.output_gradient(program, np.linalg.norm(on_means, axis=0))
    influence = np.nan_to_num(on_means @ gradient[:, effects])
    if program.sample.frame.index.equals(everyone.frame.index):
        return influence
    placed = np.zeros((everyone.table.size, len(effects)))
    placed[everyone.frame.index.get_indexer(program.sample.frame.index)] = influence
    return placed


def _between_tables(parts: Sequence[Analysis]) -> pd.DataFrame | None:
    """The pairs were analysed on the same imputed tables, so their roots stand side by side."""
    count = max((len(part._between_tables) for part in parts if part._between_tables is not None), default=0)
    roots = [
        np.zeros((count, len(part.table))) if part._between_tables is None else part._between_tables for part in parts
    ]
    return pd.DataFrame(compact(np.hstack(roots))) if count else None
