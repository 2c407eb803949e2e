"""Notice weights that are really distances, as in the GWT files that GeoDa writes."""

from __future__ import annotations

import numpy as np

from messreg._typing import Sparse

_UNITS, _NEIGHBOURS = 200, 30  # how many are looked at


def behave_like_distances(matrix: Sparse) -> bool:
    """
    Whether the values are the same both ways, obey the triangle inequality, and are larger for far pairs.

    Inverse distances on a grid obey the inequality too. What tells near from far without coordinates
    is that near units have more of their neighbours in common.
    """
    if matrix.data.min() < 0 or np.ptp(matrix.data) <= 1e-6 * matrix.data.max():
        return False
    triangles = violations = 0
    values, overlaps = [], []
    well_linked = np.flatnonzero(np.diff(matrix.indptr) >= 2)
    for unit in well_linked[:: len(well_linked) // _UNITS + 1]:
        span = slice(matrix.indptr[unit], matrix.indptr[unit + 1])
        step = (span.stop - span.start) // _NEIGHBOURS + 1
        around, out = matrix.indices[span][::step], matrix.data[span][::step]
        rows = matrix[around]
        block = rows[:, np.append(around, unit)].toarray()
        between, back = block[:, :-1], block[:, -1]
        if not np.allclose(back[back > 0], out[back > 0], rtol=1e-4, atol=0):
            return False
        sums, gaps = out[:, None] + out, np.abs(out[:, None] - out)
        closed, slack = between > 0, 0.02 * sums
        triangles += closed.sum()
        violations += (closed & ((between > sums + slack) | (between < gaps - slack))).sum()
        shared = np.diff(rows[:, np.append(matrix.indices[span], unit)].indptr) + 1
        overlap = shared / (np.diff(rows.indptr) + span.stop - span.start + 2 - shared)
        values.append(out / out.mean() - 1)
        overlaps.append(overlap - overlap.mean())
    if triangles < 12 or violations > 0.01 * triangles:
        return False
    x, y = np.concatenate(values), np.concatenate(overlaps)
    # Where all pairs are linked the overlaps say nothing, but weights that fall off would break triangles.
    return bool(np.ptp(x) > 0.5 if np.ptp(y) < 1e-9 else x @ y < -0.2 * np.linalg.norm(x) * np.linalg.norm(y))
