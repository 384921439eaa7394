"""Each row's chance of the outcome by the horizon, as a mean over the time at which the mediator would come."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from causalmed import OptionError
from causalmed.extend import Array, HazardModel, Histories, Plan, Quantity, Scope, refined
from causalmed_approaches.multistate.transitions import Exits, Transitions, fit_transitions

# How many groups the mediator's times are summed in: for the estimate, and for changes from it.
_FINE, _COARSE = 512, 24
# With a competing event each group has a sum of its own over the later ones, so there are fewer.
_FINE_COMPETING, _COARSE_COMPETING = 64, 12


class _Grid(NamedTuple):
    #: The mean of the mediator's times in each group.
    times: Array
    #: The mediator's baseline at the end of each group.
    to_mediator: Sequence[Quantity]
    #: Each other model's baseline in each group, and then at the horizon.
    baselines: Mapping[HazardModel, Sequence[Quantity]]


class IllnessDeath:
    """The transitions of a study whose mediator is an event, and what follows from them.

    Args:
        plan: The plan that is being compiled. It must have a horizon.
    """

    def __init__(self, plan: Plan) -> None:
        if plan.horizon is None:
            raise OptionError(
                f"Effects through an event are differences in survival at some time. Give a `horizon`, in the units "
                f"of {plan.outcome!r}."
            )
        histories, horizon = Histories(plan), plan.horizon
        if unknown := np.count_nonzero(np.isnan(histories.subjects[plan.outcome])):
            raise OptionError(
                f"With a mediator that is an event, people who drop out are censored, but {plan.outcome!r} is missing "
                f"in {unknown:,} of the rows. Give them the time at which they were last seen, and a status of 0."
            )
        self._plan, self._transitions = plan, fit_transitions(plan)
        histories.check_horizon(self._transitions.to_mediator)
        for model in self._transitions.models:
            if (last := model.follow_up.time.max()) < horizon:
                plan.warn(
                    f"No one is at risk in the model {model.name!r} after {last:g}, so its hazard is taken to be "
                    "0 from then to the horizon. An earlier horizon avoids this."
                )
        competing = plan.graph.competing_event is not None
        sizes = (_COARSE_COMPETING, _FINE_COMPETING) if competing else (_COARSE, _FINE)
        self._kind = _Incidence if competing else _Survival
        self._grids = histories.once(
            ("onsets", histories.subjects, horizon),
            lambda: [_grid(self._transitions, horizon, most, every_event=competing) for most in sizes],
        )

    def at_horizon(self, *, to_mediator: Mapping[str, float], to_exits: Mapping[str, float]) -> Quantity:
        """Each row's chance of being alive; or, with a competing event, of having had the outcome.

        Args:
            to_mediator: The variables to set in the hazard of the mediator.
            to_exits: The variables to set in the other hazards.

        Returns:
            A quantity for `Plan.average`.
        """
        (mediator,) = self._plan.mediators
        return refined(*(self._kind(self._transitions, grid, mediator, to_mediator, to_exits) for grid in self._grids))

    def survival(self, *, to_mediator: Mapping[str, float], to_death: Mapping[str, float]) -> Quantity:
        """Each row's chance of being alive at the horizon, in a study with no competing event.

        Args:
            to_mediator: The variables to set in the hazard of the mediator.
            to_death: The variables to set in the two hazards of death.

        Returns:
            A quantity for `Plan.average`.
        """
        if self._kind is not _Survival:
            raise OptionError("With a competing event, ask `at_horizon` for the cumulative incidence.")
        return self.at_horizon(to_mediator=to_mediator, to_exits=to_death)


def _grid(transitions: Transitions, horizon: float, most: int, *, every_event: bool) -> _Grid:
    """The times of the mediator, or of `every_event`, in at most this many groups, none long or crowded."""
    follow_ups = [model.follow_up for model in transitions.models]
    onsets, *exits = (y.time[(y.event > 0) & (y.time <= horizon)] for y in follow_ups)
    times, counts = np.unique(np.concatenate([onsets, *exits]) if every_event else onsets, return_counts=True)
    group = np.arange(len(times))
    if len(times) > most:
        group = np.ceil((np.cumsum(counts) / counts.sum() + times / times[-1]) / 2 * most)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    # A group stands at the mean of its mediator's times, or if it has none, of its others.
    weights = np.bincount(np.searchsorted(times, onsets), minlength=len(times)) + 1e-9
    shares = weights / np.repeat(np.add.reduceat(weights, starts), np.diff(starts, append=len(times)))
    with_horizon = np.append(times, horizon), np.append(starts, len(times)), np.append(shares, 1)
    return _Grid(
        np.add.reduceat(times * shares, starts),
        transitions.to_mediator.baseline(np.maximum.reduceat(times, starts)),
        {model: model.baseline(*with_horizon) for model in transitions.models[1:]},
    )


class _OverOnsets(Quantity):
    """A mean over the mediator's time. It calls `compute`, where `value` would keep an array for each time."""

    def __init__(
        self,
        transitions: Transitions,
        grid: _Grid,
        mediator: str,
        to_mediator: Mapping[str, float],
        to_exits: Mapping[str, float],
    ) -> None:
        self._transitions, self._grid = transitions, grid
        # The relative hazards. After the mediator they differ with its time.
        self._onset = transitions.to_mediator.predict(to_mediator)
        self._before = {model: model.predict(to_exits) for model in transitions.before if model}
        self._after = [
            {model: model.predict({**to_exits, mediator: time}) for model in transitions.after if model}
            for time in grid.times
        ]
        # One of each kind says what the others rest on.
        baselines = (each[0] for each in (grid.to_mediator, *grid.baselines.values()))
        self.parts = (self._onset, *self._before.values(), *self._after[0].values(), *baselines)

    def _chances(self, scope: Scope) -> Iterator[Array]:
        """The chance that the mediator would come in each group, and then that it would not come by the horizon."""
        ratio, waiting = self._onset.value(scope), np.ones(())
        for baseline in self._grid.to_mediator:
            still_waiting = np.exp(-baseline.compute(scope) * ratio)
            yield waiting - still_waiting
            waiting = still_waiting
        yield waiting

    def _hazards(self) -> str:
        before = " and ".join(map(str, self._before.values()))
        return f"the relative hazards {self._onset} of the mediator, and {before} before it"


