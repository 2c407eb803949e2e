"""A model's data with its filters, and the sum of squares from which every estimator starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from messreg._typing import Array
from messreg.estimators.accuracy import EXACT_CROSS_SECTION, EXACT_PANEL_ROWS, FINE, MANY_ROWS, ROUGH, TIGHT
from messreg.estimators.system import Filters, System
from messreg.operators.balanced import BalancedEffects
from messreg.operators.blocks import qr_triangle
from messreg.operators.filters import PRECISE, Filter, Images
from messreg.operators.matrices import Matrix
from messreg.operators.probes import Ladder
from messreg.operators.projection import FixedEffects


@dataclass(frozen=True)
class Instruments:
    """What a model says of endogeneity.

    Attributes
    ----------
    outside : ndarray or None
        The instruments that are no regressors. They and the exogenous regressors are independent columns.
    endogenous : list of int
        The places of the endogenous regressors.
    matrices : tuple of Matrix
        Those that lag the instruments, besides the outcome's.
    """

    outside: Array | None = None
    endogenous: list[int] = field(default_factory=list)
    matrices: tuple[Matrix, ...] = ()


class Problem:
    """A cross-section or static panel.

    The regressors are replaced by ``x``, a combination of them that is orthonormal once the effects are
    removed. Its coefficients γ give β = ``basis`` γ, so no estimator depends on their units or collinearity.
    """

    # Which rows have their outcome and all their regressors, and whether probes may be in single precision.
    complete: Array | bool = True
    allows_single = True
    instruments = Instruments()

    def __init__(
        self,
        system: System,
        y: Array,
        exog: Array,
        ladder: Ladder,
        effects: FixedEffects | BalancedEffects | None = None,
    ):
        self.system, self.y, self.ladder, self.effects = system, y, ladder, effects
        self.rows, self.k = exog.shape
        centred = self.centre(exog)
        self.triangle = qr_triangle(centred)
        # NumPy's, since waking the threads of SciPy's own BLAS would slow every product that follows.
        self.basis = np.linalg.inv(self.triangle)
        # Stored by columns, which BLAS combines several times faster when they are few.
        self.x = (self.basis.T @ exog.T).T
        self.centred_x = self.x if centred is exog else centred @ self.basis
        self._sides: dict[tuple[bytes, float], ErrorSide] = {}
        self._last: Squares | None = None
        # A dynamic panel's tr Wᵏ, by the number of probes.
        self.power_traces: dict[int, Array] = {}
        # Whether Q and each A are the same at all values of S's parameters.
        self.is_constant = system.lag is None and system.outcome.is_constant

    @cached_property
    def _outcome(self) -> Images:
        return self.system.outcome.images(self.y, self.allowing(TIGHT))

    def release(self) -> None:
        """Free what was kept to speed up a search."""
        self._sides, self._last, self.power_traces = {}, None, {}
        for name in ("_outcome", "_lagged"):
            self.__dict__.pop(name, None)

    @property
    def likelihood_df(self) -> int:
        """The number of observations in the likelihood."""
        return self.rows

    @property
    def df(self) -> int:
        """The number of observations less the fixed effects."""
        return self.rows - (0 if self.effects is None else self.effects.rank)

    @property
    def is_small(self) -> bool:
        """Whether exact traces are cheap."""
        return self.rows <= (EXACT_CROSS_SECTION if self.effects is None else EXACT_PANEL_ROWS)

    @property
    def is_thin(self) -> bool:
        """Whether the work is in sparse products, and the dense ones have few columns."""
        matrices = self.system.matrices
        return bool(matrices) and not (self.is_small or self.k > 30 or any(m.is_dense for m in matrices))

    def allowing(self, enough: float) -> float:
        """Return the error to allow in series: ``enough``, if there are so many rows that it saves time."""
        return enough if self.rows >= MANY_ROWS else PRECISE

    def is_exact_fit(self, errors: Array, outcome: Array) -> bool:
        """Whether residuals are no more than the error of their computation."""
        return bool(errors @ errors <= (1e-11 + 3 * self.allowing(TIGHT)) ** 2 * (outcome @ outcome))

    @property
    def tolerance(self) -> float:
        """The error allowed in the residuals: looser where Q takes an iterative solve for each vector."""
        is_direct = self.effects is None or self.is_small or self.effects.units_are_fixed
        return self.allowing(TIGHT) if is_direct else FINE

    def centre(self, block: Array) -> Array:
        """Remove the unfiltered effects. That changes no residual, and saves the digits of large levels."""
        return block if self.effects is None else self.effects.plain.apply(block)

    def projection(self, theta: Array, tolerance: float = PRECISE, wide: bool = False) -> Any:
        """Return Q at θ, or None where nothing is left to remove after filtering."""
        return None if self.effects is None else self.effects.at(theta[self.system.of_error], tolerance, wide)

    def logdet(self, theta: Array, rough: bool = False) -> tuple[float, Array]:
        """Return the Jacobian term of the likelihood, and its gradient."""
        return self.system.logdet(theta, rough)

    def level(self, theta: Array) -> tuple[Array, list[Array]]:
        """Return Sy − Ly₋₁ and its derivatives."""
        return self._outcome(theta[self.system.of_outcome])

    def responses(self, filters: Filters, projection: Any, block: Array, transpose: bool) -> list[Array]:
        """Return B = −R ∂S S⁻¹R⁻¹ times a block, for each parameter of the outcome's filters."""
        return [-image for image in filters.outcome_forms(block, transpose)]

    def side(self, theta: Array, tolerance: float) -> ErrorSide:
        """Return the filtered regressors, which depend on R's parameters alone."""
        own = theta[self.system.of_error]
        key = (own.tobytes(), tolerance if len(own) else PRECISE)
        if key not in self._sides:
            filter_, projection = self.system.error.at(own, tolerance), self.projection(theta, tolerance)
            design = filter_.apply(self.centred_x)
            if projection is not None and len(own):
                design = projection.apply(design)
            if len(self._sides) > 2:
                del self._sides[next(iter(self._sides))]
            self._sides[key] = ErrorSide(filter_, projection, design, np.linalg.inv(design.T @ design))
        return self._sides[key]

    def squares(self, theta: Array, rough: bool = False) -> Squares:
        """Return the least-squares problem at θ."""
        last = self._last
        if last is None or last.rough != rough or not np.array_equal(last.theta, theta):
            last = self._last = self._squares(theta.copy(), rough)
        return last

    def _squares(self, theta: Array, rough: bool) -> Squares:
        return Squares(self, theta, rough)


