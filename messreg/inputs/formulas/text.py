"""What can be told of a formula from its text alone."""

from __future__ import annotations

import ast
import re
from collections.abc import Container
from contextlib import suppress
from typing import Any

import patsy

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_KEYWORD = re.compile(r"(?<=[(,])\s*\w+\s*=(?!=)")
_COMPARISON = re.compile(r"[<>]|[=!]=|\.isin\(|\.between\(|\.cat\.codes")
_HANDLES_MISSING = re.compile(r"fillna|(is|not)(na|null)|nan_to_num")
_ELEMENTWISE = {"C", "I", "Q", "log", "log10", "log1p", "exp", "sqrt", "abs"}
_LAGS = {"shift", "diff", "pct_change", "lag", "dot"}
_BESIDE_LAGS = {"groupby", "fillna", "to_numpy", "values", "sparse"}


def variables(text: str) -> set[str]:
    """Return the names that are looked up: not attributes, quoted words, or keywords as in bs(x, df=4)."""
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*", _KEYWORD.sub("", _QUOTED.sub("''", text))))


def in_patsy_spelling(text: str) -> str:
    """Return a formula with Q("a b") and I(x) in place of formulaic's `a b` and {x}."""
    text = re.sub(r"`([^`]*)`", r'Q("\1")', text)
    return re.sub(r"(^|[~+*:-])(\s*)\{([^{}]*)\}", r"\1\2I(\3)", text)


def expressions(text: str) -> list[ast.expr]:
    """Return the Python expressions that a formula, or a term, is made of. None are found in a faulty one."""
    with suppress(patsy.PatsyError, SyntaxError):
        try:
            parsed = patsy.ModelDesc.from_formula(in_patsy_spelling(text))
        except patsy.PatsyError:
            # formulaic, like R, takes (a + b)^2 for all interactions of two.
            parsed = patsy.ModelDesc.from_formula(re.sub(r"\)\s*\^", ")**", in_patsy_spelling(text)))
        codes = [factor.code for term in parsed.lhs_termlist + parsed.rhs_termlist for factor in term.factors]
        return [ast.parse(code, mode="eval").body for code in dict.fromkeys(codes) if code != "."]
    return []


def mentions(text: str, column: Any, as_attribute: bool = False) -> bool:
    """Whether a column's name stands in the text; with ``as_attribute``, after a dot too."""
    before = r"(?<!\w)" if as_attribute else r"(?<![\w.])"
    return bool(re.search(rf"{before}{re.escape(str(column))}(?![\w(]|\s*=(?!=))", text))


def is_lookup(text: str, name: str) -> bool:
    """Whether a variable is a table to look values up in, whose length means nothing."""
    return bool(re.search(rf"map\(\s*{name}\b", text))


def hides_missing(term: str) -> bool:
    """Whether a term has a value where its columns have none: False for I(x > 0), and −1 for a code."""
    return bool(_COMPARISON.search(term) and not _HANDLES_MISSING.search(term))


def needs_all_categories(text: str, column: Any) -> bool:
    """Whether a categorical's unused levels matter: it gives its codes, or is only ever compared."""
    name = rf"""(?:Q\(['"]|`)?(?<!\w){re.escape(str(column))}(?!\w)(?:['"]\)|`)?"""
    compared = rf"{name}\s*(?:[<>]|\.(?:between|[lg][te])\()|[<>]=?\s*{name}"
    return bool(re.search(rf"{name}\.cat\.", text)) or not mentions(re.sub(compared, "", text), column)


def _operations(term: str) -> set[str]:
    """Return the functions, attributes, subscripts and matrix products in a term."""
    code = re.sub(r"(?<![\w.])np\.", "", _QUOTED.sub("''", term))
    return set(re.findall(r"[^\W\d]\w*(?=\s*\()|(?<=\.)[^\W\d]\w*|[@\[]", code))


def is_elementwise(term: str, outside: Container[str]) -> bool:
    """Whether a term is surely made of its own row alone. ``outside`` names the caller's variables."""
    return _operations(term) <= _ELEMENTWISE and not any(name in outside for name in variables(term) - {"np"})


def is_lag(term: str) -> bool:
    """Whether a term reaches other rows only as a lag in time or space, with no statistic of the sample."""
    reaching = _operations(term) - _ELEMENTWISE - _BESIDE_LAGS
    return bool(reaching) and reaching <= _LAGS | {"@"}
