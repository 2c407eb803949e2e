"""Files as spreadsheets, Stata and ArcGIS leave them."""

import json
import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from messreg import Weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def matrix(n):
    values = np.random.default_rng(n).integers(1, 9, (n, n)) / 4
    np.fill_diagonal(values, 0)
    return values


def assert_holds(path, ids, values, **options):
    w = Weights.read(path, standardize=None, binary=False, **options)
    assert (None if w.ids is None else list(w.ids)) == ids
    assert_array_equal(w.sparse.toarray(), values)


@pytest.mark.parametrize("n", [2, 3, 7])
@pytest.mark.parametrize("totals", ["", "right", "bottom", "right bottom", "right bottom corner"])
@pytest.mark.parametrize("labels", [["id"], ["id", "name"], ["name", "id"]])
def test_a_matrix_with_names_totals_and_another_case(tmp_path, n, totals, labels):
    ids = [f"Unit{i}" for i in range(n)]
    frame = pd.DataFrame(matrix(n), ids, [name.upper() for name in ids]).iloc[:, ::-1]
    if "right" in totals:
        frame["Total"] = frame.sum(axis=1)
    if "bottom" in totals:
        frame.loc["Total"] = frame.sum()
    if totals == "right bottom":
        frame.iloc[-1, -1] = np.nan
    frame.assign(id=frame.index, name="Washington").set_index(labels)[frame.columns].to_csv(
        tmp_path / "w.csv"
    )
    assert_holds(tmp_path / "w.csv", ids, matrix(n))


