"""Ranks the approaches for a study, with a reason for each."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from causalmed.core.notices import collecting, warn
from causalmed.core.settings import refusal
from causalmed.display.blocks import Block, Facts, Remarks, Text
from causalmed.display.displayed import Displayed
from causalmed.display.words import all_of
from causalmed.options.analysis import Options
from causalmed.options.habits import line_to_type
from causalmed.recommend.approach import APPROACHES, Advice, Approach, approach_named, unsupported
from causalmed.recommend.concerns import COMMON, concerns
from causalmed.recommend.grounds import family_advice, grounds
from causalmed.recommend.situation import Situation
from causalmed_graphs.errors import CausalMedError, listing, suggest
from causalmed_graphs.helpful import with_fields_in_help


@with_fields_in_help
@dataclass(frozen=True, repr=False)
class Recommendation(Displayed):
    """What `Study.recommend` returns: the approaches in order of preference, and the reasons."""

    eligible: tuple[str, ...]
    """The approaches that can do the analysis, the best first."""
    reasons: Mapping[str, str]
    """Why each approach ranks as it does, or is not eligible. The first choice's says what decided it."""
    notes: tuple[str, ...]
    """What the study and its data call for, whichever approach is used, such as a better family for a node."""

    @property
    def best(self) -> str | None:
        """The first choice, or None if no approach is eligible."""
        return self.eligible[0] if self.eligible else None

    @property
    def excluded(self) -> tuple[str, ...]:
        """The approaches that cannot do the analysis."""
        return tuple(name for name in self.reasons if name not in self.eligible)

    def _page(self, *, whole: bool = False) -> Iterable[Block]:
        if self.best is None:
            yield Text("No approach is eligible.", "alert")
        else:
            yield from (Text(f"Recommended approach: {self.best}", "title"), Text(self.reasons[self.best]))
        for heading, names in {"Also eligible": self.eligible[1:], "Not eligible": self.excluded}.items():
            if names:
                yield from (Text(heading, "heading"), Facts([(name, self.reasons[name]) for name in names]))
        yield Remarks("Note", self.notes)


def recommend(situation: Situation) -> Recommendation:
    check_settings(situation.options)
    advice, against = {}, {}
    for name, approach in APPROACHES.plugins.items():
        seen = _as_given_to(approach, situation)
        try:
            if objections := " ".join(approach.objections(seen)):
                against[name] = objections
            else:
                advice[name] = Advice(*approach.advise(seen))
        except CausalMedError:
            raise
        except Exception as error:  # A plug-in may fail in any way, and must not take the others down.
            against[name] = f"It is broken: {type(error).__name__}: {error}"
            warn(f"The approach {name!r} failed and is left out: {type(error).__name__}: {error}. Repair its package.")
    ranked = sorted(advice, key=lambda name: -advice[name].score)
    reasons = {name: advice[name].reason for name in ranked} | against
    if ranked:
        reasons[ranked[0]] += f" {grounds(situation)}"
    return Recommendation(tuple(ranked), reasons, _notes(situation))


def _as_given_to(approach: Approach, situation: Situation) -> Situation:
    """An approach that is only for a repeated mediator is given it as one node, and not its timeline."""
    graph = situation.graph
    if "repeated_mediator" in approach.needs and graph is not graph.declared:
        return Situation(graph.declared, situation.design, situation.options)
    return situation


def recommend_with_families(situation: Situation) -> Recommendation:
    """With advice on the nodes' families too, which takes some fits of its own."""
    found = recommend(situation)
    return replace(found, notes=(*family_advice(situation), *found.notes))


def for_every_pair(verdicts: Mapping[tuple[str, str], Recommendation]) -> Recommendation:
    """The approaches that every exposure and outcome can take. Left to itself, each pair takes its own best."""
    first, *others = verdicts.values()
    eligible = tuple(name for name in first.eligible if all(name in each.eligible for each in others))
    reasons = {name: first.reasons[name] for name in (*eligible, *first.reasons)}
    for (exposure, outcome), verdict in reversed(list(verdicts.items())):
        own = (name for name in verdict.excluded if any(name in each.eligible for each in verdicts.values()))
        reasons |= {name: f"For {exposure} and {outcome}: {verdict.reasons[name]}" for name in own}
    notes = [text for each in verdicts.values() for text in each.notes]
    if len({each.best for each in verdicts.values()}) > 1:
        choices = "; ".join(f"{each.best} for {' and '.join(pair)}" for pair, each in verdicts.items())
        notes.append(f"With approach='auto' each pair takes its own first choice: {choices}.")
    return Recommendation(eligible, reasons, tuple(dict.fromkeys(notes)))


