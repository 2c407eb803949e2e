"""The likelihood-ratio test, and what it takes for two fits to be nested."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.regression.linear_model import OLS

from messreg.inputs.observations import Description
from messreg.results.common_factor import check_common_factor, is_common_factor
from messreg.specification.record import Fit


def compare_lr_test(fit: Fit, restricted: Any) -> tuple[float, float, int]:
    """Test a smaller fit, or a fitted OLS, against this one."""
    if not (isinstance(restricted, Fit) or isinstance(getattr(restricted, "model", None), OLS)):
        raise TypeError("restricted must be a fitted messreg model or a fitted OLS.")
    _check_likelihood(fit)
    if isinstance(restricted, Fit):
        _check_likelihood(restricted)
        llf, moments, smaller = (
            restricted.record.llf,
            restricted.record.sample["outcome"],
            restricted.spec.about,
        )
    else:
        llf, moments, smaller = (
            restricted.llf,
            [restricted.model.endog.mean(), restricted.model.endog.var()],
            None,
        )
    _check_same_sample(fit, restricted.nobs, moments)
    if fit.spec.kind.is_dynamic != (smaller is not None and smaller.kind.is_dynamic):
        raise ValueError("The two fits use different estimators, whose likelihoods do not compare.")
    if smaller is not None and is_common_factor(fit.spec.about, smaller):
        check_common_factor(fit.spec, restricted.spec)
    else:
        _check_nests(fit.spec.about, smaller)
    df, statistic = int(restricted.df_resid - fit.df_resid), 2 * (fit.record.llf - llf)
    if df <= 0 or statistic < -1e-6:
        raise ValueError(
            "The restricted model is not nested in this one: it has as many parameters, or fits better."
        )
    return max(statistic, 0.0), float(stats.chi2.sf(statistic, df)), df


def _check_likelihood(fit: Fit) -> None:
    name = fit.estimator.name
    if not fit.estimator.is_likelihood and np.isfinite(fit.record.llf):
        raise ValueError(
            f"The estimator {name!r} also fits each regressor's part in the first difference, so its "
            "likelihood ratio would test those too. Use wald_test."
        )
    if not fit.estimator.is_likelihood:
        raise ValueError(
            f"The estimator {name!r} maximises no likelihood, so it has no likelihood ratio. Use wald_test."
        )
    if not fit.converged:
        raise ValueError("One of the fits did not converge, so its likelihood is not a maximum.")


def _check_same_sample(fit: Fit, nobs: float, moments: list[float]) -> None:
    mean, variance = fit.record.sample["outcome"]
    tolerance = 1e-9 * np.array([abs(mean) + np.sqrt(variance), variance])
    if nobs != fit.nobs or (np.abs(np.subtract(moments, [mean, variance])) > tolerance).any():
        raise ValueError("The two fits have different rows or outcomes, so their likelihoods do not compare.")


def _check_nests(about: Description, smaller: Description | None) -> None:
    """Refuse a model, None for OLS, whose effects or spatial terms are not among this one's."""
    if about.kind.is_similarity and (smaller is None or not smaller.kind.is_similarity):
        raise ValueError("At lambda = 0 the weights w are not identified, so the ratio is not chi-squared.")
    if smaller is None:
        return
    effects, fewer = about.settings.get("effects"), smaller.settings.get("effects")
    if not set(smaller.effects.names) <= set(about.effects.names):
        raise ValueError(
            f"The restricted model is not nested in this one: its effects, {fewer!r}, are not among this "
            f"one's, {effects!r}. Test each against effects='both'."
        )
    if (smaller.filter_counts or smaller.kind.is_similarity) and (
        any(count > about.counts.get(key, 0) for key, count in smaller.filter_counts.items())
        or smaller.kind.filters != about.kind.filters
        or smaller.settings.get("kernel") != about.settings.get("kernel")
    ):
        raise ValueError("The restricted model's spatial terms are not among this one's. Compare their aic.")
