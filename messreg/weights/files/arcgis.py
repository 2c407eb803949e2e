"""ArcGIS's spatial weights matrix: a line of text, the number of units, and a binary record for each."""

from __future__ import annotations

import struct
from itertools import pairwise

import numpy as np

from messreg.weights.edges import link_matrix, number_units
from messreg.weights.files.text import Contents, File, damage_as_error, spell_ids
from messreg.weights.ids import Ids, some


def read_swm(file: File) -> Contents:
    header, _, body = file.path.read_bytes().partition(b"\n")
    settings = header.upper().strip().split(b";")
    integer = "<i8" if b"HASID64@TRUE" in settings else "<i4"
    one_weight_per_row = b"FIXEDWEIGHTS@TRUE" in settings
    position = 0

    def take(dtype: str, count: int) -> list:
        nonlocal position
        if count < 0:
            raise ValueError("a count is negative")
        numbers = np.frombuffer(body, dtype, count, position)
        position += numbers.nbytes
        return numbers.tolist()

    units, origins, targets = [], [], []
    values: list[float] = []
    with damage_as_error("an ArcGIS weights matrix"):
        n, _ = take(integer, 2)
        for _ in range(n):
            unit, count = take(integer, 2)
            units.append(unit)
            if count:
                targets += take(integer, count)
                origins += [unit] * count
                values += take("<f8", 1) * count if one_weight_per_row else take("<f8", count)
                take("<f8", 1)  # the row's sum before it was standardised
    rows, columns, ids = number_units(origins, targets, Ids.checked(sorted(units)))
    matrix = link_matrix(
        rows, columns, np.array(values), ids, lambda link: f"record {units.index(origins[link]) + 1}"
    )
    return Contents(matrix, Ids(ids.values.astype(str)))


def write_swm(file: File, contents: Contents) -> None:
    matrix = contents.matrix
    ids = Ids.checked(spell_ids(contents, spaces=True))
    if not (ids.are_integers and ids.keys.is_unique and np.abs(ids.keys).max() < 2**31):
        raise ValueError(
            f"An .swm file is written only with 32-bit integers as ids, not {some(ids.values)}. Write a .csv."
        )
    units, parts = ids.keys.to_numpy(), [b"id;Unknown\n", struct.pack("<2l", len(ids), 0)]
    for unit, (start, end) in zip(units, pairwise(matrix.indptr), strict=True):
        parts.append(np.r_[unit, end - start, units[matrix.indices[start:end]]].astype("<i4").tobytes())
        if len(values := matrix.data[start:end]):
            parts.append(np.append(values, values.sum()).astype("<f8").tobytes())
    file.path.write_bytes(b"".join(parts))
