"""The jobs whose W and M both link all the members of large groups."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.baselines import release
from benchmarks.jobs import Job, Sample
from benchmarks.timing import fit_time
from messreg import Weights


@dataclass(frozen=True)
class GroupJob(Job):
    """W has random groups of about ``members`` units, and M smaller ones that cut across them."""

    members: int = 200

    def __str__(self) -> str:
        return f"{super().__str__()}, groups of {self.members:,}"

    def sample(self, folder: Path) -> Sample:
        n, rng = int(self.source), np.random.default_rng(0)
        counts = n // self.members, 4 * n // (3 * self.members)
        w, m = (Weights.groups(rng.integers(0, count, n)).sparse for count in counts)
        return self.of(self.draw(w, m), w, m)


def nearest(job: Job, folder: Path) -> dict[str, float]:
    """The same job with the usual sparse weights."""
    plain = Job(job.model, job.source, job.terms, periods=job.periods, absent=job.absent)
    return {"nearest neighbours": fit_time(plain, folder)}


SPEED = [
    (GroupJob("SAR", 3000), [release, nearest]),
    (GroupJob("MESS", 3000), [release, nearest]),
    (GroupJob("SAR", 20_000, members=500), [nearest]),
]
