"""What was estimated, in words: the question, the kind of effect, its scale and whom it is for."""

from causalmed.display.numbers import stated_percent
from causalmed.display.words import capital, counted, joined, small
from causalmed.estimands.effects import is_additive
from causalmed.report.text import sampling, variables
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
    exposure, details = variables.exposure_of(result), result.details
    each = ", each" if len(details.active) > 1 else ""
    title = small(exposure.title) if exposure.title.startswith("The ") else exposure.title
    return f"{title} ({variables.values(details.active)}{each} vs {variables.value_of(exposure, details.reference)})"


def question(result: Findings) -> str:
    """What was compared."""
    outcome, mediators = variables.outcome(result), variables.mediators(result.study.graph)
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
    details, outcome = result.details, variables.outcome_of(result)
    if details.scale == "standardised":
        return "standard deviations"
    if details.unit or details.measured.probability or not details.measured.in_outcome_units:
        return details.unit or None
    unit = variables.time_unit(result) if outcome.event else outcome.unit
    return "percentage points" if unit == "%" else unit


def scale(result: Findings, *, timed: bool = True) -> str:
    """The contrast with its event, horizon and unit."""
    details, outcome = result.details, variables.outcome_of(result)
    words = joined(" ", details.contrast, details.unit)
    if outcome.event and details.measured.preposition == "by" and details.measure != "mean time":
        words += f" for {variables.event(outcome)}"
    if timed and (horizon := result.options.get("horizon")) is not None:
        words += f" {details.measured.preposition} {variables.time(result, horizon)}"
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
    fixed += [f"{graph[name].title} = {variables.value_of(graph[name], value)}" for name, value in (at or {}).items()]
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


def drawn_among(details: Details) -> str:
    return "the whole population" if details.draw == "marginal" else "people with the same confounders"


def held(result: Findings) -> str:
    parts = []
    for name, values in result.details.control.items():
        node = result.study.graph[name]
        if getattr(node, "control", None) is None:  # Then it is a mean, whose digits are of no interest.
            values = [float(f"{round(each, 12) + 0.0:.4g}") if isinstance(each, float) else each for each in values]
        parts.append(f"{node.title} at {variables.value_of(node, values)}")
    return in_words(parts)
