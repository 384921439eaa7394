"""The effects under a confounder that was not measured (Cinelli and Hazlett 2020; Zhang and Ding 2022)."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import compilations
from causalmed.core.arguments import chosen_names
from causalmed.core.notices import note
from causalmed.display import references
from causalmed.display.words import small
from causalmed.results.rows import compares_questions, effect_of, index_of, keys_of, row_of
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import contours
from causalmed.sensitivity.confounded import (
    Candidate,
    Confounded,
    ConfoundedRow,
    Robustness,
    confounded_analyses,
    robustness,
    rounded_down,
)
from causalmed.sensitivity.confounder_column import is_unordered
from causalmed.sensitivity.rows import (
    MOST_SCENARIOS,
    Names,
    by_scenario,
    chosen_effects,
    contrasts,
    effect_names,
    from_and_to,
    headline,
    row_label,
    scenarios,
)
from causalmed_graphs.errors import OptionError, check_choice
from causalmed_graphs.graph import Graph
from causalmed_graphs.verdict import in_words

_USUAL = 0.3
_TIMES = {1: "as", 2: "twice as", 3: "three times as", 4: "four times as", 5: "five times as", 0.5: "half as"}


class Asked(NamedTuple):
    """The user's arguments that describe the confounder."""

    exposure: object
    mediator: object
    outcome: object
    benchmark: Names
    times: object


def omitted_confounder(result: Analysis, asked: Asked, named: Names, data: object) -> Sensitivity:
    graph, details = result.graph, result.details
    _check(result, asked)
    effects = chosen_effects(named, effect_names(result), contrasts(result))
    first = headline(result, effects)
    judged = [name for name in effects if _has_robustness(result, name, asked_for=named is not None or name == first)]
    analyses = list(confounded_analyses(result, compilations(result, data, "Adding an omitted confounder")))
    confounders = [_stated(each, asked) if asked.benchmark is None else _like(each, asked) for each in analyses]
    questions, tables, values = result.table.index[~compares_questions(result)], [], {}
    for analysis, own in zip(analyses, confounders, strict=True):
        found = [analysis.table(each.strength) for each in own]
        tables.append(by_scenario(found, [_levels(graph, each) for each in own]))
        for label in found[0].index.intersection(questions, sort=False):
            if effect_of(label) in judged:
                values[label] = robustness(ConfoundedRow(analysis, label, details.effects[effect_of(label)]))
    _note_assumptions(result, analyses[0], asked)

    # The sentence and the plot are about the first question.
    label = next(label for label in analyses[0].trial(confounders[0][0].strength).index if effect_of(label) == first)
    row, value = ConfoundedRow(analyses[0], label, details.effects[first]), values.get(label)
    name = row_label(result, keys_of(result.table.loc[[label]])[0])
    sentence = _leaves(result, row, small(name), confounders[0])
    return Sensitivity(
        title="Effects under an omitted confounder",
        table=_by_effect(tables, effects),
        interpretation=f"{sentence} {_would_remove(graph, row, value)}" if value else sentence,
        citations=(references.OMITTED_VARIABLES, references.OMITTED_IN_MEDIATION),
        robustness=_robustness_table(result, values) if values else None,
        _draw=partial(contours.draw, row, name, confounders[0], value.estimate if value else np.nan),
    )


def _check(result: Analysis, asked: Asked) -> None:
    graph = result.graph
    stated = [name for name in ("exposure", "mediator", "outcome") if getattr(asked, name) is not None]
    if asked.benchmark is not None and stated:
        raise OptionError(f"A `benchmark` gives all the correlations. Remove it, or remove `{stated[0]}`.")
    if asked.benchmark is None and asked.times is not None:
        raise OptionError("`times` is a multiple of a measured confounder's strength. Name one as the `benchmark`.")
    if asked.mediator is not None and not graph.mediators:
        raise OptionError("The study has no mediator. Give only the correlations `exposure` and `outcome`.")


