"""The estimators' formulas written out literally, with dense matrices: the independent side of the tests.

Nothing here imports messreg. Panels are stacked period by period.
"""

import numpy as np
from scipy import linalg, optimize


def jacobian(function, point, step=1e-5):
    """Central differences, with the parameters on the last axis."""
    point = np.asarray(point, dtype=float)
    sizes = step * np.maximum(np.abs(point), 1e-2)
    return np.stack(
        [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in np.diag(sizes)], axis=-1
    )


def spatial_filter(matrices, theta, n, exponential):
    """F and its derivatives."""
    total = sum((value * matrix for value, matrix in zip(theta, matrices, strict=True)), np.zeros((n, n)))
    if not matrices:
        return np.eye(n), []
    if not exponential:
        return np.eye(n) - total, [-matrix for matrix in matrices]
    value = linalg.expm(total)
    if len(matrices) == 1:
        return value, [matrices[0] @ value]
    return value, [linalg.expm_frechet(total, matrix, compute_expm=False) for matrix in matrices]


def form_covariance(linear, quadratic, variance, third, excess):
    """The covariance of the forms b'e + e'Ae."""
    size = len(linear)
    omega = np.zeros((size, size))
    for a, b in np.ndindex(size, size):
        first, second = quadratic[a], quadratic[b]
        omega[a, b] = (
            variance * linear[a] @ linear[b]
            + third * (linear[a] @ np.diag(second) + linear[b] @ np.diag(first))
            + excess * np.diag(first) @ np.diag(second)
            + variance**2 * np.sum(first * (second + second.T))
        )
    return omega


def error_moments(e, q, variance):
    cubes = np.sum(q**3)
    third = np.sum(e**3) / cubes if cubes >= 1e-3 * np.trace(q) else 0.0
    return third, (np.sum(e**4) - 3 * variance**2 * np.sum(np.diag(q) ** 2)) / np.sum(q**4)


def sandwich(bread, omega):
    return np.linalg.solve(bread, np.linalg.solve(bread, omega).T)


