"""The one path by which every model pairs the rows of its data with its weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from messreg._typing import Array, Sparse
from messreg._warnings import warn
from messreg.inputs import matching
from messreg.inputs.labels import panel_values, row_values
from messreg.inputs.periods import Periods, match_periods, order_periods
from messreg.weights import Weights, as_weights
from messreg.weights import matrix as mx
from messreg.weights.ids import Ids, as_index, match_ids, show, some

__all__ = ["Sample", "align_cross_section", "align_dynamic", "align_panel", "match_ids"]

# Cutting all periods at once takes a table with an entry for each unit in each period.
_MAX_TABLE = 50_000_000


@dataclass(frozen=True)
class Sample:
    """
    The rows that a model uses, and the weights between them.

    Attributes
    ----------
    rows : ndarray
        The positions in the user's data of the rows used, ordered by period and then by unit.
    unit, period : ndarray
        For each of those rows, its position in `units` and in `periods` (0 in a cross-section).
    units : Index
        The ids as the data spells them, in the order of the first matrix; the row labels if there are none.
    periods : Index or None
        The periods in time order, or None in a cross-section.
    matrices : dict
        For each keyword that was given weights, a tuple of sparse matrices. Equal matrices are one object,
        which may be that of the user's `Weights` and so must not be changed.
    """

    rows: Array
    unit: Array
    period: Array
    units: pd.Index
    periods: pd.Index | None
    matrices: dict[str, tuple[Sparse, ...]]


@dataclass(frozen=True, eq=False)
class _Term:
    """One matrix of a model: its name in messages, and its weights, perhaps by period."""

    name: str
    weights: Any


def _is_several(value: Any) -> bool:
    """Whether a list holds several sets of weights, rather than the rows of one."""
    if not isinstance(value, list | tuple):
        return False
    first = value[0] if value else None
    if isinstance(first, list | tuple):
        return bool(first) and np.ndim(first[0]) > 0
    return not (isinstance(first, int | float | np.number) or getattr(first, "ndim", 2) == 1)


def _terms(given: Mapping[str, Any], lists: bool = False, mappings: bool = False) -> dict[str, list[_Term]]:
    """The terms of each keyword. An object that is passed twice is converted and matched once."""
    seen: dict[int, _Term] = {}

    def term(value: Any, name: str, by_period: bool = mappings) -> _Term:
        if _is_several(value):
            raise TypeError(f"{name} must be one set of weights. Only MESS and SAR take a list of them.")
        if isinstance(value, Mapping) and not by_period:
            raise TypeError(
                f"{name} must be one set of weights. Only FEMESSPanel takes a mapping from period to weights; "
                "for a mapping from id to neighbours, use Weights.from_edges."
            )
        if id(value) not in seen and isinstance(value, Mapping):
            parts = {key: term(part, f"{name}[{show(key)}]", False).weights for key, part in value.items()}
            seen[id(value)] = _Term(name, parts)
        elif id(value) not in seen:
            seen[id(value)] = _Term(name, as_weights(value, name))
        return seen[id(value)]

    terms = {}
    for keyword, value in given.items():
        if lists and _is_several(value):
            if not value:
                raise ValueError(f"{keyword} is an empty list. Leave it out for a model without that term.")
            terms[keyword] = [term(part, f"{keyword}[{i}]") for i, part in enumerate(value)]
        elif value is not None:
            terms[keyword] = [term(value, keyword)]
    return terms


def _distinct(terms: dict[str, list[_Term]]) -> list[_Term]:
    return list(dict.fromkeys(term for group in terms.values() for term in group))


def _cut(weights: Weights, positions: Array, block: Array | None = None) -> Sparse:
    matrix, labels = weights.sparse, weights._labels
    if (unlisted := int(positions.max()) + 1 - weights.n) > 0:
        matrix = mx.csr(matrix.data, matrix.indices, np.pad(matrix.indptr, (0, unlisted), mode="edge"))
        labels = labels.append(pd.RangeIndex(unlisted))
    return mx.cut(matrix, positions, labels, block)


def _collect(
    terms: dict[str, list[_Term]], cuts: dict[_Term, Sparse], units: pd.Index, unit: Array
) -> dict[str, tuple[Sparse, ...]]:
    """The matrices by keyword, with equal ones shared. `unit` is the unit of each of their rows."""
    shared: dict[_Term, Sparse] = {}
    alone, names = np.zeros(len(units), dtype=bool), []
    for term, matrix in cuts.items():
        if matrix.nnz == 0:
            raise ValueError(
                f"{term.name} is all zeros once it is cut down to the rows used: no two of their units are "
                "neighbours. Build weights for these units."
            )
        shared[term] = next((other for other in shared.values() if mx.equal(other, matrix)), matrix)
        if (islands := mx.is_island(matrix)).any():
            alone[unit[islands]] = True
            names.append(term.name)
    if names:
        count = int(alone.sum())
        warn(
            f"{count:,} {'unit has' if count == 1 else 'units have'} no neighbours in {' or '.join(names)}"
            f"{' in one or more periods' if len(unit) > len(units) else ''}: {some(units[alone], 10)}. "
            "Such an island is kept, with a spatial lag of 0, which pulls the spatial coefficient toward 0 when "
            "y is far from 0. Drop it, or link it to its nearest unit, to see whether that matters."
        )
    return {keyword: tuple(shared[term] for term in group) for keyword, group in terms.items()}


def _check_any(rows: Array) -> None:
    if len(rows) == 0:
        raise ValueError("No rows are left to fit: the data is empty, or every row has a missing value.")


def align_cross_section(
    weights: Mapping[str, Any],
    index: pd.Index,
    entity: Any | None,
    keep: Array,
    frame: pd.DataFrame | None = None,
) -> Sample:
    """
    Pair the rows of a cross-section with its weights.

    Parameters
    ----------
    weights : mapping
        What the user passed for each keyword: None, weights in any form, or a list of them.
    index : Index
        The labels of all the user's rows.
    entity : str, array_like or None
        The ids, or the name of a column or index level that holds them.
    keep : ndarray of bool
        False for the rows with missing values.
    frame : DataFrame, optional
        The user's data, if it is a DataFrame.

    Returns
    -------
    Sample
        Its matrices are n × n, in the order of its units.
    """
    terms, keep = _terms(weights, lists=True), np.array(keep, dtype=bool)
    _check_any(np.flatnonzero(keep))
    labels, ids = index, None
    if entity is not None:
        labels = as_index(row_values(entity, "entity", index, frame))
        named, ids = matching.distinct_ids(labels, "entity")
        keep &= ~labels.isna()

    positions, doubts = {}, []
    for term in _distinct(terms):
        if term.weights.ids is None:
            positions[term] = matching.by_position(term.weights, term.name, index)
        elif ids is None:
            positions[term], doubt = matching.without_entity(term.weights, term.name, index, frame)
            doubts += [doubt] if doubt else []
        else:
            positions[term] = np.full(len(index), -1)
            positions[term][named] = matching.by_id(term.weights, term.name, ids)
        keep &= positions[term] >= 0
    if doubts:
        _check_same_order([term for term in positions if term.weights.ids is not None], positions)
        warn(doubts[0])

    rows = np.flatnonzero(keep)
    _check_any(rows)
    if positions:
        rows = rows[_argsort_distinct(next(iter(positions.values()))[rows])]
    elif ids is not None:
        rows = named[ids.argsort()]
        rows = rows[keep[rows]]
    units, unit = labels[rows], np.arange(len(rows))
    cuts = {term: _cut(term.weights, where[rows]) for term, where in positions.items()}
    return Sample(rows, unit, np.zeros_like(unit), units, None, _collect(terms, cuts, units, unit))


def _check_same_order(terms: list[_Term], positions: dict[_Term, Array]) -> None:
    """Refuse to give one row two different ids, as matching by position does if matrices differ in order."""
    first = terms[0]
    for term in terms[1:]:
        there = term.weights._ids.find(first.weights._ids)
        if (there >= 0).all() and not np.array_equal(there[positions[first]], positions[term]):
            raise ValueError(
                f"{first.name} and {term.name} list the same ids in different orders, so the rows cannot be "
                "matched to both by position. Pass entity= to match them by id."
            )


def _argsort_distinct(values: Array) -> Array:
    """The order of distinct non-negative integers, in linear time where they are dense."""
    size = int(values.max()) + 1
    if size > 8 * len(values):
        return np.argsort(values)
    slots = np.full(size, -1)
    slots[values] = np.arange(len(values))
    return slots[slots >= 0]


@dataclass(frozen=True)
class _Panel:
    """All the user's rows: each one's unit in order of first appearance (or -1), and its period."""

    unit: Array
    units: Ids
    periods: Periods

    @classmethod
    def of(cls, index: pd.Index, entity: Any, time: Any, frame: pd.DataFrame | None) -> _Panel:
        entities, times = panel_values(entity, time, index, frame)
        unit, units = entities.factorize()
        panel = cls(unit, Ids(as_index(units)), order_periods(times))
        rows = np.flatnonzero(panel.labelled)
        _check_any(rows)
        cells = pd.Index(panel.periods.codes[rows] * len(units) + unit[rows])
        if not cells.is_unique:
            raise ValueError(
                "A panel has one row for each unit and period, but these (unit, period) pairs are repeated: "
                f"{panel.name_cells(cells[cells.duplicated()].unique())}. Drop or combine the duplicates."
            )
        return panel

    @property
    def labelled(self) -> Array:
        return (self.unit >= 0) & (self.periods.codes >= 0)

    def name_cells(self, cells: Any, total: int | None = None) -> str:
        """Some (unit, period) pairs for a message, from their numbers period * n + unit."""
        period, unit = np.divmod(np.asarray(cells[:10]), len(self.units))
        pairs = list(zip(self.units.values[unit], self.periods.labels[period], strict=True))
        more = (len(cells) if total is None else total) - len(pairs)
        return some(pairs, 10) + (f" and {more:,} more" if more else "")

    def locate(self, weights: Weights, name: str, among: Array | None = None) -> Array:
        """Each unit's row in the weights. With `among`, only those units need have one."""
        match = matching.by_appearance if weights.ids is None else matching.by_id
        if among is None or (weights.ids is None and weights.n == len(self.units) > len(among)):
            return match(weights, name, self.units)
        positions = np.full(len(self.units), -1)
        positions[among] = match(weights, name, Ids(self.units.values[among]))
        return positions

    def arrange(self, rows: Array, rank: Array | None) -> tuple[Array, Array, Array, Array, Array]:
        """The rows in internal order, each one's unit and period, and the units and periods in use."""
        order = self.units.argsort() if rank is None else np.argsort(rank, kind="stable")
        units = order[np.bincount(self.unit[rows], minlength=len(order))[order] > 0]
        renumber = np.empty(len(order), dtype=np.intp)
        renumber[units] = np.arange(len(units))
        present = np.bincount(self.periods.codes[rows]) > 0
        unit, period = renumber[self.unit[rows]], (np.cumsum(present) - 1)[self.periods.codes[rows]]
        order = _argsort_distinct(period * len(units) + unit)
        return rows[order], unit[order], period[order], units, np.flatnonzero(present)


