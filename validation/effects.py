"""The coverage of intervals with absorbed effects, weights, common factors and random effects."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from messreg import SAR, SDPD, FESARPanel, REMESSPanel, RESARPanel, Weights, datasets, hausman
from messreg.simulation import Design
from validation import designs, tables
from validation.experiment import Events, Experiment

_IDS = {"entity": "state", "time": "year"}
_CLUSTERED = {"m": {"cov_type": "cluster"}, "robust_m": {"estimator": "robust_m"}}
_TRUTH = {"x": 1.0, "rho": 0.4, "sigma2": 1.0}


def _states(years: int, seed: Any = 0) -> tuple[pd.DataFrame, Weights]:
    """Return the 48 states with their census regions and borders, a normal regressor, and any outcome."""
    munnell, rng = datasets.load_munnell(), np.random.default_rng(seed)
    data = munnell.data.query("year == 1970")[["state", "region"]].merge(
        pd.DataFrame({"year": range(years)}), "cross"
    )
    return data.assign(x=rng.standard_normal(len(data)), y=rng.standard_normal(len(data))), munnell.weights


def _fixed(model: Any, truth: dict[str, float], **options: Any) -> Design:
    """Return a design on a model's own regressors, in which any dummies have a coefficient of 0."""
    return Design(model, {name: truth.get(name, 0.0) for name in model.data.param_names}, **options)


def absorbed() -> list[Experiment]:
    """Return three kinds of effects, each absorbed and then written among the regressors."""
    (short, borders), long = _states(6), _states(11)[0]
    rng, grid = np.random.default_rng(0), designs.grid(400, rook=False)
    cells = pd.DataFrame({"cell": grid.ids, "x": rng.standard_normal(400), "y": rng.standard_normal(400)})
    cells["town"] = np.arange(400) // 40 * 10 + np.arange(400) % 20 // 2
    dynamic = {"x": 1.0, "rho": 0.5, "lambda1": 0.3, "sigma2": 1.0}
    cases = [
        ("regions", "48 states, 6 years, region by year", FESARPanel, short, "C(region):C(year)", _TRUTH, {}),
        (
            "trends",
            "`SDPD`, 48 states, 11 years, a trend each",
            SDPD,
            long,
            "C(state):year",
            dynamic,
            {"burn_in": 20},
        ),
        ("towns", "`SAR`, 400 cells in towns of 4", SAR, cells, "C(town)", _TRUTH, {}),
    ]
    experiments = []
    for stem, title, kind, data, term, truth, options in cases:
        keywords = {"W": grid, "entity": "cell"} if kind is SAR else {"W": borders, **_IDS}
        estimators = {name: {"estimator": name} for name in ("m", "robust_m")}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fixed effects absorb part|.*amount to period dummies")
            written = kind.from_formula(f"y ~ x + {term}", data, **keywords)
        model, plain = kind.from_formula("y ~ x", data, absorb=term, **keywords), {"m": {"estimator": "m"}}
        experiments += [
            Experiment(
                f"absorbed-{stem}",
                f"{title}, absorbed",
                _fixed(model, truth, **options),
                estimators,
                tuple(estimators),
                band=(0.91, 0.97),
                draws=500 if kind is SAR else 1000,
            ),
            Experiment(
                f"dummies-{stem}",
                "the same, as regressors",
                _fixed(written, truth, **options),
                plain,
                ("m",),
                band=(0.91, 0.97),
                draws=300,
            ),
        ]
    return experiments


def weighted() -> list[Experiment]:
    """Return a cross-section and a panel whose variance weights span a factor of 100."""
    (data, borders), rng, grid = _states(6), np.random.default_rng(1), designs.grid(225, rook=True)
    size = np.repeat(10 ** rng.uniform(-0.9, 0.9, 48), 6)
    data["people"] = size * 10 ** rng.uniform(-0.1, 0.1, len(data))
    cells = pd.DataFrame({"cell": grid.ids, "people": 10 ** rng.uniform(-1, 1, 225)})
    cells = cells.assign(x=rng.standard_normal(225), y=rng.standard_normal(225))
    models = {
        "sar": (
            "`SAR`, 225 cells",
            SAR.from_formula("y ~ x", cells, W=grid, entity="cell", var_weights="people"),
        ),
        "panel": (
            "48 states, 6 years",
            FESARPanel.from_formula("y ~ x", data, W=borders, var_weights="people", **_IDS),
        ),
    }
    return [
        Experiment(
            f"weighted-{stem}",
            title,
            _fixed(model, _TRUTH, errors="gamma"),
            ("m", "robust_m"),
            ("m", "robust_m"),
        )
        for stem, (title, model) in models.items()
    ]


