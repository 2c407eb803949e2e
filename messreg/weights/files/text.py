"""What the file formats share: encodings, headers, numbers and the spelling of ids."""

from __future__ import annotations

import codecs
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from messreg._typing import Array, Sparse
from messreg.weights.ids import Ids, show, some
from messreg.weights.matrix import is_island, row_of_entries

# The most units that a header may count beyond those that the file names.
MAX_UNLISTED = 1_000_000
_GROUPED = re.compile(r"-?[1-9][0-9]{0,2},[0-9]{3}")


class Contents(NamedTuple):
    """What a file holds. `unlisted` counts the units that it mentions only in its header."""

    matrix: Sparse
    ids: Ids | None
    unlisted: int = 0

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.matrix.shape[0]) if self.ids is None else self.ids.values


class File(NamedTuple):
    """A file, with the encoding of its text and the layout of its table if the user named them."""

    path: Path
    encoding: str | None = None
    layout: str | None = None

    def text(self) -> str:
        return decode(self.path.read_bytes(), self.encoding)

    def write(self, text: str) -> None:
        self.path.write_bytes(text.encode())


@contextmanager
def damage_as_error(kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into a ValueError."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"it is damaged, or is not {kind} ({error}).") from None


def sparse_array_option(reader: Callable[..., Any]) -> dict[str, bool]:
    """The keyword that asks one of SciPy's readers for a sparse array, which it has from version 1.15."""
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}


def _encodings(raw: bytes) -> tuple[str, ...]:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ("utf-32",)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) // 8:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    if raw.isascii() or raw.startswith(codecs.BOM_UTF8):
        return ("utf-8",)
    # Text that is mostly UTF-8 is damaged, and would be garbled as Windows-1252.
    beyond_ascii = re.findall(r"[^\x00-\x7f]", raw.decode(errors="replace"))
    return ("utf-8",) if 2 * beyond_ascii.count("\ufffd") < len(beyond_ascii) else ("utf-8", "cp1252")


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    for candidate in (encoding,) if encoding else _encodings(raw):
        try:
            text = raw.decode(candidate)
            break
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
    else:
        raise ValueError(f"line {line}: the text is not valid {candidate}. Name its encoding with encoding=.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line}: the file holds binary data, not text.")
    if not text.strip():
        raise ValueError("line 1: the file is empty.")
    return text


def split_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the fields of each line that has any."""
    return ((number, f) for number, line in enumerate(text.split("\n"), 1) if (f := line.split()))


def is_count(field: str) -> bool:
    return field.isascii() and field.isdigit() and len(field) < 19


def is_number(field: str) -> bool:
    try:
        float(field.replace(",", "."))
    except ValueError:
        return False
    return "_" not in field


def unit_count(line: int, fields: list[str]) -> int:
    """The number of units in a header: either 'n', or '0 n layer variable' with a flag of 0 or 1."""
    flagged = (len(fields) > 1 and fields[0] == "0") or (len(fields) > 2 and fields[0] == "1")
    count = fields[1] if flagged else fields[0] if len(fields) == 1 else ""
    if not is_count(count):
        raise ValueError(
            f"line {line}: expected a header, either 'n' or '0 n layer variable' for n units, "
            f"but found {show(' '.join(fields))}."
        )
    return int(count)


def parse_numbers(fields: Sequence[str], where: Callable[[int], str], decimal_comma: bool = False) -> Array:
    """The fields as floats. A comma is a decimal mark unless it could be grouping thousands."""
    joined, plain = "".join(fields), fields
    if "," in joined:
        first = next(i for i, field in enumerate(fields) if "," in field)
        grouped = not decimal_comma and all(_GROUPED.fullmatch(field) for field in fields if "," in field)
        if "." in joined or grouped:
            raise ValueError(
                f"{where(first)}: the comma in {show(fields[first])} could mark decimals or thousands. "
                "Save the numbers with one decimal mark and no thousands separator."
            )
        plain = [field.replace(",", ".") for field in fields]
    try:
        if "_" not in joined:
            return np.fromiter(map(float, plain), float, len(plain))
    except ValueError:
        pass
    bad = next(i for i, field in enumerate(fields) if not is_number(field))
    raise ValueError(f"{where(bad)}: expected a weight, but found {show(fields[bad])}.")


def spell_ids(contents: Contents, spaces: bool) -> Array:
    """The ids as a file will hold them: 0, 1, 2, ... for weights that have none."""
    names = [str(value).strip() for value in contents.labels.tolist()]
    if not spaces and (split := [name for name in names if len(name.split()) > 1]):
        raise ValueError(f"This format cannot hold ids with spaces, such as {some(split)}. Write a .csv.")
    if not all(names):
        raise ValueError("A file cannot hold a blank id.")
    return Ids.checked(names).values.to_numpy(dtype=object)


def list_links(contents: Contents, spaces: bool) -> Iterator[tuple[str, str, float]]:
    """Every link. An island is linked to itself with weight 0, which keeps its id and its place."""
    matrix, names = contents.matrix, spell_ids(contents, spaces)
    islands = np.flatnonzero(is_island(matrix))
    at = matrix.indptr[islands]
    rows, columns = np.insert(row_of_entries(matrix), at, islands), np.insert(matrix.indices, at, islands)
    return zip(names[rows], names[columns], np.insert(matrix.data, at, 0).tolist(), strict=True)
