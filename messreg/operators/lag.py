"""The filter on last period's outcome in a dynamic panel."""

from __future__ import annotations

import numpy as np

from messreg._typing import Array
from messreg.operators.filters import PRECISE, Family, Filter, Images


class Lag(Family):
    """B₂ = τI + F(α) in the exponential model, and ρI + I − F(λ) in the autoregressive one.

    The first parameter is that of the own lag; the others are those of ``spatial``. B₂ is never inverted.
    """

    is_constant = False

    def __init__(self, spatial: Family, exponential: bool) -> None:
        self.spatial, self.matrices = spatial, spatial.matrices
        self.shift, self.sign = (0.0, 1.0) if exponential else (1.0, -1.0)
        self.scale = np.r_[1.0, spatial.scale]

    def at(self, theta: Array, tolerance: float = PRECISE) -> Filter:
        return _LagFilter(float(theta[0] + self.shift), self.sign, self.spatial.at(theta[1:], tolerance))

    def contains(self, theta: Array) -> bool:
        return self.sign < 0 or self.spatial.contains(theta[1:])

    def start(self, own: float, spatial: float) -> Array:
        """Return the parameters that resemble B₂ = own × I + spatial × W."""
        return np.r_[own - self.shift - self.sign, spatial * self.spatial.scale]

    def images(self, block: Array, tolerance: float = PRECISE) -> Images:
        inner = self.spatial.images(block, tolerance)

        def evaluate(theta: Array) -> tuple[Array, list[Array]]:
            image, slopes = inner(theta[1:])
            total = (theta[0] + self.shift) * block + self.sign * image
            return total, [block, *(self.sign * slope for slope in slopes)]

        return evaluate


class _LagFilter(Filter):
    def __init__(self, own: float, sign: float, spatial: Filter) -> None:
        self.own, self.sign, self.spatial = own, sign, spatial

    def apply(self, block: Array, transpose: bool = False) -> Array:
        total = self.own * block
        (np.add if self.sign > 0 else np.subtract)(total, self.spatial.apply(block, transpose), out=total)
        return total

    def derivatives(self, block: Array, transpose: bool = False, image: Array | None = None) -> list[Array]:
        if self.sign < 0:
            return [block, *(-slope for slope in self.spatial.derivatives(block, transpose))]
        inner = None if image is None else image - self.own * block
        return [block, *self.spatial.derivatives(block, transpose, inner)]
