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


class ModalFactor:
    """Solves y_t + λ y + (gain²/penalty) p = f and -p_t + λ p - tracking y = -q in each mode."""

    def __init__(self, system: System, frame: Frame) -> None:
        assert system.isotropy is not None and frame.rates is not None
        grid, (tracking, gain, penalty) = system.grid, system.isotropy
        coupling = gain**2 / penalty
        # With p in this unit both couplings are alike, which keeps the pivoting sound for small α.
        unit = np.sqrt(tracking.sum() / coupling.sum()) if tracking.any() and coupling.any() else 1
        self._units = np.repeat([1.0, unit], grid.count)[:, None]
        size, intervals, count = grid.scheme.size, len(grid.steps), frame.rates.shape[1]
        self._shape, self._width = (count, intervals, 2, size), 2 * size
        width = self._width
        band = np.empty((count, intervals, width, 3 * width + 1))
        band[:] = _time_band(system, coupling * unit, tracking / unit)
        band[..., 2 * width] += np.tile(frame.rates.T.reshape(count, intervals, size), 2)
        self._band, self._pivots, failure = lapack.dgbtrf(
            band.reshape(-1, 3 * width + 1).T, width, width, overwrite_ab=True
        )
        if failure:
            raise Breakdown("The projected optimality system is singular on this grid.")

    def solve(self, loads: Array) -> Array:
        """From f and -q to y and p, with a column for each mode, and one field below the other."""
        count, intervals, _, size = self._shape
        # The band's order is mode, interval, field, stage.
        flat = (
            (loads / self._units).reshape(2, intervals, size, count).transpose(3, 1, 0, 2).ravel()
        )
        flat, _ = lapack.dgbtrs(
            self._band, self._width, self._width, flat, self._pivots, overwrite_b=True
        )
        return flat.reshape(self._shape).transpose(2, 1, 3, 0).reshape(loads.shape) * self._units


def solve_modal(system: System, basis: Basis) -> Fields:
    assert system.isotropy is not None
    frame, vectors, (_, gain, penalty) = Frame.of(system, basis), basis.vectors, system.isotropy
    f = (system.dynamics.f + system.inflow).tested(vectors)
    loads = np.vstack([f, -system.objective.q.tested(vectors)]) @ frame.vectors
    y, p = np.split(ModalFactor(system, frame).solve(loads) @ frame.vectors.T, 2)
    return Fields(
        *(Tensor.spanned(vectors, rows) for rows in (y, -(gain / penalty)[:, None] * p, p))
    )


def modal_sensitivity(system: System, basis: Basis, q: Tensor, r: Tensor) -> Fields:
    """A load on the control acts as the source B R⁻¹ r, since both are multiples of the mass."""
    assert system.isotropy is not None
    _, gain, penalty = system.isotropy
    y, u, p = solve_modal(system.with_data(f=r.scaled(gain / penalty), q=q), basis)
    modes = Frame.of(system, basis).vectors
    direct = r.tested(basis.vectors) @ modes @ modes.T / penalty[:, None]
    return Fields(y, u + Tensor.spanned(basis.vectors, direct), p)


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
