"""Give columns the plain types in which a formula's arithmetic is safe."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def widened(values: Any) -> Any:
    """Return NumPy numbers in a type that does not round in I(x**2), or wrap round in I(x - 40)."""
    kind = values.dtype.kind
    if kind != "u" and (kind not in "if" or values.dtype.itemsize >= 8):
        return values
    return values.astype(float if kind == "f" or (values.size and int(values.max()) >= 2**63) else np.int64)


def ordered_categories(values: Any) -> pd.Categorical | None:
    """Return an ordered Arrow dictionary, as Parquet gives one, as a categorical; None for anything else."""
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if not getattr(arrow_type, "ordered", False):
        return None
    return pd.Categorical(getattr(values, "array", values).__arrow_array__().to_pandas())


def plain_column(column: pd.Series, drop_unused: bool = True) -> pd.Series:
    """Return a column in the NumPy types that formulas understand, with NaN or None for what is missing."""
    if (categories := ordered_categories(column)) is not None:
        column = pd.Series(categories, column.index, name=column.name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories() if drop_unused else column
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return widened(column)
    complete = not column.isna().any()
    if dtype.kind in "iub" and complete:
        return widened(column.astype({"b": bool, "i": np.int64, "u": np.uint64}[dtype.kind]))
    numbers = ("floating", "integer", "mixed-integer-float", "decimal")
    if dtype.kind in "iuf" or pd.api.types.infer_dtype(column, skipna=True) in numbers:
        values = column.to_numpy(dtype=object, na_value=np.nan) if dtype.kind == "O" else column
        return pd.Series(values, index=column.index).astype("Float64").astype(float)
    return pd.Series(column.to_numpy(dtype=object, na_value=None), index=column.index, dtype=object)
