"""The outermost eigenvalues of a sparse matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from messreg._typing import Array, Sparse

# Up to this size all eigenvalues cost less than a few factorisations.
EIGEN_LIMIT = 300
# Up to this size they take seconds, and serve where the iterations fail.
_DENSE_LIMIT = 2500
_MAX_SHIFTS = 100


class UnknownEigenvalue(ValueError):
    """The iterations did not find an eigenvalue."""


class Spectrum:
    """
    The eigenvalues of a matrix with a zero diagonal, each found when it is first asked for.

    A value is right to about `tolerance`, relative to the largest row sum, or else `UnknownEigenvalue`
    is raised. `values` are all the eigenvalues, where a formula gives them.
    """

    def __init__(self, matrix: Sparse, tolerance: float = 1e-12, values: Array | None = None) -> None:
        self._matrix, self._tolerance = matrix, tolerance
        self._n: int = matrix.shape[0]
        self.has_values = values is not None or self._n <= EIGEN_LIMIT
        if values is not None:
            self.values = values

    @cached_property
    def _components(self) -> tuple[int, Array]:
        return connected_components(self._matrix, connection="strong")

    @property
    def is_one_sided(self) -> bool:
        """Whether some order of the units makes the matrix triangular, so that every eigenvalue is 0."""
        return self._components[0] == self._n

    @cached_property
    def values(self) -> Array:
        """All the eigenvalues; for small matrices only."""
        return np.zeros(self._n) if self.is_one_sided else np.linalg.eigvals(self._matrix.toarray())

    @cached_property
    def is_non_negative(self) -> bool:
        return bool(self._matrix.data.min(initial=0) >= 0)

    @cached_property
    def radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        if self.is_non_negative:
            return self.largest_real  # by the Perron-Frobenius theorem
        if not self.has_values and not self.is_one_sided:
            if len(found := self._arnoldi("LM", 300)):
                return float(np.abs(found).max())
            if (self._matrix != self._matrix.T).nnz == 0:
                return max(self.largest_real, -self.smallest_real)
            self._check_dense_limit()
        return float(np.abs(self.values).max())

    @cached_property
    def largest_real(self) -> float:
        """The largest real eigenvalue, or 0 if none is positive."""
        linked = np.diff(self._matrix.indptr) > 0
        if self.is_non_negative and linked.any():
            sums = (self._matrix @ linked.astype(float))[linked]
            if np.ptp(sums) <= 1e-12 * sums.max():
                return 1.0 if abs(sums.max() - 1) <= 1e-12 else float(sums.max())
        return self._outermost_real(1)

    @cached_property
    def smallest_real(self) -> float:
        """The smallest real eigenvalue, or 0 if none is negative."""
        return -self._outermost_real(-1)

    @cached_property
    def _cycles(self) -> Sparse:
        """The links that lie on a cycle. The others change no eigenvalue, and only mislead the iterations."""
        (count, component), matrix = self._components, self._matrix
        if count == 1:
            return matrix
        kept = matrix.copy()
        kept.data[np.repeat(component, np.diff(matrix.indptr)) != component[matrix.indices]] = 0
        kept.eliminate_zeros()
        return kept

    @cached_property
    def _bound(self) -> float:
        size = self._matrix if self.is_non_negative else abs(self._matrix)
        return float(min(size.sum(axis=0).max(), size.sum(axis=1).max()))

    @cached_property
    def _start(self) -> Array:
        return np.random.default_rng(0).uniform(0.5, 1.5, self._n)

    def _real(self, values: Array) -> Array:
        return values.real[np.abs(values.imag) <= 1e-7 * self._bound]

    def _outermost_real(self, side: int) -> float:
        """How far from 0 the real eigenvalues extend on one side."""
        if not self.has_values and not self.is_one_sided:
            # The more links a unit has, the more expensive are the factorisations that come next.
            found = self._arnoldi("LR" if side > 0 else "SR", 300 if self._matrix.nnz > 50 * self._n else 30)
            if len(real := self._real(found)):
                return float((side * real).max(initial=0))
            if (extreme := self._shift_invert(side)) is not None:
                return extreme
            self._check_dense_limit()
        return float((side * self._real(self.values)).max(initial=0))

    def _arnoldi(self, which: str, restarts: int) -> Array:
        """The outermost eigenvalues, or none if they crowd together, as those of a long lattice do."""
        count = 1 if which == "LR" and self.is_non_negative else 2
        options = {"v0": self._start, "ncv": 30, "tol": self._tolerance, "maxiter": restarts}
        try:
            return eigs(self._cycles, count, which=which, return_eigenvectors=False, **options)
        except ArpackError:
            return np.empty(0)

    def _shift_invert(self, side: int) -> float | None:
        """
        Move a shift along the real axis, from beyond the spectrum, until it meets an eigenvalue.

        Each step goes most of the way to the nearest eigenvalue, so it passes none. Two digits of that
        distance are cheap however crowded the eigenvalues are, and a close shift pulls them apart.
        """
        matrix, identity = (side * self._cycles).tocsc(), sparse.eye_array(self._n, format="csc")
        shift, error = self._bound * (1 + 1e-9), self._tolerance * self._bound
        for _ in range(_MAX_SHIFTS):
            try:
                factors = splu(
                    matrix - shift * identity,
                    permc_spec="MMD_AT_PLUS_A",
                    diag_pivot_thresh=0.01,
                    options={"SymmetricMode": True},
                )
                inverse = LinearOperator(matrix.shape, factors.solve, dtype=float)
                roots, vectors = eigs(inverse, 1, v0=self._start, tol=1e-2, maxiter=100)
            except RuntimeError:
                return None
            nearest, vector = shift + 1 / roots, vectors[:, 0]
            if len(self._real(nearest)) and np.linalg.norm(matrix @ vector - nearest * vector) <= error:
                return max(float(nearest.real[0]), 0.0)
            shift -= 0.95 / abs(roots[0])
            if shift <= 1e-7 * self._bound:
                return 0.0
        return None

    def _check_dense_limit(self) -> None:
        if self._n > _DENSE_LIMIT:
            raise UnknownEigenvalue(
                "The outermost eigenvalues of these weights lie too close together to be found."
            )
