"""About how long each solver takes for a system whose matrices differ from stage to stage.

The figures come from counts of operations, so they are the same on all ranks and in every run.
They are in seconds of one core, but only their ratios matter.
"""

import bisect

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.ksp import fill_in
from mpc_fenicsx.machine import fits
from mpc_fenicsx.optimize.common import exact_steps
from mpc_fenicsx.optimize.common.sweeps import is_small
from mpc_fenicsx.optimize.full import monolithic
from mpc_fenicsx.parallel import total

SPARSE, DENSE = 1e-9, 6e-11  # A multiplication and an addition, in a sparse and a dense product.
CALL = 1e-4  # Python's share of one interval's work.
USUAL_FILL = 0.5  # Of the most.
PER_UNKNOWN = {1: 2e-5, 2: 1e-4, 3: 5e-4}  # Of the state, in a factorisation of the whole system.
ROUNDS = 3  # Of the subspace, in a solve whose operator has moved.
KRYLOV_ITERATIONS, PIVOTS = 30, 8  # And the factorisations of a quadratic program.


class Work:
    """Computes those times for one system."""

    def __init__(self, system: System) -> None:
        self._system, self._size = system, system.mass.rows.global_size
        self._stages, self._intervals = system.grid.count, len(system.grid.steps)
        terms = [(1.0, system.mass), *system.typical(system.dynamics.A)]
        entries = max(matrix.local.nnz for _, matrix in terms)
        self._entries = total(system.mass.comm, np.array([float(entries)]))[0]
        self._factor = self._entries * max(USUAL_FILL * fill_in(self._size, system.dimension), 1)

    def _factorisation(self, stages: int) -> float:
        return 2 * CALL + SPARSE * stages**3 * self._factor * (5 + self._factor / self._size / 2)

    def _marching(self) -> float:
        """One exact sweep, with its factorisations."""
        if not exact_steps.can_factorise(self._system):
            return np.inf
        return self._intervals * self._factorisation(self._system.grid.scheme.size)

    def _responses(self) -> float:
        """Infinite where they cannot be had."""
        system, stages = self._system, self._stages
        controls, comm = stages * system.actuators, system.mass.comm
        needed = 8 * (stages * controls * self._size / comm.size / 2 + 10 * controls**2)
        if not controls or not fits(comm, needed):
            return np.inf
        solves = SPARSE * stages * controls / 2 * (self._factor + 8 * self._entries)
        dense = DENSE * controls**2 * (stages * self._size / 3 + PIVOTS * controls / 3)
        return self._marching() + solves + dense

    def exact(self) -> float:
        """With a factorisation for each interval."""
        return self._marching() if self._system.cost is None else self._responses()

    def prefers_exact(self) -> bool:
        if self._system.cost is None and self._system.pivots and not is_small(self._system):
            return False  # The sweeps keep their factors from step to step.
        return self.exact() < self.sweeps()

    def sweeps(self) -> float:
        """Or where those do not serve, factorisations of the whole system."""
        system = self._system
        if system.has_actuators and (system.state_limits or any(r.state for r in system.rows)):
            if not monolithic.is_affordable(system):
                return np.inf
            return PIVOTS * PER_UNKNOWN[system.dimension] * monolithic.unknowns(system)
        solves = 2 * self._stages * (CALL / 2 + SPARSE * (self._factor + 8 * self._entries))
        factors = self._intervals * (20 * CALL + self._factorisation(1))
        rounds = PIVOTS if self._system.is_bounded else 1
        return factors + rounds * KRYLOV_ITERATIONS * solves

    def subspace(self, rank: int) -> float:
        system, size = self._system, self._system.grid.scheme.size
        width = rank * (1 if system.has_actuators or system.cost is None else 2)
        matrices = 1 if system.cost is None else 2
        projections = (
            matrices * self._stages * rank * (SPARSE * self._entries + DENSE * rank * self._size)
        )
        recursion = self._intervals * (5 * CALL + DENSE * 4 * (size * width) ** 3)
        return projections + ROUNDS * (recursion + 100 * CALL)

    def affordable_rank(self, most: int) -> int:
        """The largest at which the subspace takes no longer than the mesh."""
        seconds = min(self.exact(), self.sweeps())
        rank = bisect.bisect(range(1, most + 1), seconds, key=self.subspace)
        return most if rank >= self._size else rank
