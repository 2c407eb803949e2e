"""Two-stage least squares on forward deviations, period by period. It imports nothing from messreg."""

import dense
import numpy as np
from scipy import linalg, optimize


def forward(series, t):
    later = len(series) - 1 - t
    return (series[t] - series[t + 1 :].mean(axis=0)) * np.sqrt(later / (later + 1))


def backward(series, t):
    return series[t] - series[:t].mean(axis=0)


class Feedback:
    """Series are arrays of waves by units. `kinds` says what each `x` is. `across` acts on a period."""

    def __init__(self, y, x, kinds, outside, exponential, W, W_lag, across):
        self.y, self.x, self.exponential, self.W, self.W_lag, self.across = (
            y,
            x,
            exponential,
            W,
            W_lag,
            across,
        )
        self.times, self.n = range(2, len(y) - 1), y.shape[1]
        exogenous, predetermined = ([a for a, kind in zip(x, kinds, strict=True) if kind == k] for k in "xp")
        blocks = []
        for t in self.times:
            own = np.column_stack(
                [forward(a, t) for a in exogenous + outside]
                + [forward(a[:-1], t - 1) for a in exogenous + outside]
                + [backward(a, t - 1) for a in [y, *predetermined]]
                + [backward(a, t) for a in predetermined]
            )
            blocks.append(
                across @ np.hstack([own, *(part for w in W + W_lag for part in (w @ own, w @ w @ own))])
            )
        self.H = linalg.orth(np.vstack(blocks), 1e-10)
        self.included = np.vstack(blocks)[:, : len(exogenous)]

    def errors(self, params):
        beta, own, first, second = np.split(params, np.cumsum([len(self.x), 1, len(self.W)]))
        now, before = (
            dense.spatial_filter(matrices, theta, self.n, self.exponential)[0]
            for matrices, theta in ((self.W, first), (self.W_lag, second))
        )
        before = own * np.eye(self.n) + (before if self.exponential else np.eye(self.n) - before)
        levels = (
            self.y[1:] @ now.T
            - self.y[:-1] @ before.T
            - sum(b * a[1:] for b, a in zip(beta, self.x, strict=True))
        )
        return np.concatenate([self.across @ forward(levels, t - 1) for t in self.times])

    def solve(self, start):
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        return optimize.least_squares(
            lambda p: self.H.T @ self.errors(p), start, "3-point", method="trf", **tight
        ).x

    def inference(self, params, groups=None):
        """The clustered covariance, Hansen's J, and each column's partial R²."""
        e, columns = self.errors(params), -dense.jacobian(self.errors, params)
        groups = np.tile(np.arange(self.n) if groups is None else groups, len(self.times))
        sums = np.array([e[groups == g] @ self.H[groups == g] for g in np.unique(groups)])
        D, V, g = self.H.T @ columns, sums.T @ sums, self.H.T @ e
        bread, weight = np.linalg.pinv(D), np.linalg.pinv(V)
        left = g - D @ np.linalg.solve(D.T @ weight @ D, D.T @ weight @ g)
        beyond = columns - self.included @ np.linalg.lstsq(self.included, columns, rcond=None)[0]
        shares = ((self.H.T @ beyond) ** 2).sum(axis=0) / ((beyond**2).sum(axis=0) + 1e-300)
        return bread @ V @ bread.T * len(sums) / (len(sums) - 1), left @ weight @ left, shares
