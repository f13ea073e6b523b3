"""The paper's elliptic equation in space-time, second order in time and fourth in space:

    ∫ (y_t + A y, v_t + A v) + σ² (y, v) dt
        = ∫ (y_t, v_t) + ((A² + σ²) y, v) dt + (A y(T), v(T))    for v(t₀) = 0.

It is a sum of three tensor products, with y continuous and linear in time. Eliminating w from
the mixed form of `mixed_system` gives A² = A M⁻¹ A. In the eigenmodes of A each spatial factor
is a number, and the system is tridiagonal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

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
