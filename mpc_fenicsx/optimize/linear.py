"""The choice between the subspace and the full space, for one linear-quadratic system."""

import logging

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.full.active_set import solve_bounded
from mpc_fenicsx.optimize.full.krylov import Krylov
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.subspace import MOST_RANK, Subspace, obstacle

log = logging.getLogger("mpc_fenicsx")
SKETCH_RTOL = 1e-4
SMALL_RANK = 64


class LinearSolver:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.factors = settings, Factors(settings)
        self.subspace, self.krylov = Subspace(self.factors), Krylov(settings, self.factors)
        self._coarse: Subspace | None = None
        self._digest, self._uses_digest = Subspace(self.factors), False
        # After a failure the subspace rests, each time for twice as many solves.
        self._rest, self._next_rest = 0, 4

    def use_coarse(self, basis: Basis) -> None:
        """Sketch in this basis, and not in the recycled one."""
        if self._coarse is None or self._coarse.basis is not basis:
            self._coarse = Subspace(self.factors, basis)

    @property
    def sketching(self) -> Subspace:
        """The estimator's space: the recycled one while that is small, and else a digest of it."""
        return self._coarse or (self._digest if self._uses_digest else self.subspace)

    def learn(self, system: System, solution: Solution, accuracy: float) -> float:
        """How much of a solution the estimator's space lacked. Afterwards it holds it."""
        if (
            solution.method == "subspace"
            and len(self.subspace.basis or ()) <= SMALL_RANK
            and not self._uses_digest
        ):
            return solution.novelty
        return self.digest(system, solution, accuracy)

    def digest(self, system: System, solution: Solution, accuracy: float) -> float:
        self._uses_digest = True
        return self._digest.absorb(system, solution, accuracy)

    def solve(
        self, system: System, rtol: float, guess: Fields | None = None, memory: object = None
    ) -> Solution:
        choice, reason = self.settings.solver, obstacle(system)
        if choice == "subspace" and reason:
            raise ValueError(f'solver="subspace" does not support {reason}. Use solver="auto".')
        if choice == "full" or reason or self._rest:
            self._rest = max(self._rest - 1, 0)
            return self._in_full_space(system, rtol, guess, memory)
        self.subspace.admit(system.states, system.initial, system.grid, rtol)
        solution = self.subspace.solve(system, rtol, memory)
        if solution is not None:
            self._next_rest = 4
            return solution
        if choice == "subspace":
            raise SolverError(
                f"The subspace did not reach rtol = {rtol:g} within a rank of {MOST_RANK}: the "
                'solution is not of low rank. Use solver="auto" or "full".'
            )
        log.info(
            "The rank did not stay low at t = %g; solving in the full space.", system.grid.times[0]
        )
        self._rest, self._next_rest = self._next_rest, min(2 * self._next_rest, 256)
        return self._in_full_space(system, rtol, guess, memory)

    def sketch(
        self, system: System, guess: Fields | None = None, memory: object = None
    ) -> Solution:
        """A cheap solution for the estimator: in the coarse space, or else to a loose tolerance."""
        if obstacle(system):
            return self._in_full_space(system, SKETCH_RTOL, guess, memory)
        return self.sketching.sketch(system, memory)

    def _in_full_space(
        self, system: System, rtol: float, guess: Fields | None, memory: object
    ) -> Solution:
        if system.is_bounded:
            return solve_bounded(self.krylov, system, rtol, guess, memory)
        return self.krylov.solve(system, rtol, guess)

    def close(self) -> None:
        self.krylov.close()
        self.factors.close()
        self.subspace.release()
        self._digest.release()
