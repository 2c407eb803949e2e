"""Evaluate a fitted formula on new data, so that each term means what it meant in the fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from messreg._statsmodels.formula import build
from messreg._typing import Array
from messreg.inputs.column_types import plain_column
from messreg.inputs.formulas.core import Formula
from messreg.inputs.formulas.text import is_elementwise, is_lag, is_lookup, needs_all_categories, variables
from messreg.inputs.formulas.variables import length
from messreg.inputs.row_order import looks_reordered
from messreg.weights.ids import some

Builder = Callable[[pd.DataFrame], Array]


def new_design(formula: Formula, data: pd.DataFrame, find_places: Callable[[], Array]) -> Array:
    """Return the design's columns for other data, with NaN rows where a value is missing.

    ``find_places`` gives each row's position in the data of the fit, or −1.
    """
    spec, sample = formula.specification(), formula.frame
    assert sample is not None
    formula.check_unchanged(list(formula.terms))
    frame = _in_fitted_types(formula, formula.mentioned(data))
    own = _row_variables(formula, len(sample))
    places = cache(lambda: _confirmed(find_places(), frame, sample))

    def is_in_order() -> bool:
        return np.array_equal(places(), np.arange(len(sample)))

    if (outside := [name for name in own if name not in frame]) and not is_in_order():
        raise ValueError(
            f"The formula takes {some(outside)} from outside the data, in the order of the sample's "
            "rows. Put them in the new data as columns."
        )
    # As columns, outside variables go along with their rows.
    columns = {name: getattr(value, "array", value) for name, value in own.items() if np.ndim(value) == 1}
    frame = frame.assign(**{name: values for name, values in columns.items() if name in outside})
    whole = sample.assign(**columns)
    seen = whole[formula.seen]
    builders = {term: partial(build, spec, names=formula.names, term=term) for term in formula.terms}
    dependent = [
        term
        for term, builder in builders.items()
        if not is_elementwise(term, set(formula.names) - set(columns))
        and _reaches_other_rows(builder, seen, frame)
    ]
    if not dependent:
        return formula.blank_missing(build(spec, frame, formula.names), frame)

    design = np.ones((len(frame), len(formula.columns)))
    for term, names in formula.terms.items():
        at, read = np.isin(formula.columns, names), formula.reads(term) | (variables(term) & set(columns))
        if term not in dependent or not read <= set(frame.columns):
            design[:, at] = 1.0 if term == "Intercept" else builders[term](frame)
        elif (places() >= 0).all() and all(_same(frame[name], whole[name].iloc[places()]) for name in read):
            fitted = np.full((len(sample), len(names)), np.nan)
            fitted[formula.seen] = builders[term](seen)
            design[:, at] = fitted[places()]
        elif is_lag(term) and is_in_order():
            design[:, at] = builders[term](frame)
        else:
            raise ValueError(
                f"The term {term!r} depends on other rows than its own, so on new or changed data it would "
                "not mean what it did in the fit. Use center() or standardize(), which remember the sample's "
                "mean and spread; or make the term a column of the data, and fit again."
            )
    design[np.isnan(design).any(axis=1)] = np.nan
    return formula.blank_missing(design, frame)


def new_outcome(formula: Formula, data: pd.DataFrame) -> Array | None:
    """Return the left-hand side on other data; None if that lacks its columns, or other rows enter it."""
    formula.specification()
    left, sample = formula.left, formula.frame
    if sample is None or not formula.reads(left) <= set(data.columns):
        return None
    formula.check_unchanged([left])
    frame, builder = formula.mentioned(data), partial(formula.values_of, left)
    if not is_elementwise(left, formula.names) and _reaches_other_rows(builder, sample, frame):
        return None
    return formula.outcome(frame)[0]


def _row_variables(formula: Formula, rows: int) -> dict[str, Any]:
    """Return the caller's variables on the right-hand side that have an entry for each row."""
    right = formula.text.partition("~")[2]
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
