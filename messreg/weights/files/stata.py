"""Stata's data sets, and the text that spmatrix and spmat export: n, then an id and a row on each line."""

from __future__ import annotations

import re
from itertools import islice, product
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

from messreg._typing import Array
from messreg.weights.edges import link_matrix
from messreg.weights.files import tables
from messreg.weights.files.text import (
    Contents,
    File,
    damage_as_error,
    is_count,
    parse_numbers,
    spell_ids,
    split_lines,
)
from messreg.weights.ids import Ids, show, some
from messreg.weights.link_columns import named_columns
from messreg.weights.matrix import canonical, equal


def _is_neighbour_list(text: str) -> bool:
    """Whether this is ``spmat export, nlist``: a count n, then n lines of an id and other ids."""
    top = re.match(r"\s*([0-9]{1,9})( +[0-9]+ +[0-9]+)?[ \t]*\n", text)  # A banded matrix adds its bands.
    if top is None or int(top[1]) < 3:
        return False
    units, named = set(), set()
    for _, fields in islice(split_lines(text), 1, None):
        if fields[0] in units or len(set(fields)) < len(fields):
            return False
        units.add(fields[0])
        named.update(fields)
    return len(units) == int(top[1]) and named == units


def is_export(text: str) -> bool:
    """Whether a count stands above rows with their ids or lists of neighbours, and not above a table."""
    if _is_neighbour_list(text):
        return True
    top = re.match(r"\s*([0-9]{1,9})[ \t]*\n", text)
    if top is None or re.search(r"[;|]|^\S*,", text[top.end() : top.end() + 1000], re.MULTILINE):
        return False
    n, lines = int(top[1]), [fields for _, fields in islice(split_lines(text), 1, 50)]
    widths = set(map(len, lines))
    if not lines or len({fields[0] for fields in lines}) < len(lines):
        return False
    if n > 2 and len(lines[0]) == n + 1:
        return lines[0][1].strip("0.,") == "" and len(lines) <= n  # not the header of a labelled matrix
    if n == 2:
        return widths == {3} and len(lines) == 2 and lines[0][1].strip("0.,") == ""
    return len(lines) == min(n, 49) and n not in widths and (len(widths) > 1 or min(widths) > 4)


def parse(text: str) -> Contents:
    (top, header), *records = split_lines(text)
    if not ((len(header) == 1 and is_count(header[0])) or _is_neighbour_list(text)):
        raise ValueError(f"line {top}: expected the number of units, but found {show(' '.join(header))}.")
    n, lines = int(header[0]), [line for line, _ in records]
    if len(records) != n or not n:
        raise ValueError(
            f"line {(lines or [top])[-1]}: the header counts {n:,} units, but {len(records):,} follow. "
            "The file is truncated, or the header is wrong."
        )
    ids = tables.row_ids([fields[0] for _, fields in records], lines)
    cells = [cell for _, fields in records for cell in fields[1:]]
    if len(records[0][1]) == n + 1:
        for line, fields in records:
            if len(fields) != n + 1:
                raise ValueError(
                    f"line {line}: expected an id and {n} weights, but found {len(fields)} values."
                )
        return tables.square(
            parse_numbers(cells, lambda cell: f"line {lines[cell // n]}").reshape(n, n), ids, lines
        )

    # spmat's option nlist: an id and its neighbours on each line.
    rows = np.repeat(np.arange(n), [len(fields) - 1 for _, fields in records])
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    columns = ids.find(Ids(pd.Index(distinct, dtype=object)))[codes]
    if (columns < 0).any():
        link = int(columns.argmin())
        raise ValueError(
            f"line {lines[rows[link]]}: expected an id and either {n} weights or its neighbours, "
            f"but {show(cells[link])} is not a unit of this file."
        )
    return Contents(
        link_matrix(rows, columns, np.ones(len(rows)), ids, lambda i: f"line {lines[rows[i]]}"), ids
    )


def read_text(file: File) -> Contents:
    return parse(file.text())


def write_text(file: File, contents: Contents) -> None:
    names = spell_ids(contents, spaces=False)
    rows = islice(tables.rows(contents, "matrix"), 1, None)
    file.write("\n".join([str(len(names)), *(" ".join(map(str, row)) for row in rows), ""]))


def _are_sheet_columns(names: pd.Index) -> bool:
    """Whether the names run like a spreadsheet's A, B, ..., AA, as ``import excel`` leaves them."""
    letters = ("".join(name) for size in (1, 2, 3) for name in product(ascii_uppercase, repeat=size))
    sheet = list(islice(letters, len(names) + 2))
    return any(list(names) == sheet[start : start + len(names)] for start in range(3))


def _with_value_labels(file: File, ids: pd.DataFrame) -> pd.DataFrame:
    """The ids as their value labels if those tell all units apart, as pandas reads them; else as codes."""
    try:
        labelled = pd.read_stata(file.path, columns=list(ids.columns)).astype(object)
    except ValueError:  # Two codes have the same label.
        return ids
    return labelled if all(isinstance(label, str) for label in labelled.to_numpy().ravel()) else ids


