"""The optimality system of a field with bounds on it or on the state, by PETSc's MINRES.

The bounds add stiff springs to Q and R, which differ from node to node and from time to time.
The preconditioner is block diagonal, after Pearson and Gondzio: the diagonals of those two, and
(L + H) Q⁻¹ (L + H)ᵀ for the Schur complement L Q⁻¹ Lᵀ + G, where H² = Q G. Its norm is that of
the energy, so a spring counts by what it stores and not by its stiffness.
"""

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.fgmres import Fgmres
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import exact_steps
from mpc_fenicsx.optimize.common.rates import state_stiffness
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.full.penalty import Penalty
from mpc_fenicsx.parallel import Array

MOST_ITERATIONS = 1500  # About ten times what the end of the central path takes.
MOST_FACTORS = 96  # One for each interval, and MPI has few communicators.
RIGID_SPRING = 1e3  # One this much stiffer than the cost decides its node's value alone.


def suits(system: System, penalty: Penalty) -> bool:
    return (
        not (system.has_actuators or penalty.is_zero or penalty.rows)
        and system.held < 2
        and system.dynamics.M is None
        and exact_steps.can_factorise(system)
        and (len(system.grid.steps) <= MOST_FACTORS or system.mass.comm.size == 1)
    )


class PressedSolver:
    """Solves a system with one penalty, for any residuals. It must be closed, collectively.

    Its unknowns are the values at the intervals' ends, where the springs are diagonal.
    """

    def __init__(self, system: System, penalty: Penalty, settings: Settings) -> None:
        self.penalty, self._system, self._grid = penalty, system.with_data(), system.grid
        self._method = Fgmres(
            system.mass.comm, settings.petsc, "spacetime_", settings.memory_budget
        )
        self._free = system.states.free, system.controls.free, system.states.free
        grid, states, cost = system.grid, system.states, system.objective
        self._springs = [0.0 if w is None else w for w in (penalty.state, penalty.control)]
        # Where nothing is tracked, the state still costs the control that moves it.
        least = (
            state_stiffness(system)[states.components.labels]
            * states.scale
            * states.matrix.diagonal
        )
        tracking = np.maximum(np.abs(cost.Q.diagonals(grid.count)), least)
        penalties = np.where(self._free[1], np.abs(cost.R.diagonals(grid.count)), 1.0)
        own = [grid.spans[:, None] * diagonal for diagonal in (tracking, penalties)]
        self._diagonals = [a + b for a, b in zip(own, self._springs, strict=True)]
        self._rigid = [a > RIGID_SPRING * b for a, b in zip(self._diagonals, own, strict=True)]
        B = Matrix.combination(system.typical(system.dynamics.B))
        coupling = B.squared().apply(self._free[1] / self._diagonals[1]) * grid.spans[:, None] ** 2
        matching = grid.by_interval(np.sqrt(self._diagonals[0] * coupling))
        free, self._solvers = np.repeat(states.free, grid.scheme.size), list[SpatialSolver]()
        for interval, added in enumerate(matching):
            matrix = exact_steps.joined(exact_steps.blocks_of(system, interval), added)
            self._solvers.append(
                SpatialSolver(matrix, free, system.dimension, settings.petsc, pivots=system.pivots)
            )

    def _split(self, vector: Array) -> list[Array]:
        count, sizes = self._grid.count, [len(free) for free in self._free]
        parts = np.split(vector, count * np.cumsum(sizes)[:-1])
        return [part.reshape(count, size) for part, size in zip(parts, sizes, strict=True)]

    def _fields(self, parts: list[Array]) -> Fields:
        grid, zeros = self._grid, self._system.zeros()
        stages = (grid.at_stages(part) for part in parts)
        return Fields(*(Tensor.of(f.layout, rows) for f, rows in zip(zeros, stages, strict=True)))

    def _gradient(self, residuals: Fields) -> list[Array]:
        """Of the Lagrangian, by the values at the ends."""
        grid, (state, control, adjoint) = self._grid, residuals
        parts = zip((adjoint, control, state), (-1, 1, -1), self._free, strict=True)
        return [grid.by_ends(sign * part.dense()) * free for part, sign, free in parts]

    def _multiply(self, vector: Array) -> Array:
        parts = self._split(vector)
        images = self._gradient(self._system.residuals(self._fields(parts)))
        for image, springs, part in zip(images, self._springs, parts, strict=False):
            image += springs * part
        return np.concatenate([image.ravel() for image in images])

    def _precondition(self, vector: Array) -> Array:
        (y, u, p), solver_of = self._split(vector), self._solvers.__getitem__
        states = exact_steps.march(self._system, solver_of, p.copy()) * self._diagonals[0]
        states = exact_steps.march(self._system, solver_of, states, backward=True)
        parts = y / self._diagonals[0], u / self._diagonals[1], states
        return np.concatenate([part.ravel() for part in parts])

    def _on_rigid_nodes(self, load: Array) -> Array:
        result = np.zeros(len(load))
        for found, part, rigid, diagonal in zip(
            self._split(result), self._split(load), self._rigid, self._diagonals, strict=False
        ):
            np.divide(part, diagonal, out=found, where=rigid)
        return result

    def solve(self, residuals: Fields, rtol: float) -> tuple[Fields, int]:
        """The step that removes these residuals, and the iterations that it took."""
        load = -np.concatenate([part.ravel() for part in self._gradient(residuals)])
        # A rigid spring's own share would hide the rest, and its error would be a large force.
        step = self._on_rigid_nodes(load)
        stopping = {"ksp_type": "minres", "ksp_rtol": rtol, "ksp_max_it": MOST_ITERATIONS}
        found = self._method.solve(
            self._multiply, self._precondition, load - self._multiply(step), stopping
        )
        if found.reason < 0:
            raise SolverError(f"MINRES did not converge in {found.iterations} iterations.")
        step += found.vector
        step += self._on_rigid_nodes(load - self._multiply(step))
        return self._fields(self._split(step)), found.iterations

    def close(self) -> None:
        while self._solvers:
            self._solvers.pop().close()
