"""Bring coordinates into a space where a KD-tree can search them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from messreg._typing import Array
from messreg.weights.extras import require
from messreg.weights.ids import Ids, some
from messreg.weights.units import Units, column_names, split_ids

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Points:
    """Cartesian positions. Longitude and latitude become points on a sphere, in kilometres."""

    xyz: Array
    spherical: bool
    ids: Ids | None
    row_labels: pd.Index | None

    @property
    def units(self) -> Units:
        return Units(self.ids, self.row_labels)

    @property
    def rounding(self) -> float:
        """Distances that differ by less than this differ only by the rounding of the coordinates."""
        return float(16 * np.finfo(float).eps * np.abs(self.xyz).max())

    def chord(self, distance: float) -> float:
        """The straight-line length of a distance."""
        if not self.spherical:
            return distance
        return float(2 * EARTH_RADIUS_KM * np.sin(min(distance / (2 * EARTH_RADIUS_KM), np.pi / 2)))

    def arc(self, chords: Array) -> Array:
        """The distances that straight-line lengths stand for."""
        if not self.spherical:
            return chords
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))


def _centres(geometry: Any, longlat: bool) -> Array:
    """The centroids. The parts of a shape that the date line cuts are first brought together."""
    shapely = require("shapely", "geo", "A GeoDataFrame")
    shapes = np.array(geometry, dtype=object)
    west, _, east, _ = shapely.bounds(shapes).T
    for wide in np.flatnonzero(east - west > 180) if longlat else ():
        parts = shapely.get_parts(shapes[wide])
        parts = parts[~shapely.is_empty(parts)]
        longitudes = shapely.get_x(shapely.centroid(parts))
        turns = np.round((longitudes[shapely.area(parts).argmax()] - longitudes) / 360)
        xy, part = shapely.get_coordinates(parts, return_index=True)
        xy[:, 0] += 360 * turns[part]
        shapes[wide] = shapely.geometrycollections(shapely.set_coordinates(parts, xy))
    centres = shapely.bounds(shapely.centroid(shapes))[:, :2]  # NaN for a missing or empty shape
    if longlat:
        centres[east - west > 180, 0] %= 360
    return centres


def _latitude_first(names: Any) -> bool:
    """Whether two columns' names say latitude, then longitude: INTPTLAT, INTPTLON, or POINT_Y, POINT_X."""
    if len(names) != 2:
        return False
    first, second = (str(name).lower() for name in names)
    if first.replace("y", "x") == second.replace("y", "x"):
        return first.count("y") > second.count("y")

    def evidence(name: str) -> int:
        # Counted, so that what both names share cancels, such as the "lat" in "population".
        return len(re.findall("lat|north|^y$", name)) - len(re.findall("lon|lng|east|^x$", name))

    return evidence(first) > evidence(second)


def _on_sphere(degrees: Array, labels: pd.Index) -> Array:
    if degrees.shape[1] != 2:
        raise ValueError(f"longlat=True needs two columns, longitude and latitude, not {degrees.shape[1]}.")
    outside = (np.abs(degrees) > [360, 90]).any(axis=1)
    if outside.any():
        raise ValueError(
            f"The coordinates of {some(labels[outside])} are not a longitude and a latitude in degrees, "
            "in that order. Swap the columns, or pass longlat=False for projected coordinates."
        )
    lon, lat = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    ring = np.where(np.abs(degrees[:, 1]) == 90, 0, np.cos(lat))
    return EARTH_RADIUS_KM * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def as_points(coords: Any, ids: Any | None, longlat: bool | None) -> Points:
    """Points from an array, a DataFrame, a GeoDataFrame or a GeoSeries."""
    coords, ids, row_labels = split_ids(coords, ids, "coordinates")
    if isinstance(coords, pd.DataFrame | pd.Series):
        if hasattr(type(coords), "geom_type"):
            if longlat is None:
                longlat = coords.crs is not None and coords.crs.is_geographic
            coords = _centres(coords.geometry, bool(longlat))
        else:
            coords = pd.DataFrame(coords)
            coords = (
                coords.astype(object).where(coords.notna(), np.nan)
                if coords.isna().any(axis=None)
                else coords
            )
    try:
        xyz = np.asarray(coords, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Coordinates must be numbers, with one row for each unit: {error}") from None
    xyz = xyz[:, None] if xyz.ndim == 1 else xyz
    if xyz.ndim != 2 or len(xyz) < 2 or xyz.shape[1] == 0:
        raise ValueError(f"Coordinates need one row for each of two or more units, not shape {xyz.shape}.")
    if longlat and _latitude_first(column_names(coords)):
        xyz = xyz[:, ::-1]
    checked = None if ids is None else Ids.checked(ids, len(xyz))
    labels = pd.RangeIndex(len(xyz)) if checked is None else checked.values
    if not (finite := np.isfinite(xyz).all(axis=1)).all():
        raise ValueError(
            f"The coordinates of {some(labels[~finite])} are missing or infinite. Drop those units."
        )
    return Points(_on_sphere(xyz, labels) if longlat else xyz, bool(longlat), checked, row_labels)
