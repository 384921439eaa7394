"""What an approach can ask of a fitted model."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.derivatives import each_elementwise, elementwise
from causalmed.core.tracing import is_traced
from causalmed.engine.expressions.quantities import Column, Constant, Quantity, Scope, Value, as_quantity
from causalmed.engine.fits.learners import LearnerFit
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.targets import LevelProbability, Mean, Odds, Target
from causalmed.models.families.base import Family, Theta
from causalmed_graphs.errors import OptionError

Given: TypeAlias = Mapping[str, Value]

_MOST_NODES_IN_A_KEY = 64


class FromModel(Quantity):
    """A quantity that a model gives when some variables are set. The others keep each row's own values."""

    #: It needs the variable's whole distribution.
    distributional = True

    def __init__(self, fit: Fit, given: Given | None) -> None:
        if self.distributional and fit.family.estimator is not None and not fit.family.classifies:
            raise OptionError(
                f"This approach needs the distribution of {fit.spec.variable.name!r}, but its {fit.family} gives "
                "only a mean. Give it a family such as 'linear', or use another approach."
            )
        self.fit = fit
        given = {**fit.unseen, **(fit.spec.cluster_means.observed if fit.spec.cluster_means else {}), **(given or {})}
        self.given = {name: as_quantity(value) for name, value in given.items() if name in fit.inputs}
        self.parts = tuple(self.given.values())
        self._settings = fit, *((name, part.key) for name, part in self.given.items())

    @cached_property
    def reads(self) -> frozenset[str]:
        return (self.fit.inputs - self.given.keys()).union(*(part.reads for part in self.parts))

    def values(self, scope: Scope) -> dict[str, Floats]:
        return {name: part.value(scope) for name, part in self.given.items()}

    def shared(
        self, scope: Scope, what: Hashable, values: Mapping[str, Floats], compute: Callable[[], Sequence[Floats]]
    ) -> Sequence[Floats]:
        """Something that the model gives at these values. The means visit the same few settings again and again."""
        if any(is_traced(value) or value.size > _MOST_NODES_IN_A_KEY for value in values.values()):
            return compute()
        settings = [(name, value.shape, value.tobytes()) for name, value in values.items()]
        return scope.state.keep_if_room((self.fit, scope.table, what, *settings), compute)

    def _conditions(self, *, observed: bool = False) -> str:
        variables, shown = self.fit.table.variables, []
        for name, part in self.given.items():
            if isinstance(part, Draw):
                # A draw that rests on a separate draw of something else that is given here.
                apart = [each for each in part.parts if isinstance(each, Draw) and each not in self.parts]
                shown.append(f"{part}" + "".join(f" with its own {each}" for each in apart))
            else:
                value = variables[name].show(float(part.number)) if isinstance(part, Constant) else part
                shown.append(f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}")
        if observed:
            shown += [name for name in variables if name in self.fit.inputs - self.given.keys()]
        return f" | {', '.join(shown)}" if shown else ""


class Prediction(FromModel):
    distributional = False

    def __init__(self, fit: Fit, given: Given | None, target: Target) -> None:
        super().__init__(fit, given)
        self.target, self.steps = target, (*fit.mean_steps, *target.steps)
        self.key = target, self._settings

    def compute(self, scope: Scope) -> Floats:
        return self.target.at(self.fit.theta(scope, self.values(scope)), scope)

    def __repr__(self) -> str:
        name = str(self.fit.spec.response or self.fit.spec.variable.name)
        if type(self.target) is LevelProbability:
            name += f"={self.fit.spec.variable.show(self.target.code)}"
        return self.target.template.format(name, self._conditions())


class Density(FromModel):
    """The probability, or density, of each row's own value."""

    def __init__(self, fit: Fit, given: Given | None) -> None:
        super().__init__(fit, given)
        name = fit.spec.variable.name
        self.parts += (as_quantity((given or {}).get(name, Column(name))),)
        self.steps, self.key = fit.distribution_steps, ("density", self.parts[-1].key, self._settings)
        if isinstance(fit, LearnerFit):
            # It counts the rows whose chances it had to bound.
            self.rowwise = False

    def compute(self, scope: Scope) -> Floats:
        y, family = self.parts[-1].value(scope), self.fit.family
        theta = self.fit.distribution(scope, self.values(scope))
        if family.kind not in ("binary", "categorical"):
            return np.exp(elementwise(lambda y, *theta: family.log_density(y, theta), y, *theta))
        chance = chance_of(y, family, theta)
        if isinstance(self.fit, LearnerFit) and not self.given:
            return self.fit.bounded(chance, y, quietly=scope.state.moves(self.lineage))
        return chance

    def __repr__(self) -> str:
        variable, value = self.fit.spec.variable, self.parts[-1]
        shown = f"={variable.show(float(value.number))}" if isinstance(value, Constant) else ""
        return f"P[{variable.name}{shown}{self._conditions(observed=True)}]"


