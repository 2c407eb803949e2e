"""The jobs with more lags of the outcome, and with a regressor that responds to it."""

from benchmarks.baselines import ols, plain_fit
from benchmarks.jobs import Job

_TWO_LAGS, _PREDETERMINED = (("lags", 2),), (("predetermined", "x1"),)
SPEED = [
    (Job(model, 10**4, "W W_lag", cov_type="cluster", periods=10, options=_TWO_LAGS), [plain_fit])
    for model in ("SDPD", "MESDPS")
] + [
    (Job(model, 10**5, "W W_lag", periods=5, options=_PREDETERMINED), [plain_fit, ols])
    for model in ("SDPD", "MESDPS")
]
