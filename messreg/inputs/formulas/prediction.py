"""Evaluate a fitted formula on new data, so that each term means what it meant in the fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from messreg._statsmodels.formula import CELL, build
from messreg._typing import Array
from messreg.inputs.column_types import plain_column
from messreg.inputs.formulas.core import Formula
from messreg.inputs.formulas.lags import stacked_on_history
from messreg.inputs.formulas.text import is_elementwise, is_lag, is_lookup, needs_all_categories, variables
from messreg.inputs.formulas.variables import length
from messreg.inputs.row_order import looks_reordered
from messreg.weights.ids import some

Builder = Callable[[pd.DataFrame], Array]
Ids = tuple[pd.Index | None, pd.Index | None]


def new_design(
    formula: Formula, data: pd.DataFrame, find_places: Callable[[], Array], ids: Ids = (None, None)
) -> Array:
    """Return the design's columns for other data, with NaN rows where a value is missing.

    ``find_places`` gives each row's position in the data of the fit, or −1. ``ids`` are the rows'
    units and periods, from which ``lag()`` and ``diff()`` reach back into that data.
    """
    formula.specification()
    sample = formula.frame
    assert sample is not None
    formula.check_unchanged(list(formula.terms))
    frame = _in_fitted_types(formula, formula.mentioned(data))
    own = _row_variables(formula, len(sample))
    places = cache(lambda: _confirmed(find_places(), frame, sample))
    outside = [name for name in own if name not in frame]
    if outside and not np.array_equal(places(), np.arange(len(sample))):
        raise ValueError(
            f"The formula takes {some(outside)} from outside the data, in the order of the sample's "
            "rows. Put them in the new data as columns."
        )
    # As columns, outside variables go along with their rows.
    columns = {name: getattr(value, "array", value) for name, value in own.items() if np.ndim(value) == 1}
    frame = frame.assign(**{name: values for name, values in columns.items() if name in outside})
    whole = sample.assign(**columns)
    if not formula.has_lags(formula.right):
        return _term_by_term(formula, frame, whole, places)
    stacked, earlier = _on_history(formula, frame, whole, places, ids)
    return _term_by_term(formula, stacked, whole, lambda: np.r_[places(), earlier])[: len(frame)]


def _on_history(
    formula: Formula, frame: pd.DataFrame, sample: pd.DataFrame, places: Callable[[], Array], ids: Ids
) -> tuple[pd.DataFrame, Array]:
    """Return new rows followed by the sample's that their lags may reach, and the places of the latter."""
    assert formula.calendar is not None
    if ids[0] is not None and ids[1] is not None:
        frame, sample = formula.calendar.place(frame, sample, ids[0], ids[1])
    elif CELL[0] not in frame:
        if (places() < 0).any():
            raise ValueError(
                "lag() and diff() need each new row's unit and period: pass entity= and time=, or put both "
                "in the data."
            )
        frame = frame.assign(**{name: sample[name].to_numpy()[places()] for name in CELL})
    return stacked_on_history(frame, sample)


def _term_by_term(
    formula: Formula, frame: pd.DataFrame, whole: pd.DataFrame, places: Callable[[], Array]
) -> Array:
    """Build the design. A term that depends on other rows keeps its values in the sample, ``whole``."""
    spec, seen, columns = formula.spec, whole[formula.seen], set(formula.names) & set(whole.columns)
    builders = {term: partial(build, spec, names=formula.names, term=term) for term in formula.terms}
    dependent = [
        term
        for term, builder in builders.items()
        if not is_elementwise(formula.without_lags(term), set(formula.names) - columns)
        and _reaches_other_rows(builder, seen, frame)
    ]
    if not dependent:
        return formula.blank_missing(build(spec, frame, formula.names), frame)

    design = np.ones((len(frame), len(formula.columns)))
    for term, names in formula.terms.items():
        at, read = np.isin(formula.columns, names), formula.reads(term) | (variables(term) & columns)
        if term not in dependent or not read <= set(frame.columns):
            design[:, at] = 1.0 if term == "Intercept" else builders[term](frame)
        elif (places() >= 0).all() and all(_same(frame[name], whole[name].iloc[places()]) for name in read):
            fitted = np.full((len(whole), len(names)), np.nan)
            fitted[formula.seen] = builders[term](seen)
            design[:, at] = fitted[places()]
        elif is_lag(term) and np.array_equal(places(), np.arange(len(whole))):
            design[:, at] = builders[term](frame)
        else:
            raise ValueError(
                f"The term {term!r} depends on other rows than its own, so on new or changed data it would "
                "not mean what it did in the fit. Use center() or standardize(), which remember the sample's "
                "mean and spread; or make the term a column of the data, and fit again."
            )
    design[np.isnan(design).any(axis=1)] = np.nan
    return formula.blank_missing(design, frame)


