"""Each observation's error variance in a panel, h = (Q ⊙ Q)⁺ e², and the noise in that estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from messreg._typing import Array
from messreg.operators.probes import Probes
from messreg.operators.projection import Effects

# The most rows for which Q ⊙ Q is held whole.
WHOLE_LIMIT = 6000
# Units seen twice give Q ⊙ Q eigenvalues near 0, whose inverses would be all noise.
_SMALLEST_EIGENVALUE = 0.05


class RowBlocks:
    """Diagonal blocks of N × N matrices, read off their products with probes.

    With exact probes there is one block, the whole matrix. Otherwise there is one for each unit: the
    entries of Q between units are small, and they enter only as squares.
    """

    def __init__(self, effects: Effects, probes: Probes) -> None:
        self.probes, rows = probes, len(effects.unit)
        if probes.exact and rows <= WHOLE_LIMIT:
            self.group, self.slot = np.zeros(rows, dtype=int), np.arange(rows)
        else:
            self.group, self.slot = effects.unit, effects.period
        self.members = np.full((self.group.max() + 1, self.slot.max() + 1), -1)
        self.members[self.group, self.slot] = np.arange(rows)

    def empty(self, count: int) -> Array:
        """Return room for the blocks of some matrices."""
        return np.zeros((count, *self.members.shape, self.members.shape[1]))

    def fill(self, entries: Array, first: int, images: Sequence[Array]) -> None:
        """Store what the products with one block of probes, from column ``first`` on, show of each matrix."""
        column = self.probes.colour - first
        shown = np.flatnonzero((column >= 0) & (column < images[0].shape[1]))
        members = self.members[self.group[shown]]
        weight = (members >= 0) * self.probes.sign[shown, None]
        for matrix, image in zip(entries, images, strict=True):
            matrix[self.group[shown], :, self.slot[shown]] = image[members, column[shown, None]] * weight

    def variances(self, project: Callable[[Array], Array], residual: Array) -> Array:
        """Return h, some of which may be negative."""
        entries = self.empty(1)
        for first, block in self.probes.blocks():
            self.fill(entries, first, [project(block)])
        squared = ((entries[0] + entries[0].swapaxes(1, 2)) / 2) ** 2
        values, vectors = np.linalg.eigh(squared)
        inverses = np.divide(1, values, out=np.zeros_like(values), where=values > _SMALLEST_EIGENVALUE)
        self._inverse = (vectors * inverses[:, None, :]) @ vectors.swapaxes(1, 2)
        # A row of Q ⊙ Q sums to Q_ii. What the block lacks of that belongs to other units' variances.
        own = np.einsum("gii->gi", entries[0])
        elsewhere = (own - squared.sum(axis=2)) * (residual @ residual) / own.sum()
        observed = (self.members >= 0) * residual[self.members] ** 2
        return np.einsum("gij,gj->gi", self._inverse, observed - elsewhere)[self.group, self.slot]

    def noise(self, covariance: Array) -> Array:
        """Return the blocks of h's covariance, given those of the residuals' covariance Q D(h) Q."""
        return 2 * self._inverse @ covariance**2 @ self._inverse
