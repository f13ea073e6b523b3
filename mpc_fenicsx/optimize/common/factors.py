"""Spatial solvers, cached within a memory budget."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable

from petsc4py import PETSc

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.ksp import PetscOptions, SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.optimize.common.settings import Settings

MOST_SOLVERS = 96  # A parallel factorisation holds communicators, of which MPI has few.
# Multigrid need not be exact: its result is a search direction.
MULTIGRID_RTOL = 1e-5


class Factors:
    """The solver that was used longest ago is the first to go."""

    def __init__(self, settings: Settings) -> None:
        self._budget, self._options = settings.memory_budget, settings.petsc
        self._solvers: OrderedDict[Hashable, SpatialSolver] = OrderedDict()

    def shifted(
        self, system: System, terms: list[tuple[float, Matrix]], shift: float, stiffness: float
    ) -> SpatialSolver:
        """For Σ terms + shift M. `stiffness` is about the largest eigenvalue of the terms."""
        states = system.states
        terms = [*terms, (shift, states.matrix)]
        key = tuple((f"{c:.9g}", matrix.number) for c, matrix in terms)
        return self._get(
            key,
            lambda: SpatialSolver(
                Matrix.combination(terms),
                states.free,
                system.dimension,
                self._options,
                1 + stiffness / shift if shift > 0 else math.inf,
                MULTIGRID_RTOL,
            ),
        )

    def control_metric(self, system: System) -> SpatialSolver:
        controls = system.controls
        return self._get(
            ("controls", controls.matrix.number),
            lambda: SpatialSolver(
                controls.matrix, controls.free, system.dimension, PetscOptions(), 1.0, 1e-12
            ),
        )

    def _get(self, key: Hashable, build: Callable[[], SpatialSolver]) -> SpatialSolver:
        if key not in self._solvers:
            self._solvers[key] = solver = build()
            while len(self._solvers) > 1 and (
                self.bytes > self._budget or len(self._solvers) > MOST_SOLVERS
            ):
                self._solvers.popitem(last=False)[1].close()
            # PETSc frees the solvers of a controller that was never closed only when told to.
            PETSc.garbage_cleanup(solver.matrix.comm)
        self._solvers.move_to_end(key)
        return self._solvers[key]

    @property
    def bytes(self) -> float:
        return sum(solver.bytes for solver in self._solvers.values())

    def close(self) -> None:
        while self._solvers:
            self._solvers.popitem()[1].close()