def chance_of(level: Floats, family: Family, theta: Theta) -> Floats:
    """Each row's probability of its own level."""
    first, *others = each_elementwise(lambda *theta: family.probabilities(theta), *theta)
    return sum(((level == code) * chance for code, chance in enumerate(others, start=1)), (level == 0) * first)


class Quantile(FromModel):
    def __init__(self, fit: Fit, given: Given | None, probability: float) -> None:
        super().__init__(fit, given)
        self.probability, self.steps = probability, fit.distribution_steps
        self.key = "quantile", probability, self._settings

    def compute(self, scope: Scope) -> Floats:
        theta = self.fit.distribution(scope, self.values(scope))
        return elementwise(lambda *theta: self.fit.family.quantile(np.asarray(self.probability), theta), *theta)

    def __repr__(self) -> str:
        return f"quantile {self.probability:g}[{self.fit.spec.variable.name}{self._conditions()}]"


class Draw(FromModel):
    """A random value from a model. It is never drawn: an average integrates over it."""

    #: In a study with visits, a number for its node and its person that is the same in every world.
    stream: int | None = None

    def __init__(self, fit: Fit, given: Given | None) -> None:
        super().__init__(fit, given)
        self.steps = fit.distribution_steps
        self.draws = (*self.draws, self)

    def compute(self, scope: Scope) -> Floats:
        return scope.draws[self]

    value = compute

    def distribution(self, scope: Scope) -> Sequence[Floats]:
        values = self.values(scope)
        return self.shared(scope, "distribution", values, lambda: self.fit.distribution(scope, values))

    def __repr__(self) -> str:
        # The earlier draws are left out, or ten mediators would fill a page.
        fixed = Draw(self.fit, {name: part for name, part in self.given.items() if not part.draws})
        return f"{self.fit.spec.variable.name}({fixed._conditions().removeprefix(' | ')})"


class Model:
    """A model in a plan. Each method takes the variables to set, by name; the rest stay as observed."""

    def __init__(self, fit: Fit, target: Target | None = None, drawn_as: str | None = None) -> None:
        self._fit, self._target, self._drawn_as = fit, target or Mean(fit.family), drawn_as

    @property
    def variable(self) -> str:
        """The name of the variable that it models."""
        return self._drawn_as or self._fit.spec.variable.name

    def predict(self, given: Given | None = None) -> Quantity:
        """The mean. For the outcome, whatever the analysis asks for: a level's probability, a risk, and so on.

        Args:
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Prediction(self._fit, given, self._target)

    def mean(self, given: Given | None = None) -> Quantity:
        """Like `predict`, but a risk even when its odds stand in for it. Use this to impute a response.

        Args:
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Model(self._fit).predict(given) if self._target == Odds() else self.predict(given)

    def probability(self, level: float, given: Given | None = None) -> Quantity:
        """The probability of one level, given by its code.

        Args:
            level: The level's code.
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Prediction(self._fit, given, LevelProbability(self._fit.family, int(level)))

    def density(self, given: Given | None = None) -> Quantity:
        """The probability, or density, of each row's own value, or of the one given for the variable itself.

        Use this for a weight's denominator: a learner's is kept away from 0.

        Args:
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Density(self._fit, given)

    def quantile(self, probability: float, given: Given | None = None) -> Quantity:
        """The value that this share of the distribution lies below.

        Args:
            probability: A share between 0 and 1.
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Quantile(self._fit, given, probability)

    def draw(self, given: Given | None = None) -> Quantity:
        """A random value, which `Plan.average` integrates over. Two calls give independent values.

        Args:
            given: Values to set some of its variables to. The others keep each row's own.

        Returns:
            A quantity with a value for each row.
        """
        return Draw(self._fit, given)


def fit_of(model: Model) -> Fit:
    """The step behind a model, which approaches do not see."""
    return model._fit


def draw_in_order(models: Iterable[Model], given: Given) -> dict[str, Quantity]:
    """A draw of each model's variable, given the draws before it.

    Args:
        models: The models, earliest first.
        given: Values to set other variables to, such as the exposure.

    Returns:
        The draws, by variable.
    """
    drawn: dict[str, Quantity] = {}
    for model in models:
        drawn[model.variable] = model.draw({**given, **drawn})
    return drawn
