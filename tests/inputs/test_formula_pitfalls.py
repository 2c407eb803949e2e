"""A formula that means something else than it seems to is warned of, and one that is right is not."""

import pickle

import numpy as np
import pandas as pd
import pytest
from examples import COLUMBUS, EXAMPLES, states
from numpy.testing import assert_allclose

from messreg import SAR, FESARPanel, SpatialInputWarning

pytestmark = [
    pytest.mark.filterwarnings("error", "ignore:.*no neighbours"),
    pytest.mark.usefixtures("engine"),
]

BY_UNIT, BY_YEAR = states().sort_values(["id", "year"]), states().sort_values(["year", "id"])
SETTINGS = {}


def city(formula, data=COLUMBUS.data, **names):
    return SAR.from_formula(formula, data, W=COLUMBUS.weights, entity="POLYID", eval_env=names)


def panel(formula, data, **names):
    keywords = EXAMPLES["FESARPanel"].keywords | {"holes": "absent", "eval_env": names}
    return FESARPanel.from_formula(formula, data, **keywords)


@pytest.mark.parametrize("data", [BY_UNIT, BY_YEAR])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x.shift()",
        "y ~ z:x.diff()",
        "y ~ x.cumsum()",
        "y ~ I(x.rolling(2).mean())",
        "y ~ x.pct_change()",
        "y ~ np.roll(x, 1)",
        "y ~ lag(x)",
        "y ~ z + I(x.groupby(year).shift())",
        "y.diff() ~ x",
    ],
)
def test_a_term_that_reads_rows_by_their_order(formula, data):
    with pytest.warns(SpatialInputWarning, match=r"by their order.*lag\(x\) and diff\(x\)"):
        panel(formula, data, lag=lambda x: x.shift())


@pytest.mark.parametrize("term", ["I(x.groupby(id).shift())", "I(x.groupby(id).cumsum())", "past(x, id)"])
def test_a_shift_within_units_is_right_only_in_time_order_without_gaps(term):
    names = {"past": lambda x, unit: x.groupby(unit).shift()}
    first, second = (panel(f"y ~ {term}", data, **names).fit() for data in (BY_UNIT, BY_YEAR))
    assert_allclose(first.params, second.params)
    for data in (BY_UNIT[::-1], states(), BY_UNIT.query("year != 1983"), BY_UNIT.drop(BY_UNIT.index[2])):
        with pytest.warns(SpatialInputWarning, match="by their order"):
            panel(f"y ~ {term}", data, **names)


def test_order_in_a_cross_section():
    with pytest.warns(SpatialInputWarning, match="INC.cumsum.*no order in time"):
        city("CRIME ~ INC.cumsum()")
    matrix = COLUMBUS.weights.sparse
    lagged = city("CRIME ~ around(INC) + INC.rank()", around=lambda x: matrix @ x)
    assert_allclose(lagged.exog[:, 1], matrix @ COLUMBUS.data.INC)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(POLYID^2)", r"I\(POLYID \*\* 2\)"),
        ("POLYID^2", r"I\(POLYID \*\* 2\)"),
        ("I(CP | POLYID)", "absorb="),
    ],
)
def test_bitwise_operators_on_numbers(term, advice):
    with pytest.warns(SpatialInputWarning, match=advice):
        city(f"CRIME ~ {term}")


@pytest.mark.parametrize(
    ("term", "advice"), [("I(INC^2)", r"I\(INC \*\* 2\)"), ("HOVAL + INC | CP", "absorb='CP'")]
)
def test_where_they_fail_the_error_has_the_advice(term, advice):
    with pytest.raises(ValueError, match=advice):
        city(f"CRIME ~ {term}")


@pytest.mark.parametrize("effect", ["POLYID", "east"])
def test_effects_as_fixest_writes_them(effect, engine):
    data = COLUMBUS.data.assign(east=(COLUMBUS.data.X > 40).astype(int))
    expect, kind = (pytest.warns, SpatialInputWarning) if engine == "patsy" else (pytest.raises, ValueError)
    with expect(kind, match=f"absorb='{effect}'"):
        city(f"CRIME ~ CP | {effect}", data)


@pytest.mark.parametrize(
    "term",
    ["I((INC > 15) | (CP == 1))", "I(rich ^ (CP == 1))", "I(CP | rich)", "I((center(INC) > 0) | rich)"],
)
def test_between_booleans_they_are_what_they_seem(term):
    model = city(f"CRIME ~ {term}", COLUMBUS.data.assign(rich=COLUMBUS.data.HOVAL > 50))
    assert set(model.exog[:, 1]) == {0, 1}


def scaled(x):
    return x * SETTINGS["factor"] + SETTINGS["shift"]


@pytest.mark.parametrize("change", [{"factor": 3}, {"factor": -1}, {"shift": 5}])
@pytest.mark.parametrize("term", ["scaled(INC)", "center(scaled(INC))"])
def test_a_function_whose_global_changes_after_the_fit(term, change):
    SETTINGS.update(factor=1, shift=0)
    res = city(f"CRIME ~ HOVAL + {term}", scaled=scaled).fit()
    loaded = pickle.loads(pickle.dumps(res))
    SETTINGS.update(change)
    for call in (lambda: res.predict(COLUMBUS.data), lambda: res.impacts(of="INC")):
        with pytest.raises(ValueError, match=r"no longer.*scaled\(INC\)"):
            call()
    if term == "scaled(INC)":
        with pytest.raises(ValueError, match=r"no longer.*scaled\(INC\)"):
            loaded.predict(COLUMBUS.data)
    SETTINGS.update(factor=1, shift=0)
    assert_allclose(res.predict(COLUMBUS.data), res.fittedvalues)


def test_an_object_that_changes_after_the_fit():
    prices = type("Prices", (), {"level": 2.0})()
    res = city("CRIME ~ I(INC / prices.level)", prices=prices).fit()
    prices.level = 3.0
    with pytest.raises(ValueError, match=r"no longer.*prices\.level"):
        res.predict(COLUMBUS.data)


@pytest.mark.parametrize(
    ("column", "reference", "other"), [("CP", 1, 0), ("ring", "'b'", "a"), ("ring", "'c'", "b")]
)
def test_impacts_start_from_the_reference_level(column, reference, other):
    data = COLUMBUS.data.assign(ring=pd.Series(np.resize(list("abc"), 49)))
    factor = f"C({column}, Treatment({reference}))"
    res = city(f"CRIME ~ INC + {factor}", data).fit()
    label = f"{column}[{other} vs {str(reference).strip(chr(39))}]"
    total = res.impacts(of=column).summary_frame().loc[label, "total"].iloc[0]
    assert_allclose(total, res.params[f"{factor}[T.{other}]"] / (1 - res.params.rho))