class Static:
    """R (Sy − Xβ − Cδ) = ε."""

    def __init__(self, y, x, outcome=(), error=(), dummies=None, exponential=True):
        self.y, self.x, self.outcome, self.error = y, x, list(outcome), list(error)
        self.dummies, self.exponential = dummies, exponential
        self.n, self.k = x.shape
        self.size = self.k + len(self.outcome) + len(self.error)
        self.df = self.n - (0 if dummies is None else np.linalg.matrix_rank(dummies))

    def filters(self, theta):
        count = len(self.outcome)
        return (
            spatial_filter(self.outcome, theta[:count], self.n, self.exponential),
            spatial_filter(self.error, theta[count:], self.n, self.exponential),
        )

    def parts(self, params):
        (s, ds), (r, dr) = self.filters(params[self.k : self.size])
        q = np.eye(self.n)
        if self.dummies is not None:
            q = q - r @ self.dummies @ np.linalg.pinv(r @ self.dummies, rcond=1e-11)
        v = r @ (s @ self.y - self.x @ params[: self.k])
        g = [r @ d @ np.linalg.inv(r @ s) for d in ds]
        return s, r, q, v, q @ v, g, [d @ np.linalg.inv(r) for d in dr]

    def loglike(self, params):
        s, r, _, _, e, _, _ = self.parts(params)
        logdet = np.linalg.slogdet(s)[1] + np.linalg.slogdet(r)[1]
        return -self.n / 2 * np.log(2 * np.pi * params[-1]) + logdet - e @ e / (2 * params[-1])

    def adjusted_score(self, params):
        s, r, q, _, e, g, h = self.parts(params)
        sigma2 = params[-1]
        return np.r_[
            (r @ self.x).T @ e / sigma2,
            [-e @ a @ r @ s @ self.y / sigma2 + np.trace(q @ a) for a in g],
            [-e @ a @ e / sigma2 + np.trace(q @ a) for a in h],
            (e @ e - self.df * sigma2) / (2 * sigma2**2),
        ]

    def qml_covariance(self, params):
        s, r, q, _, e, g, h = self.parts(params)
        sigma2, none = params[-1], np.zeros(self.n)
        linear = [*(q @ r @ self.x).T, *(-q @ a @ (r @ s @ self.y - e) for a in g), *[none] * (len(h) + 1)]
        quadratic = [0 * q] * self.k + [-q @ a for a in g] + [-q @ a @ q for a in h] + [q / (2 * sigma2)]
        linear, quadratic = [b / sigma2 for b in linear], [a / sigma2 for a in quadratic]
        omega = form_covariance(linear, quadratic, sigma2, *error_moments(e, q, sigma2))
        if self.dummies is None:
            return sandwich(form_covariance(linear, quadratic, sigma2, 0, 0), omega)
        leaks = [q @ a @ (np.eye(self.n) - q) for a in g]
        for a, b in np.ndindex(len(g), len(g)):
            omega[self.k + a, self.k + b] -= np.sum(leaks[a] * leaks[b])
        return sandwich(jacobian(self.adjusted_score, params), omega)

    def _hollow(self, params):
        s, r, q, v, e, g, h = self.parts(params)
        own = np.where(np.diag(q) > 1e-10, np.diag(q), np.inf)
        forms = [a - q * (np.diag(a) / own) for a in [q @ a for a in g] + [q @ a.T @ q for a in h]]
        return q @ r @ self.x, q, e, forms, [r @ s @ self.y] * len(g) + [v] * len(h)

    def robust_equations(self, params):
        design, _, e, forms, targets = self._hollow(params)
        if self.dummies is None:
            # In a cross-section the diagonal comes off the errors alone.
            g, h = self.parts(params)[-2:]
            pairs = zip([*g, *h], targets, strict=True)
            return np.r_[design.T @ e, [np.diag(a) @ e**2 - e @ a @ z for a, z in pairs]]
        return np.r_[design.T @ e, [-e @ a @ z for a, z in zip(forms, targets, strict=True)]]

    def robust_covariance(self, params):
        design, q, e, forms, targets = self._hollow(params)
        g, h = self.parts(params)[-2:]
        whole = [*g, *h] if self.dummies is None else forms
        linear = np.column_stack([design, *(-a @ (z - e) for a, z in zip(whole, targets, strict=True))])
        h, noise, rest = e**2, 0.0, np.eye(self.n) - q
        if self.dummies is not None:
            values, vectors = np.linalg.eigh(q * q)
            inverse = vectors[:, values > 0.05] / values[values > 0.05] @ vectors[:, values > 0.05].T
            h = inverse @ e**2
            noise = 2 * inverse @ (q * h @ q) ** 2 @ inverse
        omega = linear.T * h @ linear
        for (a, first), (b, second) in ((p, o) for p in enumerate(forms) for o in enumerate(forms)):
            kernel = first * (second + second.T) - (first @ rest) * (second @ rest)
            omega[self.k + a, self.k + b] += h @ kernel @ h - np.sum(kernel * noise)
        return sandwich(jacobian(self.robust_equations, params), (omega + omega.T) / 2)

    def gmm(self, first, robust):
        """The estimate, its covariance, the J statistic and its degrees of freedom."""
        _, r, _, _, e, g, h = self.parts(first)
        vectors = [*(r @ self.x).T, *(a @ r @ self.x @ first[: self.k] for a in g)]
        matrices = [a - np.diag(np.diag(a)) for a in g + h]
        if not robust:
            vectors += [np.ones(self.n), *(np.diag(a) for a in g + h)]
            matrices += [np.diag(f - f.mean()) for f in vectors]
        vectors, matrices = _independent(vectors), _independent([p + p.T for p in matrices])
        if robust:
            products = [[e**2 @ (2 * p * o) @ e**2 for p in matrices] for o in matrices]
            omega = linalg.block_diag(np.array(vectors) * e**2 @ np.transpose(vectors), products)
        else:
            m2, m3, m4 = (np.mean((e - e.mean()) ** power) for power in (2, 3, 4))
            linear, quadratic = vectors + [0 * e] * len(matrices), [0 * r] * len(vectors) + matrices
            omega = form_covariance(linear, quadratic, m2, m3, m4 - 3 * m2**2)
        root = np.linalg.cholesky(omega)

        def moments(params):
            errors = self.parts(params)[4]
            return np.linalg.solve(
                root, [f @ errors for f in vectors] + [errors @ p @ errors for p in matrices]
            )

        found = optimize.least_squares(
            moments, first[: self.size], "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14
        )
        return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost, len(omega) - self.size


def _independent(items):
    kept = []
    for item in items:
        if np.abs(item).max() > 1e-10:
            stack = np.array([part.ravel() / np.linalg.norm(part) for part in [*kept, item]])
            kept += [item] * int(np.linalg.matrix_rank(stack, tol=1e-8) > len(kept))
    return kept


