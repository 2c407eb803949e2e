"""Warn of the options that make a large fit's time grow with the square of n."""

from __future__ import annotations

from messreg._warnings import warn
from messreg.fitting.plan import Plan
from messreg.specification.core import Specification

# From about this many pairs of a unit and a row, visiting them all takes minutes.
_MANY_PAIRS = 1_000_000_000


def warn_if_slow(spec: Specification, plan: Plan) -> None:
    """Warn if the user asked for exact traces, or the ordered covariance, of very many units."""
    kind, n, is_ordered = spec.kind, len(spec.data.sample.units), plan.cov_kwds.get("ordered")
    if kind.is_similarity or plan.estimator == "2sls" or not (plan.method == "exact" or is_ordered):
        return
    system = spec.period_system or spec.system
    is_hessian = plan.cov_type == "nonrobust" and spec.estimators[plan.estimator].correction is None
    if not system.matrices or is_hessian or (system.is_explicit and not kind.is_panel):
        return
    # A balanced static panel needs the traces of one period only.
    if n * (len(spec.data.y) if kind.is_dynamic or spec.period_system is None else n) > _MANY_PAIRS:
        option = "cov_kwds" if plan.method != "exact" else "method"
        warn(
            f"This fit will take minutes or more, since it visits every pair of the {n:,} units. Leave "
            f"{option} out, for nearly the same answer in a time that grows with n."
        )
