"""An extended Kalman filter with a full covariance, which SciPy integrates between readings."""

from mpi4py import MPI

import numpy as np
from scipy import integrate, linalg


def kernel(points, length):
    points = points.reshape(len(points), -1)
    return np.exp(-(((points[:, None] - points) / length) ** 2).sum(axis=2) / 2)


def jacobian(function, x):
    """By complex steps. The function takes a column for each point."""
    return function(x[:, None] + 1e-30j * np.eye(len(x))).imag / 1e-30


class DenseFilter:
    """For dx = rate(t, x, u) dt + dW, with W of covariance `drift` in unit time."""

    def __init__(self, rate, read, noise, mean, covariance, drift):
        self.rate, self.read, self.noise, self.drift = rate, read, np.asarray(noise), drift
        self.time, self.mean, self.covariance = 0.0, mean, covariance

    @property
    def spread(self):
        return np.sqrt(np.diag(self.covariance))

    def drawn(self, random):
        """Readings as likely as it takes them to be, and the same on all ranks."""
        truth = random.multivariate_normal(self.mean, self.covariance, check_valid="ignore")
        noise = self.noise * random.normal(size=len(self.noise))
        return MPI.COMM_WORLD.bcast(self.read(self.time, truth[:, None])[:, 0] + noise)

    def update(self, t, readings, control):
        if t > self.time:
            self._predict(t, control)
        used, prior, x = ~np.isnan(readings), self.mean, self.mean
        P, R = self.covariance, np.diag(self.noise[used] ** 2)
        for _ in range(30):
            H = jacobian(lambda x: self.read(t, x), x)[used]
            gain = np.linalg.solve(H @ P @ H.T + R, H @ P).T
            misfit = (readings - self.read(t, x[:, None])[:, 0])[used]
            x = prior + gain @ (misfit + H @ (x - prior))
        kept = np.eye(len(x)) - gain @ H
        self.mean, self.covariance = x, kept @ P @ kept.T + gain @ R @ gain.T

    def _predict(self, end, control):
        n = len(self.mean)
        units = np.sqrt(np.diag(self.covariance) + (end - self.time) * np.diag(self.drift))

        def rates(t, values):
            x, P = values[:n], values[n:].reshape(n, n)
            FP = jacobian(lambda x: self.rate(t, x, control(t)), x) @ P
            return np.append(self.rate(t, x[:, None], control(t)), FP + FP.T + self.drift)

        start = np.append(self.mean, self.covariance)
        atol = 1e-9 * np.append(units, np.outer(units, units)) + 1e-300
        values = integrate.solve_ivp(rates, (self.time, end), start, rtol=1e-8, atol=atol).y[:, -1]
        self.time, self.mean, self.covariance = end, values[:n], values[n:].reshape(n, n)


class ModalFilter(DenseFilter):
    """For M y' + A y = B u, by the modes of the pencil. M may be singular."""

    def __init__(self, M, A, B, read, noise, mean, covariance, drift):
        super().__init__(None, read, noise, mean, covariance, drift)
        (a, b), left, right = linalg.eig(A, M, left=True, homogeneous_eigvals=True)
        finite = np.abs(b) > 1e-6 * np.abs(a)
        self.rates, self.right = a[finite] / b[finite], right[:, finite]
        left = left[:, finite].conj().T @ M
        self.left, self.steady = np.linalg.solve(left @ self.right, left), np.linalg.solve(A, B)

    def _predict(self, end, control):
        length, steady = end - self.time, self.steady @ control(end)
        decay = (self.right * np.exp(-length * self.rates) @ self.left).real
        sums = self.rates[:, None] + self.rates
        added = self.left @ self.drift @ self.left.T * -np.expm1(-length * sums) / sums
        self.time, self.mean = end, steady + decay @ (self.mean - steady)
        self.covariance = (
            decay @ self.covariance @ decay.T + (self.right @ added @ self.right.T).real
        )
