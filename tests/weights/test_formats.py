"""The files of Excel, Stata, MATLAB, Matrix Market, ArcGIS and GeoDa's kernels."""

import sys
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

from messreg import SAR, SpatialInputWarning, Weights, datasets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
IDS = ["1009", "1003", "1007", "1001", "1005"]
VALUES = np.array([[0, 1 / 3, 0, 2, 0], [0.5, 0, 0, 0, 0], [0] * 5, [0, 1e-9, 0, 0, 7], [1, 0, 0, 3, 0]])
NEEDS = {"xlsx": "openpyxl"}


def assert_holds(path, ids=IDS, values=VALUES, **options):
    w = Weights.read(path, standardize=None, **options)
    assert (w.ids if ids is None else list(w.ids)) == ids
    assert_array_equal(w.sparse.toarray(), values)


def bundled(name):
    path = Path(pytest.importorskip("libpysal").__file__).parent / "examples" / name
    if not path.exists():
        pytest.skip(f"This libpysal has no {name}.")
    return path


@pytest.mark.parametrize(
    ("suffix", "format"),
    [
        *((suffix, None) for suffix in ("xlsx", "dta", "mat", "mtx", "swm", "kwt", "tsv")),
        ("xlsx", "matrix"),
        ("dta", "matrix"),
        ("txt", "stata"),
    ],
)
def test_what_is_written_is_read_back_and_a_part_of_it_is_not(tmp_path, suffix, format):
    pytest.importorskip(NEEDS.get(suffix, "scipy"))
    path = tmp_path / f"w.{suffix}"
    Weights(VALUES, IDS).write(path, format=format)
    order = np.argsort(IDS) if suffix == "swm" else np.arange(5)
    assert_holds(path, [IDS[i] for i in order], VALUES[np.ix_(order, order)])
    if suffix not in ("kwt", "tsv"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        with pytest.raises(ValueError, match=f"Cannot read w.{suffix}"):
            Weights.read(path)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("wmat/ohio.swm", None),
        ("wmat/us48_INVERSE_DISTANCE.swm", None),
        ("wmat/spat-sym-us.mat", None),
        ("wmat/wmat.mtx", None),
        ("wmat/wmat.dat", None),
        ("wmat/stata_full.txt", "stata_text"),
        ("wmat/stata_sparse.txt", "stata_text"),
        ("arcgis/arcgis_txt.txt", "arcgis_text"),
        ("arcgis/arcgis_ohio.dbf", "arcgis_dbf"),
    ],
)
def test_real_files_are_read_as_libpysal_reads_them(name, kind):
    w = Weights.read(bundled(name), standardize=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with closing(sys.modules["libpysal"].io.open(str(bundled(name)), "r", kind)) as source:
            theirs = source.read()
        theirs.id_order = sorted(theirs.id_order, key=float)
        expected = theirs.sparse.toarray()
    order = np.arange(w.n) if w.ids is None else np.argsort(w.ids.astype(float))
    assert_allclose(w.sparse.toarray()[np.ix_(order, order)], expected)


def test_geodas_own_files():
    with pytest.warns(SpatialInputWarning, match="The diagonal of the kernel .* was dropped"):
        kernel = Weights.read(bundled("baltim/baltim.tri.k12.kwt"), standardize=None)
    assert (np.diff(kernel.sparse.indptr) == 12).all() and not kernel.sparse.diagonal().any()
    assert kernel.sparse[0, 15] == 0.361123
    with pytest.warns(SpatialInputWarning, match="behave like distances"):
        assert Weights.read(bundled("juvenile/juvenile.gwt")).n == 168


def test_the_text_that_stata_exports(tmp_path):
    columbus = datasets.load_columbus()
    rows = enumerate(columbus.weights.sparse.toarray(), 1)
    text = "49\n" + "".join(f"{i} {' '.join(f'{v:.9g}' for v in row)}\n" for i, row in rows)
    (tmp_path / "w.txt").write_text(text.replace(" 0.", " ."))
    res = SAR.from_formula("CRIME ~ INC + HOVAL", columbus.data, W=tmp_path / "w.txt", entity="POLYID").fit()
    assert round(res.params["rho"], 3) == 0.404


def test_matrices_in_stata_data_sets(tmp_path):
    path = tmp_path / "w.dta"
    numbered = pd.DataFrame(VALUES, columns=[f"v{i}" for i in range(1, 6)])
    numbered.to_stata(path, write_index=False)
    assert_holds(path, None)
    numbered.insert(0, "id", IDS)
    numbered.to_stata(path, write_index=False)
    assert_holds(path)
    pd.DataFrame(VALUES, IDS, [f"_{name}" for name in IDS]).iloc[:, ::-1].to_stata(path)
    assert_holds(path)


def test_workbooks_from_pandas(tmp_path):
    pytest.importorskip("openpyxl")
    values = VALUES.round(4)
    frame = pd.DataFrame(values, IDS, IDS).rename(index=int).iloc[:, ::-1]
    with pd.ExcelWriter(tmp_path / "w.xlsx") as book:
        pd.DataFrame({"Notes": ["Made from the 2010 map"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="first")
        frame.T.to_excel(book, sheet_name="second")
    with pytest.warns(SpatialInputWarning, match="the sheet 'first', not 'second'"):
        assert_holds(tmp_path / "w.xlsx", values=values)


def test_an_id_is_never_a_formula_in_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    Weights(VALUES, ids := ["=1+1", "007", "NA", "a b", "é"]).write(tmp_path / "w.xlsx")
    assert_holds(tmp_path / "w.xlsx", ids)


def test_the_variables_of_a_matlab_file(tmp_path):
    path = tmp_path / "w.mat"
    io.savemat(path, {"A": sparse.csc_array(VALUES), "n": 5, "xy": np.ones((5, 2))})
    assert_holds(path, None)
    io.savemat(path, {"W": VALUES, "M": VALUES.T, "ids": np.array(IDS, dtype=float)})
    assert_holds(path)
    io.savemat(path, {"A": VALUES, "B": VALUES.T})
    with pytest.raises(ValueError, match="2 square matrices among its variables 'A', 'B'"):
        Weights.read(path)


def test_matrix_market_by_hand(tmp_path):
    path, top = tmp_path / "w.mtx", "%%MatrixMarket matrix\xa0coordinate real symmetric\n3 3 2\n"
    path.write_text(top + "2 1 0.5\n\n3 1 2\n", encoding="utf-16")
    assert_holds(path, None, [[0, 0.5, 2], [0.5, 0, 0], [2, 0, 0]])
    path.write_text(top + "2 1 0,5\n3 1 2\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 3: expected numbers with a decimal point"):
        Weights.read(path)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"messreg\[files\]"):
        Weights(VALUES).write(tmp_path / "w.xlsx")
