"""Pair the rows of two models of the same data."""

from __future__ import annotations

import numpy as np

from messreg._typing import Array
from messreg.inputs.new_data import places_by_id
from messreg.specification.core import Specification


def matching_rows(first: Specification, second: Specification) -> Array:
    """Return where each fitted row of the second model stands among the first's; or say that they differ."""
    sample, other = first.data.sample, second.data.sample
    if (sample.periods is None) != (other.periods is None):
        raise ValueError("One fit is of a panel and the other of a cross-section, so their rows differ.")
    times = None if other.periods is None else other.periods[other.period[second.fitted]]
    places = np.full(len(sample.rows) + 1, -1)
    places[:-1][first.fitted] = np.arange(len(first.complete))
    rows = places[places_by_id(sample, other.units[other.unit[second.fitted]], times)]
    if (
        len(rows) != len(first.complete)
        or (rows < 0).any()
        or (first.complete[rows] != second.complete).any()
    ):
        raise ValueError(
            f"The two fits are of different rows ({first.complete.sum():,} and {second.complete.sum():,}), "
            "or label them differently. Fit both to the rows that have all the variables of both, with the "
            "same ids."
        )
    if not np.allclose(first.rows.y[rows], second.rows.y, rtol=1e-10, atol=0, equal_nan=True):
        names = " and ".join(dict.fromkeys(repr(spec.about.y_name) for spec in (first, second)))
        raise ValueError(f"The two fits have different outcomes, {names}. Fit both to the same one.")
    return rows
