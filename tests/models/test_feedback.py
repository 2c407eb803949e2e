"""Regressors that respond to the outcome, in a dynamic panel."""

import pickle

import cases
import numpy as np
import pandas as pd
import pytest
import samples
from checks import assert_same_matrix
from dense_feedback import Feedback
from dense_studies import dummies, off
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import messreg
from messreg import SDPD, SpatialInputWarning, Weights, datasets

N, TERMS = 60, "W W_lag"
PAST, OUTSIDE = {"predetermined": ["x1"]}, {"endogenous": ["x2"], "instruments": ["q"]}
W, OTHER = samples.nearest(N)


def data(name="SDPD"):
    frame = cases.data(name, N)
    return frame.assign(q=frame.x2 + np.random.default_rng(0).standard_normal(len(frame)))


def model(name="SDPD", frame=None, terms=TERMS, **keywords):
    return cases.model(name, data(name) if frame is None else frame, terms, **keywords)


def literal(name, terms=TERMS, **keywords):
    frame, units = data(name), data(name).query("t == 0")
    y, x1, x2, q = (frame[column].to_numpy().reshape(-1, N) for column in ("y", "x1", "x2", "q"))
    kinds = ["p" if "predetermined" in keywords else "x", "e" if "endogenous" in keywords else "x"]
    x, w = [x1, x2], [W.toarray()]
    if keywords.get("durbin"):
        x, kinds = [*x, x1 @ w[0].T, x2 @ w[0].T], kinds * 2
    root = np.sqrt(units["size"].to_numpy()) if "var_weights" in keywords else np.ones(N)
    shared = dummies(units.kind) if "absorb" in keywords else np.ones((N, int("effects" in keywords)))
    lagging = [OTHER.toarray()] if "W_lag" in keywords else w * ("W_lag" in terms)
    across, outside = off(root[:, None] * shared) * root, [q] * ("instruments" in keywords)
    return Feedback(
        y, x, kinds, outside, cases.is_exponential(name), w * ("W" in terms.split()), lagging, across
    )


CASES = {
    "exogenous": {},
    "predetermined": PAST | {"effects": "both"},
    "both kinds": PAST | OUTSIDE,
    "no weights": PAST | OUTSIDE | {"terms": ""},
    "W_lag alone": PAST | {"terms": "W_lag"},
    "two matrices": OUTSIDE | {"W_lag": Weights(OTHER, range(N))},
    "durbin": PAST | OUTSIDE | {"durbin": True, "terms": "W"},
    "groups by period, and weights": PAST | {"absorb": "C(kind):C(year)", "var_weights": "size"},
}


@pytest.mark.parametrize("name", ["SDPD", "MESDPS"])
@pytest.mark.parametrize("case", CASES)
def test_against_dense_formulas(name, case):
    res, dense = model(name, **CASES[case]).fit("2sls"), literal(name, **CASES[case])
    params = dense.solve(res.params.to_numpy() + 0.01)
    assert_allclose((res.params - params) / res.bse, 0, atol=1e-4)
    covariance, j, shares = dense.inference(params)
    assert_same_matrix(res.cov_params(), covariance, 1e-4)
    assert res.j_test().df == dense.H.shape[1] - len(params)
    assert res.j_test().statistic == pytest.approx(j, rel=1e-3)
    instrumented = res.params.index.isin(res.model.predetermined + res.model.endogenous)
    instrumented[len(dense.x) :] = True
    assert_allclose(np.sort(res.first_stage.partial_rsquared), np.sort(shares[instrumented]), rtol=1e-4)


def test_wider_groups():
    frame = data().assign(pair=data().id // 2)
    res = model(frame=frame, **PAST).fit(cov_kwds={"groups": "pair"})
    covariance = literal("SDPD", **PAST).inference(res.params.to_numpy(), np.arange(N) // 2)[0]
    assert_same_matrix(res.cov_params(), covariance)


def test_munnell(engine):
    munnell = datasets.load_munnell()
    res = SDPD.from_formula(
        "np.log(gsp) ~ np.log(emp) + np.log(pc)",
        munnell.data.query("year >= 1976"),
        W=munnell.weights,
        W_lag=munnell.weights,
        effects="both",
        predetermined="np.log(emp)",
        entity="state",
        time="year",
    ).fit()
    assert_allclose(
        res.params, [0.4157051881, 0.02968994411, 0.3534487468, 0.9167443801, -0.6001655919], 1e-6
    )
    assert_allclose(res.bse, [0.3081967687, 0.09933575676, 0.1660573105, 0.1885668505, 0.1744565313], 1e-6)
    assert [*res.first_stage.index] == [
        "np.log(emp)",
        "lag(np.log(gsp))",
        "W_np.log(gsp)",
        "W_lag(np.log(gsp))",
    ]
    text = " ".join(str(res.summary()).split())
    assert (
        "the past of np.log(emp)" in text and "instruments are weak" in text and "8 of the 11 waves" in text
    )


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["SDPD", "MESDPS"]), st.tuples(*[st.integers(-6, 6)] * 3))
def test_units_levels_and_the_order_of_the_rows_do_not_matter(name, powers):
    frame, (a, b, c) = data(name).sample(frac=1, random_state=sum(powers) + 18), 10.0 ** np.array(powers)
    level = 1e3 * np.sin(frame.id)
    changed = frame.assign(y=a * (frame.y + level), x1=b * (frame.x1 - level), q=c * (frame.q + level))
    res, other = (model(name, rows, **PAST | OUTSIDE).fit() for rows in (data(name), changed))
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-5)
    assert_allclose(other.j_test(), res.j_test(), rtol=1e-5)


