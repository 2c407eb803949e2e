"""MATLAB files: a square matrix, dense or sparse, and perhaps a variable ``ids``."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import io, sparse

from messreg.weights.files import tables
from messreg.weights.files.text import Contents, File, damage_as_error, sparse_array_option, spell_ids
from messreg.weights.ids import Ids, some
from messreg.weights.matrix import canonical


def _is_square(value: Any) -> bool:
    is_numeric = (sparse.issparse(value) or isinstance(value, np.ndarray)) and value.dtype.kind in "biuf"
    return is_numeric and value.ndim == 2 and value.shape[0] == value.shape[1] > 1


def read(file: File) -> Contents:
    with file.path.open("rb") as stream:
        if stream.read(10) == b"MATLAB 7.3":
            raise ValueError("it is in MATLAB's HDF5 format. Save it again with save(name, 'W', '-v7').")
        stream.seek(0)
        with damage_as_error("a MATLAB file"):
            loaded = io.loadmat(stream, squeeze_me=True, **sparse_array_option(io.loadmat))
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    square = [name for name, value in variables.items() if _is_square(value)]
    if len(square) != 1 and "W" not in square:
        raise ValueError(
            f"it has {len(square) or 'no'} square matrices among its variables {some(variables)}. "
            "Pass the one that you mean: Weights(scipy.io.loadmat(path)[name], standardize='row')."
        )
    matrix = canonical(variables["W" if "W" in square else square[0]])
    if "ids" not in variables:
        return Contents(matrix, None)
    _, names = next(tables.as_text([np.ravel(variables["ids"]).tolist()]))
    return Contents(matrix, Ids.checked([name.strip() for name in names], matrix.shape[0]))


def write(file: File, contents: Contents) -> None:
    variables = {"W": sparse.csc_array(contents.matrix)}
    if contents.ids is not None:
        variables["ids"] = spell_ids(contents, spaces=True)
    with file.path.open("wb") as stream:
        io.savemat(stream, variables, do_compression=True, oned_as="column")
