"""A panel's unobserved holes: the numbers that stand in them, and the columns that take those out again."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from messreg._typing import Array, Sparse
from messreg.inputs.sample import Sample
from messreg.operators.effects import Effects
from messreg.operators.matrices import Matrix

# The holes' cross-products are dense, and so are the columns of the holes of one period.
MOST_COLUMNS, MOST_ENTRIES = 12_000, 150_000_000


def check_size(sample: Sample, lacking: Array, unknown: Array, per_regressor: int) -> None:
    """Refuse holes that would not fit in memory. The masks mark missing regressors and outcomes."""
    weights = per_regressor * lacking + unknown
    fullest = np.bincount(sample.period, weights).max()
    if weights.sum() > MOST_COLUMNS or fullest * len(sample.rows) > MOST_ENTRIES:
        raise ValueError(
            f"The holes add {weights.sum():,} unknowns, up to {fullest:,.0f} in one period. The limit of "
            f"holes='unobserved' is {MOST_COLUMNS:,} in all and, with this many cells, "
            f"{MOST_ENTRIES // len(sample.rows):,} in a period. Drop the units or periods with most holes."
        )


def fill(values: Array, sample: Sample) -> Array:
    """Put unit and period means in place of the NaN in one or more columns."""
    block = values.reshape(len(values), values.size // len(values))
    known = np.asarray(~np.isnan(block).any(axis=1))
    if known.all() or not known.any():
        return values
    codes = sample.unit[known], sample.period[known]
    tables = Effects([], sample.unit, sample.period).on(known).by_unit_and_period(block[known], True, True)
    means = np.zeros(block.shape)
    for seen, whole, part in zip(codes, (sample.unit, sample.period), tables, strict=True):
        table = np.tile(part.mean(axis=0), (whole.max() + 1, 1))
        table[np.unique(seen)] = part
        means += table[whole]
    return np.where(np.isnan(block), means, block).reshape(values.shape)


def dummies(lacking: Array, durbin: Matrix | None) -> Sparse:
    """Return a column for each row that lacks a regressor, and then, given Durbin weights, each one's lag."""
    own = sparse.eye_array(len(lacking), format="csc")[:, np.flatnonzero(lacking)]
    if durbin is None:
        return own
    return sparse.hstack([own, durbin.on_rows(len(lacking)) @ own], format="csc")


def outcomes(sample: Sample, unknown: Array, lags: int) -> list[Sparse]:
    """Return the fitted rows in which each unknown outcome stands: as this period's, and then as each lag."""
    columns = sparse.eye_array(len(unknown), format="csc")[:, np.flatnonzero(unknown)].tocsr()
    period, last = sample.period, sample.period.max()
    return [columns[np.flatnonzero((period >= lags - j) & (period <= last - j))] for j in range(lags + 1)]
