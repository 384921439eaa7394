"""Worlds, and the means in them. The approaches, simulated truth and sensitivity analyses all read these records.

A world says, for each node that is set, what it is set to: a value, a rule, or a draw from another world. Every
other node follows from its causes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, Literal, Protocol, TypeAlias, TypeVar

from causalmed.estimands.regimes import Regime
from causalmed_graphs.graph import Graph

T = TypeVar("T")
#: Whom the mediators are drawn from, as the option `draw` names it.
DrawKind: TypeAlias = Literal["conditional", "marginal", "history"]


@dataclass(frozen=True, eq=False)
class Drawn:
    """The value that a node has in another world."""

    world: "World"
    whose: Literal["own", "twin", "anyone", "history"]
    """The person's own value there; that of a twin, who shares only the baseline; that of anyone at all; or a draw
    given that world's exposures and the rest of the person's history in this one.
    """
    #: Tells several twins apart. The person is 0.
    person: int = 0


Setting: TypeAlias = float | Regime | Drawn


@dataclass(frozen=True, eq=False)
class World:
    settings: Mapping[str, Setting]

    def with_drawn(self, names: list[str], source: Drawn) -> "World":
        return World({**self.settings, **dict.fromkeys(names, source)})


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of an outcome in a world, over the population of its question."""

    name: str
    """Its name in `result.means`."""
    outcome: str
    """The node whose mean it is."""
    world: World
    """What is set."""
    kind: Literal["natural", "controlled", "total", "split"]
    """Whether the mediators are as under some exposure, held, or left alone; or it is one of a split's."""
    exposure: int
    """The exposure in the world: 0 for the reference, and 1 for the active one."""
    mediators: int | None = None
    """For a natural mean, the exposure that the mediators follow."""


def usual_means(
    graph: Graph, outcome: str, exposed: tuple[World, World], control: Mapping[str, Setting], draw: DrawKind
) -> list[Mean]:
    """y00 to y11; y0m and y1m, if there are control values; and y0 and y1, in which only the exposure is set."""
    mediators = [name for name in graph.before(outcome) if graph[name].role == "mediator"]
    means = []
    if graph.mediators:
        sources = [_source(graph, world, draw) for world in exposed]
        for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
            means.append(Mean(f"y{i}{j}", outcome, exposed[i].with_drawn(mediators, sources[j]), "natural", i, j))
    for i in (0, 1) if control else ():
        means.append(Mean(f"y{i}m", outcome, World({**exposed[i].settings, **control}), "controlled", i))
    return [*means, *(Mean(f"y{i}", outcome, exposed[i], "total", i) for i in (0, 1))]


def needs_analogues(graph: Graph) -> bool:
    """Whether something that the exposure affects, other than a mediator, comes before the last outcome."""
    return bool(graph.post_confounders) or len(graph.outcomes) > 1


def _source(graph: Graph, world: World, draw: DrawKind) -> Drawn:
    if draw == "history":
        return Drawn(world, "history")
    if draw == "marginal":
        return Drawn(world, "anyone", 1)
    # A rule's natural values differ between a person and their twin, though no confounder does.
    is_twins = needs_analogues(graph) or len(graph.exposures) > 1
    return Drawn(world, "twin", 1) if is_twins else Drawn(world, "own")


class Mechanism(Protocol[T]):
    """How nodes come by their values: from fitted models, or from a simulation's equations."""

    def natural(self, name: str, values: Mapping[str, T | float], person: int) -> T:
        """A node's value, given those of the earlier nodes after the baseline."""

    def ruled(self, regime: Regime, values: Mapping[str, T | float], person: int) -> T:
        """A rule's value. Those of its inputs that are not among `values` are the person's baseline."""


class Unfolding(Generic[T]):
    """Works out worlds node by node. `names` are the nodes from the first exposure up to the outcome, in time order."""

    def __init__(self, names: list[str], mechanism: Mechanism[T]) -> None:
        self._names, self._mechanism = names, mechanism
        self._lent: dict[tuple[World, int], dict[str, T | float]] = {}

    def values(
        self, world: World, person: int = 0, given: Mapping[str, T | float] | None = None
    ) -> dict[str, T | float]:
        """Each node's value in a world. Those that are `given` have been worked out already."""
        values: dict[str, T | float] = {}
        # The exposures as another world would set them, for a draw on the person's own history.
        others: dict[World, dict[str, T | float]] = {
            each.world: {} for each in world.settings.values() if isinstance(each, Drawn) and each.whose == "history"
        }
        for name in self._names:
            setting = world.settings.get(name)
            if given and name in given:
                values[name] = given[name]
            elif setting is None:
                values[name] = self._mechanism.natural(name, values, person)
            elif isinstance(setting, Drawn) and setting.whose == "history":
                values[name] = self._mechanism.natural(name, values | others[setting.world], person)
            elif isinstance(setting, Drawn):
                values[name] = self.lent(setting)[name]
            else:
                elsewhere = {other: other.settings[name] for other in others if name in other.settings}
                history = self._with_natural(name, [setting, *elsewhere.values()], values, person)
                for other, its_setting in elsewhere.items():
                    others[other][name] = self._set(its_setting, history, person)
                values[name] = self._set(setting, history, person)
        return values

    def lent(self, source: Drawn) -> Mapping[str, T | float]:
        """The values in the world that a draw comes from."""
        key = source.world, source.person
        if key not in self._lent:
            self._lent[key] = self.values(*key)
        return self._lent[key]

    def _with_natural(
        self, name: str, settings: list[Setting], values: dict[str, T | float], person: int
    ) -> Mapping[str, T | float]:
        if any(isinstance(each, Regime) and name in each.inputs for each in settings):
            return {**values, name: self._mechanism.natural(name, values, person)}
        return values

    def _set(self, setting: Setting, history: Mapping[str, T | float], person: int) -> T | float:
        assert not isinstance(setting, Drawn)
        if not isinstance(setting, Regime):
            return setting
        return history[setting.node] if setting.is_natural else self._mechanism.ruled(setting, history, person)


def after_baseline(graph: Graph, outcome: str) -> list[str]:
    """The measured nodes from the first exposure up to this outcome, and without it."""
    return [name for name in graph.before(outcome) if graph[name].role != "confounder"]
