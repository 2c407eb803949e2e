"""Check the options of a fit, and carry it out."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from messreg._options import check_count, check_option, reject_keywords
from messreg._typing import Array
from messreg.estimators.catalog import Covariance, Estimator, allow, estimators_of
from messreg.estimators.run import Estimate, Run
from messreg.estimators.score_intervals import closest_point
from messreg.inputs.covariance_columns import CovarianceColumns, described
from messreg.operators import threads
from messreg.operators.blocks import symmetric
from messreg.specification import dummies
from messreg.specification.core import Specification
from messreg.specification.likelihood import to_point
from messreg.specification.notes import describe_sample, model_notes
from messreg.specification.record import Fit, FitRecord

TRACES = ("auto", "exact", "probe")
# statsmodels' names for optimisers, and SciPy's. The package's own search is already of Newton's kind.
_OPTIMIZERS = {
    "newton": None,
    "bfgs": "BFGS",
    "lbfgs": "L-BFGS-B",
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "CG",
}


@dataclass(frozen=True)
class Plan:
    """The checked options of a fit. ``errors`` is False where only the estimates are wanted."""

    estimator: str
    cov_type: str
    cov_kwds: dict[str, Any]
    method: str
    maxiter: int
    start: Array | None
    options: dict[str, Any]
    disp: bool
    use_t: bool
    errors: bool = True

    def run(self, spec: Specification) -> Run:
        """Return a fresh record of a computation with these options, and with the columns that they name."""
        traces = self.method if self.method in TRACES else "auto"
        options = dict(self.options)
        keywords = spec.estimators[self.estimator].covariance(self.cov_type).keywords
        if keywords and self.errors:
            frames = [spec.frame, None if spec.formula is None else spec.formula.frame]
            order = spec.fitted if spec.kind.is_dynamic else spec.problem_order
            options |= CovarianceColumns(spec.about, spec.data, frames, order).read(keywords, self.cov_kwds)
        run = Run(traces, _OPTIMIZERS.get(self.method), self.maxiter, self.start, options)
        return replace(run, names=spec.param_names, units=spec.data.sample.units)


def plan(
    spec: Specification,
    /,
    estimator: str | None = None,
    cov_type: str | None = None,
    cov_kwds: Any = None,
    start_params: Any = None,
    method: str | None = None,
    maxiter: int = 200,
    disp: bool = False,
    use_t: bool | None = False,
    **options: Any,
) -> Plan:
    """Check the options of a fit, before any work is done."""
    estimator = next(iter(spec.estimators)) if estimator is None else estimator
    exogenous = estimators_of(spec.about.features).keys() - spec.estimators.keys()
    if spec.about.instruments and isinstance(estimator, str) and estimator in exogenous:
        raise ValueError(
            f"The estimator {estimator!r} takes the regressors to be exogenous, and uses no instruments. Use "
            f"{' or '.join(map(repr, spec.estimators))}, or leave out "
            f"{'predetermined, ' * spec.kind.is_dynamic}endogenous and instruments."
        )
    keywords = " and ".join(spec.about.extensions + ["unobserved holes"] * spec.about.is_unobserved)
    model = spec.kind.name + f" with {keywords}" * bool(keywords)
    _check_choice(f"estimator for {model}", estimator, spec.estimators.values(), spec)
    row = spec.estimators[estimator]
    unknown = {key: value for key, value in options.items() if key not in row.options}
    reject_keywords(f"fit with the estimator {estimator!r}", unknown, plan)
    for key, value in options.items():
        check_count(key, value, 1)
    method = "auto" if method is None else method
    check_option("method", method, (*TRACES, *_OPTIMIZERS))
    check_count("maxiter", maxiter, 0)
    cov_type = _choose_covariance(spec, estimator, cov_type)
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, such as {{'ordered': True}}; not {cov_kwds!r}.")
    for key in cov_kwds or {}:
        if key == "groups" and row.correction is not None:
            raise ValueError(
                f"The estimator {estimator!r} clusters by unit alone: errors that are correlated among "
                "neighbours bias the estimate itself. Model them with M; or use '2sls'."
            )
        check_option(f"key of cov_kwds for {cov_type!r}", key, row.covariance(cov_type).keywords)
    start = None if start_params is None else spec.split(start_params)[1]
    if start is not None and not spec.problem.system.contains(start):
        raise ValueError(
            f"start_params puts {spec.spatial_names} outside the region where the model is defined."
        )
    options = {**row.options, **options}
    checked = Plan(
        estimator, cov_type, dict(cov_kwds or {}), method, maxiter, start, options, disp, bool(use_t)
    )
    run = checked.run(spec)
    for check in (row.check, row.covariance(cov_type).check):
        # Making the problem can itself be long work, of which the user has yet to be told.
        if check is not allow:
            check(spec.problem, run)
    return checked


def _choose_covariance(spec: Specification, estimator: str, cov_type: str | None) -> str:
    covariances = spec.estimators[estimator].covariances
    valid = [covariance.name for covariance in covariances]
    cov_type = valid[0] if cov_type is None else "robust" if cov_type == "HC0" else cov_type
    is_robust = "variances" in covariances[0].allows
    if cov_type == "robust" and cov_type not in valid and "robust_m" in spec.estimators and not is_robust:
        raise ValueError(
            f"The estimator {estimator!r} is not consistent under heteroskedasticity, so it has no robust "
            f"covariance, only {', '.join(map(repr, valid))}. Use estimator='robust_m'."
        )
    if cov_type in ("hac", "cluster") and cov_type not in valid:
        for name, row in spec.estimators.items():
            if any(covariance.name == cov_type for covariance in row.covariances):
                raise ValueError(
                    f"{cov_type!r} is not a valid cov_type for the estimator {estimator!r}, which has "
                    f"{', '.join(map(repr, valid))}. Use fit({name!r}, cov_type={cov_type!r})."
                )
    _check_choice(f"cov_type for the estimator {estimator!r}", cov_type, covariances, spec)
    return cov_type


def _check_choice(
    what: str, name: Any, rows: Collection[Estimator | Covariance], spec: Specification
) -> None:
    """Refuse an unknown name, and offer only those that this model would not refuse in turn."""
    if isinstance(name, str) and name in [row.name for row in rows]:
        return
    usable = []
    for row in rows:
        with suppress(ValueError):
            if spec.observations is not None:
                row.check(spec.problem, Run())
            usable.append(row.name)
    check_option(what, name, usable)


def _printer(name: str) -> Callable[[str], None]:
    start = time.perf_counter()
    return lambda message: print(f"{name} [{time.perf_counter() - start:5.1f} s] {message}", flush=True)


def _check_outcome(spec: Specification) -> None:
    y, name = spec.data.y[spec.fitted][spec.complete], spec.about.y_name
    if np.ptp(y) == 0:
        raise ValueError(f"The outcome {name!r} is constant, so there is nothing to explain.")
    problem = spec.problem
    if problem.df <= problem.k + problem.system.size:
        raise ValueError(
            f"Too few complete rows: the effects and the holes leave {problem.df} degrees of freedom for "
            f"{problem.k + problem.system.size} coefficients, since an absent row costs up to two. Use "
            "more data, or drop the units or periods with most holes."
        )
    left, y = (
        problem.effects.within(problem.y),
        problem.system.error.weigh(spec.filled(spec.data.y)[spec.fitted][spec.problem_order]),
    )
    for _ in range(2):  # The second pass removes the first one's rounding.
        if (explained := left @ problem.within_x) @ explained < 0.999 * (left @ left) - 1e-20 * (y @ y):
            return
        left = left - problem.within_x @ explained
    if np.linalg.norm(left) <= 1e-13 * np.linalg.norm(y):
        causes = "regressors and fixed effects" if spec.about.effects else "regressors"
        raise ValueError(f"The {causes} explain {name!r} exactly, so there is no error variance to estimate.")


def carry_out(spec: Specification, plan: Plan) -> Fit:
    """Fit a model. What the user should be warned of is left in the record."""
    with threads.serial_blas() if spec.problem.is_thin else nullcontext():
        return _carry_out(spec, plan)


def _carry_out(spec: Specification, plan: Plan) -> Fit:
    row, run, problem = spec.estimators[plan.estimator], plan.run(spec), spec.problem
    if plan.disp:
        run.log = _printer(spec.kind.name)
    _check_outcome(spec)
    estimate, closest = row.solve(problem, run), None
    variance_of = row.covariance(plan.cov_type).variance
    has_folded = estimate.reached is not None and estimate.reached < 1
    if has_folded and variance_of is not None and spec.kind.is_panel and plan.errors:
        run.log("closest point")
        closest = closest_point(estimate.state, variance_of, estimate, run)
        estimate = closest or estimate
    params = np.r_[problem.basis @ estimate.gamma, estimate.theta, estimate.sigma2]
    params = params if row.has_sigma2 else params[:-1]
    fit_cautions, fit_advice, run.cautions, run.advice = run.cautions, run.advice, [], []
    covariance = _public_covariance(spec, estimate, len(params), plan, run)
    if estimate.failure is None and plan.errors and not row.takes_instruments and not spec.kind.is_similarity:
        errors = np.sqrt(np.diag(covariance))[problem.k : problem.k + len(estimate.theta)]
        fit_advice += dummies.advice(spec, estimate, errors)
    record = FitRecord(
        estimator=plan.estimator,
        cov_type=plan.cov_type,
        ordered=bool(plan.cov_kwds.get("ordered")),
        options=plan.options,
        traces=run.traces,
        columns=run.columns,
        sigma2=estimate.sigma2,
        llf=estimate.llf,
        iterations=estimate.iterations,
        failure=estimate.failure,
        j_test=estimate.j_test,
        cautions=fit_cautions,
        covariance_cautions=run.cautions,
        advice=fit_advice,
        covariance_advice=run.advice,
        notes=model_notes(spec, params, covariance),
        sample=describe_sample(spec),
        maxiter=plan.maxiter,
        cov_kwds=described(plan.cov_kwds),
        is_closest=closest is not None,
    )
    record = replace(record, **run.findings)
    run.log("done")
    problem.release()
    return Fit(spec, params, covariance, record, plan.use_t)


def plan_again(fit: Fit, cov_type: str | None = None, cov_kwds: Any = None) -> Plan:
    """Return the options of an earlier fit, with its estimator's default covariance or another."""
    record = fit.record
    return plan(
        fit.spec, record.estimator, cov_type, cov_kwds, None, record.traces, record.maxiter, **record.options
    )


