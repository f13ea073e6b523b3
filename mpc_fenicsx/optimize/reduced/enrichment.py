"""New directions for a basis, by solves with A + sM for a few shifts s: rational Krylov."""

from collections.abc import Iterator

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
from mpc_fenicsx.optimize.reduced.basis import Basis, leading_directions, leading_loads
from mpc_fenicsx.optimize.reduced.space import NEW_DIRECTION, ReducedSpace
from mpc_fenicsx.parallel import Array

SHIFT_RATIO = 8.0  # Of one shift to the next. Each shift costs a factorisation.
ABOVE_GROWTH = 4  # The least shift over the growth rate: positive definite even once rounded.
GRID_RATE = 3  # A step τ of "dg1" follows rates up to about this over τ.
DIRECTIONS = 8  # Of one residual in one round. More would mostly repeat what the shifts add.
# Directions are taken down to these shares of the largest: of a state's or an adjoint's residual,
# of the two together, and of the control's, which one solve cures exactly.
STATE_SHARE, JOINT_SHARE, CONTROL_SHARE = 0.03, 0.02, 1e-4
# In units of rtol: the residual of one equation that needs no cure, and what a cure may leave.
GOOD_ENOUGH, LEFT_OVER = 0.4, 0.3
MINOR = 0.01  # An equation whose residual is this share of the worst can wait for a later round.
CHAIN = 3  # Solves with each shift that follow a new initial state.
NEW_IN_CHAIN = 1e-10  # The chain is cut only at round-off, as each link feeds the next.


class Enrichment:
    """Adds to a space what its residuals show it to lack."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._operator: tuple[list[object], list[float], Terms] | None = None

    def renew_operator(self) -> None:
        """The next solves take A as it is then, and not as it was first seen."""
        self._operator = None
        self._factors.nearby.renew()

    def add_free_decay(self, space: ReducedSpace, system: System) -> None:
        """Add the rational Krylov space of the initial state."""
        chain = space.states.empty()
        chain.extend(system.initial.dense(), 0.0)
        first = len(chain)
        for _ in range(CHAIN if first else 0):
            latest = dict(zip(chain.labels, range(len(chain)), strict=True))
            load = chain.vectors.image(system.mass).array[list(latest.values())]
            links = [solver.solve_all(load) for solver in self._solvers(system)]
            chain.extend(np.vstack(links), NEW_IN_CHAIN)
        space.states.extend(chain.vectors.array[first:], NEW_DIRECTION)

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
        worst, count = min(max(sizes.y.max(), sizes.p.max()), 1.0), states.components.count

        def leading(errors: Tensor, sizes: Array, metric: Metric, share: float, most: int) -> Array:
            """Of the components that need a cure, each weighed by how much it does."""
            factors, needs = np.ones(1), np.minimum(sizes, 1.0)
            if len(sizes) > 1:
                factors = ratios(needs, metric.dual_bounds(errors, in_time), 0.0, 0.0)
            share = max(share, LEFT_OVER * rtol / sizes.max())
            block = leading_loads(errors, in_time, metric, factors, share, most)
            return block * (needs >= MINOR * needs.max())[metric.components.labels]

        # Each solve may add a vector to every component.
        most = -(-DIRECTIONS // len(space.states.parts))
        loads = [
            (leading(errors, size, states, STATE_SHARE, most), transposed)
            for errors, size, transposed in (
                (residuals.y, sizes.y, False),
                (residuals.p, sizes.p, has_adjoint),
            )
            if np.linalg.norm(size) > max(GOOD_ENOUGH * rtol, MINOR * worst)
        ]
        terms = self._terms(system)
        if (
            len(loads) == 2
            and count == 1
            and system.is_plain
            and all(m.symmetric for _, m in terms)
        ):
            # The two equations then mostly lack the same directions.
            rows = np.vstack([_normalised(system, block) for block, _ in loads])
            both, ones = Tensor.of(system.mass.rows, rows), np.ones(len(rows))
            loads = [
                (
                    leading_directions(
                        both, ones, states.dual_weights, JOINT_SHARE, 0.0, DIRECTIONS
                    ),
                    False,
                )
            ]
        if loads:
            space.states.prepare_for(np.vstack([block for block, _ in loads]))
            solved = [
                solver.solve_all(block, transposed)
                for solver in self._solvers(system)
                for block, transposed in loads
            ]
            space.states.extend(np.vstack(solved), NEW_DIRECTION)
        if np.linalg.norm(sizes.u) > GOOD_ENOUGH * rtol and not system.has_actuators:
            block = leading(residuals.u, sizes.u, system.controls, CONTROL_SHARE, 3 * DIRECTIONS)
            space.add_controls(system, block)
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

    def shifts(self, system: System) -> list[float]:
        """From the slowest rate of the system to the fastest of the grid."""
        low = max(rates.forgetting_rate(system), ABOVE_GROWTH * rates.growth_rate(system))
        high = max(low, min(GRID_RATE / system.grid.steps.min(), rates.fastest_rate(system)))
        first, last = (int(np.round(np.log(rate) / np.log(SHIFT_RATIO))) for rate in (low, high))
        return [SHIFT_RATIO**power for power in range(first, last + 1)]

    def solver(self, system: System, shift: float) -> SpatialSolver:
        terms, stiffness = self._terms(system), rates.fastest_rate(system)
        terms = [*terms, (shift, self._factors.nearby.mass(system))]
        return self._factors.shifted(
            terms, system.states.free, condition_of(stiffness, shift), system.pivots
        )

    def _solvers(self, system: System) -> Iterator[SpatialSolver]:
        return (self.solver(system, shift) for shift in self.shifts(system))


def _normalised(system: System, block: Array) -> Array:
    square = system.mass.comm.allreduce(float(block[-1] ** 2 @ system.states.dual_weights))
    return block / (np.sqrt(square) or 1.0)
