"""GWT and KWT files: a header, then one line for each link with two ids and a weight."""

from __future__ import annotations

from itertools import chain

import numpy as np

from messreg._typing import Array
from messreg._warnings import warn
from messreg.weights.edges import link_matrix, number_units
from messreg.weights.files.text import (
    MAX_UNLISTED,
    Contents,
    File,
    is_number,
    list_links,
    parse_numbers,
    split_lines,
    unit_count,
)
from messreg.weights.ids import show, some


def _truncated_units(rows: Array, columns: Array, n: int) -> Array:
    """The units that appear only as neighbours, although all other links run both ways."""
    has_no_line = np.bincount(rows, minlength=n) == 0
    if has_no_line.sum() >= 2:
        complete = ~has_no_line[columns] & (rows != rows[-1]) & (columns != rows[-1]) & (rows != columns)
        i, j = rows[complete], columns[complete]
        if len(i) >= 10 and np.array_equal(np.sort(i * n + j), np.sort(j * n + i)):
            return np.flatnonzero(has_no_line)
    return np.array([], dtype=int)


def read(file: File, kernel: bool = False) -> Contents:
    lines = split_lines(file.text())
    top, header = next(lines)
    if len(header) == 3 and is_number(header[2]):
        n, lines = None, chain([(top, header)], lines)
    else:
        n = unit_count(top, header)
    cells: list[str] = []
    numbers = []
    for line, fields in lines:
        if len(fields) != 3:
            raise ValueError(
                f"line {line}: expected two ids and a weight, but found {show(' '.join(fields))}."
            )
        cells += fields
        numbers.append(line)
    if not cells:
        raise ValueError(f"line {top}: the file ends after its header, with no links.")

    def where(link: int) -> str:
        return f"line {numbers[link]}"

    values = parse_numbers(cells[2::3], where)
    rows, columns, ids = number_units(cells[0::3], cells[1::3])
    unlisted = 0 if n is None else n - len(ids)
    if not 0 <= unlisted <= MAX_UNLISTED:
        raise ValueError(f"line {top}: the header counts {n:,} units, but the links name {len(ids):,}.")
    if len(missing := _truncated_units(rows, columns, len(ids))):
        raise ValueError(
            f"line {numbers[-1]}: the file seems truncated, since its links run both ways except to "
            f"{some(ids.values[missing])}, which have no lines. "
            "If that is meant, add a line 'id id 0' for each."
        )
    if kernel and values[rows == columns].any():
        values[rows == columns] = 0
        warn(f"The diagonal of the kernel in {file.path.name} was dropped: a unit is not its own neighbour.")
    return Contents(link_matrix(rows, columns, values, ids, where), ids, unlisted)


def read_kernel(file: File) -> Contents:
    return read(file, kernel=True)


def write(file: File, contents: Contents) -> None:
    header = f"0 {contents.matrix.shape[0] + contents.unlisted} unknown id\n"
    file.write(header + "".join(f"{i} {j} {value!r}\n" for i, j, value in list_links(contents, spaces=False)))
