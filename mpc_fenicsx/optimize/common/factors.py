"""Spatial solvers, cached within a memory budget."""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Hashable

import numpy as np
from petsc4py import PETSc

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.petsc_options import PetscOptions
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import exact_steps
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers
from mpc_fenicsx.optimize.common.nearby import Nearby
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.parallel import Array

MOST_SOLVERS = 96  # A parallel factorisation holds communicators, of which MPI has few.
# Multigrid need not be exact: its result is a search direction.
MULTIGRID_RTOL = 1e-5
MASS_RTOL = 1e-12  # These results are used as they are, and the iterations are cheap.
SAME_DIGITS = 9  # Coefficients that agree to so many digits share a solver.


def condition_of(stiffness: float, shift: float) -> float:
    """About that of A + shift M, if `stiffness` is the largest eigenvalue of M⁻¹A."""
    return 1 + stiffness / shift if shift > 0 else math.inf


class Factors:
    """Builds spatial solvers and keeps them. The one that was used longest ago is the first to go.

    A solver is valid until the next is asked for. The cache must be closed, collectively.
    """

    def __init__(self, settings: Settings, dimension: int) -> None:
        self._budget, self._options = settings.memory_budget, settings.petsc
        self._dimension = dimension
        self._solvers: OrderedDict[Hashable, SpatialSolver] = OrderedDict()
        self.intervals, self.nearby = IntervalSolvers(settings), Nearby()

    def shifted(
        self, terms: Terms, free: Array, condition: float, pivots: bool = False
    ) -> SpatialSolver:
        """For Σ terms, which is A + s M, with about this condition number."""
        return self._get(
            tuple((f"{c:.{SAME_DIGITS}g}", matrix.key) for c, matrix in terms),
            lambda: SpatialSolver(
                Matrix.combination(terms),
                free,
                self._dimension,
                self._options,
                condition,
                MULTIGRID_RTOL,
                pivots,
            ),
        )

    def swept(self, system: System, loads: Tensor, backward: bool = False) -> Tensor:
        """The exact solution of the state equation or its adjoint, from a zero start.

        Intervals with the same operators and steps share a factorisation.
        """
        grid, solver_of = system.grid, functools.partial(self._of_interval, system)
        at_ends = exact_steps.march(system, solver_of, grid.by_ends(loads.dense()), backward)
        return Tensor.of(loads.layout, grid.at_stages(at_ends))

    def _of_interval(self, system: System, interval: int) -> SpatialSolver:
        blocks, free = exact_steps.blocks_of(system, interval), system.states.free
        key = [
            (*(f"{c:.{SAME_DIGITS}g}" for c in block.flat), matrix.key) for block, matrix in blocks
        ]
        return self._get(
            ("interval", *key),
            lambda: SpatialSolver(
                exact_steps.joined(blocks),
                np.repeat(free, len(blocks[0][0])),
                self._dimension,
                self._options,
                pivots=system.pivots,
            ),
        )

    def saddle(self, states: Metric) -> SpatialSolver:
        """For the metric of the constrained components, with their constraints and multipliers."""
        algebraic, labels = states.algebraic, states.components.labels
        assert algebraic is not None

        def build() -> SpatialSolver:
            kept = 1.0 * ~algebraic.multipliers[labels]
            terms = [(states.scale, states.matrix.scaled(kept, kept)), (1.0, algebraic.couplings)]
            free = states.free & (algebraic.multipliers | algebraic.constrained)[labels]
            matrix = Matrix.combination(terms)
            return SpatialSolver(matrix, free, self._dimension, rtol=MASS_RTOL, pivots=True)

        return self._get(("saddle", states.matrix.key), build)

    def mass_like(self, matrix: Matrix, free: Array) -> SpatialSolver:
        """For a well-conditioned matrix, such as a mass or the control's metric."""
        return self._get(
            (matrix.key, id(free)),
            lambda: SpatialSolver(matrix, free, self._dimension, PetscOptions(), 1.0, MASS_RTOL),
        )

    def _get(self, key: Hashable, build: Callable[[], SpatialSolver]) -> SpatialSolver:
        interrupt_if_late()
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
        self.intervals.close()
        while self._solvers:
            self._solvers.popitem()[1].close()
