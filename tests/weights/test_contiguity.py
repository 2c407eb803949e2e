"""Weights from polygons."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from messreg import SAR, SpatialInputWarning, Weights

gpd, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
libpysal = pytest.importorskip("libpysal")
pytestmark = pytest.mark.filterwarnings("error::messreg.SpatialInputWarning")
box = shapely.box


def bundled(name):
    return gpd.read_file(Path(libpysal.__file__).parent / "examples" / f"{name}.shp")


def links(shapes, rook=False):
    return Weights.contiguity(shapes, rook=rook, standardize=None).sparse.toarray()


@pytest.mark.parametrize(
    "name", ["columbus/columbus", "georgia/G_utm", "us_income/us48", "virginia/virginia", "10740/10740"]
)
def test_real_maps_agree_with_libpysal(name):
    shapes = bundled(name)
    for rook, kind in ((False, libpysal.weights.Queen), (True, libpysal.weights.Rook)):
        theirs = kind.from_dataframe(shapes, use_index=False, silence_warnings=True)
        assert_array_equal(links(shapes, rook), theirs.sparse.toarray())


def test_a_map_whose_borders_overlap_agrees_with_fuzzy_contiguity():
    shapes = bundled("tokyo/tokyomet262")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_array_equal(links(shapes), libpysal.weights.fuzzy_contiguity(shapes).sparse.toarray())


@pytest.mark.parametrize("seed", range(5))
def test_random_rectangles_against_their_sides(seed):
    rng = np.random.default_rng(seed)
    low = rng.integers(0, 9, (30, 2))
    corners = np.unique(np.hstack([low, low + rng.integers(1, 4, (30, 2))]), axis=0)
    low, high = np.hsplit(rng.permutation(corners), 2)
    common = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    queen = (common >= 0).all(axis=2) & ~np.eye(len(low), dtype=bool)
    shapes = gpd.GeoSeries(box(*low.T, *high.T))
    assert_array_equal(links(shapes), queen)
    assert_array_equal(links(shapes, rook=True), queen & (common > 0).any(axis=2))


def test_holes_parts_and_islands():
    ring = box(0, 0, 5, 5) - box(1, 1, 4, 4)
    parts = shapely.MultiPolygon([box(5, 0, 6, 1), box(20, 20, 21, 21)])
    shapes = gpd.GeoSeries([ring, box(1, 1, 2, 2), box(2.5, 2.5, 3, 3), parts], list("abcd"))
    w = Weights.contiguity(shapes, rook=True)
    assert list(w.ids) == list("abcd") and w.islands == ["c"]
    assert_array_equal(w.sparse.toarray()[0], [0, 0.5, 0, 0.5])


def test_from_a_shapefile_to_a_fit_in_any_order():
    counties = bundled("georgia/G_utm")
    w = Weights.contiguity(counties, ids="AreaKey")
    formula = "PctBach ~ PctRural + PctPov + PctFB + PctBlack"
    shuffled = counties.sample(frac=1, random_state=0)
    assert round(SAR.from_formula(formula, shuffled, W=w, entity="AreaKey").fit().params["rho"], 3) == 0.211
    with pytest.raises(TypeError, match=r"W: A GeoDataFrame holds shapes.*Weights.contiguity"):
        SAR.from_formula(formula, counties, W=counties)
    with pytest.raises(ValueError, match=r"Weights.contiguity\(geopandas.read_file"):
        SAR.from_formula(formula, counties, W="G_utm.shp")


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (None, "geometry of 'b' is missing"),
        (shapely.Point(0, 0), "'b' are points or lines"),
        (box(1.01, 0, 2, 1), "No two polygons touch.*buffer"),
    ],
)
def test_shapes_that_give_no_contiguity(second, message):
    with pytest.raises(ValueError, match=message):
        Weights.contiguity(gpd.GeoSeries([box(0, 0, 1, 1), second], ["a", "b"]))


def test_the_repeated_polygons_of_a_panel_are_pointed_out():
    with pytest.warns(SpatialInputWarning, match="one row for each unit"):
        Weights.contiguity(gpd.GeoSeries([box(0, 0, 1, 1), box(1, 0, 2, 1)] * 2))


@pytest.mark.parametrize(("origin", "size"), [(0, 0.1), (-1, 0.1), (-97.3, 1 / 120), (4_500_000.1, 33.3)])
def test_rounding_neither_parts_cells_nor_joins_them(origin, size):
    y, x = origin + size * np.array(np.divmod(np.arange(400), 20))
    cells = gpd.GeoSeries(box(x, y, x + size, y + size))
    for rook, count in ((False, 2964), (True, 1520)):
        found = links(cells, rook)
        assert found.sum() == count
        assert_array_equal(found, Weights.lattice(20, 20, rook=rook, standardize=None).sparse.toarray())


@pytest.mark.parametrize("seed", range(8))
def test_turning_and_moving_a_map_changes_no_link(seed):
    rng = np.random.default_rng(seed)
    low = rng.integers(0, 12, (40, 2))
    corners = np.unique(np.hstack([low, low + rng.integers(1, 4, (40, 2))]), axis=0)
    shapes = gpd.GeoSeries(box(*corners.T))
    moved = shapes.rotate(rng.uniform(0, 90), (0, 0)).translate(*rng.normal(0, 10.0**seed, 2))
    for rook in (False, True):
        assert_array_equal(links(moved, rook), links(shapes, rook))


def test_a_millimetre_is_not_rounding():
    shapes = [box(0, 0, 9, 9), box(9, 8.999, 20, 20), box(0, -9, 9, -0.001)]
    shapes = gpd.GeoSeries(shapes).translate(500_000, 4_500_000)
    for rook in (False, True):
        assert_array_equal(links(shapes, rook), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert not shapely.is_prepared(np.array(shapes)).any()


def test_a_polygon_that_crosses_itself_has_its_neighbours():
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    shapes = gpd.GeoSeries([bow, box(2, 0.5, 3, 1), box(-1, 2, 0, 3)])
    assert_array_equal(links(shapes)[0], [0, 1, 1])
    assert_array_equal(links(shapes, rook=True)[0], [0, 1, 0])
