"""The parameter-robust preconditioner: one shifted sweep backward, and one forward.

With G = B R⁻¹ Bᵀ, the substitution p = P y + φ decouples the optimality system if P solves a
Riccati equation. Here P is its solution with space and time derivatives left out, √α in the
paper's problem, and the sweeps are shifted by H = G P. For that problem this is the matching
preconditioner of Pearson, Stoll and Wathen in triangular form, with eigenvalues in [1/2, 1].
"""

from collections.abc import Callable

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.rates import growth_rate, nodes_with_volume
from mpc_fenicsx.optimize.common.sweeps import Sweeps, is_small, quantised, stretches, sweeps_for
from mpc_fenicsx.optimize.full.penalty import ActuatorSolver, ControlSolver, Penalty, stiffening
from mpc_fenicsx.parallel import Array, anywhere

MOST_GROWTH = 10.0  # The logarithm of the factor by which a sweep may grow.
WEAK_COUPLING = 3.0  # H times the horizon, below which a shift is not worth its factorisations.
STABLE_MARGIN = 1.2  # Above the growth rate, which is only an estimate.
SAME_DAMPING = 0.1  # Stretches whose shifts agree to this share one matrix, and so its solvers.


def dampings(system: System) -> list[float]:
    """The least shifts of the sweeps that are worth a try, for an unstable A.

    The first only keeps their growth within bounds, and takes the fewest iterations. The
    second makes them stable, in case a step of the first is singular.
    """
    growth = growth_rate(system) if system.cost is not None else 0.0
    bounded = max(growth - MOST_GROWTH / system.grid.length, 0.0)
    return list(dict.fromkeys(quantised(rate) for rate in (bounded, STABLE_MARGIN * growth)))


class Forward:
    """Solves the state equation alone, roughly, by one sweep."""

    def __init__(self, system: System, factors: Factors) -> None:
        self._sweeps = Sweeps(system, factors, lambda _: [])

    def __call__(self, residuals: Fields) -> Fields:
        return residuals._replace(
            y=Tensor.of(residuals.y.layout, self._sweeps.forward(residuals.y.dense()))
        )


class Isotropic:
    """The matching preconditioner for control and tracking everywhere, where P is a number."""

    def __init__(self, system: System, factors: Factors, damping: float) -> None:
        assert system.isotropy is not None
        tracking, gain, penalty = system.isotropy
        self._mass = system.mass
        self._coupling = (gain**2 / penalty)[:, None]
        rates = np.sqrt(tracking * gain**2 / penalty)
        if not np.ptp(rates):
            rates[:] = factors.nearby.rate(system, rates[0])
        rates = np.maximum(rates, damping)
        if np.ptp(rates):
            for stages in stretches(system):
                rates[stages] = quantised(rates[stages].mean())
        self._riccati = np.divide(
            rates[:, None],
            self._coupling,
            out=np.zeros_like(self._coupling),
            where=self._coupling > 0,
        )
        self._sweeps = Sweeps(system, factors, lambda stages: [(rates[stages.start], self._mass)])

    def __call__(self, residuals: Fields) -> Fields:
        state, layout = residuals.y.dense(), residuals.y.layout
        rest = self._sweeps.backward(residuals.p.dense() + self._riccati * state)
        y = self._sweeps.forward(state - self._coupling * self._mass.apply(rest))
        return Fields(
            Tensor.of(layout, y), residuals.u, Tensor.of(layout, self._riccati * y + rest)
        )


def _control_solver(system: System, factors: Factors, penalty: Penalty) -> Callable[[Array], Array]:
    """For R with the penalty."""
    R, free = system.objective.R, system.controls.free
    if system.has_actuators and penalty.rows is not None:
        return ActuatorSolver(system, penalty.rows, penalty.control)
    is_plain = penalty.control is None and system.held < 2 and len(R.shared) == 1 and not R.local
    if system.has_actuators or not (is_plain and is_small(system) and R.shared[0][0].min() > 0):
        return ControlSolver(system, penalty.control)
    ((weights, matrix),) = R.shared
    return lambda loads: factors.mass_like(matrix, free).solve_all(loads) / weights[:, None]


