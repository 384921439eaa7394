"""Multiply robust estimation (Tchetgen Tchetgen and Shpitser 2012; Díaz, Hejazi, Rudolph and van der Laan 2021).

With b(l, m) the outcome's mean at exposure i, q(l) the chance of the post-exposure confounder's level at i, and
u(l) the mean of b(l, M) over the mediators at exposure j, all given C, the efficient influence function gives

    y_ij = mean of v, where v = Σ q(l) u(l)
         + mean of Y - b(L, M)          in group i, weighted by p(M | j, C) / p(M | i, L, C) / P(A | C)
         + mean of u(L) - v             in group i, weighted by 1 / P(A | C)
         + mean of Σ q(l) b(l, M) - v   in group j, weighted by 1 / P(A | C).

The first line is the g-formula, and each of the others corrects one of its models. With no L the third is 0.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from math import prod
from numbers import Integral
from operator import add, mul

from causalmed import OptionError
from causalmed.extend import Advice, Approach, Mean, Model, Plan, Quantity, Situation, Value, draw_in_order

_EXPOSURE_GIVEN_MEDIATORS, _SEQUENTIAL = "exposure given mediators", "sequential regression"
_FEWEST_ROWS, _FEWEST_ROWS_PER_VARIABLE = 500, 25

Given = Mapping[str, Value]


class MultiplyRobust(Approach):
    name, title = "multiply_robust", "multiply robust estimation"
    citations = (
        "Tchetgen Tchetgen EJ, Shpitser I (2012). Semiparametric theory for causal mediation analysis: efficiency "
        "bounds, multiple robustness and sensitivity analysis. Annals of Statistics 40(3), 1816-1845.",
        "Díaz I, Hejazi NS, Rudolph KE, van der Laan MJ (2021). Nonparametric efficient causal mediation with "
        "intermediate confounders. Biometrika 108(3), 627-641.",
    )
    supports = (
        *("post_confounders", "continuous_mediators", "several_mediators"),
        *("disparity", "truncate", "learners", "regressor_mediators", "no_mediator", "dropout"),
    )
    because = {
        "continuous_exposure": "weights from a continuous density are unstable",
        "survival": "it corrects its predictions by the observed outcomes, which censoring hides",
        "at": "it averages each group's observed outcomes",
        "rare_case_control": "it needs the outcome's risk",
    }
    settings = {"folds": 5, "seed": 0, "learners": {}}

    def objections(self, situation: Situation) -> Iterator[str]:
        yield from super().objections(situation)
        post = [node.name for node in situation.graph.post_confounders]
        if len(post) > 1 or any(situation.kind(name) in ("continuous", "count") for name in post):
            yield "It takes only one post-exposure confounder, which must be binary or categorical."
        if _has_learners(situation):
            return
        if {"folds", "seed"} & situation.options.settings.keys():
            yield (
                "Its `folds` and `seed` are for learners, and there are none. "
                "A bootstrap's seed goes to the method, as in inference=Bootstrap(seed=...)."
            )
        # It is not offered for a small sample, but can still be asked for by name.
        if situation.options.approach.casefold() != self.name and (shortfall := _shortfall(situation)):
            yield f"It is not offered: {shortfall}."

    def advise(self, situation: Situation) -> Advice:
        if _has_learners(situation):
            return Advice(95, "It cross-fits the learners and corrects their bias, so its standard errors are valid.")
        if situation.overlap is not None and situation.overlap < 0.5:
            return Advice(22, "It allows any one model to be wrong, but poor overlap will make its weights unstable.")
        return Advice(55, "It stays consistent when any one of its models is wrong, at some cost in precision.")

    def controls(self, situation: Situation) -> bool:
        """No row has exactly the control value of a continuous mediator, so none could correct the prediction."""
        return super().controls(situation) and "continuous_mediators" not in situation.features

    def compile(self, plan: Plan) -> Mapping[str, Quantity]:
        if plan.settings["learners"] or any(plan.learner(name) is not None for name in _modelled(plan)):
            plan.cross_fit(_whole(plan, "folds", 2, 100), _whole(plan, "seed", 0, 2**32 - 1))
        if plan.rows < _FEWEST_ROWS:
            plan.warn(f"With only {plan.rows:,} rows, multiply robust intervals may be too narrow.")
        terms, a = _InfluenceFunction(plan), plan.contrast
        if not plan.control and not terms.categorical:
            plan.note("The multiply robust controlled effect and four-way split need categorical mediators.")

        def mean(record: Mean) -> Quantity:
            if record.mediators is not None:
                return terms.natural(a[record.exposure], a[record.mediators])
            return (terms.controlled if record.kind == "controlled" else terms.total)(a[record.exposure])

        records = plan.means("natural", "controlled")
        if plan.post_confounders:
            records = plan.means("natural", "controlled", "total")
        return {record.name: mean(record) for record in records}


class _InfluenceFunction:
    """The models of one question, and the means that they give. `i` and `j` are codes of the exposure."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.learners: Mapping[str, object] = plan.settings["learners"]
        if not isinstance(self.learners, Mapping):
            raise OptionError("`learners` maps the name of a model to a scikit-learn estimator. Give a dict.")
        #: The models of the exposure and of L given the mediators.
        self.reversed = [_EXPOSURE_GIVEN_MEDIATORS, *(f"{name} given mediators" for name in plan.post_confounders)]
        for name in self.learners.keys() - {*self.reversed, _SEQUENTIAL}:
            raise OptionError(
                f"`learners` names {name!r}, but takes only {', '.join(map(repr, self.reversed))} and "
                f"{_SEQUENTIAL!r}. A node's own learner is its `family`."
            )
        self.categorical = all(map(plan.codes, plan.mediators))
        self.exposure, self.outcome = plan.fit(plan.exposure), plan.fit(plan.outcome)
        self.post = [plan.fit(name) for name in plan.post_confounders]
        #: Each setting of L. With no L there is one, which sets nothing.
        self.levels: list[dict[str, float]] = [
            {name: code} for name in plan.post_confounders for code in plan.codes(name)
        ] or [{}]
        ratio = plan.share(plan.exposure) / self.exposure.density()
        self.weights = plan.weights("exposure weights", ratio, balances={plan.exposure: plan.confounders})
        assert plan.observed_outcome is not None
        self.y = plan.observed_outcome

    def natural(self, i: float, j: float) -> Quantity:
        if i == j and not self.post:
            return self.total(i)
        plan, a = self.plan, self.plan.exposure
        u = [self._over_mediators({a: i, **level}, j) for level in self.levels]
        v = self._over_post(i, lambda level: u[self.levels.index(level)])
        b = self._over_post(i, lambda level: self.outcome.predict({a: i, **level}))
        mean = plan.average(v) + self._in_group(i, self.y - self.outcome.predict({a: i}), self._mediator_weights(j))
        if self.post:
            own = _sum(each * self._has(level) for level, each in zip(self.levels, u, strict=True))
            mean += self._in_group(i, own - v)
        return mean + self._in_group(j, b - v)

    def total(self, i: float) -> Quantity:
        """The mean with only the exposure set, by augmented inverse probability weighting."""
        v = self._over_mediators({self.plan.exposure: i}, i)
        return self.plan.average(v) + self._in_group(i, self.y - v)

    def controlled(self, i: float) -> Quantity:
        plan = self.plan
        held = {plan.exposure: i, **plan.control}
        b, v = self.outcome.predict(held), self._over_post(i, lambda level: self.outcome.predict({**held, **level}))
        stabilised = prod(plan.share(name) / plan.fit(name).density() for name in plan.mediators)
        weights = plan.weights("joint weights", self.weights * stabilised) * self._has(plan.control)
        mean = plan.average(v) + self._in_group(i, self.y - b, weights)
        return mean + self._in_group(i, b - v) if self.post else mean

    def _in_group(self, i: float, value: Quantity, weights: Quantity | None = None) -> Quantity:
        plan = self.plan
        return plan.average(value, weights=(weights or self.weights) * self._has({plan.exposure: i}))

    def _has(self, values: Given) -> Value:
        return prod(self.plan.observed(name).equals(value) for name, value in values.items())

    def _over_post(self, i: float, value: Callable[[dict[str, float]], Quantity]) -> Quantity:
        """The mean of `value` over L at exposure i, given C."""
        if not self.post:
            return value({})
        model, at = self.post[0], {self.plan.exposure: i}
        return _sum(model.probability(level[model.variable], at) * value(level) for level in self.levels)

    def _over_mediators(self, held: Mapping[str, float], j: float) -> Quantity:
        """The mean, given C, of the outcome predicted at `held`, when the rest are as at exposure j.

        A regression of the predictions on C would seldom be right even when the declared models are, and would
        leave no protection against a wrong exposure model. So it is kept for learners, and the rest is integrated.
        """
        plan, at = self.plan, {self.plan.exposure: j}
        numeric = [name for name in plan.mediators if not plan.codes(name)]
        learners = [plan.learner(name) for name in ([plan.outcome, *numeric] if numeric else [])]
        learner = next((each for each in learners if each is not None), None)
        if learner is None and not self._is_asked_for(_SEQUENTIAL):
            drawn = draw_in_order([*self.post, *map(plan.fit, plan.mediators)], at)
            return plan.expectation(self.outcome.predict({**drawn, **held}))
        return plan.fit(
            plan.outcome,
            name=_SEQUENTIAL,
            variant=held,
            on=[*plan.confounders, plan.exposure],
            like=[*plan.post_confounders, *plan.mediators, plan.outcome],
            response=self.outcome.predict(held),
            learner=self.learners.get(_SEQUENTIAL, learner),
        ).predict(at)

    def _mediator_weights(self, j: float) -> Quantity:
        """The exposure weights times p(M | j, C) / p(M | A, L, C), which give any group the mediators of group j."""
        plan, at, names = self.plan, {self.plan.exposure: j}, self.reversed
        if self.categorical and not any(map(self._is_asked_for, names)):
            # The mediators' own models give these chances, and a second model could contradict them.
            models = [plan.fit(name) for name in plan.mediators]
            wanted = self._over_post(j, lambda level: _product(model.density({**at, **level}) for model in models))
            ratio = wanted / _product(model.density() for model in models)
        else:
            # By Bayes' rule, so that no density is estimated.
            e = self._given_mediators(plan.exposure, names[0])
            ratio = e.probability(j) / e.density() * self.exposure.density() / self.exposure.density(at)
            for model, name in zip(self.post, names[1:], strict=True):
                ratio *= model.density() / self._given_mediators(model.variable, name, plan.exposure).density()
        which = "active" if j == plan.active else "reference"
        return plan.weights(f"{which} mediator weights", self.weights * ratio)

    def _given_mediators(self, variable: str, name: str, *others: str) -> Model:
        plan = self.plan
        on, like = [*plan.confounders, *others, *plan.mediators], [variable, *plan.mediators]
        return plan.fit(variable, name=name, on=on, like=like, learner=self.learners.get(name))

    def _is_asked_for(self, name: str) -> bool:
        return name in self.learners or name in self.plan.formulas


def _sum(terms: Iterable[Quantity]) -> Quantity:
    return reduce(add, terms)


def _product(factors: Iterable[Quantity]) -> Quantity:
    return reduce(mul, factors)


def _modelled(plan: Plan) -> tuple[str, ...]:
    return plan.exposure, *plan.post_confounders, *plan.mediators, plan.outcome


def _has_learners(situation: Situation) -> bool:
    return "learners" in situation.features or bool(situation.options.settings.get("learners"))


def _shortfall(situation: Situation) -> str | None:
    needed = max(_FEWEST_ROWS, _FEWEST_ROWS_PER_VARIABLE * len(situation.graph.order))
    if situation.rows is None or situation.rows >= needed:
        return None
    return f"its weights and errors need about {needed:,} rows, and there are {situation.rows:,}"


def _whole(plan: Plan, key: str, least: int, most: int) -> int:
    value = plan.settings[key]
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise OptionError(f"{key}={value!r} is not valid: give a whole number from {least} to {most:,}.")
    return int(value)
