"""The precision of the random effects of two cluster columns, H = I + A'WA.

A row of A has entries only for its own cluster of each column, so each column's own part of H is block diagonal. The
first column's is eliminated, which leaves a Schur complement of the size of the second. That is dense if the columns
are crossed, and block diagonal again if the first is nested in the second.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from causalmed.core.arrays import Floats, Positions

# With a larger share of its cells filled, a matrix is multiplied sooner as a dense one.
_DENSE = 0.05


class Precision:
    """H, factorised.

    Args:
        loadings: For each column, each row's entries of A, (rows, terms).
        clusters: For each column, each row's cluster.
        weights: The diagonal of W.
        nested: Whether the first column is nested in the second.
    """

    def __init__(
        self, loadings: Sequence[Floats], clusters: Sequence[Positions], weights: Floats, *, nested: bool
    ) -> None:
        self._loadings, self._clusters = loadings, clusters
        self.designs = [by_cluster_columns(each, codes) for each, codes in zip(loadings, clusters, strict=True)]
        """Each column's part of A."""
        grams = (cluster_grams(each, codes, weights) for each, codes in zip(loadings, clusters, strict=True))
        first, second = (each + np.eye(each.shape[1]) for each in grams)
        self._first_blocks = np.linalg.inv(first)
        self._first_inverse = _block_diagonal(self._first_blocks)
        between = self.designs[0].T.tocsr() @ by_cluster_columns(loadings[1] * weights[:, None], clusters[1])
        if not nested and between.nnz > _DENSE * np.prod(between.shape):
            between = between.toarray()
        self._eliminated = self._first_inverse @ between
        complement = _block_diagonal(second) - between.T @ self._eliminated
        if nested:
            blocks = _diagonal_blocks(complement, second.shape[1])
            self._second_inverse, log_det = _block_diagonal(np.linalg.inv(blocks)), _log_det(blocks)
        else:
            root = linalg.cho_factor(complement.toarray() if sparse.issparse(complement) else complement)
            self._second_inverse, log_det = linalg.cho_solve(root, np.eye(len(root[0]))), 2 * np.log(root[0].diagonal())
        self.log_det = float(_log_det(first).sum() + log_det.sum())

    def solve(self, right: Sequence[Floats]) -> list[Floats]:
        """H⁻¹ times a vector or a matrix, given and returned as each column's part."""
        second = self._second_inverse @ (right[1] - self._eliminated.T @ right[0])
        return [self._first_inverse @ right[0] - self._eliminated @ second, second]

    def regress(self, values: Floats) -> list[Floats]:
        """H⁻¹A' times these values of the rows."""
        return self.solve([design.T @ values for design in self.designs])

    def predict(self, effects: Sequence[Floats]) -> Floats:
        """A times the effects."""
        return np.asarray(self.designs[0] @ effects[0] + self.designs[1] @ effects[1])

    def own_solutions(self) -> list[Floats]:
        """For each row a of A, the entries of H⁻¹a that belong to its own two clusters. Each is (rows, terms)."""
        (first, second), (p, q) = self._clusters, (each.shape[1] for each in self._loadings)
        cross, eliminated = -(self._eliminated @ self._second_inverse), self._eliminated
        added = [[(eliminated[k::p] * cross[j::p]).sum(axis=1) for k in range(p)] for j in range(p)]
        own_first = (self._first_blocks - np.transpose(added, (2, 0, 1)))[first]
        own_second = _diagonal_blocks(self._second_inverse, q)[second]
        shared = np.transpose([[cross[first * p + j, second * q + k] for k in range(q)] for j in range(p)], (2, 0, 1))
        a, b = self._loadings
        return [
            np.einsum("njk,nk->nj", own_first, a) + np.einsum("njk,nk->nj", shared, b),
            np.einsum("njk,nj->nk", shared, a) + np.einsum("njk,nk->nj", own_second, b),
        ]


def by_cluster_columns(loadings: Floats, clusters: Positions) -> sparse.csr_array:
    """(rows, clusters × terms), with each row's loadings in its own cluster's columns."""
    rows, terms = loadings.shape
    columns = clusters[:, None] * terms + np.arange(terms)
    entries = loadings.ravel(), columns.ravel(), np.arange(rows + 1) * terms
    return sparse.csr_array(entries, (rows, (clusters.max() + 1) * terms))


def cluster_grams(z: Floats, clusters: Positions, weights: Floats | float = 1) -> Floats:
    """Each cluster's z'Wz, (clusters, terms, terms)."""
    return np.transpose([[np.bincount(clusters, weights * left * right) for right in z.T] for left in z.T], (2, 0, 1))


def _block_diagonal(blocks: Floats) -> sparse.csr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def _diagonal_blocks(matrix: Floats | sparse.csr_array, size: int) -> Floats:
    starts = np.arange(0, matrix.shape[0], size)
    return np.transpose([[matrix[starts + j, starts + k] for k in range(size)] for j in range(size)], (2, 0, 1))


def _log_det(blocks: Floats) -> Floats:
    return np.linalg.slogdet(blocks).logabsdet
