"""Compare ids regardless of their type and padding."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable, Set
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from messreg._typing import Array

_DECIMAL = re.compile(r"(-?)([0-9]+)(?:\.([0-9]*))?")
# R spells the number 100000 as 1e+05, even when it is an id.
_SCIENTIFIC = re.compile(r"[0-9](\.[0-9]+)?e\+[0-9]{2}")


def some(items: Any, limit: int = 5) -> str:
    """The first few items, for a message."""
    shown = ", ".join(show(item) for item in islice(items, limit))
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def show(item: Any) -> str:
    """One id or period, for a message: text in quotes, the rest without its type."""
    if isinstance(item, tuple):
        return f"({', '.join(map(show, item))})"
    return repr(str(item)[:60]) if isinstance(item, str) else str(item).removesuffix(" 00:00:00")


def as_index(values: Any, name: str = "ids") -> pd.Index:
    """A flat index of the values, with categories replaced by what they stand for."""
    if isinstance(values, str | bytes | Set) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence, not {type(values).__name__}.")
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if (ndim := getattr(values, "ndim", 1)) != 1:
        raise ValueError(f"{name} must be one-dimensional, but has {ndim} dimensions.")
    index = values if isinstance(values, pd.Index) else pd.Index(values, tupleize_cols=False, copy=True)
    if isinstance(index, pd.CategoricalIndex):
        return index.astype(object if index.hasnans else index.categories.dtype)
    arrow_type = getattr(index.dtype, "pyarrow_dtype", None)
    if not getattr(arrow_type, "ordered", True):  # an Arrow dictionary whose order means nothing
        return index.astype(pd.ArrowDtype(index.dtype.pyarrow_dtype.value_type))
    return index


def is_row_numbers(index: pd.Index) -> bool:
    """Whether the labels are unnamed integers, as pandas makes them and sorting or filtering leaves them."""
    return index.name is None and index.dtype.kind in "iu"


def is_default(index: pd.Index) -> bool:
    """Whether the labels are an unnamed 0, 1, 2, ..., which says nothing about the rows."""
    return is_row_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def _text_key(text: str) -> str:
    text = text.strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text)
    if not text[-1:].isdigit() or text[0].isalpha():
        return text
    if _SCIENTIFIC.fullmatch(text):
        text = format(Decimal(text), "f")
    if (number := _DECIMAL.fullmatch(text)) is None:
        return text
    sign, whole, fraction = number.groups("")
    return f"{sign}{whole.lstrip('0') or '0'}.{fraction.rstrip('0')}".removesuffix(".")


def _key(value: Any) -> str:
    if isinstance(value, str):
        return _text_key(value)
    if isinstance(value, bytes):
        return _text_key(value.decode(errors="replace"))
    if isinstance(value, tuple):
        return repr(tuple(map(_key, value)))
    if isinstance(value, datetime.date):
        return show(value)
    return _text_key(str(value))


def _integers(text: Array) -> Array | None:
    """The values as int64, if all of them are text that spells an integer."""
    try:
        joined = "".join(text)
        # int() is more lenient than the rule for ids.
        if joined.isascii() and "_" not in joined and "+" not in joined:
            return text.astype(np.int64)
    except (TypeError, ValueError, OverflowError):
        pass
    return None


def _keys(values: pd.Index) -> pd.Index:
    """Integers where every id is one, since they are matched much faster; otherwise normalised text."""
    kind = values.dtype.kind
    if kind == "i" or (kind == "u" and len(values) and values.max() < 2**63):
        return pd.Index(values.to_numpy(dtype=np.int64))
    if kind == "f":
        numbers = values.to_numpy(dtype=getattr(values.dtype, "numpy_dtype", values.dtype))
        rounded = np.abs(numbers) > 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
        if rounded.any():
            raise ValueError(
                f"The ids {some(numbers[rounded])} are too large for {numbers.dtype} to hold exactly. "
                "Read the ids as integers or as text."
            )
        if (numbers == np.floor(numbers)).all():
            return pd.Index(numbers.astype(np.int64))
        return pd.Index([_key(number) for number in numbers], dtype=object)
    objects = values.to_numpy(dtype=object)
    integers = _integers(objects)
    if integers is None:
        objects = np.array([_key(value) for value in objects], dtype=object)
        integers = _integers(objects)
    return pd.Index(objects, dtype=object) if integers is None else pd.Index(integers)


class Ids:
    """Distinct ids as they were spelt, with the keys that they are compared by."""

    def __init__(self, values: pd.Index) -> None:
        self.values = values

    @classmethod
    def checked(cls, values: Any, n: int | None = None) -> Ids:
        """The ids of a set of weights: one for each of n units, none missing and none repeated."""
        index = as_index(values).copy(deep=True)
        if n is not None and len(index) != n:
            raise ValueError(f"There are {len(index):,} ids for {n:,} units; give one id for each.")
        if index.hasnans:
            raise ValueError(f"The ids at positions {some(np.flatnonzero(index.isna()))} are missing.")
        if not index.is_unique:
            repeated = index[index.duplicated()].unique()
            raise ValueError(f"Each unit needs an id of its own, but these are repeated: {some(repeated)}.")
        return cls(index)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def keys(self) -> pd.Index:
        return _keys(self.values)

    @cached_property
    def _text_keys(self) -> pd.Index:
        return pd.Index(list(map(str, self.keys.tolist())), dtype=object) if self.are_integers else self.keys

    @property
    def are_integers(self) -> bool:
        return self.keys.dtype.kind == "i"

    def count_from(self) -> int | None:
        """The smallest id, if the ids are consecutive integers in any order."""
        if not (len(self) and self.are_integers and self.keys.is_unique):
            return None
        low, high = int(self.keys.min()), int(self.keys.max())
        return low if high - low + 1 == len(self) else None

    def argsort(self) -> Array:
        """The order of the ids: by value if they are all numbers, otherwise as text."""
        if self.values.dtype.kind in "iufmM":
            return self.values.argsort()
        if self.keys.is_unique:
            return self.keys.argsort()
        return np.lexsort((np.array(list(map(repr, self.values))), self.keys.to_numpy()))

    def find(self, wanted: Ids) -> Array:
        """The position of each wanted id among these, or -1."""
        both_integers = self.are_integers and wanted.are_integers
        mine, theirs = (self.keys, wanted.keys) if both_integers else (self._text_keys, wanted._text_keys)
        if mine.is_unique and theirs.is_unique:
            return mine.get_indexer(theirs)

        # Ids that only their type or padding tells apart have to be spelt exactly.
        exact = self.values.astype(object).get_indexer(wanted.values.astype(object))
        shared = mine.duplicated(keep=False)
        needs_exact = theirs.duplicated(keep=False) | theirs.isin(mine[shared])
        ambiguous = needs_exact & (exact < 0) & theirs.isin(mine)
        if ambiguous.any():
            key = theirs[ambiguous][0]
            raise ValueError(
                f"Cannot match {some(wanted.values[theirs == key])} to {some(self.values[mine == key])}: "
                "ignoring their type and padding would make two ids one. Spell each id in one way throughout."
            )
        loose = np.append(np.flatnonzero(~shared), -1)[mine[~shared].get_indexer(theirs)]
        return np.where(needs_exact, exact, loose)

    def find_any_case(self, wanted: Ids) -> Array:
        """As `find`, but ignoring letter case if that finds them all. For the two sides of one matrix."""
        found = self.find(wanted)
        if (found < 0).any():
            mine, theirs = (pd.Index([key.casefold() for key in ids._text_keys]) for ids in (self, wanted))
            if mine.is_unique and theirs.is_unique and theirs.isin(mine).all():
                return mine.get_indexer(theirs)
        return found


def match_ids(ids: Any, among: Any) -> Array:
    """
    Find ids regardless of their type and padding.

    Parameters
    ----------
    ids : array_like
        The ids to look for. They may repeat.
    among : array_like
        Distinct ids.

    Returns
    -------
    ndarray
        The position of each of `ids` in `among`, or -1 where it is absent.

    Raises
    ------
    ValueError
        If ignoring type and padding would make two ids one.

    Examples
    --------
    >>> match_ids([1003, 1001, 9999], among=["01001", "01003"]).tolist()
    [1, 0, -1]
    """
    codes, distinct = as_index(ids).factorize()
    return np.append(Ids.checked(among).find(Ids(distinct)), -1)[codes]
