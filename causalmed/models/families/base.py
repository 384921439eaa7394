"""What a family is."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.core.derivatives import Function, with_slope
from causalmed.core.exponentials import exp
from causalmed.core.tracing import unchanged

Kind: TypeAlias = Literal["continuous", "count", "binary", "categorical", "survival"]
Link: TypeAlias = Literal["identity", "log", "logit", "probit"]
Theta: TypeAlias = Sequence[Floats]
#: An array; or a `FollowUp`, for a survival family. Each family takes only its own kind.
Observed: TypeAlias = Any


class Derivatives(NamedTuple):
    """The first and second derivatives of each row's log likelihood."""

    scores: Sequence[Floats]
    """For each parameter, each row's first derivative."""
    information: Mapping[tuple[int, int], Floats]
    """For each pair of parameters j <= k, minus each row's second derivative. A pair that is left out is 0."""


class FollowUp(NamedTuple):
    """The response of a survival model."""

    time: Floats
    event: Floats
    entry: Floats | None = None

    @property
    def start(self) -> Floats:
        """When each row comes to be at risk."""
        return np.zeros(len(self.time)) if self.entry is None else self.entry

    def event_times(self, after: float = 0, by: float = np.inf) -> Floats:
        """The times of the events in this stretch, in order."""
        return np.sort(self.time[(self.event > 0) & (self.time > after) & (self.time <= by)])


@with_slope(lambda eta, risk: risk * (1 - risk))
def expit(eta: Floats) -> Floats:
    # In place, and through NumPy's exp, which is faster than SciPy's expit.
    value = exp(np.negative(eta))
    value += 1
    return 1 / value


_LINKS = {"identity": np.positive, "log": np.log, "logit": special.logit, "probit": special.ndtri}
_INVERSE_LINKS: dict[str, Function] = {"identity": unchanged, "log": exp, "logit": expit, "probit": special.ndtr}


