"""dBASE tables of links, as ArcGIS converts its weights to."""

from __future__ import annotations

import codecs
import struct
from contextlib import suppress

import numpy as np

from messreg.weights.files import tables
from messreg.weights.files.text import Contents, File, damage_as_error, decode

# The code pages that byte 29 of the header stands for. 0x57 means the writer's own, and is left to detection.
_CODE_PAGES = {
    **{0x01: 437, 0x02: 850, 0x03: 1252, 0x13: 932, 0x1F: 852, 0x26: 866, 0x4D: 936, 0x4E: 949, 0x4F: 950},
    **{0x50: 874, 0x58: 1252, 0x59: 1252, 0x64: 852, 0x65: 866, 0x78: 950, 0x79: 949, 0x7A: 936, 0x7B: 932},
    **{0x7C: 874, 0x7D: 1255, 0x7E: 1256, 0xC8: 1250, 0xC9: 1251, 0xCA: 1254, 0xCB: 1253, 0xCC: 1257},
}


def _encoding(file: File, language: int) -> str | None:
    """The code page that a .cpg file beside the table names, or else the one in its header."""
    for suffix in (".cpg", ".CPG"):
        with suppress(OSError, LookupError, UnicodeError):
            name = file.path.with_suffix(suffix).read_text("utf-8-sig").split()[-1]
            return codecs.lookup(f"iso8859-{name[4:].lstrip('-')}" if name[:4] == "8859" else name).name
    return f"cp{_CODE_PAGES[language]}" if language in _CODE_PAGES else None


def read(file: File) -> Contents:
    raw = file.path.read_bytes()
    with damage_as_error("a dBASE table"):
        count, start, length, language = struct.unpack_from("<4xIHH17xB", raw)
        fields: list[tuple[bytes, bytes, int]] = []
        while raw[at := 32 * (len(fields) + 1)] != 0x0D:
            fields.append(struct.unpack_from("<11sc4xB", raw, at))
        names, kinds, widths = zip(*fields, strict=True)
        layout = np.dtype(
            {
                "names": list(map(str, range(len(fields) + 1))),
                "itemsize": length,
                "formats": [f"S{width}" for width in (1, *widths)],
            }
        )
        records = np.frombuffer(raw, layout, count, start).tolist()
    # A deleted record stays in the file, marked with an asterisk.
    rows = [names, *(cells for mark, *cells in records if mark != b"*")]
    joined = b"\n".join(b"\x1f".join(cell.partition(b"\0")[0] for cell in row) for row in rows)
    header, *lines = decode(joined, file.encoding or _encoding(file, language)).split("\n")

    def spell(cell: str, kind: bytes) -> str:
        whole, point, fraction = cell.strip().partition(".")
        return whole if kind in b"NF" and point and whole and not fraction.strip("0") else cell

    body = [list(map(spell, line.split("\x1f"), kinds)) for line in lines]
    return tables.parse(enumerate([header.split("\x1f"), *body]), "edges")
