"""Families for a time to an event."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.models.families.base import Derivatives, Family, FollowUp, Link, Theta, WithLogExtra


class Survival(Family):
    """A parametric survival family. Its response is a `FollowUp`."""

    kind = "survival"
    link: Link = "log"
    support = "times greater than 0"

    def allows(self, y: Floats) -> Mask:
        return y > 0

    def cumulative_hazard(self, time: float | Floats, theta: Theta) -> Floats:
        raise NotImplementedError(f"The family {self.name!r} has no cumulative_hazard.")

    def restricted_mean(self, time: float, theta: Theta) -> Floats:
        raise NotImplementedError(f"The family {self.name!r} has no restricted_mean.")


class Weibull(Survival, WithLogExtra):
    """log T = η + σ·ε, where ε has the standard minimum extreme-value distribution."""

    name, extra_name = "aft_weibull", "scale"

    @property
    def mean_link(self) -> Link | None:
        return self.link if type(self).mean is Weibull.mean else None

    def start(self, y: FollowUp, levels: int) -> Sequence[float]:
        return [float(np.log(y.time.sum() / y.event.sum())), *(0.0 for _ in self.extras(levels))]

    def log_density(self, y: FollowUp, theta: Theta) -> Floats:
        z, hazard, _, _ = self._exposure(y, theta)
        return y.event * (z - np.log(_scale(theta))) - hazard

    def derivatives(self, y: FollowUp, theta: Theta) -> Derivatives:
        z, hazard, first, second = self._exposure(y, theta)
        scale, residual = _scale(theta), hazard - y.event
        if len(theta) == 1:
            return Derivatives([residual], {(0, 0): hazard})
        cross, by_scale = (first + residual) / scale, first + second - y.event * z
        scores = [residual / scale, first - y.event * (z + 1)]
        return Derivatives(scores, {(0, 0): hazard / scale**2, (0, 1): cross, (1, 1): by_scale})

    def _exposure(self, y: FollowUp, theta: Theta) -> tuple[Floats, Floats, Floats, Floats]:
        """The standardised log time z, and the growth of e^z, z·e^z and z²·e^z from entry to exit."""
        z = (np.log(y.time) - theta[0]) / _scale(theta)
        hazard = np.exp(z)
        if y.entry is None:
            return z, hazard, z * hazard, z * z * hazard
        late = y.entry > 0
        z0 = (np.log(np.where(late, y.entry, y.time)) - theta[0]) / _scale(theta)
        missed = late * np.exp(z0)
        return z, hazard - missed, z * hazard - z0 * missed, z * z * hazard - z0 * z0 * missed

    def mean(self, theta: Theta) -> Floats:
        return np.exp(theta[0]) * special.gamma(1 + _scale(theta))

    def cumulative_hazard(self, time: float | Floats, theta: Theta) -> Floats:
        return np.exp((np.log(time) - theta[0]) / _scale(theta))

    def restricted_mean(self, time: float, theta: Theta) -> Floats:
        return self.mean(theta) * special.gammainc(_scale(theta), self.cumulative_hazard(time, theta))

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        return np.exp(theta[0]) * (-np.log1p(-probability)) ** _scale(theta)


class Exponential(Weibull):
    """The Weibull model with σ = 1."""

    name = "aft_exp"

    def extras(self, levels: int) -> Sequence[str]:
        return ()


def _scale(theta: Theta) -> Floats:
    return np.exp(theta[1]) if len(theta) > 1 else np.ones(())


class Semiparametric(Survival):
    """A hazard model whose baseline is left free. Its linear predictor is 0 for the average row."""

    free_baseline = True

    def with_baseline(self, baseline: Floats, eta: Floats, time: Floats | float) -> Floats:
        """A row's cumulative hazard over a stretch of `time`, given the baseline's."""
        raise NotImplementedError


class Cox(Semiparametric):
    """Proportional hazards. Its "mean" is the relative hazard."""

    name = "coxph"

    def with_baseline(self, baseline: Floats, eta: Floats, time: Floats | float) -> Floats:
        return baseline * np.exp(eta)


class Aalen(Semiparametric):
    """Additive hazards with constant effects (Lin and Ying 1994)."""

    name, link = "aalen", "identity"
    robust = True

    def with_baseline(self, baseline: Floats, eta: Floats, time: Floats | float) -> Floats:
        return baseline + eta * time
