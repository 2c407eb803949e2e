"""The kernels that turn distances between units into similarities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from messreg._typing import Array
from messreg.operators.blocks import is_single


class IsolatedUnitError(np.linalg.LinAlgError):
    """A ValueError that a search takes for the edge of its region, as it does a singular filter."""


class Kernel(Protocol):
    """Similarity s as a function of distance d.

    The methods take some units' distances to all, which they may overwrite, and keep their precision.
    """

    def similarities(self, distance: Array, first: int) -> Array:
        """Return the rows from ``first`` on, up to a factor for each, with 0 on the diagonal."""

    def decay(self, distance: Array) -> Array | float:
        """Return −∂ log s / ∂d."""


def as_kernel(kernel: str | Callable[[Array], Array]) -> Kernel:
    """Return the kernel of this name, or that of a function from an array of distances to similarities."""
    if callable(kernel):
        return _Function(kernel)
    return _Inverse() if kernel == "inverse" else _Exponential()


class _Function(Kernel):
    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def similarities(self, distance: Array, first: int) -> Array:
        values = self._evaluate(np.maximum(distance, 0))
        np.fill_diagonal(values[:, first:], 0)
        largest = values.max(axis=1, keepdims=True)
        if isolated := int((largest < 1e-290).sum()):
            raise IsolatedUnitError(
                f"The kernel gives {isolated} of the {len(values)} units a similarity of 0 to all others, so "
                "their weights cannot sum to 1. Use a kernel that falls more slowly, or add a tiny constant."
            )
        values /= largest
        values[values < np.exp(_floor(distance))] = 0
        return values.astype(distance.dtype, copy=False)

    def decay(self, distance: Array) -> Array:
        # Central differences, one-sided at 0. A complex step would be silently wrong for abs or maximum.
        middle = np.maximum(distance, 0, dtype=float)
        step = 3e-6 * middle + 1e-7
        low, high = np.maximum(middle - step, 0), middle + step
        fall, value = (self._evaluate(low) - self._evaluate(high)) / (high - low), self._evaluate(middle)
        return np.divide(fall, value, out=np.zeros_like(distance), where=value > 0)

    def _evaluate(self, distance: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(distance.astype(float)))
        if values.shape != distance.shape or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The kernel must return a real number for each distance: given an array of shape "
                f"{distance.shape}, it returned {values.dtype} of shape {values.shape}. Write it with "
                "NumPy's elementwise functions, as in lambda d: 1 / (1 + d) ** 2."
            )
        if not (values.min() >= 0 and values.max() < np.inf):
            place = np.argmin((values >= 0) & (values < np.inf))
            raise ValueError(
                f"The kernel returned {values.flat[place]:g} at the distance {distance.flat[place]:g}. It "
                "must give a finite similarity of 0 or more at every distance from 0 up, as 1 / (1 + d) does."
            )
        return values.astype(float)


class _Exponential(Kernel):
    def similarities(self, distance: Array, first: int) -> Array:
        # Measuring from the nearest unit stops a row from underflowing.
        np.fill_diagonal(distance[:, first:], np.inf)
        np.subtract(distance.min(axis=1, keepdims=True), distance, out=distance)
        np.exp(np.maximum(distance, _floor(distance), out=distance), out=distance)
        np.fill_diagonal(distance[:, first:], 0)
        return distance

    def decay(self, distance: Array) -> float:
        return 1.0


class _Inverse(Kernel):
    def similarities(self, distance: Array, first: int) -> Array:
        np.fill_diagonal(distance[:, first:], np.inf)
        return 1 / (1 + distance)

    def decay(self, distance: Array) -> Array:
        return 1 / (1 + distance)


def _floor(like: Array) -> float:
    """Return the logarithm of a negligible similarity whose products are not yet slow denormal numbers."""
    return -25.0 if is_single(like) else -100.0