class Local:
    """The matching preconditioner for all other systems.

    P varies from node to node, and vanishes where no control acts.
    """

    def __init__(self, system: System, factors: Factors, damping: float, penalty: Penalty) -> None:
        self._system = system
        self._control = _control_solver(system, factors, penalty)
        self._riccati = np.zeros((system.grid.count, system.mass.rows.size))
        self._damping: list[tuple[Array, Matrix]] = []
        uniform: Terms = [(damping, system.mass)] if damping else []
        if system.has_actuators or not system.typical(system.dynamics.B):
            self._sweeps = sweeps_for(system, factors, lambda _: uniform)
            return
        tracking, coupling = self._nodal_coefficients(penalty)
        self._sweeps = sweeps_for(
            system, factors, lambda stages: uniform + self._match(stages, tracking, coupling)
        )

    def _nodal_coefficients(self, penalty: Penalty) -> tuple[Array, Array]:
        """Q / M and G / M at each stage and node."""
        system, cost = self._system, self._system.objective
        grid, mass = system.grid, system.definite_mass
        # Row sums leave out gradient terms, which the operator A outweighs anyway.
        Q = Matrix.combination([(0.0, mass), *system.typical(cost.Q)])
        usable = nodes_with_volume(mass)
        tracking = np.where(
            usable, Q.row_sums / np.where(usable, mass.row_sums, 1), Q.diagonal / mass.diagonal
        )
        tracking = np.maximum(tracking, 0) + stiffening(grid, penalty.state) / mass.diagonal
        free = system.controls.free
        stiffness = np.abs(cost.R.diagonals(grid.count)) + stiffening(grid, penalty.control)
        B = Matrix.combination(system.typical(system.dynamics.B))
        coupling = B.squared().apply(free / np.where(free, stiffness, 1)) / mass.squared().apply(
            1 / mass.diagonal[None]
        )
        return np.broadcast_to(tracking, self._riccati.shape), np.broadcast_to(
            coupling, self._riccati.shape
        )

    def _match(self, stages: slice, tracking: Array, coupling: Array) -> Terms:
        mass, slow = self._system.definite_mass, 1 / self._system.grid.length
        q, g = tracking[stages].mean(axis=0), coupling[stages].mean(axis=0)
        rates = np.sqrt(slow**2 + q * g) - slow
        rates[rates < WEAK_COUPLING * slow] = 0
        if (algebraic := self._system.states.algebraic) is not None:
            rates[algebraic.columns] = 0
        if not anywhere(mass.comm, rates > 0):
            return []
        self._riccati[stages] = rates / np.where(rates > 0, g, 1)
        for known, matrix in self._damping:
            if not anywhere(mass.comm, ~np.isclose(known, rates, rtol=SAME_DAMPING)):
                return [(1.0, matrix)]
        self._damping.append((rates, mass.scaled(np.sqrt(rates), np.sqrt(rates))))
        return [(1.0, self._damping[-1][1])]

    def __call__(self, residuals: Fields) -> Fields:
        B = self._system.dynamics.B
        state, control, adjoint = (residual.dense() for residual in residuals)

        def steered(p: Array | None) -> Tensor:
            pull = 0 if p is None else B.apply(Tensor.of(B.rows, p), transposed=True).dense()
            return Tensor.of(B.columns, self._control(control - pull))

        if self._damping:
            adjoint = adjoint + self._riccati * (state + B.apply(steered(None)).dense())
        p = self._sweeps.backward(adjoint)
        u = steered(p)
        y = self._sweeps.forward(state + B.apply(u).dense())
        if self._damping:
            p = p + self._riccati * y
            u = steered(p)
        return Fields(Tensor.of(B.rows, y), u, Tensor.of(B.rows, p))
