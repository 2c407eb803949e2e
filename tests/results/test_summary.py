"""The summaries, read as a referee would."""

import csv
import html
import io
import pickle
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from examples import COLUMBUS, EXAMPLES, MUNNELL, PANELS, Literal, fitted
from numpy.testing import assert_allclose
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from messreg import MESDPS, MESS, SimilaritySAR


def words(summary):
    return " ".join(str(summary).split())


def test_figures(res):
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(res.summary(alpha=0.1).as_csv()))}
    expected = np.column_stack([res.params, res.bse, res.conf_int(0.1)])
    printed = np.array([rows[name] for name in res.params.index], dtype=float)
    assert_allclose(printed[:, [0, 1, 4, 5]], expected, rtol=5e-3)
    assert_allclose(printed[:, 2:4].T, [res.tvalues, res.pvalues], atol=5e-4)
    assert_allclose(res.summary2().tables[1]["Coef."], res.params)


def test_facts(name, example, res):
    text = words(res.summary())
    for fact in (f"Model: {name}", f"Covariance Type: {res.cov_type}", f"No. Observations: {res.nobs}"):
        assert fact in text and fact in words(res.summary2())
    assert f"Log-Likelihood: {res.llf:.3f}" in text and f"AIC: {res.aic:.3f}" in text
    assert "nan" not in text.lower()
    assert ("No. Units: 48" in text) == example.is_panel
    assert ("No. Waves: 6" in text) == example.is_dynamic
    assert ("W: row-standardised" in text) == bool(example.weights)
    assert max(map(len, str(res.summary()).splitlines())) <= 80


@pytest.mark.parametrize("name", PANELS)
def test_within_rsquared(example, res):
    dummies = "C(id)" + " + C(year)" * (example.keywords["effects"] == "both")
    errors = Literal(example, res.params).errors()
    expected = 1 - errors @ errors / smf.ols(f"y ~ {dummies}", example.fitted_rows).fit().ssr
    bare = example.fit()
    bare.remove_data()
    for result in (res, pickle.loads(pickle.dumps(bare))):
        assert_allclose(result.rsquared_within, expected)
        assert f"Within R-squared: {expected:.4f}" in words(result.summary())
    assert not hasattr(fitted("SAR"), "rsquared_within") and "Within" not in words(fitted("SAR").summary())


@pytest.mark.parametrize("name", ["FEMESSPanel", "MESDPS"])
def test_within_rsquared_with_holes(example):
    res = example.but(example.data.iloc[4:], M=None, effects="both", holes="unobserved").fit()
    within = smf.ols("y ~ C(id) + C(year)", example.data.loc[res.wresid.index]).fit()
    # Each sum of squares goes over its own degrees of freedom, of which the holes take more from the errors.
    assert_allclose(res.rsquared_within, 1 - res.sigma2 / within.scale)


def test_observations_per_unit():
    counts, text = EXAMPLES["FEMESSPanel"].data.groupby("id").size(), words(fitted("FEMESSPanel").summary())
    for fact in (
        f"Min obs. per unit: {counts.min()}",
        f"Mean obs. per unit: {counts.mean():.2f}",
        "Periods: 4",
    ):
        assert fact in text


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_headings(form):
    res = fitted("MESDPS")
    text = getattr(res.summary(), form)()
    assert (
        text.index("coef")
        < text.index("Dynamic, spatial")
        < text.index("alpha1")
        < text.index("Error variance")
    )
    text = getattr(res.impacts("long").summary(), form)()
    assert (
        text.index("Long-run impacts on y")
        < text.index("Direct")
        < text.index("Indirect")
        < text.index("Total")
    )


def test_notes_against_misreading():
    res = fitted("MESDPS")
    assert f"tau + 1 = {res.params.tau + 1:.4f}" in words(res.summary())
    assert "negative alpha1 is positive" in words(res.summary())
    assert "biased" not in words(res.summary()) and "negative" not in words(fitted("SDPD").summary())
    for name, estimator in (("MESDPS", "cqml"), ("SDPD", "cqml"), ("FEMESSPanel", "qml")):
        assert "biased in short panels" in words(EXAMPLES[name].fit(estimator).summary())


def test_gmm_reports_its_test():
    res = EXAMPLES["MESS"].fit("gmm")
    assert f"J statistic ({res.j_test().df} df): {res.j_test().statistic:.3f}" in words(res.summary())
    assert "AIC" not in words(res.summary())


def test_gmm_near_a_bound():
    with pytest.warns(ConvergenceWarning, match="bound"):
        res = EXAMPLES["SAR"].fit("gmm")
    assert res.params["lambda"] > 0.99 and "bound" in words(res.summary())


