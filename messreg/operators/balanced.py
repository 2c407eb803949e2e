"""The projection off a balanced panel's effects, Q_T ⊗ Q_n, for rows that run unit by unit."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from messreg._typing import Array
from messreg.operators.filters import PRECISE, Family

# NumPy broadcasts slowly along so few entries for each unit, and a matrix product is faster.
_SHORT = 32


class BalancedEffects:
    """The dummies of n units in T periods, with one error filter for all periods.

    It has the face of `FixedEffects`.
    """

    units_are_fixed = True

    def __init__(self, n_units: int, n_periods: int, kind: str, error: Family) -> None:
        self.n_units, self.n_periods, self.kind, self.error = n_units, n_periods, kind, error
        self.rank = n_units * (kind != "time") + n_periods * (kind != "entity") - (kind == "both")

    @cached_property
    def unit(self) -> Array:
        """The unit of each row."""
        return np.repeat(np.arange(self.n_units), self.n_periods)

    @cached_property
    def period(self) -> Array:
        """The period of each row."""
        return np.tile(np.arange(self.n_periods), self.n_units)

    @cached_property
    def plain(self) -> BalancedProjection:
        """The projection off the dummies themselves."""
        return self._projection(np.ones((self.n_units, 1)))

    def at(self, theta: Array, tolerance: float = PRECISE, wide: bool = False) -> BalancedProjection:
        """Return the projection for R(θ)."""
        if self.kind == "entity" or not len(theta):
            return self.plain
        return self._projection(self.error.at(theta, tolerance).apply(np.ones((self.n_units, 1))))

    def _projection(self, common: Array) -> BalancedProjection:
        common = common[:, :0] if self.kind == "entity" else common / np.linalg.norm(common)
        return BalancedProjection(self.n_periods, self.kind != "time", common)


class BalancedProjection:
    """Q at one error filter.

    Attributes
    ----------
    common : ndarray
        What a period effect does to the units' errors: R1 at unit length, or no column without such effects.
    """

    def __init__(self, periods: int, has_units: bool, common: Array) -> None:
        self.periods, self.has_units, self.common = periods, has_units, common

    def across_units(self, block: Array) -> Array:
        """Return Q_n times a block, or times each period of a stack."""
        if not (self.common.size and block.size):
            return block
        common, columns = self.common.astype(block.dtype), block.reshape(len(self.common), -1)
        return (columns - common * (common.T @ columns)).reshape(block.shape)

    def apply(self, block: Array) -> Array:
        """Return Q times a vector or block."""
        if self.has_units and block.size:
            cube, share = self._cube(block), np.full(self.periods, 1 / self.periods, block.dtype)
            if cube[0].size <= _SHORT and len(cube) > _SHORT:
                deviations = _deviations(self.periods, cube.shape[2]).astype(block.dtype)
                block = (cube.reshape(len(cube), -1) @ deviations).reshape(block.shape)
            else:
                means = (cube[:, :, 0] @ share)[:, None] if cube.shape[2] == 1 else share @ cube
                block = (cube - means[:, None]).reshape(block.shape)
        return self.across_units(block)

    def _cube(self, block: Array) -> Array:
        return block.reshape(len(self.common), self.periods, -1)

    def coefficients(self, block: Array) -> tuple[Array, Array]:
        """Split columns in the span of the dummies into their unit and period effects."""
        by_unit = self._cube(block).mean(axis=1) * self.has_units
        return by_unit, (self._cube(block).mean(axis=0) - by_unit.mean(axis=0)) * self.common.shape[1]


@cache
def _deviations(periods: int, width: int) -> Array:
    return np.kron(np.eye(periods) - 1 / periods, np.eye(width))
