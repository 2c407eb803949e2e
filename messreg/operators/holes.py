"""The projection off a panel's effects and its holes: unknown outcomes, and cells that lack a regressor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from messreg._typing import Array, Sparse
from messreg.operators import threads
from messreg.operators.bidiagonal import BidiagonalFactor
from messreg.operators.blocks import indicators
from messreg.operators.colouring import neighbour_graph
from messreg.operators.conjugate import solve_normal_equations
from messreg.operators.filters import Filter
from messreg.operators.kronecker import KroneckerProjection
from messreg.operators.lag import in_order
from messreg.operators.matrices import Matrix
from messreg.operators.probes import Ladder, Probes
from messreg.operators.projection import Projection

# Up to this many entries the holes' columns are held whole, and factorised at every θ.
DIRECT_ENTRIES = 600_000
# Many columns are filtered this many entries at a time.
_PART_ENTRIES = 1_000_000


class Holes:
    """The columns [D, FE] that holes add to the effects, before any filter.

    Parameters
    ----------
    dummies : sparse
        D: each cell that lacks a regressor, and its spatial lag if there are Durbin terms.
    current : sparse
        The row in which each unknown outcome stands as this period's.
    following : sequence of sparse
        For each time lag, the row in which it stands as that lag.
    unit, period : ndarray
        The codes of the rows.
    matrices : sequence of Matrix
        The model's weights, which tell which holes are near one another.
    """

    def __init__(
        self,
        dummies: Sparse,
        current: Sparse,
        following: Sequence[Sparse],
        unit: Array,
        period: Array,
        matrices: Sequence[Matrix],
    ) -> None:
        self.dummies, self.current, *self.following = map(sparse.csc_array, (dummies, current, *following))
        self.unit, self.period, self.matrices = unit, period, matrices
        self.first_outcome: int = dummies.shape[1]
        self.size: int = self.first_outcome + current.shape[1]
        self.is_direct = len(unit) * self.size <= DIRECT_ENTRIES

    def keeping(self, kept: Array) -> Holes:
        """Return the holes with only some columns."""
        dummies, outcomes = kept[: self.first_outcome], kept[self.first_outcome :]
        current, *following = (part[:, outcomes] for part in (self.current, *self.following))
        return Holes(self.dummies[:, dummies], current, following, self.unit, self.period, self.matrices)

    def touched(self, codes: Array) -> Sparse:
        """Return, for each column, which units or periods its rows have."""
        columns = sparse.hstack([abs(self.dummies), sum(self.following, self.current)], format="csc")
        return sparse.csr_array(columns.T @ indicators(codes))

    @cached_property
    def periods(self) -> Sparse:
        """The periods that each column reaches."""
        periods = self.touched(self.period)
        periods.sort_indices()
        return periods

    @cached_property
    def first(self) -> Array:
        """The first of them."""
        return self.periods.indices[self.periods.indptr[:-1]]

    @cached_property
    def ladder(self) -> Ladder:
        """Probes on the columns."""

        def graph() -> list[Sparse]:
            n, rows = self.unit.max() + 1, indicators(self.unit)
            links = [m.csr if m.n == n else rows.T @ abs(m.csr) @ rows for m in self.matrices]
            near = self.touched(self.unit)
            if links and not any(matrix.is_dense for matrix in self.matrices):
                near = near + near @ neighbour_graph(links)
            pairs = sparse.coo_array(near @ near.T)
            # Holes of periods that lie apart meet only in their units' means.
            apart = np.abs(self.first[pairs.row] - self.first[pairs.col]) > len(self.following)
            pairs.data[apart] /= self.periods.shape[1]
            return [sparse.csr_array(pairs)]

        return Ladder(self.size, graph)


@dataclass(frozen=True)
class Root:
    """Nearly a Cholesky factor of Y'Y: the ``factor`` L of another θ, carried over to this one as M M₀⁻¹L.

    Some combinations of the columns all but cancel, and which they are changes so fast with θ that L alone
    is useless a step away. But they cancel already in [D, FE], whose own factor is cheap: M₀ ``there``, and
    M ``here``, which is None if L is this θ's own.
    """

    factor: Array
    there: BidiagonalFactor
    here: BidiagonalFactor | None = None

    def times(self, block: Array) -> Array:
        """Return the root times a block."""
        block = self.factor @ block
        return block if self.here is None else self.here.times(self.there.solve(block))

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """Return the root's inverse times a block."""
        if self.here is not None and not transpose:
            block = self.there.times(self.here.solve(block))
        block = linalg.solve_triangular(self.factor, block, int(transpose), True, check_finite=False)
        if self.here is not None and transpose:
            block = self.here.solve(self.there.times(block, True), True)
        return block


