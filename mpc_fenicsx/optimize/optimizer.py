"""The optimum of a problem on a given grid."""

from contextlib import closing
from dataclasses import replace

import numpy as np
from dolfinx import mesh

from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.coarse_spaces import CoarseSpace, LearnedSpace, MeshSpace
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.solution import COLD
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.optimize.nonlinear.exact_limits import allowed
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.nonlinear.sqp import first_point, optimize
from mpc_fenicsx.optimize.reduced.repeated import RepeatedSolver
from mpc_fenicsx.optimize.surrogate import Surrogate
from mpc_fenicsx.parallel import total

# Arrays over space and time that a solve in the full space holds, with the shortest restart of
# FGMRES; and sets of each stage's matrices: the last optimum's, the present ones and their caches.
DENSE_COPIES, MATRIX_COPIES = 50, 6


class Optimizer:
    """Computes optima. It owns the bases that make the next one cheap, and keeps no solution.

    Its cheap solutions are on the mesh `coarse`, or else accurate enough to check `tol`.
    It must be closed, collectively.
    """

    def __init__(
        self, settings: Settings, factors: Factors, coarse: mesh.Mesh | None, tol: float | None
    ) -> None:
        self.settings, self._linear = settings, LinearSolver(settings, factors)
        self._repeated = RepeatedSolver(self._linear.subspace, self._linear.solve)
        self._solvers = self._linear.solvers._replace(solve=self._repeated.solve)
        self._tol = tol
        self._coarse: CoarseSpace = (
            LearnedSpace(self._linear, factors, tol)
            if coarse is None
            else MeshSpace(coarse, factors)
        )

    @property
    def rank(self) -> int:
        """The size of the bases."""
        return self._linear.rank

    def solve(
        self, transcription: Transcription, guess: Optimum | None, rtol: float | None = None
    ) -> Optimum:
        """`guess` is an earlier optimum, on any grid and from any time."""
        return optimize(transcription, self._solvers, rtol or self.settings.rtol, guess)

    def made_allowed(self, plan: Optimum) -> Optimum:
        """An unfinished plan, with the nearest control that meets all exact limits."""
        nearest = self._linear.solvers.nearest
        point = allowed(plan.transcription, plan.system, nearest, plan.fields)
        return plan.moved_to(point, plan.status)

    def carried_over(self, earlier: Optimum, transcription: Transcription) -> Optimum:
        """What is left of an earlier plan, on another grid. Nothing is solved."""
        y, u, _ = point = first_point(transcription, earlier)
        dynamics, cost = transcription.fixed_dynamics, transcription.fixed_cost
        if transcription.model.controls is None:  # Its metric comes from the whole cost.
            dynamics, cost = transcription.dynamics(y, u), transcription.cost(y, u)
        system = transcription.system(dynamics, cost, transcription.limits.rows(y, u))
        solution = replace(earlier.solution, forces=None, iterations=0, active_set_iterations=0)
        carried = Optimum(transcription, system, solution, damping=earlier.damping)
        return carried.moved_to(point, earlier.status)

    def surrogate(self, transcription: Transcription, guess: Optimum | None) -> Surrogate:
        """For solving the same problem on many grids."""
        return Surrogate(self._linear, self._coarse, transcription, guess, self._tol)

    def close(self) -> None:
        self._repeated.release()
        self._linear.close()
        self._coarse.release()


def memory_needed(optimum: Optimum, growth: float) -> float:
    """About the bytes on a rank for the same solve with `growth` times as many stages."""
    system, (y, u, _) = optimum.system, optimum.solution.fields
    stages, ranks = growth * system.grid.count, system.mass.comm.size
    unknowns = (2 * y.layout.global_size + u.layout.global_size) / ranks
    is_dense = (
        optimum.solution.method == "full" or not optimum.transcription.assembled.remainder.is_empty
    )
    operators = system.dynamics.A, system.dynamics.B, system.objective.Q
    entries = sum(matrix.local.nnz for operator in operators for _, _, matrix in operator.local)
    entries = total(system.mass.comm, np.array([float(entries)]))[0] / ranks
    return 8 * (DENSE_COPIES * is_dense * stages * unknowns + MATRIX_COPIES * growth * entries)


def accurate_adjoint(optimum: Optimum, settings: Settings) -> Tensor:
    """The adjoint, solved for in the full space if the subspace left it rough."""
    solution, system = optimum.solution, optimum.system
    if not solution.rough_adjoint:
        return solution.fields.p
    load = system.objective.gradient(*solution.fields[:2])[0]
    if solution.forces is not None:
        load += solution.forces[0]
    # With no control and no tracking, the optimality system is the adjoint equation alone.
    empty = system.with_data(q=load.scaled(-1.0))
    cost = replace(empty.objective, Q=empty.objective.Q.nothing(), S=empty.objective.S.nothing())
    dynamics = replace(empty.dynamics, B=empty.dynamics.B.nothing())
    equation = replace(empty, cost=cost, dynamics=dynamics)
    with closing(LinearSolver(settings, Factors(settings, system.dimension))) as solver:
        return solver.solve_in_full_space(equation, settings.rtol, COLD).fields.p
