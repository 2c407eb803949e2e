"""The spatial lag of a user's values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from messreg import SAR, SpatialInputWarning, Weights, datasets

pytestmark = pytest.mark.filterwarnings("error")
COLUMBUS = datasets.load_columbus()
W, DENSE = COLUMBUS.knn4, COLUMBUS.knn4.sparse.toarray()
DATA = COLUMBUS.data.set_index("POLYID")[["INC", "HOVAL"]]
LAGS = pd.DataFrame(DENSE @ DATA.to_numpy(), DATA.index, DATA.columns)


def test_arrays_go_by_position_and_pandas_by_id():
    assert_allclose(W @ DATA.to_numpy(), LAGS)
    assert_allclose(W.lag(DATA["INC"].tolist()), LAGS["INC"])
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_frame_equal(W @ shuffled, LAGS.loc[shuffled.index])
    assert_series_equal(W.lag(shuffled["INC"].astype("Float64")), LAGS["INC"].loc[shuffled.index])


def test_a_panel_is_lagged_period_by_period():
    panel, expected = (pd.concat({2001: x, 2002: -x}, names=["year"]) for x in (DATA, LAGS))
    for index in (panel.index, panel.sample(frac=1, random_state=0).index):
        assert_frame_equal(W @ panel.loc[index], expected.loc[index])
        assert_frame_equal(W @ panel.loc[index].swaplevel(), expected.loc[index].swaplevel())
    with pytest.raises(ValueError, match="lack '1' in some periods"):
        W @ panel.iloc[1:]


def test_a_missing_value_reaches_only_its_neighbours():
    assert_array_equal(W.lag(DATA["INC"].mask(DATA.index == 5)).isna(), DENSE[:, 4] > 0)


def test_weights_without_ids_follow_a_sorted_frame():
    data = COLUMBUS.data
    w = Weights.knn(data[["X", "Y"]], 4)
    assert_allclose((w @ data.sort_values("INC")["INC"]).sort_index(), w.sparse @ data["INC"].to_numpy())


def test_row_numbers_do_not_pass_for_ids():
    with pytest.warns(SpatialInputWarning, match="by position"):
        assert_allclose(W @ COLUMBUS.data["INC"], LAGS["INC"])
    with pytest.raises(ValueError, match="labels that are not ids"):
        W @ COLUMBUS.data["INC"].sort_values()


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.ones(48), ValueError, "49 units.*48 rows"),
        (pd.concat([DATA, DATA]), ValueError, "repeats the ids"),
        (DATA.iloc[2:], ValueError, "lack '1', '2'"),
        (["a"] * 49, TypeError, "needs real numbers"),
        (W, TypeError, "use W.sparse"),
    ],
)
def test_values_that_have_no_lag(values, error, message):
    with pytest.raises(error, match=message):
        W.lag(values)


@pytest.mark.parametrize("term", ["w.lag(INC)", "I(w @ INC)"])
def test_a_formula_cannot_lag_by_id(term):
    with pytest.raises(ValueError, match="durbin="):
        SAR.from_formula(f"HOVAL ~ {term}", DATA, W=W, eval_env={"w": W})
    res = SAR.from_formula(f"HOVAL ~ {term}", DATA, W=W, eval_env={"w": Weights(W.sparse)}).fit()
    assert_allclose(res.model.exog[:, 1], LAGS["INC"])
