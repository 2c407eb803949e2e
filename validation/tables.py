"""Put our figures beside the printed ones, as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from validation.experiment import Experiment

PRINTED = Path(__file__).parent / "printed"
# The claim: 95% intervals cover within this range, and this share of the fits converges.
COVERAGE, CONVERGENCE = (0.92, 0.97), 0.99
_UNCLAIMED = ["const", "sigma2"]
_HEADINGS = {"mean": "mean", "sd": "sd", "mean_se": "se"}


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def beside(ours: float, printed: float, digits: int = 3) -> str:
    """Return our figure, with the printed one in brackets if there is one."""
    if np.isnan(ours):
        return ""
    text = f"{ours:.{digits}f}" if 10**-digits <= abs(ours) < 1e3 else f"{ours:.1e}"
    return text if np.isnan(printed) else f"{text} [{printed:.{digits}f}]"


def replication(experiment: Experiment, table: pd.DataFrame) -> str:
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


def _percent(share: float, is_met: bool) -> str:
    return f"{100 * share:.1f}" if is_met else f"**{100 * share:.1f}**"


def coverage(results: Iterable[tuple[Experiment, pd.DataFrame]]) -> str:
    """Return a row for each design and estimator, with the figures that miss the claim in bold."""
    rows = []
    for experiment, table in results:
        for estimator in experiment.claimed:
            own = table.loc[estimator].drop(_UNCLAIMED, errors="ignore")
            share = (own["converged"] / (own["converged"] + own["failed"])).iloc[0]
            covered = ", ".join(
                f"`{name}` {_percent(value, COVERAGE[0] <= round(value, 3) <= COVERAGE[1])}"
                for name, value in own["coverage"].items()
            )
            rows.append([experiment.title, f"`{estimator}`", _percent(share, share >= CONVERGENCE), covered])
    return markdown(["design", "estimator", "converged, %", "covered, %"], rows)