def _check_levels(panel: _Panel, terms: list[_Term]) -> None:
    """Notice an index of (time, entity) whose periods pass for some of the ids."""
    for term in terms:
        ids = getattr(term.weights, "_ids", None)
        if ids is not None and len(panel.units) < len(ids) == len(panel.periods.labels):
            if (ids.find(Ids(panel.periods.labels)) >= 0).all():
                raise ValueError(
                    f"The second level of the data's index holds the ids of {term.name}, but a panel's index is "
                    "(entity, time). Use data.swaplevel(), or pass entity= and time=."
                )


def _by_period(panel: _Panel, term: _Term, used: Array) -> dict[int, tuple[Weights, Array, Array]]:
    """For each period in use: its weights, its units in sorted order, and their rows in those weights."""
    keys, labels = list(term.weights), panel.periods.labels
    found = match_periods(labels, keys)
    if (absent := found[used] < 0).any():
        raise ValueError(
            f"{term.name} has no weights for the periods {some(labels[used[absent]])}. "
            f"Its keys are {some(keys) or 'none'}; give one for each period."
        )
    rows = np.flatnonzero(panel.labelled)
    groups = pd.Series(rows).groupby(panel.periods.codes[rows]).indices
    located = {}
    for period in used.tolist():
        key, among = keys[found[period]], panel.unit[rows[groups[period]]]
        positions = panel.locate(term.weights[key], f"{term.name}[{show(key)}]", among)
        among = np.sort(among)
        located[period] = term.weights[key], among, positions[among]
    return located


