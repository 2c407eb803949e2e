"""Matrix Market files. They have no place for ids, so those written here go in a comment."""

from __future__ import annotations

import json
import re
from io import BytesIO

import pandas as pd
from scipy import io, sparse

from messreg.weights.edges import link_matrix
from messreg.weights.files.text import (
    MAX_UNLISTED,
    Contents,
    File,
    damage_as_error,
    sparse_array_option,
    spell_ids,
    split_lines,
)
from messreg.weights.ids import Ids

_IDS = "messreg ids "
_WIDTH = 1000  # The format allows 1,024 characters in a line.


def read(file: File) -> Contents:
    text = file.text()
    lines = [" ".join(fields) for _, fields in split_lines(text)]
    raw = "\n".join([*lines, ""]).encode()
    # SciPy reads a number as far as it can and ignores the rest, which would turn 0,5 into 0.
    if odd := re.search(r"^(?![ \t]*%).*[^-+.0-9eE\s].*", text, re.MULTILINE):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(f"line {line}: expected numbers with a decimal point, but found {odd[0][:60]!r}.")
    with damage_as_error("a Matrix Market file"):
        n, width, entries, _, field, _ = io.mminfo(BytesIO(raw))
    if n != width or field == "complex":
        raise ValueError(f"it holds a {field} matrix of {n:,} × {width:,}, and weights are real and square.")
    if entries > 2 * len(lines) + n or n > 2 * len(lines) + MAX_UNLISTED:
        raise ValueError(
            f"its header counts {n:,} units and {entries:,} values, but it has {len(lines):,} lines."
        )
    with damage_as_error("a Matrix Market file"):
        links = sparse.coo_array(io.mmread(BytesIO(raw), **sparse_array_option(io.mmread)))
    listed = "".join(re.findall(rf"^%{_IDS}(.*\S)", text, re.MULTILINE))
    with damage_as_error("a Matrix Market file with a complete list of ids"):
        names = json.loads(listed) if listed else None
    ids = None if names is None else Ids.checked(names, n)
    labels = Ids(pd.RangeIndex(1, n + 1)) if ids is None else ids
    values = links.data.astype(float)
    return Contents(link_matrix(links.row, links.col, values, labels, lambda i: f"entry {i + 1}"), ids)


def write(file: File, contents: Contents) -> None:
    names = (
        ""
        if contents.ids is None
        else json.dumps(spell_ids(contents, spaces=True).tolist(), separators=(",", ":"))
    )
    names = names.replace(" ", r"\u0020")  # A space could be lost at the end of a line.
    comment = "\n".join(_IDS + names[start : start + _WIDTH] for start in range(0, len(names), _WIDTH))
    stream = BytesIO()
    io.mmwrite(stream, contents.matrix, comment=comment, symmetry="general")
    file.path.write_bytes(stream.getvalue())
