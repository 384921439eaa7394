"""A fit with random effects. Its predictions are integrated over them."""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.caching import cached_property
from causalmed.core.derivatives import batchwise
from causalmed.core.notices import note
from causalmed.data.clusters import Clusters
from causalmed.engine.expressions.quantities import Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.engine.fits.regression import LinearFit, Values
from causalmed.engine.fits.specification import Specification
from causalmed.engine.fits.targets import logistic_normal
from causalmed.models.families.counts import PoissonLognormal
from causalmed.models.fitting.whitening import whiten
from causalmed.models.formulas.design import Design, combine
from causalmed.models.formulas.terms import Formula
from causalmed.models.mixed.crossed import CrossedLaplace, CrossedLikelihood, CrossedLinear, Grouping
from causalmed.models.mixed.laplace import LogisticMixed, PoissonMixed
from causalmed.models.mixed.likelihood import MixedLikelihood
from causalmed.models.mixed.reml import LinearMixed, Response
from causalmed.models.table import Table
from causalmed_graphs.errors import FitError

_BY_LINK: Mapping[str, type[MixedLikelihood]] = {"identity": LinearMixed, "logit": LogisticMixed, "log": PoissonMixed}
_FEW_CLUSTERS = 50
# How many normal nodes keep the error of a logistic mean under 1e-7, up to each spread of the random part.
_NODES = {0.25: 4, 0.4: 5, 0.55: 7, 0.7: 8, 0.9: 11, 1.1: 14, 1.6: 24}


class ClusterStep(Step):
    """A step with random effects. With one cluster column its likelihood is a product over the clusters."""

    def __init__(self, table: Table, clusters: Collection[Clusters]) -> None:
        owners = table.owners
        found = {
            each.column: np.unique(each.codes[owners], return_index=True, return_inverse=True) for each in clusters
        }
        #: Each row's cluster, by column.
        self.clusters = {column: codes for column, (_, _, codes) in found.items()}
        self.table, self._one_row_of_each = table, owners[min((first for _, first, _ in found.values()), key=len)]

    @property
    @abstractmethod
    def likelihood(self) -> MixedLikelihood | CrossedLikelihood: ...

    @property
    @abstractmethod
    def title(self) -> str:
        """The model as messages name it, after "the"."""

    @cached_property
    def estimate(self) -> Floats:
        try:
            estimate = self.likelihood.estimate[None]
        except FitError as error:
            raise FitError(f"In the {self.title}: {error}") from None
        if self.likelihood.singular:
            count = len(self._one_row_of_each)
            cause = "The clusters may hardly differ in that term, or be too small to show it."
            if count < _FEW_CLUSTERS:
                cause = f"That is usual with few clusters (here {count})."
            note(
                f"In the {self.title}, a variance is estimated at zero or a correlation at ±1. {cause} "
                "Fewer `random` terms would fit as well."
            )
        return estimate

    def solve(self, state: State) -> Floats:
        if state.multipliers is None:
            return self.estimate
        assert isinstance(self.likelihood, MixedLikelihood), "With two columns, resampling is refused."
        return self.likelihood.refit(state.multipliers[:, self._one_row_of_each])

    def influence(self) -> Floats | None:
        """Each cluster's influence stands in one of its rows, the one whose multiplier `solve` reads."""
        if not isinstance(self.likelihood, MixedLikelihood):
            return None
        influence = np.zeros((self.table.sample_size, self.estimate.shape[1]))
        influence[self._one_row_of_each] = self.likelihood.influence()
        return influence

    def covariance(self) -> Floats | None:
        return self.likelihood.covariance


