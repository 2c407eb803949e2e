"""Exact traces of very many units are warned of before they start."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from messreg import (
    MESDPS,
    MESS,
    SAR,
    SDPD,
    FEMESSPanel,
    FESARPanel,
    SpatialInputWarning,
    Weights,
)

pytestmark = pytest.mark.filterwarnings("error")


class Started(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.setattr("messreg.models.base.carry_out", start)


def model(kind, n, periods=0, **keywords):
    rng, rows = np.random.default_rng(0), n * max(periods, 1)
    data = pd.DataFrame(rng.standard_normal((rows, 3)), columns=["y", "x1", "x2"])
    data = data.assign(id=np.arange(rows) % n, t=np.arange(rows) // n)
    keywords["W"] = Weights(sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)), range(n))
    return kind.from_formula("y ~ x1", data, entity="id", **keywords, **({"time": "t"} if periods else {}))


@pytest.mark.parametrize(
    ("kind", "n", "periods"),
    [
        (SAR, 200_000, 0),
        (FEMESSPanel, 40_000, 2),
        (FESARPanel, 40_000, 2),
        (MESDPS, 20_000, 4),
        (SDPD, 20_000, 4),
    ],
)
def test_exact_traces_of_many_units(kind, n, periods, no_work):
    large = model(kind, n, periods)
    with pytest.raises(
        SpatialInputWarning, match=f"will take minutes .* every pair of the {n:,} units. Leave method"
    ):
        large.fit(method="exact")
    with pytest.raises(Started):
        large.fit()


@pytest.mark.parametrize(
    ("kind", "options"), [(MESS, {}), (SAR, {"cov_type": "nonrobust"}), (SAR, {"estimator": "2sls"})]
)
def test_no_warning_where_exact_takes_no_probes(kind, options, no_work):
    with pytest.raises(Started):
        model(kind, 40_000).fit(method="exact", **options)
