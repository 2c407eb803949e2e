"""Settle which regressors are endogenous, and which of the outside instruments add something."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from messreg._warnings import warn
from messreg.estimators.instrumental.given import Instruments
from messreg.estimators.problem import Problem
from messreg.inputs.design import dependence, named_columns
from messreg.inputs.formulas.text import is_lag
from messreg.inputs.instruments import Outside
from messreg.weights.ids import some

if TYPE_CHECKING:
    from messreg.specification.core import Specification


def choose_instruments(spec: Specification, endogenous: Any, outside: Outside | None) -> None:
    """Record the endogenous regressors and their instruments, or say why they give no estimate."""
    about, own = spec.about, _own_endogenous(spec, endogenous)
    if not own and outside is None:
        return
    if "M" in about.counts:
        raise ValueError(
            "A model with endogenous regressors or instruments takes no M: two-stage least squares says "
            "nothing of the errors' parameters. Leave M out; the estimate allows for spatially correlated "
            "errors, and so does fit(cov_type='hac')."
        )
    if not own and "W" not in about.counts:
        raise ValueError("There is nothing to instrument. Name regressors with endogenous=, or pass W.")
    names = [about.x_names[j] for j in own]
    if outside is None:
        raise ValueError(f"Too few instruments: {some(names)} need instruments=, at least one for each.")
    places = [*own, *(len(about.x_names) + at for at, j in enumerate(about.lagged) if j in own)]
    values = outside.values[spec.data.sample.rows]
    useful = _useful(spec, places, Outside(values, outside.terms))
    if useful.sum() < max(len(own), 1):
        idle = list(dict.fromkeys(np.array(outside.terms)[~useful].tolist()))
        raise ValueError(
            f"Too few instruments: {useful.sum()} for {some(names) if names else 'the spatial lag'}. Each "
            "endogenous regressor needs an instrument of its own from outside the model."
            + f" {some(idle)} add nothing to the exogenous regressors and the other instruments."
            * bool(idle)
        )
    terms = list(dict.fromkeys(np.array(outside.terms)[useful].tolist()))
    spec.about = replace(about, endogenous=places, instruments=terms)
    spec.observations = replace(spec.data, instruments=values[:, useful])
    _check_relatives(spec, names)


def instruments_of(spec: Specification, problem: Problem) -> Instruments:
    """Return what the model says of endogeneity, in the order of its problem."""
    if (outside := spec.data.instruments) is None:
        return Instruments()
    places = spec.about.endogenous
    is_lagged = max(places, default=-1) >= len(spec.about.x_names)
    return Instruments(
        outside[spec.problem_order], places, (spec.durbin_matrix(problem.system),) if is_lagged else ()
    )


def _own_endogenous(spec: Specification, endogenous: Any) -> list[int]:
    """Return the places of the regressors that are named, or numbered. Their lags go without saying."""
    about = spec.about
    if endogenous is None:
        return []
    given = list(endogenous) if pd.api.types.is_list_like(endogenous) else [endogenous]
    if not all(isinstance(name, str) or pd.api.types.is_integer(name) for name in given):
        raise TypeError(f"endogenous must be a list of the regressors' names, not {some(given, 3)}.")
    numbered = dict(enumerate(about.given_names))
    given = [numbered.get(name, name) for name in given]
    given = [name for name in given if name in about.x_names or name not in [f"W_{own}" for own in given]]
    return named_columns("endogenous", given, about.x_names, spec.formula.terms if spec.formula else {})


def _useful(spec: Specification, endogenous: list[int], outside: Outside) -> Any:
    """Return which instruments add to the exogenous regressors, having refused those that cannot be any."""
    exogenous, terms = np.delete(spec.design, endogenous, axis=1), np.array(outside.terms)
    first, last = exogenous.shape[1], exogenous.shape[1] + len(terms)
    whole = np.column_stack([exogenous, outside.values, spec.design[:, endogenous], spec.data.y])
    absorbed, dependent, triangle = dependence(whole, spec.effects.centre)
    if gone := [term for term in dict.fromkeys(outside.terms) if absorbed[first:last][terms == term].all()]:
        if not spec.about.effects:
            raise ValueError(f"The instruments {some(gone)} are 0 in every row used. Drop them.")
        raise ValueError(
            f"The fixed effects absorb the instruments {some(gone)}, so nothing of them is left to move a "
            "regressor. Use instruments that vary within units and periods, or choose other effects."
        )
    names = np.array([*(spec.about.regressors[j] for j in endogenous), spec.about.y_name])
    is_spanned = (np.linalg.norm(triangle[last:, last:], axis=0) < 1e-9) & ~absorbed[last:]
    if is_spanned.any() and last < len(whole):
        raise ValueError(
            f"The instruments and the exogenous regressors give {some(names[is_spanned])} exactly, and what "
            "is endogenous cannot be its own instrument. Take it out of instruments."
        )
    return ~dependent[first:last]


def _check_relatives(spec: Specification, endogenous: list[str]) -> None:
    """Warn of a power or an interaction of an endogenous regressor that is taken to be exogenous."""
    formula = spec.formula
    if formula is None:
        return
    sources = [formula.reads(term) for term, own in formula.terms.items() if set(own) & set(endogenous)]
    if relatives := [
        term
        for term, own in formula.terms.items()
        if not set(own) & set(endogenous)
        and set(own) & set(spec.about.x_names)
        and not is_lag(formula.without_lags(term))
        and any(source and {(name, 0) for name in source} <= formula.reach(term) for source in sources)
    ]:
        warn(
            f"The terms {some(relatives)} are made from an endogenous regressor, yet count as exogenous and "
            "as instruments, which would bias the fit. Name them in endogenous too, and instrument them."
        )
