"""The three ways to split the indirect effect among the mediators: the means that each needs, and its rows."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import pairwise
from math import prod
from typing import NamedTuple, TypeAlias

from causalmed.core.arrays import Floats
from causalmed.core.settings import refusal
from causalmed.estimands.effects import Effect, Values, contrast, is_additive
from causalmed.estimands.meanings import Meaning
from causalmed.estimands.questions import Question
from causalmed.estimands.worlds import Drawn, Mean, World
from causalmed.options.analysis import Options
from causalmed_graphs.graph import Graph

_KEEPING = "With {exposure} kept at {active}, "
_MOST_PATHS = 255
_THROUGH = Meaning(
    reading=_KEEPING + "shifting the distribution of {through} alone from that under {exposure} = {reference} "
    "to that under {exposure} = {active} {changes}.",
    titled="Indirect effect through {through}",
)
_REST = Meaning(
    reading="What is left of the indirect effect, which comes from how {mediators} act together, {changes}."
)
_PATH = Meaning(reading=_KEEPING + "the path {path} {changes}.", titled="Path {path}")

#: Gives the variables in a node's model.
Inputs: TypeAlias = Callable[[str], Set[str]]


class Split(NamedTuple):
    """The further means of a split, and the parts of `tnie` that they give."""

    means: Sequence[Mean] = ()
    effects: Sequence[Effect] = ()


def chosen_split(graph: Graph, question: Question, options: Options, scale: str, draw: str, inputs: Inputs) -> Split:
    """The split that the options ask for. One group has a `via` row only if it was asked for by name."""
    split = options.split_for(graph) if draw != "marginal" else None
    if split == "through" and not (draw == "history" and graph.post_confounders):
        return through(graph, question, scale)
    if split == "paths":
        return paths(graph, question, scale, inputs)
    if split == "via" and not graph.post_confounders and (options.split or len(graph.groups) > 1):
        return via(graph, question, scale)
    return Split()


def _as_part(effect: Effect, nodes: tuple[str, ...] = ()) -> Effect:
    """The effect as the share of `tnie` that runs through these nodes."""
    return replace(effect, route="indirect", part_of="tnie", through=nodes)


def via(graph: Graph, question: Question, scale: str) -> Split:
    """In y1[G], the group G and the later ones follow the active exposure (VanderWeele and Vansteelandt 2014)."""
    reference, active = question.exposed
    source, earlier, means = Drawn(reference, "own"), list[str](), []
    for before, group in pairwise(graph.groups):  # The first group's mean is y11.
        earlier = [*earlier, *graph.groups[before]]
        means.append(Mean(f"y1[{group}]", question.outcome, active.with_drawn(earlier, source), "split", 1))
    steps = pairwise(["y11", *(mean.name for mean in means), "y10"])
    effects = [
        _as_part(contrast(f"via[{group}]", f"Indirect effect via {group}", first, second, scale, "via"), members)
        for (group, members), (first, second) in zip(graph.groups.items(), steps, strict=True)
    ]
    return Split(means, effects)


def through(graph: Graph, question: Question, scale: str) -> Split:
    """Each mediator comes from a twin of its own, who is exposed but for one (Vansteelandt and Daniel 2017)."""
    reference, active = question.exposed
    twins = {node.name: person for person, node in enumerate(graph.mediators, start=1)}

    def mean(name: str, unexposed: str | None) -> Mean:
        drawn = {each: Drawn(reference if each == unexposed else active, "twin", k) for each, k in twins.items()}
        return Mean(name, question.outcome, World({**active.settings, **drawn}), "split", 1)

    independent = mean("y1_independent", None)
    shifted = {name: mean(f"{independent.name}[{name}]", name) for name in twins}
    parts = []
    for name, each in shifted.items():
        label = f"Indirect effect through {name}"
        part = contrast(f"through[{name}]", label, independent.name, each.name, scale, "through", **_THROUGH)
        parts.append(_as_part(part, (name,)))

    def rest(rows: Values) -> Floats:
        each = [rows[part.name] for part in parts]
        return rows["tnie"] - sum(each) if is_additive(scale) else rows["tnie"] / prod(each)

    label = "Rest of the indirect effect"
    remainder = _as_part(Effect("through_rest", label, rest, parts[0].form, "through", ("y11", "y10"), **_REST))
    return Split([independent, *shifted.values()], [*parts, remainder])


def paths(graph: Graph, question: Question, scale: str, inputs: Inputs) -> Split:
    """For each path of linear models, y10 with the exposure's effect along that path alone added to it.

    Every post-exposure confounder and mediator starts as under the reference exposure. The active exposure moves the
    path's first node, that node moves the next, and the last one moves the outcome. No coefficient is read off a
    model, so categories, splines in the exposure and a moderator's products all count as they should.
    """
    reference, active = question.exposed
    post, start = [node.name for node in graph.post_confounders], Drawn(reference, "own")
    # A group's later members are modelled given its earlier ones, which is no path: the whole group moves at once.
    steps = [*((name,) for name in post), *graph.groups.values()]
    up_to = {name: step[: index + 1] for step in steps for index, name in enumerate(step)}
    causes: dict[str, set[str]] = {}
    for name, members in up_to.items():
        own = set(inputs(name))
        causes[name] = own.union(*(causes[each] for each in members[:-1] if each in own)) - set(members)

    def world_along(path: tuple[str, ...]) -> World:
        moved = active.settings
        for name in path:
            held = reference.with_drawn([each for each in up_to if each not in up_to[name]], start)
            moved = {name: Drawn(World({**held.settings, **moved}), "own")}
        unmoved = active.with_drawn([node.name for node in graph.mediators], start)
        return World({**unmoved.settings, **moved})

    means, effects, in_outcome = [], [], inputs(question.outcome)
    for path in _chains(graph.exposure.name, causes):
        if path[-1] not in post and path[-1] in in_outcome:
            shown = " > ".join(path)
            mean = Mean(f"y1_path[{shown}]", question.outcome, world_along(path), "split", 1)
            part = contrast(
                f"path[{shown}]", f"Indirect effect along {shown}", mean.name, "y10", scale, "paths", **_PATH
            )
            means.append(mean)
            effects.append(_as_part(part, path))
    return Split(means, effects)


def _chains(exposure: str, causes: Mapping[str, set[str]]) -> list[tuple[str, ...]]:
    """Every chain of nodes from the exposure, the shortest first."""
    chains: list[tuple[str, ...]] = [(name,) for name in causes if exposure in causes[name]]
    for chain in chains:
        chains += [(*chain, name) for name in causes if chain[-1] in causes[name]]
        if len(chains) > _MOST_PATHS:
            raise refusal(
                f"split='paths' needs at most {_MOST_PATHS} paths, and this study has more. Put mediators in groups, "
                "or give split='through', which takes any model.",
                "split",
            )
    return chains
