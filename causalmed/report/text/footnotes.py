"""What stands beside the numbers of a result: its alert, its warnings, the notes on its table, and its checks."""

from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.words import all_of, counted, joined, small
from causalmed.estimands.effects import is_additive
from causalmed.report.text import estimand, sampling
from causalmed.report.text.answers import Answer, Estimate
from causalmed.report.text.coefficients import adjusted_for
from causalmed.report.text.pairs import of_each_pair
from causalmed.results import variables
from causalmed.results.details import Details
from causalmed.results.findings import Findings, pairs_of
from causalmed.results.rows import plain_labels
from causalmed_graphs.verdict import in_words

Verdict: TypeAlias = Literal["flagged", "not done", "no sign of misfit", "misfit that matters little", "unresolved"]


def alert(result: Findings) -> str:
    """Empty for a result that the graph identifies."""
    if result.identified:
        return ""
    reasons = " ".join(dict.fromkeys(result.details.unidentified.values()))
    return f"{NOT_IDENTIFIED}: the graph does not identify the marked rows, so they are not causal effects. {reasons}"


def warnings(result: Findings) -> list[str]:
    """All but the one that `alert` gives."""
    return [words for words in result.warnings if result.identified or not words.startswith(NOT_IDENTIFIED)]


def analogue_mark(details: Details) -> str:
    """What a star means in a figure."""
    return f"* Randomised analogue ({details.draw} draw)"


def analogue_note(details: Details) -> str:
    return f"Randomised analogue: mediators are {estimand.how_drawn(details)}."


def control_note(result: Findings) -> str:
    return f"The controlled effect holds {estimand.held(result)}."


def absent(result: Findings) -> Iterator[str]:
    unidentified = result.details.unidentified
    for reason in dict.fromkeys(unidentified.values()) if result.identified else ():
        rows = [name for name, why in unidentified.items() if why == reason]
        yield f"Not identified, so not shown: {in_words(rows, 20)}. {reason}"


def absent_in_words(result: Findings) -> str:
    """The contrasts that the graph does not identify, by their labels."""
    effects = [result.details.effects[name] for name in result.details.unidentified]
    shown = [effect for effect in effects if effect.kind == "contrast"] or effects
    return in_words((small(variables.effect_label(result.graph, effect)) for effect in shown), 20)


def _comparison_note(result: Findings) -> Iterator[str]:
    what = {"subgroup": "one subgroup"} | dict.fromkeys(variables.moderators_of(result), "one value of a moderator")
    if keys := dict.fromkeys(words for key, words in what.items() if key in result.table.index.names):
        ratios = "" if is_additive(result.scale) else ", or for a ratio, the ratio of their ratios"
        yield f"A row for {' or '.join(keys)} against another is the difference between their estimates{ratios}."


def proportion_notes(result: Findings, answers: Sequence[Answer], *, shown: bool = False) -> Iterator[str]:
    """Why a proportion is left out; or, where the user asked for it, why it is not to be trusted."""
    reasons = {
        "null total": f"the total {estimand.noun(result)} may be nil",
        "opposed": "the direct and indirect effects differ in sign",
    }
    faults = {e.omitted for answer in answers for e in answer.estimates.values() if not e.effect.shares}
    if why := " or ".join(words for fault, words in reasons.items() if fault in faults):
        since = "where" if len(answers) > 1 else "since"
        yield f"The proportion mediated {'means little' if shown else 'is not shown'} {since} {why}."


def table_notes(result: Findings, answers: Sequence[Answer], estimates: Sequence[Estimate]) -> Iterator[str]:
    """What a reader needs to understand a table of these estimates, and why rows are absent from it."""
    details, graph = result.details, result.graph
    shown = [e.effect for e in estimates]
    aimed_at = details.effects.values()
    if details.control and any(effect.controlled for effect in shown):
        yield control_note(result)
    yield from _comparison_note(result)
    yield from absent(result)
    yield from proportion_notes(result, answers)
    is_split = any(effect.natural for effect in aimed_at) and not plain_labels(result)
    if is_split and not any(effect.controlled for effect in aimed_at):
        yield f"The {details.approach} approach gives no controlled effect or four-way decomposition here."
    is_joint = len(graph.mediators) > 1 and any(effect.natural for effect in shown)
    if is_joint and not any(effect.part_of for effect in aimed_at):
        why = estimand.verdict(result).reason("via") or f"The {details.approach} approach does not split it here."
        yield f"The indirect effect is through all the mediators jointly. {why}"
    if any(e.std_error == 0 for e in estimates):
        yield "A row with a standard error of 0 is ruled out by the models, not estimated from the data."


