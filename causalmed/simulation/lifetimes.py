"""Whole distributions for the hazard models that leave their baseline free, or that change at each visit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from causalmed.core.arrays import Floats, Mask
from causalmed.models.families.base import Family, Theta
from causalmed.models.families.survival import Semiparametric, Survival
from causalmed_graphs.errors import OptionError


class ConstantHazard(Survival):
    """A Cox or Aalen model whose baseline hazard is the same at all times."""

    def __init__(self, model: Semiparametric, baseline: float) -> None:
        self.name, self.link, self._model, self._baseline = model.name, model.link, model, baseline

    def _rate(self, theta: Theta) -> Floats:
        rate = self._model.with_baseline(np.asarray(self._baseline), theta[0], 1.0)
        return np.where(rate > 0, rate, np.nan)

    def cumulative_hazard(self, time: float | Floats, theta: Theta) -> Floats:
        return self._rate(theta) * time

    def restricted_mean(self, time: float, theta: Theta) -> Floats:
        return time * special.exprel(-self.cumulative_hazard(time, theta))

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return -np.log1p(-probability) / self._rate(theta)


@dataclass(frozen=True)
class Curve:
    """A cumulative baseline hazard, straight between its times. They run from 0 to the last follow-up."""

    times: Floats
    hazard: Floats

    def until(self, horizon: float) -> "Curve":
        if horizon > self.times[-1]:
            raise OptionError(
                f"The horizon {horizon:g} is past the last follow-up, {self.times[-1]:g}, where the fitted baseline "
                "hazard ends. Choose an earlier one."
            )
        times = np.append(self.times[self.times < horizon], horizon)
        return Curve(times, np.interp(times, self.times, self.hazard))

    def area(self, eta: float) -> float:
        """The area under the survival curve at this log relative hazard."""
        hazard = self.hazard * np.exp(eta)
        return float(np.sum(np.exp(-hazard[:-1]) * special.exprel(-np.diff(hazard)) * np.diff(self.times)))


class FittedHazard(Survival):
    """A Cox model with its fitted baselines. In `theta`, the codes of the `strata` follow the linear predictor."""

    name = "coxph"

    def __init__(self, strata: tuple[str, ...], curves: Mapping[tuple[float, ...], Curve]) -> None:
        self.strata, self._curves = strata, curves

    def _by_stratum(self, theta: Theta) -> list[tuple[Curve, Mask]]:
        """Each curve that some row follows, and those rows."""
        codes = np.reshape(theta[1 : 1 + len(self.strata)], (len(self.strata), len(theta[0]))).T
        found = [(curve, (codes == key).all(axis=1)) for key, curve in self._curves.items()]
        return [(curve, rows) for curve, rows in found if rows.any()]

    def last_follow_up(self, theta: Theta) -> Floats:
        end = np.full(len(theta[0]), np.nan)
        for curve, rows in self._by_stratum(theta):
            end[rows] = curve.times[-1]
        return end

    def cumulative_hazard(self, time: float | Floats, theta: Theta) -> Floats:
        baseline = np.full(len(theta[0]), np.nan)
        for curve, rows in self._by_stratum(theta):
            baseline[rows] = curve.until(float(time)).hazard[-1]
        return baseline * np.exp(theta[0])

    def restricted_mean(self, time: float, theta: Theta) -> Floats:
        eta, area = theta[0], np.full(len(theta[0]), np.nan)
        grid = np.arange(eta.min() - 0.2, eta.max() + 0.25, 0.05)
        for curve, rows in self._by_stratum(theta):
            area[rows] = CubicSpline(grid, list(map(curve.until(time).area, grid)))(eta[rows])
        return area

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        """Infinite for a row that outlives the curve."""
        needed, time = -np.log1p(-probability) * np.exp(-theta[0]), np.full(len(theta[0]), np.nan)
        for curve, rows in self._by_stratum(theta):
            time[rows] = np.interp(needed[rows], curve.hazard, curve.times, right=np.inf)
        return time


class OverVisits(Survival):
    """A hazard that follows each visit's values up to the next. `theta` has each visit's parameters in turn."""

    def __init__(self, family: Family, starts: Sequence[float]) -> None:
        assert isinstance(family, Survival)
        self.name, self.link, self._family, self._starts = family.name, family.link, family, starts

    def _intervals(self, theta: Theta) -> list[tuple[float, float, Theta]]:
        size, ends = len(theta) // len(self._starts), [*self._starts[1:], np.inf]
        return [(start, ends[k], theta[k * size : (k + 1) * size]) for k, start in enumerate(self._starts)]

    def cumulative_hazard(self, time: float | Floats, theta: Theta) -> Floats:
        hazard, total = self._family.cumulative_hazard, np.zeros(())
        for start, end, own in self._intervals(theta):
            if start < time:
                total = total + hazard(min(end, float(time)), own) - hazard(start, own)
        return total

    def restricted_mean(self, time: float, theta: Theta) -> Floats:
        raise OptionError("Over visits a scenario gives the risk, and no restricted mean. Leave `measure` out.")

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        needed, time = -np.log1p(-probability), np.full(len(probability), np.inf)
        for start, end, own in self._intervals(theta):
            left = needed - self.cumulative_hazard(start, theta)
            reached = np.maximum(left, 0) + self._family.cumulative_hazard(start, own)
            when = self._family.quantile(-np.expm1(-reached), own)
            time = np.where((left > 0) & (when <= end), when, time)
        return time
