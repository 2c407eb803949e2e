"""Dropped rows, shared rows, criteria that compare, and workbooks."""

import io

import cases
import numpy as np
import pytest
import statsmodels.formula.api as smf
from examples import fitted

from messreg import compare

pytestmark = pytest.mark.filterwarnings("error")

PANEL = cases.data("FESARPanel", 20, periods=4)


def panel(name="FESARPanel", terms="W", **keywords):
    return cases.model(name, PANEL, terms, **keywords).fit()


def line(table, start):
    return next(text for text in table.as_text().splitlines() if text.startswith(start))


def test_a_summary_without_some_rows():
    res = cases.model("SAR", cases.data("SAR", 60), "W", "y ~ x1 + x2 + C(kind)", durbin=True).fit()

    def rows(summary):
        return [row[0] for table in summary.tables[1:] for row in table.data[1:]]

    summary = res.summary(drop=["C(kind)", "W_x2", "sigma2"])
    assert rows(summary) == ["Intercept", "x1", "x2", "W_x1", "rho"]
    assert summary.notes[-1] == "Estimated but not shown: C(kind), W_x2, sigma2."
    assert line(summary, "rho").split() == line(res.summary(), "rho").split()
    assert rows(res.summary(xname=[*"abcdefghi"], drop=["a", "x1", "C(kind)"])) == ["e", "i", "rho", "sigma2"]
    with pytest.raises(ValueError, match="row for drop"):
        res.summary(drop="x3")


def test_one_quantity_has_one_row_in_print_and_its_own_symbols_in_the_frame():
    static, dynamic, exponential = fitted("FESARPanel"), fitted("SDPD"), fitted("FEMESSPanel")
    table = compare([static, dynamic, exponential], decimals=3)
    figures = [f"{static.params['rho']:.3f}", f"{dynamic.params['lambda1']:.3f}"]
    assert line(table, "rho, lambda1 (spatial lag)").split()[4:] == figures
    assert len(line(table, "alpha").split()) == 2
    assert {"rho (spatial lag)", "rho (time lag)", "lambda1"} <= set(table.summary_frame().index.unique(0))
    assert len(line(compare([static, dynamic], labels={"lambda1": "Wy"}), "Wy").split()) == 2


def test_pooled_random_and_fixed_effects():
    fits = {"OLS": smf.ols("y ~ x1 + x2", PANEL).fit(), "pooled": panel(effects=None)}
    fits |= {"random": panel("RESARPanel"), "fixed": panel(effects="entity")}
    table = compare(fits)
    facts = table.summary_frame().xs("value", level=1)
    assert facts.loc["Random effects"].tolist()[1:] == ["none", "entity", "none"]
    expected = [fits["OLS"].aic + 2, fits["pooled"].aic, fits["random"].aic, np.nan]
    np.testing.assert_allclose(facts.loc["AIC"].astype(float), expected)
    assert (
        np.isnan(facts.loc["Log-likelihood", "fixed"]) and "only among OLS, pooled, random" in table.notes[-1]
    )


def test_criteria_are_shown_only_where_they_compare():
    base = panel()
    assert "AIC" in compare([base, panel("FEMESSPanel", "M")]).summary_frame().index
    for other in (panel(effects="entity"), panel(var_weights="size"), panel(absorb="shift")):
        assert not {"Log-likelihood", "AIC", "BIC"} & set(
            compare([base, other]).summary_frame().index.unique(0)
        )


def test_a_workbook(tmp_path):
    openpyxl, res = pytest.importorskip("openpyxl"), fitted("SAR")
    table = compare({"007": res}, stars=True, decimals=2, labels={"x": "=1+1", "z": "a\x01b"}, title="Crime")
    table.to_excel(path := tmp_path / "table.xlsx")
    cells = list(openpyxl.load_workbook(path).active.iter_rows())
    labels = [row[0].value for row in cells]
    (label, estimate), (_, error) = cells[labels.index("=1+1") :][:2]
    assert label.data_type == "s" and cells[1][1].value == "007" and labels[0] == "Crime" and "a b" in labels
    assert [estimate.value, error.value] == pytest.approx([res.params["x"], res.bse["x"]], rel=1e-14)
    assert (estimate.number_format, error.number_format) == ('0.00"***"', '"("0.00")"')
    assert cells[labels.index("Observations")][1].value == 49 and table.notes[-1] in labels[-1]
    table.to_excel(buffer := io.BytesIO())
    assert openpyxl.load_workbook(buffer).active["A1"].value == "Crime"
    with pytest.raises(ValueError, match="xlsx"):
        table.to_excel(tmp_path / "table.csv")
    with pytest.raises(FileNotFoundError):
        table.to_excel(tmp_path / "nowhere" / "table.xlsx")
    assert list(tmp_path.iterdir()) == [path]
