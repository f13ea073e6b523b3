"""Coordinates that make the projected system simple, and its solution in the eigenmodes of A."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Breakdown
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.parallel import Array


class Frame(NamedTuple):
    """Coordinates z in which the projected mass is the identity.

    Those in the basis are vectors @ z. If A has eigenmodes, `vectors` are they, and `rates`
    holds its eigenvalues at each stage. A mass that is no inner product has no such coordinates:
    then they are the basis's own, and `masses` holds it at each stage, or once if it is constant.
    """

    vectors: Array
    inverse: Array
    rates: Array | None
    is_identity: bool = False
    masses: Array | None = None

    @classmethod
    def of(cls, system: System, basis: Basis) -> "Frame":
        mass, rates, vectors = system.mass, None, None
        if not system.is_plain:
            masses = basis.stages(system.masses, basis, system.grid.count)
            return cls(np.eye(len(basis)), np.eye(len(basis)), None, True, masses)
        if system.stiffness is not None:
            multiples, terms = system.stiffness
            rates = np.zeros((system.grid.count, len(basis)))
            if terms:
                values, vectors = basis.modes(terms, mass)
                rates += multiples[:, None] * values
            for coefficients, matrix in system.dynamics.A.shared:
                if matrix is mass:
                    rates += coefficients[:, None]
        gram = basis.gram(mass)
        if vectors is None and gram is None:
            return cls(np.eye(len(basis)), np.eye(len(basis)), rates, is_identity=True)
        if vectors is None:
            assert gram is not None
            vectors = np.linalg.inv(np.linalg.cholesky(gram)).T
        return cls(vectors, vectors.T if gram is None else vectors.T @ gram, rates)

    def masses_at(self, stages: Array) -> Array | None:
        return None if self.masses is None else self.masses[stages % len(self.masses)]

    def stages(self, operator: Operator, basis: Basis, count: int) -> Array:
        """An operator on the state, at each stage or once if it is constant."""
        return basis.stages(operator, basis, count, None if self.is_identity else self.vectors)

    def dynamics(self, system: System, basis: Basis) -> Array:
        """The same for A. If that is diagonal, only its eigenvalues."""
        if self.rates is not None:
            return self.rates
        return self.stages(system.dynamics.A, basis, system.grid.count)


def solve_modal(system: System, basis: Basis) -> Fields:
    """In each mode, y_t + λ y + (gain²/penalty) p = f and -p_t + λ p - tracking y = -q."""
    assert system.isotropy is not None
    grid, (tracking, gain, penalty) = system.grid, system.isotropy
    vectors, _, rates, *_ = Frame.of(system, basis)
    assert rates is not None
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
        raise Breakdown("The projected optimality system is singular on this grid.")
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
