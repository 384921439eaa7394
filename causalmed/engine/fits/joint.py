"""Linear mixed models that are fitted as one, and what the covariance of their random effects adds to a mean.

In a cluster, the outcome's random part is z(M)'b. Over clusters its mean is not zero if b goes with M's own random
effects: by Stein's lemma it is Cov(b, M) times the slope of z. With one slope in each model that turns the indirect
effect ab into ab + Cov(a_j, b_j) (Kenny, Korchmaros and Bolger 2003).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.data.clusters import Clusters
from causalmed.engine.expressions.quantities import Quantity, Scope, as_quantity
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits import random_terms
from causalmed.engine.fits.mixed import ClusterStep, MixedFit
from causalmed.engine.fits.predictions import Draw, Given, Model
from causalmed.engine.fits.regression import Fit, Values
from causalmed.engine.fits.specification import Specification
from causalmed.models.formulas.terms import Formula
from causalmed.models.mixed.crossed import CrossedLinear
from causalmed.models.mixed.reml import Equation, Response, StackedMixed
from causalmed.models.table import Table
from causalmed_graphs.errors import listing
from causalmed_graphs.graph import Graph


class JointFit(ClusterStep):
    """The one likelihood of several nodes' models, which join it as a plan fits them."""

    def __init__(self, graph: Graph, table: Table, clusters: Collection[Clusters]) -> None:
        super().__init__(table, clusters)
        self.graph = graph
        self.members: dict[str, JointMember] = {}

    @property
    def title(self) -> str:
        return f"joint mixed model of {listing([member.spec.name for member in self.members.values()])}"

    @cached_property
    def likelihood(self) -> StackedMixed | CrossedLinear:
        arrays = (member.arrays() for member in self.members.values())
        responses = [Response(x, z, y if offset is None else y - offset) for x, z, y, offset in arrays]
        if len(self.clusters) == 1:
            return StackedMixed(responses, *self.clusters.values())
        return CrossedLinear(responses, [list(member.groupings.values()) for member in self.members.values()])


class JointMember(MixedFit):
    """One node's view of a joint fit. Its solution is the whole of that fit's, and adds no uncertainty to it."""

    def __init__(self, spec: Specification, varying: Mapping[Clusters, Formula], joint: JointFit) -> None:
        super().__init__(spec, varying)
        assert "likelihood" not in vars(joint), "Every model must be declared before one is solved."
        self.joint, self.needs, self.earlier = joint, (joint,), dict(joint.members)
        joint.members[spec.variable.name] = self

    @cached_property
    def likelihood(self) -> StackedMixed | CrossedLinear:
        return self.joint.likelihood

    @property
    def _place(self) -> Equation:
        return self.likelihood.equations[len(self.earlier)]

    @property
    def _own_terms(self) -> slice:
        return self._place.random

    @cached_property
    def estimate(self) -> Floats:
        return self.joint.estimate

    def solve(self, state: State) -> Floats:
        return state.of(self.joint)

    def influence(self) -> None:
        return None

    def covariance(self) -> None:
        return None

    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        return [solution[:, self._place.fixed]], []

    def random_covariance(self, solution: Floats) -> Floats:
        return self.covariance_with(self, solution)

    def covariance_with(self, other: "JointMember", solution: Floats) -> Floats:
        """Between its random effects and another member's, (batch, its terms, the other's)."""
        return self.likelihood.random_covariance(solution)[:, self._place.random, other._place.random]

    def residual_variance(self, solution: Floats) -> Floats:
        return self.likelihood.residual_variance(solution, len(self.earlier))

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        shown = dict(super().parameters(solution))
        for name, other in self.earlier.items():
            between = self.covariance_with(other, solution)
            for (j, own), (k, theirs) in product(enumerate(self.random.names), enumerate(other.random.names)):
                shown[random_terms.covariance_name(own, name, theirs)] = between[:, j, k]
        return shown


