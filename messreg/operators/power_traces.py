"""The traces of a sparse matrix's powers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from messreg._typing import Array, Sparse
from messreg.operators.blocks import inner
from messreg.operators.matrices import Matrix
from messreg.operators.products import operand_of
from messreg.operators.threads import ordered_map

_MOST_BATCHES = 8
# Sums over this many stretches of rows are kept apart, so that few vectors still show their own error.
_STRETCHES = 16
# The entries that are looked up at once.
_LOOKUPS = 400_000


def trace_of_product(first: Sparse, second: Sparse) -> float:
    """Return tr AB, for matrices with zero diagonals, without transposing either."""
    n, searched = first.shape[0], second if second.has_sorted_indices else second.sorted_indices()

    def part(start: int) -> float:
        starts = first.indptr[start : start + length + 1]
        values, columns = first.data[starts[0] : starts[-1]], first.indices[starts[0] : starts[-1]]
        rows = np.repeat(np.arange(start, start + len(starts) - 1, dtype=columns.dtype), np.diff(starts))
        if first is second:
            upper = np.flatnonzero(columns > rows)
            values, rows, columns = 2 * values.take(upper), rows.take(upper), columns.take(upper)
        return inner(values, _entries(searched, columns, rows))

    length = max(1, _LOOKUPS * n // max(first.nnz, 1))
    return sum(ordered_map(part, range(0, n, length)))


def _entries(matrix: Sparse, rows: Array, columns: Array) -> Array:
    """Return some entries by bisecting their rows side by side, so that the fetches from memory overlap."""
    low = matrix.indptr.take(rows)
    count = matrix.indptr[1:].take(rows) - low
    for _ in range(int(count.max(initial=1) - 1).bit_length()):
        half = count >> 1
        low += half * (matrix.indices.take(low + half, mode="clip") <= columns)
        count -= half
    is_stored = (matrix.indices.take(low, mode="clip") == columns) & (count > 0)
    return matrix.data.take(low, mode="clip") * is_stored


def sample_power_traces(matrix: Matrix, order: int, vectors: int = 4) -> Iterator[Array]:
    """Yield unbiased estimates of tr W⁰ … tr W^order, from more random vectors each time.

    The shape is (powers, stretches, vectors); a trace is the sum over stretches of the mean over vectors.
    """
    csr, n = matrix.csr, matrix.n
    exact = [n, 0.0, trace_of_product(csr, csr)]
    # W² gives two more traces, and is worth forming unless hubs or sheer size make it dear.
    if csr.nnz < 1e5 and np.diff(csr.indptr)[csr.indices].sum() < 20 * csr.nnz:
        square = csr @ csr
        transposed = square.T.tocsr()
        exact += [inner(csr, transposed), inner(square, transposed)]
    # Single precision is far finer than the sampling error, and halves the memory that each product crosses.
    single = operand_of(matrix).form(False, True, matrix.norm)
    edges = np.linspace(0, n, _STRETCHES, endpoint=False).astype(int)
    rng, batches = np.random.default_rng(0), []
    for _ in range(_MOST_BATCHES):
        batch = np.empty((order + 1, _STRETCHES, vectors))
        batch[: len(exact)] = np.array(exact)[:, None, None] / _STRETCHES
        # One vector at a time, which unlike a narrow block stays in the cache.
        for column in range(vectors):
            power = vector = (2 * rng.integers(0, 2, n, dtype=np.int8) - 1).astype(np.float32)
            for k in range(1, order + 1):
                power = single @ power
                if k >= len(exact):
                    batch[k, :, column] = np.add.reduceat(vector * power, edges, dtype=float) * matrix.norm**k
        batches.append(batch)
        yield np.concatenate(batches, axis=2)