def test_a_trend_and_a_late_event_add_no_instruments_of_rounding_error():
    frame = data().assign(late=lambda d: (d.t == 6) * d["size"])
    plain, res = (
        model(frame=frame, formula=f"y ~ x1{more}", **PAST).fit() for more in ("", " + year + late")
    )
    assert res.j_test().df == plain.j_test().df + 2  # W and W² times `late`; its lagged series is 0.


def test_period_dummies_have_no_forward_deviations():
    with pytest.raises(ValueError, match="first two waves' regressors"):
        model(terms="", formula="y ~ x1 + C(year)", **PAST).fit()


def test_lags_in_the_keywords_and_a_first_wave_without_regressors(engine):
    frame = data()
    by_hand = frame.assign(before=frame.x1.shift(N), change=frame.q.diff(N)).query("t > 0")
    keywords = {"predetermined": ["x1", "lag(x1)"], "endogenous": "x2", "instruments": "diff(q)"}
    res = model(formula="y ~ x1 + lag(x1) + x2", **keywords).fit()
    keywords |= {"predetermined": ["x1", "before"], "instruments": "change"}
    expected = model(frame=by_hand, formula="y ~ x1 + before + x2", **keywords).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-7)
    assert "first wave lacks regressors" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (PAST | {"formula": "y ~ x1 + lag(x1)"}, r"'lag\(x1\)' are made from.*predetermined"),
        ({"endogenous": "x2", "instruments": "lag(x2, 2)"}, "lags of the outcome or of a regressor"),
        ({"endogenous": "x2", "instruments": "lag(y, 2)"}, "lags of the outcome or of a regressor"),
    ],
)
def test_lags_that_are_not_exogenous_are_noticed(keywords, message):
    with pytest.warns(SpatialInputWarning, match=message):
        model(**keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": "W M"}, "takes no M"),
        ({"lags": 2}, "not lags=2"),
        ({"holes": "unobserved"}, "no unobserved holes"),
        ({"common_factors": True, "effects": "both", "formula": "y ~ x1"}, "no common_factors"),
        ({"absorb": "C(id):year"}, "out of absorb"),
        ({"absorb": "shift"}, "out of absorb"),
        ({"var_weights": "people"}, "only var_weights that are the same"),
        ({"frame": data().query("t < 3")}, "at least 4 waves, but the model has 3"),
        ({"frame": data().query("t < 4"), "formula": "y ~ x1 + lag(x2)"}, "at least 5 waves"),
        ({"endogenous": "x1", "instruments": "q"}, "both endogenous and predetermined"),
        ({"endogenous": "x2"}, "Too few instruments"),
        ({"predetermined": "q"}, "predetermined names 'q'"),
    ],
)
def test_what_is_not_offered_is_refused_when_the_model_is_made(keywords, message):
    with pytest.raises(ValueError, match=message):
        model(**PAST | keywords)


@pytest.mark.parametrize("name", ["SDPD", "MESDPS"])
def test_after_the_fit(name):
    res, plain = model(name, **PAST | OUTSIDE).fit(), model(name)
    assert (res.estimator, res.cov_type) == ("2sls", "cluster")
    assert (res.model.predetermined, res.model.endogenous) == (["x1"], ["x2"])
    F = cases.literal(name, data(name), TERMS).outcome(res.params.to_numpy()[2:])
    now = np.linalg.inv(F[:N, N : 2 * N])
    totals = np.array([now.sum(), -np.sum(now @ F[:N, :N] @ now)]) / N * res.params["x1"]
    assert_allclose(res.impulse_response(1).summary_frame().estimate["x1", "total"], totals)
    assert_allclose(res.predict(), plain.predict(res.params))
    assert len(res.forecast(2)) == 2 * N and np.isfinite(res.get_prediction().summary_frame()).all(axis=None)
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.model.fit().bse, res.bse)
    again = type(plain)(res.model.endog, res.model.exog, **res.model._get_init_kwds())
    assert_allclose(again.fit().params, res.params)
    for call, message in [
        (res.bootstrap, "no model of the endogenous"),
        (lambda: model(name, **PAST).simulate(res.params), "no model of the endogenous 'x1'"),
        (res.profile_likelihood, "no model of the endogenous"),
        (lambda: res.conf_int(method="score"), "M-estimators"),
        (lambda: model(name, **PAST).fit("m"), "exogenous.*predetermined"),
        (lambda: res.model.fit(cov_type="robust"), "'cluster'"),
        (lambda: messreg.hausman(plain.fit(), res), "'m'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("formula", ["y ~ x1 + gap", "diff(y) ~ diff(x1) + gap + x2"])
def test_an_error_correction_term_is_noticed(formula, recwarn):
    frame = data().assign(gap=lambda d: (d.y - 0.7 * d.x1 + d["size"]).shift(N).round(5))
    with pytest.warns(SpatialInputWarning, match="worked out from 'gap'.*predetermined"):
        model(frame=frame, formula=formula)
    with pytest.warns(SpatialInputWarning, match="worked out from 'gap'.*SDPD"):
        model("FESARPanel", frame.query("t > 0"), "W", formula=formula)
    model(frame=frame, formula=formula, predetermined="gap")
    model(frame=frame.assign(y=frame.x1 + 1e-4 * frame.y), formula="y ~ x1 + x2")
    assert not recwarn.list
