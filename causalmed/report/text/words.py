"""What a result says of itself, before and after its numbers."""

from collections.abc import Iterator

from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.numbers import stated_percent
from causalmed.display.words import capital, counted, joined, small
from causalmed.estimands.effects import is_additive
from causalmed.report.text import names, sampling
from causalmed.results.details import Details
from causalmed.results.findings import Findings
from causalmed.results.rows import shown_effects
from causalmed_graphs.identification import Identification
from causalmed_graphs.verdict import in_words, summary_of


def coverage(details: Details) -> str:
    return stated_percent(details.level)


def with_intervals(details: Details) -> str:
    """What follows the name of a scale. Empty for a result that has no intervals."""
    return "" if details.inference == "none" else f", with {coverage(details)} CI"


def is_disparity(result: Findings) -> bool:
    return result.details.estimand == "disparity"


def noun(result: Findings) -> str:
    """What the table's rows are."""
    return "disparity" if is_disparity(result) else "effect"


def nouns(result: Findings) -> str:
    return "disparities" if is_disparity(result) else "effects"


def verdict(result: Findings) -> Identification:
    return result.study.identify(result.details.estimand)


def compared(result: Findings) -> str:
    """The exposure, with the values that were compared."""
    exposure, details = result.study.graph.exposure, result.details
    each = ", each" if len(details.active) > 1 else ""
    title = small(exposure.title) if exposure.title.startswith("The ") else exposure.title
    return f"{title} ({names.values(details.active)}{each} vs {names.value_of(exposure, details.reference)})"


def question(result: Findings) -> str:
    """What was compared."""
    outcome, mediators = names.outcome(result), names.mediators(result.study.graph)
    if is_disparity(result):
        return f"Disparity in {outcome} by {compared(result)}, and its reduction through {mediators}"
    return f"Effect of {compared(result)} on {outcome} through {mediators}"


def kind(result: Findings) -> str:
    details, needs = result.details, {effect.requires for effect in shown_effects(result)}
    if is_disparity(result):
        return "Total disparity only" if needs == {"total"} else "Disparity decomposition"
    if all(effect.route == "total" or effect.requires == "controlled" for effect in shown_effects(result)):
        if "controlled" in needs:
            return "Controlled and total effects only" if len(needs) > 1 else "Controlled effect only"
        return "Total effect only"
    if details.kind != "natural":
        return f"Randomised analogues ({details.draw} draw)"
    return "Natural effects" if any(effect.natural for effect in details.effects.values()) else "Path-specific effects"


def difference_unit(result: Findings) -> str | None:
    """What follows a difference in the table, if anything is known to."""
    details, outcome = result.details, result.study.graph.outcome
    if details.scale == "standardised":
        return "standard deviations"
    if details.unit or details.measured.probability or not details.measured.in_outcome_units:
        return details.unit or None
    unit = names.time_unit(result) if outcome.event else outcome.unit
    return "percentage points" if unit == "%" else unit


def scale(result: Findings, *, timed: bool = True) -> str:
    """The contrast with its event, horizon and unit."""
    details, outcome = result.details, result.study.graph.outcome
    words = joined(" ", details.contrast, details.unit)
    if outcome.event and details.measured.preposition == "by" and details.measure != "mean time":
        words += f" for {names.event(outcome)}"
    if timed and (horizon := result.options.get("horizon")) is not None:
        words += f" {details.measured.preposition} {names.time(result, horizon)}"
    if not is_additive(details.scale) or details.unit:
        return words
    if details.measured.probability and details.scale == "additive":
        return f"{words} (as a proportion)"
    if unit := difference_unit(result):
        return f"{words} (in {unit})"
    return f"{words} (in units of {outcome.title})" if details.measured.in_outcome_units else words


def population(result: Findings, individual: str = "row") -> str:
    at, graph, moderator = result.options.get("at"), result.study.graph, result.details.moderator
    by = result.options.get("by")
    within = f" in each subgroup of {graph[by].title}" if by else ""
    fixed = [] if moderator is None else [f"each value of {graph[moderator].title}"]
    if at == "mean":
        return f"at {in_words([*fixed, 'the means of the confounders'])}{within}"
    fixed += [f"{graph[name].title} = {names.value_of(graph[name], value)}" for name, value in (at or {}).items()]
    if not fixed:
        return f"averaged over {f'the {individual}s' if by else counted(result.details.rows, individual)}{within}"
    others = len(graph.confounders) - len(fixed) - bool(by)
    return joined(", ", f"at {in_words(fixed)}{within}", "averaged over the other confounders" if others else "")


def verdict_facts(found: Identification) -> list[tuple[str, str]]:
    """Which kinds of effect the graph does and does not identify."""
    return [(head, f"{capital(kinds)}.") for head, kinds in summary_of(found)]


