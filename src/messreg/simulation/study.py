"""Monte Carlo studies: how estimators behave on a given design."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from messreg._options import check_alpha, reject_keywords
from messreg._warnings import warn
from messreg.simulation.draws import draw_outcome
from messreg.simulation.replicate import Fit, fit_draw, replicate

_COLUMNS = ["true", "mean", "bias", "sd", "rmse", "mean_se", "coverage", "converged", "failed"]


class Design:
    """A process to draw samples from, with its true parameters.

    Parameters
    ----------
    model : model or callable
        A model, whose outcome is drawn anew each time by its ``simulate``. Or, where the regressors or
        weights are to vary too, a function that takes a ``numpy.random.Generator`` and returns a model of
        freshly drawn data.
    params : array_like or mapping
        The true parameters.
    **options
        For a model, the options of ``simulate``, such as ``errors`` and ``burn_in``.
    """

    def __init__(self, model: Any, params: Any, **options: Any) -> None:
        if callable(model) and options:
            raise TypeError(f"A function draws its own data, so the design takes no {', '.join(options)}.")
        if not callable(model):
            valid = set(inspect.signature(model.simulate).parameters) - {"seed", "params"}
            reject_keywords("Design", {key: None for key in options if key not in valid}, model.simulate)
        self.model, self.params, self.options = model, params, options

    def draw(self, seed: Any = None) -> Any:
        """Return the model on one fresh sample.

        Parameters
        ----------
        seed : int or Generator, optional
            The source of randomness.

        Returns
        -------
        model
        """
        rng = np.random.default_rng(seed)
        if callable(self.model):
            return self.model(rng)
        return self.model._with_outcome(draw_outcome(self.model, self.params, rng, **self.options))


@dataclass(frozen=True)
class _Trial:
    design: Design
    plans: list[Any]

    def __call__(self, rng: np.random.Generator) -> list[Fit]:
        model = self.design.draw(rng)
        return [fit_draw(model, plan) for plan in self.plans]


def monte_carlo(
    design: Design,
    estimators: str | Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    draws: int = 1000,
    *,
    seed: Any = None,
    alpha: float = 0.05,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit some estimators to many samples from a design.

    Parameters
    ----------
    design : Design
        What to draw from.
    estimators : list of str, or mapping, optional
        The estimators' names, or a mapping from a label to the keywords of ``fit``. By default, the
        model's default estimator.
    draws : int
        The number of samples.
    seed : int, optional
        The same seed gives the same table on any number of workers.
    alpha : float
        The significance level of the intervals whose coverage is counted.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the draws.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        A row for each (estimator, parameter), with ``true``, ``mean``, ``bias``, ``sd``, ``rmse``,
        ``mean_se`` and ``coverage`` over the fits that ``converged``, and the number that ``failed``. An
        interval that is missing counts as not covering. ``attrs["failures"]`` counts the reasons.

    Warns
    -----
    ConvergenceWarning
        If any fit failed.
    """
    if not isinstance(design, Design):
        raise TypeError("design must be a Design, such as Design(model, params).")
    check_alpha(alpha)
    example = design.draw(0)
    if estimators is None or isinstance(estimators, str):
        estimators = [estimators or next(iter(example._estimators))]
    named = (
        estimators if isinstance(estimators, Mapping) else {name: {"estimator": name} for name in estimators}
    )
    plans = [example._plan(**options) for options in named.values()]
    beta, theta, sigma2 = example._split(design.params)
    truth = dict(
        zip(example._param_names, [*beta, *theta, np.nan if sigma2 is None else sigma2], strict=True)
    )
    trials = replicate(_Trial(design, plans), draws, seed, executor, progress)

    rows, failures = {}, {}
    for label, fits in zip(named, zip(*trials, strict=True), strict=True):
        good = [fit for fit in fits if fit.failure is None]
        if reasons := [fit.failure.partition(":")[0].partition(". ")[0] for fit in fits if fit.failure]:
            failures[label] = pd.Series(reasons).value_counts().to_dict()
            warn(
                f"{len(reasons)} of {draws} fits by {label!r} failed: {failures[label]}.", ConvergenceWarning
            )
        for j, name in enumerate(good[0].names if good else truth):
            values, errors = (
                pd.Series([fit.params[j] for fit in good], dtype=float),
                pd.Series([fit.errors[j] for fit in good], dtype=float),
            )
            miss = values - truth[name]
            coverage = (miss.abs() <= stats.norm.isf(alpha / 2) * errors).where(miss.notna()).mean()
            figures = [
                truth[name],
                values.mean(),
                miss.mean(),
                values.std(),
                (miss**2).mean() ** 0.5,
                errors.mean(),
            ]
            rows[label, name] = [*figures, coverage, len(good), len(reasons)]
    table = pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"]), _COLUMNS
    )
    table.attrs["failures"] = failures
    return table
