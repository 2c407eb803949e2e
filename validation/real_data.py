"""Fits to real data, beside Zhenlin Yang's Munnell tables and beside R."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np  # noqa: F401 (the formulas call it)
import pandas as pd
from statsmodels.formula.api import ols

from messreg import MESS, SAR, SDPD, Weights, datasets, spatial_diagnostics
from validation.tables import PRINTED, beside, markdown

_PRODUCTION = "np.log10(gsp) ~ np.log10(pcap) + np.log10(pc) + np.log10(emp) + unemp"
_YEARS = {"all": (1970, 1986), "last6": (1981, 1986), "first6": (1970, 1975)}
_TERMS = {"lambda1": "W", "lambda2": "W_lag", "lambda3": "M"}
_FUNCTIONS = {"lagmess": (MESS, "W"), "lagsarlm": (SAR, "W"), "errorsarlm": (SAR, "M")}
_RESPONSES = {"columbus": "CRIME", "elect80": "np.log(pc_turnout)", "house": "np.log(price)"}


def munnell() -> str:
    """Return each printed column's own-lag coefficient, and its largest difference in any coefficient."""
    dataset, rows = datasets.load_munnell(), {}
    for (model, years, estimator), printed in pd.read_csv(
        PRINTED / "munnell.csv", index_col=[0, 1, 2]
    ).iterrows():
        printed, (first, last) = printed.dropna(), _YEARS[years]
        weights = {key: dataset.weights for name, key in _TERMS.items() if name in printed}
        data = dataset.data[dataset.data["year"].between(first, last)]
        fit = SDPD.from_formula(_PRODUCTION, data, entity="state", time="year", **weights).fit(estimator)
        gap = abs(fit.params.drop("sigma2").to_numpy() - printed).max()
        cells = [beside(fit.params["rho"], printed["rho"], 4), f"{gap:.5f}"]
        rows.setdefault((model, f"{first}–{last}"), {})[estimator] = cells
    return "\n\n".join(
        markdown(
            ["model", "years", *(f"`{e}` {what}" for e in group for what in ("`rho`", "largest gap"))],
            [
                [*key, *(cell for e in group for cell in row[e])]
                for key, row in rows.items()
                if group[0] in row
            ],
        )
        for group in (("cqml", "m"), ("fqml",))
    )


def spatialreg(house: Path | None = None) -> str:
    """Return the differences from R. ``house`` holds house.csv and house.gal, which do not ship."""
    loaded = {"columbus": datasets.load_columbus(), "elect80": datasets.load_elect80()}
    samples = {
        name: (dataset.data, dataset.weights, dataset.data.columns[0]) for name, dataset in loaded.items()
    }
    if house is not None:
        samples["house"] = pd.read_csv(house / "house.csv"), Weights.read(house / "house.gal"), "id"
    figures = pd.read_csv(PRINTED / "spatialreg.csv", index_col="figure")
    rows = []
    for (name, function), group in figures.groupby(["data", "function"]):
        if name in samples and function in _FUNCTIONS:
            (data, weights, entity), (model, key) = samples[name], _FUNCTIONS[function]
            theirs = group["value"].drop("llf")
            formula = f"{_RESPONSES[name]} ~ {' + '.join(theirs.index[1:-1])}"
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*have no neighbours")  # R kept the islands too.
                fit = model.from_formula(formula, data, entity=entity, **{key: weights}).fit()
            spatial = beside(fit.params[theirs.index[-1]], theirs.iloc[-1], 6)
            gaps = (fit.params - theirs).abs().max(), abs(fit.llf - group["value"]["llf"])
            rows.append([name, f"`{function}`", spatial, *(f"{gap:.0e}" for gap in gaps)])
    fits = markdown(["data", "R function", "spatial parameter", "largest gap", "gap in log-likelihood"], rows)

    data, weights, entity = samples["columbus"]
    ours = spatial_diagnostics(ols("CRIME ~ INC + HOVAL", data).fit(), weights, data[entity])["statistic"]
    theirs = figures.loc[figures["function"] == "diagnostics", "value"]
    tests = [[f"`{name}`", beside(ours[name], value, 6)] for name, value in theirs.items()]
    return f"{fits}\n\n{markdown(['test on the Columbus OLS residuals', 'statistic'], tests)}"
