"""One node's model with known coefficients: a way to draw its values, in any family."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from math import isfinite
from numbers import Real

import numpy as np
from scipy import optimize, special

from causalmed.core.arrays import Floats
from causalmed.engine.fits.random_terms import covariance_name
from causalmed.models.families.base import Family, predictor_prefixes
from causalmed.models.families.survival import Semiparametric
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.history import History
from causalmed.models.variables import Variable
from causalmed.simulation.lifetimes import ConstantHazard, FittedHazard, OverVisits
from causalmed.simulation.rows import Rows
from causalmed_graphs.errors import OptionError, listing, suggest

_SD, _VARIANCE, _BASELINE = "(residual sd)", "(residual variance)", "(baseline hazard)"
MEAN_OF = "mean of "


@dataclass(frozen=True)
class Model:
    """An equation without its numbers."""

    variable: Variable
    family: Family
    design: Design
    random: Design | None = None
    baseline: FittedHazard | None = None
    #: The random terms of the earlier models whose random effects may covary with its own.
    linked: Mapping[str, Design] = field(default_factory=dict)
    #: The design of each of the family's submodels.
    submodels: tuple[Design, ...] = ()
    #: What it reads of the repeated nodes. A time to an event has one for each visit.
    histories: Sequence[History] = (History(),)
    clustered: bool = False

    @property
    def cluster_means(self) -> dict[str, tuple[int, int]]:
        """The terms that it may have besides: each with its linear predictor, and the column that it is the mean of."""
        prefixes = predictor_prefixes(self.family, self.levels)
        return {
            f"{prefix}{MEAN_OF}{name}": (k, j)
            for k, (prefix, design) in enumerate(zip(prefixes, self.designs, strict=True))
            for j, name in enumerate(design.names)
            if self.clustered and name != "Intercept"
        }

    @property
    def designs(self) -> list[Design]:
        """The design of each linear predictor."""
        if self.submodels:
            return [self.design, *self.submodels]
        return [self.design] * self.family.predictors(len(self.levels))

    @property
    def linked_covariances(self) -> dict[str, tuple[int, str, int]]:
        """Each covariance with an earlier model's random terms: its own term, the other model, and that one's term."""
        own = list(enumerate(self.random.names if self.random else ()))
        return {
            covariance_name(term, name, other_term): (j, name, k)
            for name, other in self.linked.items()
            for (j, term), (k, other_term) in product(own, enumerate(other.names))
        }

    @property
    def levels(self) -> Sequence[object]:
        return self.variable.levels or ()

    @property
    def predictors(self) -> list[list[str]]:
        """The names of each linear predictor's coefficients."""
        pairs = zip(predictor_prefixes(self.family, self.levels), self.designs, strict=True)
        return [[prefix + name for name in design.names] for prefix, design in pairs]

    @property
    def extras(self) -> list[str]:
        return [f"({name})" for name in self.family.extras(len(self.levels))]

    @property
    def covariances(self) -> dict[str, tuple[int, int]]:
        """Where each parameter of the random effects stands in their covariance matrix."""
        names = list(enumerate(self.random.names if self.random else ()))
        pairs = {f"(covariance of {a} and {b})": (j, k) for (j, a), (k, b) in combinations(names, 2)}
        return {f"(variance of {name})": (k, k) for k, name in names} | pairs

    def reported(self, working: Mapping[str, float]) -> dict[str, float]:
        """The coefficients and extras as a fitted model shows them."""
        shown = self.family.reported({name: np.asarray(value) for name, value in working.items()}, self.levels)
        return {name: float(value) for name, value in shown.items()}

    @property
    def zeros(self) -> dict[str, float]:
        return dict.fromkeys([*(name for names in self.predictors for name in names), *self.extras], 0.0)

    @property
    def terms(self) -> list[str]:
        """All that needs a value."""
        names = list(self.reported(self.zeros))
        if self.family.free_baseline:
            names = [name for name in names if name != "Intercept"]
            if self.baseline is None:
                names.append(_BASELINE)
        dispersion = [f"({self.family.dispersion_name})"] if self.family.dispersion_name else []
        return [*names, *self.covariances, *dispersion, *self.linked_covariances]


