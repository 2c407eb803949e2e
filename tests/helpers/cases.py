"""Small samples with groups and weights, each as a model and as its dense counterpart."""

from functools import cache

import numpy as np
import samples
from checks import assert_root, assert_same_matrix
from dense_studies import Study, dummies
from scipy import linalg

import messreg
from messreg import Weights

FORMULA = "y ~ x1 + x2"
# The columns of each absorbed term, and whether they lie within units.
TERMS = {
    "region": (lambda d: dummies(d.region), False),
    "kind": (lambda d: dummies(d.kind), False),
    "C(region):size": (lambda d: dummies(d.region, slope=d["size"]), False),
    "C(region):C(year)": (lambda d: dummies(d.region, d.year), False),
    "C(kind):C(year)": (lambda d: dummies(d.kind, d.year), False),
    "C(region):year": (lambda d: dummies(d.region, slope=d.year - 2000), False),
    "C(id):year": (lambda d: dummies(d.id, slope=d.year - 2000), True),
    "C(id):people": (lambda d: dummies(d.id, slope=d.people), True),
    "C(id):C(year > 2002)": (lambda d: dummies(d.id, d.year > 2002), True),
    "shift": (lambda d: dummies(d["shift"]), False),
}


def is_exponential(name):
    return "MES" in name


def is_dynamic(name):
    return name in ("SDPD", "MESDPS")


@cache
def data(name, n, periods=6, missing=0.0, seed=1):
    """`size` is a trait of the unit, and `people` and the group `shift` change over time."""
    (w, m), exponential, rng = samples.nearest(n), is_exponential(name), np.random.default_rng(seed)
    if is_dynamic(name):
        frame = samples.dynamic_panel(w, w, m, periods, exponential, seed)
    elif "Panel" in name:
        frame = samples.static_panel(w, m, periods, missing, seed=seed, exponential=exponential)
    else:
        frame = samples.cross_section(w, m, exponential, seed=seed).assign(t=0)
    x, y = np.random.default_rng(0).random((n, 2)).T[:, frame.id]
    side, size = max(2, int(n**0.5 / 3)), np.exp(rng.uniform(-1, 1, n))[frame.id]
    return frame.assign(
        year=frame.t + 2000,
        region=(x * side).astype(int) * side + (y * side).astype(int),
        kind=np.array([*"abc"])[frame.id % 3],
        size=size,
        people=size * np.exp(rng.uniform(-0.5, 0.5, len(frame))),
        shift=rng.integers(0, 4, len(frame)),
    )


def model(name, frame, terms="W M", formula=FORMULA, n=None, **keywords):
    """The rows are shuffled."""
    n = n or frame.id.max() + 1
    w, m = (Weights(matrix, range(n)) for matrix in samples.nearest(n))
    weights = {key: m if key == "M" else w for key in terms.split()}
    ids = {"entity": "id"} | ({} if name in ("SAR", "MESS") else {"time": "year"})
    shuffled = frame.sample(frac=1, random_state=0)
    return getattr(messreg, name).from_formula(formula, shuffled, **weights | ids | keywords)


def literal(name, frame, terms="W M", absorb="", var_weights=None, common_factors=False, lags=1, **keywords):
    is_random, lags = name.startswith("RE"), lags * is_dynamic(name)
    default = "entity" if lags else "both" if name.startswith("FE") else None
    effects, rows = keywords.get("effects", default), frame[frame.t >= lags]
    w, m = samples.nearest(frame.id.max() + 1)

    def whole(matrix):
        parts = [samples.standardised(matrix[part.id][:, part.id]).toarray() for _, part in rows.groupby("t")]
        return [parts[0] if lags else linalg.block_diag(*parts)]

    own, shared = (
        [dummies(rows.id)] * (effects in ("entity", "both")),
        [dummies(rows.t)] * (effects in ("time", "both")),
    )
    for make, is_own in (TERMS[term] for term in filter(None, absorb.split(" + "))):
        (own if is_own else shared).append(make(rows))
    if common_factors:
        design = np.hstack([dummies(frame.t), dummies(frame.id)])
        means = np.linalg.lstsq(design, frame[["y", "x1", "x2"]], rcond=None)[0]
        series = [*(means[rows.t - j, 0] for j in range(lags + 1)), *means[rows.t, 1:].T]
        own += [dummies(rows.id, slope=values) for values in series]
    x = rows[["x1", "x2"]].to_numpy()
    return Study(
        frame.y.to_numpy(),
        x if own or shared else np.column_stack([np.ones(len(x)), x]),
        rows.id,
        is_exponential(name),
        lags=lags,
        own=np.hstack(own) if own else None,
        shared=np.hstack(shared) if shared else None,
        weights=var_weights and rows[var_weights],
        random=is_random,
        **{key: whole(m if key == "M" else w) for key in terms.split()},
    )


def check(name, frame, terms="W M", **keywords):
    """Each M-estimate is the root of the dense equations, and has their covariances."""
    fitted, dense = model(name, frame, terms, **keywords), literal(name, frame, terms, **keywords)
    for estimator, row in fitted._specification.estimators.items():
        if row.correction is None:
            continue
        res = fitted.fit(estimator)
        assert res.converged
        assert_root(dense.equations, res, 3e-4)
        for covariance in row.covariances:
            if covariance.name != "robust" or dense.columns.size:
                formula = dense.qml if covariance.name == "qml" else dense.cluster
                found = res.get_robustcov_results(covariance.name).cov_params()
                assert_same_matrix(found, formula(res.params.to_numpy()), 3e-4)
    return fitted, dense
