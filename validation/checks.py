"""The size and the power of `diagnostics()` under each kind of effects, and GMM's small samples."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from messreg import MESS, SAR, SDPD, FESARPanel, RESARPanel, Weights, datasets
from messreg.simulation import Design
from validation import designs, tables
from validation.experiment import Events, Experiment

_STATIC = {"x1": 1.0, "x2": 1.0, "rho": 0.4, "phi": 2.0, "sigma2": 1.0}
_DYNAMIC = {**_STATIC, "rho": 0.5, "lambda1": 0.4, "lambda2": -0.2}
_SIZE, _POWER = (0.025, 0.075), (0.5, 1)


def draw(
    model: type,
    W: Weights,
    waves: int,
    keywords: dict[str, Any],
    rng: Any,
    *,
    group: int = 4,
    missing: float = 0.0,
    persistence: float = 0.0,
    unequal: bool = False,
    feedback: float = 0.0,
    loadings: str | None = None,
) -> Any:
    """Return a model with ρ = 0.4, two regressors and skewed errors, on a fresh sample.

    ``group`` is the mean size of the groups `g`, which are runs of neighbours; ``missing`` the share of
    outcomes lost. ``persistence`` is the autocorrelation of the errors, and ``unequal`` gives each unit its
    own variance. ``feedback`` is the first regressor's slope on last period's error. ``loadings`` puts a
    factor in place of the period effects, with loadings of the errors' spread that are "independent",
    "alike" among neighbours, or "shared" with the first regressor.
    """
    n, unseen = W.n, 10 * (model is SDPD)
    shape, identity = (n, waves + unseen), sparse.eye_array(n, format="csc")
    weights = np.exp(rng.uniform(-2, 2, (n, 1)) + rng.uniform(-0.3, 0.3, shape))
    errors = designs.autoregression((rng.gamma(2, size=shape) - 2) / 2**0.5, persistence).reshape(shape)
    errors = errors / np.sqrt(weights if "var_weights" in keywords else weights[:, :1] ** (0.5 * unequal))
    x1, x2 = (designs.autoregression(rng.standard_normal(shape), 0.7).reshape(shape) for _ in range(2))
    x1[:, 1:] += feedback * errors[:, :-1]
    if loadings:
        own, factor = rng.standard_normal(n), designs.autoregression(rng.standard_normal((1, shape[1])), 0.5)
        own = spsolve(identity - 0.9 * W.sparse, own) if loadings == "alike" else own
        shock = (1 + (own - own.mean()) / own.std())[:, None] * factor
        errors, x1 = errors + shock, x1 + (loadings == "shared") * shock
    effects = keywords.get("effects", {FESARPanel: "both", SDPD: "entity"}.get(model))
    level = x1 + x2 + errors + (effects in ("time", "both") and not loadings) * rng.standard_normal(shape[1])
    level += (effects in ("entity", "both") or model is RESARPanel) * rng.gamma(2, size=(n, 1))
    solve, y = sparse.linalg.factorized(sparse.csc_array(identity - 0.4 * W.sparse)), np.zeros(shape)
    for t in range(shape[1]):
        y[:, t] = solve(level[:, t] + (model is SDPD) * (0.5 * y[:, t - 1] - 0.2 * W.sparse @ y[:, t - 1]))
    y[rng.random(shape) < missing] = np.nan
    columns = {"y": y, "x1": x1, "x2": x2, "w": weights}
    data = pd.DataFrame({name: values[:, unseen:].ravel() for name, values in columns.items()})
    groups = np.sort(rng.integers(0, n // group, n))
    data = data.assign(id=np.repeat(W.ids, waves), t=np.tile(range(waves), n), g=np.repeat(groups, waves))
    ids = {"entity": "id", **({"time": "t"} if waves > 1 else {})}
    matrices = dict.fromkeys(("W", "W_lag")[: 1 + (model is SDPD)], W)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of rows that are dropped, and of groups of one.
        return model.from_formula("y ~ x1 + x2", data, **matrices, **ids, **keywords)


def _rejections(model: Any) -> Events:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The advice on standard errors, which are not used.
        res = model.fit()
    pvalues = res.diagnostics()["pvalue"] if res.converged else {}
    return {("default", test): pvalue < 0.05 for test, pvalue in pvalues.items()}


def _experiment(
    name: str, title: str, model: type, waves: int, keywords: Any = None, draws: int = 400, **options: Any
) -> Experiment:
    """Return a panel of the 48 states, or a cross-section of 100 cells. The options are `draw`'s."""
    W = datasets.load_munnell().weights if waves > 1 else designs.grid(100, rook=True)
    sample, truth = (
        partial(draw, model, W, waves, keywords or {}, **options),
        _DYNAMIC if model is SDPD else _STATIC,
    )
    params = {name: truth.get(name, 0.0) for name in sample(np.random.default_rng(0)).data.param_names}
    band = _POWER if {"loadings", "feedback"} & set(options) else _SIZE
    return Experiment(
        f"checks-{name}", title, Design(sample, params), band=band, draws=draws, events=_rejections
    )