class Equation:
    def __init__(self, model: Model, coefficients: Mapping[str, object]) -> None:
        self.model, self.name = model, model.variable.name
        self.coefficients = values = _checked(model, coefficients)
        working = _working(model, values)
        self._slopes = [np.array([working[name] for name in names]) for names in model.predictors]
        self._extras = [np.asarray(working[name]) for name in model.extras]
        dispersion = model.family.dispersion_name
        self._dispersion = [np.asarray(values[f"({dispersion})"])] if dispersion else []
        self.spread = _random_spread(model, values)
        #: The family that gives its values. It adds a baseline hazard to a model that leaves it free.
        self.family: Family = model.baseline or model.family
        if isinstance(self.family, Semiparametric):
            self.family = ConstantHazard(self.family, values[_BASELINE])
        if self.family.kind == "survival" and len(model.histories) > 1:
            self.family = OverVisits(self.family, [history.start for history in model.histories])
        self.cluster_means = {term: place for term, place in model.cluster_means.items() if values.get(term)}
        self._strata = model.baseline.strata if model.baseline else ()
        designs = [*model.designs, model.random] if model.random else model.designs
        self.inputs = frozenset(self._strata).union(*(design.inputs for design in designs))
        self.inputs = self.inputs.union(*(each.measurements for each in model.histories))
        #: How many uniform numbers a row's value takes: its own, then one for each random effect.
        self.width = 1 + len(self.spread)

    @property
    def description(self) -> str:
        shown = ", ".join(f"{term} {value:.4g}" for term, value in self.coefficients.items())
        family, remark = self.model.family, ""
        if self.model.baseline:
            remark = " with its fitted baseline hazard"
        elif family.known:
            remark = f" out of {', '.join(map(str, family.known))}"
        elif family.observed_residuals:
            remark = " with residuals that are not normal"
        return f"{family}{remark}: {shown}"

    def changed(self, changes: Mapping[str, object]) -> "Equation":
        kept = {term: value for term, value in self.coefficients.items() if term != _VARIANCE or _SD not in changes}
        return Equation(self.model, kept | dict(changes))

    def theta(self, rows: Rows, uniform: Floats) -> list[Floats]:
        """Each row's parameters, given its random effects and without the dispersion; over visits, each visit's."""
        return [part for history in self.model.histories for part in self._theta(rows, history, uniform)]

    def _theta(self, rows: Rows, history: History, uniform: Floats) -> list[Floats]:
        model, rows = self.model, rows.reading(history)
        matrices = {design: rows.matrix(design) for design in dict.fromkeys(model.designs)}
        pairs = zip(self._slopes, model.designs, strict=True)
        predictors = np.array([slopes @ matrices[design][: len(slopes)] for slopes, design in pairs])
        for term, (k, j) in self.cluster_means.items():
            source = rows.keeping_means_of.reading(history) if rows.keeping_means_of else rows
            predictors[k] += self.coefficients[term] * rows.cluster_means(source.matrix(model.designs[k])[j])
        if model.design.has_offset:
            predictors[0] += matrices[model.design][-1]
        if model.random is not None:
            predictors[0] += (rows.matrix(model.random) * (self.spread @ special.ndtri(uniform[1:]))).sum(axis=0)
        self._check_defined(predictors)
        known = [rows.columns[each] if isinstance(each, str) else np.asarray(each) for each in model.family.known]
        return [*predictors, *self._extras, *known, *(rows.columns[name] for name in self._strata)]

    def draw(self, rows: Rows, uniform: Floats) -> Floats:
        theta = self.theta(rows, uniform) + self._dispersion
        if self.family.trials is not None and ((theta[1] < 1) | (theta[1] % 1 > 0)).any():
            raise OptionError(
                f"The trials of {self.name!r} must be whole numbers from 1. Describe {self.family.trials!r} by a "
                "number, or by a distribution such as stats.randint(5, 21)."
            )
        if self.model.levels:
            self._check_defined(np.array(np.broadcast_arrays(*self.family.probabilities(theta))))
        elif self.family.kind == "count" and np.max(self.family.mean(theta)) > 1e5:
            raise OptionError(
                f"The mean count of {self.name!r} reaches {np.max(self.family.mean(theta)):.3g}, which is too large "
                "to draw from. Check its coefficients, which are on the scale of the link."
            )
        try:
            values = np.broadcast_to(np.ravel(self.family.quantile(uniform[0], theta)), uniform[0].shape)
        except NotImplementedError as error:
            raise OptionError(f"{self.name!r} cannot be simulated. {error} Write one, or use another family.") from None
        self._check_defined(np.where(np.isposinf(values), 0, values) if self.model.baseline else values)
        return values

    def expected(self, measure: Callable[[Family, list[Floats]], Floats], rows: Rows, uniform: Floats) -> Floats:
        """Each row's mean, risk or the like."""
        theta = self.theta(rows, uniform)
        if self.model.levels:
            self._check_defined(np.array(np.broadcast_arrays(*self.family.probabilities(theta))))
        self._check_defined(values := measure(self.family, theta))
        return values

    def _check_defined(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise OptionError(
                f"The {self.model.family} model of {self.name!r} is no distribution in some rows: a risk is above 1, "
                "a hazard is not positive, a value overflows, or a term is undefined, as log(x) is for x below 0. "
                "Change its coefficients, its family or its formula, or the variables that it depends on."
            )


def _checked(model: Model, coefficients: Mapping[str, object]) -> dict[str, float]:
    name, terms = model.variable.name, model.terms
    means = list(model.cluster_means)
    allowed = [*terms, _SD, *means] if _VARIANCE in terms else [*terms, *means]
    values = dict.fromkeys(model.linked_covariances, 0.0)
    for term, value in coefficients.items():
        if term not in allowed:
            near = suggest(term, allowed)
            whole = f" Its terms are {listing(allowed, most=40)}." if near.startswith("Did") else ""
            raise OptionError(f"The {model.family} model of {name!r} has no term {term!r}. {near}{whole}")
        if not isinstance(value, Real) or not isfinite(value):
            raise OptionError(f"The term {term!r} of {name!r} must be a finite number, not {value!r}.")
        if term in (_SD, _VARIANCE, _BASELINE, f"({model.family.dispersion_name})") and float(value) <= 0:
            raise OptionError(f"The {term} of {name!r} must be greater than 0, not {value!r}.")
        if term == "(dispersion)" and float(value) >= (most := model.family.largest_dispersion):
            raise OptionError(
                f"The {term} of {name!r} must be less than {most:g}, not {value!r}, as its variance is φμ(1 - μ)."
            )
        values[term] = float(value)
    if _SD in values:
        if _VARIANCE in values:
            raise OptionError(f"{name!r} has both {_SD!r} and {_VARIANCE!r}. Give one of them.")
        values[_VARIANCE] = values.pop(_SD) ** 2
    if absent := [_SD if term == _VARIANCE else term for term in terms if term not in values]:
        raise OptionError(
            f"The {model.family} model of {name!r} needs a value for {listing(absent, most=40)}. "
            "Give every term, with 0 for one that has no effect."
        )
    return {term: values[term] for term in (*terms, *means) if term in values}


def _working(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """Undo the family's `reported` by solving it, so that no family has to write the inverse."""
    zeros = model.zeros
    working = {name: values.get(name, 0.0) for name in zeros}
    if not (derived := [name for name in model.reported(zeros) if name not in zeros]):
        return working
    unknown = [name for name in zeros if name not in values]

    def misses(guess: Floats) -> Floats:
        shown = model.reported(working | dict(zip(unknown, guess, strict=True)))
        return np.array([shown[name] - values[name] for name in derived])

    # A parameter that is held as a log may be of any size, and its solution is known.
    shown_values = [values.get(name.replace("(log ", "("), 1) for name in unknown]
    start = np.log([value if value > 0 else 1 for value in shown_values])
    found = optimize.least_squares(misses, start, xtol=1e-14, ftol=1e-14, gtol=None, max_nfev=200)
    if (np.abs(found.fun) > 1e-8 * np.maximum([abs(values[name]) for name in derived], 1)).any():
        shown = ", ".join(f"{name} = {values[name]:g}" for name in derived)
        raise OptionError(
            f"No {model.family} model of {model.variable.name!r} has {shown}. A scale or a dispersion must be "
            "greater than 0, and cut points must increase."
        )
    return working | dict(zip(unknown, found.x.tolist(), strict=True))


def _random_spread(model: Model, values: Mapping[str, float]) -> Floats:
    """The matrix that turns independent standard normal numbers into random effects."""
    if model.random is None:
        return np.zeros((0, 0))
    covariance = np.zeros((len(model.random.names),) * 2)
    for name, (j, k) in model.covariances.items():
        covariance[j, k] = covariance[k, j] = values[name]
    variances, axes = np.linalg.eigh(covariance)
    if variances.min() < -1e-8 * np.abs(variances).max():
        raise OptionError(
            f"The random effects of {model.variable.name!r} have no distribution. A variance must be at least 0, "
            "and a covariance no larger than the product of the two standard deviations."
        )
    return axes * np.sqrt(np.maximum(variances, 0))