def facts(result: Findings) -> list[tuple[str, str]]:
    details = result.details
    method = f"{capital(details.approach_title.removeprefix('the '))}, {sampling.inference(details)}"
    return [
        ("Measure" if is_disparity(result) else "Effects", f"{kind(result)}, {scale(result)}, {population(result)}"),
        *sampling.sample_facts(result),
        ("Method", joined("; ", method, "the outcome is assumed rare" if details.measured.assumes_rare else "")),
    ]


def alert(result: Findings) -> str:
    """Empty for a result that the graph identifies."""
    if result.identified:
        return ""
    reasons = " ".join(dict.fromkeys(result.details.unidentified.values()))
    return f"{NOT_IDENTIFIED}: the graph does not identify the marked rows, so they are not causal effects. {reasons}"


def warnings(result: Findings) -> list[str]:
    """All but the one that `alert` gives."""
    return [words for words in result.warnings if result.identified or not words.startswith(NOT_IDENTIFIED)]


def drawn_among(details: Details) -> str:
    return "the whole population" if details.draw == "marginal" else "people with the same confounders"


def analogue_mark(details: Details) -> str:
    """What a star means in a figure."""
    return f"* Randomised analogue ({details.draw} draw)"


def analogue_note(details: Details) -> str:
    return f"Randomised analogue: mediators are drawn at random from their distribution among {drawn_among(details)}."


def held(result: Findings) -> str:
    parts = []
    for name, values in result.details.control.items():
        node = result.study.graph[name]
        if getattr(node, "control", None) is None:  # Then it is a mean, whose digits are of no interest.
            values = [float(f"{round(each, 12) + 0.0:.4g}") if isinstance(each, float) else each for each in values]
        parts.append(f"{node.title} at {names.value_of(node, values)}")
    return in_words(parts)


def control_note(result: Findings) -> str:
    return f"The controlled effect holds {held(result)}."


def absent(result: Findings) -> Iterator[str]:
    unidentified = result.details.unidentified
    for reason in dict.fromkeys(unidentified.values()) if result.identified else ():
        rows = [name for name, why in unidentified.items() if why == reason]
        yield f"Not identified, so not shown: {in_words(rows, 20)}. {reason}"


def absent_in_words(result: Findings) -> str:
    """The contrasts that the graph does not identify, by their labels."""
    effects = [result.details.effects[name] for name in result.details.unidentified]
    shown = [effect for effect in effects if effect.kind == "contrast"] or effects
    return in_words((small(names.effect_label(result.study.graph, effect)) for effect in shown), 20)


def comparison_note(result: Findings) -> str:
    """Empty unless some rows compare subgroups, or the values of a moderator."""
    what = {"subgroup": "one subgroup", "moderator": "one value of the moderator"}
    if not (keys := [words for key, words in what.items() if key in result.table.index.names]):
        return ""
    ratios = "" if is_additive(result.scale) else ", or for a ratio, the ratio of their ratios"
    return f"A row for {' or '.join(keys)} vs another is the difference between their estimates{ratios}."


def table_notes(result: Findings) -> Iterator[str]:
    """What a reader needs to understand the table, and why rows are absent from it."""
    details, shown, graph = result.details, shown_effects(result), result.study.graph
    aimed_at = details.effects.values()
    if details.control and any(effect.controlled for effect in shown):
        yield control_note(result)
    if note := comparison_note(result):
        yield note
    yield from absent(result)
    if any(effect.natural for effect in aimed_at) and not any(effect.controlled for effect in aimed_at):
        yield f"The {details.approach} approach gives no controlled effect or four-way decomposition here."
    is_joint = len(graph.mediators) > 1 and any(effect.natural for effect in shown)
    if is_joint and not any(effect.part_of for effect in aimed_at):
        why = verdict(result).reason("via") or f"The {details.approach} approach does not split it here."
        yield f"The indirect effect is through all the mediators jointly. {why}"
    if (result.table["std_error"] == 0).any():
        yield "A row with a standard error of 0 is ruled out by the models, not estimated from the data."


def method_notes(result: Findings) -> Iterator[str]:
    """What was chosen for the user, and how the computation went."""
    for summary in result.weights.values():
        yield (
            f"The {summary.name} leave an effective sample size of {summary.effective_size:,.0f} from "
            f"{counted(summary.rows, 'row')}{f'; {summary.truncated:,} were truncated' if summary.truncated else ''}."
        )
    if (error := result.details.integration_error) is not None:
        yield f"Sobol points left an integration error of {error:.1g} in the means."
    yield from result.notes
    if result.options.get("horizon") is not None and names.time_unit(result) is None:
        outcome = result.study.graph.outcome.name
        yield f"The time has no unit here. Give it one, as in Outcome({outcome!r}, ..., unit='years')."


def why(result: Findings) -> str:
    details = result.details
    return f"The analysis uses {details.approach_title}. {details.approach_reason}"
