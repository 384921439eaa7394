"""What every sensitivity analysis shares: its notices, and its marks on effects that are not identified."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Concatenate, ParamSpec

import numpy as np

from causalmed.analysis.analysis import Analysis
from causalmed.core.notices import collecting, warn
from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.results.pairs import pairs_of
from causalmed.results.sensitivity import Sensitivity, made_from
from causalmed_graphs.errors import OptionError

P = ParamSpec("P")


def analysed(
    method: Callable[Concatenate[Analysis, P], Sensitivity], result: Analysis, *given: P.args, **named: P.kwargs
) -> Sensitivity:
    """Run a method, and keep what it has to say that the result has not said already."""
    if len(pairs := pairs_of(result)) > 1:
        exposure, outcome = next(iter(pairs))
        raise OptionError(
            "A sensitivity analysis is of one exposure and one outcome. Take that pair's result first, as in "
            f"result.part(exposure={exposure!r}, outcome={outcome!r})."
        )
    with collecting(repeat=False) as notices, np.errstate(all="ignore"):
        found = method(result, *given, **named)
    concerns = [text for text in notices.warnings if text not in result.warnings]
    for text in concerns:
        warn(text)
    found = replace(found, notes=(*concerns, *(text for text in notices.notes if text not in result.notes)))
    return made_from(_marked(found, result.details.unidentified), result)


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
