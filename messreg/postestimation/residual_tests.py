"""Tests on the estimated errors, which allow for what the effects and the estimates do to them.

Each is a sum of unit terms with mean 0, less the part that the model's own estimating equations explain.
Those are the equations of "robust_m" for every fit, so no test rests on the estimator or on equal variances.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from messreg._typing import Array
from messreg.estimators.accuracy import COARSE
from messreg.estimators.forms import Forms
from messreg.estimators.panel.variances import OwnColumns
from messreg.estimators.problem import Problem
from messreg.estimators.run import Estimate, Run
from messreg.estimators.solvers import differentiate
from messreg.operators.blocks import indicators, inner, row_inner
from messreg.operators.matrices import Matrix
from messreg.operators.probes import Probes
from messreg.postestimation.residual_moments import UnitSeries

# The statistic, its degrees of freedom, and its p-value.
Outcome = tuple[float, float, float]
# The entries in a block of random signs.
_ENTRIES = 40_000


def _chi2(statistic: float, df: int = 1) -> Outcome:
    return float(statistic), df, float(stats.chi2.sf(statistic, df))


def _studentised(total: float, variance: float) -> Outcome:
    return _chi2(total**2 / variance if variance > 0 else np.nan)


class ResidualTests:
    """The tests of one fit.

    Parameters
    ----------
    covariance : ndarray or None
        That of (γ, θ), from an estimator whose moments are linear. Those explain nothing of a test's terms.
    is_quick : bool
        Whether to take short cuts, which cost power.
    """

    def __init__(self, problem: Problem, point: Estimate, covariance: Array | None, is_quick: bool) -> None:
        self.problem, self.theta, self.covariance, self.is_quick = problem, point.theta, covariance, is_quick
        self.squares = problem.squares(point.theta)
        self.gamma = self.squares.gamma if covariance is None else point.gamma
        self.errors = self.squares.errors(self.gamma)
        self.unit = problem.effects.unit

    def _by_unit(self, block: Array) -> Array:
        return indicators(self.unit).T @ block if self.problem.effects.is_panel else block

    @cached_property
    def _series(self) -> UnitSeries:
        effects, used = self.problem.effects, np.broadcast_to(self.problem.complete, self.problem.rows)
        if self.is_quick:
            step = min(1 + self.problem.rows // _ENTRIES, 1 + effects.n_units // 2000)
            used = used & (effects.unit % step == 0)
        return UnitSeries(effects.unit, effects.period, used, bool(effects.own_terms))

    def _off_regressors(self, block: Array) -> Array:
        side = self.squares.side
        return block - side.design @ (side.inverse @ (side.design.T @ block))

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        """Draws of independent errors, and the residuals that they would leave."""
        rows, pool = self.problem.rows, self.errors[np.broadcast_to(self.problem.complete, self.problem.rows)]
        draws = np.random.default_rng(0).choice(
            pool, (rows, int(np.clip(_ENTRIES // rows, 1 + 3 * (len(pool) < rows), 100)))
        )
        draws = (draws - pool.mean()) * np.sqrt(self.errors @ self.errors / self.problem.df) / pool.std()
        return draws, self._off_regressors(self.squares.side.project(draws))

    @cached_property
    def _columns(self) -> Array:
        """How the residuals fall with each parameter in θ."""
        return self._off_regressors(self.squares.columns(self.gamma))

    @cached_property
    def _influence(self) -> tuple[Array, Array, Array]:
        """Each unit's part in the error of the equations' root, the step to that root, and the bread."""
        problem, size, own = self.problem, len(self.theta), OwnColumns(self.problem)
        if self.is_quick:
            n = problem.ladder.n
            probes = Probes(np.zeros(n, dtype=int), np.random.default_rng(0).choice([-1.0, 1.0], n), 1, False)
        else:
            probes = next(Run("probe").rungs(problem))

        def means(theta: Array) -> Array:
            errors, whole = problem.squares(theta).residual, problem.diagonals(theta, probes)
            variances = own.variances(errors, whole[:, -1])
            return variances[:, None] * whole[:, :size]

        terms = self._by_unit(self.errors[:, None] * self._columns - means(self.theta))
        jacobian = differentiate(
            lambda theta: problem.squares(theta).best_slopes - means(theta).sum(axis=0),
            self.theta,
            1e-3 * problem.system.room(self.theta),
            terms.sum(axis=0),
        )
        scale = problem.system.room(self.theta)
        bread = -scale[:, None] * np.linalg.pinv(jacobian * np.outer(scale, scale), 1e-9) * scale
        # One probe leaves too much noise in the sums, and the fit's own root is near enough.
        return terms @ bread.T, bread @ terms.sum(axis=0) * (not self.is_quick), bread

    def _moments(self, sums: Callable[[Array], Array], is_moved: bool) -> tuple[Array, Array]:
        """Return some sums, less their bias, and their derivatives in θ if the estimates move them."""
        total, size = sums(self.errors[:, None])[:, 0], len(self.theta)
        draws, left = self._noise
        total = total - (sums(left) - sums(draws)).mean(axis=1)
        if not (is_moved and size) or self.covariance is not None:
            return total, np.zeros((len(total), 0))
        steps = 1e-4 * np.linalg.norm(self.errors) / (np.linalg.norm(self._columns, axis=0) + 1e-300)
        behind, ahead = (sums(self.errors[:, None] + sign * steps * self._columns) for sign in (1, -1))
        slopes = (ahead - behind) / (2 * steps)
        return total + slopes @ self._influence[1], slopes

    def _moved(self, slopes: Array) -> Array | float:
        """Return what the estimates add to each unit's terms."""
        return self._influence[0] @ slopes.T if slopes.size else 0.0

    def spatial_error(self, matrix: Matrix, squared: bool) -> Outcome | None:
        """Test e'Be, where B is a matrix or, for one in the errors' filter, its square off the diagonal."""
        errors, own = self.errors[:, None], (matrix.csr * matrix.csr.T).sum(axis=1)[:, None] if squared else 0

        def lag(block: Array, transpose: bool = False) -> Array:
            image = matrix.times(block, transpose)
            if not squared:
                return image
            return matrix.times(image, transpose) - (own * block.reshape(matrix.n, -1)).reshape(block.shape)

        (total,), slopes = self._moments(
            lambda block: (block * lag(block)).sum(axis=0, keepdims=True), not self.is_quick
        )
        lagged = lag(errors)
        plain = self._by_unit(errors * lagged)
        terms = plain + self._moved(slopes)
        weights = slopes[0] @ self._influence[2] if slopes.size else []
        n = len(terms)
        forms = Forms(self.problem, self.theta, Probes.inexact(), COARSE) if len(weights) else None

        def pairs(block: Array, transpose: bool) -> Array:
            rows = errors * block[self.unit]
            image = lag(rows, transpose)
            if forms is not None:
                image = image + np.tensordot(
                    weights, forms.transposed(rows) if transpose else forms.apply(rows), 1
                )
            return self._by_unit(errors * image)

        # The terms of two neighbours share their errors, which adds Σ N_ij N_ji over i ≠ j.
        width = int(np.clip(_ENTRIES // self.problem.rows, 2, n))
        signs = np.eye(n) if width == n else np.random.default_rng(0).choice([-1.0, 1.0], (n, width))
        ahead = pairs(signs, False)
        products, middle = inner(ahead, pairs(signs, True)), row_inner(signs, ahead)
        if width == n:
            shared = products - middle @ middle
        else:
            shared = products / width - (middle @ middle - inner(ahead, ahead)) / (width * (width - 1))
        variance = inner(terms, terms) + shared
        if self.covariance is not None:
            design = np.hstack([self.squares.side.design, self.squares.columns(self.gamma)])
            slope = (lagged + lag(errors, True))[:, 0] @ design
            variance += slope @ self.covariance @ slope
        # Without regressors that matter, the estimates leave nothing to test.
        is_left = variance > 1e-4 * np.sum(plain**2)
        return _studentised(total, variance) if is_left else None

    def breusch_pagan(self) -> Outcome | None:
        """Test whether the squared errors depend on the regressors, in Koenker's form."""
        basis = (
            linalg.orth(self.problem.x - self.problem.x.mean(axis=0), 1e-8)
            if self.problem.k
            else self.problem.x
        )
        if not basis.size or np.linalg.norm(np.ptp(self.problem.x, axis=0)) < 1e-10 / np.sqrt(len(basis)):
            return None
        squares = self.errors**2 - np.mean(self.errors**2)
        return _chi2(np.sum((squares @ basis) ** 2) / np.mean(squares**2), basis.shape[1])

    def serial(self, is_moved: bool) -> Outcome | None:
        """Test for correlation between a unit's successive errors."""
        series = self._series
        if series.free.max() < 2 - (not series.has_effects) or series.count.max() < 2:
            return None
        (total,), slopes = self._moments(
            lambda block: series.serial(block).sum(axis=0, keepdims=True), is_moved
        )
        terms = series.serial(self.errors[:, None]) + self._moved(slopes)
        # Centred, lest strong correlation pass for variance; and Student's, since units may be few.
        count = np.count_nonzero(series.free > 1)
        statistic = total**2 / (np.sum((terms - terms.mean()) ** 2) + 1e-300) * (count - 1) / count
        return float(statistic), 1, float(stats.f.sf(statistic, 1, max(count - 1, 1)))

    def variance_by_period(self, is_moved: bool) -> Outcome | None:
        """Test whether some periods take more than their share of the units' squared errors."""
        series = self._series
        if series.free.max() < 2:
            return None
        total, slopes = self._moments(lambda block: series.by_period(series.squares(block)), is_moved)
        has_periods = self.problem.effects.has_periods
        terms = series.table(
            series.squares(self.errors[:, None])[:, 0] - has_periods * series.through_means(self.errors)
        )
        # Under the null a unit's periods are exchangeable, which fixes the covariance however many they are.
        variance = series.exchangeable((terms * terms).sum(axis=1) / np.maximum(series.count - 1, 1))
        if slopes.size:
            influence = self._influence[0]
            shared = terms.T @ influence @ slopes.T
            variance += shared + shared.T + slopes @ (influence.T @ influence) @ slopes.T
        values, vectors = np.linalg.eigh(variance)
        kept = values > 1e-8 * values.max()
        return _chi2(np.sum((total @ vectors[:, kept]) ** 2 / values[kept]), int(kept.sum()))

    def variance_by_unit(self) -> Outcome | None:
        """Test whether the units with large errors in some periods have large ones in the others."""
        terms = self._series.persistence(self.errors)
        return _studentised(terms.sum(), float(terms @ terms)) if terms.any() else None

    @cached_property
    def _common_share(self) -> float:
        """Return how much of a shock to all units the holes leave, beside what they leave of any error."""
        problem, series = self.problem, self._series
        periods = series.period.max() + 1
        width = min(periods, max(4, _ENTRIES // problem.rows))
        shocks = np.zeros((problem.rows, width))
        shocks[series.rows] = linalg.orth(np.random.default_rng(0).normal(size=(periods, width)))[
            series.period
        ]
        shocks[series.rows] = series.centred(shocks)
        units = self.unit[problem.complete]
        left = np.sum(self.squares.side.project(shocks) ** 2) / np.sum(shocks**2)
        return float(left * (len(units) - len(np.unique(units))) / problem.df)

    def cd(self) -> Outcome | None:
        """Test for shocks that all units share, which only add to the statistic."""
        if np.count_nonzero(self._series.free) < 2:
            return None
        statistic, df = self._series.common(self.errors)
        if not np.all(self.problem.complete):
            # An unknown outcome takes up what its neighbours share, which shrinks the χ².
            if self._common_share < 1e-6:
                return None
            statistic = (statistic + np.sqrt(df / 2)) / self._common_share - np.sqrt(df / 2)
        return float(statistic), np.nan, float(stats.chi2.sf(df + statistic * np.sqrt(2 * df), df))