def choose(situation: Situation) -> tuple[Approach, str]:
    """The approach that the options name, or the best one, and why it is used."""
    check_settings(situation.options)
    name, why = situation.options.approach, "It was asked for."
    if name == "auto":
        verdict = recommend(situation)
        if verdict.best is None:
            raise refusal(f"No approach can do this analysis. {least_change([situation])}\n{verdict}")
        name = verdict.best
        why = f"It was chosen automatically, as the first recommendation. {verdict.reasons[name]}"
    approach = approach_named(name)
    if objections := list(approach.objections(situation)):
        said = f"The approach {approach.name!r} is not eligible. {' '.join(objections)}"
        remedy = least_change([situation], approach.name)
        raise refusal(said if remedy.lower() in said.lower() else f"{said} {remedy}", "approach")
    return approach, why


def least_change(situations: Sequence[Situation], wanted: str | None = None) -> str:
    """What would work for all these pairs: another approach, or failing that the fewest options left out."""
    if hint := line_to_type(situations[0].options.settings):
        return hint
    # Leaving these out would not help: the gaps would remain, and a design of unknown prevalence sets `rare` again.
    needed = {"approach", "missing", "rare"} if situations[0].design.rare_case_control else {"approach", "missing"}
    given = dict.fromkeys(key for each in situations for key in each.options.to_dict() if key not in needed)
    remedies: list[str] = []
    for keys in (each for count in (0, 1, 2) for each in combinations(given, count)):
        if remedies and len(keys) > 1:
            break
        eligible, without = _eligible_without(keys, situations), " and ".join(f"`{key}`" for key in keys)
        if eligible and not keys:
            remedies.append(f"Use {listing(eligible, 'or')}.")
        elif wanted in eligible:
            remedies.append(f"{'Or leave' if remedies else 'Leave'} out {without}.")
        elif eligible and not remedies:
            remedies.append(f"Without {without}, {listing(eligible, 'or')} can.")
    return " ".join(remedies) or _nearest(situations, wanted)


def _eligible_without(keys: Sequence[str], situations: Sequence[Situation]) -> list[str]:
    try:
        options = [Options.of(each.options.to_dict() | dict.fromkeys(["approach", *keys])) for each in situations]
    except CausalMedError:  # The options that are left need one of these.
        return []
    with collecting(repeat=False):
        found = [recommend(replace(each, options=own)).eligible for each, own in zip(situations, options, strict=True)]
    return [name for name in found[0] if all(name in eligible for eligible in found)]


def _nearest(situations: Sequence[Situation], wanted: str | None) -> str:
    """Where no approach is eligible, the one that lacks the fewest features. One made for such a study wins a tie."""
    lacking = {}
    for name, approach in APPROACHES.plugins.items():
        seen = [_as_given_to(approach, each) for each in situations]
        if all(feature in each.features for each in seen for feature in approach.needs):
            lacking[name] = {each.features[feature]: None for each in seen for feature in unsupported(approach, each)}
    name = min(lacking, key=lambda name: (len(lacking[name]), name != wanted, not APPROACHES.plugins[name].needs))
    if not lacking[name]:
        return f"The nearest approach is {name!r}, and study.recommend() says what it needs."
    return f"The nearest approach is {name!r}, for which the analysis must do without {all_of(lacking[name])}."


def check_settings(options: Options) -> None:
    if options.settings:
        known = [key for key in Options.model_fields if key != "settings"]
        known += [key for approach in APPROACHES.plugins.values() for key in approach.settings]
        for key in options.settings:
            if key not in known or key == "settings":
                hint = line_to_type(options.settings) if line_to_type({key: options.settings[key]}) else ""
                raise refusal(f"There is no option {key!r}. {hint or suggest(key, known)}", key)


def _notes(situation: Situation) -> tuple[str, ...]:
    notes = concerns(situation)
    share, outcome = situation.event_share, situation.graph.outcome
    if situation.rows is None:
        notes.append("This is from the graph alone. With data, it also weighs overlap and the number of events.")
    if share is not None and outcome.event and share < 1:
        notes.append(
            f"{1 - share:.0%} of the rows are censored. Every approach takes censoring to be independent of the "
            "event, given the variables in the outcome's model."
        )
    elif share is not None and COMMON < share < 1 and not situation.options.rare:
        notes.append(
            f"The outcome is common ({share:.0%}), so its odds ratios are not risk ratios. Effects are exact on "
            "every scale; for risk ratios give scale='ratio'."
        )
    return tuple(notes)
