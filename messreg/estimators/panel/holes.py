"""A panel whose holes are unobserved: any numbers stand in them, and Q removes whatever those are."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from messreg._typing import Array
from messreg.estimators import traces
from messreg.estimators.accuracy import EXACT_PANEL_ROWS, FINE, LINEAR_REACH, PROBED
from messreg.estimators.forms import Forms
from messreg.estimators.problem import ErrorSide, Problem, Squares
from messreg.estimators.system import Filters
from messreg.operators.bidiagonal import RIDGE, BidiagonalFactor
from messreg.operators.blocks import row_inner
from messreg.operators.filters import PRECISE
from messreg.operators.holes import HoleProjection, Holes, Root
from messreg.operators.probes import Probes

# How far, in the parameters' scales, a Cholesky factor serves before it is made anew.
_REACH = 0.4
# The most that a hundredth of those scales may lengthen a unit combination of the columns.
_MOST_STRETCH = 1.2
# A column is dropped if the others leave less than this share of its squared length. The second is for where
# digits are short: with many columns, whose cross-products are factorised, and at parameters near 0.
_NEGLIGIBLE, _SLIGHT = 1e-11, 1e-8


class Pattern:
    """What follows from where the holes are, whatever the outcome: the columns that count, and their rank.

    The rank is judged at typical parameters, since the columns of an absent row vanish at 0.

    Attributes
    ----------
    holes : Holes
        The independent columns.
    kept : ndarray
        Which of all the columns those are.
    """

    def __init__(self, problem: Problem, everything: Holes, complete: Array) -> None:
        self.system, self.effects, self.everything, self.complete = (
            problem.system,
            problem.effects,
            everything,
            complete,
        )
        self.typical = problem.system.typical()
        self.judge(self.typical, _NEGLIGIBLE if everything.is_direct else _SLIGHT)

    def judge(self, theta: Array, negligible: float) -> None:
        """Choose the columns that count at θ."""
        self.kept = self.at(self.everything, theta, PRECISE).independent(negligible)
        self.holes = self.everything.keeping(self.kept)

    def at(self, holes: Holes, theta: Array, tolerance: float) -> HoleProjection:
        """Return the projection off some holes, without a Cholesky factor."""
        # Columns that nearly cancel magnify the error of a series.
        filters = self.system.at(
            theta, max(PRECISE, min(1e-3 * tolerance, 1e-9)) if not holes.is_direct else PRECISE
        )
        effects = self.effects.at(theta[self.system.of_error])
        return HoleProjection(holes, (filters.outcome, filters.lags, filters.error), effects, tolerance)


class HolesProblem(Problem):
    """The problem of a ``filled`` panel, less all that its holes could explain."""

    is_constant = allows_single = is_thin = has_cheap_bias = False

    def __init__(self, filled: Problem, pattern: Pattern) -> None:
        self.filled, self._usual, self.complete = filled, pattern, pattern.complete
        self.release()

    def __getattr__(self, name: str) -> Any:
        # The data and the filters are the filled problem's.
        return getattr(object.__getattribute__(self, "filled"), name)

    def release(self) -> None:
        self.filled.release()
        self._adopt(self._usual)

    def narrow(self, theta: Array) -> bool:
        """Drop the columns that are lost at θ, until the release. Return whether there were any.

        Those of neighbouring holes vanish as high powers of S's parameters, while their derivatives do not.
        """
        place = self.system.of_outcome
        if not len(place) or not self.system.contains(theta) or not self.projection(theta, FINE).is_lost:
            return False
        # The columns that vanish only as the first power must stay, or the stand-ins would pass for data.
        theta, pattern, before = theta.copy(), copy(self.pattern), self.pattern.holes.size
        theta[place] = np.copysign(np.maximum(abs(theta), 3e-3 * self.system.scale), theta)[place]
        pattern.judge(theta, _SLIGHT)
        if pattern.holes.size < before:
            self._adopt(pattern)
        return pattern.holes.size < before

    def is_blurred(self, theta: Array) -> bool:
        """Whether S is so near I that many holes' cross-products have too few digits for standard errors."""
        sizes = np.abs(theta / self.system.scale)[self.system.of_outcome]
        return bool(len(sizes) and sizes.max() < 3e-4 and not self.pattern.holes.is_direct)

    def prepare_covariance(self, theta: Array) -> list[str]:
        self.factorise(theta)
        return self.is_blurred(theta) * [
            "The parameter of W is so near 0 that, with this many holes, its standard error may be "
            "rounding error. Leave W out, which changes the other estimates very little."
        ]

    def _adopt(self, pattern: Pattern) -> None:
        if getattr(self, "pattern", None) is not pattern:
            for name in ("removed", "_is_sensitive"):
                self.__dict__.pop(name, None)
        self.pattern = pattern
        self._last, self._visited = None, np.zeros(self.system.size)
        self._root: tuple[Array, Root] | None = None
        self._unfiltered: dict[bytes, BidiagonalFactor] = {}
        self._direct: dict[bytes, HoleProjection] = {}

    @property
    def df(self) -> int:
        return self.filled.df - self.pattern.holes.size

    def exact_probes(self) -> Probes | None:
        return None

    @property
    def is_small(self) -> bool:
        return self.rows <= EXACT_PANEL_ROWS

    @property
    def tolerance(self) -> float:
        return PRECISE if self.is_small else FINE

    def level(self, theta: Array) -> tuple[Array, list[Array]]:
        return self.filled.level(theta)

    def projection(self, theta: Array, tolerance: float = PRECISE, wide: bool = False) -> HoleProjection:
        holes = self.pattern.holes
        if holes.is_direct:
            if (key := theta.tobytes()) not in self._direct:
                self._direct = {key: self.pattern.at(holes, theta, PRECISE)}
            return self._direct[key]
        if self._root is None or wide or self._has_left(self._root[0], theta):
            self.factorise(theta)
        if tolerance >= PROBED and self._is_sensitive:
            self.factorise(theta)
        self._visited = theta.copy()
        return self._from_root(theta, tolerance)

    def _from_root(self, theta: Array, tolerance: float) -> HoleProjection:
        assert self._root is not None
        projection = self.pattern.at(self.pattern.holes, theta, tolerance)
        origin, root = self._root
        projection.root = root if np.array_equal(theta, origin) else replace(root, here=self._factor(theta))
        return projection

    @cached_property
    def _is_sensitive(self) -> bool:
        """Whether a factor carried over from nearby fails in some direction, which would make probes noisy.

        It does where the holes leave a unit so few rows that they all but explain its effect.
        """
        assert self._root is not None
        origin = self._root[0]
        nudged = origin - np.clip(origin / 2, -0.01 * self.system.scale, 0.01 * self.system.scale)
        return self._from_root(nudged, FINE).stretch() > _MOST_STRETCH

    def _has_left(self, origin: Array, theta: Array) -> bool:
        """Whether θ needs a new factor."""
        # Some combinations of the columns vanish with S's parameters, and turn round as those pass 0.
        if (theta * origin < 0)[self.system.of_outcome].any():
            return True
        # A new factor turns the probes a little, so it must not come between the points of a difference.
        far, step = (np.abs((theta - other) / self.system.scale) for other in (origin, self._visited))
        return far.max(initial=0) > _REACH and step.max() > 5 * LINEAR_REACH

    def _factor(self, theta: Array) -> BidiagonalFactor:
        key = np.delete(theta, self.system.of_error).tobytes()
        if key not in self._unfiltered:
            if len(self._unfiltered) > 2:
                del self._unfiltered[next(iter(self._unfiltered))]
            self._unfiltered[key] = self.pattern.at(self.pattern.holes, theta, FINE).unfiltered_factor()
        return self._unfiltered[key]

    def factorise(self, theta: Array) -> None:
        """Make the projection at θ, and near it, quick."""
        if self.pattern.holes.is_direct or (self._root is not None and np.array_equal(theta, self._root[0])):
            return
        self._root = None
        gram = self.pattern.at(self.pattern.holes, theta, FINE).gram()
        gram[np.diag_indices_from(gram)] *= RIDGE
        factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        self._root = theta.copy(), Root(factor, self._factor(theta))

    def responses(self, filters: Filters, projection: Any, block: Array, transpose: bool) -> list[Array]:
        """Return B less what the errors do to the estimates of the unknown outcomes."""
        images = self.filled.responses(filters, projection, block, transpose)
        if not images:
            return images
        extras = (
            projection.transposed_derivatives(block)
            if transpose
            else projection.derivatives(projection.split(block)[1])
        )
        return [image + extra for image, extra in zip(images, extras, strict=True)]

    def score_bias(self, theta: Array, probes: Probes) -> Array:
        factors = self.projection(theta, PROBED, probes.exact).hole_factors(probes)
        lost = traces.trace_losses(Forms(self.filled, theta, probes, PROBED), factors)
        return self.filled.score_bias(theta, probes) + lost

    def diagonals(self, theta: Array, probes: Probes) -> Array:
        total, forms = self.filled.diagonals(theta, probes), Forms(self.filled, theta, probes, PROBED)
        holes = self.projection(theta, PROBED, probes.exact)
        for left, right, coefficients in holes.hole_factors(probes):
            total -= traces.diagonal_losses(forms, forms.project, holes.apply, left, right)
            for j, image in enumerate(holes.derivatives(coefficients)):
                total[:, j] += row_inner(left, holes.apply(image))
        if not probes.exact:
            # Noise must neither hide a row that Q removes, nor make one of a row that it does not.
            total[:, -1] = np.maximum(total[:, -1], 0.01)
            total[self.removed] = 0
        return total

    def _squares(self, theta: Array, rough: bool) -> Squares:
        return _HoleSquares(self, theta)

    def estimates(self, gamma: Array, theta: Array) -> Array:
        """Return two sets of coefficients for all the holes' columns, which fit equally well."""
        squares, whole = self.squares(theta), np.zeros(len(self.pattern.kept))
        assert isinstance(squares, _HoleSquares)
        whole[self.pattern.kept] = squares.coefficients(gamma)
        if self.pattern.kept.all():
            return np.array([whole, whole])
        # Move the columns that do not count, and let the others undo it.
        change = np.random.default_rng(0).uniform(1, 2, len(whole)) * np.std(self.y) * ~self.pattern.kept
        moved = self.pattern.at(self.pattern.everything, theta, PRECISE).lift(change[:, None])
        if np.linalg.norm(moved) > 1e-12 * np.linalg.norm(change):
            change[self.pattern.kept] = -self.projection(theta, 1e-11).split(moved)[1][:, 0]
        return np.array([whole, whole + change])

    @cached_property
    def removed(self) -> Array:
        """The rows of which Q leaves nothing."""
        theta = self.pattern.typical if self._root is None else self._root[0]
        noise = np.random.default_rng(0).standard_normal((self.rows, 2))
        return np.abs(self.projection(theta, 1e-11).apply(noise)).max(axis=1) < 1e-6


