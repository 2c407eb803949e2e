"""Monte Carlo studies: how estimators behave on a given design."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from messreg._options import check_alpha, reject_keywords
from messreg._warnings import warn
from messreg.fitting.plan import Plan, plan
from messreg.simulation.draws import draw_outcome
from messreg.simulation.replicate import Draw, fit_draw, replicate
from messreg.specification.core import Specification
from messreg.specification.holder import Holder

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

    Examples
    --------
    >>> from messreg import SAR, datasets
    >>> from messreg.simulation import Design
    >>> columbus = datasets.load_columbus()
    >>> model = SAR.from_formula("CRIME ~ INC", columbus.data, W=columbus.weights, entity="POLYID")
    >>> design = Design(model, {"Intercept": 40, "INC": -1.5, "rho": 0.4, "sigma2": 100}, errors="gamma")
    >>> design.draw(seed=0).fit().converged
    True
    """

    def __init__(self, model: Any, params: Any, **options: Any) -> None:
        if callable(model) and options:
            raise TypeError(f"A function draws its own data, so the design takes no {', '.join(options)}.")
        if not callable(model):
            if not isinstance(model, Holder):
                raise TypeError(f"A design takes a model or a function, not a {type(model).__name__}.")
            if "seed" in options:
                raise TypeError("A design has no seed of its own. Pass it to monte_carlo or to draw.")
            simulate = model.simulate  # type: ignore[attr-defined]
            valid = inspect.signature(simulate).parameters
            reject_keywords("Design", {key: None for key in options if key not in valid}, simulate)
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
        return self._made(rng) if callable(self.model) else self.model._holding(self._specify(rng))

    def _made(self, rng: np.random.Generator) -> Holder:
        model = self.model(rng)
        if not isinstance(model, Holder):
            raise TypeError(f"The design's function must return a model, not a {type(model).__name__}.")
        return model

    def _specify(self, rng: np.random.Generator) -> Specification:
        if callable(self.model):
            return self._made(rng)._specification
        spec: Specification = self.model._specification
        return spec.with_outcome(draw_outcome(spec, self.params, rng, **self.options))


@dataclass(frozen=True)
class _Trial:
    design: Design
    plans: list[Plan]

    def __call__(self, rng: np.random.Generator) -> list[Draw]:
        spec = self.design._specify(rng)
        return [fit_draw(spec, options) for options in self.plans]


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

    Examples
    --------
    >>> from messreg import SAR, datasets
    >>> from messreg.simulation import Design, monte_carlo
    >>> columbus = datasets.load_columbus()
    >>> model = SAR.from_formula("CRIME ~ INC", columbus.data, W=columbus.weights, entity="POLYID")
    >>> table = monte_carlo(Design(model, model.fit().params), ["qml"], draws=10, seed=0, progress=False)
    >>> table.loc[("qml", "rho"), ["true", "converged"]].round(2).to_dict()
    {'true': 0.39, 'converged': 10.0}
    """
    if not isinstance(design, Design):
        raise TypeError("design must be a Design, such as Design(model, params).")
    check_alpha(alpha)
    example = design._specify(np.random.default_rng(0))
    named = _by_label(next(iter(example.estimators)) if estimators is None else estimators)
    plans = [plan(example, **options) for options in named.values()]
    beta, theta, sigma2 = example.split(design.params)
    truth = dict(zip(example.param_names, [*beta, *theta, np.nan if sigma2 is None else sigma2], strict=True))
    trials = replicate(_Trial(design, plans), draws, seed, executor, progress)

    rows, failures = {}, {}
    for label, fits in zip(named, zip(*trials, strict=True), strict=True):
        good = [fit for fit in fits if fit.failure is None]
        if reasons := Counter(fit.reason for fit in fits if fit.failure is not None):
            failures[label] = dict(reasons.most_common())
            listed = " ".join(f"{reason} ({count})." for reason, count in reasons.most_common())
            warn(f"{reasons.total()} of {draws} fits by {label!r} failed. {listed}", ConvergenceWarning)
        degrees = [fit.test_df or np.inf for fit in good]
        quantiles = stats.t.isf(alpha / 2, degrees)
        for j, name in enumerate(good[0].names if good else truth):
            values = pd.Series([fit.params[j] for fit in good], dtype=float)
            errors = pd.Series([fit.errors[j] for fit in good], dtype=float)
            reach = errors * quantiles
            rows[label, name] = [*_figures(truth[name], values, errors, reach), len(good), reasons.total()]
    table = pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"]), _COLUMNS
    )
    table.attrs["failures"] = failures
    return table


def _by_label(estimators: Any) -> Mapping[str, Mapping[str, Any]]:
    """Return the keywords of ``fit`` for each label."""
    if not isinstance(estimators, Mapping):
        names = [estimators] if isinstance(estimators, str) else estimators
        estimators = {name: {"estimator": name} for name in names}
    if not estimators:
        raise ValueError("estimators must name at least one estimator.")
    if not all(isinstance(options, Mapping) for options in estimators.values()):
        raise TypeError("Each label must map to the keywords of fit, as in {'GMM': {'estimator': 'gmm'}}.")
    return estimators


def _figures(true: float, values: pd.Series, errors: pd.Series, reach: pd.Series) -> list[float]:
    """Return a parameter's columns, from ``true`` to ``coverage``. ``reach`` is half of each interval."""
    miss = values - true
    coverage = (miss.abs() <= reach).where(miss.notna()).mean()
    return [true, values.mean(), miss.mean(), values.std(), (miss**2).mean() ** 0.5, errors.mean(), coverage]
