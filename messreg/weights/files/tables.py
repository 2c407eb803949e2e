"""Tables of cells, from text or a spreadsheet: a list of links, or a square matrix."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from messreg._typing import Array
from messreg.weights.edges import link_matrix, number_units
from messreg.weights.files.text import Contents, is_number, list_links, parse_numbers, spell_ids
from messreg.weights.ids import Ids, as_index, match_ids, show, some
from messreg.weights.link_columns import link_columns, named_columns, names_weight
from messreg.weights.matrix import check_links

# Each row's line number and cells.
Rows: TypeAlias = Iterator[tuple[int, list[str]]]
# A square table this wide is a matrix, even if its columns I, J and W sound like those of a list of links.
WIDE = 9
_TOTAL = re.compile(
    r"((row|col|column|grand)[ _.]?)?(totals?|sums?):?|all|summe|gesamt|合计|总计", re.IGNORECASE
)


@dataclass(frozen=True)
class _Table:
    cells: Array
    lines: Array
    decimal_comma: bool

    def numbers(self, top: int, columns: slice) -> Array:
        block = self.cells[top:, columns]

        def where(cell: int) -> str:
            return f"line {self.lines[top + cell // block.shape[1]]}"

        return parse_numbers(block.ravel().tolist(), where, self.decimal_comma).reshape(block.shape)


def as_text(rows: Iterable[Iterable[Any]], first: int = 1) -> Rows:
    """Typed cells as a text file would spell them."""

    def spell(value: Any) -> str:
        if isinstance(value, float) and value.is_integer():
            return str(int(value))
        return "" if pd.isna(value) else str(value)

    return ((line, list(map(spell, row))) for line, row in enumerate(rows, first))


def _tabulate(source: Rows, decimal_comma: bool) -> _Table:
    cells: list[str] = []
    widths: list[int] = []
    lines = []
    for line, row in source:
        row = [cell.strip() for cell in row]
        while row and not row[-1]:
            row.pop()
        # Lines of one cell above the table are its title.
        if len(row) > 1 or (row and widths):
            if not widths:
                check_links((len(row) - 1) ** 2, "Save the weights as a list of links.")
            cells += row
            widths.append(len(row))
            lines.append(line)
    if not widths:
        raise ValueError("line 1: expected columns separated by commas, semicolons or tabs.")
    width = Counter(widths[1:] or widths).most_common(1)[0][0]
    # R's write.table leaves out the corner above the row names.
    if widths[0] == width - 1 and width > 2 and not (width == 3 and all(map(is_number, cells[:2]))):
        cells.insert(0, "")
        widths[0] = width
    # A matrix with totals on both sides may leave their corner blank.
    if widths[-1] == width - 1 and len(widths) <= width and _TOTAL.fullmatch(cells[width - 1]):
        cells.append("")
        widths[-1] = width
    for line, found in zip(lines, widths, strict=True):
        if found != width:
            raise ValueError(
                f"line {line}: expected {width} values, like the other lines, but found {found}."
            )
    table = np.array(cells, dtype=object).reshape(-1, width)
    table = table[:, (table != "").any(axis=0)]
    if table.shape[1] < 2:
        raise ValueError(f"line {lines[0]}: expected two or more columns.")
    return _Table(table, np.array(lines), decimal_comma)


def _are_totals(table: _Table) -> bool:
    """Whether the last column is named as totals, and holds the sums of the weights beside it."""
    if not _TOTAL.fullmatch(table.cells[0, -1]):
        return False
    rows = table.cells[:-1] if _TOTAL.fullmatch(table.cells[-1, 0]) else table.cells
    if not all(map(is_number, rows[1:, 1:].ravel())):
        return False
    values = replace(table, cells=rows).numbers(1, slice(1, None))
    # The weights may have been rounded after they were summed.
    return np.allclose(values[:, :-1].sum(axis=1), values[:, -1], rtol=0.05)


def _labelled_matrix(table: _Table) -> _Table | None:
    """The table without totals or a second column of labels, if rows and columns then have the same ids."""
    height, width = table.cells.shape
    if min(height, width) < 3 or abs(height - width) > 2 or is_number(table.cells[0, 0]):
        return None
    for labels, column in ((1, 0), (2, 0), (2, 1)):
        cells = table.cells[:, [column, *range(labels, width)]]
        if any(map(_TOTAL.fullmatch, table.cells[-1, :labels])):
            cells[-1, 0] = "total"
        has_right = _are_totals(replace(table, cells=cells))
        has_bottom = _are_totals(replace(table, cells=cells.T))
        cells = table.cells[: height - has_bottom, [column, *range(labels, width - has_right)]]
        rows, header = Ids(as_index(cells[1:, 0])), Ids(as_index(cells[0, 1:]))
        is_square = len(rows) == len(header) > 1 and rows.keys.is_unique and header.keys.is_unique
        if is_square and (_column_order(header, rows) >= 0).all():
            return replace(table, cells=cells)
    return None


def _column_order(header: Ids, rows: Ids) -> Array:
    """The column of each row's id, or -1."""
    order = header.find_any_case(rows)
    # R puts an X before names that are numbers.
    if (order < 0).all() and all(name.startswith("X") for name in header.values):
        return match_ids(rows.values, [name[1:] for name in header.values])
    return order


def _is_matrix(cells: Array) -> bool:
    height, width = cells.shape
    if height == width > 2 and set(cells[0, 1:]) == set(cells[1:, 0]) and not is_number(cells[0, 0]):
        return True
    if width >= WIDE and height - width in (0, 1):
        return True
    if named_columns(cells[0]) or width == 2:
        return False
    if width == 3:
        diagonal = cells[-3:].diagonal()
        zeros = height in (3, 4) and all(re.fullmatch(r"0([.,]0*)?", cell) for cell in diagonal)
        return zeros or (not cells[0, 0] and height <= 3)
    if width == 4 and not cells[0, 0]:
        return height == 4 or bool(set(cells[0]) & set(cells[1:, 0]))
    return width > 4 or height <= 5