def new_outcome(formula: Formula, data: pd.DataFrame, ids: Ids = (None, None)) -> Array | None:
    """Return the left-hand side on other data; None if that lacks its columns, or other rows enter it."""
    formula.specification()
    left, sample = formula.left, formula.frame
    if sample is None or not formula.reads(left) <= set(data.columns):
        return None
    formula.check_unchanged([left])
    frame, builder = formula.mentioned(data), partial(formula.values_of, left)
    if formula.has_lags(left):
        if ids[0] is None:
            return None
        frame = _on_history(formula, frame, sample, lambda: np.full(len(data), -1), ids)[0]
    is_plain = is_elementwise(formula.without_lags(left), formula.names)
    if not is_plain and _reaches_other_rows(builder, sample, frame):
        return None
    return formula.outcome(frame)[0][: len(data)]


def _row_variables(formula: Formula, rows: int) -> dict[str, Any]:
    """Return the caller's variables on the right-hand side that have an entry for each row."""
    right = formula.right
    return {
        name: value
        for name, value in formula.names.items()
        if name in variables(right) and length(value) == rows and not is_lookup(right, name)
    }


def _in_fitted_types(formula: Formula, frame: pd.DataFrame) -> pd.DataFrame:
    """Give the columns the fit's categories, on which comparisons and codes rest, in place of their own."""
    assert formula.frame is not None
    for name in frame.columns:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = plain_column(pd.Series(np.asarray(frame[name]), frame.index))
        dtype = formula.frame.dtypes.get(name)
        if not isinstance(dtype, pd.CategoricalDtype):
            continue
        codes = dtype.categories.get_indexer(frame[name].infer_objects())
        unknown = frame[name][(codes < 0) & frame[name].notna().to_numpy()]
        if not len(unknown):
            frame[name] = pd.Categorical.from_codes(codes, dtype=dtype)
        elif dtype.ordered or needs_all_categories(formula.text, name):
            raise ValueError(
                f"The new data has values of {name!r} that were not seen in the fit: "
                f"{some(unknown.unique())}. Its categories are {some(dtype.categories, 10)}."
            )
    return frame


def _reaches_other_rows(builder: Builder, sample: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether a term's values on two sets of rows change when the sets are put together."""
    try:
        alone = builder(new)
    except Exception:
        # The new data may be at fault, which is reported later; so the sample's rows take its place.
        new, alone = sample.iloc[: len(sample) // 2], None
    try:
        apart = np.vstack([builder(sample), builder(new) if alone is None else alone])
        return not agree(apart, builder(pd.concat([sample, new], ignore_index=True)))
    except Exception:
        return True


def agree(first: Array, second: Array) -> bool:
    """Whether two blocks of columns are the same but for rounding."""
    size = np.abs(np.nan_to_num(first, posinf=0, neginf=0)).mean(axis=0)
    return bool(np.isclose(first, second, rtol=1e-10, atol=1e-12 * size, equal_nan=True).all())


def _same(new: pd.Series, old: pd.Series) -> bool:
    known = new.notna().to_numpy()
    return np.array_equal(known, old.notna()) and np.array_equal(new[known].to_numpy(), old[known].to_numpy())


def _confirmed(places: Array, frame: pd.DataFrame, sample: pd.DataFrame) -> Array:
    """Return the rows' places, or −1 for all if they have other rows' values, as after a reset index."""
    shared = [name for name in frame if name in sample]
    numeric = [name for name in shared if {frame[name].dtype.kind, sample[name].dtype.kind} <= set("if")]
    new, old = frame[numeric].to_numpy(dtype=float), sample[numeric].to_numpy(dtype=float)
    return np.full(len(places), -1) if numeric and looks_reordered(new, old, places) else places
