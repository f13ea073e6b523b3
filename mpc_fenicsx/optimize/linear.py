"""The choice between the subspace and the full space, for one linear-quadratic system."""

import logging
import math

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.intervals import Marching
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.solution import Breakdown, NotConvex, Solution, WarmStart
from mpc_fenicsx.optimize.full.krylov import KrylovSolver
from mpc_fenicsx.optimize.full.program import solve_bounded
from mpc_fenicsx.optimize.nonlinear.steps import Solvers
from mpc_fenicsx.optimize.reduced.actuated import ActuatedSolver
from mpc_fenicsx.optimize.reduced.bounded_field import BoundedFieldSolver
from mpc_fenicsx.optimize.reduced.mesh_responses import MeshResponseSolver
from mpc_fenicsx.optimize.reduced.nearest import nearest_actuators
from mpc_fenicsx.optimize.reduced.subspace import MOST_RANK, SubspaceSolver
from mpc_fenicsx.optimize.work import Work

log = logging.getLogger("mpc_fenicsx")
# A failure of the subspace is costly, so it then sits out some solves: twice as many each time,
# but it is tried again often enough to notice that the data have become simple.
FIRST_BACKOFF, LONGEST_BACKOFF = 4, 256
LEAST_RANK = 40  # No solution of a changing operator takes much less.


class LinearSolver:
    """Solves a `System` to a residual, by the method that the settings ask for or that suits.

    It must be closed, collectively, and that closes `factors` too.
    """

    def __init__(self, settings: Settings, factors: Factors, keeps_grid: bool = False) -> None:
        self.settings, self._factors = settings, factors
        self.subspace, self._krylov = SubspaceSolver(factors), KrylovSolver(settings, factors)
        self._actuated = ActuatedSolver(factors, self._krylov.solve, keeps_grid)
        self._field = BoundedFieldSolver(factors)
        self._responses = MeshResponseSolver(factors.intervals)
        self._skipped, self._backoff = 0, FIRST_BACKOFF

    @property
    def rank(self) -> int:
        """Of all bases together."""
        return self.subspace.rank + self._actuated.rank + self._field.rank

    @property
    def solvers(self) -> Solvers:
        return Solvers(self.solve, nearest_actuators, self._factors)

    def solve(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        choice = self.settings.solver
        needs_mesh = system.has_bounded_field and not self._field.suits(system)
        if choice == "subspace" and needs_mesh:
            raise ValueError(
                'solver="subspace" does not support these bounds on a problem whose control is a '
                'field. Use solver="auto".'
            )
        most = _affordable_rank(system) if choice == "auto" else MOST_RANK
        if choice == "full" or needs_mesh or self._skipped or most < LEAST_RANK:
            self._skipped = max(self._skipped - 1, 0)
            return self.solve_in_full_space(system, rtol, warm)
        try:
            solution = self._in_a_basis(system, rtol, warm, most)
        except NotConvex:
            if choice == "subspace" or not warm.is_model or Work(system).responses() == math.inf:
                raise
            return self._by_responses(system, rtol, warm) or self._by_krylov(system, rtol, warm)
        except Breakdown as error:
            if choice == "subspace":
                raise SolverError(f'{error} Use solver="auto" or "full".') from None
            log.info("%s Solving in the full space at t = %g.", error, system.grid.times[0])
        else:
            self._backoff = FIRST_BACKOFF
            return solution
        self._skipped, self._backoff = self._backoff, min(2 * self._backoff, LONGEST_BACKOFF)
        return self.solve_in_full_space(system, rtol, warm)

    def _in_a_basis(self, system: System, rtol: float, warm: WarmStart, most: int) -> Solution:
        if system.has_bounded_field:
            return self._field.solve(system, rtol, warm.fields)
        if self._actuated.suits(system, rtol):
            try:
                return self._actuated.solve(system, rtol, warm.active_set)
            except Breakdown as error:
                log.info("%s Trying the recycled basis at t = %g.", error, system.grid.times[0])
        return self.subspace.solve(system, rtol, warm.active_set, most)

    def solve_in_full_space(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        found = None
        if system.is_staged:
            work = Work(system)
            if system.cost is None and work.marching() <= work.sweeps():
                found = self._by_marching(system, rtol)
            elif system.cost is not None and work.responses() <= work.sweeps():
                found = self._by_responses(system, rtol, warm)
        return found or self._by_krylov(system, rtol, warm)

    def _by_marching(self, system: System, rtol: float) -> Solution | None:
        loads, zeros = system.dynamics.f + system.inflow, system.zeros()
        y = Marching(system, self._factors.intervals).forward(loads.dense())
        fields = zeros._replace(y=Tensor.of(loads.layout, y))
        residual = Scales(system, fields, rtol).relative(system.residuals(fields)).norm
        found = Solution(fields, lambda q, r: zeros, "full", residual=residual)
        return found if residual <= rtol else None

    def _by_responses(self, system: System, rtol: float, warm: WarmStart) -> Solution | None:
        try:
            return self._responses.solve(system, rtol, warm)
        except Breakdown as error:
            log.info("%s Solving by FGMRES at t = %g.", error, system.grid.times[0])
        return None

    def _by_krylov(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        if system.is_bounded:
            return solve_bounded(self._krylov, system, rtol, warm)
        return self._krylov.solve(system, rtol, warm.fields)

    def close(self) -> None:
        self._krylov.close()
        self._factors.close()
        self.subspace.release()
        self._actuated.release()
        self._field.release()
        self._responses.release()


def _affordable_rank(system: System) -> int:
    """Up to this rank the subspace is the quicker. With fixed matrices it always is."""
    if not system.is_staged:
        return MOST_RANK
    work = Work(system)
    exact = work.marching() if system.cost is None else work.responses()
    return work.affordable_rank(min(exact, work.sweeps()), MOST_RANK)