class MixedFit(ClusterStep, LinearFit):
    """One node's mixed model. `varying` has the terms that vary by each column, which together are `spec.random`."""

    def __init__(self, spec: Specification, varying: Mapping[Clusters, Formula]) -> None:
        LinearFit.__init__(self, spec)
        ClusterStep.__init__(self, spec.table, varying)
        self._varying = {each.column: Design(terms, spec.table) for each, terms in varying.items() if terms.terms}
        assert spec.random is not None
        self.random = Design(spec.random, spec.table)
        if spec.family.kind == "count":
            self.family = PoissonLognormal()

    @property
    def title(self) -> str:
        return f"mixed model {self.spec.name!r}"

    def arrays(self) -> tuple[Floats, Floats, Floats, Floats | None]:
        """The fixed columns, the random columns, the response and the offset."""
        x, offset = self.columns()
        whiten(x, self.design.names, self.spec.name)  # Names any collinear column.
        return x, self.random.matrix(self.table), self.table.columns[self.spec.variable.name], offset

    @cached_property
    def groupings(self) -> dict[str, Grouping]:
        """Each cluster column's part in the model."""
        z = self.random.matrix(self.table)
        own = {column: design.matrix(self.table) for column, design in self._varying.items()}
        return {
            column: Grouping(codes, np.linalg.lstsq(z, own.get(column, z[:, :0]))[0])
            for column, codes in self.clusters.items()
        }

    @cached_property
    def likelihood(self) -> MixedLikelihood | CrossedLikelihood:
        x, z, y, offset = self.arrays()
        if len(self.clusters) == 1:
            return _BY_LINK[self.family.link](x, z, y, next(iter(self.clusters.values())), offset)
        groupings = list(self.groupings.values())
        if self.family.normal:
            return CrossedLinear([Response(x, z, y if offset is None else y - offset)], [groupings])
        return CrossedLaplace(self.spec.family, Response(x, z, y), offset, groupings)

    def unpack(self, solution: Floats) -> tuple[list[Floats], list[Floats]]:
        return [solution[:, : len(self.design.names)]], []

    def random_covariance(self, solution: Floats) -> Floats:
        """Of its random effects, (batch, terms, terms)."""
        return batchwise(self.likelihood.random_covariance, solution)

    def residual_variance(self, solution: Floats) -> Floats:
        """Of a linear model, (batch,)."""
        assert isinstance(self.likelihood, LinearMixed | CrossedLinear)
        return batchwise(self.likelihood.residual_variance, solution)

    def is_affine_in(self, names: Collection[str]) -> bool:
        return self.family.link != "logit" and self.random.inputs.isdisjoint(names) and super().is_affine_in(names)

    def theta(self, scope: Scope, values: Values) -> list[Floats]:
        """The link of the mean over all clusters."""
        if self.family.link != "logit":
            (eta,) = super().theta(scope, values)
            return [eta if self.family.normal else eta + self._variance(scope, values) / 2]
        if any(value.ndim for value in values.values()):
            return self._log_odds(scope, values)
        # The means visit the same few settings again and again.
        key = (self, scope.table, "log odds", *sorted((name, float(value)) for name, value in values.items()))
        return list(scope.state.keep_if_room(key, lambda: self._log_odds(scope, values)))

    def _log_odds(self, scope: Scope, values: Values) -> list[Floats]:
        (eta,) = super().theta(scope, values)
        # A resample needs the risk only to about 1e-5.
        nodes = self._nodes if scope.state.multipliers is None else 2 * self._nodes // 3 + 1
        risk = np.minimum(logistic_normal(eta, np.sqrt(self._variance(scope, values)), nodes), 1)
        return [np.log(risk / (1 - risk))]

    def distribution(self, scope: Scope, values: Values) -> list[Floats]:
        theta = self.theta(scope, values)
        if self.family.link == "logit":
            return theta
        variance = self._variance(scope, values)
        if self.family.normal:
            variance = variance + self.residual_variance(scope.state.of(self))[:, None]
        return [*theta, variance]

    def random_columns(self, table: Table, values: Values) -> list[Floats]:
        """Each random term's column, when `values` replace the table's."""
        groups = self.random.layout(table, frozenset(values) & self.random.inputs)
        units = np.eye(len(self.random.names))[:, None]
        return [combine(groups, [unit[:, g.positions] @ g.fixed for g in groups], values) for unit in units]

    @cached_property
    def _nodes(self) -> int:
        spread = np.sqrt(self._variance(Scope(State(), self.table), {}).max())
        return next((nodes for most, nodes in _NODES.items() if spread < most), int(33 + 15 * spread))

    def _variance(self, scope: Scope, values: Values) -> Floats:
        """z'Σz."""
        sigma, z = self.random_covariance(scope.state.of(self)), self.random_columns(scope.table, values)
        total = sum(sigma[:, j, k, None] * z[j] * z[k] for j in range(len(z)) for k in range(len(z)))
        return np.maximum(total, 0)

    @property
    def _own_terms(self) -> slice:
        """Where its random terms stand among the likelihood's."""
        return slice(None)

    def parameters(self, solution: Floats) -> Mapping[str, Floats]:
        shown = dict(super().parameters(solution))
        if isinstance(self.likelihood, CrossedLikelihood):
            for column, sigma in zip(self.clusters, self.likelihood.covariances(solution), strict=True):
                if column in self._varying:
                    to_own = np.linalg.pinv(self.groupings[column].terms)
                    own = to_own @ sigma[:, self._own_terms, self._own_terms] @ to_own.T
                    shown |= _variances(own, self._varying[column].names, f" by {column}")
        else:
            shown |= _variances(self.random_covariance(solution), self.random.names)
        if self.family.normal:
            shown["(residual variance)"] = self.residual_variance(solution)
        return shown


def _variances(sigma: Floats, names: Sequence[str], by: str = "") -> dict[str, Floats]:
    shown = {f"(variance of {name}{by})": sigma[:, k, k] for k, name in enumerate(names)}
    for (j, first), (k, second) in combinations(enumerate(names), 2):
        shown[f"(covariance of {first} and {second}{by})"] = sigma[:, j, k]
    return shown
