"""The traces of a sparse matrix's powers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from messreg._typing import Array
from messreg.operators.matrices import Matrix, inner

_BATCH, _MOST_BATCHES = 8, 4


def sample_power_traces(matrix: Matrix, order: int) -> Iterator[Array]:
    """Yield unbiased estimates of tr W⁰ … tr W^order, a column for each random vector, with more each time."""
    csr, n = matrix.csr, matrix.n
    exact = [n, 0.0, inner(csr, csr.T.tocsr())]
    # W² gives two more traces, and is worth forming unless hubs or sheer size make it dear.
    if np.diff(csr.indptr)[csr.indices].sum() < min(20 * csr.nnz, 1e7):
        square = csr @ csr
        transposed = square.T.tocsr()
        exact += [inner(csr, transposed), inner(square, transposed)]
    rng, batches = np.random.default_rng(0), []
    for _ in range(_MOST_BATCHES):
        power = vectors = rng.integers(0, 2, (n, _BATCH), dtype=np.int8) * 2.0 - 1
        batch = np.empty((order + 1, _BATCH))
        for k in range(1, order + 1):
            power = csr @ power
            if k >= len(exact):
                batch[k] = np.einsum("ij,ij->j", vectors, power)
        batch[: len(exact)] = np.array(exact)[:, None]
        batches.append(batch)
        yield np.hstack(batches)
