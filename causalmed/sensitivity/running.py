"""What every sensitivity analysis shares: its notices, and its marks on effects that are not identified."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import starmap
from typing import Concatenate, ParamSpec

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting, warn
from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.results.indexes import index_of
from causalmed.results.pairs import PAIR_LEVELS, pairs_of
from causalmed.results.sensitivity import Sensitivity, made_from
from causalmed.sensitivity.keys import keys_of
from causalmed_graphs.errors import CausalMedError

P = ParamSpec("P")


def analysed(
    method: Callable[Concatenate[Analysis, P], Sensitivity], result: Analysis, *given: P.args, **named: P.kwargs
) -> Sensitivity:
    """Run a method, and keep what it has to say that the result has not said already."""
    if len(pairs := pairs_of(result)) > 1:
        each = {}
        for (exposure, outcome), part in pairs.items():
            try:
                each[exposure, outcome] = analysed(method, part, *given, **named)
            except CausalMedError as error:
                one = f"result.part(exposure={exposure!r}, outcome={outcome!r})"
                error.args = (f"Of {exposure} on {outcome}: {error} Each pair can be analysed alone, as {one}.",)
                raise
        return made_from(_stacked(each, result), result)
    with collecting(repeat=False) as notices, np.errstate(all="ignore"):
        found = method(result, *given, **named)
    concerns = [text for text in notices.warnings if text not in result.warnings]
    for text in concerns:
        warn(text)
    found = replace(found, notes=(*concerns, *(text for text in notices.notes if text not in result.notes)))
    return made_from(_marked(found, result.details.unidentified), result)


def _stacked(each: Mapping[tuple[str, str], Sensitivity], result: Analysis) -> Sensitivity:
    """The analyses of several exposures or outcomes as one, with the levels that tell them apart in the result."""
    levels = [level for level in PAIR_LEVELS if level in result.table.index.names]
    (pair, first), *_ = each.items()
    leading = ["effect"] if "r_outcome" in first.table.index.names else []

    def stacked(tables: list[pd.DataFrame | None]) -> pd.DataFrame:
        given = {pair: table for pair, table in zip(each, tables, strict=True) if table is not None and len(table)}
        if not given:
            return first.table.iloc[:0]
        keys = [dict(zip(PAIR_LEVELS, pair, strict=True)) | key for pair in given for key in keys_of(given[pair])]
        own = {name: None for key in keys for name in key if name not in PAIR_LEVELS}
        # The levels that the result has keep its order, unless the analysis puts the effect first.
        shared = [name for name in result.table.index.names if name in (*levels, *own)]
        names = dict.fromkeys([*leading, *shared, *own])
        return pd.concat(given.values()).set_axis(index_of([{n: key.get(n, "") for n in names} for key in keys]))

    def of(exposure: str, outcome: str) -> str:
        return f"{result.study.graph[exposure].title} on {result.study.graph[outcome].title}"

    notes = {
        text: [pair for pair in each if text in each[pair].notes] for found in each.values() for text in found.notes
    }
    told = [
        text if len(own) == len(each) else f"Of {', '.join(starmap(of, own))}: {text}" for text, own in notes.items()
    ]
    robustness = stacked([found.robustness for found in each.values()])
    return replace(
        first,
        title=min((found.title for found in each.values()), key=lambda title: NOT_IDENTIFIED not in title),
        table=stacked([found.table for found in each.values()]),
        robustness=robustness if len(robustness) else None,
        interpretation=" ".join(f"Of {of(*pair)}: {found.interpretation}" for pair, found in each.items()),
        notes=(*told, f"The plot is of {of(*pair)}. For another pair's, take result.part() first."),
    )


def _marked(found: Sensitivity, unidentified: Mapping[str, str]) -> Sensitivity:
    """An effect that the graph does not identify stays marked as such."""
    if "effect" not in found.table.index.names:
        return found
    names = found.table.index.get_level_values("effect")
    if not (reasons := dict.fromkeys(unidentified[name] for name in names if name in unidentified)):
        return found
    return replace(
        found,
        title=f"{NOT_IDENTIFIED}: {found.title}",
        table=found.table.assign(identified=~names.isin(list(unidentified))),
        notes=(f"The graph does not identify all of these effects. {' '.join(reasons)}", *found.notes),
    )