def _with_factors(count: int, common_factors: bool, rng: Any) -> Any:
    """Return the states under shocks whose loadings are alike among neighbours, and that move x too."""
    data, borders = _states(20, rng)
    order = borders.ids.get_indexer(data.state[::20])
    lag = borders.sparse[order][:, order].toarray()
    loadings = np.linalg.solve(np.eye(48) - 0.8 * lag, rng.standard_normal((48, 2 * count)))
    loadings = 1 + 0.7 * (loadings - loadings.mean(axis=0)) / loadings.std(axis=0)
    shocks = rng.standard_normal((count, 20))
    # The regressor's mean loadings differ from the outcome's, so the two means span two factors.
    x = data.x.to_numpy().reshape(48, 20) + (loadings[:, count:] * [1, -1][:count]) @ shocks
    y = np.linalg.solve(
        np.eye(48) - 0.4 * lag, x + loadings[:, :count] @ shocks + data.y.to_numpy().reshape(48, 20)
    )
    data = data.assign(x=x.ravel(), y=y.ravel())
    return FESARPanel.from_formula("y ~ x", data, W=borders, common_factors=common_factors, **_IDS)


def factors() -> list[Experiment]:
    """Return the states over 20 years with none, one and two common factors."""
    return [
        Experiment(
            f"factors-{count}-{'loadings' if loadings else 'two-way'}",
            f"{count} factor{'s' * (count != 1)}, "
            f"{'`common_factors=True`' if loadings else 'two-way effects'}",
            Design(partial(_with_factors, count, loadings), _TRUTH),
            {"m": _CLUSTERED["m"]},
            ("m",),
            band=(0.90, 0.97),
            draws=600 if loadings else 300,
        )
        for count, loadings in [(0, True), (1, True), (1, False), (2, True), (2, False)]
    ]


def random() -> list[Experiment]:
    """Return random effects that are skewed, as the errors are, in a balanced panel and an unbalanced one."""
    rng, grid = np.random.default_rng(2), designs.grid(100, rook=False)
    data = pd.MultiIndex.from_product([grid.ids, range(5)], names=["state", "year"]).to_frame(index=False)
    data = data.assign(
        x=rng.standard_normal(500),
        y=rng.standard_normal(500),
        coast=np.repeat(rng.random(100) < 0.4, 5) * 1.0,
    )
    truth, formula = (
        {"Intercept": 1.0, "x": 1.0, "coast": 0.5, "rho": 0.4, "alpha": -0.5, "phi": 1.0, "sigma2": 1.0},
        "y ~ x + coast",
    )
    models = {
        "balanced": RESARPanel.from_formula(formula, data, W=grid, **_IDS),
        "unbalanced": REMESSPanel.from_formula(
            formula, data.sample(frac=0.85, random_state=0), W=grid, effects="time", holes="absent", **_IDS
        ),
    }
    return [
        Experiment(
            f"random-{stem}",
            f"`{type(model).__name__}`, 100 units, 5 periods, {stem}",
            _fixed(model, truth, errors="gamma"),
            ("m",),
            ("m",),
            draws=2000,
        )
        for stem, model in models.items()
    ]


def _for_hausman(persistence: float, related: float, rng: Any) -> Any:
    """Return random effects on the states; ``related`` is the correlation of the effects with x's level."""
    data, borders = _states(6, rng)
    level, other = np.repeat(rng.standard_normal((2, 48)), 6, axis=1)
    x, errors = (designs.autoregression(data[key].to_numpy().reshape(48, 6), persistence) for key in "xy")
    data = data.assign(x=x + level)
    model = RESARPanel.from_formula("y ~ x", data, W=borders, **_IDS)
    effects = related * level + np.sqrt(1 - related**2) * other
    y = model.simulate([0.0, 1.0, 0.4, 1.0, 1.0], effects=effects, errors=errors)
    return RESARPanel.from_formula("y ~ x", data.assign(y=y), W=borders, **_IDS)


def _rejects(model: Any) -> Events:
    ids = {"entity": model.entity, "time": model.time}
    fixed = FESARPanel(
        pd.Series(model.endog), pd.DataFrame({"x": model.exog[:, 1]}), model.W, effects="entity", **ids
    ).fit()
    random = model.fit()
    return (
        {("m", "hausman"): hausman(fixed, random).pvalue < 0.05}
        if fixed.converged and random.converged
        else {}
    )


def hausman_test() -> list[Experiment]:
    """Return the size of Hausman's test at the 5% level, and its power."""
    cases = [
        ("independent", "random effects are right", 0.0, 0.0),
        ("serial", "the same, errors with autocorrelation 0.7", 0.7, 0.0),
        ("power", "effects correlated 0.5 with the regressor's level", 0.0, 0.5),
    ]
    truth = {"Intercept": 0.0, "x": 1.0, "rho": 0.4, "phi": 1.0, "sigma2": 1.0}
    return [
        Experiment(
            f"hausman-{stem}",
            title,
            Design(partial(_for_hausman, persistence, related), truth),
            band=(0.0, 1.0 if related else 0.07),
            draws=200 if related else 500,
            events=_rejects,
        )
        for stem, title, persistence, related in cases
    ]


_WITH_BIAS = partial(tables.coverage, with_bias=True)
STUDIES = {
    **{study.__name__: (study, _WITH_BIAS) for study in (absorbed, weighted, factors, random)},
    "hausman": (hausman_test, tables.sizes),
}
