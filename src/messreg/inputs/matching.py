"""Decide which row of the weights belongs to each unit of the data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from messreg._typing import Array
from messreg.inputs.periods import natural_order
from messreg.weights import Weights
from messreg.weights.ids import Ids, as_index, is_default, is_row_numbers, some

_USE_ENTITY = "Pass entity= with the column or the array that holds the ids"


def distinct_ids(values: pd.Index, what: str) -> tuple[Array, Ids]:
    """The rows of a cross-section that have an id, and those ids."""
    values = as_index(values)
    rows = np.flatnonzero(~values.isna())
    values = values if len(rows) == len(values) else values[rows]
    if not values.is_unique:
        raise ValueError(
            f"A cross-section has one row for each unit, but {what} repeats the ids "
            f"{some(values[values.duplicated()].unique())}. Drop the duplicates, or use a panel model."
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
        if weights._ids.count_from() in (0, 1):
            note += " If those are only row numbers, give the real ids: Weights(W, ids=...)."
        raise ValueError(
            f"The data has {count:,} {'id' if count == 1 else 'ids'} that {name} lacks: "
            f"{some(units.values[absent])}. The ids of {name} are {some(weights._ids.values)}.{note} "
            "Check that entity= holds the same kind of id, or drop those rows."
        )
    return np.where(absent, weights.n + np.cumsum(absent) - 1, positions) if count else positions


def _check_size(weights: Weights, name: str, count: int, what: str) -> None:
    if weights.n != count:
        advice = (
            f"It has no ids to match by: use Weights({name}, ids=...) and entity="
            if weights.ids is None
            else _USE_ENTITY
        )
        raise ValueError(f"{name} has {weights.n:,} units, but the data has {count:,} {what}. {advice}.")


def by_position(weights: Weights, name: str, index: pd.Index) -> Array:
    """The rows of a cross-section, for weights that have no ids."""
    _check_size(weights, name, len(index), "rows")
    source = weights._row_labels
    comparable = source is not None and is_row_numbers(index) and not is_default(index)
    if comparable and not index.equals(source) and index.isin(source).all():
        raise ValueError(
            f"{name} has no ids, and the data's rows are not in the order of the coordinates that it was "
            "built from. Build it with ids= and pass entity=, or build it again from the rows as they are now."
        )
    return np.arange(len(index))


def by_appearance(weights: Weights, name: str, units: Ids) -> Array:
    """The units of a panel, given in order of first appearance, for weights that have no ids."""
    _check_size(weights, name, len(units), "units")
    positions, values = np.arange(len(units)), units.values
    orders = (units.argsort, lambda: values.astype(str).argsort(), lambda: natural_order(values))
    # Numbers have one sorted order, whereas text has a plain and a natural one.
    if not any(np.array_equal(order(), positions) for order in orders[: 1 if units.are_integers else 3]):
        raise ValueError(
            f"{name} has no ids, and the units first appear in the data as {some(values)}, which is not their "
            f"sorted order, so it is unclear which order {name} is in. Give it ids: Weights({name}, ids=...)."
        )
    return positions


def _lookup(ids: Ids, values: pd.Index) -> Array | None:
    """Where the values are among the ids (-1 if not), or None unless they look like those ids."""
    try:
        values = as_index(values)
        # A look at the first rows spares most columns the full comparison.
        head = values[:50].dropna()
        if len(head) and (not head.is_unique or (ids.find(Ids(head)) < 0).all()):
            return None
        rows, present = distinct_ids(values, "")
        found = ids.find(present)
    except (TypeError, ValueError):
        return None
    hits = int((found >= 0).sum())
    # Most of them is evidence enough, except between two counts such as 0, 1, 2, ... and 1, 2, 3, ...
    if 2 * hits <= len(values) or (hits < len(rows) and ids.count_from() is not None):
        return None
    positions = np.full(len(values), -1)
    positions[rows] = found
    return positions


def _columns(index: pd.Index, frame: pd.DataFrame | None) -> Iterator[tuple[Any, Any]]:
    if frame is not None:
        yield from frame.items()
    if index.nlevels > 1:
        yield from ((name, index.get_level_values(i)) for i, name in enumerate(index.names))


def _check_columns(
    ids: Ids, name: str, positions: Array, index: pd.Index, frame: pd.DataFrame | None
) -> None:
    """Refuse a guess that one of the data's own columns contradicts."""
    for label, column in _columns(index, frame):
        if column.dtype.kind in "bc" or str(column.dtype) == "geometry":
            continue
        if column.dtype.kind == "f" and ids.are_integers and (column[:50] % 1 > 0).any():
            continue
        found = _lookup(ids, column)
        if found is not None and ((found >= 0) & (found != positions)).any():
            raise ValueError(
                f"The column {label!r} holds the ids of {name}, but in another order than the rows would be "
                f"matched in. Pass entity={label!r} to match by it."
            )


def without_entity(
    weights: Weights, name: str, index: pd.Index, frame: pd.DataFrame | None
) -> tuple[Array, str | None]:
    """Each row's row in weights that have ids, when only the index can tell; and a warning if it is a guess."""
    ids, size = weights._ids, len(index)
    assert ids is not None
    in_place, numbered = np.arange(size), is_row_numbers(index)
    counted = index.dtype.kind in "iu" and index.is_unique and Ids(index).count_from() == 0
    found = _lookup(ids, index if numbered else as_index(index).unique())

    if found is not None and not numbered and not counted:
        distinct_ids(index, "the index")
        known = np.flatnonzero(~as_index(index).isna())
        found[known] = by_id(weights, name, Ids(as_index(index)[known]))
        return found, None
    if found is not None and (found >= 0).all() and len(found) == size:
        if numbered:
            _check_columns(ids, name, found, index, frame)
        if size == weights.n and np.array_equal(found, in_place):
            return found, None
        if counted and size == weights.n and is_default(index) and frame is not None:
            return found, (
                f"{name} lists the ids 0 to {size - 1} in another order than the data's index, and was matched "
                "by that index. Pass entity= to confirm it."
            )
        if counted:
            doubtful = numbered or size == weights.n
        else:
            # What is left of 0, 1, 2, ... after filtering falls among ids 1, 2, 3, ... by accident.
            doubtful = size < weights.n and index.max() < weights.n and ids.count_from() != 0
        if doubtful:
            raise ValueError(
                f"It is ambiguous whether the data's index ({some(index)}) holds the ids of {name} or only row "
                f"numbers. {_USE_ENTITY}; entity=data.index matches by the index."
            )
        return found, None
    if found is not None and not counted and index.max() >= 2 * weights.n:
        return by_id(weights, name, Ids(index)), None

    _check_columns(ids, name, in_place if size == weights.n else np.full(size, -1), index, frame)
    if weights._unlisted:
        raise ValueError(
            f"The file of {name} does not list its {weights._unlisted:,} units with no neighbours, so the rows "
            f"cannot be matched by position. {_USE_ENTITY}; those of {name} are {some(ids.values)}."
        )
    _check_size(weights, name, size, "rows")
    return in_place, (
        f"The rows of the data were matched to {name} by position, which is right only if they are in the order "
        f"of its ids ({some(ids.values)}). Pass entity= to match them by id."
    )