def _matrix(table: _Table) -> Contents:
    cells, lines = table.cells, table.lines
    height, width = cells.shape
    if height == width + 1 and cells[0, 0]:
        return square(table.numbers(1, slice(None)), _header_ids(cells[0], lines[0]), lines[1:])
    if height != width:
        raise ValueError(
            f"line {lines[-1]}: the table ends at {height:,} × {width:,} cells, so it is not "
            "a square matrix; nor is it a list of links, with the columns from, to and weight."
        )
    if all(map(is_number, cells[0])):
        return square(table.numbers(0, slice(None)), None, lines)
    rows = row_ids(cells[1:, 0].tolist(), lines[1:]).values
    header = cells[0, 1:].tolist()
    order = _column_order(_header_ids(header, lines[0]), Ids(rows))
    # R names columns V1, V2, ... when they have no names.
    if (order < 0).all() and header == [f"V{i}" for i in range(1, width)]:
        order = np.arange(width - 1)
    if (order < 0).any():
        raise ValueError(
            f"line {lines[order.argmin() + 1]}: the rows {some(rows[order < 0])} are not among the columns, "
            f"which are {some(header)}."
        )
    return square(table.numbers(1, slice(1, None))[:, order], Ids(rows), lines[1:])


def row_ids(names: list[str], lines: Sequence[int] | Array) -> Ids:
    rows = as_index(names)
    if not rows.is_unique:
        again = rows.duplicated().argmax()
        raise ValueError(f"line {lines[again]}: {show(rows[again])} is listed a second time.")
    return Ids(rows)


def _header_ids(names: Array | list[str], line: int) -> Ids:
    try:
        return Ids.checked([name or None for name in names])
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from None


def square(values: Array, ids: Ids | None, lines: Sequence[int] | Array) -> Contents:
    rows, columns = np.nonzero(values)
    labels = Ids(as_index(range(len(values)))) if ids is None else ids
    matrix = link_matrix(
        rows, columns, values[rows, columns], labels, lambda link: f"line {lines[rows[link]]}"
    )
    return Contents(matrix, ids)


def _has_header(cells: Array) -> bool:
    """Whether the first row names the columns: it has no weight, or no id that comes up again."""
    if cells.shape[1] == 3 and is_number(cells[0, 2]):
        # pandas numbers unnamed columns, but 0,1,2 is also the row numbered 0 of a list that starts at 1.
        is_counted = cells[:, 0].tolist() == list(map(str, range(len(cells))))
        return cells[0].tolist() == ["0", "1", "2"] and not (is_counted or (cells[1:, :2] == "0").any())
    if all(map(is_number, cells[0, :2])):
        return False
    return not set(cells[0, :2]) & set(cells[1:, :2].ravel()) and (len(cells) > 1 or cells.shape[1] == 3)


def _edges(table: _Table) -> Contents:
    cells = table.cells
    if not cells[0, 0] and cells.shape[1] > 2:  # row numbers, as R and pandas write them
        cells = cells[:, 1:]
    named = named_columns(cells[0])
    ends = cells[:, named] if named else cells[:, -3:]
    names_recur = named and cells.shape[1] == 2 and set(cells[0]) & set(cells[1:].ravel())
    top = int((named is not None and not names_recur and not is_number(ends[0, -1])) or _has_header(ends))
    names = cells[0] if top or named else range(1, cells.shape[1] + 1)
    chosen = link_columns(list(names), list(cells[top:].T))
    if len(chosen) > 3:
        raise ValueError(
            f"line {table.lines[0]}: cannot tell which of the columns {some(cells[0])} hold the links. "
            "Name them from, to and weight."
        )
    cells = cells[:, chosen]
    table = _Table(cells, table.lines, table.decimal_comma)
    if top and cells.shape[1] == 2 and any(map(names_weight, cells[0])):
        raise ValueError(f"line {table.lines[0]}: the columns {some(cells[0])} lack one end of the links.")
    if len(cells) == top:
        raise ValueError(f"line {table.lines[0]}: the file ends after its header, with no links.")

    def where(link: int) -> str:
        return f"line {table.lines[top + link]}"

    if (blank := (cells[top:, :2] == "").any(axis=1)).any():
        raise ValueError(f"{where(int(blank.argmax()))}: an id is missing.")
    values = table.numbers(top, slice(2, 3))[:, 0] if cells.shape[1] == 3 else np.ones(len(cells) - top)
    rows, columns, ids = number_units(cells[top:, 0], cells[top:, 1])
    return Contents(link_matrix(rows, columns, values, ids, where), ids)


def parse(source: Rows, layout: str | None, decimal_comma: bool = False) -> Contents:
    table = _tabulate(source, decimal_comma)
    if layout != "edges" and (matrix := _labelled_matrix(table)):
        return _matrix(matrix)
    is_matrix = _is_matrix(table.cells) if layout is None else layout == "matrix"
    return _matrix(table) if is_matrix else _edges(table)


def rows(contents: Contents, layout: str | None) -> Iterator[Sequence[Any]]:
    """The table to write, from its header on: ids as text, and weights as numbers."""
    if layout != "matrix":
        yield ["from", "to", "weight"]
        yield from list_links(contents, spaces=True)
        return
    names = spell_ids(contents, spaces=True)
    check_links(len(names) ** 2, "Write a list of links instead.")
    yield ["", *names]
    for name, row in zip(names, contents.matrix.toarray(), strict=True):
        yield [name, *(value or 0 for value in row.tolist())]
