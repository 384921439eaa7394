"""One screen, from the user's data to its table."""

import os
from typing import Literal

import numpy as np
import pandas as pd

from causalmed.core.arrays import Positions
from causalmed.core.notices import collecting, note, warn
from causalmed.core.progress import progress_bar
from causalmed.data.frames import as_frame, used_columns
from causalmed.files.tables import read_table
from causalmed.missing.tables import complete_tables
from causalmed.options.analysis import Options
from causalmed.recommend.compilation import situation_of
from causalmed.recommend.concerns import COMMON, sample_concerns
from causalmed.recommend.situation import sample_of
from causalmed.screening.associations import ExposureEffect, OutcomeEffect
from causalmed.screening.candidates import Candidates, candidates_of
from causalmed.screening.discoveries import CompositeNull, inflation, is_inflated
from causalmed.screening.models import check_can_screen, check_nodes, exposure_effect, outcome_effect
from causalmed.screening.screen import AnyStudy, Screen
from causalmed_graphs.errors import DataError, OptionError, listing
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import identify
from causalmed_graphs.nodes import Mediator
from causalmed_graphs.verdict import in_words

_COLUMNS = ("alpha", "alpha_error", "p_exposure", "beta", "beta_error", "p_outcome")
_PROBLEMS = ("", "has missing or infinite values", "is constant", "is determined by the exposure and the confounders")
# A candidate with less of its variance left than this has only rounding error left.
_DETERMINED = 1e-10


def screen(
    study: AnyStudy, data: object, candidates: object, rate: float, missing: Literal["error", "drop"]
) -> Screen[AnyStudy]:
    _check_options(data, rate, missing)
    with collecting() as notices, np.errstate(all="ignore"):
        frame = read_table(data) if isinstance(data, str | os.PathLike) else as_frame(data)
        which_rows = {key: value for key, value in study.analysis.items() if key in ("subset", "landmark")}
        graph, options = _without_mediators(study.graph), Options.of({**which_rows, "missing": missing})
        check_nodes(graph)
        given = candidates_of(candidates, frame, used_columns(graph, study.design, frame.columns))
        check_can_screen(situation_of(graph, study.design, options, None))
        labelled = frame if frame.index.is_unique else frame.reset_index(drop=True)
        (complete,) = complete_tables(labelled, graph, study.design, options).complete
        situation = situation_of(graph, study.design, options, complete)
        check_can_screen(situation)
        sample = sample_of(situation)
        assert sample is not None
        outcome, sign = outcome_effect(graph, sample)
        rows = labelled.index.get_indexer(complete.index)
        table = _coefficients(given, rows, exposure_effect(situation, sample), outcome)
        table = _with_products(table.assign(beta=sign * table["beta"]))
        _report_problems(table["problem"])
        _report_inflation(table[table["problem"] == ""], graph)
        for concern in sample_concerns(situation):
            warn(concern)
        if (share := situation.event_share) is not None and share > COMMON and graph.outcome.event is not None:
            note(
                f"As {share:.0%} of the rows have {graph.outcome.event}, α × β only ranks the candidates: hazard "
                "ratios decompose for a rare event. The tests hold. For effects, estimate the study of the chosen "
                "candidates as risks at a stated time."
            )
        if reason := identify(graph).reason("total"):
            warn(f"NOT IDENTIFIED: these are associations, and not effects of {graph.exposure.name}. {reason}")
    return Screen(
        table=table,
        rate=rate,
        rows=len(rows),
        outcome_family=str(situation.family(graph.outcome.name)),
        warnings=tuple(notices.warnings),
        notes=tuple(notices.notes),
        _study=study,
        _frame=frame,
        _candidates=given,
    )


def _check_options(data: object, rate: object, missing: object) -> None:
    if not isinstance(rate, float | np.floating) or not 0 < rate < 1:
        raise OptionError(f"rate={rate!r} is not valid: give a false discovery rate between 0 and 1, such as 0.05.")
    if isinstance(data, list | tuple) or not isinstance(missing, str) or missing not in ("error", "drop"):
        raise OptionError(
            "Screening takes one table, with missing='error' or 'drop', and cannot pool imputations. Screen the "
            "complete rows, then impute in the study of the chosen mediators."
        )


