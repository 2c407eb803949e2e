"""The ``qml`` covariance of a cross-section."""

from __future__ import annotations

from messreg._typing import Array
from messreg.estimators.covariance import sandwich
from messreg.estimators.problem import Problem
from messreg.estimators.quadratic import variance_parts
from messreg.estimators.run import Estimate, Run


def qml_covariance(problem: Problem, estimate: Estimate, run: Run) -> Array:
    """Return J⁻¹ΩJ⁻¹, with the Ω of `form_variance`, and for J the same at μ₃ = κ₄ = 0.

    That J is the expected information (Lee, 2004; Debarsy, Jin and Lee, 2015).
    """
    parts = variance_parts(problem, estimate)
    return run.covariance(problem, lambda probes: sandwich(*parts(probes)))
