"""The jobs with unobserved holes."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.baselines import release
from benchmarks.jobs import DYNAMIC, Job, Sample
from benchmarks.timing import fit_time


@dataclass(frozen=True)
class UnpricedSales(Job):
    """The house sales, with every fifth price blanked."""

    def __str__(self) -> str:
        return f"{super().__str__()}, a fifth unpriced"

    def sample(self, folder: Path) -> Sample:
        whole = super().sample(folder)
        data = whole.data.assign(price=whole.data["price"].mask(whole.data["id"] % 5 == 0))
        return Sample(whole.formula, data, whole.keywords | {"holes": "unobserved"})


def without_holes(job: Job, folder: Path) -> dict[str, float]:
    """The same model on the complete sample."""
    return {"no holes": fit_time(Job(job.model, job.source, job.terms, periods=job.periods), folder)}


SPEED = [
    (UnpricedSales("SAR", "house", "W"), [without_holes]),
    (UnpricedSales("MESS", "house", "W"), [without_holes]),
    (Job("FEMESSPanel", "munnell", unobserved=0.1, score=True), [release]),
    (Job("SDPD", "munnell", DYNAMIC, unobserved=0.1, score=True), [release]),
    (Job("FESARPanel", 3107, periods=10, unobserved=0.1), [release, without_holes]),
    (Job("FEMESSPanel", 3107, periods=10, unobserved=0.1), [release, without_holes]),
    (Job("FEMESSPanel", 30_000, periods=10, unobserved=0.05), [without_holes]),
]
