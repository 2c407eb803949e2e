"""The order of ids and periods is used where it is known, and warned of where it is not."""

import numpy as np
import pandas as pd
import pytest
from examples import COLUMBUS, EXAMPLES
from numpy.testing import assert_allclose

from messreg import SAR, SpatialInputWarning, Weights, datasets

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("keyword", ["W", "M", "W_durbin"])
def test_entity_cannot_be_used_with_a_bare_matrix(keyword):
    def model(data, weights):
        return SAR.from_formula("CRIME ~ INC + HOVAL", data, entity="POLYID", **{keyword: weights})

    matrix, by_income = COLUMBUS.weights.sparse, COLUMBUS.data.sort_values("INC")
    with pytest.warns(SpatialInputWarning, match=rf"could not be used.*Weights\({keyword}, ids="):
        model(by_income, matrix)
    advised = model(by_income, Weights(matrix, ids=COLUMBUS.data.POLYID))
    assert_allclose(advised.fit().params, model(COLUMBUS.data, matrix).fit().params, rtol=1e-6)


def ordered_dictionary(values, categories):
    arrow = pytest.importorskip("pyarrow")
    return pd.arrays.ArrowExtensionArray(arrow.array(pd.Categorical(values, categories, ordered=True)))


@pytest.mark.parametrize(
    "labels", [["Jan", "Feb", "Mar", "Apr", "May", "Jun"], [f"t-{6 - j}" for j in range(6)]]
)
def test_periods_as_an_ordered_arrow_dictionary(labels):
    example = EXAMPLES["SDPD"]
    periods = ordered_dictionary([labels[year - 1981] for year in example.data.year], labels)
    data, expected = example.data.assign(year=periods), example.fit("cqml").params
    for case in (example.but(data), example.but(time=periods), example.but(data.set_index("year"))):
        assert_allclose(case.fit("cqml").params, expected)


def test_a_regressor_as_an_ordered_arrow_dictionary():
    example, levels = EXAMPLES["SAR"], ["low", "mid", "high"]
    data = example.data.assign(edu=ordered_dictionary([levels[j % 3] for j in range(49)], levels))
    assert example.but(data, "y ~ edu").model().exog_names[1:] == ["edu[T.mid]", "edu[T.high]"]


def test_matrices_that_each_cover_some_rows_leave_no_islands():
    columbus = datasets.load_columbus()
    whole, ids = columbus.weights.sparse, columbus.weights.ids
    halves = [Weights(whole * (np.arange(49) % 2 == k)[:, None], ids) for k in range(2)]
    model = SAR.from_formula("CRIME ~ INC", columbus.data, W=halves, entity="POLYID")
    assert list(model.fit().params.index[2:4]) == ["rho1", "rho2"]
