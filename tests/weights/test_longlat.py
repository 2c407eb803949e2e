"""Which coordinate is the latitude, and where a shape stands that the date line cuts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from messreg import Weights

# East of 90° W, a longitude could pass for a latitude.
DEGREES = np.random.default_rng(0).uniform([-88, 30], [-70, 45], (40, 2))
BUILDERS = [
    lambda coords: Weights.knn(coords, 4, longlat=True),
    lambda coords: Weights.distance(coords, 400, longlat=True),
    lambda coords: Weights.distance(coords, power=1, longlat=True, standardize=None),
]


@pytest.mark.parametrize(
    "names",
    [
        *("INTPTLON INTPTLAT", "INTPTLONG10 INTPTLAT10", "centroid_lon centroid_lat", "Longitude Latitude"),
        *("x y", "POINT_X POINT_Y", "_CX _CY", "xcoord ycoord", "county_x county_y", "lng lat", "lon y"),
        *("population_lon population_lat", "colony_lng colony_lat", "east north"),
    ],
)
@pytest.mark.parametrize("build", BUILDERS)
def test_the_names_say_which_column_is_the_latitude(names, build):
    frame = pd.DataFrame(DEGREES, columns=names.split())
    for coords in (frame, frame.iloc[:, ::-1]):
        assert_allclose(build(coords).sparse.toarray(), build(DEGREES).sparse.toarray())


@pytest.mark.parametrize(("library", "kind"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_names_in_other_libraries_frames(library, kind):
    frame = getattr(pytest.importorskip(library), kind)({"lat": DEGREES[:, 1], "lon": DEGREES[:, 0]})
    assert_allclose(BUILDERS[0](frame).sparse.toarray(), BUILDERS[0](DEGREES).sparse.toarray())


@pytest.mark.parametrize(("cut", "west", "east"), [(180, -180, 180), (0, 0, 360)])
def test_a_polygon_in_two_parts_stands_beside_the_line_that_cuts_it(cut, west, east):
    gpd, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    parts = shapely.MultiPolygon([shapely.box(east - 1, 50, east, 52), shapely.box(west, 50, west + 3, 52)])
    polar = shapely.box(-180, -90, 180, -70)
    shapes = gpd.GeoSeries([parts, shapely.Point(170, 40), shapely.Point(10, 51), polar], crs=4326)
    centres = [[cut + 1, 51], [170, 40], [10, 51], [0, -80]]
    assert_allclose(BUILDERS[2](shapes).sparse.toarray(), BUILDERS[2](centres).sparse.toarray())
    assert shapes[0].bounds == (west, 50, east, 52)
