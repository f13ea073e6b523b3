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
from mpc_fenicsx.optimize.reduced.mesh_program import MeshResponseSolver
from mpc_fenicsx.optimize.reduced.nearest import nearest_actuators
from mpc_fenicsx.optimize.reduced.subspace import MOST_RANK, SubspaceSolver
from mpc_fenicsx.optimize.work import Work

log = logging.getLogger("mpc_fenicsx")
# A failure of the subspace is costly, so it then sits out some solves: twice as many each time,
# but it is tried again often enough to notice that the data have become simple.
FIRST_BACKOFF, LONGEST_BACKOFF = 4, 256
LEAST_RANK = 100  # What the solutions of a changing operator come to need, where they are smooth.
WORTH_OF_SIGNS = 3  # Without them SQP takes about so many times the iterations.


class LinearSolver:
    """Solves a `System` to a residual, by the method that the settings ask for or that suits.

    It must be closed, collectively, and that closes `factors` too.
    """

    def __init__(self, settings: Settings, factors: Factors) -> None:
        self.settings, self._factors = settings, factors
        self.subspace, self._krylov = SubspaceSolver(factors), KrylovSolver(settings, factors)
        self._actuated = ActuatedSolver(factors, self._krylov.solve)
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
        if choice == "full" or needs_mesh:
            return self.solve_in_full_space(system, rtol, warm)
        if choice == "auto" and system.cost is None and system.is_staged and system.pivots:
            return self.solve_in_full_space(system, rtol, warm)  # No basis follows a wake.
        work = Work(system) if choice == "auto" and system.is_staged else None
        most = MOST_RANK if work is None else work.affordable_rank(MOST_RANK)
        is_skipped, self._skipped = self._skipped > 0, max(self._skipped - 1, 0)
        if work is not None and (is_skipped or most < LEAST_RANK):
            if (solution := self._by_exact_steps(system, rtol, warm, work)) is not None:
                return solution
            # A plant that is too unstable for those is hard for the sweeps too.
            most = MOST_RANK if work.prefers_exact() else most
        if is_skipped or most < LEAST_RANK:
            return self._by_krylov(system, rtol, warm)
        try:
            solution = self._in_a_basis(system, rtol, warm, most)
        except NotConvex:
            # Only solvers on the mesh tell whether the limits make up for a negative curvature.
            if work is None or not warm.is_model:
                raise
            if work.exact() > WORTH_OF_SIGNS * work.subspace(self.subspace.rank):
                raise
            if (solution := self._by_responses(system, rtol, warm)) is not None:
                return solution
            if not system.is_bounded or work.sweeps() == math.inf:
                raise
            return self._by_krylov(system, rtol, warm)
        except Breakdown as error:
            if choice == "subspace":
                raise SolverError(f'{error} Use solver="auto" or "full".') from None
            log.info("%s Solving in the full space at t = %g.", error, system.grid.times[0])
        else:
            self._backoff = FIRST_BACKOFF
            return solution
        self._skipped, self._backoff = self._backoff, min(2 * self._backoff, LONGEST_BACKOFF)
        if most < MOST_RANK:  # It was hardly the quicker in any case.
            self._skipped = LONGEST_BACKOFF
        return self.solve_in_full_space(system, rtol, warm)

    def _in_a_basis(self, system: System, rtol: float, warm: WarmStart, most: int) -> Solution:
        if system.has_bounded_field:
            return self._field.solve(system, rtol, warm.fields)
        if self._actuated.suits(system):
            try:
                return self._actuated.solve(system, rtol, warm.active_set)
            except Breakdown as error:
                log.info("%s Trying the recycled basis at t = %g.", error, system.grid.times[0])
        return self.subspace.solve(system, rtol, warm.active_set, most)

    def solve_in_full_space(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        found = self._by_exact_steps(system, rtol, warm, Work(system)) if system.is_staged else None
        return found or self._by_krylov(system, rtol, warm)

    def _by_exact_steps(
        self, system: System, rtol: float, warm: WarmStart, work: Work
    ) -> Solution | None:
        """None if they are slower than the sweeps, or fail."""
        if not work.prefers_exact():
            return None
        if system.cost is None:
            return self._by_marching(system, rtol)
        return self._by_responses(system, rtol, warm)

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
            log.info("%s Trying another solver at t = %g.", error, system.grid.times[0])
        return None

    def _by_krylov(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        if system.is_bounded:
            return solve_bounded(self._krylov, system, rtol, warm)
        return self._krylov.solve(system, rtol, warm.fields, reduction=warm.reduction)

    def close(self) -> None:
        self._krylov.close()
        self._factors.close()
        self.subspace.release()
        self._actuated.release()
        self._field.release()
        self._responses.release()
