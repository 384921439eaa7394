"""What was estimated, in words: the question, the kind of effect, its scale and whom it is for."""

from causalmed.display.numbers import stated_percent
from causalmed.display.words import capital, counted, joined, small
from causalmed.estimands.effects import is_additive
from causalmed.report.text import sampling
from causalmed.results import variables
from causalmed.results.details import Details
from causalmed.results.findings import Findings, pairs_of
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
    title = result.exposure.title
    title = small(title) if title.startswith("The ") else title
    return f"{title} ({variables.contrast(result, result.details.active)})"


def question(result: Findings) -> str:
    """What was compared."""
    parts, mediators = pairs_of(result).values(), variables.mediators(result.graph)
    exposure, outcome = (in_words(dict.fromkeys(map(say, parts))) for say in (compared, variables.outcome))
    if is_disparity(result):
        return joined(", and its reduction through ", f"Disparity in {outcome} by {exposure}", mediators)
    effect = joined(" through ", f"{'Effects' if len(parts) > 1 else 'Effect'} of {exposure} on {outcome}", mediators)
    return joined(", ", effect, variation(result))


def variation(result: Findings) -> str:
    """Such as "within clusters", with their column if there are two. Empty where the two are blended."""
    which, columns = result.details.variation, result.study.design.cluster_columns
    return joined(" of ", f"{which} clusters", columns[0] if columns[1:] else "") if which else ""


def scope(result: Findings) -> str:
    """What a finding must say first, where it is not simply of the whole sample."""
    details, parts = result.details, [variation(result)]
    if details.population == "table":
        parts.append("in the target population")
    elif details.population is not None:
        parts.append(f"among those with {variables.condition(result, details.population)}")
    if details.landmark is not None:
        parts.append(f"among those still free of the event at {variables.time(result, details.landmark)}")
    return joined(", ", *parts)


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
    details, outcome = result.details, result.outcome
    if details.scale == "standardised":
        return "standard deviations"
    if details.unit or details.measured.probability or not details.measured.in_outcome_units:
        return details.unit or None
    unit = variables.time_unit(result) if outcome.event else outcome.unit
    return "percentage points" if unit == "%" else unit


def scale(result: Findings, *, timed: bool = True) -> str:
    """The contrast with its event, horizon and unit."""
    details, outcome = result.details, result.outcome
    words = joined(" ", details.contrast, details.unit)
    if outcome.event and details.measured.preposition == "by" and details.measure != "mean time":
        words += f" for {variables.event(outcome)}"
    if timed and (horizon := result.options.get("horizon")) is not None:
        words += f" {variables.period(result, horizon)}"
    if not is_additive(details.scale) or details.unit:
        return words
    if details.measured.probability and details.scale == "additive":
        return f"{words} (as a proportion)"
    if unit := difference_unit(result):
        return f"{words} (in {unit})"
    return f"{words} (in units of {outcome.title})" if details.measured.in_outcome_units else words


def population(result: Findings, individual: str = "row") -> str:
    at, graph, details = result.options.get("at"), result.graph, result.details
    individual = sampling.individual(result, individual)
    by = result.options.get("by")
    whom = f"the {individual}s" if by else counted(details.rows, individual)
    within = f" in each subgroup of {graph[by].title}" if by else ""
    if details.population is not None:
        whom = counted(details.population_rows or 0, individual)
        is_table = details.population == "table"
        whom += " of a target population" if is_table else f" with {variables.condition(result, details.population)}"
    fixed = [f"each value of {node.title}" for node in variables.moderators_of(result).values()]
    if at == "mean":
        return f"at {in_words([*fixed, 'the means of the confounders'])}{within}"
    fixed += [f"{graph[name].title} = {variables.value_of(graph[name], value)}" for name, value in (at or {}).items()]
    if not fixed:
        return f"averaged over {whom}{within}"
    others = "averaged over the other confounders" if len(graph.confounders) > len(fixed) + bool(by) else ""
    return joined(", ", f"at {in_words(fixed)}{within}", others and joined(" of ", others, details.population and whom))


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


def how_drawn(details: Details) -> str:
    """What becomes of the mediators in a randomised analogue. It follows "mediators are"."""
    if details.draw == "history":
        return "drawn at each time given the person's own history, as if the exposure had had the other value"
    if not details.visits:
        among = "the whole population" if details.draw == "marginal" else "people with the same confounders"
        return f"drawn at random from their distribution among {among}"
    who = "a person chosen at random" if details.draw == "marginal" else "someone with the same baseline"
    return f"given the whole course that they would have in {who}, under the exposure in question"


def held(result: Findings) -> str:
    parts = []
    for name, values in result.details.control.items():
        node = result.graph[name]
        if getattr(node, "control", None) is None:  # Then it is a mean, whose digits are of no interest.
            values = [float(f"{round(each, 12) + 0.0:.4g}") if isinstance(each, float) else each for each in values]
        parts.append(f"{node.title} at {variables.setting(result, node, values)}")
    return in_words(parts)
