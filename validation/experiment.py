"""One Monte Carlo experiment, and where its table is kept."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from messreg.simulation import Design, monte_carlo


@dataclass(frozen=True)
class Experiment:
    """A design and the estimators to fit to it.

    Attributes
    ----------
    name : str
        The stem of its file, and the source of its seed.
    title : str
        The model and the design, in a few words.
    design, estimators
        As for `monte_carlo`.
    claimed : tuple of str
        The estimators whose intervals should cover in this design; none below 100 units.
    block : str, optional
        The printed block that it replicates.
    """

    name: str
    title: str
    design: Design
    estimators: Sequence[str] | Mapping[str, Mapping[str, Any]]
    claimed: tuple[str, ...] = ()
    block: str | None = None

    def run(self, draws: int, executor: Executor | None, progress: bool) -> pd.DataFrame:
        """Return the table of `monte_carlo`."""
        seed = zlib.crc32(self.name.encode())
        return monte_carlo(
            self.design, self.estimators, draws, seed=seed, executor=executor, progress=progress
        )

    def save(self, table: pd.DataFrame, folder: Path) -> None:
        """Write a table to a folder."""
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / f"{self.name}.csv", float_format="%.6g")

    def load(self, folder: Path, draws: int) -> pd.DataFrame | None:
        """Return the table that a folder holds for this many draws, if it has one."""
        path = folder / f"{self.name}.csv"
        if not path.exists():
            return None
        table = pd.read_csv(path, index_col=[0, 1])
        return table if (table["converged"] + table["failed"] == draws).all() else None
