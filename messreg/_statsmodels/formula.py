"""One face for statsmodels' two formula engines, patsy and formulaic."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula
from statsmodels.base.model import Model

from messreg._typing import Array

ENGINES = ("patsy", "formulaic")
# The columns in which a frame may give each row's unit and period. The engines do not see them.
CELL = ("messreg_unit", "messreg_period")
_cells: ContextVar[pd.DataFrame | None] = ContextVar("cells", default=None)


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be evaluated on the data."""


@contextmanager
def _one_error_type(preface: str = "") -> Iterator[None]:
    """Give both engines' errors one type. The log of 0 or less is reported later, by row."""
    with np.errstate(divide="ignore", invalid="ignore"):
        try:
            yield
        except Exception as error:
            if type(error).__module__.partition(".")[0] not in ENGINES:
                raise
            raise FormulaError(f"{preface}{error}") from error


@contextmanager
def _evaluating(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield a frame for the engines. patsy keeps a formula's functions, so they must look up the rows."""
    has_cells = CELL[0] in frame
    token = _cells.set(frame[list(CELL)] if has_cells else None)
    try:
        yield (frame.drop(columns=list(CELL)) if has_cells else frame).reset_index(drop=True)
    finally:
        _cells.reset(token)


def current_cells() -> pd.DataFrame:
    """Return the unit and the period of the rows that a formula is being evaluated on."""
    if (cells := _cells.get()) is None:
        raise ValueError("The rows have no units and periods for lag() and diff() to follow.")
    return cells


@contextmanager
def using_engine(engine: str | None) -> Iterator[None]:
    """Switch engines for a while: statsmodels takes the choice only from a global option, new in 0.15."""
    options: Any = getattr(statsmodels.formula, "options", None)
    before = getattr(options, "formula_engine", "patsy")
    if engine in (None, before):
        yield
        return
    try:
        options.formula_engine = engine
    except (AttributeError, ValueError):
        raise FormulaError(f"It needs statsmodels 0.15 or later, with {engine} installed.") from None
    try:
        yield
    finally:
        options.formula_engine = before


class Evaluation(Model):
    """Receives what statsmodels makes of a formula: a model's constructor is its one public way out."""

    _formula_max_endog = None

    def __init__(self, endog: Any, exog: Any, **kwargs: Any) -> None:
        # from_formula attaches the frame to this.
        self.data = Evaluation.__new__(Evaluation)
        self.outcome, self.design, self.missing = endog, exog, kwargs.get("missing_idx")
        # statsmodels 0.15 renamed it.
        self.spec = kwargs.get("model_spec", kwargs.get("design_info"))

    def spread(self, values: Any, rows: int) -> Array:
        """Put back, as NaN, the rows that statsmodels dropped without a word."""
        values = np.asarray(values, dtype=float)
        if self.missing is None:
            return values
        whole = np.full((rows, values.shape[1]), np.nan)
        whole[~np.asarray(self.missing, dtype=bool)] = values
        return whole


def evaluate(text: str, frame: pd.DataFrame, names: Mapping[str, Any]) -> Evaluation:
    """Evaluate a formula on a frame and some other variables, learning its categories and means."""
    # A frame of its own is the one way to hand a namespace to every version of statsmodels.
    with _one_error_type(), _evaluating(frame) as frame:
        scope = {"np": np, **names, "_messreg_call": (Evaluation.from_formula, text, frame)}
        try:
            return eval("_messreg_call[0](*_messreg_call[1:])", scope)
        finally:
            del scope["_messreg_call"]


def engine_of(spec: Any) -> str:
    """Return the engine that made a description of a design."""
    return "patsy" if isinstance(spec, patsy.DesignInfo) else "formulaic"


def term_slices(spec: Any) -> dict[str, slice]:
    """Return where each term's columns are. formulaic calls the intercept "1", and has no term names."""
    slices = getattr(spec, "term_name_slices", None) or spec.term_slices
    return {"Intercept" if str(term) == "1" else str(term): at for term, at in slices.items()}


def categorical_terms(spec: Any) -> list[str]:
    """Return the terms that are one categorical factor."""
    if engine_of(spec) == "patsy":
        factors = [factor for factor, info in spec.factor_infos.items() if info.type == "categorical"]
    else:
        factors = list(spec.factor_contrasts)
    terms = zip(term_slices(spec), spec.terms, strict=True)
    return [name for name, term in terms if len(term.factors) == 1 and term.factors[0] in factors]


def build(spec: Any, frame: pd.DataFrame, names: Mapping[str, Any], term: str | None = None) -> Array:
    """Return a design, or one term of it, on other rows, with NaN in those that the engines would drop."""
    is_patsy, preface = engine_of(spec) == "patsy", "The formula cannot be evaluated on the new data: "
    with _one_error_type(preface), warnings.catch_warnings(), _evaluating(frame) as frame:
        if term is not None:
            spec = spec.subset([term if is_patsy else spec.terms[list(term_slices(spec)).index(term)]])
        if is_patsy:
            built = patsy.build_design_matrices([spec], frame, return_type="dataframe")[0]
        else:
            # formulaic only warns of a category that the fit did not have, and codes it as the reference.
            warnings.simplefilter("error", sys.modules["formulaic.errors"].DataMismatchWarning)
            built = spec.get_model_matrix(frame, context={"np": np, **names})
    return np.array(pd.DataFrame(built).reindex(frame.index), dtype=float)