def test_no_root():
    data, weights = MUNNELL.data.query("year >= 1981"), MUNNELL.weights
    keywords = {"W": weights, "W_lag": weights, "M": MUNNELL.knn4, "entity": "state", "time": "year"}
    with pytest.warns(ConvergenceWarning, match="95%"):
        res = MESDPS.from_formula("unemp ~ np.log(pcap)", data, **keywords).fit()
    for summary in (res.summary(), res.summary2()):
        assert "Converged: NO" in words(summary) and "did NOT converge" in words(summary)
    with pytest.warns(ConvergenceWarning):
        assert "NOT converge" in words(res.impacts().summary())


def test_similarity_notes():
    data = COLUMBUS.data.assign(noise=np.random.default_rng(1).standard_normal(49))
    res = SimilaritySAR.from_formula("CRIME ~ INC + HOVAL", data, similarity=["X", "Y", "noise"]).fit()
    assert res.params.w_noise == 0 and "w_noise lies on its bound" in words(res.summary())
    assert "too near 0" not in words(res.summary())
    res = SimilaritySAR.from_formula("noise ~ INC", data, similarity=["X"]).fit()
    assert "too near 0" in words(res.summary())


def test_names_with_markup():
    name, outcome = 'revenu <b>é</b> & 5%_$, "net"', "y_<i>"
    exog = COLUMBUS.data[["INC"]].set_axis([name], axis=1).assign(const=1)
    res = MESS(COLUMBUS.data.CRIME.rename(outcome), exog, W=COLUMBUS.weights.sparse, durbin=True).fit()
    latex = r'revenu \textless{}b\textgreater{}é\textless{}/b\textgreater{} \& 5\%\_\textdollar{}, "net"'
    for summary in (res.summary(), res.summary2(), res.impacts().summary()):
        assert name in summary.as_text()
        for page in (summary.as_html(), summary._repr_html_()):
            assert html.escape(name, quote=False) in page and "<b>" not in page and "<i>" not in page
        assert latex in summary.as_latex() and not re.search(r"(?<!\\)_", summary.as_latex())
    assert name in [row[0] for row in csv.reader(io.StringIO(res.summary().as_csv()))]
    assert "<b>" not in res.summary().tables[1].as_html()


@pytest.mark.parametrize("scale", [1, 1e-4, 1e3, 1e12])
def test_a_column_has_one_format(scale):
    example = EXAMPLES["MESDPS"]
    res = example.but(example.data.assign(z=example.data.z * scale)).fit()
    for summary in (res.summary(), res.impacts().summary()):
        rows = [row for row in csv.reader(io.StringIO(summary.as_csv())) if row[0] in res.params]
        for column in list(zip(*rows, strict=True))[1:]:
            assert len({len(cell.partition(".")[2]) for cell in column}) == 1
    printed = [row[1:3] for table in res.summary().tables[1:] for row in table.data[1:]]
    assert_allclose(np.array(printed, dtype=float).T, [res.params, res.bse], rtol=5e-3)


def test_a_variance_in_dollars_alone_takes_an_exponent():
    tables = EXAMPLES["SAR"].but(formula="I(1000 * y) ~ x + z", M=None).fit().summary().tables
    assert [table.data[1][1] for table in tables[2:]] == ["0.4039", "9.916e+07"]


def test_the_blocks_are_one_table():
    res = fitted("MESDPS")
    for summary, count in ((res.summary(), 2), (res.impacts().summary(), 1)):
        assert summary.as_latex().count(r"\begin{tabular}") == summary.as_html().count("<table") == count
        assert summary.as_latex().count("std err") == summary.as_html().count("std err") == 1
    summary = res.summary()
    summary.tables[2][1][0].data = "ρ − 1"
    summary.tables.append(SimpleTable([["added"]]))
    assert r"\ensuremath{\rho} \ensuremath{-} 1 &" in summary.as_latex()
    assert len(summary.tables) == 5 and "added" in summary.as_latex() and "added" in summary.as_html()


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1+x", "@SUM(A1)", "\t=1", "\r=1", " =1"])
def test_a_spreadsheet_runs_no_name(name):
    res = fitted("MESS")
    text = res.summary(yname=name, xname=["a", name, "b"], title=name).as_csv()
    cells = [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    assert cells.count("'" + name) == sum(cell.startswith("'") for cell in cells) == 3 and name not in cells


def test_own_names_and_notes():
    res = fitted("MESS")
    summary = res.summary(yname="Crime", xname=["Constant", "Income", "Value"], title="Table 1")
    summary.add_extra_txt(["Source: Anselin."])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("Crime", "Income", "Table 1", "alpha", "Anselin", "negative"))
    with pytest.raises(ValueError, match="xname"):
        res.summary(xname=["one"])
