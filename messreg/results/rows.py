"""A fit's values for each of the user's rows, units and periods."""

from __future__ import annotations

import pandas as pd

from messreg._typing import Array
from messreg.fitting.record import Fit
from messreg.specification import holes


def by_row(fit: Fit, name: str) -> pd.Series | Array:
    """Return the "fittedvalues", "resid" or "wresid"."""
    spec, process = fit.spec, fit.process()
    values = process.errors() if name == "wresid" else process.mean(spec.rows)
    return spec.label(spec.rows.y - values if name == "resid" else values, fitted_only=True)


def imputed(fit: Fit) -> pd.Series:
    """Return the best linear predictor of each outcome that is all that its row lacks."""
    spec = fit.spec
    if not spec.description.is_unobserved:
        raise AttributeError("Only a model with holes='unobserved' has imputed outcomes.")
    fit.check_converged("imputed outcomes")
    rows, values = holes.imputed(spec, fit.params)
    return pd.Series(values, spec.data.index[spec.data.sample.rows[rows]], name=spec.description.y_name)


def fixed_effects(fit: Fit, which: str) -> pd.Series | None:
    """Return the "entity" or "time" effects, if the model has them."""
    spec = fit.spec
    if not spec.kind.is_panel:
        raise AttributeError(f"Only a panel model has {which}_effects.")
    if (
        spec.observations is None
        or which not in spec.description.effects.fixed + ["entity"] * spec.kind.is_random
    ):
        return None
    by_unit, by_period = fit.process().fixed_effects(
        spec.description.effects.entity, spec.description.effects.time
    )
    sample, name = spec.data.sample, spec.description.keys.get(which, which)
    if which == "time":
        assert sample.periods is not None
        return pd.Series(by_period, sample.periods[spec.description.lags :].rename(name), name="time_effects")
    order = pd.unique(sample.unit[spec.user_order])
    return pd.Series(by_unit[order], sample.units[order].rename(name), name="entity_effects")