class _Survival(_OverOnsets):
    """Of surviving to the mediator's time without it, and from then to the horizon with it."""

    def compute(self, scope: Scope) -> Array:
        chances, (death, onwards) = self._chances(scope), self._grid.baselines.values()
        (death_ratio,) = (ratio.value(scope) for ratio in self._before.values())
        onwards_by_horizon, alive = onwards[-1].compute(scope), np.zeros(())
        for group, after in enumerate(self._after):
            (onwards_ratio,) = (ratio.compute(scope) for ratio in after.values())
            early = death[group].compute(scope) * death_ratio
            late = (onwards_by_horizon - onwards[group].compute(scope)) * onwards_ratio
            alive = alive + next(chances) * np.exp(-(early + late))
        return alive + next(chances) * np.exp(-death[-1].compute(scope) * death_ratio)

    def __repr__(self) -> str:
        return f"survival with {self._hazards()}"


class _Incidence(_OverOnsets):
    """Of the outcome before the mediator's time, or of staying free of both events until then and having it later."""

    def compute(self, scope: Scope) -> Array:
        gains = {
            model: [later - earlier for earlier, later in pairwise([np.zeros(()), *(b.compute(scope) for b in each)])]
            for model, each in self._grid.baselines.items()
        }

        def course(exits: Exits, ratios: Mapping[HazardModel, Quantity], start: int) -> Iterator[tuple[Array, Array]]:
            """The outcome's incidence, and the chance of being free of both events, at each group from `start` on."""
            relative = {model: ratio.compute(scope) for model, ratio in ratios.items()}
            incidence, free = np.zeros(()), np.ones(())
            for group in range(start, len(self._after) + 1):
                own, other = (gains[model][group] * relative[model] if model else 0.0 for model in exits)
                # From one group to the next the two hazards are taken to be in step.
                either = own + other + 1e-12  # So that 0/0 comes to its limit.
                leaving = free * -np.expm1(-either)
                incidence, free = incidence + leaving * own / either, free - leaving
                yield incidence, free

        total, before = np.zeros(()), course(self._transitions.before, self._before, 0)
        for group, (chance, (early, free)) in enumerate(zip(self._chances(scope), before, strict=True)):
            total = total + chance * early
            if group < len(self._after):
                [(late, _)] = deque(course(self._transitions.after, self._after[group], group + 1), maxlen=1)
                total = total + chance * free * late
        return total

    def __repr__(self) -> str:
        return f"cumulative incidence with {self._hazards()}"