@dataclass(frozen=True)
class ErrorSide:
    """R, Q, the ``design`` QRX, and the inverse of its cross-product."""

    filter: Filter
    projection: Any
    design: Array
    inverse: Array

    def project(self, block: Array) -> Array:
        """Return Q times a block."""
        return block if self.projection is None else self.projection.apply(block)


class Squares:
    """The residuals e = QR(Sy − Ly₋₁ − Xβ) at one θ.

    Attributes
    ----------
    gamma, residual, sse
        The least-squares coefficients, their e, and e'e.
    """

    def __init__(self, problem: Problem, theta: Array, rough: bool) -> None:
        self.theta, self.rough = theta, rough
        # No reference to the problem, which holds this object: a cycle would keep large arrays alive.
        self._error, self._x, self._effects = problem.system.error, problem.centred_x, problem.effects
        self.side = side = problem.side(theta, ROUGH if rough else problem.tolerance)
        self.level, self.level_slopes = problem.level(theta)
        self._centred = problem.centre(self.level)
        residual = side.filter.apply(self._centred)
        if self._error.size:
            residual = side.project(residual)
        self._regress(residual, np.zeros(problem.k))

    def _regress(self, residual: Array, gamma: Array) -> None:
        self.gamma, side, sse = gamma, self.side, -np.inf
        # The second pass recovers what a large mean of y cancels in the first, if anything.
        for _ in range(2):
            moments = residual @ side.design
            change = side.inverse @ moments
            if change @ moments < 1e-24 * sse:
                break
            residual = residual - side.design @ change
            self.gamma += change
            sse = float(residual @ residual)
        self.residual: Array = residual
        self.sse = sse

    def errors(self, gamma: Array) -> Array:
        """Return e at other coefficients."""
        return (
            self.residual if gamma is self.gamma else self.residual + self.side.design @ (self.gamma - gamma)
        )

    def outcome_slopes(self, gamma: Array) -> list[Array]:
        """Return ∂F y, for each parameter of the outcome's filters."""
        return self.level_slopes

    def columns(self, gamma: Array) -> Array:
        """Return the column z of each parameter in θ: its equation is e'z, less that product's mean."""
        side, errors = self.side, self.errors(gamma)
        parts = [side.filter.apply(slope) for slope in self.outcome_slopes(gamma)] + side.filter.relative(
            errors
        )
        return -side.project(np.column_stack(parts)) if parts else np.empty((len(errors), 0))

    def slopes(self, gamma: Array) -> Array:
        """Return the derivatives of −e'e/2 in θ."""
        errors, filter_ = self.errors(gamma), self.side.filter
        back = filter_.apply(errors, True)
        if self._effects is not None:
            back = self._effects.plain.apply(back)
        if self._effects is not None or self._error.is_constant:
            parts = filter_.relative(errors)
        else:
            parts = filter_.derivatives(self._centred - self._x @ gamma)
        return -np.array(
            [back @ slope for slope in self.outcome_slopes(gamma)] + [errors @ part for part in parts]
        )

    @cached_property
    def best_slopes(self) -> Array:
        """The derivatives of −e'e/2 in θ at the least-squares coefficients."""
        return self.slopes(self.gamma)
