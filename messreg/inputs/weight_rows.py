"""Decide which row of the weights belongs to each unit of the data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from messreg._typing import Array
from messreg.inputs.periods import natural_order
from messreg.weights import Weights
from messreg.weights.ids import Ids, as_index, is_default, is_row_numbers, some

USE_ENTITY = "Pass entity= with the column or the array that holds the ids"


def distinct_ids(values: pd.Index, what: str) -> tuple[Array, Ids]:
    """The rows of a cross-section that have an id, and those ids."""
    values = as_index(values)
    rows = np.flatnonzero(~values.isna())
    values = values if len(rows) == len(values) else values[rows]
    if not values.is_unique:
        raise ValueError(
            f"A cross-section has one row for each unit, but {what} repeats the ids "
            f"{some(values[values.duplicated()].unique())}. Drop the duplicates, or use a panel model. "
            "spatial_diagnostics takes a panel with time=."
        )
    return rows, Ids(values)


def by_id(weights: Weights, name: str, units: Ids) -> Array:
    """Each unit's row in the weights. The islands that a GWT file could not list come after the last row."""
    assert weights._ids is not None
    positions = weights._ids.find(units)
    absent = positions < 0
    count = int(absent.sum())
    if count > weights._unlisted or (count and count == len(units)):
        note = f" Its file allows for {weights._unlisted:,} unlisted units." if weights._unlisted else ""
        advice = "Check that entity= holds the same kind of id, or drop those rows."
        if weights._ids.count_from() in (0, 1):
            # Other integers overlap row numbers by chance, so dropping the rest would hide a wrong match.
            advice = (
                f"If those are only row numbers, give the real ids in the order of its rows: Weights({name}, "
                "ids=...). Otherwise check that entity= holds the same kind of id."
            )
        raise ValueError(
            f"The data has {count:,} {'id' if count == 1 else 'ids'} that {name} lacks: "
            f"{some(units.values[absent])}. The ids of {name} are {some(weights._ids.values)}.{note} {advice}"
        )
    return np.where(absent, weights.n + np.cumsum(absent) - 1, positions) if count else positions


def check_size(weights: Weights, name: str, count: int, what: str) -> None:
    if weights.n != count:
        advice = (
            f"It has no ids to match by: use Weights({name}, ids=...) and entity="
            if weights.ids is None
            else USE_ENTITY
        )
        raise ValueError(f"{name} has {weights.n:,} units, but the data has {count:,} {what}. {advice}.")


def by_position(weights: Weights, name: str, index: pd.Index) -> Array:
    """The rows of a cross-section, for weights that have no ids."""
    check_size(weights, name, len(index), "rows")
    source = weights._row_labels
    comparable = source is not None and is_row_numbers(index) and not is_default(index)
    if comparable and not index.equals(source) and index.isin(source).all():
        raise ValueError(
            f"{name} has no ids, and the data's rows are not in the order of the coordinates that it was "
            "built from. Build it with ids= and pass entity=, or build it again from the rows as they are."
        )
    return np.arange(len(index))


def are_sorted(units: Ids) -> bool:
    """Whether ids are in sorted order. Numbers have one, whereas text has a plain and a natural one."""
    positions, values = np.arange(len(units)), units.values
    orders = (units.argsort, lambda: values.astype(str).argsort(), lambda: natural_order(values))
    return any(np.array_equal(order(), positions) for order in orders[: 1 if units.are_integers else 3])


def by_appearance(weights: Weights, name: str, units: Ids) -> Array:
    """The units of a panel, given in order of first appearance, for weights that have no ids."""
    check_size(weights, name, len(units), "units")
    if not are_sorted(units):
        raise ValueError(
            f"{name} has no ids, and the units first appear as {some(units.values)}, which is not their "
            f"sorted order, so it is unclear which order {name} is in. Give it ids: Weights({name}, ids=...)."
        )
    return np.arange(len(units))
