"""Random effects that covary between the models of a scenario."""

from collections.abc import Mapping
from itertools import accumulate, product

import numpy as np
from scipy import linalg, special

from causalmed.core.arrays import Array
from causalmed.engine.fits.formulas import random_formula
from causalmed.engine.fits.random_terms import covariance_name, fitted_jointly
from causalmed.models.families.catalogue import family_of
from causalmed.models.formulas.design import Design
from causalmed.models.table import Table
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.graph import Graph


def linked_terms(graph: Graph, name: str, table: Table) -> dict[str, Design]:
    """The random terms of the earlier models that an analysis would fit together with this node's."""
    joined = fitted_jointly(graph, lambda each: family_of(graph[each]))
    earlier = joined[: joined.index(name)] if name in joined else []
    formulas = {each: random_formula(graph, each) for each in earlier}
    return {each: Design(formula, table) for each, formula in formulas.items() if formula}


def covariances_between(own: Design | None, earlier: Mapping[str, Design]) -> dict[str, tuple[int, str, int]]:
    """Each covariance of a model's random terms with earlier models': its own term, the other model, and that one's."""
    return {
        covariance_name(term, name, other_term): (j, name, k)
        for name, other in earlier.items()
        for (j, term), (k, other_term) in product(enumerate(own.names if own else ()), enumerate(other.names))
    }


class SharedEffects:
    """Makes the numbers behind several models' random effects depend on each other, and leaves each one's as it was."""

    def __init__(self, spreads: Mapping[str, Array], covariances: Mapping[tuple[str, int, str, int], float]) -> None:
        """A model's random effects are its `spreads` times independent standard normal numbers."""
        involved = {name for (first, _, second, _), value in covariances.items() if value for name in (first, second)}
        self.names = [name for name in spreads if name in involved]
        if not self.names:
            return
        self._ends = list(accumulate(len(spreads[name]) for name in self.names))
        start = dict(zip(self.names, [0, *self._ends], strict=False))
        between = np.zeros((self._ends[-1],) * 2)
        for (first, j, second, k), value in covariances.items():
            if value:
                between[start[first] + j, start[second] + k] = value
        between += between.T
        spread = linalg.block_diag(*(spreads[name] for name in self.names))
        inverse = linalg.block_diag(*(np.linalg.pinv(spreads[name], rtol=1e-7) for name in self.names))
        correlation = inverse @ between @ inverse.T
        values, vectors = np.linalg.eigh(np.eye(len(between)) + correlation)
        if values[0] < -1e-6 or not np.allclose(
            spread @ correlation @ spread.T, between, 1e-5, 1e-6 * abs(between).max()
        ):
            raise OptionError(
                f"The random effects of {listing(self.names)} have no joint distribution. A covariance can be no "
                "larger than the product of the two standard deviations."
            )
        self._mixing = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    def __call__(self, noise: Mapping[str, Array]) -> dict[str, Array]:
        """Each variable's uniform numbers: the first row is its own, and the others are its random effects'."""
        if not self.names:
            return dict(noise)
        normal = self._mixing @ special.ndtri(np.vstack([noise[name][1:] for name in self.names]))
        uniform = np.split(np.clip(special.ndtr(normal), 2.0**-54, 1 - 2.0**-53), self._ends[:-1])
        return {**noise, **{name: np.vstack([noise[name][:1], u]) for name, u in zip(self.names, uniform, strict=True)}}