def mixed_fit(spec: Specification, graph: Graph, clusters: Sequence[Clusters], fits: Collection[Fit]) -> MixedFit:
    """The fit of a model with random terms, given the `fits` that the analysis already has."""
    name, families = spec.variable.name, {name: each.family for name, each in spec.table.variables.items()}
    random_terms.warn_of_omitted_covariance(graph, name, families.get)
    together = random_terms.fitted_jointly(graph, families.get)
    joints = (fit.joint for fit in fits if isinstance(fit, JointMember) and fit.table.rows is spec.table.rows)
    joint = next(joints, None)
    # A second model of one node, such as its marginal one, would count its values twice.
    if name not in together or (joint and name in joint.members):
        fit = MixedFit(spec, random_terms.varying_terms(spec, graph, clusters, [name]))
    else:
        varying = random_terms.varying_terms(spec, graph, clusters, together)
        fit = JointMember(spec, varying, joint or JointFit(graph, spec.table, varying))
    if len(clusters) > 1:
        reason = f"{name!r} has `random` terms in a design of two cluster columns, and so no independent parts"
        fit.objections = dict.fromkeys(("sandwich", "bootstrap"), reason)
    return fit


class JointOutcome(Model):
    """An outcome whose random slopes covary with the random effects of its mediators."""

    _fit: JointMember

    def predict(self, given: Given | None = None) -> Quantity:
        fixed_part, random_part = super().predict(given), RandomPart(self._fit, given or {})
        return fixed_part + random_part if random_part.draws else fixed_part


class RandomPart(Quantity):
    """Integrated over the draws, this is the mean of the outcome's random part z'b."""

    def __init__(self, outcome: JointMember, given: Given) -> None:
        self.outcome = outcome
        self.given = {name: as_quantity(value) for name, value in given.items() if name in outcome.random.inputs}
        self.parts, self.steps = tuple(self.given.values()), (outcome,)
        self.key = "random part", outcome, *((name, part.key) for name, part in self.given.items())

    def compute(self, scope: Scope) -> Floats:
        values, total = {name: part.value(scope) for name, part in self.given.items()}, np.zeros((1, 1))
        graph, columns = self.outcome.joint.graph, partial(self.outcome.random_columns, scope.table)
        for name, part in self.given.items():
            # A mediator that is drawn from the whole population comes from another cluster.
            from_elsewhere = scope.table.partner is not None and graph[name].role == "mediator"
            if isinstance(part, Draw) and not from_elsewhere:
                slopes = self._slopes(columns, scope, values, name)
                for slope, covariance in zip(slopes, self._covariances(part.fit, part.given, scope), strict=True):
                    total = total + slope * covariance
        return total

    def _covariances(self, fit: Fit, given: Mapping[str, Quantity], scope: Scope) -> list[Floats]:
        """Of each of the outcome's random effects with a draw from this model."""
        members = self.outcome.joint.members
        found: list[Floats] = [np.zeros((1, 1))] * len(self.outcome.random.names)
        if not fit.family.linear:
            return found
        # A draw from a node's marginal model has the covariance that its own model implies.
        fit = members.get(fit.spec.variable.name, fit)
        values = {name: part.value(scope) for name, part in given.items() if name in fit.inputs}
        if isinstance(fit, JointMember):
            between = self.outcome.covariance_with(fit, scope.state.of(self.outcome))
            for k, column in enumerate(fit.random_columns(scope.table, values)):
                found = [each + between[:, j, k, None] * column for j, each in enumerate(found)]
        for name in sorted(fit.inputs):
            if isinstance(part := given.get(name), Draw):
                earlier = self._covariances(part.fit, part.given, scope)
            elif part is None and name in members:
                earlier = self._covariances(members[name], given, scope)
            else:
                continue
            (slope,) = self._slopes(partial(fit.theta, scope), scope, values, name)
            found = [each + slope * through for each, through in zip(found, earlier, strict=True)]
        return found

    def _slopes(
        self, function: Callable[[Values], Sequence[Floats]], scope: Scope, values: Values, name: str
    ) -> list[Floats]:
        """Each of the function's derivatives in one variable, which a formula may use in any way."""
        step = 1e-3 * np.std(self.outcome.table.columns[name])
        value = values.get(name, scope.table.columns[name][None])
        ahead, behind = (function({**values, name: value + move}) for move in (step, -step))
        return [(up - down) / (2 * step) for up, down in zip(ahead, behind, strict=True)]

    def __repr__(self) -> str:
        drawn = ", ".join(str(part) for part in self.parts if part.draws)
        return f"covariance[random slope, {drawn}]"
