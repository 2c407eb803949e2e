"""The variance of a panel's estimating equations, with nothing assumed of the errors within a unit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from messreg._typing import Array, Sparse
from messreg.estimators.correction import Correction
from messreg.estimators.panel.variances import OwnColumns
from messreg.estimators.run import Estimate, Run
from messreg.operators.blocks import gram, indicators, row_inner, scale_rows, symmetric
from messreg.operators.probes import Probes

_BATCH_ENTRIES = 2_000_000


def cluster_variance(correction: Correction, point: Estimate, run: Run) -> Callable[[Probes], Array]:
    """Return Σ ũ_i ũ_i' + Σ_{i≠j} N_ij N_ji, as a function of the probes."""
    problem, k = correction.problem, correction.problem.k
    effects, squares = problem.effects, problem.squares(point.theta)
    errors, unit = squares.errors(point.gamma), effects.unit
    by_unit = sparse.csr_array(indicators(unit).T)
    leverage = _Leverage(np.hstack([squares.side.design, squares.columns(point.gamma)]), by_unit)
    leverage.warn(problem.basis, run)
    by_gamma, size = by_unit @ (errors[:, None] * squares.side.design), k + len(point.theta)
    spread, own_columns = np.sqrt(errors @ errors / len(errors)), OwnColumns(problem)

    def variance(probes: Probes) -> Array:
        terms, own = correction.row_terms(point, probes)
        left, free = by_unit @ own, own_columns.degrees(own)
        stretch = np.sqrt(np.maximum(1, np.divide(free, left, out=np.ones(len(left)), where=left > 1e-8)))
        sums = stretch[:, None] * np.hstack([by_gamma, by_unit @ terms])
        sums[:, :size] = leverage.correct(sums[:, :size])
        total, forms, weights = sums.T @ sums, correction.forms(point.theta, probes), stretch[unit] * errors

        def pairs(block: Array) -> list[Array]:
            rows = scale_rows(weights / spread, block[unit])
            ahead, behind = forms.apply(rows), forms.transposed(rows)
            if terms.shape[1] > len(point.theta):
                rest = forms.project(rows)
                ahead, behind = [*ahead, rest], [*behind, rest]
            ahead, behind = ([by_unit @ scale_rows(weights / spread, a) for a in b] for b in (ahead, behind))
            return [gram(behind, ahead), np.column_stack([row_inner(block, image) for image in ahead])]

        if terms.shape[1]:
            products, middle = probes.total(pairs, effects.n_periods, forms.dtype)
            total[k:, k:] += spread**4 * (symmetric(products) - middle.T @ middle)
        scale = correction.scaled(np.ones(len(total)), point.sigma2)
        return total * np.outer(scale, scale)

    return variance


class _Leverage:
    """Each unit's share of the design Z."""

    def __init__(self, design: Array, by_unit: Sparse) -> None:
        self._sizes = np.linalg.norm(design, axis=0) + 1e-300
        _, values, vectors = np.linalg.svd(np.linalg.qr(design / self._sizes, mode="r"))
        kept = values > 1e-10 * values.max(initial=0)
        self._whitener = vectors[kept].T / values[kept] / self._sizes[:, None]
        self._back = values[kept, None] * vectors[kept] * self._sizes
        self._basis, self._by_unit = design @ self._whitener, by_unit

    def correct(self, sums: Array) -> Array:
        """Return Z'Z (Z'Z − Z_i'Z_i)⁺ u_i for each unit."""
        whitened, size = sums @ self._whitener, self._basis.shape[1]
        solved, count = np.empty_like(whitened), max(1, _BATCH_ENTRIES // max(size**2, 1))
        for first in range(0, len(sums) if size else 0, count):
            batch = slice(first, first + count)
            members = self._by_unit[batch]
            rows = self._basis[members.indices]
            shares = np.stack(
                [np.add.reduceat(rows * v[:, None], members.indptr[:-1]) for v in rows.T], axis=1
            )
            rest, target = np.eye(size) - shares, whitened[batch, :, None].copy()
            # Only a unit with a large share can alone identify a coefficient.
            large = np.trace(shares, axis1=1, axis2=2) > 0.9
            values, vectors = np.linalg.eigh(rest[large])
            inverses = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-9)
            target[large] = (vectors * inverses[:, None]) @ vectors.swapaxes(1, 2) @ target[large]
            rest[large] = np.eye(size)
            solved[batch] = np.linalg.solve(rest, target)[:, :, 0]
        return sums + (solved - whitened) @ self._back

    def warn(self, basis: Array, run: Run) -> None:
        """Note the parameters that rest mostly on one unit. ``basis`` takes γ to β."""
        public = self._whitener.copy()
        public[: len(basis)] = basis @ public[: len(basis)]
        shares = self._by_unit @ (self._basis @ public.T) ** 2
        shares /= shares.sum(axis=0) + 1e-300
        found = [
            f"{run.names[j]} ({shares[:, j].max():.0%}, unit {run.units[shares[:, j].argmax()]})"
            for j in np.flatnonzero(shares.max(axis=0) > 0.5).tolist()
        ]
        if found:
            run.cautions.append(
                f"One unit has most of the leverage on {', '.join(found[:5])}{', ...' * (len(found) > 5)}. "
                "Errors clustered by unit cannot see one unit's own variation, so such an interval is too "
                "narrow, as with a single treated unit. Compare it with that of 'm' with cov_type='qml'."
            )
