"""Find the polygons that touch."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from messreg._typing import Array, Sparse
from messreg._warnings import warn
from messreg.weights.extras import require
from messreg.weights.ids import Ids, some
from messreg.weights.matrix import ones
from messreg.weights.units import Units, split_ids

_CHUNK = 5_000  # polygons whose rings are copied at once
# Relative to the largest coordinate: a smaller distance is rounding. In UTM it is about 0.005 mm.
_ROUNDING = 1e-12
_SHORTEST_SIDE = 100  # in units of that distance


def _as_shapes(shapely: Any, polygons: Any, ids: Any | None) -> tuple[Array, Units]:
    polygons, ids, row_labels = split_ids(polygons, ids, "polygons")
    if hasattr(type(polygons), "geom_type"):
        polygons = polygons.geometry
    shapes = np.array(polygons, dtype=object)
    if shapes.ndim != 1 or not shapely.is_valid_input(shapes).all():
        raise TypeError(
            f"Contiguity needs a GeoDataFrame or a GeoSeries of polygons, not {type(polygons).__name__}. "
            "geopandas.read_file(path) makes one from a shapefile."
        )
    units = Units(None if ids is None else Ids.checked(ids, len(shapes)), row_labels)
    labels = units.labels(len(shapes))
    if (blank := ~np.isfinite(shapely.bounds(shapes)).all(axis=1)).any():
        raise ValueError(
            f"The geometry of {some(labels[blank])} is missing, empty or infinite. Drop those units."
        )
    if (other := shapely.get_dimensions(shapes) < 2).any():
        raise ValueError(
            f"Contiguity needs polygons, but {some(labels[other])} are points or lines. "
            "For points use Weights.knn or Weights.distance."
        )
    return shapes, units


def _segments(shapely: Any, shapes: Array, tolerance: float) -> tuple[Array, Array]:
    """A hash of each straight piece of boundary, the same in both directions, and its polygon."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    x, y = np.rint(xy.T / tolerance).astype(np.int64)
    vertex = pd.util.hash_array(pd.util.hash_array(x) ^ y.view(np.uint64))
    piece = (ring[1:] == ring[:-1]) & (np.abs(np.diff(x)) + np.abs(np.diff(y)) > _SHORTEST_SIDE)
    return (vertex[1:] + vertex[:-1])[piece], owner[part][ring[1:][piece]]


def _sharing_a_segment(shapely: Any, shapes: Array, tolerance: float) -> Array:
    """Pairs, as i * n + j with i < j. In a clean map these are nearly all the neighbours, found cheaply."""
    starts = range(0, len(shapes), _CHUNK)
    found = [_segments(shapely, shapes[start : start + _CHUNK], tolerance) for start in starts]
    keys = np.concatenate([key for key, _ in found])
    owner = np.concatenate([own + start for (_, own), start in zip(found, starts, strict=True)])
    order = np.argsort(keys)
    again = np.flatnonzero(np.diff(keys[order]) == 0)
    i, j = owner[order[again]], owner[order[again + 1]]
    return pd.unique(np.minimum(i, j) * len(shapes) + np.maximum(i, j))


def _meet(shapely: Any, first: Array, second: Array, tolerance: float) -> Array:
    """Whether each pair of polygons has a point in common, but for rounding."""
    meet = shapely.intersects(first, second)
    # A prepared border has an index. Preparing the polygons themselves would change the user's objects.
    borders = shapely.boundary(first[~meet])
    shapely.prepare(borders)
    meet[~meet] = shapely.dwithin(borders, second[~meet], tolerance)
    return meet


def _share_a_side(shapely: Any, first: Array, second: Array, tolerance: float) -> Array:
    """Whether each pair of polygons overlaps or has a stretch of border in common, but for rounding."""
    shortest = _SHORTEST_SIDE * tolerance
    one, other = shapely.bounds(first), shapely.bounds(second)
    low, high = np.maximum(one[:, :2], other[:, :2]), np.minimum(one[:, 2:], other[:, 2:])
    shared = np.zeros(len(first), dtype=bool)
    rest = np.flatnonzero((high - low).max(axis=1) > shortest)
    common = shapely.intersection(shapely.make_valid(first[rest]), shapely.make_valid(second[rest]))
    shared[rest] = shapely.length(common) > shortest
    # Borders that run side by side, parted by rounding, coincide once each has the other's vertices.
    rest = rest[~shared[rest]]
    window = shapely.box(*(low[rest] - shortest).T, *(high[rest] + shortest).T)
    one, other = (shapely.intersection(shapely.boundary(shapes[rest]), window) for shapes in (first, second))
    one = shapely.snap(one, other, tolerance)
    shared[rest] = shapely.length(shapely.intersection(one, shapely.snap(other, one, tolerance))) > shortest
    return shared


def touching(polygons: Any, ids: Any | None, rook: bool) -> tuple[Sparse, Units]:
    """Link the polygons that have a point in common or, for `rook`, more than single points."""
    if rook not in (True, False):
        raise TypeError(f"rook must be True, or False for queen contiguity, not {rook!r}.")
    shapely = require("shapely", "geo", "Weights.contiguity")
    shapes, units = _as_shapes(shapely, polygons, ids)
    n, labels = len(shapes), units.labels(len(shapes))
    if n < 2:
        raise ValueError(f"Contiguity needs two or more polygons, not {n}.")
    bounds = shapely.bounds(shapes)
    tolerance = _ROUNDING * np.abs(bounds).max()
    i, j = shapely.STRtree(shapes).query(shapely.box(*(bounds + tolerance * np.array([-1, -1, 1, 1])).T))
    i, j = i[i < j], j[i < j]

    alike = np.flatnonzero((bounds[i] == bounds[j]).all(axis=1))
    if len(copies := np.unique(j[alike[shapely.equals_exact(shapes[i[alike]], shapes[j[alike]])]])):
        warn(
            f"The polygons of {some(labels[copies])} repeat others, and count as their neighbours. "
            "For a panel, build the weights from one row for each unit."
        )

    linked = pd.Index(i * n + j).isin(_sharing_a_segment(shapely, shapes, tolerance))
    rest = np.flatnonzero(~linked)
    rest = rest[_meet(shapely, shapes[i[rest]], shapes[j[rest]], tolerance)]
    if rook:
        rest = rest[_share_a_side(shapely, shapes[i[rest]], shapes[j[rest]], tolerance)]
    linked[rest] = True
    if not linked.any():
        raise ValueError(
            f"No two polygons {'share a side' if rook else 'touch'}. If small gaps part them, close those "
            "with polygons.buffer(distance); otherwise use Weights.knn or Weights.distance."
        )
    i, j = i[linked], j[linked]
    return ones(np.append(i, j), np.append(j, i), n), units
