"""What may be assumed of the errors: each assumption gives the variance of the moments H'e."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from messreg._typing import Array, Sparse
from messreg.estimators.problem import Problem
from messreg.estimators.run import Run
from messreg.operators.blocks import indicators, symmetric

# Orthonormal columns H, and the residuals e that they multiply.
Moments = tuple[Array, Array]

# The most pairs of points that are held at once.
_PAIRS = 2_000_000
# With fewer independent groups than this, a sandwich is markedly too small.
_FEW = 20


class Independent:
    """Independent errors of any variances.

    Attributes
    ----------
    notes : list of str
        What the summary says of the assumption in this sample.
    rank : int
        A bound on the rank of a variance.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run, self.rank = problem, run, problem.rows
        self.notes: list[str] = []

    def variances(self, moments: list[Moments]) -> list[Array]:
        """Return the variance of each H'e."""
        if self.problem.df < 0.9 * self.problem.rows:
            self.notes.append(
                f"The fixed effects take up {1 - self.problem.df / self.problem.rows:.0%} of the "
                "observations, and 'robust' understates variances by about as much. Use cov_type='cluster'."
            )
        return [_weighted_products(*pair) for pair in moments]

    def inflation(self, parameters: int) -> float:
        """Return the small-sample factor of a covariance."""
        return 1.0


class Identical(Independent):
    """Independent errors of one variance."""

    def variances(self, moments: list[Moments]) -> list[Array]:
        return [np.eye(basis.shape[1]) * (errors @ errors) / self.problem.df for basis, errors in moments]

    def inflation(self, parameters: int) -> float:
        return self.problem.df / (self.problem.df - parameters)


class Clustered(Independent):
    """Errors that are independent between ``groups``, which are a panel's units by default."""

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(problem, run)
        self._sum = _summing(run.options.get("groups", problem.effects.unit))
        self.count = self._sum.shape[0]
        self.rank = self.count - 1
        self.notes.append(
            f"There are {self.count:,} clusters{'' if 'groups' in run.options else ', the units'}."
        )
        if self.count < _FEW:
            self.notes[0] += " With so few, the standard errors tend to be too small."

    def variances(self, moments: list[Moments]) -> list[Array]:
        return [(sums := self._sum @ (basis * errors[:, None])).T @ sums for basis, errors in moments]

    def inflation(self, parameters: int) -> float:
        return self.count / (self.count - 1)


class Nearby(Independent):
    """Errors that may be correlated up to a ``cutoff`` distance between their ``coords``, as in Conley."""

    def variances(self, moments: list[Moments]) -> list[Array]:
        points, cutoff = self.run.options["coords"], self.run.options["cutoff"]
        # A panel's periods share their place, so its pairs are those of the units.
        places, codes = _distinct(points.xyz)
        sums = _summing(codes) @ np.hstack([basis * errors[:, None] for basis, errors in moments])
        counts = np.bincount(codes).astype(float)
        total, pairs, weight = np.zeros((sums.shape[1],) * 2), 0, 0.0
        for rows, kernel in _close_pairs(places, points.chord(cutoff)):
            kernel.data = np.maximum(1 - points.arc(kernel.data) / cutoff, 0)
            total += sums[rows].T @ (kernel @ sums)
            pairs, weight = pairs + kernel.nnz, weight + counts[rows] @ (kernel @ counts)
        self._describe(pairs / len(places) - 1, weight / len(codes) ** 2)
        edges = np.cumsum([0, *(basis.shape[1] for basis, _ in moments)])
        return [symmetric(total[low:high, low:high]) for low, high in pairwise(edges)]

    def _describe(self, neighbours: float, share: float) -> None:
        """``share`` is the kernel's mean over all pairs, which is about the variances' downward bias."""
        unit = " km" * self.run.options["coords"].spherical
        cutoff = f"The cutoff, {self.run.options['cutoff']:g}{unit},"
        note = f"{cutoff} reaches {neighbours:,.1f} other places on average."
        advice = "Is it in the units of the coordinates?" + " Degrees need longlat=True." * (not unit)
        if share > 0.5:
            self.run.cautions.append(
                f"{cutoff} spans most of the sample, so the standard errors are far too small. {advice}"
            )
        elif share > 2 / _FEW:
            note += " That is much of the sample, so the standard errors tend to be too small."
        elif not neighbours:
            note += f" It therefore allows for no spatial correlation. {advice}"
        self.notes.append(note)


def _weighted_products(basis: Array, errors: Array) -> Array:
    """Return Σ e_r² h_r h_r', from so few rows at a time that their products stay in the cache."""
    total = np.zeros((basis.shape[1],) * 2)
    for start in range(0, len(errors), 1024):
        scores = basis[start : start + 1024] * errors[start : start + 1024, None]
        total += scores.T @ scores
    return total


def _summing(codes: Array) -> Sparse:
    """Return the matrix that adds up the rows of each code."""
    return indicators(codes).T


def _distinct(xyz: Array) -> tuple[Array, Array]:
    """Return the distinct points, with those that are close in space close in order; and each row's."""
    order = np.lexsort(xyz.T)
    is_first = np.r_[True, (np.diff(xyz[order], axis=0) != 0).any(axis=1)]
    places = xyz[order[is_first]]
    local, codes = KDTree(places, balanced_tree=False).indices, np.empty(len(xyz), dtype=int)
    codes[order] = np.argsort(local)[np.cumsum(is_first) - 1]
    return places[local], codes


def _close_pairs(places: Array, radius: float) -> Iterator[tuple[slice, Sparse]]:
    """Yield some points at a time, and their distances to all within a radius, zeros included."""
    tree, stride = KDTree(places, balanced_tree=False), 16
    counts = stride * tree.query_ball_point(places[::stride], radius, return_length=True)
    starts = stride * np.unique(np.cumsum(counts) // _PAIRS, return_index=True)[1]
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
        near = KDTree(places[start:stop], balanced_tree=False)
        found = near.sparse_distance_matrix(tree, radius, output_type="ndarray")
        yield slice(start, stop), sparse.coo_array((found["v"], (found["i"], found["j"])), (near.n, tree.n))
