"""The nearest field within its bounds, in the norm of its penalty.

That is no clipping, since a mass matrix ties the nodes together. But it is well conditioned, so
projected Chebyshev iteration gains a digit in two steps, on any mesh.
"""

import numpy as np
from scipy import linalg

from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.timegrid.schemes import Grid

LANCZOS_STEPS = 15  # They find the least eigenvalue of a mass matrix to a few percent.
BELOW = 0.95  # Of that estimate, which is from above.


class Lumping:
    """A diagonal D with `least` D ≤ R ≤ D on the free unknowns."""

    def __init__(self, matrix: Matrix, free: Array) -> None:
        self.matrix, self.free, comm = matrix, free, matrix.comm
        self.diagonal = np.where(free, matrix.absolute().apply(1.0 * free[None])[0], 1.0)
        self.scaled = matrix.scaled(free / self.diagonal, 1.0 * free)
        roots, diagonals, offs = free / np.sqrt(self.diagonal), list[float](), [0.0]
        vector, before = matrix.rows.noise(0)[0] * free, 0 * roots
        for _ in range(min(LANCZOS_STEPS, comm.allreduce(int(free.sum())))):
            length = float(np.sqrt(total(comm, np.array([vector @ vector]))[0]))
            if length < np.sqrt(np.finfo(float).eps):
                break
            offs.append(length if diagonals else 0.0)
            vector = vector / length
            image = roots * matrix.apply((roots * vector)[None])[0]
            diagonals.append(total(comm, np.array([image @ vector]))[0])
            vector, before = image - diagonals[-1] * vector - offs[-1] * before, vector
        self.least = BELOW * float(linalg.eigvalsh_tridiagonal(diagonals, offs[2:]).min())


class Box:
    """Computes the projection for a penalty c(t) R. All values are at the intervals' ends.

    `values` is the latest projection, and `pulls` says how far beyond its bound each would go.
    """

    def __init__(
        self, grid: Grid, lumping: Lumping, coefficients: Array, limits: SampledBounds, first: Array
    ) -> None:
        self._grid, self._lumping, mixes = grid, lumping, grid.scheme.from_ends
        weights = grid.by_interval(grid.weights * coefficients)
        self.time_masses = np.einsum("is,se,sf->ief", weights, mixes, mixes)
        lower, upper = (np.where(lumping.free, side, 0.0) for side in (limits.lower, limits.upper))
        lines = grid.by_interval(np.minimum(np.arange(grid.count), len(lower) - 1))
        self._bounds = [[(lower[line], upper[line]) for line in ends] for ends in lines]
        self.values, self.pulls = first.copy(), np.zeros(first.shape)
        self._limits = lower, upper

    def loose(self) -> Array:
        """Where `values` are off their bounds."""
        lower, upper = self._limits
        return (self.values > lower) & (self.values < upper)

    def project(self, wanted: Array, allowed: float, most: int) -> float:
        """Toward R u = D `wanted`, until the error is `allowed`, or for `most` steps; the error."""
        grid, least = self._grid, self._lumping.least
        squares, share = 0.0, allowed**2 / self.time_masses.sum()
        centre, spread = (1 + least) / 2, (1 - least) / (1 + least)
        for interval, (values, target) in enumerate(
            zip(*map(grid.by_interval, (self.values, wanted)), strict=True)
        ):
            now, last, weight, duration = values, values, 1.0, self.time_masses[interval].sum()
            for number in range(most):
                # A first step of length one puts all that is smooth right.
                aim = target - self._lumping.scaled.apply(now)
                if number:
                    weight = (
                        1 / (1 - spread**2 * (weight / 4 if number > 2 else 0.5))
                        if number > 1
                        else 1.0
                    )
                    aim *= weight / centre
                    aim += (weight - 1) * last
                aim += now
                found = self._nearest(interval, aim)
                now, last = found, found - now
                square = np.einsum("en,en,n->", last, last, self._lumping.diagonal) / len(last)
                square = float(total(self._lumping.matrix.comm, np.array([square]))[0])
                if square <= share:
                    break
            values[:], squares = now, squares + square * duration
            pulls = grid.by_interval(self.pulls)[interval]
            np.matmul(self.time_masses[interval], aim - now, out=pulls)
            pulls *= centre / weight if number else 1.0
        return float(np.sqrt(squares))

    def _nearest(self, interval: int, aim: Array) -> Array:
        """For the two ends of a node, three clippings are exact."""
        bounds, masses, found = (
            self._bounds[interval],
            self.time_masses[interval],
            np.empty_like(aim),
        )
        _clip(aim[0], bounds[0], found[0])
        for end, other in ((1, 0), (0, 1)) if len(aim) > 1 else ():
            np.subtract(aim[other], found[other], out=found[end])
            found[end] *= masses[0, 1] / masses[end, end]
            found[end] += aim[end]
            _clip(found[end], bounds[end], found[end])
        return found


def _clip(values: Array, bounds: tuple[Array, Array], result: Array) -> None:
    np.minimum(np.maximum(values, bounds[0], out=result), bounds[1], out=result)