def with_covariance(fit: Fit, cov_type: str, cov_kwds: Any) -> Fit:
    """Return the same estimates with another covariance."""
    asked, record, covariance = plan_again(fit, cov_type, cov_kwds), fit.record, fit.covariance
    ordered = bool(asked.cov_kwds.get("ordered"))
    is_same = (asked.cov_type, ordered) == (record.cov_type, record.ordered)
    if fit.converged and (not is_same or {*asked.cov_kwds, *record.cov_kwds} - {"ordered"}):
        run = asked.run(fit.spec)
        covariance = _public_covariance(fit.spec, to_point(fit.spec, fit.params), len(fit.params), asked, run)
        record = replace(record, covariance_cautions=run.cautions, columns=max(record.columns, run.columns))
        record = replace(record, covariance_advice=run.advice, **run.findings)
    record = replace(record, cov_type=asked.cov_type, ordered=ordered, cov_kwds=described(asked.cov_kwds))
    return replace(fit, params=fit.params.copy(), covariance=covariance, record=record)


def _public_covariance(spec: Specification, estimate: Estimate, size: int, plan: Plan, run: Run) -> Array:
    """Return the covariance of the reported parameters; NaN if the fit failed."""
    if estimate.failure is not None or not plan.errors:
        return np.full((size, size), np.nan)
    problem, compute = spec.problem, spec.estimators[plan.estimator].covariance(plan.cov_type).compute
    inner = estimate.covariance if compute is None else compute(problem, estimate, run)
    assert inner is not None
    # Parameters without a variance must not spread their NaN through the change of basis.
    lacking = ~(np.diag(inner) > 0)
    change = np.eye(len(inner))
    change[: problem.k, : problem.k] = problem.basis
    covariance = change @ np.where(lacking | lacking[:, None], 0, inner) @ change.T
    lacking = (np.abs(change) @ lacking > 0) | ~(np.diag(covariance) > 0)
    # A random effect's variance on its bound has none, and the summary says so.
    on_bound = {"phi"} if spec.kind.is_random and estimate.theta[-1] == 0 else set()
    if names := [
        name for name, lacks in zip(spec.param_names, lacking, strict=False) if lacks and name not in on_bound
    ]:
        run.cautions.append(
            f"There are no standard errors for {names}: the {plan.cov_type!r} covariance is not positive "
            "there. The data says too little about them; another cov_type or a smaller model may help."
        )
    return np.where(lacking | lacking[:, None], np.nan, symmetric(covariance))