class Similarity(Static):
    """y = λC(w)y + Xβ + ε, with the derivatives of C taken numerically."""

    def __init__(self, y, x, traits, kernel, initial):
        super().__init__(y, x)
        self.traits, self.kernel, self.initial = traits, kernel, initial
        self.size = self.k + 1 + traits.shape[1]

    def weights(self, w):
        distance = (self.traits[:, None] - self.traits) ** 2 @ w
        similarity = (np.exp(-distance) if self.kernel == "exponential" else 1 / (1 + distance)) * (
            1 - np.eye(self.n)
        )
        weights = similarity / similarity.sum(axis=1, keepdims=True)
        if self.initial is not None:
            weights[self.initial] = 0
        return weights

    def filters(self, theta):
        def matrix(point):
            return np.eye(self.n) - point[0] * self.weights(point[1:])

        return (matrix(theta), list(np.moveaxis(jacobian(matrix, theta), -1, 0))), (np.eye(self.n), [])


class Dynamic:
    """B₁y_t = B₂y_{t−1} + X_tβ + μ + u_t, for y of shape (T + 1, n) and x of shape (T, n, k)."""

    def __init__(self, y, x, w=None, w_lag=None, m=None, exponential=True):
        self.y, self.x, self.matrices, self.exponential = y, x, (w, w_lag, m), exponential
        self.periods, self.n, self.k = x.shape

    def parts(self, params):
        """B₁, B₂, B₃, the pairs (K, ℓ), the H's and the residuals."""
        values, eye, found = list(params[self.k + 1 : -1]), np.eye(self.n), []
        for matrix in self.matrices:
            given = [] if matrix is None else [matrix]
            found.append(spatial_filter(given, [values.pop(0) for _ in given], self.n, self.exponential))
        (b1, d1), (b2, d2), (b3, d3) = found
        if not self.exponential:
            b2, d2 = eye - b2, [-d for d in d2]
        b2 = params[self.k] * eye + b2
        u = self.y[1:] @ b1.T - self.y[:-1] @ b2.T - self.x @ params[: self.k]
        pairs = [(eye, 1), *((-d, 0) for d in d1), *((d, 1) for d in d2)]
        return b1, b2, b3, pairs, [d @ np.linalg.inv(b3) for d in d3], (u - u.mean(axis=0)) @ b3.T

    def loglike(self, params):
        b1, _, b3, _, _, e = self.parts(params)
        logdet = np.linalg.slogdet(b1)[1] + np.linalg.slogdet(b3)[1]
        return (self.periods - 1) * (logdet - self.n / 2 * np.log(2 * np.pi * params[-1])) - np.sum(e**2) / (
            2 * params[-1]
        )

    def _powers(self, b1, b2):
        inverse = np.linalg.inv(b1)
        step, powers = inverse @ b2, [inverse]
        for _ in range(self.periods):
            powers.append(step @ powers[-1])
        return powers

    def score(self, params, omega=1.0):
        b1, b2, b3, pairs, h, e = self.parts(params)
        t, sigma2, powers = self.periods, params[-1], self._powers(b1, b2)
        scores = list(np.einsum("ti,tik->k", e @ b3, self.x) / sigma2)
        for k, lag in pairs:
            traces = [np.sum(k.T * power) for power in powers]
            bias = sum((t - j - lag) / t * traces[j] for j in range(1 - lag, t))
            data = np.sum(e @ b3 @ k * self.y[1 - lag : t + 1 - lag]) / sigma2
            scores.append(data - (lag == 0) * (t - 1) * traces[0] + omega * bias)
        scores += [-np.sum(e @ a * e) / sigma2 + (t - 1) * np.trace(a) for a in h]
        return np.r_[scores, (np.sum(e**2) - self.n * (t - 1) * sigma2) / (2 * sigma2**2)]

    def _triangle(self, powers, size, lag):
        zero = 0 * powers[0]
        return np.block(
            [[powers[t - s - lag] if t - s >= lag else zero for s in range(size)] for t in range(size)]
        )

    def terms(self, params):
        """The own terms (n, scores) and pair terms (n, n, scores) of the adjusted score."""
        b1, b2, b3, pairs, h, e = self.parts(params)
        n, m, sigma2, eye = self.n, self.periods - 1, params[-1], np.eye(self.n)
        c = 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1)
        ci, de, dx, powers = (
            np.linalg.inv(c),
            np.diff(e, axis=0),
            np.diff(self.x, axis=0),
            self._powers(b1, b2),
        )
        forms = [(None, np.einsum("ts,si,ti->i", ci, dx[:, :, j] @ b3.T, de) / sigma2) for j in range(self.k)]
        for k, lag in pairs:
            u = np.kron(ci, b3 @ k) / sigma2
            uj = u @ self._triangle(powers, m, lag)
            f = u @ np.vstack([powers[j - lag] @ b1 for j in range(1, m + 1)])
            known = (uj @ (dx @ params[: self.k]).ravel() + f @ (self.y[1] - self.y[0])).reshape(m, n)
            further = np.sum(de * known, axis=0) + sigma2 * np.diag(f[:n] @ np.linalg.inv(b3 @ b1))
            forms.append((uj @ np.kron(np.eye(m), np.linalg.inv(b3)), further))
        forms += [(-np.kron(ci, a) / sigma2, 0) for a in h] + [(np.kron(ci, eye) / (2 * sigma2**2), 0)]
        own, pair = np.zeros((n, len(forms))), np.zeros((n, n, len(forms)))
        for j, (phi, further) in enumerate(forms):
            own[:, j] = further
            if phi is not None:
                phi = phi.reshape(m, n, m, n)
                big = np.einsum("ti,tisj,sj->ij", de, phi, de)
                own[:, j] += np.diag(big) - sigma2 * np.einsum("ts,tisi->i", c, phi)
                pair[:, :, j] = (big + big.T) * (1 - eye)
        return own, pair

    def opmd(self, params, ordered=False):
        """The variance of the adjusted score."""
        own, pair = self.terms(params)
        if ordered:
            g = own + np.einsum("ij,ijk->ik", np.tri(self.n, k=-1), pair)
            return g.T @ g
        sums = pair.sum(axis=1)
        return (
            own.T @ own
            + (own.T @ sums + sums.T @ own) / 2
            + sums.T @ sums / 3
            + np.einsum("ija,ijb->ab", pair, pair) / 6
        )

    def qml(self, params):
        """The variance of the adjusted score given the first wave."""
        b1, b2, b3, pairs, h, e = self.parts(params)
        t, n, sigma2, powers = self.periods, self.n, params[-1], self._powers(b1, b2)
        q, signal = np.kron(np.eye(t) - 1 / t, np.eye(n)), self.x @ params[: self.k]
        effects, path = (self.y[1:] @ b1.T - self.y[:-1] @ b2.T - signal).mean(axis=0), [self.y[0]]
        for row in signal:
            path.append(np.linalg.solve(b1, b2 @ path[-1] + row + effects))
        linear = [q @ (self.x[:, :, j] @ b3.T).ravel() for j in range(self.k)]
        linear += [q @ (path[1 - lag : t + 1 - lag] @ (b3 @ k).T).ravel() for k, lag in pairs] + [
            0 * q[0]
        ] * (len(h) + 1)
        lagged = [
            q @ self._triangle([b3 @ k @ p @ np.linalg.inv(b3) for p in powers], t, lag) for k, lag in pairs
        ]
        quadratic = [0 * q] * self.k + lagged + [-q @ np.kron(np.eye(t), a) for a in h] + [q / (2 * sigma2)]
        moments = error_moments(e.ravel(), q, sigma2)
        omega = form_covariance(
            [b / sigma2 for b in linear], [a / sigma2 for a in quadratic], sigma2, *moments
        )
        leaks = [a - a @ q for a in lagged]
        for a, b in np.ndindex(len(leaks), len(leaks)):
            omega[self.k + a, self.k + b] -= sigma2**2 * np.sum(leaks[a] * leaks[b]) / sigma2**2
        return omega

    def full_loglike(self, params, first_x, presample):
        """SDPD's full likelihood in (β, ρ, λ₃, σ², φ, π), given the first wave's regressors."""
        k, t, n = self.k, self.periods, self.n
        beta, (rho, lam, sigma2, phi), pi = params[:k], params[k : k + 4], params[k + 4 :]
        dy, dx = np.diff(self.y, axis=0), np.diff(np.concatenate([first_x[None], self.x]), axis=0)
        first = dy[0] - np.column_stack([np.ones(n), dx[0], dx.mean(axis=0)]) @ pi
        b3 = np.eye(n) - lam * self.matrices[2]
        e = (np.vstack([first, dy[1:] - rho * dy[:-1] - dx[1:] @ beta]) @ b3.T).ravel()
        covariance = np.kron(2 * np.eye(t) - np.eye(t, k=1) - np.eye(t, k=-1), np.eye(n))
        covariance[:n, :n] = phi * b3 @ b3.T + 2 * (1 + rho ** (2 * presample - 1)) / (1 + rho) * np.eye(n)
        covariance *= sigma2
        spread = np.linalg.slogdet(2 * np.pi * covariance)[1] + e @ np.linalg.solve(covariance, e)
        return t * np.linalg.slogdet(b3)[1] - spread / 2
