"""The three ways to split the indirect effect among the mediators: the means that each needs, and its rows."""

from collections.abc import Mapping, Sequence, Set
from itertools import pairwise
from math import prod
from typing import NamedTuple

from causalmed.core.arrays import Array
from causalmed.core.settings import refusal
from causalmed.estimands.effects import Effect, Values, contrast, is_additive
from causalmed.estimands.questions import Question
from causalmed.estimands.worlds import Drawn, Mean, World
from causalmed_graphs.graph import Graph

_KEEPING = "With {exposure} kept at {active}, "
_MOST_PATHS = 255


class Split(NamedTuple):
    """The further means of a split, and the parts of `tnie` that they give."""

    means: Sequence[Mean] = ()
    effects: Sequence[Effect] = ()


def via(graph: Graph, question: Question, scale: str) -> Split:
    """In y1[G], the group G and the later ones follow the active exposure (VanderWeele and Vansteelandt 2014)."""
    reference, active = question.exposed
    source, earlier, means = Drawn(reference, "own"), list[str](), []
    for before, group in pairwise(graph.groups):  # The first group's mean is y11.
        earlier = [*earlier, *graph.groups[before]]
        means.append(Mean(f"y1[{group}]", question.outcome, active.with_drawn(earlier, source), "via", 1))
    steps = pairwise(["y11", *(mean.name for mean in means), "y10"])
    effects = [
        contrast(
            *(f"via[{group}]", f"Indirect effect via {group}", first, second, scale, "via"),
            reading=_KEEPING + "the part of the indirect effect that leaves {exposure} through {through} {changes}.",
            titled="Indirect effect via {through}",
            route="indirect",
            part_of="tnie",
            through=members,
        )
        for (group, members), (first, second) in zip(graph.groups.items(), steps, strict=True)
    ]
    return Split(means, effects)


def through(graph: Graph, question: Question, scale: str) -> Split:
    """Each mediator comes from a twin of its own, who is exposed but for one (Vansteelandt and Daniel 2017)."""
    reference, active = question.exposed
    twins = {node.name: person for person, node in enumerate(graph.mediators, start=1)}

    def mean(name: str, unexposed: str | None) -> Mean:
        drawn = {each: Drawn(reference if each == unexposed else active, "twin", k) for each, k in twins.items()}
        return Mean(name, question.outcome, World({**active.settings, **drawn}), "through", 1)

    independent = mean("y1_independent", None)
    shifted = {name: mean(f"{independent.name}[{name}]", name) for name in twins}
    parts = [
        contrast(
            *(f"through[{name}]", f"Indirect effect through {name}", independent.name, each.name, scale, "through"),
            reading=_KEEPING + "shifting the distribution of {through} alone from that under {exposure} = {reference} "
            "to that under {exposure} = {active} {changes}.",
            titled="Indirect effect through {through}",
            route="indirect",
            part_of="tnie",
            through=(name,),
        )
        for name, each in shifted.items()
    ]

    def rest(rows: Values) -> Array:
        each = [rows[part.name] for part in parts]
        return rows["tnie"] - sum(each) if is_additive(scale) else rows["tnie"] / prod(each)

    remainder = Effect(
        *("through_rest", "Rest of the indirect effect", rest, parts[0].form, "through", ("y11", "y10")),
        reading="What is left of the indirect effect, which comes from how {mediators} act together, {changes}.",
        route="indirect",
        part_of="tnie",
    )
    return Split([independent, *shifted.values()], [*parts, remainder])


def paths(graph: Graph, question: Question, scale: str, inputs: Mapping[str, Set[str]]) -> Split:
    """For each path of linear models, y10 with the exposure's effect along that path alone added to it.

    Every post-exposure confounder and mediator starts as under the reference exposure. The active exposure moves the
    path's first node, that node moves the next, and the last one moves the outcome. No coefficient is read off a
    model, so categories, splines in the exposure and a moderator's products all count as they should. `inputs` has
    the variables in each node's model.
    """
    reference, active = question.exposed
    post, start = [node.name for node in graph.post_confounders], Drawn(reference, "own")
    # A group's later members are modelled given its earlier ones, which is no path: the whole group moves at once.
    steps = [*((name,) for name in post), *graph.groups.values()]
    up_to = {name: step[: index + 1] for step in steps for index, name in enumerate(step)}
    causes: dict[str, set[str]] = {}
    for name, members in up_to.items():
        inherited = (causes[each] for each in members[:-1] if each in inputs[name])
        causes[name] = set(inputs[name]).union(*inherited) - set(members)

    def world_along(path: tuple[str, ...]) -> World:
        moved = active.settings
        for name in path:
            held = reference.with_drawn([each for each in up_to if each not in up_to[name]], start)
            moved = {name: Drawn(World({**held.settings, **moved}), "own")}
        unmoved = active.with_drawn([node.name for node in graph.mediators], start)
        return World({**unmoved.settings, **moved})

    means, effects = [], []
    for path in _chains(graph.exposure.name, causes):
        if path[-1] not in post and path[-1] in inputs[question.outcome]:
            shown = " > ".join(path)
            means.append(mean := Mean(f"y1_path[{shown}]", question.outcome, world_along(path), "path", 1))
            effects.append(
                contrast(
                    *(f"path[{shown}]", f"Indirect effect along {shown}", mean.name, "y10", scale, "paths"),
                    reading=_KEEPING + "the path {path} {changes}.",
                    titled="Path {path}",
                    route="indirect",
                    part_of="tnie",
                    through=path,
                )
            )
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