class _HoleSquares(Squares):
    """The residuals, with each unknown outcome at its best value."""

    def __init__(self, problem: HolesProblem, theta: Array) -> None:
        filled = problem.filled.squares(theta)
        self.theta, self.rough, self.level, self.level_slopes = (
            theta,
            False,
            filled.level,
            filled.level_slopes,
        )
        self._error, self._effects, self._filled = problem.system.error, problem.effects, filled.gamma
        projection = problem.projection(theta, problem.tolerance)
        rest, self._coefficients = projection.split(np.column_stack([filled.residual, filled.side.design]))
        design = rest[:, 1:]
        if np.linalg.eigvals(filled.side.inverse @ design.T @ design).real.min(initial=1) < 1e-12:
            raise ValueError(
                "A regressor varies only in rows that the holes use up, so its coefficient cannot be "
                "estimated. Look for one that singles out a few rows next to holes, and drop it."
            )
        self._projection = projection
        self.side = ErrorSide(filled.side.filter, projection, design, np.linalg.inv(design.T @ design))
        self._regress(rest[:, 0], filled.gamma.copy())

    def coefficients(self, gamma: Array) -> Array:
        """Return the coefficients of the holes' columns."""
        return self._coefficients @ np.r_[1.0, self._filled - gamma]

    def outcome_slopes(self, gamma: Array) -> list[Array]:
        changes = self._projection.level_derivatives(self.coefficients(gamma))
        return [slope - change for slope, change in zip(self.level_slopes, changes, strict=True)]
