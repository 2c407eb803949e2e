"""Wherever a term is named, its spaces and the kind of its quotes do not matter."""

import pickle

import numpy as np
import pytest
import statsmodels.formula
from examples import COLUMBUS, EXAMPLES
from numpy.testing import assert_allclose

from messreg import SAR, compare
from messreg._options import as_printed

pytestmark = pytest.mark.usefixtures("engine")

DATA = COLUMBUS.data.assign(ring=np.resize(list("abc"), 49))
FACTOR = 'C(ring,Treatment("b"))'


def model(right=f"INC + I(INC**2) + {FACTOR}", **keywords):
    return SAR.from_formula(f"CRIME ~ {right}", DATA, W=COLUMBUS.weights, entity="POLYID", **keywords)


def test_keywords_of_a_model():
    assert model(durbin=["I(INC**2)"]).exog_names[-1] == "W_I(INC ** 2)"
    assert len(model(durbin=FACTOR).exog_names) == 7
    assert model(endogenous="I( INC**2 )", instruments="HOVAL").endogenous == ["I(INC ** 2)"]
    assert "I(INC ** 2)" not in model(drop_cols=["I(INC**2)"]).exog_names
    with pytest.raises(ValueError, match="not a regressor"):
        model(durbin=["I(INC**3)"])


def test_methods_of_a_result():
    res = model(durbin=["I(INC**2)"]).fit()
    square, lagged = res.params["I(INC ** 2)"], res.params["W_I(INC ** 2)"]
    assert_allclose(res.t_test("I(INC**2) + 2 * W_I(INC**2) = 0").effect, square + 2 * lagged)
    assert_allclose(res.t_test({"I(INC**2)": 0}).effect, square)
    joint = res.wald_test(["I(INC**2)", "W_I(INC**2)"], scalar=True).statistic
    table = res.wald_test_terms(combine_terms=["I(INC**2)"], scalar=True).table
    assert_allclose(table.statistic.iloc[-1], joint)
    assert res.impacts()._chosen("I(INC**2)") == ["I(INC ** 2)"]


def test_an_exact_name_wins_and_an_ambiguous_one_is_left():
    assert as_printed("a b", ["ab", "a b"]) == "a b"
    assert as_printed("a  b", ["ab", "a b"]) == "a  b"


@pytest.mark.parametrize("start", ["INC +", "0 + INC +"])
@pytest.mark.parametrize("term", ["ring", "C(ring)", FACTOR, "C(ring,Sum)", "C(ring,Poly)"])
def test_pairwise_tests_under_either_engine(term, start, engine, monkeypatch):
    plain, res = model("INC + ring").fit(), model(f"{start} {term}").fit()
    b, c = plain.params[["ring[T.b]", "ring[T.c]"]]
    tables = [res.t_test_pairwise(term).result_frame]
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip("formulaic")
        other = "patsy" if engine == "formulaic" else "formulaic"
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", other)
    tables += [fit.t_test_pairwise(term).result_frame for fit in (res, pickle.loads(pickle.dumps(res)))]
    for table in tables:
        assert table.index.tolist() == ["b-a", "c-a", "c-b"]
        assert_allclose(table.coef, [b, c, c - b], rtol=1e-5)
        assert_allclose(table["std err"].iloc[0], plain.bse["ring[T.b]"], rtol=1e-5)


def test_pairwise_tests_in_a_panel():
    example = EXAMPLES["FESARPanel"]
    data = example.data.assign(band=np.resize(list("abc"), len(example.data)))
    res = example.but(data, "y ~ x + band").fit()
    b, c = res.params[["band[T.b]", "band[T.c]"]]
    assert_allclose(res.t_test_pairwise("band").result_frame.coef, [b, c, c - b])


def test_a_spline_has_no_levels_to_compare():
    with pytest.raises(ValueError, match="not a valid categorical term"):
        model("bs(INC, df=3)").fit().t_test_pairwise("bs(INC, df=3)")


def test_tables_and_parameters():
    res = model().fit()
    assert "I(INC ** 2)" not in compare({"a": res}, drop="I(INC**2)").summary_frame().to_string()
    assert "Square" in str(compare({"a": res}, labels={"I(INC**2)": "Square"}))
    assert_allclose(res.cov_params(column="I(INC**2)"), res.bse["I(INC ** 2)"] ** 2)
    assert_allclose(res.model.loglike(res.params.rename({"I(INC ** 2)": "I(INC**2)"})), res.llf)
