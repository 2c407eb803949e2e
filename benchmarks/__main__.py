"""Print each job's time beside its peer or baseline from the same run, as Markdown tables."""

from __future__ import annotations

import argparse
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

from benchmarks import accuracy, corners, effects, feedback, holes, selection
from benchmarks.baselines import dense_formulas, ols, plain_m, qml_errors, release, run_r, spatialreg, spreg
from benchmarks.jobs import DYNAMIC, Job
from benchmarks.timing import apart, measure

SPEED = [
    (Job("MESS", "house", "W"), [spatialreg, ols]),
    *((Job("MESS", 10**6, "W", weights=kind), [ols]) for kind in ("nearest", "in map order")),
    *((Job("MESS", 10**5, estimator=name), [ols]) for name in ("qml", "robust_m", "gmm")),
    (Job("SAR", "elect80", "W"), [spatialreg, spreg]),
    (Job("SAR", "house", "W"), [spatialreg]),
    (Job("SAR", "house", "W", "2sls"), [spreg]),
    (Job("SAR", 10**6, "W", "2sls"), [ols]),
    (Job("SAR", 49), [ols]),
    *((Job("SAR", 2000, weights=kind), [ols]) for kind in ("hub", "inverse distance")),
    (Job("SimilaritySAR", 2000, "z1 z2"), [ols]),
    (Job("MESDPS", 49, DYNAMIC, periods=3), [ols]),
    (Job("MESDPS", 900, DYNAMIC, periods=4), [dense_formulas]),
    *((Job(model, 10**5, DYNAMIC, periods=5), [ols]) for model in ("MESDPS", "SDPD")),
    (Job("MESDPS", 10**5, DYNAMIC, "robust_m", periods=5), [plain_m]),
    (Job("MESDPS", 10**6, DYNAMIC, periods=5), [ols]),
    (Job("SDPD", "munnell", "W W_lag", score=True), [ols]),
    (Job("FEMESSPanel", 10**5, periods=5), [ols]),
    (Job("FEMESSPanel", 10**4, periods=10, absent=0.15), [ols]),
    (Job("FEMESSPanel", 3107, estimator="robust_m", periods=10, absent=0.15), [plain_m]),
    (Job("FESARPanel", 3107, "W", cov_type="cluster", periods=10), [qml_errors]),
    *(row for topic in (effects, feedback, holes, selection, corners) for row in topic.SPEED),
]
# Each is compared with the same job on a tenth of the units.
GROWTH = [
    Job("MESS", 10**6, "W"),
    *(Job("MESS", 10**5, estimator=name) for name in ("qml", "robust_m", "gmm")),
    Job("SAR", 10**6, "W", "2sls"),
    *(Job(model, 10**5, DYNAMIC, periods=5) for model in ("MESDPS", "SDPD")),
    Job("MESDPS", 10**6, DYNAMIC, periods=5),
    Job("FEMESSPanel", 10**4, periods=10, absent=0.15),
    Job("FEMESSPanel", 10**5, periods=5),
    Job("FEMESSPanel", 30_000, periods=10, unobserved=0.05),
]


def _row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _head(*names: str) -> None:
    print()
    _row(names)
    _row(["---"] * len(names))


def _seconds(value: float) -> str:
    return f"{value:.3g} s"


def main() -> None:
    """Run the benchmarks."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the jobs whose names hold all these words")
    parser.add_argument(
        "--table", choices=["speed", "growth", "accuracy"], action="append", help="default: all"
    )
    parser.add_argument(
        "--spreg-house", action="store_true", help="also run spreg on the house data (dense, and slow)"
    )
    parser.add_argument("--house", type=Path, help="a folder with house.csv and house.gal; default: R's copy")
    parser.add_argument(
        "--release", action="store_true", help="also time the jobs that name the last release"
    )
    args = parser.parse_args()
    tables = args.table or ["speed", "growth", "accuracy"]

    def chosen(job: Job) -> bool:
        return all(word in str(job) for word in args.words)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("house.csv", "house.gal") if args.house else ():
            shutil.copy(args.house / part, folder)
        timed = cache(lambda job: measure(job, folder))
        if "speed" in tables:
            _head("job", "fit", "impacts", "memory", "probes", "baseline (its time over ours)")
            for job, baselines in (pair for pair in SPEED if chosen(pair[0])):
                if (
                    job.source == "house"
                    and not (folder / "house.gal").exists()
                    and run_r("export", name) is None
                ):
                    _row([job, "needs --house, or R's spatialreg", "", "", "", ""])
                    continue
                extra = [spreg] * (args.spreg_house and job == Job("SAR", "house", "W"))
                baselines = [function for function in baselines if function is not release or args.release]
                own = timed(job)
                others = {
                    k: v for function in baselines + extra for k, v in apart(function, job, folder).items()
                }
                fit = _seconds(own.fit) + ("" if own.converged else " (no root)")
                beside = "; ".join(
                    f"{label} {_seconds(value)} ({value / own.fit:.2f})" for label, value in others.items()
                )
                _row([job, fit, _seconds(own.impacts), f"{own.memory:.2f} GB", own.probes or "exact", beside])
        if "growth" in tables:
            _head("job", "time over that of n / 10", "memory over that of n / 10")
            for job in filter(chosen, GROWTH):
                large, small = timed(job), timed(replace(job, source=int(job.source) // 10))
                _row([job, f"{large.fit / small.fit:.1f}", f"{large.memory / small.memory:.1f}"])
        if "accuracy" in tables:
            _head("job", "estimates", "errors", "copies: estimates", "copies: errors")
            for job in filter(chosen, accuracy.JOBS):
                _row([job, *accuracy.rows(job, folder)])


if __name__ == "__main__":
    main()
