"""Gaps that come from people leaving: once a value is missing, so are all the later ones."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from causalmed.core.arrays import Mask
from causalmed.core.notices import collecting
from causalmed.data.frames import in_rows
from causalmed.data.items import latent_nodes
from causalmed.data.sample import prepare
from causalmed.engine.compile.dropout import staying_specification
from causalmed.engine.fits.regression import Regression
from causalmed.engine.fits.specification import rows_with
from causalmed.models.table import Table
from causalmed.options.sampling import Design
from causalmed_graphs.errors import CausalMedError, DataError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline

_FEWEST_WHO_LEAVE, _MOST_ROWS, _LEVEL = 10, 50_000, 0.001
_OTHER_REMEDIES = "Give missing=Impute(), which takes gaps of any pattern"


def check_dropout(frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph) -> None:
    """Refuse gaps that are not those of people who leave."""
    stages, none = _stages(graph), np.zeros(len(frame), dtype=bool)
    for name in gaps:
        if not any(name in columns for columns in stages.values()):
            raise DataError(
                f"missing='dropout' needs {name!r} for everyone, but it is missing in "
                f"{in_rows(frame.index, gaps[name])}. "
                f"{_OTHER_REMEDIES}, or remove those rows."
            )
    gone, first_gap = none, np.full(len(frame), "", dtype=object)
    for stage, columns in stages.items():
        lacks = np.any([gaps.get(column, none) for column in columns], axis=0)
        has = frame[columns].notna().any(axis="columns").to_numpy()
        if (back := (gone | lacks) & has).any():
            earlier = [name or stage for name in dict.fromkeys(first_gap[back])]
            raise DataError(
                f"missing='dropout' is for people who leave and do not come back, but {in_rows(frame.index, back)} "
                f"have {stage!r} after a gap in {listing(earlier, 'or', 4)}. {_OTHER_REMEDIES}, or make the later "
                "values of those rows missing too."
            )
        first_gap[lacks & ~gone] = stage
        gone = gone | lacks


def _stages(graph: Graph) -> dict[str, list[str]]:
    """The columns of each node that people may leave before. With visits, a follow-up time says when they left."""
    stages = {}
    for name in graph.order:
        role, event = graph[name].role, graph.events.get(name)
        if role not in ("confounder", "competing_event") and not (event and isinstance(graph, Timeline)):
            competing = graph.competing_event if role == "outcome" and event else None
            stages[name] = list(dict.fromkeys([name, *filter(None, [event, competing.name if competing else None])]))
    return stages


def dropout_advice(frame: pd.DataFrame, gaps: Mapping[str, Mask], graph: Graph, design: Design) -> str | None:
    """What to say of dropping the incomplete rows, if they are people whose leaving follows what was measured."""
    try:
        check_dropout(frame, gaps, graph)
        with collecting(repeat=False):
            table = prepare(frame, graph, design, subset=True).table.thinned(_MOST_ROWS)
            stages = [name for name in _stages(graph) if name in gaps]
            follows = [name for name in stages if _p_value(table, gaps[name], name, graph) < _LEVEL / len(stages)]
    except CausalMedError:
        return None
    if not follows or design.by_outcome:
        return None
    remedy = "missing='impute'" if latent_nodes(graph) else "missing='dropout', which uses each person until they leave"
    return (
        f"Who lacks {listing(follows, most=4)} depends on what was measured before, so the complete rows do not stand "
        f"for everyone, and the effects may be biased. Give {remedy}."
    )


def _p_value(everyone: Table, lacks: Mask, name: str, graph: Graph) -> float:
    """The likelihood ratio test of a model of staying."""
    present = rows_with(everyone, graph.before(name))
    seen = ~lacks[present.owners]
    if (left := int(np.sum(~seen))) < _FEWEST_WHO_LEAVE or not graph.before(name):
        return 1.0
    fit = Regression(staying_specification(graph, name, replace(present, weights=np.ones(present.size)), seen))
    fitted = fit.family.log_density(fit.observed, fit.fitted()).sum()
    alike = special.xlogy(seen.sum(), seen.mean()) + special.xlogy(left, 1 - seen.mean())
    return float(special.chdtrc(fit.estimate.shape[1] - 1, 2 * (fitted - alike)))
