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
from causalmed.analysis.pairs import Pair, labels_of, merged
from causalmed.core.arrays import Array
from causalmed.core.notices import collecting, note
from causalmed.data.sample import Sample, rows_of_any
from causalmed.engine.compile.program import Program
from causalmed.inference import linearisation
from causalmed.inference.estimates import compact
from causalmed.inference.units import Units
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import compile_plans, situation_of
from causalmed.results.indexes import index_of
from causalmed.results.measurement import Measurement
from causalmed.results.plan import CompiledPlan
from causalmed.results.uncertainty import Uncertainty
from causalmed_graphs.verdict import in_words

_LEVELS = ("exposure", "outcome", "subgroup", "active", "control", "level", "horizon")


def joined(
    study: Declaration, options: Options, parts: Mapping[Pair, Analysis], frames: Mapping[Pair, pd.DataFrame]
) -> Analysis:
    """`frames` has the first complete table of each pair."""
    results = list(parts.values())
    first, plans = results[0], {pair: part.plan for pair, part in parts.items()}
    _note_rows(parts, frames)
    details = first.details
    for key in ("effects", "labels", "forms", "families", "unidentified"):
        of_all: dict[str, Any] = {key: dict(ChainMap(*(getattr(each.details, key) for each in results)))}
        details = replace(details, **of_all)
    measured = [each.measurement for each in results if each.measurement is not None]
    checks = [part.checks.assign(**labels) for part, labels in zip(results, labels_of(parts).values(), strict=True)]
    return Analysis(
        study=study,
        options={**options.to_dict(), "inference": first.options["inference"]}
        if len({each.details.inference for each in results}) == 1
        else options.to_dict(),
        table=_stacked({pair: part.table for pair, part in parts.items()}),
        means=_stacked({pair: part.means for pair, part in parts.items()}),
        models=merged(
            {pair: part.models for pair, part in parts.items()},
            {pair: _models_described(part) for pair, part in parts.items()},
        ),
        weights=merged(
            {pair: part.weights for pair, part in parts.items()}, {pair: plan.weights for pair, plan in plans.items()}
        ),
        plan=joined_plan(plans),
        details=details,
        versions={name: version for each in results for name, version in each.versions.items()},
        checks=pd.concat([each for each in checks if len(each)] or checks[:1], ignore_index=True),
        measurement=Measurement.joined(measured) if measured else None,
        _parts=tuple(results),
        _uncertainty=_uncertainty(parts, frames),
    )


def _models_described(part: Analysis) -> dict[str, str]:
    """Alike for two fits of the same terms to the same rows, in whatever order the terms stand."""
    return {
        name: repr((model.rows, model.coefficients.round(8).sort_index().to_dict()))
        for name, model in part.models.items()
    }


def joined_plan(plans: Mapping[Pair, CompiledPlan]) -> CompiledPlan:
    def one(key: str) -> dict[str, str]:
        by_pair = {pair: getattr(plan, key) for pair, plan in plans.items()}
        return merged(by_pair, by_pair)

    approaches = in_words(dict.fromkeys(plan.approach for plan in plans.values()))
    return CompiledPlan(approaches, one("regressions"), one("weights"), one("means"))


def _stacked(tables: Mapping[Pair, pd.DataFrame]) -> pd.DataFrame:
    """A level that only some pairs have, such as a horizon, is blank in the others."""
    keys = [
        {**labels, **row}
        for table, labels in zip(tables.values(), labels_of(tables).values(), strict=True)
        for row in table.index.to_frame().to_dict("records")
    ]
    names = list(dict.fromkeys(str(name) for key in keys for name in key))
    names.sort(key=lambda name: _LEVELS.index(name) if name in _LEVELS else len(_LEVELS) + (name in ("effect", "mean")))
    stacked = pd.concat(tables.values(), ignore_index=True)
    if "identified" in stacked:  # A result that is wholly identified has no such column.
        stacked["identified"] = stacked["identified"].ne(False)
    return stacked.set_axis(index_of([{name: key.get(name, "") for name in names} for key in keys]))


def _note_rows(parts: Mapping[Pair, Analysis], frames: Mapping[Pair, pd.DataFrame]) -> None:
    first, *others = frames.values()
    if not all(each.index.equals(first.index) for each in others):
        counts = dict.fromkeys(f"{part.details.rows:,} for {outcome}" for (_, outcome), part in parts.items())
        note(f"Each outcome is analysed on the rows that its own study would use: {in_words(counts)}.")


def _uncertainty(parts: Mapping[Pair, Analysis], frames: Mapping[Pair, pd.DataFrame]) -> Uncertainty | None:
    own = [part._uncertainty for part in parts.values() if part._uncertainty is not None]
    programs = [_program(part, frames[pair]) for pair, part in parts.items()] if len(own) == len(parts) else []
    if not programs or any("sandwich" in step.objections for program in programs for step in program.steps):
        return None
    design = programs[0].context.design
    everyone = rows_of_any([program.sample for program in programs], design)
    influence = [_influence(part, program, everyone) for part, program in zip(parts.values(), programs, strict=True)]
    root = Units(everyone, design).total(np.hstack(influence))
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


def _program(part: Analysis, frame: pd.DataFrame) -> Program:
    if part._compilation is not None:
        return part._compilation.program
    with collecting(repeat=False):
        return compile_plans(situation_of(part.study.graph, part.study.design, Options.of(part.options), frame)).program


def _influence(part: Analysis, program: Program, everyone: Sample) -> Array:
    """(everyone's rows, the table's rows), up to a factor in each column."""
    on_means = linearisation.influence_on_means(program)
    gradient = linearisation.output_gradient(program, np.linalg.norm(on_means, axis=0))
    shown = set(part.table.index.get_level_values("effect"))
    effects = [k for k, row in enumerate(program.rows) if row.form and row.name in shown]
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
