"""The coverage of a cross-section's intervals when a fifth of the outcomes are unrecorded."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from messreg import MESS, SAR, Weights
from messreg.simulation import Design
from validation import designs, tables
from validation.experiment import Experiment

_PARAMS = {SAR: {"rho": 0.5}, MESS: {"alpha": -0.7}}


def _draw(whole: Design, model: type, W: Weights, holes: str, rng: Any) -> Any:
    drawn = whole.draw(rng)
    y, x = drawn.data.orig_endog.copy(), drawn.data.orig_exog
    y.iloc[rng.choice(len(y), len(y) // 5, replace=False)] = np.nan
    return model(y, x, W=W, holes=holes)


def unrecorded() -> list[Experiment]:
    """Return both models, with the holes taken as unobserved and, wrongly, as absent."""
    W, experiments = designs.grid(100, rook=True), []
    cases = [
        ("unobserved", "gamma", "m", ""),
        ("unobserved", "unequal", "robust_m", ", unequal variances"),
        ("absent", "gamma", "qml", ""),
    ]
    for model, spatial in _PARAMS.items():
        params = {"const": 5.0, "x1": 1.0, "x2": 1.0, **spatial, "sigma2": 1.0}
        for holes, errors, estimator, remark in cases:
            whole = designs.cross_section(model, params, W, None, errors)
            experiments.append(
                Experiment(
                    f"unrecorded-{holes}-{errors}-{model.__name__.lower()}",
                    f'{model.__name__}, `"{holes}"`{remark}',
                    Design(partial(_draw, whole, model, W, holes), params),
                    (estimator,),
                    (estimator,),
                    band=(0.91, 0.97),
                    draws=600,
                )
            )
    return experiments


STUDIES = {"unrecorded": (unrecorded, partial(tables.coverage, with_bias=True))}
