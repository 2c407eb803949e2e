"""The printed summaries of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from messreg.results.part import ResultsPart, inference_frame
from messreg.results.tables import FrameSummary, Summary, estimate_tables, fact_rows, facts_table, number
from messreg.weights.ids import show

_ESTIMATORS = {
    "qml": "QML",
    "cqml": "CQML",
    "fqml": "full QML",
    "m": "M-estimator",
    "robust_m": "robust M-estimator",
    "gmm": "GMM",
    "robust_gmm": "robust GMM",
}
_COVARIANCES = {
    "qml": "Standard errors allow for non-normal errors, but not for unequal variances.",
    "opmd": "Standard errors allow for non-normal errors, but not for unequal variances.",
    "robust": "Standard errors allow for heteroskedasticity of unknown form.",
    "nonrobust": "Standard errors are the inverse Jacobian's, and not robust.",
    "opg": "Standard errors are the inverse outer product's, and not robust.",
}


class Summaries(ResultsPart):
    """``summary`` and ``summary2``."""

    def _facts(self, yname: str | None) -> list[list[str]]:
        record, sample, settings = self._record, self._record.sample, self.model._about.settings
        left = [
            ("Dep. Variable:", yname or self.model._about.y_name),
            ("Model:", type(self.model).__name__),
            ("Estimator:", f"{_ESTIMATORS[self.estimator]} ({self.estimator})"),
            ("Covariance Type:", record.cov_type + ", ordered" * record.ordered),
            ("Converged:", "yes" if self.converged else "NO"),
            ("Traces:", f"{record.columns} probes" if record.columns else "exact"),
        ]
        right = [("No. Observations:", str(self.nobs))]
        if "effects" in settings:
            left.append(
                (
                    "Fixed effects:",
                    "entity and time" if settings["effects"] == "both" else settings["effects"],
                )
            )
            left.append(("Sample:", sample["span"]))
            right.append(("No. Units:", str(sample["units"])))
            right.append(("No. Waves:" if self.model._is_dynamic else "No. Periods:", str(sample["periods"])))
            if not self.model._is_dynamic:
                least, mean, most = sample["per_unit"]
                right += [("Min obs. per unit:", str(least)), ("Mean obs. per unit:", f"{mean:.2f}")]
                right.append(("Max obs. per unit:", str(most)))
        if "kernel" in settings:
            left.append(("Kernel:", settings["kernel"]))
            left.append(
                ("Initial unit:", "none" if settings["initial"] is None else show(settings["initial"]))
            )
        right += [("Df Residuals:", str(self.df_resid)), ("Pseudo R-squared:", f"{self.prsquared:.4f}")]
        if "sigma2" not in self.param_names:
            right.append(("Error variance:", number(self.sigma2)))
        if not np.isnan(self.llf):
            right += [
                ("Log-Likelihood:", f"{self.llf:.3f}"),
                ("AIC:", f"{self.aic:.3f}"),
                ("BIC:", f"{self.bic:.3f}"),
            ]
        if record.j_test is not None and record.j_test[1]:
            test = self.j_test()
            right += [
                (f"J statistic ({test.df} df):", f"{test.statistic:.3f}"),
                ("Prob (J):", f"{test.pvalue:.3f}"),
            ]
        return fact_rows(left, right)

    def _summary_notes(self) -> list[str]:
        record, model = self._record, self.model
        notes = [] if record.failure is None else [f"The fit did NOT converge. {record.failure}"]
        notes += [*record.cautions, *record.covariance_cautions]
        if self.estimator == "cqml" or (self.estimator == "qml" and "effects" in model._about.settings):
            notes.append(
                f"The estimator {self.estimator} is biased in short panels; the M-estimator 'm' is not."
            )
        if model._is_dynamic and self.spectral_radius >= 1:
            notes.append(
                f"The fitted process is unstable (spectral radius {self.spectral_radius:.3f}), so it has no long run."
            )
        notes += record.notes
        if record.sample["weights"]:
            notes.append(
                "Weights. " + " ".join(f"{key}: {text}." for key, text in record.sample["weights"].items())
            )
        if record.sample["dropped"]:
            notes.append(f"{record.sample['dropped']:,} rows with missing values were dropped.")
        if self.converged:
            notes.append(_COVARIANCES[record.cov_type])
        if model._is_dynamic or "W" in model._about.counts or "kernel" in model._about.settings:
            notes.append("The coefficients are not marginal effects; see impacts().")
        return notes

    def _parameter_frame(self, xname: Sequence[str] | None, alpha: float) -> pd.DataFrame:
        names = [] if xname is None else list(xname)
        if xname is not None and len(names) not in (len(self.model._about.regressors), len(self.params)):
            raise ValueError(f"xname must name the regressors, or all of {self.param_names}.")
        index = pd.Index(names + self.param_names[len(names) :])
        return inference_frame(self.params, self.bse, index, alpha, self._test_df)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, title : str, optional
            Other names for the outcome and the table.
        xname : list of str, optional
            Other names for the regressors, or for all the parameters.
        alpha : float
            The significance level of the intervals.

        Returns
        -------
        Summary
            Its ``tables`` are the facts, the coefficients, and the spatial and dynamic parameters. It has
            ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        frame, k = self._parameter_frame(xname, alpha), len(self.model._about.regressors)
        rest = frame.iloc[k:].rename_axis("Dynamic, spatial" if self.model._is_dynamic else "Spatial")
        tables = estimate_tables([part for part in (frame.iloc[:k], rest) if len(part)], alpha, self.use_t)
        width = len(tables[0].as_text().partition("\n")[0])
        head = facts_table(
            self._facts(yname), title or f"{type(self.model).__name__} Regression Results", width
        )
        return Summary([head, *tables], self._summary_notes())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """Summarise the fit in tables that are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str
            The format of the figures in the text.

        Returns
        -------
        Summary
        """
        frame, letter = self._parameter_frame(xname, alpha), "t" if self.use_t else "z"
        frame.columns = [
            "Coef.",
            "Std.Err.",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        result = FrameSummary()
        result.add_df(pd.DataFrame(self._facts(yname)), index=False, header=False, align="l")
        result.add_df(frame, float_format=float_format)
        result.add_title(title or f"Results: {type(self.model).__name__}")
        for note in self._summary_notes():
            result.add_text(note)
        return result
