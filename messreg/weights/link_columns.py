"""Tell which columns of a table hold the two ends of the links, and which their weights."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from messreg._warnings import warn
from messreg.weights.ids import show

_ORIGIN = re.compile(r"(from|focal|source|src|origin|orig)(id)?|id1")
# These name the origin only if nothing else does: beside "from" they number the rows.
_PERHAPS_ORIGIN = re.compile(r"(row|i)(id)?|id")
_TARGET = re.compile(r"(to|neighbou?r|target|dst|destination|dest|col|column|j)(id)?|id2|nid")
_WEIGHT = re.compile(r"weights?|w|wij|value")
_DISTANCE = re.compile(r"dist(ance)?(km|m|mi|miles)?|km|miles")
_ROW_NUMBER = re.compile(
    r"|index|level0|unnamed0|field1|(f|o|g|object|link|edge|pair|row)?id|ogcfid|row(name)?s?"
)
# Fewer links than this could have weights that look like row numbers by chance.
_FEW = 6


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def _matching(names: Sequence[Any], role: re.Pattern[str]) -> list[int]:
    return [i for i, name in enumerate(names) if role.fullmatch(_plain(name))]


def names_weight(name: Any) -> bool:
    return _WEIGHT.fullmatch(_plain(name)) is not None


def names_distance(name: Any) -> bool:
    return _DISTANCE.fullmatch(_plain(name)) is not None


def named_columns(names: Sequence[Any]) -> list[int] | None:
    """The positions of the origin, the neighbour and perhaps the weight, if the names tell them."""
    origin, target, weight = (_matching(names, role) for role in (_ORIGIN, _TARGET, _WEIGHT))
    if len(target) == 1 and _plain(names[target[0]]) == "nid" and len(origin) != 1:
        # ArcGIS puts the user's own id field beside NID.
        origin = [i for i in (target[0] - 1, target[0] + 1) if 0 <= i < len(names) and i not in weight][:1]
    origin = origin or _matching(names, _PERHAPS_ORIGIN)
    if len(origin) != 1 or len(target) != 1:
        return None
    if len(weight) != 1:
        taken = origin + target + _matching(names, _ROW_NUMBER)
        weight = [i for i in range(len(names)) if i not in taken]
    return origin + target + weight if len(weight) <= 1 else None


def _distinct_integers(column: Any) -> Any | None:
    try:
        numbers = np.asarray(column, dtype=float)
    except (TypeError, ValueError):
        return None
    return numbers if (numbers == np.floor(numbers)).all() and pd.Index(numbers).is_unique else None


def _counts_rows(column: Any) -> bool:
    numbers = _distinct_integers(column) if len(column) >= _FEW else None
    return numbers is not None and np.ptp(numbers) == len(numbers) - 1


def _share_ids(first: Any, second: Any) -> bool:
    one, other = set(first), set(second)
    return len(first) >= _FEW and 2 * len(one & other) > max(len(one), len(other), 4)


def link_columns(names: Sequence[Any], columns: Sequence[Any]) -> list[int]:
    """
    The positions of the origin, the neighbour and perhaps the weight, leaving out any row numbers.

    Columns whose names say nothing are taken as they come, so more than three may be returned.
    """
    chosen = named_columns(names)
    if chosen is not None:
        counter = chosen[-1]
        if len(chosen) == 2 or names_weight(names[counter]) or names_distance(names[counter]):
            return chosen
        rising = _distinct_integers(columns[0]) if counter == 0 and len(columns[0]) >= _FEW else None
        if not (_counts_rows(columns[counter]) or (rising is not None and (np.diff(rising) > 0).all())):
            return chosen
    else:
        chosen, counter = list(range(len(names))), 0
        is_value = len(names) == 3 and (names_weight(names[2]) or names_distance(names[2]))
        if len(names) not in (3, 4) or is_value or _distinct_integers(columns[0]) is None:
            return chosen
        if _ROW_NUMBER.fullmatch(_plain(names[0])) and _plain(names[0]) not in ("id", "row", "fid"):
            return chosen[1:]
        if not _share_ids(columns[1], columns[2]):
            return chosen
    warn(
        f"The column {show(names[counter])} seems to number the links, and was left out. "
        "If it does not, name the columns from, to and weight."
    )
    return [i for i in chosen if i != counter]