def method_notes(result: Findings) -> Iterator[str]:
    """What was chosen for the user, and how the computation went."""
    for summary in result.weights.values():
        size = f"{summary.effective_size:,.0f} from {counted(summary.rows, 'row')}"
        truncated = f"; {summary.truncated:,} were truncated" if summary.truncated else ""
        yield f"The {summary.name} leave an effective sample size of {size}{truncated}."
    if (error := result.details.integration_error) is not None:
        yield f"Sobol points left an integration error of {error:.1g} in the means."
    yield from result.notes
    timed = (part for part in pairs_of(result).values() if part.options.get("horizon") is not None)
    for outcome in {part.outcome.name: None for part in timed if variables.time_unit(part) is None}:
        yield f"The time has no unit here. Give it one, as in Outcome({outcome!r}, ..., unit='years')."


def why(result: Findings) -> str:
    return f"The analysis uses {result.details.approach_title}. {result.details.approach_reason}"


def paper_notes(result: Findings, cells: Sequence[tuple[Answer, Estimate]]) -> Iterator[str]:
    """Those of a table that must stand alone."""
    details, effects = result.details, [e.effect for _, e in cells]
    interval = "" if details.inference == "none" else f", with its {estimand.coverage(details)} confidence interval"
    exceptions = joined(
        " and ",
        "proportions" if any(effect.kind == "proportion" for effect in effects) else "",
        "excess ratios" if any(effect.part for effect in effects) and not is_additive(details.scale) else "",
    )
    apart = f" (other than {exceptions})" if exceptions else ""
    yield f"Each estimate{apart} is the {estimand.scale(result)}{interval}."
    yield f"Estimates are {estimand.population(result, 'observation')}."
    if confounders := in_words(adjusted_for(result), 12):
        yield f"Adjusted for {confounders}."
    if len(details.visits) > 1 and details.lags != 0:
        yield "Each measurement was modelled on earlier ones."
    if details.subset:
        yield f"Restricted to {variables.condition(result, details.subset)}."
    if result.study.design.weights:
        yield "Weighted by the sampling weights."
    yield f"Estimated by {details.approach_title}, with {sampling.inference(details)}."
    if details.control and any(effect.controlled for effect in effects):
        yield control_note(result)
    if not is_additive(details.scale) and any(effect.kind == "proportion" for effect in effects):
        yield f"A proportion is a share of the total excess {details.contrast} (the ratio less 1)."
    is_shown = any(e.omitted in ("null total", "opposed") for _, e in cells)
    yield from proportion_notes(result, list({id(answer): answer for answer, _ in cells}.values()), shown=is_shown)
    if any(effect.analogue for effect in effects):
        yield f"* {analogue_note(details)}"
    if any(e.among_ratios for _, e in cells):
        yield "† A difference, not a ratio."
    if result.identified and details.unidentified:
        yield f"The assumed graph does not identify the {absent_in_words(result)}."


def verdicts(checks: pd.DataFrame) -> list[Verdict]:
    """A misfit matters little only if mending it is known to move no effect by a standard error."""
    cases: dict[Verdict, pd.Series] = {
        "flagged": checks["flagged"].astype(bool),
        "not done": checks["p_value"].isna(),
        "no sign of misfit": checks["p_value"] >= 0.05,
        "misfit that matters little": checks["shift"] < 1,
    }
    return cast(list[Verdict], np.select(list(cases.values()), list(cases), "unresolved").tolist())


def models_with(result: Findings, verdict: Verdict) -> str:
    """The nodes that have a check with this verdict. A flagged node's other faults are part of that."""
    found = list(zip(result.checks["node"], verdicts(result.checks), strict=True))
    nodes = [node for node, own in found if own == verdict and (verdict == "flagged" or (node, "flagged") not in found)]
    return all_of(variables.title(variables.measured_graph(result), node) for node in dict.fromkeys(nodes))


def why_unchecked(result: Findings) -> str:
    """Empty unless the checks were tried and none could be done. Latent nodes have a note of their own."""
    is_unexplained = set(verdicts(result.checks)) == {"not done"} and result.measurement is None
    return "The models could not be checked. result.checks says why." if is_unexplained else ""


def checks_summary(result: Findings) -> str:
    return " ".join(of_each_pair(result, _of_checks))


def _of_checks(result: Findings) -> Iterator[str]:
    found = verdicts(result.checks)
    if not (done := len(found) - found.count("not done")):
        yield why_unchecked(result) or "The models were not checked."
        return
    flagged = found.count("flagged")
    yield f"Of {counted(done, 'check')} of the models, {flagged or 'none'} {'were' if flagged > 1 else 'was'} flagged."
    if unresolved := models_with(result, "unresolved"):
        yield f"A test suggests misfit in the modelling of {unresolved}, which was not shown to be harmless."
    if undone := in_words(result.checks["check"][result.checks["p_value"].isna()].unique()):
        yield f"{counted(len(found) - done, 'other')} ({undone}) could not be done."