def durbin_sizes() -> list[Experiment]:
    """Return draws from Durbin models as fitted to Columbus, where the spatial test all but repeats ρ's."""
    columbus, experiments = datasets.load_columbus(), []
    for kind in (SAR, MESS):
        model = kind.from_formula(
            "CRIME ~ INC + HOVAL", columbus.data, W=columbus.weights, entity="POLYID", durbin=True
        )
        name, design = kind.__name__, Design(model, model.fit().params.to_dict())
        experiments.append(
            Experiment(
                f"checks-durbin-{name.lower()}", f"{name}, Durbin", design, band=_SIZE, events=_rejections
            )
        )
    return experiments


def effect_sizes() -> list[Experiment]:
    """Return correct models, with each kind of effects."""
    both, entity = {"effects": "both"}, {"effects": "entity"}
    return [
        _experiment("groups", "SAR, groups of four", SAR, 1, {"absorb": "g"}),
        _experiment("holes", "SAR, holes", SAR, 1, {"holes": "unobserved"}, missing=0.2),
        _experiment("two-way", "FESARPanel, 10 periods", FESARPanel, 10),
        _experiment("trends", "FESARPanel, unit trends", FESARPanel, 7, {"absorb": "C(id):t", **entity}),
        _experiment("regions", "FESARPanel, region by year", FESARPanel, 5, {"absorb": "C(g):C(t)"}),
        _experiment("weights", "FESARPanel, weights", FESARPanel, 5, {"var_weights": "w", **entity}),
        _experiment("factors", "FESARPanel, common factors", FESARPanel, 12, {"common_factors": True}),
        _experiment("pooled", "FESARPanel, pooled", FESARPanel, 5, {"effects": None}),
        _experiment("random", "RESARPanel", RESARPanel, 5),
        _experiment("dynamic", 'SDPD, `"both"`', SDPD, 8, both),
        _experiment("lags", "SDPD, two lags", SDPD, 7, {"lags": 2}),
        _experiment("instruments", "SDPD, `2sls`", SDPD, 7, {"predetermined": ["x1"]}),
    ]


def _only(test: str, model: Any) -> Events:
    return {key: found for key, found in _rejections(model).items() if key[1] == test}


def power() -> list[Experiment]:
    """Return a factor, feedback, and errors that the test for factors must not mistake for one."""
    kinds = {"independent": "independent", "alike": "alike among neighbours", "shared": "shared with x"}
    factors = [
        _experiment(
            "persistent", "no factor; AR(1), unequal variances", FESARPanel, 10, persistence=0.8, unequal=True
        ),
        *(
            _experiment(f"loadings-{kind}", f"loadings {title}", FESARPanel, 10, draws=100, loadings=kind)
            for kind, title in kinds.items()
        ),
    ]
    feedback = _experiment(
        "feedback", "x responds by 0.2 to the last error", SDPD, 6, draws=100, feedback=0.2
    )
    return [
        *(replace(experiment, events=partial(_only, "common_factors")) for experiment in factors),
        replace(feedback, events=partial(_only, "feedback")),
    ]


def small_gmm() -> list[Experiment]:
    """Return a MESS of 35 units with seven regressors, for which both GMM estimators have a note."""
    x = pd.DataFrame(np.random.default_rng(0).standard_normal((35, 7))).add_prefix("x").assign(x0=1.0)
    model = MESS(x["x1"] ** 2, x, W=designs.nearest(35, 5))
    design = Design(model, {**dict.fromkeys(x, 1.0), "alpha": -0.5, "sigma2": 1.0})
    estimators = ("qml", "gmm", "robust_m", "robust_gmm")
    return [Experiment("gmm-small", "MESS, n = 35", design, estimators, estimators, draws=400)]


STUDIES = {
    **{study.__name__: (study, tables.sizes) for study in (durbin_sizes, effect_sizes, power)},
    "small_gmm": (small_gmm, tables.coverage),
}
