"""Turn the data given for a prediction into rows of the model: the sample's, changed or enlarged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from messreg._options import check_option
from messreg._typing import Array
from messreg._warnings import warn
from messreg.estimators.process import Interpolator, Process, Rows
from messreg.estimators.run import Run
from messreg.inputs.aligned import arrange
from messreg.inputs.alignment import match_ids
from messreg.inputs.columns import Table
from messreg.inputs.new_data import Given, NewData, locate, read_new_data
from messreg.inputs.periods import match_periods
from messreg.weights import as_weights
from messreg.weights.ids import some

if TYPE_CHECKING:
    from messreg.models.base import SpatialModel


@dataclass(frozen=True)
class Target:
    """Rows to evaluate the model on.

    Attributes
    ----------
    shown : ndarray
        For each prediction asked for, its place in ``rows``; −1 for one that cannot be made.
    labels : Index or None
        Their labels, if pandas came in.
    has_errors : bool
        Whether the error filter is known on these rows, which the mean does not need.
    is_changed : bool
        Whether any of the sample's rows has other regressors.
    """

    rows: Rows
    shown: Array
    labels: pd.Index | None
    has_errors: bool = True
    is_changed: bool = False

    def pick(self, values: Array) -> Array:
        """Return the values of the predictions asked for."""
        return np.where(self.shown >= 0, values[self.shown], np.nan)

    def check_errors(self) -> None:
        """Raise unless the error filter is known."""
        if not self.has_errors:
            raise ValueError(
                "Intervals and the best linear predictor need the new units' error weights. Pass M=."
            )


def find_target(model: SpatialModel, new: NewData) -> Target:
    """Return the rows that a prediction is about."""
    data, about = model._data, model._about
    weights = {
        key: value for key, value in (("W", new.W), ("W_lag", new.W_lag), ("M", new.M)) if value is not None
    }
    for key in weights:
        check_option("keyword for the weights of this model", key, about.counts)
    if new.exog is None and not weights:
        places = model._label(np.arange(len(model._rows.y), dtype=float), fitted_only=True)
        return Target(model._rows, np.asarray(places, dtype=int), getattr(places, "index", None))
    given = read_new_data(new, about, data, model._formula, model._user_order)
    is_isolated = not about.lagged and not {"W", "W_lag"} & set(about.counts)
    found = locate(
        given, data, about, model._user_order, model._is_dynamic, may_be_new=bool(weights) or is_isolated
    )
    unknown = (found < 0) & given.is_complete()
    if weights or (is_isolated and unknown.any()):
        return _enlarged(model, given, found, weights)
    if unknown.any() and not given.were_dropped(data)[unknown].all():
        raise ValueError(
            f"The fit had no {some(given.names()[unknown])}. To predict new units, pass weights that hold them as "
            f"well, with {', '.join(f'{key}=' for key in about.counts)}"
            + "; for later periods, use forecast."
            * model._is_dynamic
        )
    x, system = data.x.copy(), model._system
    x[found[found >= 0]] = given.x[found >= 0]
    if data.traits is not None and given.traits is not None:
        traits = data.traits.copy()
        traits[found[found >= 0]] = given.traits[found >= 0]
        if np.isnan(traits).any():
            raise ValueError(
                "The similarity columns have missing values. Fill them in, or leave those rows out."
            )
        if not np.array_equal(traits, data.traits):
            system = model._build_system(data.sample, traits)
    rows = model._build_rows(data.sample, system, model._ladder, model._with_lags(x, system), data.y)
    return _target(model, rows, data.sample.period, given, found, found)


def _target(
    model: SpatialModel, rows: Rows, period: Array, given: Given, places: Array, found: Array
) -> Target:
    if np.isnan(rows.x).any():
        raise ValueError(
            f"The regressors are missing for {some(given.names()[np.isnan(given.x).any(axis=1) & (places >= 0)])}, "
            "on which the other predictions depend. Fill them in, or leave those rows out."
        )
    known = found >= 0
    is_changed = not np.allclose(
        given.x[known], model._data.x[found[known]], rtol=1e-10, atol=0, equal_nan=True
    )
    labels = given.index
    if model._is_dynamic:
        later = (places < 0) | (period[places] > 0)
        places = np.where(places >= 0, np.cumsum(period > 0)[places] - 1, -1)[later]
        labels = labels[later]
    return Target(rows, places, labels if given.labelled else None, is_changed=is_changed)


def _complete_weights(model: SpatialModel, weights: dict[str, Any]) -> dict[str, Any]:
    """Let new weights stand for every term that shared the old ones."""
    matrices, about = model._data.sample.matrices, model._about
    whole = {}
    for key, group in matrices.items():
        twins = [other for other in weights if [*map(id, matrices[other])] == [*map(id, group)]]
        if key in weights or twins:
            whole[key] = weights[key if key in weights else twins[0]]
        elif key != "M" or (about.lagged and "W" not in matrices):
            raise ValueError(
                f"The model has its own {key}, so a prediction on other weights needs {key}= too."
            )
    return whole


def _enlarged(model: SpatialModel, given: Given, found: Array, weights: dict[str, Any]) -> Target:
    """Join the given rows with those of the sample that they do not replace, under new weights."""
    data, sample = model._data, model._data.sample
    weights = _complete_weights(model, weights)
    first = next(iter(weights.values()), None)
    first = (
        None
        if first is None or isinstance(first, Mapping)
        else as_weights(first[0] if isinstance(first, list) else first)
    )
    if given.entity is None and sample.periods is not None:
        given = replace(
            given, entity=sample.units[sample.unit[found]], time=sample.periods[sample.period[found]]
        )
    rest = model._user_order[~np.isin(model._user_order, found)]
    if first is not None and first.ids is not None and given.entity is not None:
        rest = rest[match_ids(sample.units, first.ids)[sample.unit[rest]] >= 0]
    elif first is not None and first.n == (len(given.x) if given.entity is None else given.entity.nunique()):
        rest = rest[:0]
    elif first is not None and given.entity is None and first.n != len(rest) + len(given.x):
        raise ValueError(
            f"The weights have {first.n:,} units, but there are {len(given.x):,} rows. Pass entity= to match them by id."
        )

    known = found >= 0
    y = given.y
    if y is None and model._is_dynamic and model._formula and given.frame is not None and not known.all():
        y = model._formula.outcome(given.frame)[0]
    y = np.where(known, data.y[found], np.nan if y is None else y)
    y, x = np.r_[data.y[rest], y], np.vstack([data.x[rest], given.x])
    if data.traits is not None and given.traits is None:
        raise ValueError(
            "New units need their similarity columns: put them in the data, or pass similarity=."
        )
    traits = None if data.traits is None else np.vstack([data.traits[rest], np.asarray(given.traits)])
    ids: dict[str, Any] = {"entity": None, "time": None}
    if given.entity is not None:
        ids["entity"] = _joined(
            sample.units, sample.unit[rest], given.entity, match_ids(given.entity, sample.units)
        )
    elif data.traits is not None:
        # Only the initial unit needs its id, so the new ones get any that are free.
        spare = pd.Index([f"new {j}" for j in range(len(given.x))])
        ids["entity"] = _joined(
            sample.units, sample.unit[rest], spare, np.where(known, sample.unit[found], -1)
        )
    if sample.periods is not None:
        assert given.time is not None
        periods = match_periods(given.time, list(sample.periods))
        if (periods < 0).any():
            raise ValueError(
                f"The fit had no period {some(given.time[periods < 0].unique())}."
                + " Use forecast." * model._is_dynamic
            )
        ids["time"] = sample.periods[np.r_[sample.period[rest], periods]]
    alone = given.entity is None and not len(rest) and data.traits is None
    table = Table(
        y, x, "", [], given.index if alone else pd.RangeIndex(len(y)), True, given.frame if alone else None
    )
    keep = ~np.isnan(x if traits is None else np.hstack([x, traits])).any(axis=1)
    if model._is_dynamic and np.isnan(y).any():
        raise ValueError(
            "A dynamic model predicts from last period, so it needs the new units' outcomes. Pass endog=."
        )
    joint = arrange(model._align(weights, table, ids, keep), model._is_dynamic, localise=False)[0]
    system = model._build_system(joint, None if traits is None else traits[joint.rows])
    design = model._with_lags(x[joint.rows], system)
    rows = model._build_rows(joint, system, model._build_ladder(joint), design, y[joint.rows])
    if sample.periods is not None:
        unit = match_ids(joint.units, sample.units)
        if (unit < 0).any() and model._about.settings["effects"] != "time":
            warn(
                f"The units {some(joint.units[unit < 0])} have no estimated effect, so they get the average one."
            )
        period = match_ids(joint.periods, sample.periods)[int(model._is_dynamic) :] - model._is_dynamic
        rows = replace(rows, fitted_unit=unit[rows.unit], fitted_period=period[rows.period])
    places = np.full(len(y), -1)
    places[joint.rows] = np.arange(len(joint.rows))
    target = _target(model, rows, joint.period, given, places[len(rest) :], found)
    return replace(target, has_errors=len(weights) == len(model._about.counts))


def _joined(units: pd.Index, codes: Array, given: pd.Index, known: Array) -> pd.Index:
    """Return the ids of some sample rows and then of the given rows, in the sample's spelling where it has one."""
    new = known < 0
    order = np.r_[codes, np.where(new, len(units) + np.cumsum(new) - 1, known)]
    return units.append(given[new])[order] if new.any() else units[order]


def interpolator(process: Process, target: Target, run: Run) -> Interpolator:
    """Return the best linear predictor for a target."""
    target.check_errors()
    if target.is_changed:
        raise ValueError(
            "The best linear predictor uses the observed outcomes, which belong to the observed regressors. "
            "For changed regressors, use which='mean'."
        )
    return Interpolator(process, target.rows, run)


def predict(model: SpatialModel, params: Any, new: NewData, which: str, run: Run) -> Array | pd.Series:
    """Return the mean or the best linear predictor."""
    check_option("value of which", which, ("mean", "blup"))
    target, process = find_target(model, new), model._process(params)
    values = process.mean(target.rows)
    if which == "blup":
        values = values + interpolator(process, target, run).predict((target.rows.y - values)[:, None])[:, 0]
    return target.pick(values) if target.labels is None else pd.Series(target.pick(values), target.labels)
