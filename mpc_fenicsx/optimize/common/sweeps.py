"""Sweeps through the horizon: approximate inverses of the shifted state equation."""

from collections.abc import Callable

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.ksp import DIRECT_LIMIT
from mpc_fenicsx.linalg.matrix import Terms, applied
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.optimize.common.factors import Factors, condition_of
from mpc_fenicsx.optimize.common.intervals import Marching
from mpc_fenicsx.optimize.common.rates import fastest_rate
from mpc_fenicsx.parallel import Array

GROUPS = 24  # Intervals share spatial solvers in at most this many stretches of the horizon.
FEW_STEPS = 16  # Up to so many distinct steps, each gets a solver with its exact shift.
# Up to so many unknowns, by dimension, a factor of both stages costs less than a new solver.
SMALL = {1: np.inf, 2: 4000, 3: 1000}
LEVELS_PER_OCTAVE = 4  # Rounding by 9% costs a preconditioner next to nothing.


def stretches(system: System) -> list[slice]:
    """The stages of each group of intervals."""
    size, count = system.grid.scheme.size, len(system.grid.steps)
    edges = np.unique(np.linspace(0, count, GROUPS + 1).round().astype(int)) * size
    return [slice(left, right) for left, right in zip(edges[:-1], edges[1:], strict=True)]


def is_small(system: System) -> bool:
    size = system.mass.rows.global_size
    return size <= min(SMALL[system.dimension], DIRECT_LIMIT[system.dimension])


def sweeps_for(
    system: System, factors: Factors, damping: Callable[[slice], Terms]
) -> "Sweeps | Marching":
    """Exact ones, if each interval needs a factor of its own in any case and that is cheap."""
    if not (system.dynamics.is_staged and is_small(system)):
        return Sweeps(system, factors, damping)
    added: list[Terms] = []
    for stages in stretches(system):
        added += [damping(stages)] * (stages.stop - stages.start)
    return Marching(system, factors.intervals, added)


def quantised(value: float, levels: int = LEVELS_PER_OCTAVE) -> float:
    """Rounded to one of `levels` values in each octave, so that solvers are shared."""
    if not value:
        return 0.0
    return float(np.sign(value) * 2 ** (np.round(levels * np.log2(abs(value))) / levels))


def _standing_for(operator: Operator, stages: slice) -> Terms:
    """One matrix for a stretch."""
    middle = (stages.start + stages.stop - 1) // 2
    terms = [
        (c[0] if np.ptp(c) == 0 else quantised(c[stages].mean()), m) for c, m in operator.shared
    ]
    return terms + [(c, matrix) for stage, c, matrix in operator.local if stage == middle]


class Sweeps:
    """Solves M y_t + (A + H) y = b forward in time, and its adjoint backward.

    `damping(stages)` gives the terms of H on a stretch. A "dg1" step couples its two stages
    by a matrix with complex eigenvalues. The nearest triangular matrix with one real
    eigenvalue takes its place, so that a step costs two solves with one real factorisation.
    """

    def __init__(self, system: System, factors: Factors, damping: Callable[[slice], Terms]) -> None:
        self._system, self._factors = system, factors
        grid = system.grid
        self._butcher = np.linalg.inv(grid.scheme.derivative)
        self._diagonal = np.linalg.det(self._butcher) ** (1 / grid.scheme.size)
        shifts = 1 / (self._diagonal * grid.steps)
        shifts = np.array([float(f"{shift:.6g}") for shift in shifts])
        # A plant's steps are ever new, and so are those of an irregular grid.
        if system.cost is None or len(set(shifts)) > FEW_STEPS:
            shifts = np.array([quantised(shift) for shift in shifts])
        self._shifts, self._stiffness = shifts, fastest_rate(system)
        self._terms: list[tuple[Terms, Terms]] = []  # Of A + H, and of the mass.
        A, mass = factors.nearby.operator(system), factors.nearby.mass(system)
        for stages in stretches(system):
            added, masses = (
                [(c, mass if matrix is system.mass else matrix) for c, matrix in terms]
                for terms in (damping(stages), _standing_for(system.masses, stages))
            )
            count = (stages.stop - stages.start) // grid.scheme.size
            self._terms += [(_standing_for(A, stages) + added, masses)] * count

    def forward(self, right_side: Array) -> Array:
        return self._sweep(right_side, range(len(self._shifts)), transposed=False)

    def backward(self, right_side: Array) -> Array:
        mirrored = self._system.grid.mirrored
        return mirrored(
            self._sweep(mirrored(right_side), range(len(self._shifts))[::-1], transposed=True)
        )

    def _sweep(self, right_side: Array, intervals: range, transposed: bool) -> Array:
        system, grid = self._system, self._system.grid
        result = np.empty_like(right_side)
        before = np.zeros(right_side.shape[1])
        for interval, loads, stages in zip(
            intervals, grid.by_interval(right_side), grid.by_interval(result), strict=True
        ):
            shift, (terms, masses) = self._shifts[interval], self._terms[interval]
            masses = [(shift * c, matrix) for c, matrix in masses]
            solver = self._factors.shifted(
                terms + masses,
                system.states.free,
                condition_of(self._stiffness, shift),
                system.pivots,
            )
            inertia = applied(masses, before[None], transposed)[0]
            if grid.scheme.size == 1:
                stages[0] = solver.solve(loads[0] + inertia, transposed)
            else:
                # In increments, so that the sweep stays consistent with the equation.
                loads = (
                    self._butcher
                    @ (loads - (solver.multiply(before, transposed) - inertia))
                    / self._diagonal
                )
                first = solver.solve(loads[0], transposed)
                coupling = (
                    self._butcher[1, 0]
                    / self._diagonal
                    * (loads[0] - applied(masses, first[None], transposed)[0])
                )
                stages[0], stages[1] = (
                    before + first,
                    before + solver.solve(loads[1] - coupling, transposed),
                )
            before = stages[-1]
        return result
