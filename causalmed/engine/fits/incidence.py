"""The chance that an event comes before a competing one, from the two cause-specific hazards.

The cumulative incidence is ∫ S(t) dΛ1(t), where S = exp(-Λ1 - Λ2). Time is cut into a few stretches. Within one, the
integral has a closed form once it is known how the two baselines interleave, and that shape is taken from the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.tracing import untraced
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.hazards import Baseline, Gains, HazardFit


class Shape(NamedTuple):
    """How the events lie within one stretch. Each has a value for each stratum."""

    #: The share of the stretch's competing hazard that has passed when the event happens, on average.
    lead: Floats
    #: The event's mean time, and how far that can move forward in a row whose hazards use up its chances early.
    time: Floats
    reach: Floats


@dataclass(frozen=True, eq=False)
class Stretches:
    """Both baselines at the ends of the stretches. The shapes are those of the full data in every resample."""

    event: Gains
    competing: Gains
    shapes: Sequence[Shape]

    @classmethod
    def between(cls, event: HazardFit, competing: HazardFit, start: float, end: float, count: int) -> "Stretches":
        """About `count` stretches, none of which is long, holds many events, or spans a change of coefficients."""
        both = np.concatenate([fit.follow_up.event_times(start, end) for fit in (event, competing)])
        edges = np.union1d(*(fit.edges(start, end)[1:] for fit in (event, competing)))
        times, ties = np.unique(np.append(both, edges), return_counts=True)
        progress = (np.cumsum(ties) / ties.sum() + (times - start) / (end - start)) / 2
        closes = (np.diff(np.ceil(np.round(progress * count, 9)), append=np.inf) > 0) | np.isin(times, edges)
        cuts, times = np.append(start, times[closes]), np.append(start, times)
        own, other = (_baselines(fit, times) for fit in (event, competing))
        ends = np.searchsorted(times, cuts)
        # An additive baseline also slopes between events, so only what it gains at an event says when events happen.
        before = own[:, :-1] if event.family.hazard_ratios else _baselines(event, np.nextafter(times[1:], -np.inf))
        jumps = own[:, 1:] - before
        shapes = [_shape(times[a + 1 : b + 1], jumps[:, a:b], other[:, a : b + 1]) for a, b in pairwise(ends)]
        return cls(Gains(event, cuts), Gains(competing, cuts), shapes)


def _baselines(fit: HazardFit, times: Floats) -> Floats:
    """(strata, times)."""
    return Baseline(fit, times).solve(State()).reshape(len(fit.strata), -1)


def _shape(times: Floats, jumps: Floats, competing: Floats) -> Shape:
    """`jumps` are the event's baseline's at the times. `competing` is the other baseline, from before the first."""
    jumps = np.maximum(jumps, 0) + 1e-300
    shares = jumps / jumps.sum(axis=1, keepdims=True)
    # Where both events can happen at one time, each is as likely to be the first.
    passed = (competing[:, 1:] + competing[:, :-1]) / 2 - competing[:, :1]
    lead = np.sum(shares * passed, axis=1) / np.maximum(competing[:, -1] - competing[:, 0], 1e-300)
    time, rank = shares @ times, np.cumsum(shares, axis=1) - shares / 2
    return Shape(lead, time, 6 * np.sum(shares * (times - time[:, None]) * rank, axis=1))


def first_in_stretch(own: Floats, other: Floats, lead: Floats) -> Floats:
    """The chance of the event, with these two cumulative hazards, for those who enter a stretch free of both.

    Part of the competing hazard comes wholly before or wholly after the event's, to give the `lead`, and the rest is
    in step with it. That is exact for a lead of 0, ½ or 1.
    """
    before, in_step = np.maximum(2 * lead - 1, 0), 1 - np.abs(2 * lead - 1)
    total = own + in_step * other
    total = total + 1e-12 * (np.abs(untraced(total)) < 1e-13)  # So that 0/0 comes to its limit.
    return np.exp(-before * other) * own * -np.expm1(-total) / total


class Incidence(Quantity):
    """The chance of the event first, for those free of both at the start; or the time lost to it by the end."""

    def __init__(
        self, stretches: Stretches, event: Sequence[Quantity], competing: Sequence[Quantity], *, time_lost: bool
    ) -> None:
        """`event` and `competing` are the two models' linear predictors, in each of their periods."""
        self._stretches, self._time_lost, self._periods = stretches, time_lost, len(event)
        self.parts, self.steps = (*event, *competing), (stretches.event, stretches.competing)
        self.key = stretches, time_lost, *(part.key for part in self.parts)

    def compute(self, scope: Scope) -> Floats:
        event, competing = self._stretches.event, self._stretches.competing
        etas = [part.value(scope) for part in self.parts]
        ratios = [np.exp(np.minimum(eta, 300)) for eta in etas]  # A mediator's far tail must not overflow.
        stratum, free, total = event.fit.stratum(scope.table), np.ones(()), np.zeros(())
        gains = (step.by_row(scope) for step in (event, competing))
        for shape, (start, end), own, other in zip(self._stretches.shapes, pairwise(event.edges), *gains, strict=True):
            family, period = event.fit.family, event.fit.period(start)
            own = own * ratios[period] if family.hazard_ratios else family.with_baseline(own, etas[period], end - start)
            other = other * ratios[self._periods + competing.fit.period(start)]
            chance = free * first_in_stretch(own, other, shape.lead[stratum])
            if self._time_lost:
                when = shape.time[stratum] - shape.reach[stratum] * np.tanh((own + other) / 6)
                chance = chance * (event.times[-1] - when)
            free, total = free * np.exp(-(own + other)), total + chance
        return total

    def __repr__(self) -> str:
        name = "time lost" if self._time_lost else "cumulative incidence"
        return f"{name}({self.parts[0]}, {self.parts[self._periods]})"
