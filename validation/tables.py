"""Put our figures beside the printed ones, as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from validation.experiment import Experiment

PRINTED = Path(__file__).parent / "printed"
# The target for the share of the fits that converge.
_CONVERGENCE = (0.99, 1.0)
_UNCLAIMED = ["const", "Intercept", "phi", "sigma2"]
_HEADINGS = {"mean": "mean", "sd": "sd", "mean_se": "se"}
Results = Sequence[tuple[Experiment, pd.DataFrame]]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def beside(ours: float, printed: float, digits: int = 3) -> str:
    """Return our figure, with the printed one in brackets if there is one."""
    if np.isnan(ours):
        return ""
    text = f"{ours:.{digits}f}" if 10**-digits <= abs(ours) < 1e3 else f"{ours:.1e}"
    return text if np.isnan(printed) else f"{text} [{printed:.{digits}f}]"


def _replication(experiment: Experiment, table: pd.DataFrame) -> str:
    """Return a row for each parameter, with each estimator's mean, standard deviation and standard error."""
    printed = pd.read_csv(PRINTED / "monte_carlo.csv", index_col=["estimator", "parameter"])
    printed = printed[printed["block"] == experiment.block]
    estimators, names = (table.index.unique(level) for level in (0, 1))
    # CQML is there for its bias; its standard errors mean nothing.
    columns = [(e, c) for e in estimators for c in _HEADINGS if e != "cqml" or c == "mean"]
    rows = [
        [
            f"`{name}`",
            f"{table.loc[(estimators[0], name), 'true']:g}",
            *(beside(*(frame[c].get((e, name), np.nan) for frame in (table, printed))) for e, c in columns),
        ]
        for name in names.drop("const", errors="ignore")
    ]
    failed = ", ".join(f"`{e}` {table.loc[e, 'failed'].iloc[0]}" for e in estimators)
    header = ["parameter", "true", *(f"`{e}` {_HEADINGS[c]}" for e, c in columns)]
    return f"**{experiment.title}.** Failed fits: {failed}.\n\n{markdown(header, rows)}"


def replications(results: Results) -> str:
    """Return a table for each experiment."""
    return "\n\n".join(_replication(*result) for result in results)


def _percent(share: float, band: tuple[float, float] = (0, 1)) -> str:
    """Return a percentage, in bold if it is outside a band."""
    return f"{100 * share:.1f}" if band[0] <= round(share, 3) <= band[1] else f"**{100 * share:.1f}**"


def _converged(table: pd.DataFrame) -> str:
    return _percent((table["converged"] / (table["converged"] + table["failed"])).min(), _CONVERGENCE)


def claimed(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the parameters that have a target: not dummies, the constant or a variance."""
    names = table.index.get_level_values(1)
    return table[~(names.isin(_UNCLAIMED) | names.str.contains("[", regex=False))]


def coverage(results: Results, with_bias: bool = False) -> str:
    """Return a row for each design and estimator, with the figures that miss their target in bold."""
    header, rows = ["design", "estimator", "converged, %", "covered, %", "largest bias"][: 4 + with_bias], []
    for experiment, table in results:
        for estimator in experiment.claimed:
            own = claimed(table).loc[estimator]
            covered = ", ".join(
                f"`{name}` {_percent(value, experiment.band)}" for name, value in own["coverage"].items()
            )
            rows.append([experiment.title, f"`{estimator}`", _converged(own), covered])
            if with_bias:
                worst = own["bias"].abs().idxmax()
                rows[-1].append(f"`{worst}` {own['bias'][worst]:.3f}")
    return markdown(header, rows)


def intervals(results: Results) -> str:
    """Return the coverage of each kind of interval, and how often there was no root or no interval."""
    ((experiment, table),) = results
    shares = table["share"]
    rows = [
        [kind, *(_percent(share, experiment.band) for share in shares[kind])]
        for kind in table.index.unique(0).drop("fit")
    ]
    header = ["covered, %", *(f"`{name}`" for name in shares[rows[0][0]].index)]
    fits = "; ".join(f"{event}, {_percent(share)}%" for event, share in shares["fit"].items())
    return f"{markdown(header, rows)}\n\nOf all the draws: {fits}."


def sizes(results: Results) -> str:
    """Return a row for each design, with how often each test that applies rejects."""
    shares = [table["share"].droplevel(0) for _, table in results]
    tests = list(dict.fromkeys(test for own in shares for test in own.index))
    rows = [
        [
            experiment.title,
            _converged(table),
            *(_percent(own[test], experiment.band) if test in own else "" for test in tests),
        ]
        for (experiment, table), own in zip(results, shares, strict=True)
    ]
    return markdown(["design", "tested, %", *(f"`{test}`" for test in tests)], rows)
