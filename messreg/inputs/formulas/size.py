"""Refuse a formula that would make a dummy of nearly every value, before its design is built."""

from __future__ import annotations

import ast
import math
import re

import numpy as np
import pandas as pd
import patsy

from messreg.inputs.formulas.text import in_patsy_spelling
from messreg.weights.ids import some

# Beyond this many columns, a term is refused if it also takes over 2 GB, or minutes to factorise.
_MANY_COLUMNS = 1000
_MOST_ENTRIES = 2.5e8
_MOST_OPERATIONS = 1e12
_NUMBER = r"\s*[-+$€£]*[.,]?\d[\d,. ]*(?:[eE][-+]?\d+)?%?\s*"
_FACTOR = re.compile(r"""(C\(\s*)?(?:Q\(['"](.+?)['"]\)|(\w+))(\.astype\(.*?\))?(?(1)\s*(?:,.*)?\))""")


def check_dummies(text: str, frame: pd.DataFrame) -> None:
    """Raise if numbers were read as text, or a term has more dummies than can be fitted."""
    if not re.search(r"C\(|astype", text) and all(dtype.kind != "O" for dtype in frame.dtypes):
        return
    # Only the terms' names are wanted, so patsy's parser serves for both engines.
    text = in_patsy_spelling(text)
    text = re.sub(r"([~+]\s*)\.(?=\s|$)", lambda dot: dot[1] + _all_columns(text, frame), text)
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError):
        return
    for term in parsed.lhs_termlist:
        if (count := _columns(term, frame, is_outcome=True)) > 2:
            raise ValueError(
                f"The outcome must be one numeric column, but {term.name()!r} has {count:,} categories."
            )
    for term in parsed.rhs_termlist:
        count, entries = (count := _columns(term, frame)), count * len(frame)
        is_hopeless = count >= len(frame) or entries > _MOST_ENTRIES or entries * count > _MOST_OPERATIONS
        if count > _MANY_COLUMNS and is_hopeless:
            raise ValueError(
                f"The term {term.name()!r} would make about {count:,} dummies for {len(frame):,} rows "
                f"({8 * entries / 1e9:,.1f} GB), which is too many to fit. Use broader groups. For an effect "
                "of each unit or period of a panel, leave the term out and use FEMESSPanel's effects=."
            )


def _all_columns(text: str, frame: pd.DataFrame) -> str:
    outcome = text.partition("~")[0].strip()
    return f"({' + '.join(f'Q({name!r})' for name in frame.columns if name != outcome)})"


def _columns(term: patsy.Term, frame: pd.DataFrame, is_outcome: bool = False) -> int:
    return math.prod(_levels(factor.name(), frame, is_outcome) for factor in term.factors)


def _levels(factor: str, frame: pd.DataFrame, is_outcome: bool) -> int:
    """Return the number of a factor's categories; 1 if it is numeric, or that is not known yet."""
    found = _FACTOR.fullmatch(factor)
    if found is None or (name := found[2] or found[3]) not in frame:
        return _levels_of_expression(factor, frame) if factor.startswith("C(") else 1
    column, is_asked_for = frame[name], bool(found[1] or re.search("str|category|object", found[4] or ""))
    if not is_asked_for and (found[4] or column.dtype.kind != "O"):
        return 1
    values = pd.Series(column.dropna().unique())
    if not is_asked_for and column.dtype == object and _are_measurements(values, len(frame), is_outcome):
        labels = values.astype(str)
        odd = labels[pd.to_numeric(labels, errors="coerce").isna()]
        cause = f" It has entries such as {some(odd.tolist(), 3)}." if len(odd) else ""
        wrong, other = (
            ("The outcome must be one numeric column", "")
            if is_outcome
            else (
                f"Its {len(values):,} values would each get a dummy",
                f" If that is meant, write C({factor}).",
            )
        )
        raise ValueError(
            f"The column {name!r} holds numbers that were read as text. {wrong}.{cause} Convert it with "
            f"pd.to_numeric, or read the file again with na_values=, decimal= or thousands=.{other}"
        )
    return len(values)


def _levels_of_expression(factor: str, frame: pd.DataFrame) -> int:
    """Return the number of categories in a factor such as C(id // 10), if the data's columns make it."""
    try:
        inside = ast.unparse(ast.parse(factor, mode="eval").body.args[0])  # type: ignore[attr-defined]
        with np.errstate(all="ignore"):
            return int(pd.Series(eval(inside, {"np": np}, dict(frame.items()))).nunique())
    except Exception:
        return 1  # The engine evaluates it next, and reports what is wrong with it.


def _are_measurements(values: pd.Series, rows: int, is_outcome: bool) -> bool:
    """Whether distinct texts are numbers, and too many to be meant as categories."""
    if len(values) <= (2 if is_outcome else 20):
        return False
    labels = values.iloc[:2000].astype(str)
    if labels.str.fullmatch(_NUMBER).mean() < 0.8:
        return False
    are_codes = labels.str.isdigit().all() and labels.str.len().nunique() == 1
    return is_outcome or len(values) > rows / 2 or (len(values) > _MANY_COLUMNS and not are_codes)
