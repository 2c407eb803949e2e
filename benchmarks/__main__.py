"""Print each job's time beside its peer or baseline from the same run, as Markdown tables."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

from benchmarks import accuracy
from benchmarks.baselines import dense_formulas, ols, run_r, spatialreg, spreg
from benchmarks.jobs import Job
from benchmarks.timing import apart, measure

DYNAMIC = "W W_lag M"
SPEED = [
    (Job("MESS", "house", "W"), [spatialreg, ols]),
    (Job("MESS", 10**6, "W"), [ols]),
    *((Job("MESS", 10**5, estimator=name), [ols]) for name in ("qml", "robust_m", "gmm", "robust_gmm")),
    (Job("SAR", "elect80", "W"), [spatialreg, spreg]),
    (Job("SAR", "house", "W"), [spatialreg]),
    (Job("SimilaritySAR", 2000, "z1 z2"), [ols]),
    (Job("MESDPS", 900, DYNAMIC, periods=4), [dense_formulas]),
    (Job("MESDPS", 3107, DYNAMIC, periods=6), [ols]),
    *(
        (Job(model, n, DYNAMIC, periods=5), [ols])
        for model, n in (("MESDPS", 10**4), ("MESDPS", 10**5), ("SDPD", 10**5))
    ),
    *((Job("FEMESSPanel", n, periods=10, missing=0.15), [ols]) for n in (1000, 10**4)),
    (Job("FEMESSPanel", 3107, estimator="robust_m", periods=10, missing=0.15), [ols]),
    (Job("FEMESSPanel", 10**5, periods=5), [ols]),
    *((Job(model, 49, DYNAMIC, periods=3), [ols]) for model in ("MESDPS", "SDPD")),
    *((Job("FEMESSPanel", 49, estimator=name, periods=3, missing=0.15), [ols]) for name in ("m", "robust_m")),
    *(
        (Job(model, 2000, weights=kind), [dense_formulas])
        for kind in ("hub", "inverse distance")
        for model in ("MESS", "SAR")
    ),
    (Job("MESDPS", 900, DYNAMIC, periods=4, weights="inverse distance"), [dense_formulas]),
]
# Each is compared with the same job on a tenth of the units.
GROWTH = [
    Job("MESS", 10**6, "W"),
    *(Job("MESS", 10**5, estimator=name) for name in ("qml", "robust_m", "gmm")),
    Job("SAR", 10**5, "W"),
    *(Job(model, 10**5, DYNAMIC, periods=5) for model in ("MESDPS", "SDPD")),
    Job("FEMESSPanel", 10**4, periods=10, missing=0.15),
    Job("FEMESSPanel", 10**5, periods=5),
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
    args = parser.parse_args()
    tables = args.table or ["speed", "growth", "accuracy"]

    def chosen(job: Job) -> bool:
        return all(word in str(job) for word in args.words)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        timed = cache(lambda job: measure(job, folder))
        if "speed" in tables:
            _head("job", "fit", "impacts", "memory", "probes", "baseline")
            for job, baselines in (pair for pair in SPEED if chosen(pair[0])):
                if job.source == "house" and run_r("export", name) is None:
                    _row([job, "needs R's spatialreg and spData", "", "", "", ""])
                    continue
                extra = [spreg] * (args.spreg_house and job == Job("SAR", "house", "W"))
                own = timed(job)
                others = {
                    k: v for function in baselines + extra for k, v in apart(function, job, folder).items()
                }
                fit = _seconds(own.fit) + ("" if own.converged else " (no root)")
                beside = "; ".join(f"{label} {_seconds(value)}" for label, value in others.items())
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