class Family:
    """A regression model for one node.

    A new family sets `name`, `kind` and `link`, and writes `log_density`. To serve as a mediator, a
    continuous one also writes `quantile`. Writing `derivatives` makes it faster.

    Its methods take `theta`, the list of a row's parameters. The linear predictor comes first, then one more
    linear predictor for each of the `submodels`, and then the `extras`, which are the same in every row. Each may be
    any real number. The values of `known` and the dispersion come last, in a family that has them. All arrays
    broadcast against each other.

    Example:
        >>> import numpy as np
        >>> from scipy import stats
        >>> from causalmed.extend import Family
        >>> class Student(Family):
        ...     name, kind, link = "student", "continuous", "identity"
        ...     submodels = ("scale",)
        ...
        ...     def log_density(self, y, theta):
        ...         return stats.t.logpdf(y, 5, theta[0], np.exp(theta[1]))
        >>> Student().predictors(levels=0)
        2
    """

    name: str
    """What a node calls it, as in `family="poisson"`."""
    kind: Kind
    """The kind of values that it models."""
    link: Link
    """The function of the mean that the first linear predictor is."""
    support: str = "finite numbers"
    """The values that it allows, in words that finish "must be ..."."""
    submodels: tuple[str, ...] = ()
    """The names of the linear predictors after the first. Each has its own formula, by default the node's."""
    known: tuple[str | float, ...] = ()
    """Parameters that are given and not estimated, such as a number of trials. Each is a column or a number."""
    ordered: bool = False
    """Whether its levels have an order."""
    linear: bool = False
    """Whether the node is its linear predictor plus noise, whose variance may change from row to row."""
    normal: bool = False
    """Whether the node is its linear predictor plus normal noise of one variance, which is its dispersion."""
    odds_ratios: bool = False
    """Whether its coefficients are the log odds ratios of a binary node, which sampling by that node leaves alone."""
    free_baseline: bool = False
    """Whether it is a model of a hazard that gives the baseline no shape, as Cox's and Aalen's are."""
    estimator: object | None = None
    """The scikit-learn estimator, in a family that has predictions and no coefficients."""
    robust: bool = False
    """Whether the likelihood is only a working one, so that the covariance is a sandwich."""
    observed_residuals: bool = False
    """Whether its errors are drawn from the sample's own `residuals`."""
    dispersion_name: str | None = None
    """The name of a parameter that is estimated after the fit, from `spread`, and then ends `theta`."""
    largest_dispersion: float = np.inf
    """What that parameter must stay under."""
    trials: str | float | None = None
    """In a binomial family, the number of trials or their column."""
    held_as_share: bool = False
    """Whether the user's counts are divided by the `trials`, so that its mean is a chance."""
    classifies: bool = False
    """Whether its `estimator` is a classifier."""

    @property
    def hazard_ratios(self) -> bool:
        """Whether its coefficients are log hazard ratios against a free baseline, as in a Cox model."""
        return self.free_baseline and self.link == "log"

    @property
    def hazard_differences(self) -> bool:
        """Whether its coefficients are added to a free baseline hazard, as in Aalen's model."""
        return self.free_baseline and self.link == "identity"

    @property
    def skewed(self) -> bool:
        """Whether it models a number with a long upper tail, which a median describes better than a mean."""
        return self.kind in ("continuous", "count") and self.link == "log"

    @property
    def mean_needs_shape(self) -> bool:
        """Whether it models a number whose mean rests on more than the first linear predictor."""
        return self.kind in ("continuous", "count") and type(self).mean is not Family.mean

    @property
    def mean_link(self) -> Link | None:
        """Its link, if that of its mean is the first linear predictor, give or take a constant."""
        return self.link if type(self).mean is Family.mean else None

    @property
    def has_cumulant(self) -> bool:
        """Whether it writes `cumulant` itself. One that it inherits may be another distribution's."""
        return "cumulant" in vars(type(self))

    @property
    def takes_random_terms(self) -> bool:
        """Whether it has a mixed model."""
        return self.name in ("linear", "logistic", "poisson")

    def allows(self, y: Floats) -> Mask:
        """Tell which values the family can produce.

        Args:
            y: The node's values.

        Returns:
            True for each value that is possible.
        """
        return (y >= 0) & (y == np.floor(y)) if self.kind == "count" else np.isfinite(y)

    def predictors(self, levels: int) -> int:
        """Count the linear predictors.

        Args:
            levels: How many levels the node has; 0 for a number.

        Returns:
            How many entries at the start of `theta` are linear predictors.
        """
        return 1 + len(self.submodels)

    def extras(self, levels: int) -> Sequence[str]:
        """Name the parameters that are estimated beside the coefficients, and are the same in every row.

        Args:
            levels: How many levels the node has; 0 for a number.

        Returns:
            Their names, in their order in `theta`.
        """
        return ()

    def start(self, y: Observed, levels: int) -> Sequence[float]:
        """Guess the parameters, to start the fit.

        Args:
            y: The observed values.
            levels: How many levels the node has; 0 for a number.

        Returns:
            One number for each linear predictor, and one for each of the `extras`.
        """
        others = self.predictors(levels) - 1 + len(self.extras(levels))
        return [float(_LINKS[self.link](np.mean(y))), *np.zeros(others)]

    def for_fit(self, y: Observed, coefficients: int) -> "Family":
        """Adapt the likelihood to one fit, in a family that corrects a variance for its degrees of freedom.

        Args:
            y: The observed values.
            coefficients: How many coefficients the first linear predictor has.

        Returns:
            The family whose likelihood the fit maximises.
        """
        return self

    def log_density(self, y: Observed, theta: Theta) -> Floats:
        """Give the log density or log probability of values.

        Args:
            y: The values.
            theta: Each row's parameters.

        Returns:
            The log density in each row.
        """
        raise NotImplementedError(f"The family {self.name!r} has no log_density.")

    def log_likelihood(self, y: Observed, theta: Theta) -> Floats:
        """Give what the fit maximises, which is `log_density` unless overridden.

        Args:
            y: The observed values.
            theta: Each row's parameters, without the dispersion.

        Returns:
            Each row's contribution.
        """
        return self.log_density(y, theta)

    def derivatives(self, y: Observed, theta: Theta) -> Derivatives:
        """Differentiate `log_likelihood`, by central differences unless overridden.

        Args:
            y: The observed values.
            theta: Each row's parameters, without the dispersion.

        Returns:
            The scores and the information, in the linear predictors and the extras.
        """
        step, size = 2e-4, len(theta) - len(self.known)

        def moved(*moves: tuple[int, int]) -> Floats:
            shifted = list(theta)
            for index, sign in moves:
                shifted[index] = shifted[index] + sign * step
            return self.log_likelihood(y, shifted)

        scores = [(moved((j, 1)) - moved((j, -1))) / (2 * step) for j in range(size)]
        information = {
            (j, k): (moved((j, 1), (k, -1)) + moved((j, -1), (k, 1)) - moved((j, 1), (k, 1)) - moved((j, -1), (k, -1)))
            / (4 * step**2)
            for j, k in combinations_with_replacement(range(size), 2)
        }
        return Derivatives(scores, information)

    def expected_information(self, y: Observed, theta: Theta) -> Mapping[tuple[int, int], Floats]:
        """Give the information behind the model's own covariance, which is the observed one unless overridden.

        Args:
            y: The observed values.
            theta: Each row's parameters, without the dispersion.

        Returns:
            Each row's information, by pair of parameters j <= k. A pair that is left out is 0.
        """
        return self.derivatives(y, theta).information

    def mean(self, theta: Theta) -> Floats:
        """Give the mean. Only a family whose mean is not the inverse of its link overrides this.

        Args:
            theta: Each row's parameters, without the dispersion.

        Returns:
            Each row's mean.
        """
        return _INVERSE_LINKS[self.link](theta[0])

    def probabilities(self, theta: Theta) -> Sequence[Floats]:
        """Give the probabilities of a binary or categorical node.

        Args:
            theta: Each row's parameters.

        Returns:
            For each level, each row's probability of it.
        """
        risk = self.mean(theta)
        return [1 - risk, risk]

    def quantile(self, probability: Floats, theta: Theta) -> Floats:
        """Invert the distribution function.

        Args:
            probability: Numbers between 0 and 1.
            theta: Each row's parameters.

        Returns:
            The value that this share of each row's distribution lies below.
        """
        if self.kind not in ("binary", "categorical", "count"):
            raise NotImplementedError(f"The family {self.name!r} has no quantile, so it cannot be drawn from.")
        value, reached = np.zeros(()), np.zeros(())
        for _, weight in self.nodes(2**20, theta):
            reached = reached + weight
            short = reached < probability * (1 - 1e-12)
            value = value + short
            if not (left := np.count_nonzero(short)):
                break
            # The long tail of a count is searched only for those who are in it, where they share one fit's `extras`.
            if 50 < left < short.size / 20 and all(np.size(each) == 1 or np.shape(each)[-1] > 1 for each in theta):
                ranks, *given = (
                    each if np.size(each) == 1 else np.broadcast_to(each, short.shape)[short][None]
                    for each in (probability, *theta)
                )
                value[short] = self.quantile(ranks, given).ravel()
                break
        return value

    def nodes(self, size: int, theta: Theta) -> Iterator[tuple[Floats, Floats]]:
        """Give a rule that integrates over the node: its levels, its first counts, or a normal rule.

        Args:
            size: How many values to use. A node with levels uses them all.
            theta: Each row's parameters.

        Returns:
            Pairs of a value and its weight.
        """
        if self.kind == "continuous":
            for z, weight in zip(*normal_rule(size), strict=True):
                yield self.from_normal(z, theta), weight
        elif self.kind == "count":
            for count in map(np.asarray, map(float, range(size))):
                yield count, np.exp(self.log_density(count, theta))
        else:
            for level, probability in enumerate(self.probabilities(theta)):
                yield np.asarray(float(level)), probability

    def from_normal(self, z: Floats, theta: Theta) -> Floats:
        """Map standard normal scores to the node's values of the same rank.

        Args:
            z: The scores.
            theta: Each row's parameters.

        Returns:
            Each row's value.
        """
        return self.quantile(np.clip(special.ndtr(z), 1e-300, 1 - 1e-16), theta)

    def to_normal(self, y: Floats, theta: Theta) -> Floats | None:
        """Map a continuous node's values to scores that are standard normal if the family is right.

        Args:
            y: The values.
            theta: Each row's parameters.

        Returns:
            Each row's score, or NaN where it has none, as at a structural zero. None if the family gives no scores.
        """
        return None

    def cumulant(self, slope: Floats, theta: Theta) -> Floats:
        """Give log E exp(slope·y), in a family that has it in closed form.

        Args:
            slope: The multiplier of the node's value.
            theta: Each row's parameters.

        Returns:
            Each row's cumulant, which is not finite where that mean is not.
        """
        raise NotImplementedError

    def residuals(self, y: Floats, theta: Theta) -> tuple[Floats, Mask]:
        """Standardise the residuals, in a family that can draw its errors from them.

        Args:
            y: The observed values.
            theta: Each row's parameters.

        Returns:
            Each row's residual, and whether the row has one.
        """
        raise NotImplementedError

    def spread(self, y: Floats, mean: Floats) -> Floats:
        """Give the rows' contributions to the dispersion, in a family that has a `dispersion_name`.

        Args:
            y: The observed values.
            mean: Their fitted means.

        Returns:
            Each row's contribution, such as its squared Pearson residual.
        """
        raise NotImplementedError

    def dispersion(self, spread: Floats, correction: float) -> Floats:
        """Estimate the dispersion.

        Args:
            spread: The mean of the rows' `spread`.
            correction: n / (n - p), for n rows and p coefficients.

        Returns:
            The dispersion.
        """
        return spread * correction

    def covariance_scale(self, y: Floats, mean: Floats) -> Floats | None:
        """Give squared Pearson residuals, in a family whose covariance is scaled by their mean.

        Args:
            y: The observed values.
            mean: Their fitted means.

        Returns:
            Each row's squared residual, or None if the covariance is not scaled.
        """
        return None

    def reported(self, parameters: Mapping[str, Floats], levels: Sequence[object]) -> Mapping[str, Floats]:
        """Put the parameters as a summary shows them, such as a scale in place of its log.

        Args:
            parameters: The coefficients by term, and the extras by their names in brackets.
            levels: The node's levels, if it has any.

        Returns:
            The parameters to show, by name.
        """
        return parameters

    def __repr__(self) -> str:
        return self.name


