"""New directions for a basis, by solves with A + sM for a few shifts s: rational Krylov."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Terms
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import is_steady
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.optimize.common.factors import Factors, condition_of
from mpc_fenicsx.optimize.common.scales import Sizes, ratios
from mpc_fenicsx.optimize.common.sweeps import quantised
from mpc_fenicsx.optimize.reduced.basis import Basis, leading_loads
from mpc_fenicsx.optimize.reduced.space import NEW_DIRECTION, ReducedSpace
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

SHIFT_RATIO = 8.0  # Of one shift to the next. Each shift costs a factorisation.
ABOVE_GROWTH = 4  # The least shift over the growth rate: positive definite even once rounded.
GRID_RATE = 3  # A step τ of "dg1" follows rates up to about this over τ.
DIRECTIONS = 8  # Of one residual in one round. More would mostly repeat what the shifts add.
# Directions are taken down to these shares of the largest: of a state's or an adjoint's residual,
# and of the control's, which one solve cures exactly.
STATE_SHARE, CONTROL_SHARE = 0.03, 1e-4
# In units of rtol: the residual of one equation that needs no cure, and what a cure may leave.
GOOD_ENOUGH, LEFT_OVER = 0.4, 0.3
MINOR = 0.01  # An equation whose residual is this share of the worst can wait for a later round.
NEW_IN_CHAIN = 1e-10  # A chain is cut only at round-off, as each link feeds the next.


class Lack(NamedTuple):
    """The residual of one equation, and how large it is beside the equation's scale."""

    residual: Tensor
    metric: Metric
    sizes: Array  # Of each component.
    factors: Array  # That scale each component's residual to its size, or to 1 if that is less.
    squares: Array  # What each stage adds to the square of the scaled residual.

    @classmethod
    def of(cls, residual: Tensor, metric: Metric, sizes: Array, in_time: Array) -> "Lack":
        squares = in_time[:, None] * metric.dual_square_bounds(residual)
        factors = ratios(np.minimum(sizes, 1.0), np.sqrt(squares.sum(axis=0)), 0.0, 0.0)
        return cls(residual, metric, sizes, factors, squares @ factors**2)

    def joined(self, other: "Lack") -> "Lack":
        """Both in a row, for one component."""
        both = Tensor.stacked([lack.residual.scaled(lack.factors[0]) for lack in (self, other)])
        sizes = np.hypot(self.sizes, other.sizes)
        return Lack(both, self.metric, sizes, np.ones(1), self.squares + other.squares)

    def loads(self, in_time: Array, share: float, most: int, rtol: float) -> Array:
        """Its leading directions, in the components that need a cure."""
        share, needs = max(share, LEFT_OVER * rtol / self.sizes.max()), np.minimum(self.sizes, 1.0)
        weights = np.resize(in_time, self.residual.count)
        block = leading_loads(self.residual, weights, self.metric, self.factors, share, most)
        if len(needs) == 1:
            return block
        return block * (needs >= MINOR * needs.max())[self.metric.components.labels]

    def shortest_step(self, grid: Grid, rtol: float) -> float:
        """Of the intervals that need a cure. All shorter ones together do not."""
        order = np.argsort(grid.steps, kind="stable")
        sums = np.cumsum(grid.by_interval(self.squares).sum(axis=1)[order])
        allowed = max((LEFT_OVER * rtol) ** 2, STATE_SHARE**2 * sums[-1])
        return float(grid.steps[order[np.argmax(sums > allowed)]])


