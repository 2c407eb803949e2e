"""Warn of formulas that run, but mean something else here than in R or Stata."""

from __future__ import annotations

import ast
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from messreg._statsmodels.formula import FormulaError
from messreg._typing import Array
from messreg._warnings import warn
from messreg.inputs.formulas.core import Formula
from messreg.inputs.formulas.prediction import agree
from messreg.inputs.formulas.text import expressions, is_elementwise, is_lookup, variables
from messreg.inputs.panel import Panel
from messreg.weights.ids import some

_BY_ORDER = re.compile(r"\.(shift|diff|pct_change|cum[a-z]+|roll|rolling|expanding|ewm|[bf]fill)\(")


@contextmanager
def explaining_operators(formula: Formula) -> Iterator[None]:
    """Say what ``^`` and ``|`` do to numbers: in the error if the formula fails, and else in a warning."""
    remarks = list(dict.fromkeys(_operator_remarks(formula)))
    try:
        yield
    except FormulaError as error:
        if not remarks:
            raise
        raise FormulaError(f"{' '.join(remarks)}\n{error}") from error
    for remark in remarks:
        warn(remark)


def _operator_remarks(formula: Formula) -> Iterator[str]:
    if not re.search(r"[|^]", formula.text):
        return
    for factor in expressions(formula.text):
        for node in ast.walk(factor):
            if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitXor)):
                continue
            # Dummies of 0 and 1 count as booleans inside I(), but y ~ treated | south is fixest's spelling.
            if all(_is_logical(side, formula, node is not factor) for side in (node.left, node.right)):
                continue
            code = ast.unparse(node)
            if isinstance(node.op, ast.BitXor):
                power = ast.unparse(factor).replace("^", "**")
                power = f"I({power})" if node is factor else power
                yield f"In {code!r}, ^ is not a power: in Python it is the exclusive or. Write {power}."
            else:
                effects = ast.unparse(node.right)
                yield (
                    f"In {code!r}, | does not add fixed effects: in Python it is the bitwise or. For the "
                    f"effects of {effects}, leave it out of the formula and pass absorb={effects!r}."
                )


def _is_logical(node: ast.expr, formula: Formula, allow_dummies: bool) -> bool:
    assert formula.frame is not None
    frame = formula.frame
    scope = {"np": np, "I": lambda x: x, "Q": frame.get, **formula.names, **dict(frame.items())}
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(eval(ast.unparse(node), scope))
    except Exception:
        # It takes a function that only the engine has, such as center().
        return any(isinstance(part, ast.Compare) for part in ast.walk(node))
    return values.dtype.kind == "b" or (allow_dummies and bool(np.isin(values, (0, 1)).all()))


def warn_of_row_order(formula: Formula, find_panel: Callable[[], Panel] | None) -> None:
    """Warn of terms whose values change with the order of the rows, as those of ``x.shift()`` do.

    In a panel, a term is let be if it keeps within units, whose rows are in time order with none skipped.
    """
    terms = [
        term
        for term in (formula.left, *formula.terms)
        if not is_elementwise(formula.without_lags(term), formula.names) and _reads_by_order(formula, term)
    ]
    if terms and find_panel is not None and (orders := _orders_in_time(find_panel(), formula.seen)):
        terms = [term for term in terms if not all(_survives(formula, term, order) for order in orders)]
    if not terms:
        return
    advice = (
        "A cross-section has no order in time: for lag(x) and diff(x) use a panel model, and for the "
        "neighbours' values durbin=."
        if find_panel is None
        else "That can reach into another unit, or across a skipped period. Use lag(x) and diff(x), which "
        "follow the unit and the calendar."
    )
    warn(f"The values of {some(terms)} are taken from other rows by their order in the data. {advice}")


def _reads_by_order(formula: Formula, term: str) -> bool:
    assert formula.frame is not None
    rows = len(formula.frame)
    outside = [
        formula.names[name] for name in variables(term) & set(formula.names) if not is_lookup(term, name)
    ]
    if any(_has_rows(value, rows) for value in outside):
        # A matrix or an outside column stays put when the rows move, so only the spelling can tell.
        return bool(_BY_ORDER.search(term)) and "groupby" not in term
    return not _survives(
        formula, term, np.random.default_rng(0).permutation(len(formula.frame[formula.seen]))
    )


def _has_rows(value: Any, rows: int) -> bool:
    """Whether a variable has an entry for each row; or holds, or is a function that reads, one that has."""
    parts = [value]
    if isinstance(value, dict):
        parts += value.values()
    elif inspect.isfunction(value):
        with suppress(ValueError):
            read = inspect.getclosurevars(value)
            parts += [*read.nonlocals.values(), *read.globals.values(), *(value.__defaults__ or ())]
    shapes = [(len(part),) if isinstance(part, list) else getattr(part, "shape", None) for part in parts]
    sizes = [shape[0] for shape in shapes if isinstance(shape, tuple) and shape]
    return rows in sizes or any(np.array_equal(getattr(part, "n", -1), rows) for part in parts)


def _survives(formula: Formula, term: str, order: Array) -> bool:
    """Whether each row keeps its value of a term when the rows are put in another order."""
    assert formula.frame is not None
    frame = formula.frame[formula.seen]
    try:
        return agree(formula.values_of(term, frame)[order], formula.values_of(term, frame.iloc[order]))
    except FormulaError:
        return not _BY_ORDER.search(term)


def _orders_in_time(panel: Panel, seen: Any) -> list[Array]:
    """Return two orders of the rows that share only each unit's run through time; none if a run has a gap."""
    positions = panel.periods.positions()
    if positions is None:
        return []
    unit, time = panel.unit[seen], positions[panel.periods.codes[seen]]
    by_unit = np.lexsort((time, unit))
    has_gaps = (np.diff(time[by_unit])[np.diff(unit[by_unit]) == 0] > 1).any()
    return [] if has_gaps else [by_unit, np.lexsort((-unit, time))]