class WithLogExtra(Family):
    """A family with one positive parameter beside its coefficients, which is estimated as its log."""

    extra_name: str

    def extras(self, levels: int) -> Sequence[str]:
        return (f"log {self.extra_name}",)

    def reported(self, parameters: Mapping[str, Floats], levels: Sequence[object]) -> Mapping[str, Floats]:
        shown, name = dict(parameters), self.extra_name
        if f"(log {name})" in shown:
            shown[f"({name})"] = np.exp(shown.pop(f"(log {name})"))
        return shown


@cache
def normal_rule(size: int) -> tuple[Floats, Floats]:
    """Nodes and weights for a standard normal variable.

    Gauss-Hermite up to 32 nodes. An integrand that needs more has a kink or a steep stretch, and an even
    grid serves that better.
    """
    if size <= 32:
        nodes, weights = special.roots_hermitenorm(size)
    else:
        nodes = np.linspace(-7, 7, size)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def normal_score(probability: Floats) -> Floats:
    """The standard normal quantile, kept finite at 0 and 1."""
    return special.ndtri(np.clip(probability, 1e-9, 1 - 1e-9))


def predictor_prefixes(family: Family, levels: Sequence[object]) -> list[str]:
    """What a summary puts before the terms of each linear predictor: its level, or the name of its submodel."""
    count = family.predictors(len(levels))
    if count > 1 and count == len(levels) - 1 and not family.submodels:
        return [f"{level}: " for level in levels[1:]]
    names = family.submodels or [f"predictor {k}" for k in range(2, count + 1)]
    return ["", *(f"{name}: " for name in names)]