def _as_rows(frame: pd.DataFrame) -> list[list[Any]]:
    return frame.astype(object).to_numpy().tolist()


def read_dta(file: File) -> Contents:
    with damage_as_error("a Stata data set"), pd.read_stata(file.path, iterator=True) as reader:
        frame, descriptions = reader.read(convert_categoricals=False), reader.variable_labels()
    if _are_sheet_columns(frame.columns) and all(dtype.kind == "O" for dtype in frame.dtypes[1:]):
        # Without the option firstrow, the sheet's header is the first observation.
        return tables.parse(tables.as_text(_as_rows(frame)), file.layout)
    if frame.columns[:1].tolist() == ["index"] and frame.shape[1] == len(frame) + 2:
        frame = frame.iloc[:, 1:]  # as pandas writes it
    n, extra = len(frame), frame.shape[1] - len(frame)
    is_matrix = extra in (0, 1) and n > 1 and (n >= tables.WIDE or named_columns(frame.columns) is None)
    if not (is_matrix if file.layout is None else file.layout == "matrix"):
        ends = frame.columns[(named_columns(frame.columns) or list(range(frame.shape[1]))[-3:])[:2]]
        frame[ends] = _with_value_labels(file, frame[ends])
        return tables.parse(tables.as_text([frame.columns, *_as_rows(frame)], 0), "edges")
    if extra not in (0, 1):
        raise ValueError(
            f"{n:,} rows of {frame.shape[1]:,} variables are not a square matrix, with or without ids."
        )
    names, lines = frame.columns[extra:], range(1, n + 1)
    if len(text := [name for name in names if frame[name].dtype.kind not in "biuf"]):
        raise ValueError(f"the variables {some(text)} are not numbers. Ids belong in the first variable.")
    values = frame[names].to_numpy(float)
    labels, counted = _column_ids(names, [descriptions[name] for name in names])
    if not extra:
        return tables.square(values, None if counted else labels, lines)
    codes, ids = (
        tables.row_ids([row[0] for _, row in tables.as_text(_as_rows(first))], lines)
        for first in (frame.iloc[:, :1], _with_value_labels(file, frame.iloc[:, :1]))
    )
    orders = (columns.find_any_case(rows) for columns in (Ids(names), labels) for rows in (ids, codes))
    if (order := next((order for order in orders if (order >= 0).all()), None)) is not None:
        values = _in_row_order(values, order, counted, names)
    return tables.square(values, ids, lines)


def _column_ids(names: pd.Index, descriptions: list[str]) -> tuple[Ids, bool]:
    """The ids in the variables' names, and whether they may only count the columns."""
    if _are_sheet_columns(names):
        # With firstrow, a header that is not a valid name, such as 1001, becomes the variable's label.
        has_header = all(descriptions) and len(set(descriptions) - set(names)) == len(names)
        return Ids.checked(descriptions if has_header else names), not has_header
    # A variable's name cannot begin with a digit, so ids and positions both come with a prefix: v1, _1001.
    prefix = re.match(r"\D*", names[0])[0]  # type: ignore[index]
    numbered = all(name.startswith(prefix) and is_count(name[len(prefix) :]) for name in names)
    labels = Ids.checked([name[len(prefix) :] for name in names] if numbered else names)
    return labels, numbered and labels.count_from() in (0, 1, 2) and labels.keys.is_monotonic_increasing


def _in_row_order(values: Array, order: Array, counted: bool, names: pd.Index) -> Array:
    """The columns in the order of the rows. If their names may be positions, the zero diagonal decides."""
    by_label = values[:, order]
    if not counted or values.diagonal().any():
        return by_label
    if not by_label.diagonal().any() and not equal(canonical(values), canonical(by_label)):
        raise ValueError(
            f"the names {some(names, 3)} could be ids or positions, and the rows are not in the order "
            "of their ids. Sort the rows if they are ids, or rename the variables if not."
        )
    return values


def write_dta(file: File, contents: Contents) -> None:
    header, *rows = tables.rows(contents, file.layout)
    if file.layout == "matrix":
        # Ids that are numbers name their columns; positions could be mistaken for them.
        header = [
            "id",
            *(f"_{name}" if is_count(name) else f"unit{i}_" for i, name in enumerate(header[1:], 1)),
        ]
    frame = pd.DataFrame(rows, columns=header)
    ends = header[:1] if file.layout == "matrix" else header[:2]
    frame = frame.astype(dict.fromkeys(header[len(ends) :], float))
    # Stata's spatial commands need numeric ids.
    if frame[ends].stack().str.fullmatch(r"0|[1-9][0-9]{0,8}").all():
        frame = frame.astype(dict.fromkeys(ends, np.int32))
    frame.to_stata(file.path, write_index=False, version=118)
