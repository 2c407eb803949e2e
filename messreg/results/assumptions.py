"""The table of a fit's residual tests, and what the summary makes of those that reject."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from messreg.estimators.run import Run
from messreg.operators.matrices import Matrix
from messreg.postestimation.residual_tests import Outcome, ResidualTests
from messreg.specification.arguments import estimated_weights
from messreg.specification.likelihood import to_point
from messreg.specification.record import Fit

_LEVEL = 0.01
# From this many rows on, the summary's tests take short cuts.
_QUICK_FROM = 3000


def _run(fit: Fit, for_summary: bool) -> dict[str, Outcome]:
    spec, problem = fit.spec, fit.spec.problem
    system, covariance = problem.system, None
    if fit.estimator.takes_instruments:
        change = np.eye(problem.k + system.size)
        change[: problem.k, : problem.k] = problem.triangle
        covariance = change @ fit.coefficient_covariance @ change.T
    tests = ResidualTests(
        problem, to_point(spec, fit.params), covariance, for_summary and problem.rows >= _QUICK_FROM
    )
    chosen: dict[str, Callable[[], Outcome | None]] = {}
    matrices = [*system.matrices, *filter(None, [system.durbin])]
    if spec.kind.is_similarity and not for_summary:
        back = np.argsort(spec.user_order)
        matrices = [Matrix(estimated_weights(spec, fit.theta).sparse[back][:, back])]
    if matrices:
        matrix = min(matrices, key=lambda matrix: matrix in system.error.matrices)
        chosen["spatial_error"] = partial(tests.spatial_error, matrix, matrix in system.error.matrices)

    def over_time(test: Callable[[bool], Outcome | None]) -> Outcome | None:
        # Only an own lag's estimate moves these. In a hurry, that is allowed for only to confirm a rejection.
        if spec.kind.is_dynamic and tests.is_quick and ((first := test(False)) is None or first[2] > _LEVEL):
            return first
        return test(spec.kind.is_dynamic)

    if spec.kind.is_panel:
        chosen["serial"] = partial(over_time, tests.serial)
        chosen["variance_by_period"] = partial(over_time, tests.variance_by_period)
        chosen["variance_by_unit"] = tests.variance_by_unit
    else:
        chosen["breusch_pagan"] = tests.breusch_pagan
    if spec.kind.is_panel and not spec.effects.has_periods:
        chosen["cd"] = tests.cd
    outcomes = {name: test() for name, test in chosen.items()}
    problem.release()
    return {name: outcome for name, outcome in outcomes.items() if outcome is not None}


def diagnostics(fit: Fit) -> pd.DataFrame:
    """Return the tests that apply to a fit."""
    fit.check_converged("residuals")
    outcomes = _run(fit, False)
    return pd.DataFrame(list(outcomes.values()), list(outcomes), ["statistic", "df", "pvalue"], dtype=float)


def notes(fit: Fit) -> list[str]:
    """Return a note, with its remedy, for each assumption of this fit that its residuals reject."""
    derived = fit.record.derived
    if (
        "assumptions" not in derived
        and fit.spec.observations is not None
        and (fit.converged or fit.record.is_closest)
    ):
        with suppress(np.linalg.LinAlgError):
            derived["assumptions"] = {name: outcome[2] for name, outcome in _run(fit, True).items()}
    found: dict[str, list[str]] = {}
    for name, pvalue in derived.get("assumptions", {}).items():
        if pvalue < _LEVEL and (advice := _advice(fit, name)):
            shown = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
            found.setdefault(advice, []).append(f"{_FINDINGS[name]} ({shown})")
    return [f"diagnostics() finds {' and '.join(findings)}. {advice}" for advice, findings in found.items()]


_FINDINGS = {
    "spatial_error": "errors that are still spatially correlated",
    "breusch_pagan": "a variance that depends on the regressors",
    "serial": "errors that are correlated over time",
    "variance_by_period": "variances that differ by period",
    "variance_by_unit": "variances that differ by unit",
    "cd": "shocks that all units share",
}


def _advice(fit: Fit, name: str) -> str | None:
    """Return the harm and the remedy; None if the estimator and its covariance allow for the finding."""
    spec, estimator = fit.spec, fit.estimator
    covariance = estimator.covariance(fit.record.cov_type)
    if name == "cd":
        effects = "both" if spec.about.effects.entity else "time"
        return f"They pass for spatial dependence, and shrink the standard errors. Use effects={effects!r}."
    if name == "spatial_error":
        if estimator.takes_instruments:
            return (
                None
                if "space" in covariance.allows or "groups" in fit.record.cov_kwds
                else "The standard errors ignore that. Use cov_type='hac'."
            )
        remedy = "Try a second or a wider matrix in M" if "M" in spec.about.counts else "Add M"
        return f"That can bias the estimates and their standard errors. {remedy}, or Durbin terms."
    if name == "serial" and spec.kind.is_dynamic:
        return (
            "That biases a dynamic model's estimates, and no covariance mends it. Try "
            f"lags={spec.about.lags + 1}, or lagged regressors, or longer periods; or fit a static panel "
            "with cov_type='cluster'."
        )
    need = "time" if name == "serial" else "variances"
    # Equal variances matter to the estimates only through the diagonals of the equations' matrices.
    is_biased = need == "variances" and estimator.has_sigma2 and not _is_even(fit, name)
    if need in covariance.allows and not is_biased:
        return None
    others = [other.name for other in estimator.covariances if need in other.allows]
    if others and not is_biased:
        return f"These standard errors ignore that. Use cov_type={others[0]!r}."
    if need == "time":
        return "These standard errors ignore that. Use the estimator 'm' with cov_type='cluster'."
    if "robust_m" not in spec.estimators:
        return "This fit assumes one variance. Try the outcome's logarithm, or bootstrap(kind='wild')."
    keyword = ", with cov_type='cluster'" * (spec.kind.layout == "static_panel")
    return f"This estimator assumes one variance. Use estimator='robust_m'{keyword}."


def _is_even(fit: Fit, name: str) -> bool:
    """Whether those diagonals are the same for the rows whose variances differ."""
    spec, counts = fit.spec, fit.spec.about.counts
    if name == "variance_by_period" and spec.kind.is_dynamic:
        return False
    if not (spec.kind.is_similarity or {"W", "W_lag", "M"} & set(counts)):
        return True
    if spec.kind.is_panel:
        return name == "variance_by_period"
    with suppress(ValueError):
        for covariance in fit.estimator.covariances:
            if "variances" in covariance.allows:
                covariance.check(spec.problem, Run())
                return True
    return False