def _stated(analysis: Confounded, asked: Asked) -> list[Candidate]:
    """Every combination of the correlations that were given."""
    graph = analysis.context.graph

    def correlations(given: object, name: str, default: float = _USUAL) -> list[float]:
        requirement = "between -1 and 1; the largest that can exist is just under 1"
        return scenarios(default if given is None else given, name, lambda value: abs(value) < 1, requirement)

    exposure = correlations(asked.exposure, "exposure", 0 if graph.mediators else _USUAL)
    if any(exposure) and analysis.context.options.estimand == "disparity":
        raise OptionError("A disparity does not assume that the exposure is unconfounded. Leave out `exposure`.")
    choices: dict[tuple[str, ...], list[float]]
    choices = {(graph.exposure.name,): exposure, (graph.outcome.name,): correlations(asked.outcome, "outcome")}
    mediators = tuple(node.name for node in graph.mediators)
    if isinstance(asked.mediator, Mapping):
        allowed = [*(node.name for node in graph.post_confounders), *mediators]
        for name, given in asked.mediator.items():
            check_choice(name, allowed, f"`mediator` names {name!r}, which is no mediator.")
            choices[name,] = correlations(given, f"mediator[{name!r}]")
    elif mediators:
        choices[mediators] = correlations(asked.mediator, "mediator")
    if (count := np.prod([len(each) for each in choices.values()])) > MOST_SCENARIOS:
        raise OptionError(f"These lists make {count:,} confounders; the most is {MOST_SCENARIOS}. Shorten them.")
    choices = dict(sorted(choices.items(), key=lambda item: graph.order.index(item[0][0])))
    strengths = [
        {name: value for names, value in zip(choices, values, strict=True) for name in names}
        for values in product(*choices.values())
    ]
    for strength in strengths:
        if (most := analysis.most_times(strength)) <= 1:
            largest = ", ".join(
                f"{np.sign(r) * rounded_down(abs(r) * most):g} with {name}"
                for name, r in strength.items()
                if r and name in mediators
            )
            raise OptionError(
                "No confounder can have these correlations with all the parallel mediators at once. In these "
                f"proportions, the largest that can exist are {largest}."
            )
    return list(map(Candidate, strengths))


def _like(analysis: Confounded, asked: Asked) -> list[Candidate]:
    graph = analysis.context.graph
    measured = [node.name for node in graph.confounders]
    if not measured:
        raise OptionError("The study has no confounder to be a `benchmark`. Give the correlations instead.")
    names = chosen_names(asked.benchmark, measured, "benchmark", "The benchmark {!r} is not a confounder of the study.")
    for name in names:
        if name in analysis.context.sample.latent:
            raise OptionError(
                f"The benchmark {name!r} is latent, and its error would hide its strength. Choose another."
            )
    multiples = scenarios((1, 2, 3) if asked.times is None else asked.times, "times", lambda k: k > 0, "above 0")
    apart = [graph.exposure.name] if analysis.context.options.estimand == "disparity" else []
    return [Candidate(analysis.like(name, k, unrelated_to=apart), name, k) for name in names for k in multiples]


def _has_robustness(result: Analysis, name: str, *, asked_for: bool) -> bool:
    effect = result.details.effects[name]
    if effect.kind != "contrast" or (effect.route == "total" and result.details.estimand == "disparity"):
        return False
    return asked_for or (effect.main and effect.route != "total")


def _by_effect(tables: Iterable[pd.DataFrame], effects: Sequence[str]) -> pd.DataFrame:
    """One table, whose first level is the effect."""
    table = pd.concat(tables)
    table = pd.concat(table[table.index.get_level_values("effect") == effect] for effect in effects)
    return table.set_axis(index_of([{"effect": key["effect"], **key} for key in keys_of(table)]))


def _levels(graph: Graph, confounder: Candidate) -> dict[str, object]:
    roles = [graph[name].role for name in confounder.strength]
    names = [
        f"r_{role}" if roles.count(role) == 1 and (role != "mediator" or len(graph.mediators) == 1) else f"r_{name}"
        for name, role in zip(confounder.strength, roles, strict=True)
    ]
    if confounder.benchmark is None:
        return dict(zip(names, confounder.strength.values(), strict=True))
    correlations = {name: round(value, 3) for name, value in zip(names, confounder.strength.values(), strict=True)}
    return {"benchmark": confounder.benchmark, "times": confounder.times, **correlations}


