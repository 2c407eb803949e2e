"""The table of file formats, and what reading and writing any of them share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from messreg._typing import Sparse
from messreg._warnings import warn
from messreg._writing import replacing
from messreg.weights import matrix as mx
from messreg.weights.distances import behave_like_distances
from messreg.weights.files import arcgis, dbase, delimited, excel, gal, gwt, matlab, matrix_market, stata
from messreg.weights.files.text import Contents, File


class Format(NamedTuple):
    """A kind of file. A table holds either a list of links or a matrix."""

    suffixes: tuple[str, ...]
    read: Callable[[File], Contents]
    write: Callable[[File, Contents], None] | None
    is_table: bool = False


FORMATS = {
    "gal": Format((".gal",), gal.read, gal.write),
    "gwt": Format((".gwt",), gwt.read, gwt.write),
    "kwt": Format((".kwt",), gwt.read_kernel, gwt.write),
    "csv": Format((".csv", ".tsv", ".txt", ".dat"), delimited.read, delimited.write, is_table=True),
    "xlsx": Format((".xlsx",), excel.read, excel.write, is_table=True),
    "dta": Format((".dta",), stata.read_dta, stata.write_dta, is_table=True),
    "stata": Format((), stata.read_text, stata.write_text),
    "mat": Format((".mat",), matlab.read, matlab.write),
    "mtx": Format((".mtx",), matrix_market.read, matrix_market.write),
    "swm": Format((".swm",), arcgis.read_swm, arcgis.write_swm),
    "dbf": Format((".dbf",), dbase.read, None),
}
_BY_SUFFIX = {suffix: format for format in FORMATS.values() for suffix in format.suffixes}
_LAYOUTS = ("edges", "matrix")
_MAPS = (".shp", ".gpkg", ".geojson", ".json", ".zip")
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods")
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_SAVE_AS = "Only .xlsx workbooks are supported: save it as .xlsx or .csv."


def _choose(path: Path, name: str | None, encoding: str | None = None) -> tuple[Format, File]:
    """The format that was asked for, or else the one that the extension names."""
    suffix = path.suffix.lower()
    format = _BY_SUFFIX.get(suffix)
    if name in _LAYOUTS:
        return (format if format and format.is_table else FORMATS["csv"]), File(path, encoding, name)
    if name is not None:
        format = FORMATS.get(name)
    if name is None and suffix in _OTHER_WORKBOOKS:
        raise ValueError(f"Cannot use {path.name}. {_SAVE_AS}")
    if format is None:
        problem = f"Unknown format {name!r}" if name else f"Cannot tell the format of {path.name!r}"
        maps = " For a map, use Weights.contiguity(geopandas.read_file(path))." if suffix in _MAPS else ""
        raise ValueError(
            f"{problem}.{maps} The extensions are {', '.join(_BY_SUFFIX)}; "
            f"or pass a format= among {', '.join([*FORMATS, *_LAYOUTS])}."
        )
    return format, File(path, encoding)


def _as_binary(matrix: Sparse) -> Sparse:
    """Every stored link as 1. One of length 0 counts, but an island's link to itself does not."""
    n, links = matrix.shape[0], mx.row_of_entries(matrix) != matrix.indices
    zeros = matrix.data == 0
    # A list of all pairs says with its zeros which are not neighbours.
    if links.sum() == n * (n - 1) and (
        2 * (zeros & links).sum() > links.sum() or (matrix.data[~zeros] == 1).all()
    ):
        links &= ~zeros
    return mx.csr(np.where(links & np.isfinite(matrix.data), 1, matrix.data), matrix.indices, matrix.indptr)


def read(
    path: Path, name: str | None, encoding: str | None, binary: bool | None, standardize: mx.Standardize
) -> Contents:
    """The checked and standardised contents of a file."""
    format, file = _choose(path, name, encoding)
    with path.open("rb") as stream:  # A missing file is reported alike, whichever library would read it.
        if stream.read(4) == _XLS_SIGNATURE:
            raise ValueError(f"Cannot read {path.name}, an .xls or an encrypted workbook. {_SAVE_AS}")
    try:
        matrix, ids, unlisted = format.read(file)
        matrix = mx.canonical(_as_binary(matrix) if binary else matrix)
        labels = Contents(matrix, ids).labels
        mx.check_values(matrix, labels)
        if binary is None and behave_like_distances(matrix):
            warn(
                f"The values in {path.name} behave like distances, so the farther a neighbour is, the more "
                "it counts. Use Weights.read(path, binary=True) to count all links alike, or "
                "Weights.distance for inverse distances. If they are weights, pass binary=False."
            )
        mx.rescale(matrix, standardize, labels)
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}: {error}") from None
    return Contents(matrix, ids, unlisted)


def write(path: Path, name: str | None, contents: Contents) -> None:
    format, file = _choose(path, name)
    if format.write is None:
        raise ValueError(f"Weights can be read from a file like {path.name}, but not written. Write a .csv.")
    with replacing(path) as draft:
        format.write(file._replace(path=draft), contents)
    if contents.unlisted and format.write is not gwt.write:
        warn(f"{path.name} leaves out {contents.unlisted:,} units with no neighbours, whose ids are unknown.")