def _rank(located: Any, n: int) -> Array:
    """The order of the units under one matrix, or under several in turn."""
    if not isinstance(located, dict):
        return located
    rank, step = np.zeros(n, dtype=np.int64), 1 + max(int(at.max()) for _, _, at in located.values())
    for period, (_, among, positions) in reversed(located.items()):
        rank[among] = period * step + positions
    return rank


def _block_diagonal(term: _Term, located: Any, unit: Array, period: Array, used: Array) -> Sparse:
    """Each period's weights between its rows. `unit` numbers the rows' units as the panel does."""
    if not isinstance(located, dict) and len(used) * term.weights.n <= _MAX_TABLE:
        return _cut(term.weights, located[unit], period)
    blocks = []
    for code, members in zip(used, np.split(unit, np.flatnonzero(np.diff(period)) + 1), strict=True):
        if isinstance(located, dict):
            weights, among, positions = located[code]
            blocks.append(_cut(weights, positions[np.searchsorted(among, members)]))
        else:
            blocks.append(_cut(term.weights, located[members]))
    return mx.canonical(sparse.block_diag(blocks, format="csr"))


def align_panel(
    weights: Mapping[str, Any],
    index: pd.Index,
    entity: Any | None,
    time: Any | None,
    keep: Array,
    frame: pd.DataFrame | None = None,
) -> Sample:
    """
    Pair the rows of a static panel, which may be unbalanced, with its weights.

    Parameters
    ----------
    weights : mapping
        What the user passed for each keyword: None, weights in any form, or a mapping from period to weights.
    index, keep, frame
        As in `align_cross_section`.
    entity, time : str, array_like or None
        Each row's unit and period, or the names that hold them. None stands for a level of `index`.

    Returns
    -------
    Sample
        Its matrices are N × N, block diagonal by period, in the order of its rows.
    """
    terms, panel = _terms(weights, mappings=True), _Panel.of(index, entity, time, frame)
    if entity is None and time is None:
        _check_levels(panel, _distinct(terms))
    rows = np.flatnonzero(panel.labelled & np.asarray(keep, dtype=bool))
    _check_any(rows)
    used = np.flatnonzero(np.bincount(panel.periods.codes[rows]))
    located = {
        term: _by_period(panel, term, used)
        if isinstance(term.weights, dict)
        else panel.locate(term.weights, term.name)
        for term in _distinct(terms)
    }
    rank = _rank(next(iter(located.values())), len(panel.units)) if located else None
    rows, unit, period, order, used = panel.arrange(rows, rank)
    cuts = {term: _block_diagonal(term, where, order[unit], period, used) for term, where in located.items()}
    units = panel.units.values[order]
    return Sample(rows, unit, period, units, panel.periods.labels[used], _collect(terms, cuts, units, unit))


