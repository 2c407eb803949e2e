"""Read the data given for a prediction, and find its rows among the sample's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from messreg._options import reject_keywords
from messreg._typing import Array
from messreg.inputs.aligned import Description, Observations
from messreg.inputs.alignment import match_ids
from messreg.inputs.columns import as_frame, numbers, read_traits
from messreg.inputs.formula import Formula
from messreg.inputs.labels import row_values
from messreg.inputs.periods import match_periods
from messreg.weights.ids import as_index, is_default, is_row_numbers, some


@dataclass(frozen=True)
class NewData:
    """The arguments of a prediction, as the user gave them."""

    exog: Any = None
    transform: bool = True
    W: Any = None
    W_lag: Any = None
    M: Any = None
    entity: Any = None
    time: Any = None
    endog: Any = None
    similarity: Any = None

    @classmethod
    def of(cls, exog: Any, transform: bool, keywords: dict[str, Any]) -> NewData:
        """Collect the arguments, refusing unknown keywords."""
        unknown = {key: value for key, value in keywords.items() if key not in cls.__dataclass_fields__}
        reject_keywords("predict", unknown, cls)
        return cls(exog, transform, **keywords)


@dataclass(frozen=True)
class Given:
    """Rows of new data, with whatever identifies them."""

    x: Array
    index: pd.Index
    labelled: bool
    frame: pd.DataFrame | None
    entity: pd.Index | None
    time: pd.Index | None
    y: Array | None
    traits: Array | None

    def names(self) -> pd.Index:
        """Return what to call each row in a message."""
        if self.entity is None:
            return self.index
        return self.entity if self.time is None else pd.MultiIndex.from_arrays([self.entity, self.time])

    def is_complete(self) -> Array:
        """Return which rows have all their regressors."""
        return ~np.isnan(self.x).any(axis=1)

    def were_dropped(self, data: Observations) -> Array:
        """Return which rows have the label of one that the fit dropped."""
        if not self.labelled and len(self.index) != len(data.index):
            return np.zeros(len(self.index), dtype=bool)
        return self.index.isin(data.index.delete(data.sample.rows))


def _regressors(values: Any, about: Description) -> Array:
    """Return the model's own regressors from a design matrix, which may hold its constant or its lags too."""
    if isinstance(values, pd.DataFrame) and set(about.x_names) <= set(map(str, values.columns)):
        return numbers(values.rename(columns=str)[about.x_names], "exog")[0]
    if isinstance(values, pd.DataFrame) and set(about.x_names) & set(values.columns):
        raise ValueError(
            f"exog lacks the columns {some([name for name in about.x_names if name not in values])}."
        )
    x = numbers(values, "exog")[0]
    for names in (about.given_names, about.x_names, about.regressors):
        if x.shape[1] == len(names):
            return x[:, [names.index(name) for name in about.x_names]]
    raise ValueError(f"exog has {x.shape[1]} columns, but the model's are {about.given_names}.")


def _ids(
    given: Any, keyword: str, about: Description, index: pd.Index, frame: pd.DataFrame | None
) -> pd.Index | None:
    if given is None:
        key = about.keys.get(keyword)
        if key is not None and (key in index.names or (frame is not None and key in frame)):
            given = key
        elif "effects" in about.settings and index.nlevels == 2 and not about.keys:
            given = index.get_level_values(int(keyword == "time"))
    return None if given is None else as_index(row_values(given, keyword, index, frame))


