"""The processes that the studies draw from.

Each function returns a `Design` that draws its regressors and effects anew with every sample, so that no
figure rests on one lucky set of them. The weights stay fixed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from messreg import MESDPS, SDPD, FEMESSPanel, SimilaritySAR, Weights
from messreg.simulation import Design

Params = dict[str, float]


def grid(n: int, rook: bool) -> Weights:
    """Return rook or queen contiguity on a square of n cells."""
    side = round(n**0.5)
    return Weights.lattice(side, side, rook=rook)


def nearest(n: int, k: int) -> Weights:
    """Return the k nearest neighbours among n points of the unit square, the same points for every k."""
    return Weights.knn(np.random.default_rng(n).random((n, 2)), k)


def _panel(n: int, waves: int) -> pd.DataFrame:
    return pd.DataFrame(index=pd.MultiIndex.from_product([range(n), range(waves)], names=["unit", "wave"]))


def _sample(build: Callable[..., Any], x: pd.DataFrame, params: Params, rng: Any, **options: Any) -> Any:
    """Return the model on an outcome drawn for these regressors."""
    return Design(build(pd.Series(0.0, x.index), x), params, **options).draw(rng)


def mesdps(params: Params, n: int, random_start: bool, **weights: Weights) -> Design:
    """Return Ye Yang's design with T = 3, starting from 0 or from standard normal draws."""
    return Design(partial(_draw_mesdps, partial(MESDPS, **weights), params, n, random_start), params)


def _draw_mesdps(build: Callable[..., Any], params: Params, n: int, random_start: bool, rng: Any) -> Any:
    x = _panel(n, 4).assign(x=rng.normal(0, 2, 4 * n))
    effects = np.repeat(10 + rng.random(n) + rng.standard_normal(n), 4)
    initial = np.repeat(rng.standard_normal(n), 4) if random_start else 0
    return _sample(build, x, params, rng, effects=effects, initial=initial)


def sdpd(params: Params, n: int) -> Design:
    """Return Zhenlin Yang's design for the full model with T = 3, after five unseen periods."""
    queen = grid(n, rook=False)
    build = partial(SDPD, W=queen, W_lag=queen, M=queen)
    return Design(partial(_draw_sdpd, build, params, n), params)


def _draw_sdpd(build: Callable[..., Any], params: Params, n: int, rng: Any) -> Any:
    unseen, waves = 5, 9
    shocks = rng.normal(0, 3, (n, waves))
    arma = shocks.copy()
    for t in range(1, waves):
        arma[:, t] += 0.5 * arma[:, t - 1] + 0.5 * shocks[:, t - 1]
    values = (rng.standard_normal(n) + shocks.mean(axis=1))[:, None] + 0.01 * np.arange(waves) + arma
    effects = np.repeat(values.mean(axis=1) + rng.standard_normal(n), waves)
    x = _panel(n, waves).assign(x=values.ravel())
    # burn_in would hold the regressor still, so the unseen periods are drawn as waves and then cut.
    y = build(pd.Series(0.0, x.index), x).simulate(params, seed=rng, effects=effects, initial=0)
    seen = x.index.get_level_values("wave") >= unseen
    return build(y[seen], x[seen])


def unbalanced(params: Params, n: int, unequal: bool) -> Design:
    """Return Yang, Doğan and Taşpınar's design with T = 3, W rook and M queen, and 5% of the rows missing."""
    build = partial(FEMESSPanel, W=grid(n, rook=True), M=grid(n, rook=False), holes="absent")
    return Design(partial(_draw_unbalanced, build, params, n, unequal), params)


def _draw_unbalanced(build: Callable[..., Any], params: Params, n: int, unequal: bool, rng: Any) -> Any:
    x = _panel(n, 3).assign(x1=rng.standard_normal(3 * n), x2=rng.standard_normal(3 * n))
    x = x.drop(x.index[rng.choice(3 * n, round(0.15 * n), replace=False)])
    unit, wave = (x.index.get_level_values(level).to_numpy() for level in (0, 1))
    effects = rng.standard_normal(n)[unit] + rng.standard_normal(3)[wave]
    variances = 1 - 0.8**2 + 1.5 * (unit + 1) * (wave + 1) / (3 * n) if unequal else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no neighbours")  # The gaps now and then cut off a corner.
        return _sample(build, x, params, rng, effects=effects, variances=variances)


