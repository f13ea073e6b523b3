"""The paper's elliptic equation in space-time, second order in time and fourth in space:

    ∫ (y_t + A y, v_t + A v) + σ² (y, v) dt
        = ∫ (y_t, v_t) + ((A² + σ²) y, v) dt + (A y(T), v(T))    for v(t₀) = 0.

It is a sum of three tensor products, with y continuous and linear in time. Eliminating
w = -νΔy from the paper's mixed form gives A² = A M⁻¹ A. In the eigenmodes of A each spatial
factor is a number, and the system is tridiagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import gauss_rule, lagrange

_POINTS, _WEIGHTS = gauss_rule(2)
_VALUES, _SLOPES = (
    lagrange(np.array([0.0, 1.0]), _POINTS, derivative) for derivative in (False, True)
)
# ∫ y v and ∫ y_t v_t on the reference interval.
MASS, STIFFNESS = (basis.T @ (_WEIGHTS[:, None] * basis) for basis in (_VALUES, _SLOPES))


class Tridiagonal(NamedTuple):
    """Symmetric matrices in time. A last axis, if there is one, runs over the modes."""

    diagonal: Array
    beside: Array

    def apply(self, values: Array) -> Array:
        result = self.diagonal * values
        result[:-1] += self.beside * values[1:]
        result[1:] += self.beside * values[:-1]
        return result


def time_factors(steps: Array) -> tuple[Tridiagonal, Tridiagonal, Tridiagonal]:
    """∫ y_t v_t, ∫ y v and [y v] from t₀ to T: the factors of M, of A² + σ² M and of A."""

    def assembled(reference: Array, scales: Array) -> Tridiagonal:
        diagonal = np.append(scales, 0) * reference[0, 0] + np.append(0, scales) * reference[1, 1]
        return Tridiagonal(diagonal, scales * reference[0, 1])

    ends = np.zeros(len(steps) + 1)
    ends[[0, -1]] = -1, 1
    return assembled(STIFFNESS, 1 / steps), assembled(MASS, steps), Tridiagonal(ends, 0 * steps)


def modal_matrices(steps: Array, rates: Array, coupling: float) -> Tridiagonal:
    """The system in each mode, where A is one of `rates` and σ² is `coupling`."""
    in_space = np.array([np.ones_like(rates), rates**2 + coupling, rates])
    diagonals, besides = zip(*time_factors(steps), strict=True)
    return Tridiagonal(np.transpose(diagonals) @ in_space, np.transpose(besides) @ in_space)


def solve_from(matrices: Tridiagonal, load: Array, initial: Array) -> Array:
    """The nodal values in each mode, with the first one imposed."""
    load = load[1:].copy()
    load[0] -= matrices.beside[0] * initial
    beside = np.vstack([matrices.beside[1:], np.zeros_like(initial)]).T.ravel()
    diagonal = matrices.diagonal[1:].T.ravel()
    values = (
        lapack.dptsv(diagonal, beside[:-1], load.T.ravel())[2]
        if len(diagonal) > 1
        else load / diagonal
    )
    return np.vstack([initial, values.reshape(len(initial), -1).T])


class Hats:
    """The nodal basis in time, at the points of a sampling."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.steps = sampling, sampling.grid.steps
        self._rising = sampling.positions[:, None]

    def values(self, nodal: Array) -> Array:
        intervals = self.sampling.intervals
        return nodal[intervals] + self._rising * (nodal[intervals + 1] - nodal[intervals])

    def load(self, density: Array, flux: Array) -> Array:
        """∫ density v + flux v_t, for each hat function v."""
        integrals = self.sampling.integrals
        change = integrals(flux) / self.steps[:, None]
        rising = integrals(self._rising * density)
        load = np.zeros((len(self.steps) + 1, density.shape[1]))
        load[1:] += rising + change
        load[:-1] += integrals(density) - rising - change
        return load

    def squares(self, values: Array) -> Array:
        """The squared L2 norm over each interval."""
        return self.sampling.integrals(np.einsum("pm,pm->p", values, values))

    def oscillation(self, values: Array, linear: bool = False) -> Array:
        """The squared distance from the mean, or from the best line, over each interval."""
        sampling = self.sampling
        for shape in [1.0, np.sqrt(3) * (2 * self._rising - 1)][: 1 + linear]:
            moments = sampling.integrals(shape * values) / self.steps[:, None]
            values = values - shape * moments[sampling.intervals]
        return self.squares(values)

    def _by_piece(self, values: Array) -> Array:
        return values.reshape(len(self.sampling.widths), -1, values.shape[1])

    def derivative(self, values: Array) -> Array:
        """Of data, which are polynomials on each piece of the sampling."""
        points, pieces = self.sampling.rule[0], self._by_piece(values)
        widths = self.sampling.widths[:, None, None]
        # What changes within round-off of a node is a jump there, and does no harm.
        slopes = (
            lagrange(points, points, True)
            @ (pieces - pieces[:, :1])
            / widths
            * (widths > 1e-9 * self.steps.sum())
        )
        return slopes.reshape(values.shape)

    def jumps(self, values: Array) -> Array:
        """Like `oscillation`, for the part of it that jumps of the data inside intervals cause."""
        sampling = self.sampling
        lasting = sampling.widths > 1e-9 * self.steps.sum()
        ends = lagrange(sampling.rule[0], np.array([0.0, 1.0])) @ self._by_piece(values)[lasting]
        sizes = np.sum((ends[1:, 0] - ends[:-1, 1]) ** 2, axis=1)
        intervals = sampling.intervals[:: len(sampling.rule[0])][lasting]
        inside = intervals[1:] == intervals[:-1]
        return np.bincount(intervals[1:][inside], sizes[inside], len(self.steps)) * self.steps / 4