def read_new_data(
    new: NewData, about: Description, data: Observations, formula: Formula | None, order: Array
) -> Given:
    """Return the given rows; without any, the sample's own, which ``order`` puts in the user's order."""
    sample = data.sample
    if new.exog is None:
        entity = sample.units[sample.unit[order]] if about.has_ids else None
        time = None if sample.periods is None else sample.periods[sample.period[order]]
        return Given(
            data.x[order], data.index[sample.rows[order]], about.labelled, None, entity, time, None, None
        )
    exog = new.exog
    if formula is not None and new.transform:
        if isinstance(exog, np.ndarray) and exog.dtype.names is None:
            raise TypeError(
                "The model has a formula, so pass a DataFrame; or a design matrix with transform=False."
            )
        exog = as_frame(exog)
        x = formula.design(exog)[:, [formula.columns.index(name) for name in about.x_names]]
    else:
        x = _regressors(exog, about)
    if np.isinf(x).any():
        raise ValueError(
            f"The new data has infinite values in {some(np.array(about.x_names)[np.isinf(x).any(axis=0)].tolist())}."
        )
    labelled = isinstance(exog, pd.DataFrame | pd.Series)
    frame = exog if isinstance(exog, pd.DataFrame) else None
    index = exog.index if labelled else pd.RangeIndex(len(x))
    entity, time = (
        _ids(new.entity, "entity", about, index, frame),
        _ids(new.time, "time", about, index, frame),
    )
    if (
        entity is None
        and sample.periods is None
        and about.has_ids
        and not about.keys
        and not is_row_numbers(index)
    ):
        entity = as_index(index) if sample.units.isin(data.index).all() else None
    if (
        sample.periods is not None
        and (entity is None or time is None)
        and not (entity is None and time is None)
    ):
        raise ValueError(
            "The rows of a panel need both ids: pass entity= and time=, or put both in the data."
        )

    y = None if new.endog is None else numbers(new.endog, "endog")[0][:, 0]
    if y is not None and len(y) != len(x):
        raise ValueError(f"endog has {len(y):,} rows, but the new data has {len(x):,}.")
    traits, names = None, about.settings.get("similarity")
    if new.similarity is not None or (names and frame is not None and all(name in frame for name in names)):
        traits = read_traits(names if new.similarity is None else new.similarity, frame, index)[0]
    return Given(x, index, labelled, frame, entity, time, y, traits)


def locate(
    given: Given, data: Observations, about: Description, order: Array, is_dynamic: bool, may_be_new: bool
) -> Array:
    """Return each given row's place in the sample, or −1."""
    sample = data.sample
    if given.entity is not None:
        cells = np.full((len(sample.units) + 1, sample.period.max() + 2), -1)
        cells[sample.unit, sample.period] = np.arange(len(sample.rows))
        period: Any = 0
        if sample.periods is not None and given.time is not None:
            codes, distinct = given.time.factorize()
            period = np.r_[match_periods(distinct, list(sample.periods)), -1][codes]
        if (repeated := given.names().duplicated()).any():
            raise ValueError(f"The new data has more than one row for {some(given.names()[repeated])}.")
        return cells[match_ids(given.entity, sample.units), period]

    place = np.full(len(data.index) + 1, -1)
    place[sample.rows] = np.arange(len(sample.rows))
    size = len(given.x)
    if given.labelled and about.labelled and not is_default(given.index) and data.index.is_unique:
        return place[data.index.get_indexer(given.index)]
    if (
        given.labelled
        and size == len(data.index)
        and is_row_numbers(data.index)
        and not given.index.equals(data.index)
    ):
        raise ValueError(
            "The new data has no ids and its row labels were reset, so its rows cannot be matched to the fit's. "
            "Keep the labels or the id column, pass entity=, or pass an array to match by position."
        )
    candidates = [place[:-1], order, *([order[sample.period[order] > 0]] if is_dynamic else [])]
    for rows in candidates:
        if len(rows) == size:
            return rows
    if may_be_new and sample.periods is None:
        # A frame that extends the sample's keeps its labels.
        if size > len(data.index) and given.labelled and given.index[: len(data.index)].equals(data.index):
            return np.r_[place[:-1], np.full(size - len(data.index), -1)]
        return np.full(size, -1)
    raise ValueError(
        f"The new data has {size:,} rows without ids, but the fit had {len(order):,}. Each prediction depends on "
        "the neighbours' regressors, so give every row, or say which these are with entity= (and time=)."
    )