def _robustness_table(result: Analysis, values: Mapping[Hashable, Robustness]) -> pd.DataFrame:
    table = result.table.loc[list(values), ["estimate"]].assign(
        robustness_value=[each.estimate for each in values.values()],
        robustness_value_interval=[each.interval for each in values.values()],
    )
    return table.set_axis(index_of([{"effect": key["effect"], **key} for key in keys_of(table)]))


def _leaves(result: Analysis, row: ConfoundedRow, name: str, confounders: Sequence[Candidate]) -> str:
    """What the confounder that does most harm would leave of the effect."""
    graph, analysis, outcome = result.graph, row.analysis, row.analysis.outcome
    before = float(row_of(result.table, row.label)["estimate"])
    side = np.sign(before - row.effect.null)
    gains = [side * (row.at(each.strength) - before) for each in confounders]
    worst = int(np.argmin(gains) if min(gains) < 0 else np.argmax(gains))
    confounder = confounders[worst]
    if confounder.benchmark is None:
        links = [f"{value:.3g} with {graph[node].title}" for node, value in confounder.strength.items() if value]
        kind = f"with partial correlations of {in_words(links or ['0'])}"
    else:
        kind = f"{_TIMES.get(confounder.times, f'{confounder.times:g} times as')} strong as "
        kind += graph[confounder.benchmark].title
    found = row_of(analysis.trial(confounder.strength, intervals=True), row.label)
    without, left = from_and_to(result.details, row.effect.name, before, found)
    article = "an" if name[0] in "aeiou" else "a"
    sentence = f"A confounder {kind} would leave {article} {name} of {left}, against {without} without it."
    # The benchmark's own signs may be the harmless ones.
    opposite = {**confounder.strength, outcome: -confounder.strength[outcome]}
    if confounder.benchmark is not None and side * (row.at(opposite) - before) < gains[worst]:
        _, left = from_and_to(result.details, row.effect.name, before, row_of(analysis.table(opposite), row.label))
        sentence += f" With the opposite effect on {graph[outcome].title}, it would leave {left}."
    return sentence


def _would_remove(graph: Graph, row: ConfoundedRow, value: Robustness) -> str:
    nodes = in_words([graph[name].title for name in (*row.nodes, row.analysis.outcome)])
    if np.isnan(value.estimate):
        sentence = f"Equal partial correlations of up to {value.searched:.2f} with {nodes} would not remove the effect"
    else:
        sentence = f"To remove the effect would take partial correlations of {value.estimate:.2f} with {nodes}"
    if value.interval == 0:
        return f"{sentence}; its interval already includes no effect."
    if np.isnan(value.interval):
        return f"{sentence}."
    return f"{sentence}; {value.interval:.2f} would move its interval to include no effect."


def _note_assumptions(result: Analysis, analysis: Confounded, asked: Asked) -> None:
    graph, variables = result.graph, analysis.context.sample.table.variables
    note(
        "Each correlation is given the measured confounders and the earlier nodes. The confounder enters each model "
        "as one more term. That is exact for linear models, and otherwise approximate."
    )
    note(
        "A robustness value is the least partial correlation, equal for the mediators and the outcome, that takes a "
        "direct or indirect effect to the null. For a total effect it is that of the exposure and the outcome."
    )
    if asked.benchmark is not None:
        note("`times` multiplies the variance that the benchmark explains in each node. The signs are its own.")
    if graph.outcome.event is not None:
        note(f"The correlation with {graph.outcome.name} is with its log-rank score, which is high for an early event.")
    for name in (name for name in analysis.context.sample.latent if graph[name].role != "confounder"):
        note(f"The correlation with {name} is with its score, so that with its true value is somewhat larger.")
    if variation := result.details.variation:
        note(f"The confounder varies only {variation} clusters, and its correlations are those {variation} them.")
    if graph.competing_event is not None:
        note(f"The confounder was given no link of its own to the competing event {graph.competing_event.name}.")
    if result.study.design.rare_case_control:
        note("The correlations are those among the sampled cases and controls, not those in the population.")
    for name in (name for name in graph.order if graph[name].role != "confounder" and is_unordered(variables[name])):
        meaning = {"exposure": "the active category against the reference", "outcome": "the category in question"}
        scored = meaning.get(graph[name].role, "its categories, scored by how they go with the exposure")
        note(f"The correlation with {name} is with {scored}.")
