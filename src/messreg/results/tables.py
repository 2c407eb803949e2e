"""statsmodels' tables, made safe for names that hold HTML or LaTeX markup."""

from __future__ import annotations

import copy
import html
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

WIDTH = 78
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}


def escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it is."""
    return re.sub(r"[\\~^<>|&%$#_{}]", lambda match: _LATEX[match.group()], text)


def _escape_html(text: str) -> str:
    return html.escape(text, quote=False)


def number(value: float) -> str:
    """Format a figure with at least three significant digits."""
    if np.isnan(value):
        return "-"
    if value == 0 or 1e-2 <= abs(value) < 1e5:
        return f"{value:.4f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 1e-2 else f"{value:.3e}"


class Table(SimpleTable):
    """A table whose cells are escaped in HTML and LaTeX."""

    def _escaped(self, escape: Callable[[str], str]) -> Table:
        twin = copy.deepcopy(self)
        twin.title = self.title and escape(self.title)
        for row in twin:
            for cell in row:
                cell.data = escape(str(cell.data))
        return twin

    def as_html(self, **fmt: Any) -> str:
        """Return the table as HTML."""
        return SimpleTable.as_html(self._escaped(_escape_html), **fmt)

    def as_latex_tabular(self, center: bool = True, **fmt: Any) -> str:
        """Return the table as LaTeX."""
        return SimpleTable.as_latex_tabular(
            self._escaped(escape_latex), center, **{"replacements": {}, **fmt}
        )


class Summary(summary.Summary):
    """Tables and numbered notes."""

    def __init__(self, tables: Sequence[Table], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables, self.notes = list(tables), list(notes)
        lines = [
            textwrap.fill(f"[{j}] {note}", WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            for j, note in enumerate(notes, 1)
        ]
        self.extra_txt = "\n".join(["Notes:", *lines]) if notes else None

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = _escape_html(self.extra_txt or "").replace("\n    ", " ").replace("\n", "<br/>\n")
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        tables = [table.as_latex_tabular(center=False) for table in self.tables]
        if title := self.tables[0].title:
            tables.insert(0, rf"\textbf{{{escape_latex(title)}}}")
        notes = escape_latex(self.extra_txt or "").replace("\n    ", " ").replace("\n", "\\newline\n")
        return "\n".join([r"\begin{center}", "\n\n".join(tables), r"\end{center}", notes])

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class FrameSummary(summary2.Summary):
    """statsmodels' second kind of summary, whose tables are DataFrames."""

    def _as_summary(self) -> Summary:
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            cells = [[number(x) if isinstance(x, float) else str(x) for x in row] for row in frame.to_numpy()]
            headers = [str(name) for name in frame.columns] if settings["header"] else None
            tables.append(
                Table(cells, headers, [str(name) for name in frame.index] if settings["index"] else None)
            )
        tables[0].title = self.title or ""
        return Summary(tables, self.extra_txt)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self._as_summary().as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX."""
        return self._as_summary().as_latex()


def fact_rows(left: list[tuple[str, str]], right: list[tuple[str, str]]) -> list[list[str]]:
    """Set two lists of labelled facts side by side."""
    blank = [("", "")] * abs(len(left) - len(right))
    return [[*one, *other] for one, other in zip(left + blank, right + blank, strict=False)][
        : max(len(left), len(right))
    ]


def facts_table(rows: list[list[str]], title: str, width: int) -> Table:
    """Return the head of a summary."""
    widths = [max(len(row[j]) for row in rows) + 3 * (j == 2) for j in range(4)]
    spare = max(width - sum(widths) - 3, 0)
    widths[1], widths[3] = widths[1] + spare // 2, widths[3] + spare - spare // 2
    layout = {
        **fmt_2cols,
        "data_fmts": ["%s", "%s", "   %s", "%s"],
        "data_aligns": "lrlr",
        "colwidths": widths,
    }
    aligned = {"data_aligns": "lrlr"}
    return Table(rows, title=title, txt_fmt=layout, ltx_fmt=aligned, html_fmt=aligned)


def estimate_tables(
    frames: Sequence[pd.DataFrame], alpha: float, use_t: bool, first: str = "coef"
) -> list[Table]:
    """Return tables of one width, from frames with the columns of `inference_frame`."""
    letter = "t" if use_t else "z"
    headers = [first, "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    stub = max([10, *(len(str(name)) for frame in frames for name in [*frame.index, frame.index.name or ""])])
    tables = []
    for frame in frames:
        cells = [
            [
                *map(number, row[:2]),
                *("-" if np.isnan(x) else f"{x:.3f}" for x in row[2:4]),
                *map(number, row[4:]),
            ]
            for row in frame.to_numpy()
        ]
        layout = {**fmt_params, "colwidths": [stub, 10, 10, 9, 7, 10, 10], "stub_fmt": "%s"}
        layout["colwidths"][0] = max(stub, WIDTH - 62)
        table = Table(cells, headers, [str(name) for name in frame.index], txt_fmt=layout)
        table[0][0].data = frame.index.name or ""
        tables.append(table)
    return tables
