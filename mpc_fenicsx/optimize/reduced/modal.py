"""The projected system of the paper's problem: one banded system for each eigenmode of A."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.parallel import Array


class Modes(NamedTuple):
    """A's eigenvalues at each stage, and its eigenvectors as columns."""

    rates: Array
    vectors: Array


def has_modes(system: System) -> bool:
    """Whether A is one symmetric matrix plus a multiple of the mass, at all times."""
    A = system.dynamics.A
    others = [matrix for _, matrix in A.shared if matrix is not system.states.matrix]
    return not A.local and len(others) <= 1 and all(matrix.symmetric for matrix in others)


def modes_of(system: System, basis: Basis) -> Modes:
    rates, vectors = np.zeros((system.grid.count, len(basis))), np.eye(len(basis))
    for coefficients, matrix in system.dynamics.A.shared:
        values: Array | float = 1.0
        if matrix is not system.states.matrix:
            values, vectors = basis.modes(matrix)
        rates += coefficients[:, None] * values
    return Modes(rates, vectors)


def solve_modal(system: System, basis: Basis) -> Fields:
    """In each mode, y_t + λ y + (gain²/penalty) p = f and -p_t + λ p - tracking y = -q."""
    assert system.isotropy is not None
    grid, (tracking, gain, penalty) = system.grid, system.isotropy
    rates, vectors = modes_of(system, basis)
    coupling = gain**2 / penalty
    # With p in this unit both couplings are alike, which keeps the pivoting sound for small α.
    unit = np.sqrt(tracking.sum() / coupling.sum()) if tracking.any() and coupling.any() else 1.0
    size, intervals, count = grid.scheme.size, len(grid.steps), len(basis)

    def interleaved(y: Array, p: Array) -> Array:
        """In the order mode, interval, field, stage."""
        return np.concatenate(
            [y.T.reshape(count, intervals, size), p.T.reshape(count, intervals, size)], axis=2
        )

    width = 2 * size
    band = np.empty((count, intervals, width, 3 * width + 1))
    band[:] = _time_band(system, coupling * unit, tracking / unit)
    band[..., 2 * width] += interleaved(rates, rates)
    f = (system.dynamics.f + system.inflow).tested(basis.vectors) @ vectors
    q = system.objective.q.tested(basis.vectors) @ vectors
    load = interleaved(f, -q / unit).ravel()
    *_, solution, failure = lapack.dgbsv(
        width, width, band.reshape(-1, 3 * width + 1).T, load, overwrite_ab=True
    )
    if failure:
        raise SolverError("The optimality system is singular on this grid. Use more nodes.")
    y, p = (
        solution.reshape(count, intervals, 2, size).transpose(2, 1, 3, 0).reshape(2, -1, count)
        @ vectors.T
    )
    p *= unit
    return Fields(
        *(Tensor.spanned(basis.vectors, rows) for rows in (y, -(gain / penalty)[:, None] * p, p))
    )


def _time_band(system: System, coupling: Array, tracking: Array) -> Array:
    """The part that all modes share, in LAPACK's band storage: (interval, column, diagonal)."""
    grid, scheme = system.grid, system.grid.scheme
    size, rates = scheme.size, 1 / grid.steps
    centre = 4 * size
    band = np.zeros((len(rates), 2 * size, 6 * size + 1))
    for column in range(size):
        for row in range(size):
            band[:, column, centre + row - column] = scheme.derivative[row, column] * rates
            transposed = (
                scheme.derivative[column, row] * scheme.weights[column] / scheme.weights[row]
            )
            band[:, size + column, centre + row - column] = transposed * rates
        band[:, size + column, centre - size] = coupling[column::size]
        band[:, column, centre + size] = -tracking[column::size]
        band[:-1, size - 1, centre + size + 1 + column] = -scheme.inflow[column] * rates[1:]
        band[1:, size + column, centre - size - 1 - column] = (
            -scheme.start[column] / scheme.weights[-1] * rates[:-1]
        )
    return band