def _without_mediators(graph: Graph) -> Graph:
    """Each candidate is taken alone, so the study's own mediators have no part."""
    if not graph.mediators:
        return graph
    names = [node.name for node in graph.mediators]
    if graph.edges is not None or any(node.parents or getattr(node, "affects", None) for node in graph.nodes):
        raise OptionError(f"Screening takes each candidate alone. Declare the study without {listing(names)}.")
    if graph.outcome.formula:
        raise OptionError(f"Screening takes each candidate alone. Remove {listing(names)} from the study and formula.")
    note(f"Each candidate is taken alone, so {in_words(names)} had no part as a mediator of the study.")
    return Graph(node for node in graph.nodes if not isinstance(node, Mediator))


def _coefficients(
    candidates: Candidates, rows: Positions, exposure: ExposureEffect, outcome: OutcomeEffect
) -> pd.DataFrame:
    figures, problems = [], []
    with progress_bar(len(candidates.names), None, "Candidates") as advance:
        for block in candidates.blocks(rows):
            # Subtracting a value, and not the mean, leaves a constant exactly 0.
            block -= block[0].copy()
            varies = block.any(axis=0)
            block -= (centre := block.mean(axis=0))
            alpha, unexplained = exposure(block)
            beta = outcome(block)
            determined = ~((unexplained > _DETERMINED) & np.isfinite(beta.p_value))
            problems.append(np.select([~np.isfinite(centre), ~varies, determined], [1, 2, 3], 0))
            figures.append(np.where(problems[-1] > 0, np.nan, np.array([*alpha, *beta])).T)
            advance(block.shape[1])
    table = pd.DataFrame(np.vstack(figures), candidates.names, _COLUMNS)
    return table.assign(problem=np.array(_PROBLEMS, dtype=object)[np.concatenate(problems)])


def _with_products(table: pd.DataFrame) -> pd.DataFrame:
    tested = (table["problem"] == "").to_numpy()
    if not tested.any():
        first = f"{table.index[0]!r} {table['problem'].iloc[0]}"
        raise DataError(f"No candidate can be tested: for example, {first}. Fill in or remove such values.")
    q_values = np.full(len(table), np.nan)
    q_values[tested] = CompositeNull(*table.loc[tested, ["p_exposure", "p_outcome"]].to_numpy().T).q_values()
    columns = {
        "estimate": table["alpha"] * table["beta"],
        "std_error": np.hypot(table["alpha"] * table["beta_error"], table["beta"] * table["alpha_error"]),
        "p_exposure": table["p_exposure"],
        "p_outcome": table["p_outcome"],
        "p_value": np.maximum(table["p_exposure"], table["p_outcome"]),
        "q_value": q_values,
    }
    return pd.DataFrame(columns | {name: table[name] for name in ("alpha", "beta", "problem")})


def _report_problems(problems: pd.Series) -> None:
    for problem in _PROBLEMS[1:]:
        if len(names := problems.index[problems == problem]):
            shown = listing(names.tolist(), most=5)
            warn(
                f"{len(names):,} of the {len(problems):,} candidates could not be tested, since each {problem}: "
                f"{shown}. They stay in the table, with no figures."
            )


def _report_inflation(tested: pd.DataFrame, graph: Graph) -> None:
    """An exposure may truly move most candidates, but most of them cannot each move the outcome."""
    with_exposure, with_outcome = tested["p_exposure"].to_numpy(), tested["p_outcome"].to_numpy()
    if is_inflated(with_outcome):
        warn(
            f"The candidates' tests are inflated, by a factor of {inflation(with_outcome):.1f} for "
            f"{graph.outcome.name} and {inflation(with_exposure):.1f} for {graph.exposure.name}, so many of those "
            f"chosen may be false. Something that they share, such as a batch or a cell type, is probably left out. "
            "Declare it as a Confounder. If it was not recorded, add the candidates' first few principal components "
            "to the data and declare those, until the inflation is near 1."
        )
    elif is_inflated(with_exposure):
        note(
            f"The tests for {graph.exposure.name} are inflated by a factor of {inflation(with_exposure):.1f}. It may "
            "truly move many candidates. If instead it goes with a batch, declare that as a Confounder."
        )
