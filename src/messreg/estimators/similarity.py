"""QML for the similarity model, whose parameters have bounds and whose likelihood has several maxima."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from messreg._typing import Array
from messreg.estimators.covariance import sandwich
from messreg.estimators.likelihood import at_summit, hessian, profile
from messreg.estimators.problem import Problem
from messreg.estimators.run import Estimate, Run
from messreg.estimators.solvers import Summit, differentiate
from messreg.estimators.static import qml_parts
from messreg.operators.matrices import inner
from messreg.operators.similarity import Similarity

# Beyond this multiple of its scale a weight changes C no further, in any sample that fits in memory.
LARGEST_WEIGHT = 1e9
_GRID = (0.3, 3.0, 30.0, 300.0, 3e3, 1e5)


def maximise_similarity(problem: Problem, run: Run) -> Estimate:
    """Search from the most promising starting points, in λ and log(1 + w / scale)."""
    family = problem.system.outcome
    assert isinstance(family, Similarity)
    scale, root = family.scale[1:], np.sqrt(problem.rows)
    # L-BFGS-B's first step has length 1, so λ is stretched to make that a modest move.
    stretch = np.r_[10.0, np.ones(len(scale))]
    lower = np.r_[-1.0, np.zeros(len(scale))] * stretch
    upper = np.r_[family.largest_lambda, np.full(len(scale), np.log1p(LARGEST_WEIGHT))] * stretch

    def to_theta(point: Array) -> Array:
        return np.r_[point[0] / stretch[0], scale * np.expm1(point[1:])]

    def loss(point: Array) -> tuple[float, Array]:
        theta = to_theta(point)
        value, slope = profile(problem, theta)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e6, np.zeros(len(point))
        return (reference - value) / root, -slope * np.r_[1 / stretch[0], scale + theta[1:]] / root

    starts = _starts(problem, family)
    reference = profile(problem, starts[0])[0]
    if run.start is not None:
        starts.insert(0, run.start)
    summits: list[optimize.OptimizeResult] = []

    def stop_if_known(intermediate_result: optimize.OptimizeResult) -> None:
        if any(
            np.abs(intermediate_result.x - s.x).max() < 0.2 and intermediate_result.fun > s.fun
            for s in summits
        ):
            raise StopIteration

    for number, start in enumerate(starts, 1):
        run.log(f"likelihood, start {number} of {len(starts)}")
        summits.append(
            optimize.minimize(
                loss,
                np.clip(np.r_[start[0], np.log1p(start[1:] / scale)] * stretch, lower, upper),
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(lower, upper),
                callback=stop_if_known,
                options={"maxiter": run.maxiter, "ftol": 1e-12, "gtol": 1e-6 / root},
            )
        )
    best = min(summits, key=lambda summit: summit.fun)
    point, slope = best.x, loss(best.x)[1]
    free = ~(((point <= lower) & (slope >= 0)) | ((point >= upper) & (slope <= 0)))
    converged = bool(np.abs(slope[free]).max(initial=0) * root < 1e-3)
    if not converged and best.nit < run.maxiter:
        # A slope can be large and still harmless, where the curvature is as steep as it is near λ = 1.
        curvature = differentiate(lambda moved: loss(moved)[1], point, np.full(len(point), -1e-7), slope)
        converged = bool((slope[free] ** 2 * root < 1e-6 * np.diag(curvature)[free]).all())
    failure = None if converged else "The search for the likelihood's maximum stopped without finding one."
    estimate = at_summit(problem, Summit(to_theta(point), -best.fun, best.nit, converged), failure)
    return replace(estimate, iterations=sum(summit.nit for summit in summits))


def _starts(problem: Problem, family: Similarity) -> list[Array]:
    """Rank a grid of w by a likelihood whose log determinant is cut to its first term, −λ² tr C² / 2."""
    traits = family.size - 1
    directions = np.vstack([np.ones(traits), np.eye(traits) + 0.01]) if traits > 1 else np.ones((1, 1))
    side = problem.side(np.zeros(family.size), 0.0)
    lambdas = np.linspace(-0.95, 0.95, 39)
    ranked = []
    for direction in directions:
        for size in _GRID:
            w = size * direction * family.scale[1:]
            weights = family.at(np.r_[0.0, w]).weights
            both = np.column_stack([problem.y, weights @ problem.y])
            both -= side.design @ (side.inverse @ (side.design.T @ both))
            (yy, yl), (_, ll) = both.T @ both
            sse = np.maximum(yy - 2 * lambdas * yl + lambdas**2 * ll, 1e-300)
            values = -problem.rows / 2 * np.log(sse) - lambdas**2 * inner(weights, weights.T) / 2
            ranked.append((values.max(), np.r_[lambdas[values.argmax()] or 0.05, w]))
    ranked.sort(key=lambda pair: -pair[0])
    count = 8 if problem.rows <= 150 else 4 if problem.rows <= 1000 else 3
    # A start far below the best will not overtake it, and costs as much as any other.
    return [theta for value, theta in ranked[:count] if value > ranked[0][0] - 10 - 0.01 * problem.rows]


def similarity_covariance(problem: Problem, estimate: Estimate, kind: str) -> Array:
    """Return the "qml" or "nonrobust" covariance, holding fixed any w that no longer changes the filter."""
    family, theta = problem.system.outcome, estimate.theta
    assert isinstance(family, Similarity)
    # That happens at λ = 0, and once a w is so large that only the nearest units count.
    effect = np.array([np.linalg.norm(slope) for slope in family.at(theta).slopes]) * family.room(theta)
    free = np.r_[np.ones(problem.k + 1, dtype=bool), effect[1:] > 1e-4, True]
    if kind == "qml":
        jacobian, variance = qml_parts(problem, estimate)(problem.ladder.exact)
    else:
        jacobian = variance = -hessian(problem, estimate.gamma, theta, estimate.sigma2, problem.rows)
        free[problem.k + 1 : -1] &= theta[1:] > 0  # On a bound the likelihood need not curve downward.
    covariance, block = np.full(jacobian.shape, np.nan), np.ix_(free, free)
    covariance[block] = sandwich(jacobian[block], variance[block])
    return covariance
