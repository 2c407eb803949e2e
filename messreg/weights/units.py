"""Tell which units the rows of a user's frame stand for."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from messreg.weights.ids import Ids, is_row_numbers


class Units(NamedTuple):
    """The ids of the rows or, failing those, the frame's row numbers, by which a later sort is noticed."""

    ids: Ids | None
    row_labels: pd.Index | None

    def labels(self, n: int) -> pd.Index:
        """What a message calls the rows."""
        if self.ids is not None:
            return self.ids.values
        return pd.RangeIndex(n) if self.row_labels is None else self.row_labels


def column_names(frame: Any) -> list[Any]:
    """The names of the columns in a frame of pandas, polars or Arrow. Anything else has none."""
    is_arrow = type(frame).__module__.startswith("pyarrow")
    return list(getattr(frame, "column_names" if is_arrow else "columns", ()))


def split_ids(rows: Any, ids: Any | None, what: str) -> tuple[Any, Any | None, pd.Index | None]:
    """The rows without a column of ids; the ids, by default the index; and the row numbers if it is those."""
    if not isinstance(rows, pd.DataFrame | pd.Series):
        return rows, ids, None
    if isinstance(ids, str):
        if ids in getattr(rows, "columns", ()):
            return rows.drop(columns=ids), rows[ids], None
        if ids in rows.index.names:
            return rows, rows.index.get_level_values(ids), None
        raise ValueError(f"ids={ids!r} is not a column of the {what}.")
    if isinstance(ids, pd.Series) and not ids.index.equals(rows.index):
        raise ValueError(
            f"ids and the {what} have different row labels. Take both from one frame, "
            "or pass ids.to_numpy() to pair them by position."
        )
    if ids is not None:
        return rows, ids, None
    return (rows, None, rows.index) if is_row_numbers(rows.index) else (rows, rows.index, None)
