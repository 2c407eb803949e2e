"""Choosing among weights, and the spillovers of one unit, beside the fits that they start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import Job, Sample
from benchmarks.timing import fit_time
from messreg import Weights, select


@dataclass(frozen=True)
class Choice(Job):
    """A fit with each of ten matrices of nearest neighbours, and then ``select`` if it ``chooses``."""

    chooses: bool = True

    def __str__(self) -> str:
        return f"{super().__str__()}, ten matrices" + " and `select`" * self.chooses

    def sample(self, folder: Path) -> Sample:
        """Add the matrices, on the points that the data was drawn on."""
        plain = Job(self.model, self.source, self.terms, periods=self.periods).sample(folder)
        points = np.random.default_rng(0).random((int(self.source), 2))
        family = {
            k: Weights.knn(points, k, ids=range(len(points))) for k in (2, 3, 4, 5, 6, 8, 10, 12, 16, 20)
        }
        return replace(plain, keywords=plain.keywords | {"family": family})

    def fit(self, sample: Sample, **options: Any) -> Any:
        """Return the chosen fit, or the last."""
        keywords = dict(sample.keywords)
        fits = {
            k: Job.fit(self, replace(sample, keywords=keywords | {"W": W}), **options)
            for k, W in keywords.pop("family").items()
        }
        return fits[select(fits).best if self.chooses else 20]


@dataclass(frozen=True)
class Spillovers(Job):
    """A fit, and the effect on every unit of a change in one."""

    def __str__(self) -> str:
        return f"{super().__str__()}, spillovers"

    def fit(self, sample: Sample, **options: Any) -> Any:
        """Fit the model, and find the spillovers."""
        res = super().fit(sample, **options)
        res.spillovers("x1", 0)
        return res


def ten_fits(job: Choice, folder: Path) -> dict[str, float]:
    """The same fits, with no choice among them."""
    return {"the ten fits": fit_time(replace(job, chooses=False), folder)}


def fit_alone(job: Job, folder: Path) -> dict[str, float]:
    """The same fit, with no spillovers."""
    return {"the fit": fit_time(Job(job.model, job.source, job.terms, periods=job.periods), folder)}


SPEED = [
    *((Choice(model, 3107, "W", periods=10), [ten_fits]) for model in ("FESARPanel", "FEMESSPanel")),
    (Spillovers("SAR", 10**5, "W"), [fit_alone]),
]