def _check_balanced(panel: _Panel, rows: Array) -> None:
    n, waves = len(panel.units), len(panel.periods.labels)
    if gaps := n * waves - len(rows):
        filled = panel.periods.codes[rows] * n + panel.unit[rows]
        empty = np.setdiff1d(np.arange(min(n * waves, len(rows) + 10)), filled)
        raise ValueError(
            f"A dynamic model needs a balanced panel, but there {'is a gap' if gaps == 1 else 'are gaps'}, "
            f"where a row is absent or has a missing value, at (unit, period) {panel.name_cells(empty, gaps)}. "
            "Drop those units, or keep only the periods that all units have."
        )


def align_dynamic(
    weights: Mapping[str, Any],
    index: pd.Index,
    entity: Any | None,
    time: Any | None,
    keep: Array,
    frame: pd.DataFrame | None = None,
    keep_first: Array | None = None,
) -> Sample:
    """
    Pair the rows of a balanced, evenly spaced panel of three or more waves with its weights.

    Parameters
    ----------
    weights : mapping
        What the user passed for each keyword: None, or weights in any form.
    index, entity, time, keep, frame
        As in `align_panel`.
    keep_first : ndarray of bool, optional
        A mask over all rows that takes the place of `keep` in the first wave.

    Returns
    -------
    Sample
        Its matrices are n × n, in the order of its units.
    """
    terms, panel = _terms(weights), _Panel.of(index, entity, time, frame)
    if entity is None and time is None:
        _check_levels(panel, _distinct(terms))
    located = {term: panel.locate(term.weights, term.name) for term in _distinct(terms)}
    periods = panel.periods.labels
    if len(periods) < 3:
        raise ValueError(
            f"A dynamic model needs at least 3 waves (periods), but the data has {len(periods)}: {some(periods)}."
        )
    panel.periods.check_evenly_spaced()
    if keep_first is not None:
        keep = np.where(panel.periods.codes == 0, keep_first, keep)
    rows = np.flatnonzero(panel.labelled & np.asarray(keep, dtype=bool))
    _check_balanced(panel, rows)
    rows, unit, period, order, _ = panel.arrange(rows, next(iter(located.values()), None))
    cuts = {term: _cut(term.weights, where[order]) for term, where in located.items()}
    units = panel.units.values[order]
    return Sample(rows, unit, period, units, periods, _collect(terms, cuts, units, np.arange(len(units))))
