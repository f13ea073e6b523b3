"""The small system a' + A a = g, for many right sides. Each vector is a row."""

import functools

import numpy as np

from mpc_fenicsx.linalg.components import balancing_units
from mpc_fenicsx.observe.belief import NEGLIGIBLE, SPREAD_OUT, pivoted_root
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid, gauss_rule

# A series of so many terms is exact to round-off over a time of so much, in units of 1 / ‖A‖.
TERMS, SHORT = 10, 1 / 8
SAME_DIGITS = 9  # Lengths of time that agree to so many share their matrices.


class Decay:
    """For any matrix. `noise` has the rows that independent white noises drive, and `labels` the
    component of each coordinate.
    """

    def __init__(self, A: Array, noise: Array, labels: Array) -> None:
        self._A, self.noise, self._labels = A, noise, labels
        self._latest: tuple[str, Array, Array] | None = None
        self._inverses: dict[str, Array] = {}

    @functools.cached_property
    def _balance(self) -> Array:
        """Factors on the entries of A that take the components' units out of it."""
        members = np.eye(self._labels.max() + 1)[self._labels]
        units = balancing_units(members.T @ np.abs(self._A) @ members)[self._labels]
        return units / units[:, None]

    def applied(self, rows: Array) -> Array:
        return rows @ self._A.T

    def after(self, rows: Array, length: float) -> tuple[Array, Array]:
        """What becomes of the rows with no load, and the rows of what the noise adds."""
        key = f"{length:.{SAME_DIGITS}g}"
        if self._latest is None or self._latest[0] != key:
            decay, covariance = self._exactly(length)
            self._latest = key, decay, _root(covariance, self._labels)
        _, decay, added = self._latest
        return rows @ decay if decay.ndim == 2 else rows * decay, added

    def _exactly(self, length: float) -> tuple[Array, Array]:
        """By doubling from a short time, which is stable however stiff A is."""
        norm = np.abs(self._A * self._balance).sum(axis=1).max()
        doublings = int(np.ceil(np.log2(max(norm * length / SHORT, 1))))
        step = length / 2**doublings

        def series(rows: Array, time: float) -> Array:
            result = rows
            for term in range(TERMS, 0, -1):
                result = rows - time / term * self.applied(result)
            return result

        decay = series(np.eye(len(self._A)), step)
        points, weights = gauss_rule(TERMS // 3)
        rows = [
            series(self.noise, step * s) * np.sqrt(step * w)
            for s, w in zip(points, weights, strict=True)
        ]
        covariance = sum(block.T @ block for block in rows)
        for _ in range(doublings):
            if len(self.noise):
                covariance = covariance + decay.T @ covariance @ decay
            decay = decay @ decay
        return decay, covariance

    def forced(self, grid: Grid, loads: Array, start: Array) -> Array:
        """The values at the stages. Like the loads, they have the shape (rows, stages, width)."""
        scheme, values = grid.scheme, np.empty_like(loads)
        # In the eigenvector of the scheme's matrix, both stages are one complex equation.
        roots, vectors = np.linalg.eig(scheme.derivative)
        into, back = np.linalg.inv(vectors)[0], 2 * vectors[:, 0]
        for interval, step in enumerate(grid.steps if len(loads) else ()):
            stages = slice(scheme.size * interval, scheme.size * (interval + 1))
            load = (step * into) @ loads[:, stages] + (into @ scheme.inflow) * start
            values[:, stages] = (back[:, None] * self._solved(roots[0], step, load)[:, None]).real
            start = values[:, stages.stop - 1]
        return values

    def _solved(self, root: complex, step: float, load: Array) -> Array:
        key = f"{step:.{SAME_DIGITS}g}"
        if key not in self._inverses:
            if len(self._inverses) > TERMS:  # Uneven times bring ever new ones.
                self._inverses.clear()
            balanced = root * np.eye(len(self._A)) + step * self._A * self._balance
            self._inverses[key] = (np.linalg.inv(balanced) / self._balance).T
        return load @ self._inverses[key]


class ModalDecay(Decay):
    """For a diagonal matrix, given as its diagonal."""

    def applied(self, rows: Array) -> Array:
        return rows * self._A

    def _exactly(self, length: float) -> tuple[Array, Array]:
        sums = length * (self._A + self._A[:, None])
        shares = np.divide(-np.expm1(-sums), sums, out=np.ones_like(sums), where=sums != 0)
        return np.exp(-length * self._A), length * shares * (self.noise.T @ self.noise)

    def _solved(self, root: complex, step: float, load: Array) -> Array:
        return load / (root + step * self._A)


def _root(covariance: Array, labels: Array) -> Array:
    """Few rows with this covariance, by Cholesky's method with pivots."""
    sizes = np.sqrt(np.bincount(labels, np.maximum(np.diag(covariance), 0)))[labels]
    sizes = np.where(sizes > 0, sizes, 1.0)
    return pivoted_root(covariance / np.outer(sizes, sizes), (NEGLIGIBLE / SPREAD_OUT) ** 2) * sizes
