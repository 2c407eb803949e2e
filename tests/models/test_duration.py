"""A fit that is certain to take over a minute says so before it starts."""

import numpy as np
import pandas as pd
import pytest
import samples
from scipy import sparse

from messreg import (
    MESDPS,
    MESS,
    SAR,
    SDPD,
    FEMESSPanel,
    FESARPanel,
    SimilaritySAR,
    SpatialInputWarning,
    Weights,
)
from messreg.specification import duration

pytestmark = pytest.mark.filterwarnings("error")


class Started(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr("messreg.specification.fitting.carry_out", start)
    monkeypatch.setattr("messreg.specification.holes.Pattern", start)


def model(kind, n, periods=0, missing=0, **keywords):
    rng, rows = np.random.default_rng(0), n * max(periods, 1)
    data = pd.DataFrame(rng.standard_normal((rows, 3)), columns=["y", "x1", "x2"])
    data = data.assign(id=np.arange(rows) % n, t=np.arange(rows) // n).iloc[rng.permutation(rows)[missing:]]
    if kind is not SimilaritySAR:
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
        SpatialInputWarning, match=f"will take over .* every pair of the {n:,} units. Leave method"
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


def test_many_holes_and_many_similarities(no_work):
    with pytest.raises(SpatialInputWarning, match="holes add 10,000 unknowns"):
        model(FEMESSPanel, 5000, 10, missing=5000, holes="unobserved").fit()
    with pytest.raises(SpatialInputWarning, match="similarities of 5,400 units"):
        model(SimilaritySAR, 5400, similarity=["x2"]).fit()


def test_draws_do_not_repeat_it(monkeypatch):
    monkeypatch.setattr(duration, "_DENSE_FILTER", 1.0)
    w = samples.nearest(30)[0]
    small = SAR.from_formula(samples.FORMULA, samples.cross_section(w, None, False), W=Weights(w, range(30)))
    with pytest.warns(SpatialInputWarning, match="nearly full matrix of 30 rows"):
        res = small.fit()
    assert res.bootstrap(3, seed=0).bse.gt(0).all()
