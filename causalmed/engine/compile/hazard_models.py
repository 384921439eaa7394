"""What an approach can ask of a model of a hazard."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from causalmed.core.arrays import Floats, Positions
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.outcome_targets import check_horizon, risk_between
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.fits.hazards import Baseline, HazardFit
from causalmed.engine.fits.incidence import Incidence, Stretches
from causalmed.engine.fits.predictions import Given, Model, Prediction
from causalmed.engine.fits.targets import Target
from causalmed.models.families.base import FollowUp, Theta
from causalmed_graphs.errors import OptionError


class HazardModel(Model):
    """A Cox or additive hazards model. Its `predict` is the relative hazard, or the hazard less its baseline."""

    def __init__(self, fit: HazardFit, context: Context) -> None:
        super().__init__(fit)
        self._hazard, self._context = fit, context

    @property
    def name(self) -> str:
        """The model's name in the result."""
        return self._hazard.spec.name

    @property
    def follow_up(self) -> FollowUp:
        """The `time`, `event` and `entry` of each row that it was fitted to."""
        return self._hazard.follow_up

    def check_horizon(self, horizon: float) -> None:
        """Refuse a horizon that is past the last follow-up, or before the first event.

        Args:
            horizon: The time at which the means are wanted.
        """
        check_horizon(self._hazard, horizon)

    def baseline(
        self, times: Floats, starts: Positions | None = None, shares: Floats | None = None
    ) -> Sequence[Quantity]:
        """The cumulative baseline hazard of each row's stratum. Its uncertainty is counted like any model's.

        Args:
            times: When it is wanted.
            starts: To get sums over groups of consecutive times, the position at which each group starts.
            shares: With `starts`, each time's weight in its group's sum.

        Returns:
            A quantity for each time, or for each group.
        """
        fit = self._with_constant_coefficients()
        if starts is None or shares is None:
            step, count = Baseline(fit, times), len(times)
        else:
            step, count = _GroupedBaseline(fit, times, starts, shares), len(starts)
        return [_BaselineValue(step, position) for position in range(count)]

    def risk(self, start: float, end: float, given: Given | None = None) -> Quantity:
        """The chance of the event between two times, were there no competing event.

        Args:
            start: The time at which the subject is still free of it.
            end: The time by which it happens.
            given: The variables to set.

        Returns:
            Each row's chance.
        """
        return risk_between(self._context, self._hazard, start, end, given)

    def incidence(
        self,
        start: float,
        end: float,
        given: Given | None,
        competing: "HazardModel",
        competing_given: Given | None,
        *,
        stretches: int = 16,
        time_lost: bool = False,
    ) -> Quantity:
        """The chance of the event between two times, and before a competing one.

        Args:
            start: The time at which the subject is free of both.
            end: The time by which it happens.
            given: The variables to set in this model.
            competing: The Cox model of the competing event, with the same strata.
            competing_given: The variables to set in that one.
            stretches: How many pieces to integrate over. The error falls with the square of this or faster.
            time_lost: Give instead the mean time from the event to `end`, which is 0 for those who do not have it.

        Returns:
            Each row's cumulative incidence, or its time lost.
        """
        between = self._hazard, competing._hazard, start, end, stretches
        cut = self._context.once(("stretches", *between), lambda: Stretches.between(*between))
        predictors = self._in_each_period(given), competing._in_each_period(competing_given)
        return Incidence(cut, *predictors, time_lost=time_lost)

    def predict(self, given: Given | None = None) -> Quantity:
        """The relative hazard, or the hazard less its baseline.

        Args:
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        self._with_constant_coefficients()
        return super().predict(given)

    def _with_constant_coefficients(self) -> HazardFit:
        if self._hazard.spec.changes:
            raise OptionError(
                f"This analysis needs one relative hazard of {self.variable!r} for the whole follow-up, so it cannot "
                "follow `changes_at`. Remove that; or, unless a mediator is an event time, give a `horizon`."
            )
        return self._hazard

    def _in_each_period(self, given: Given | None) -> list[Quantity]:
        periods = range(len(self._hazard.change_times) + 1)
        return [Prediction(self._hazard, given, _LinearPredictor(period)) for period in periods]


@dataclass(frozen=True)
class _LinearPredictor(Target):
    period: int
    template = "η[{}{}]"

    def __call__(self, theta: Theta, scope: Scope) -> Floats:
        return reduce(np.add, theta[: self.period + 1])


class _BaselineValue(Quantity):
    def __init__(self, step: Baseline, position: int) -> None:
        self._step, self._position, self.steps = step, position, (step,)

    def compute(self, scope: Scope) -> Floats:
        return self._step.at(scope, self._position)

    def __repr__(self) -> str:
        return f"baseline[{self._step.fit.spec.name}]"


class _GroupedBaseline(Baseline):
    """The mean of the cumulative baseline hazard within each group of consecutive times."""

    def __init__(self, fit: HazardFit, times: Floats, starts: Positions, shares: Floats) -> None:
        super().__init__(fit, times)
        self._starts, self._shares = starts, shares

    def _summary(self, hazard: Floats) -> Floats:
        return np.add.reduceat(hazard * self._shares, self._starts, axis=1)

    def _slopes(self, hazard: Floats) -> Floats:
        group = np.searchsorted(self._starts, np.arange(len(self.times)), side="right") - 1
        return np.eye(len(self._starts))[group] * self._shares[:, None]