def panel(build: Callable[..., Any], params: Params, W: Weights, waves: int, **options: Any) -> Design:
    """Return a static or dynamic panel with one normal regressor; the options are `_draw_panel`'s."""
    return Design(partial(_draw_panel, partial(build, W=W), params, W.ids, waves, **options), params)


def autoregression(shocks: Any, persistence: float) -> Any:
    """Return a stationary AR(1) series for each unit, of the same variance as its shocks."""
    series = shocks.copy()
    for t in range(1, series.shape[1]):
        series[:, t] = persistence * series[:, t - 1] + np.sqrt(1 - persistence**2) * shocks[:, t]
    return series.ravel()


def _draw_panel(
    build: Callable[..., Any],
    params: Params,
    units: Any,
    waves: int,
    rng: Any,
    *,
    errors: str = "normal",
    persistence: float = 0.0,
    spreads: Any = 1.0,
    unit_spread: float = 1.0,
    holes: str | None = None,
) -> Any:
    """Return the model on a sample.

    ``persistence`` is the autocorrelation of the regressor and of normal errors. ``spreads`` is each wave's
    standard deviation, and ``unit_spread`` that of the unit effects. With ``holes``, a tenth of the rows are
    dropped after the whole panel is drawn.
    """
    n = len(units)
    index = pd.MultiIndex.from_product([units, range(waves)], names=["unit", "wave"])
    x = pd.DataFrame({"x": autoregression(rng.standard_normal((n, waves)), persistence)}, index)
    model = build(pd.Series(0.0, index), x)
    effects = rng.normal(0, unit_spread, (n, 1)) + (model.effects == "both") * rng.standard_normal(waves)
    options: dict[str, Any] = {"initial": 0, "burn_in": 20} if isinstance(model, MESDPS | SDPD) else {}
    if persistence:
        options["errors"] = autoregression(rng.standard_normal((n, waves)), persistence)
    else:
        options.update(errors=errors, variances=(np.ones((n, waves)) * np.square(spreads)).ravel())
    y = model.simulate(params, seed=rng, effects=effects.ravel(), **options)
    if holes is None:
        return build(y, x)
    seen = rng.permutation(n * waves) >= round(0.1 * n * waves)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no neighbours")
        return build(y[seen], x[seen], holes=holes)


def cross_section(model: type, params: Params, W: Weights, M: Weights | None, errors: str) -> Design:
    """Return a design with a normal and a uniform regressor.

    ``errors`` is a kind that ``simulate`` takes, or "unequal": normal, with variances that grow with the
    first regressor and with the weight that the other units give to a unit.
    """
    return Design(partial(_draw_cross_section, partial(model, W=W, M=M), params, W, errors), params)


def _draw_cross_section(build: Callable[..., Any], params: Params, W: Weights, errors: str, rng: Any) -> Any:
    n = W.sparse.shape[0]
    x = pd.DataFrame({"const": 1.0, "x1": rng.standard_normal(n), "x2": rng.random(n)})
    if errors != "unequal":
        return _sample(build, x, params, rng, errors=errors)
    variances = (0.1 + np.ravel(W.sparse.sum(axis=0))) * np.exp(0.5 * x["x1"])
    return _sample(build, x, params, rng, variances=variances / variances.mean())


def similarity(params: Params, n: int, span: float) -> Design:
    """Return a design with one normal regressor and one characteristic, uniform between 0 and ``span``."""
    return Design(partial(_draw_similarity, params, n, span), params)


def _draw_similarity(params: Params, n: int, span: float, rng: Any) -> Any:
    x = pd.DataFrame({"const": 1.0, "x": rng.standard_normal(n)})
    build = partial(SimilaritySAR, similarity=pd.DataFrame({"z": rng.uniform(0, span, n)}))
    return _sample(build, x, params, rng)
