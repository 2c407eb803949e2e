"""Balanced panels with one set of weights, whose operators are Kronecker products: they cost nT, not nT²."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from messreg._typing import Array
from messreg.estimators.accuracy import EXACT_UNITS, TIGHT
from messreg.estimators.dynamic.responses import Responses
from messreg.estimators.problem import Problem
from messreg.estimators.system import Filters, System, in_order
from messreg.operators.balanced import BalancedEffects
from messreg.operators.filters import Images
from messreg.operators.probes import Ladder


class BalancedProblem(Problem):
    """A static panel whose rows run unit by unit, and whose filters are those of one period.

    Attributes
    ----------
    depth : int
        The number of periods that an error reaches, its own included.
    """

    effects: BalancedEffects
    depth = 1

    def __init__(self, system: System, y: Array, exog: Array, ladder: Ladder, which: str) -> None:
        self.n, self.periods, self.has_units = ladder.n, len(y) // ladder.n, which != "time"
        super().__init__(system, y, exog, ladder, BalancedEffects(self.n, self.periods, which, system.error))

    @property
    def is_small(self) -> bool:
        return self.n <= EXACT_UNITS or super().is_small

    def logdet(self, theta: Array, rough: bool = False) -> tuple[float, Array]:
        value, slope = self.system.logdet(theta, rough)
        copies = self.likelihood_df // self.n
        return copies * value, copies * slope

    def common(self, theta: Array) -> Array:
        """Return the direction that period effects take from each period's errors, as a column or none."""
        return self.effects.at(theta[self.system.of_error]).common

    def lags(self, filters: Filters, block: Array, transpose: bool = False) -> list[Array]:
        """Return each B's blocks Λ_0, Λ_1, … times a block on the units, as (units, depth, columns)."""
        return [image[:, None] for image in self.responses(filters, None, block, transpose)]


class DynamicProblem(BalancedProblem):
    """A dynamic panel.

    Parameters
    ----------
    waves : ndarray
        The n × (T + 1) outcomes.
    exog : ndarray
        The nT × k regressors of the waves after the first.
    first_change : ndarray
        X₁ − X₀, which may be unknown.
    rank : ndarray
        Each unit's place in the first matrix given.
    """

    def __init__(
        self,
        system: System,
        waves: Array,
        exog: Array,
        ladder: Ladder,
        which: str,
        first_change: Array,
        rank: Array,
    ) -> None:
        self.waves, self.first_change, self.rank, self.depth = waves, first_change, rank, waves.shape[1] - 1
        super().__init__(system, _deviations(waves[:, 1:]), exog, ladder, which)

    @cached_property
    def _lagged(self) -> Images:
        assert self.system.lag is not None
        return self.system.lag.images(_deviations(self.waves[:, :-1]), self.allowing(TIGHT))

    @property
    def difference_weight(self) -> Array:
        """The inverse covariance of a unit's first-differenced errors, over σ²."""
        m = self.periods - 1
        return np.linalg.inv(2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1))

    @property
    def likelihood_df(self) -> int:
        return self.rows - self.n

    @property
    def is_small(self) -> bool:
        return self.n <= EXACT_UNITS

    def level(self, theta: Array) -> tuple[Array, list[Array]]:
        current, slopes = super().level(theta)
        lagged, lag_slopes = self._lagged(theta[self.system.of_lag])
        return current - lagged, in_order(slopes, [-slope for slope in lag_slopes])

    def responses(self, filters: Filters, projection: Any, block: Array, transpose: bool) -> list[Array]:
        stack, responses = block.reshape(self.n, self.periods, -1), Responses(filters)
        images = responses.transposed(stack) if transpose else responses.apply(stack)
        return [image.reshape(block.shape) for image in images]

    def lags(self, filters: Filters, block: Array, transpose: bool = False) -> list[Array]:
        responses = Responses(filters)
        return (responses.transposed_blocks if transpose else responses.blocks)(block, self.periods)


def _deviations(waves: Array) -> Array:
    """Deviations from unit means commute with every filter, and keep the digits that large levels cost."""
    return (waves - waves.mean(axis=1, keepdims=True)).ravel()
