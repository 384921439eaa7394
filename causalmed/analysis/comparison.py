"""Every eligible approach on the same data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.run import estimate, situations_for
from causalmed.core.notices import collecting, warn
from causalmed.core.settings import refusal
from causalmed.missing.tables import seeded
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import compile_plans
from causalmed.recommend.recommendation import for_every_pair, least_change, recommend
from causalmed.recommend.situation import Situation
from causalmed.results.findings import pairs_of
from causalmed_graphs.errors import suggest
from causalmed_graphs.verdict import in_words


class Compared(NamedTuple):
    """The fields of a `Comparison`."""

    table: pd.DataFrame
    results: Mapping[str, Analysis]
    excluded: Mapping[str, str]
    notes: tuple[str, ...]


def compare(study: Declaration, data: object, options: Options) -> Compared:
    if options.approach != "auto":
        raise refusal("compare() runs every eligible approach. Remove `approach`, or use estimate().", "approach")
    options = seeded(options)  # So that every approach gets the same imputations.
    with collecting(repeat=False), np.errstate(all="ignore"):
        situations = situations_for(study, data, options)
    verdict = for_every_pair({pair: recommend(each) for pair, each in situations.items()})
    if verdict.best is None:
        raise refusal(f"No approach can do this analysis. {least_change(list(situations.values()))}\n{verdict}")
    results: dict[str, Analysis] = {}
    failures: dict[str, Exception] = {}
    models: set[str] = set()
    for name in verdict.eligible:
        try:
            with collecting(repeat=False), np.errstate(all="ignore"):
                own = {k: v for each in situations.values() for k, v in _own_formulas(each, name).items()}
                results[name] = estimate(study, data, options.replace(approach=name, formulas=own))
            models |= own.keys()
        except Exception as error:  # A plug-in may fail in any way, and must not take the others down.
            failures[name] = error
    if not results:
        raise failures[verdict.best]
    if unused := [name for name in options.formulas if name not in models]:
        name, known = unused[0], [model for result in results.values() for model in result.models]
        raise refusal(f"`formulas` names {name!r}, which no approach fits. {suggest(name, known)}", "formulas")

    excluded = {name: f"It failed: {type(error).__name__}: {error}" for name, error in failures.items()}
    for name, reason in excluded.items():
        warn(f"The approach {name!r} is left out of the comparison. {reason}")
    for text in dict.fromkeys(text for result in results.values() for text in result.warnings):
        having = [name for name, result in results.items() if text in result.warnings]
        warn(text if len(having) == len(results) else f"{in_words(having)}: {text}")
    excluded |= {name: verdict.reasons[name] for name in verdict.excluded}
    return Compared(_stacked(results), results, excluded, _notes(results))


def _own_formulas(situation: Situation, approach: str) -> dict[str, str]:
    """Those of the user's formulas that are for this approach's models."""
    if not (formulas := situation.options.formulas):
        return {}
    bare = replace(situation, options=situation.options.replace(approach=approach, formulas={}))
    names = compile_plans(bare).program.context.formula_names
    return {name: text for name, text in formulas.items() if name in names}


def _estimand(result: Analysis) -> str:
    details = result.details
    return "natural" if details.kind == "natural" else f"interventional, {details.draw} draw"


def _estimand_of(result: Analysis, name: str) -> str:
    """An effect that sets the mediators, or leaves them out, is the same however they would be drawn."""
    effect = result.details.effects[name]
    return effect.requires if effect.requires in ("controlled", "total") and not effect.main else _estimand(result)


def _stacked(results: Mapping[str, Analysis]) -> pd.DataFrame:
    keys = max((list(result.table.index.names) for result in results.values()), key=len)
    parts = []
    for name, result in results.items():
        pairs = pairs_of(result).values()  # One outcome may have natural effects, and another only their analogues.
        estimands = [_estimand_of(each, row) for each in pairs for row in each.table.index.get_level_values("effect")]
        parts.append(result.table.reset_index().assign(approach=name, estimand=estimands))
    stacked = pd.concat(parts).set_index(["approach", *keys])
    if "identified" in stacked:  # A result that is wholly identified has no such column.
        stacked["identified"] = stacked["identified"].ne(False)
    return stacked


def _notes(results: Mapping[str, Analysis]) -> tuple[str, ...]:
    groups: dict[str, list[str]] = {}
    for name, result in results.items():
        groups.setdefault(_estimand(result), []).append(name)
    notes = []
    if len(groups) > 1:
        each = "; ".join(f"{in_words(names)}: {estimand}" for estimand, names in groups.items())
        notes.append(
            f"The estimands differ ({each}). A marginal draw takes the mediators from the whole population, so "
            "those rows need not agree with the others even when every model is right."
        )
    if any(pair.details.measure == "relative hazard" for each in results.values() for pair in pairs_of(each).values()):
        notes.append(
            "A hazard ratio depends on what its model conditions on, so the approaches agree only for a rare "
            "event. Give a `horizon` to compare like with like."
        )
    return tuple(notes)