def test_a_workbook_with_names_and_totals(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.DataFrame(matrix(5), range(11, 16), range(11, 16))
    frame["Sum"] = frame.sum(axis=1)
    frame.loc["Sum"] = frame.sum()
    frame.insert(0, "name", [*"abcde", None])
    frame.to_excel(tmp_path / "w.xlsx")
    assert_holds(tmp_path / "w.xlsx", ["11", "12", "13", "14", "15"], matrix(5))


def test_a_unit_is_not_taken_for_totals(tmp_path):
    for ids, values in ((["a", "b", "c"], 1 - np.eye(3)), (["a", "b", "c", "All"], matrix(4))):
        pd.DataFrame(values, ids, ids).to_csv(tmp_path / "w.csv")
        assert_holds(tmp_path / "w.csv", ids, values)


def test_case_is_ignored_only_where_it_tells_no_units_apart():
    w = Weights(pd.DataFrame(matrix(3)[:, ::-1], list("abc"), list("CBA")))
    assert_array_equal(w.sparse.toarray(), matrix(3))
    with pytest.raises(ValueError, match="same ids"):
        Weights(pd.DataFrame(matrix(3), list("aAb"), list("aAB")))


def test_the_ids_of_a_matrix_market_file_keep_to_its_line_length(tmp_path):
    ids, path = [f"São  José {i}" for i in range(400)], tmp_path / "w.mtx"
    (w := Weights.lattice(20, 20, ids=ids)).write(path)
    lines = path.read_text().splitlines()
    assert max(map(len, lines)) < 1024
    assert_holds(path, ids, w.sparse.toarray())
    # Version 0.2.0 wrote one long line.
    body = [line for line in lines if line[0] != "%"]
    path.write_text("\n".join([lines[0], "%messreg ids " + json.dumps(ids), *body]))
    assert_holds(path, ids, w.sparse.toarray())


def test_stata_data_after_import_excel(tmp_path):
    path, values, ids = tmp_path / "w.dta", matrix(28), [str(1001 + i) for i in range(28)]
    letters = [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", "AA", "AB", "AC"]
    for names in (letters[:-1], letters[1:]):
        pd.DataFrame(values, columns=names).to_stata(path, write_index=False)
        assert_holds(path, None, values)
    pd.DataFrame(values, columns=letters[:-1]).to_csv(tmp_path / "w.csv", index=False)
    assert_holds(tmp_path / "w.csv", letters[:-1], values)
    frame = pd.DataFrame(np.c_[np.array(ids, int), values[:, ::-1]], columns=letters)
    frame.to_stata(path, write_index=False, variable_labels=dict(zip(letters[1:], ids[::-1], strict=True)))
    assert_holds(path, ids, values)
    sheet = [["", *ids], *([name, *map(str, row)] for name, row in zip(ids, values, strict=True))]
    pd.DataFrame(sheet, columns=letters).to_stata(path, write_index=False)
    assert_holds(path, ids, values)


@pytest.mark.parametrize(("labels", "ids"), [("abcd", "abcd"), ("abca", "5678"), ("ab", "5678")])
def test_stata_ids_with_value_labels(tmp_path, labels, ids):
    path, values, codes = tmp_path / "w.dta", matrix(4), np.arange(5, 9)
    names = dict(enumerate(labels, 5))
    frame = pd.DataFrame(values, pd.Index(codes, name="id"), [f"_{code}" for code in codes]).iloc[:, ::-1]
    frame.reset_index().to_stata(path, write_index=False, value_labels={"id": names})
    assert_holds(path, list(ids), values)
    i, j = np.nonzero(values)
    links = pd.DataFrame({"origin": codes[i], "dest": codes[j], "weight": values[i, j]})
    links.to_stata(path, write_index=False, value_labels={"origin": names, "dest": names})
    assert_holds(path, list(ids), values)
    links.to_stata(path, write_index=False, value_labels={"origin": names})
    assert_holds(path, list("5678"), values)


@pytest.mark.parametrize("header", ["6", "6 5 5"])
@pytest.mark.parametrize("counts", [[1] * 6, [2] * 6, [3] * 6, [5] * 6, [5, 1, 0, 2, 1, 1]])
def test_the_neighbour_lists_of_spmat(tmp_path, header, counts):
    values = np.array([np.roll([0] + [1] * k + [0] * (5 - k), i) for i, k in enumerate(counts)])
    lines = [" ".join(map(str, [i + 1, *np.flatnonzero(row) + 1])) for i, row in enumerate(values)]
    (tmp_path / "w.txt").write_text("\n".join([header, *lines]))
    assert_holds(tmp_path / "w.txt", list("123456"), values)


@pytest.mark.parametrize("fixed", [False, True])
def test_an_arcgis_matrix_with_64_bit_ids(tmp_path, fixed):
    a, b, c = 36061000100, 36061000201, 36061000202
    raw = f"VERSION@10.1;UNIQUEID@GEOID;FIXEDWEIGHTS@{fixed};HASID64@True\n".encode() + struct.pack(
        "<2q", 3, 1
    )
    raw += (
        struct.pack("<4q", b, 2, a, c) + struct.pack("<d", 0.5) * (1 if fixed else 2) + struct.pack("<d", 2)
    )
    raw += struct.pack("<2q", c, 0) + struct.pack("<3q2d", a, 1, b, 1, 1)
    (tmp_path / "w.swm").write_bytes(raw)
    assert_holds(tmp_path / "w.swm", [str(a), str(b), str(c)], [[0, 1, 0], [0.5, 0, 0.5], [0, 0, 0]])


def dbase(records, encoding, language=0):
    fields = [(b"NAME", b"C", 12), (b"NID", b"C", 12), (b"WEIGHT", b"N", 12)]
    raw = struct.pack("<B3xIHH17xB2x", 3, len(records), 129, 37, language)
    raw += b"".join(struct.pack("<11sc4xB15x", *field) for field in fields) + b"\r"
    for mark, *cells in records:
        raw += mark.encode() + b"".join(cell.encode(encoding).ljust(12) for cell in cells)
    return raw + b"\x1a"


@pytest.mark.parametrize(
    ("name", "encoding", "language", "cpg", "option"),
    [
        ("Łódź", "utf-8", 0, None, None),
        ("Genève", "cp1252", 0x57, None, None),
        ("Тверь", "cp866", 0x65, None, None),
        ("Łódź", "cp1250", 0x57, "ANSI 1250", None),
        ("Łódź", "iso8859-2", 0, "88592", None),
        ("北京", "gbk", 0x03, None, "gbk"),
    ],
)
def test_a_dbase_table_in_a_code_page_with_deleted_records(tmp_path, name, encoding, language, cpg, option):
    records = [("*", "x", "b", "9"), (" ", name, "b", "2.000"), (" ", "b", name, "0.5"), ("*", "b", "x", "9")]
    (path := tmp_path / "w.dbf").write_bytes(dbase(records, encoding, language))
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    assert_holds(path, [name, "b"], [[0, 2], [0.5, 0]], encoding=option)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        Weights.read(path)


@pytest.mark.parametrize("format", [None, "xlsx", "matrix"])
def test_an_old_workbook_gets_advice_that_can_be_followed(tmp_path, format):
    (tmp_path / "w.xls").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(504))
    with pytest.raises(ValueError, match=r"save it as \.xlsx or \.csv\.$"):
        Weights.read(tmp_path / "w.xls", format=format)
