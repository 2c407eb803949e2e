"""The jobs with absorbed effects, variance weights, common factors and random effects."""

from dataclasses import replace
from pathlib import Path

from benchmarks.baselines import plain_fit
from benchmarks.jobs import Job
from benchmarks.timing import fit_time


def balanced(job: Job, folder: Path) -> dict[str, float]:
    """The same job with all its rows."""
    return {"balanced": fit_time(replace(job, absent=0.0), folder)}


_GROUPS, _BY_YEAR = (("absorb", "group"),), (("absorb", "C(group):C(t)"),)
SPEED = [
    (job, [plain_fit])
    for job in (
        Job("SAR", "house", "W", summary=True, options=_GROUPS, groups=1000),
        Job("SAR", 10**5, "W", options=_GROUPS, groups=10**4),
        Job("FESARPanel", 3107, "W", periods=10, options=_BY_YEAR, groups=49),
        Job("FESARPanel", 3107, "W", periods=30, options=(("common_factors", True),)),
        Job("FESARPanel", 3107, "W", periods=30, options=(("var_weights", "size"),)),
        Job("FESARPanel", 3107, "W", periods=30, options=(("var_weights", "people"),)),
        Job("RESARPanel", 3107, "W", periods=10),
        Job("RESARPanel", 10**5, "W", periods=5),
    )
]
# About two rows are absent.
SPEED += [(Job(model, 50, periods=2000, absent=2e-5), [balanced]) for model in ("FEMESSPanel", "FESARPanel")]
