"""What the six models share: construction from the user's input, and the likelihood hooks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from messreg._options import check_option, reject_keywords
from messreg._storage import open_state, seal_state
from messreg._typing import Array
from messreg._warnings import warn
from messreg.estimators import likelihood
from messreg.estimators.problem import Problem
from messreg.estimators.process import Process, Rows
from messreg.estimators.run import Estimate, Run
from messreg.estimators.system import System
from messreg.inputs.aligned import (
    Description,
    Observations,
    arrange,
    as_dict,
    distinct_matrices,
    unit_graphs,
    without_rows,
)
from messreg.inputs.alignment import Sample, align_cross_section
from messreg.inputs.columns import Table, is_constant
from messreg.inputs.design import check_regressors, requested_lags, useful_lags
from messreg.inputs.formula import Formula, caller_namespace
from messreg.inputs.new_data import NewData
from messreg.models import fitting
from messreg.operators.autoregressive import Autoregressive
from messreg.operators.exponential import Exponential
from messreg.operators.filters import Family
from messreg.operators.matrices import Matrix
from messreg.operators.probes import Ladder
from messreg.operators.projection import Effects
from messreg.results.targets import predict
from messreg.results.wrapper import SpatialResultsWrapper
from messreg.simulation.draws import draw_outcome
from messreg.weights import Weights
from messreg.weights.ids import is_row_numbers, some

Self = TypeVar("Self", bound="SpatialModel")

# From this many units on, putting neighbours close in memory repays its cost.
_LOCALISE_FROM = 30_000


class SpatialModel(LikelihoodModel):
    """The common base of the models R (S y − L y₋₁ − Xβ − effects) = ε."""

    # The estimators, each with its covariances; the defaults come first.
    _estimators: ClassVar[dict[str, tuple[str, ...]]]
    _is_exponential: ClassVar[bool] = True
    _is_dynamic: ClassVar[bool] = False

    # Construction

    @classmethod
    def from_formula(
        cls: type[Self], formula: str, data: Any, subset: Any = None, drop_cols: Any = None, **kwargs: Any
    ) -> Self:
        """Create the model from a formula and a DataFrame.

        Parameters
        ----------
        formula : str
            As for ``OLS``. Fixed effects absorb the intercept.
        data : DataFrame
            A GeoDataFrame will do. It is never changed.
        subset : array_like, optional
            The rows to use, as for ``data.loc``.
        drop_cols : list of str, optional
            Columns of the design to leave out.
        **kwargs
            The model's keywords, and ``eval_env`` as in statsmodels.

        Returns
        -------
        model
        """
        namespace = caller_namespace(kwargs.pop("eval_env", None))
        return cls(Table.from_formula(formula, data, namespace, subset, drop_cols), None, **kwargs)

    def _table(self, endog: Any, exog: Any, reserved: list[Any], unknown: Mapping[str, Any]) -> Table:
        reject_keywords(type(self).__name__, unknown, type(self).__init__)
        return endog if isinstance(endog, Table) else Table.from_arrays(endog, exog, reserved)

    def _prepare(
        self,
        table: Table,
        weights: dict[str, Any],
        ids: dict[str, Any],
        missing: str,
        durbin: Any = False,
        settings: dict[str, Any] | None = None,
        traits: Array | None = None,
    ) -> None:
        """Match the rows to the weights, check the regressors, and become a model."""
        check_option("value of missing", missing, ("drop", "raise", "none"))
        settings = settings or {}
        sample = self._align(weights, table, ids, table.complete(missing, traits))
        if len(sample.rows) < len(table.y):
            self._report_dropped(table, sample, missing)
        localise = len(sample.units) >= _LOCALISE_FROM and self._needs_probes(sample)
        sample, rank = arrange(sample, self._is_dynamic, localise)

        x, names = table.x[sample.rows], table.x_names
        constant = [j for j in range(len(names)) if is_constant(x[:, j])] if "effects" in settings else []
        if constant and (len(constant) == 1 or names[constant[0]] in ("Intercept", "const")):
            # Only the intercept goes in silence: a named variable that happens to be constant is reported.
            if table.formula is None or names[constant[0]] == "Intercept":
                x, names = np.delete(x, constant[0], axis=1), names[: constant[0]] + names[constant[0] + 1 :]
        self._formula = table.formula
        self._observations: Observations | None = Observations(
            sample,
            table.y[sample.rows],
            x,
            None if traits is None else traits[sample.rows],
            table.index,
            rank,
        )
        self._about = Description(
            table.y_name,
            table.x_names,
            names,
            [],
            table.labelled,
            settings,
            {key: value for key, value in ids.items() if value is not None and pd.api.types.is_scalar(value)},
            ids["entity"] is not None or sample.periods is not None or not is_row_numbers(table.index),
            {key: len(group) for key, group in sample.matrices.items()},
        )
        self._check_design(durbin)
        self._register()
        if table.formula is not None:
            self.data.frame = table.frame

    @staticmethod
    def _align(weights: dict[str, Any], table: Table, ids: dict[str, Any], keep: Array) -> Sample:
        return align_cross_section(weights, table.index, ids["entity"], keep, table.frame)

    def _needs_probes(self, sample: Sample) -> bool:
        count = len(distinct_matrices(sample))
        return count > int(self._is_exponential and sample.periods is None)

    def _report_dropped(self, table: Table, sample: Sample, missing: str) -> None:
        dropped = np.ones(len(table.y), dtype=bool)
        dropped[sample.rows] = False
        if missing != "drop":
            raise table.missing_error(dropped)
        if sample.periods is None:
            warn(
                f"{dropped.sum():,} rows with missing values were dropped, and their units taken out of the "
                f"weights: the rows {some(table.index[dropped])}. Pass missing='raise' to make this an error."
            )

    def _check_design(self, durbin: Any) -> None:
        about, data, effects = self._about, self._data, self._effects
        x = data.x[self._fitted]
        centre: Callable[[Array], Array] = (lambda block: block) if effects is None else effects.plain.apply
        spare = len(x) - (0 if effects is None else effects.rank)
        self._check_size(spare, x.shape[1])
        check_regressors(x, about.x_names, centre, about.settings.get("effects"))
        if wanted := requested_lags(durbin, x, about.x_names, self._formula.terms if self._formula else {}):
            matrix = self._durbin_matrix(self._system)
            islands = np.repeat(np.diff(matrix.csr.indptr) == 0, len(x) // matrix.n)
            useful = useful_lags(x, matrix.times(x[:, wanted]), x[:, wanted], islands, centre)
            self._about = replace(about, lagged=np.array(wanted)[useful].tolist())
            self._check_size(spare, len(self._about.regressors))
        names = self._param_names
        if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise ValueError(
                f"Two parameters would be named {some(repeated)}. Rename that column: the model itself uses the "
                f"names {some(names[len(about.x_names) :], 20)}."
            )

    def _check_size(self, observations: int, regressors: int) -> None:
        if observations <= regressors + self._system.size:
            raise ValueError(
                f"Too few observations: {observations} beyond any fixed effects, for "
                f"{regressors + self._system.size} coefficients. Use more data or a smaller model."
            )

    def _register(self) -> None:
        """Set up what statsmodels expects, with the rows in the user's order."""
        about, data = self._about, self._observations
        y: Any = np.zeros(1)
        x: Any = np.zeros((1, len(about.regressors)))
        labels = None
        if data is not None:
            order = self._user_order
            y, x, labels = data.y[order], self._design[order], data.index[data.sample.rows[order]]
        has_constant = "effects" not in about.settings and data is not None and self._has_constant()
        if about.labelled:
            y, x = (
                pd.Series(y, labels, name=about.y_name),
                pd.DataFrame(x, labels, about.regressors, copy=False),
            )
        super().__init__(y, x, hasconst=False)
        self.k_constant = self.data.k_constant = int(has_constant)
        self.data.ynames, self.data.xnames = about.y_name, about.regressors
        self.data.param_names = self._param_names
        self._init_keys = [
            *about.counts,
            "entity",
            *(["time", "effects"] if "effects" in about.settings else []),
        ]
        if self._formula is not None:
            self.formula = self.data.formula = self._formula.text
            if self._formula.spec is not None and self._formula.columns == about.x_names:
                self.data.design_info = self.data.model_spec = self._formula.spec
        if data is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    def _has_constant(self) -> bool:
        x = self._data.x
        if any(is_constant(column) for column in x.T):
            return True
        ones = self._problem.x @ self._problem.x.sum(axis=0)
        return bool(np.abs(ones - 1).max() < 1e-8)

    # The parts of the model

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise ValueError("The data was removed from this result with remove_data. Fit the model again.")
        return self._observations

    @property
    def _spatial_names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _param_names(self) -> list[str]:
        return [*self._about.regressors, *self._spatial_names, "sigma2"]

    def _families(self, sample: Sample) -> dict[str, Family]:
        """Return the filters of W, W_lag and M, which share a `Matrix` where they share weights."""
        wrapped = {id(matrix): Matrix(matrix) for matrix in distinct_matrices(sample)}
        kind = Exponential if self._is_exponential else Autoregressive
        given = {
            key: kind([wrapped[id(matrix)] for matrix in group]) for key, group in sample.matrices.items()
        }
        return {key: given.get(key) or Family() for key in ("W", "W_lag", "M")}

    def _build_system(self, sample: Sample, traits: Array | None) -> System:
        families = self._families(sample)
        return System(families["W"], families["M"])

    @cached_property
    def _system(self) -> System:
        return self._build_system(self._data.sample, self._data.traits)

    @staticmethod
    def _build_ladder(sample: Sample) -> Ladder:
        return Ladder(len(sample.units), lambda: unit_graphs(sample))

    @cached_property
    def _ladder(self) -> Ladder:
        return self._build_ladder(self._data.sample)

    @cached_property
    def _fitted(self) -> Array | slice:
        """The rows that have a fitted value: all but a dynamic model's first wave."""
        return self._data.sample.period > 0 if self._is_dynamic else slice(None)

    @cached_property
    def _user_order(self) -> Array:
        """The sample's rows in the user's order."""
        rows = self._data.sample.rows
        place = np.full(len(self._data.index), -1)
        place[rows] = np.arange(len(rows))
        return place[place >= 0]

    @cached_property
    def _effects(self) -> Effects | None:
        if "effects" not in self._about.settings:
            return None
        sample, fitted = self._data.sample, self._fitted
        period = sample.period[fitted] - self._is_dynamic
        return Effects(sample.unit[fitted], period, self._about.settings["effects"], self._system.error)

    @staticmethod
    def _durbin_matrix(system: System) -> Matrix:
        matrices = [*system.outcome.matrices, *system.error.matrices, *system.matrices]
        if not matrices:
            raise ValueError("durbin needs weights to lag the regressors by. Pass W or M.")
        return matrices[0]

    def _with_lags(self, x: Array, system: System) -> Array:
        lagged = self._about.lagged
        return np.hstack([x, self._durbin_matrix(system).times(x[:, lagged])]) if lagged else x

    @cached_property
    def _design(self) -> Array:
        return self._with_lags(self._data.x, self._system)

    def _build_rows(self, sample: Sample, system: System, ladder: Ladder, design: Array, y: Array) -> Rows:
        """Return a sample's rows, taking its units and periods to be the fitted ones."""
        unit, period, previous = sample.unit, sample.period, None
        if self._is_dynamic:
            later = period > 0
            previous = y[period < period.max()]
            design, y, unit, period = design[later], y[later], unit[later], period[later] - 1
        return Rows(system, ladder, design, y, previous, unit, period, unit, period)

    @cached_property
    def _rows(self) -> Rows:
        return self._build_rows(self._data.sample, self._system, self._ladder, self._design, self._data.y)

    @cached_property
    def _problem(self) -> Problem:
        return Problem(self._system, self._data.y, self._design, self._ladder, self._effects)

    def _with_outcome(self: Self, y: Array) -> Self:
        """Return the same model on another outcome, given in the sample's order. The operators are shared."""
        other = self._bare(replace(self._data, y=y))
        for name in ("_system", "_ladder", "_effects", "_design"):
            other.__dict__[name] = getattr(self, name)
        other._register()
        return other

    def _bare(self: Self, observations: Observations | None) -> Self:
        other = object.__new__(type(self))
        other._about, other._observations = self._about, observations
        other._formula = self._formula if observations is not None else without_rows(self._formula)
        return other

    # Parameters

    def _split(self, params: Any) -> tuple[Array, Array, float | None]:
        """Return β, θ and σ², which may be left out, from a vector or from a mapping by name."""
        names = self._param_names
        if isinstance(params, Mapping) or (isinstance(params, pd.Series) and params.index.isin(names).any()):
            wanted = names if "sigma2" in params else names[:-1]
            if sorted(params.keys()) != sorted(wanted):
                raise ValueError(f"The parameters are {names}, not {list(params.keys())}.")
            params = [params[name] for name in wanted]
        values = np.asarray(params, dtype=float)
        if values.shape not in ((len(names),), (len(names) - 1,)) or not np.isfinite(values).all():
            raise ValueError(
                f"The parameters must be {len(names)} finite numbers, for {names}; not {values}."
            )
        k = len(self._about.regressors)
        return (
            values[:k],
            values[k : len(names) - 1],
            float(values[-1]) if len(values) == len(names) else None,
        )

    def _point(self, params: Any) -> Estimate:
        """Return the estimators' form of some parameters, with any period effects at their best."""
        beta, theta, sigma2 = self._split(params)
        problem, hidden = self._problem, self._problem.hidden
        gamma = np.r_[np.zeros(hidden), problem.triangle[hidden:, hidden:] @ beta]
        if hidden:
            squares = problem.squares(theta)
            gamma[:hidden] = np.linalg.lstsq(
                squares.side.design[:, :hidden], squares.errors(gamma), rcond=None
            )[0]
        if sigma2 is None:
            sigma2 = float(np.sum(problem.squares(theta).errors(gamma) ** 2)) / problem.df
        return Estimate(gamma, theta, sigma2)

    def _to_public(self, derivatives: Array) -> Array:
        """Turn derivatives in the estimators' coefficients, on the first axis, into ones in β."""
        problem, hidden = self._problem, self._problem.hidden
        shown = problem.triangle[hidden:, hidden:].T @ derivatives[hidden : problem.k]
        return np.concatenate([shown, derivatives[problem.k :]])

    def _process(self, params: Any) -> Process:
        return Process(self._rows, self._effects, *self._split(params)[:2])

    def loglike(self, params: Any) -> float:
        """Return the Gaussian log-likelihood, with any fixed effects concentrated out.

        Parameters
        ----------
        params : array_like
            The coefficients, the spatial and dynamic parameters, and ``sigma2``.

        Returns
        -------
        float
        """
        point = self._point(params)
        return (
            likelihood.loglike(self._problem, point.gamma, point.theta, point.sigma2)
            if point.sigma2 > 0
            else -np.inf
        )

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        point, problem = self._point(params), self._problem
        return self._to_public(
            likelihood.score(problem, point.gamma, point.theta, point.sigma2, problem.likelihood_df)
        )

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`.

        Parameters
        ----------
        params : array_like
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        point, problem, hidden = self._point(params), self._problem, self._problem.hidden
        whole = likelihood.hessian(problem, point.gamma, point.theta, point.sigma2, problem.likelihood_df)
        if hidden:
            whole = whole - whole[:, :hidden] @ np.linalg.solve(whole[:hidden, :hidden], whole[:hidden])
        return self._to_public(self._to_public(whole).T)

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    # Fitting, predicting and simulating

    def fit(
        self,
        estimator: str | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int = 200,
        disp: bool = False,
        use_t: bool | None = False,
        **options: Any,
    ) -> SpatialResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        estimator, cov_type : str, optional
            The class's own page lists the choices and the defaults.
        cov_kwds : dict, optional
            ``{"ordered": True}`` gives the papers' order-dependent version of "opmd" and "opg".
        start_params : array_like, optional
            A starting point to try besides the usual ones.
        method : str, optional
            How traces are computed: "exact"; "probe", with probes that are refined until the answer
            settles; or "auto", the default, which is exact where that is cheap. The name of an optimiser,
            such as "bfgs" or "nm", starts the search with it instead, for the same answer.
        maxiter : int
            The most iterations of each search.
        disp : bool
            Whether to print the progress.
        use_t : bool
            Whether tests use the t distribution rather than the normal.
        **options
            ``presample``, for SDPD's "fqml": the periods that the process ran before the first wave (6).

        Returns
        -------
        SpatialResults

        Warns
        -----
        ConvergenceWarning
            If there is no estimate. The result then has ``converged`` False, and no standard errors.
        """
        results = self._carry_out(
            self._plan(estimator, cov_type, cov_kwds, start_params, method, maxiter, **options), disp
        )
        results.use_t = bool(use_t)
        results._warn()
        return SpatialResultsWrapper(results)

    _plan = fitting.plan
    _carry_out = fitting.carry_out

    def _covariance_at(self, params: Array, plan: fitting.Plan, run: Run) -> Array:
        return fitting.public_covariance(self, self._point(params), len(params), plan, run)

    def _estimate(self, estimator: str, run: Run, options: dict[str, Any]) -> Estimate:
        raise NotImplementedError

    def _covariance(
        self, estimate: Estimate, estimator: str, cov_type: str, ordered: bool, run: Run
    ) -> Array:
        raise NotImplementedError

    def _check_fit(self, estimator: str, cov_type: str, ordered: bool, traces: str) -> None:
        """Refuse, before any work, what this model cannot do."""

    def _notes(self, params: Array, errors: Array) -> list[str]:
        """Return what a reader of this fit's summary should know."""
        return []

    def predict(self, params: Any, exog: Any = None, **kwargs: Any) -> Array:
        """Return the reduced-form mean at some parameters, in the order of the user's rows.

        Parameters
        ----------
        params : array_like
            As for `loglike`.
        exog : array_like, optional
            A design matrix; the sample's by default.
        **kwargs
            As for `SpatialResults.predict`.

        Returns
        -------
        ndarray
        """
        which = kwargs.pop("which", "mean")
        return np.asarray(predict(self, params, NewData.of(exog, False, kwargs), which, Run()))

    def simulate(
        self,
        params: Any,
        *,
        seed: Any = None,
        errors: Any = "normal",
        variances: Any = None,
        effects: Any = None,
        initial: Any = None,
        burn_in: int = 0,
    ) -> pd.Series | Array:
        """Draw an outcome from the model, with its regressors and weights.

        Parameters
        ----------
        params : array_like or mapping
            As for `loglike`. Without ``sigma2``, the variance of the data's residuals is used.
        seed : int or Generator, optional
            The same seed gives the same draw, whatever the order of the rows.
        errors : {"normal", "mixture", "gamma"}, callable or array_like
            "mixture" is normal with four times the spread one time in ten; "gamma" has shape 2. Both are
            standardised. A callable ``f(rng, size)`` should return standardised draws. An array, with an
            entry for each row, is used as ε itself.
        variances : array_like, optional
            For heteroskedasticity: each row's error variance, as a multiple of ``sigma2``.
        effects : float or array_like, optional
            A panel's fixed effects, summed, for each row. By default, those that the data implies.
        initial : float or array_like, optional
            Where a dynamic model starts: a number, or an entry for each row, of which those of the first
            wave are used. By default, the data's first wave.
        burn_in : int
            How many periods a dynamic model runs from ``initial`` to reach the first wave, with that wave's
            regressors (the second's, if they are missing), effects and variances.

        Returns
        -------
        Series or ndarray
            The outcome of each row that the model uses, in the user's order.
        """
        rng = np.random.default_rng(seed)
        return self._label(draw_outcome(self, params, rng, errors, variances, effects, initial, burn_in))

    def _label(self, values: Array, fitted_only: bool = False) -> pd.Series | Array:
        """Put values of the sample's rows, or of its fitted rows, in the user's order and under their labels."""
        order = self._user_order
        if fitted_only and self._is_dynamic:
            whole = np.zeros(len(order))
            whole[self._fitted] = values
            values, order = whole, order[np.asarray(self._fitted)[order]]
        if not self._about.labelled:
            return values[order]
        return pd.Series(values[order], self._data.index[self._data.sample.rows[order]])

    # The arguments, as the model uses them

    def _weights(self, key: str) -> Any:
        if self._observations is None or key not in self._about.counts:
            return None
        sample = self._observations.sample
        order = np.argsort(self._observations.rank) if self._about.has_ids else self._user_order
        ids = sample.units[order] if self._about.has_ids else None
        group = [Weights(matrix[order][:, order], ids) for matrix in sample.matrices[key]]
        return group if len(group) > 1 else group[0]

    @property
    def W(self) -> Any:
        """The weights on the outcome, cut down to the units used; None if there are none."""
        return self._weights("W")

    @property
    def M(self) -> Any:
        """The weights on the errors, cut down to the units used; None if there are none."""
        return self._weights("M")

    @property
    def entity(self) -> Array | None:
        """The id of each row used, if the rows have ids."""
        if self._observations is None or not self._about.has_ids:
            return None
        sample = self._observations.sample
        return np.asarray(sample.units[sample.unit[self._user_order]])

    # Storage

    def __getstate__(self) -> dict[str, Any]:
        return seal_state(
            {
                "about": as_dict(self._about),
                "observations": None if self._observations is None else self._observations.state(),
                "formula": None if self._formula is None else self._formula.state(),
            }
        )

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = open_state(stored)
        self._about = Description(**state["about"])
        self._observations = (
            None if state["observations"] is None else Observations.from_state(state["observations"])
        )
        self._formula = None if state["formula"] is None else Formula.from_state(state["formula"])
        self._register()

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        # The formula is shared, not rebuilt: it never changes, and may call functions that cannot be stored.
        other = self._bare(self._observations)
        other._register()
        return other