class Enrichment:
    """Adds to a space what its residuals show it to lack."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._operator: tuple[list[object], list[float], Terms] | None = None

    def renew_operator(self) -> None:
        """The next solves take A as it is then, and not as it was first seen."""
        self._operator = None
        self._factors.nearby.renew()

    def add_cure(
        self, basis: Basis, system: System, residual: Tensor, share: float, most: int
    ) -> None:
        """For the `most` directions of a state's residual that are above this share."""
        ones = np.ones(system.states.components.count)
        loads = leading_loads(residual, system.grid.weights, system.states, ones, share, most)
        basis.prepare_for(loads)
        solved = [solver.solve_all(loads) for solver in self._solvers(system)]
        basis.extend(np.vstack(solved), NEW_DIRECTION)

    def enrich(
        self,
        space: ReducedSpace,
        system: System,
        residuals: Fields,
        sizes: Sizes,
        rtol: float,
        has_adjoint: bool,
    ) -> bool:
        """Returns whether it grew. Without `has_adjoint`, residuals.p is one of a state too."""
        before, states, in_time = space.ranks, system.states, system.grid.weights
        worst = min(max(sizes.y.max(), sizes.p.max()), 1.0)
        lacks = [
            (Lack.of(errors, states, size, in_time), transposed)
            for errors, size, transposed in (
                (residuals.y, sizes.y, False),
                (residuals.p, sizes.p, has_adjoint),
            )
            if np.linalg.norm(size) > max(GOOD_ENOUGH * rtol, MINOR * worst)
        ]
        if (
            len(lacks) == 2
            and states.components.count == 1
            and system.is_plain
            and all(m.symmetric for _, m in self._terms(system))
        ):
            # The two equations then mostly lack the same directions.
            lacks = [(lacks[0][0].joined(lacks[1][0]), False)]
        if lacks:
            # Each solve may add a vector to every component.
            most = -(-DIRECTIONS // len(space.states.parts))
            loads = [lack.loads(in_time, STATE_SHARE, most, rtol) for lack, _ in lacks]
            space.states.prepare_for(np.vstack(loads))
            step = min(lack.shortest_step(system.grid, rtol) for lack, _ in lacks)
            solved = [
                solver.solve_all(block, transposed)
                for solver in self._solvers(system, step)
                for block, (_, transposed) in zip(loads, lacks, strict=True)
            ]
            space.states.extend(np.vstack(solved), NEW_DIRECTION)
        if np.linalg.norm(sizes.u) > GOOD_ENOUGH * rtol and not system.has_actuators:
            lack = Lack.of(residuals.u, system.controls, sizes.u, in_time)
            space.add_controls(system, lack.loads(in_time, CONTROL_SHARE, 3 * DIRECTIONS, rtol))
        return space.ranks != before

    def _terms(self, system: System) -> Terms:
        """What stands for A in the shifted solves. It is kept for as long as it serves."""
        A, known = self._factors.nearby.operator(system), self._operator
        keys, values = [m.key for _, m in A.shared], [float(c[0]) for c, _ in A.shared]
        is_fixed = all(is_steady(c) for c, _ in A.shared)
        if known is None or known[0] != keys or (is_fixed and known[1] != values):
            terms = system.typical(A)
            terms = terms if A.is_constant else [(quantised(c), m) for c, m in terms]
            self._operator = known = keys, values, terms
        return known[2]

    def shifts(self, system: System, step: float = 0.0) -> list[float]:
        """From the slowest rate of the system to the fastest of a `step`, or else of the grid."""
        step = step or system.grid.steps.min()
        low = max(rates.forgetting_rate(system), ABOVE_GROWTH * rates.growth_rate(system))
        high = max(low, min(GRID_RATE / step, rates.fastest_rate(system)))
        first, last = (int(np.round(np.log(rate) / np.log(SHIFT_RATIO))) for rate in (low, high))
        return [SHIFT_RATIO**power for power in range(first, last + 1)]

    def solver(self, system: System, shift: float) -> SpatialSolver:
        terms, stiffness = self._terms(system), rates.fastest_rate(system)
        terms = [*terms, (shift, self._factors.nearby.mass(system))]
        return self._factors.shifted(
            terms, system.states.free, condition_of(stiffness, shift), system.pivots
        )

    def _solvers(self, system: System, step: float = 0.0) -> Iterator[SpatialSolver]:
        return (self.solver(system, shift) for shift in self.shifts(system, step))