class HoleProjection(Projection):
    """Q = Q₀ − YY⁺ for Y = Q₀R[D, FE], at one θ.

    Few columns are factorised. Many are solved for by conjugate gradients, from a ``root``.
    """

    root: Root

    def __init__(
        self,
        holes: Holes,
        filters: tuple[Filter, Sequence[Filter], Filter],
        effects: Projection,
        tolerance: float,
    ) -> None:
        self.holes, self.effects, self.tolerance = holes, effects, tolerance
        self.outcome, lags, self.error = filters
        self._lags = list(zip(lags, holes.following, strict=True))

    def unfiltered(self, coefficients: Array) -> Array:
        """Return [D, FE] times coefficients."""
        holes = self.holes
        outcomes = coefficients[holes.first_outcome :]
        return holes.dummies @ coefficients[: holes.first_outcome] + self._levels(
            lambda rows: rows @ outcomes
        )

    def _levels(self, pick: Callable[[Sparse], Array]) -> Array:
        """Return FE times some outcomes, which ``pick`` puts in their rows."""
        total = self.outcome.apply(pick(self.holes.current))
        for lag, rows in self._lags:
            total = total - lag.apply(pick(rows))
        return total

    def lift(self, coefficients: Array) -> Array:
        """Return Y times coefficients."""
        return self.effects.apply(self.error.apply(self.unfiltered(coefficients)))

    def _lower(self, block: Array) -> Array:
        """Return Y' times a block that Q₀ leaves as it is."""
        holes, back = self.holes, self.error.apply(block, True)
        outcomes = holes.current.T @ self.outcome.apply(back, True)
        for lag, rows in self._lags:
            outcomes -= rows.T @ lag.apply(back, True)
        return np.vstack([holes.dummies.T @ back, outcomes])

    def level_derivatives(self, coefficients: Array) -> list[Array]:
        """Return ∂F E times the outcomes' coefficients, for the parameters in the order of θ."""
        outcomes = coefficients[self.holes.first_outcome :]
        earlier = [[-part for part in lag.derivatives(rows @ outcomes)] for lag, rows in self._lags]
        return in_order(self.outcome.derivatives(self.holes.current @ outcomes), earlier)

    def derivatives(self, coefficients: Array) -> list[Array]:
        """Return R ∂F E times them."""
        return [self.error.apply(part) for part in self.level_derivatives(coefficients)]

    def transposed_derivatives(self, block: Array) -> list[Array]:
        """Return (R ∂F E K⁺)' times a block."""
        holes, back = self.holes, self.error.apply(block, True)
        earlier = [[-(rows.T @ part) for part in lag.derivatives(back, True)] for lag, rows in self._lags]
        current = [holes.current.T @ part for part in self.outcome.derivatives(back, True)]
        padding = ((holes.first_outcome, 0), (0, 0))
        return [self._solve(np.pad(part, padding))[1] for part in in_order(current, earlier)]

    @cached_property
    def _factorised(self) -> tuple[Array, Array]:
        basis, triangle = np.linalg.qr(self.lift(np.eye(self.holes.size)))
        return basis, np.linalg.inv(triangle)

    def _solve(self, sums: Array) -> tuple[Array, Array]:
        """Return c = (Y'Y)⁻¹ times a block, and Yc."""
        if self.holes.is_direct:
            basis, inverse = self._factorised
            return inverse @ (half := inverse.T @ sums), basis @ half

        def eased(block: Array) -> Array:
            return self.root.solve(self.root.solve(block), True)

        if self.root.here is None and self.tolerance > 1e-6:
            return (coefficients := eased(sums)), self.lift(coefficients)
        return solve_normal_equations(
            lambda block, _: self.lift(block),
            lambda block, _: self._lower(block),
            eased,
            sums,
            self.tolerance,
        )

    def split(self, block: Array) -> tuple[Array, Array]:
        """Return Q times a block, and the coefficients of the holes."""
        rest = self.effects.apply(block)
        if self.holes.is_direct:
            basis, inverse = self._factorised
            return rest - basis @ (half := basis.T @ rest), inverse @ half
        coefficients, fitted = self._solve(self._lower(rest))
        return rest - fitted, coefficients

    def apply(self, block: Array) -> Array:
        """Return Q times a vector or block."""
        return self.split(block.reshape(len(block), -1))[0].reshape(block.shape) if block.size else block

    def factors(self, probes: Probes, dtype: type = float) -> Iterator[tuple[Array, Array]]:
        yield from self.effects.factors(probes, dtype)
        yield from (pair[:2] for pair in self.hole_factors(probes))

    def hole_factors(self, probes: Probes) -> Iterator[tuple[Array, Array, Array]]:
        """Yield blocks (Z, Yc, c) with Σ cZ' ≈ Y⁺, about as finely as some probes on the units would."""
        if self.holes.is_direct:
            basis, inverse = self._factorised
            yield basis, basis, inverse
            return
        ladder = self.holes.ladder
        probes = ladder.exact if probes.exact else next(ladder.climb(2 * probes.width), ladder.exact)
        for _, block in probes.blocks(depth=1 + len(self.holes.unit) // ladder.n):
            # The factor makes the columns nearly orthonormal, which keeps the probes' error small.
            coefficients = self.root.solve(block, True)
            right = self.lift(coefficients)
            left = right if self.root.here is None else self._solve(self.root.times(block))[1]
            yield left, right, coefficients

    def stretch(self) -> float:
        """Return nearly the largest singular value of Y over its root, which is 1 if the root is exact."""
        vector, size = np.random.default_rng(0).standard_normal((self.holes.size, 1)), 1.0
        for _ in range(12):
            vector = self.root.solve(self._lower(self.lift(self.root.solve(vector, True))))
            vector /= (size := float(np.linalg.norm(vector)))
        return size**0.5

    def _pieces(self, error: Filter) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each period's rows, the columns that reach them, and those entries of R[D, FE]."""
        holes, count = self.holes, self.holes.first_outcome
        dummy_slot, dummies = _packed(
            lambda picks: error.apply((holes.dummies @ picks).toarray()), holes, False
        )

        def outcome_columns(picks: Sparse) -> Array:
            return error.apply(self._levels(lambda rows: (rows @ picks).toarray()))

        outcome_slot, outcomes = _packed(outcome_columns, holes, True)
        by_period = holes.periods.tocsc()
        for t, (start, end) in enumerate(pairwise(by_period.indptr)):
            rows, columns = np.flatnonzero(holes.period == t), by_period.indices[start:end]
            parts = (
                dummies[rows].take(dummy_slot[columns[columns < count]], axis=1),
                outcomes[rows].take(outcome_slot[columns[columns >= count] - count], axis=1),
            )
            yield rows, columns, np.hstack(parts)

    def unfiltered_factor(self) -> BidiagonalFactor:
        """Return the Cholesky factor of [D, FE]'[D, FE]."""
        pieces = [(columns, values.T @ values) for _, columns, values in self._pieces(Filter())]
        return BidiagonalFactor(self.holes.first, pieces)

    def gram(self) -> Array:
        """Return Y'Y."""
        holes = self.holes
        every = list(self._pieces(self.error))
        periods = [t for t, piece in enumerate(every) if len(piece[1])]
        pieces = [every[t] for t in periods]
        total = np.zeros((holes.size, holes.size))
        effects = self.effects
        for t, (rows, columns, values) in enumerate(pieces):
            if isinstance(effects, KroneckerProjection):
                images = [effects.across.apply(values)] * len(pieces[t:])
                shares = effects.in_time.matrix[periods[t], periods[t:]]
            else:
                block = np.zeros((len(holes.unit), len(columns)))
                block[rows] = values
                block = effects.apply(block)
                images = [block[piece[0]] for piece in pieces[t:]]
                shares = np.ones(len(images))
            for s, (_, other_columns, other) in enumerate(pieces[t:]):
                product = shares[s] * (other.T @ images[s])
                total[np.ix_(other_columns, columns)] += product
                if s:
                    total[np.ix_(columns, other_columns)] += product.T
        return total

    @property
    def is_lost(self) -> bool:
        """Whether some column has so nearly vanished that its direction is rounding error."""
        if self.holes.is_direct:
            return bool(np.abs(self._factorised[1].diagonal()).max(initial=0) > 1e8)
        return bool((self.root.here or self.root.there).pivots.min() ** 2 < 1e-11)

    def independent(self, negligible: float) -> Array:
        """Return the columns of whose squared length the effects and the others leave a share that counts.

        The dummies have the first claim.
        """
        total, count = self.gram(), self.holes.first_outcome
        least = negligible * max(total.diagonal().max(), 1.0)
        dummies, root = _pivoted(total[:count, :count], least)
        explained = linalg.solve_triangular(root, total[dummies, count:], lower=True) if len(root) else root
        rest = total[count:, count:] - (explained.T @ explained if len(root) else 0)
        return np.isin(np.arange(len(total)), np.r_[dummies, count + _pivoted(rest, least)[0]])


def _packed(make: Callable[[Sparse], Array], holes: Holes, of_outcomes: bool) -> tuple[Array, Array]:
    """Return a slot for each dummy or outcome, and what ``make`` gives for each slot's sum of columns.

    Columns of periods that lie apart share a slot, which saves a factor of T.
    """
    first = holes.first[holes.first_outcome :] if of_outcomes else holes.first[: holes.first_outcome]
    span, order = 1 + of_outcomes * len(holes.following), np.argsort(first, kind="stable")
    slot = np.empty(len(first), dtype=int)
    slot[order] = np.arange(len(first)) - np.searchsorted(first[order], first[order])
    slot = span * slot + first % span
    width, rows = slot.max(initial=-1) + 1, len(holes.unit)
    picks = sparse.csc_array((np.ones(len(slot)), (np.arange(len(slot)), slot)), (len(slot), width))
    packed, step = np.empty((rows, width)), max(8, _PART_ENTRIES // rows)

    def fill(start: int) -> None:
        packed[:, start : start + step] = make(picks[:, start : start + step])

    list(threads.ordered_map(fill, range(0, width, step)))
    return slot, packed


def _pivoted(matrix: Array, least: float) -> tuple[Array, Array]:
    """Return the columns that a pivoted Cholesky factorisation keeps, and their factor."""
    if not matrix.diagonal().max(initial=0) > least:
        return np.empty(0, dtype=int), np.empty((0, 0))
    factor, order, rank, _ = linalg.lapack.dpstrf(matrix, tol=least, lower=1)
    return order[:rank] - 1, factor[:rank, :rank]
