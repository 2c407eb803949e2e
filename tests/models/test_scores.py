"""The public scores belong to what is fitted, and no estimate depends on the outcome's level."""

import dense
import numpy as np
import pytest
from checks import assert_same_matrix, nearby
from examples import COLUMBUS
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import messreg
from messreg import FESARPanel, SpatialInputWarning, datasets

MUNNELL, KNN = datasets.load_munnell(), datasets.load_columbus().knn4
STATES = {"W": MUNNELL.weights, "entity": "state", "time": "year"}
PRODUCTION = "I(np.log(gsp) + shift) ~ np.log(emp) + np.log(pc)"


def columbus(name, shift=0.0, **keywords):
    data, terms = COLUMBUS.data.eval(f"CRIME = CRIME + {shift}"), {"W": COLUMBUS.weights, "M": KNN}
    return getattr(messreg, name).from_formula(
        "CRIME ~ INC + HOVAL", data, entity="POLYID", **terms | keywords
    )


def munnell(name, shift=0.0, **keywords):
    data = MUNNELL.data.query("year >= 1981").assign(shift=shift)
    return getattr(messreg, name).from_formula(PRODUCTION, data, **STATES | keywords)


CASES = [
    *(
        (columbus, n, e)
        for n in ("SAR", "MESS")
        for e in ("qml", "m", "robust_m", "gmm", "robust_gmm", "2sls")
    ),
    *((munnell, n, e) for n in ("FESARPanel", "FEMESSPanel") for e in ("m", "qml", "robust_m", "2sls")),
    *((munnell, n, e) for n in ("SDPD", "MESDPS") for e in ("m", "cqml", "robust_m")),
]


@pytest.mark.filterwarnings("ignore:GMM has run")
@pytest.mark.parametrize(("make", "name", "estimator"), CASES)
def test_the_outcomes_level_changes_only_the_intercept(make, name, estimator):
    keywords = {"M": None} if estimator == "2sls" else {}
    plain, moved = (make(name, shift, **keywords).fit(estimator) for shift in (0.0, 1000.0))
    kept = plain.params.index.drop("Intercept", errors="ignore")
    assert_allclose((moved.params - plain.params)[kept] / plain.bse[kept], 0, atol=2e-3)
    assert_allclose(moved.bse[kept], plain.bse[kept], rtol=2e-3)


@pytest.mark.parametrize(("make", "name"), [(columbus, "SAR"), (munnell, "FEMESSPanel"), (munnell, "SDPD")])
def test_without_sigma2_the_derivatives_are_those_of_loglike(make, name):
    model = make(name)
    point = nearby(model.fit())[:-1]
    assert_allclose(model.score(point), dense.jacobian(model.loglike, point, 1e-6), rtol=1e-4, atol=1e-4)
    assert_same_matrix(model.hessian(point), dense.jacobian(model.score, point, 1e-7), 1e-4)


@pytest.mark.parametrize(
    ("make", "name", "estimator"), [case for case in CASES if case[2] in ("m", "robust_m")]
)
def test_each_m_estimate_is_the_root_of_its_adjusted_score(make, name, estimator):
    model = make(name)
    res = model.fit(estimator)
    here, near = (model.adjusted_score(point, estimator=estimator) for point in (res.params, nearby(res)))
    assert here.shape == res.params.shape and np.abs(here / near).max() < 1e-3
    with pytest.raises(ValueError, match="not a valid M-estimator"):
        model.adjusted_score(res.params, estimator="qml")


def test_few_clusters_are_warned_of():
    data = MUNNELL.data.query("region == 1").assign(shift=0.0)
    with pytest.warns(SpatialInputWarning, match="only 6 clusters") as caught:
        res = FESARPanel.from_formula(PRODUCTION, data, **STATES).fit("robust_m")
    assert not [warning for warning in caught if warning.category is ConvergenceWarning]
    assert "only 6 clusters" in " ".join(res.summary().notes)


def test_the_full_likelihood_says_that_it_is_not_loglike():
    model = munnell("SDPD", W=None, M=MUNNELL.weights)
    assert "not model.loglike" in " ".join(model.fit("fqml").summary().notes)
