"""The recycled subspace: solve in a small basis, check in the full space, enrich, repeat."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from mpc_fenicsx.discretize.system import Fields, Metric, System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import residual
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.residual import Sizes
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.common.sweeps import on_ladder
from mpc_fenicsx.optimize.reduced.basis import Basis, leading_directions
from mpc_fenicsx.optimize.reduced.least_distance import MOST_CONTROLS
from mpc_fenicsx.optimize.reduced.projected import is_modal, solve_projected
from mpc_fenicsx.optimize.reduced.response import Response
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

MOST_RANK = 300
MOST_ROUNDS = 40
LEAST_CAP = 40
LADDER = 8.0  # The ratio of one shift to the next.
DIRECTIONS = 8
FEW_ACTUATORS = 8
MOST_ENTRIES = 4e6
CHAIN = 3  # Solves with each shift that follow a new initial state.
KEPT = 5e-4  # Compression keeps what solutions hold by more than this times rtol.


def obstacle(system: System) -> str | None:
    """Why the subspace cannot take this system, if it cannot."""
    if not system.is_bounded:
        return None
    if not system.has_actuators:
        return "bounds on a problem whose control is a field"
    if system.grid.count * system.controls.matrix.rows.global_size > MOST_CONTROLS:
        return f"bounds with more than {MOST_CONTROLS} stages times actuators"
    return None


def has_few_actuators(system: System) -> bool:
    dynamics = system.dynamics
    return (
        system.cost is not None
        and system.has_actuators
        and dynamics.B.columns.global_size <= FEW_ACTUATORS
        and dynamics.A.is_constant
    )


class Subspace:
    def __init__(self, factors: Factors, basis: Basis | None = None) -> None:
        self._factors, self._states = factors, basis
        self._controls: Basis | None = None
        self._matched = 0  # The state vectors whose controls are in the control basis.
        self._cap, self._response = LEAST_CAP, Response()
        self._is_growing = False  # Whether the last solve had to enrich the basis.
        self._surprise = False  # Whether the basis lacked the last initial state.
        self._has_followed = False
        self._admitted: Callable[[], Tensor | None] = lambda: None
        self._constraints: dict[Any, Any] = {}
        self._reference: tuple[list[int], list[tuple[float, Matrix]]] | None = None

    @property
    def basis(self) -> Basis | None:
        return self._states

    def release(self) -> None:
        """Drop the images of the bases. Results need the vectors alone."""
        for basis in (self._states, self._controls):
            if basis is not None:
                basis.vectors.forget()

    def states(self, metric: Metric) -> Basis:
        if self._states is None or self._states.metric is not metric:
            self._states, self._matched = Basis(metric), 0
        return self._states

    def nonempty(self, metric: Metric) -> Basis:
        basis = self.states(metric)
        if not len(basis):
            basis.extend(np.ones((1, len(metric.free))), 0.0)
        if not len(basis):
            raise ValueError(
                "The mesh leaves no unknown once the Dirichlet conditions are applied."
            )
        return basis

    def admit(self, metric: Metric, initial: Tensor, grid: Grid, rtol: float) -> None:
        """Make room, and add the initial state."""
        basis = self.states(metric)
        if self._admitted() is initial:
            return
        if len(basis) > self._cap:
            self._compress(rtol)
        threshold = max(0.1 * rtol * np.sqrt(grid.steps[0] / grid.length), 1e-14)
        self._surprise = basis.extend(initial.dense(), threshold) > threshold
        self._admitted = weakref.ref(initial)

    def absorb(self, system: System, solution: Solution, accuracy: float) -> float:
        """Learn a solution that was found elsewhere. Returns the share that the basis lacked."""
        basis, roots = self.states(system.states), np.sqrt(system.grid.weights)
        learned = [field.scaled(roots) for field in solution.fields[::2] if not field.is_zero]
        novelty = 0.0
        for field in learned[: 1 if solution.rough_adjoint else 2]:
            whole, inside = system.states.squares(field).sum(), basis.coordinates(field)
            lacking = np.sqrt(max(1 - np.sum(inside**2) / whole, 0.0)) if whole else 0.0
            novelty = max(novelty, float(lacking))
            if lacking > accuracy:
                rest = field - Tensor.spanned(basis.vectors, inside)
                in_space, floor = system.states.matrix.diagonal, 0.2 * accuracy * np.sqrt(whole)
                basis.extend(
                    leading_directions(rest, np.ones(len(roots)), in_space, 1e-6, floor, 24), 1e-6
                )
        basis.remember(*map(basis.coordinates, learned))
        if len(basis) > self._cap:
            basis.compress(1e-2 * accuracy, 2 * LEAST_CAP)
            self._cap, self._matched = max(LEAST_CAP, len(basis) + 10), 0
        return novelty

    def sketch(self, system: System, warm: object = None) -> Solution:
        """The solution in the basis as it is, unchecked."""
        states = self.nonempty(system.states)
        needs_controls = system.cost is not None and not is_modal(system)
        return solve_projected(
            system,
            states,
            self._control_basis(system) if needs_controls else None,
            self._constraints,
            warm,
        )

    def solve(self, system: System, rtol: float, warm: object = None) -> Solution | None:
        """None if the rank will not stay low."""
        basis, novelty, restarts = self.states(system.states), None, 0
        if self._surprise and has_few_actuators(system):
            self._follow(system)
        for rounds in range(MOST_ROUNDS):
            solution = self.sketch(system, warm)
            warm = solution.memory
            sizes, residuals, used = self._check(
                system, solution, rtol, self._is_growing or rounds > 0
            )
            solution.residual = float(np.linalg.norm(sizes))
            novelty = solution.residual if novelty is None else novelty
            converged = solution.residual <= rtol
            if converged or len(basis) > MOST_RANK - 40:
                self._remember(system, used, solution.fields.u)
            if converged:
                solution.iterations, solution.novelty, self._is_growing = (
                    rounds,
                    novelty,
                    rounds > 0,
                )
                return solution
            if len(basis) > MOST_RANK - 40 and len(basis) < 0.7 * basis.vectors.layout.global_size:
                restarts += 1
                self._compress(rtol)
                if restarts > 2 or len(basis) > 0.6 * MOST_RANK:
                    return None
            if rounds % 6 == 5:
                self._reference = None
            if not self._enrich(system, residuals, sizes, rtol, solution.rough_adjoint):
                return None
        return None

    def _follow(self, system: System) -> None:
        """Add the rational Krylov space of the initial state, which holds its free decay."""
        terms, stiffness = self._operator(system), residual.fastest_rate(system)
        solvers = [
            self._factors.shifted(system, terms, shift, stiffness)
            for shift in self._shifts(system, stiffness)
        ]
        chain = Basis(system.states)
        chain.extend(system.initial.dense(), 0.0)
        for _ in range(CHAIN):
            load = chain.vectors.image(system.states.matrix).array[-1]
            chain.extend(np.array([solver.solve(load) for solver in solvers]), 1e-10)
        self.states(system.states).extend(chain.vectors.array[1:], 1e-8)
        self._surprise, self._has_followed = False, True

    def _check(
        self, system: System, solution: Solution, rtol: float, may_fail: bool
    ) -> tuple[Sizes, Fields, list[Tensor]]:
        """The full-space residuals, and the fields that the basis should keep.

        The control feels only the product of the adjoint's residual and the error in the
        state's response to the actuators. With a few actuators that response is resolved, and
        not the adjoint, which active state bounds load at single nodes.
        """
        fields = solution.fields
        residuals, zeros = (
            system.residuals(fields, solution.forces, with_control=not is_modal(system)),
            system.zeros(),
        )
        is_plain = not has_few_actuators(system) and not solution.state_force
        if may_fail and is_plain and system.grid.count * fields.y.layout.global_size < MOST_ENTRIES:
            # The enrichment will go over them again.
            residuals = Fields(
                *(r if r.is_zero else Tensor.of(r.layout, r.dense()) for r in residuals)
            )
        if is_plain:
            sizes = residual.relative_residuals(system, fields, residuals, rtol)
            return sizes, residuals, [fields.y, fields.p]
        error, missing = self._response.check(system, self.states(system.states), rtol)
        if error <= rtol / 2:
            sizes = residual.relative_residuals(system, fields, residuals._replace(p=zeros.p), rtol)
        else:
            sizes = residual.relative_residuals(system, fields, residuals, rtol)
            error *= min(sizes.p, 1.0)
        solution.rough_adjoint = True
        return sizes._replace(p=error), residuals._replace(p=missing), [fields.y]

    def _remember(self, system: System, used: list[Tensor], u: Tensor) -> None:
        roots = np.sqrt(system.grid.weights)[:, None]
        for basis, fields in ((self._states, used), (self._controls, [u])):
            if basis is not None:
                blocks = [
                    roots * field.parts[basis.vectors]
                    for field in fields
                    if basis.vectors in field.parts
                ]
                if blocks:
                    basis.remember(*blocks)

    def _compress(self, rtol: float) -> None:
        assert self._states is not None
        self._response.remember_in(self._states)
        self._states.compress(KEPT * rtol, int(0.75 * MOST_RANK))
        # Chains fill the basis fast, and would have it compressed in every other step.
        self._cap = max(LEAST_CAP, int((2.1 if self._has_followed else 1.4) * len(self._states)))
        if self._controls is not None and len(self._controls) > len(self._states) and self._matched:
            self._controls.compress(1e-4 * rtol, int(0.75 * MOST_RANK))
        self._matched = min(self._matched, len(self._states))

    def _control_basis(self, system: System) -> Basis:
        """All actuators; for a field, R⁻¹Bᵀ of the state's basis, and what residuals add."""
        metric, states = system.controls, self.states(system.states)
        if self._controls is None or self._controls.metric is not metric:
            self._controls, self._matched = Basis(metric), 0
            if system.has_actuators:
                self._controls.extend(metric.matrix.rows.identity(), 1e-12)
        done = self._matched
        if not system.has_actuators and done < len(states):
            loads = [
                matrix.apply(states.vectors.array[done:], transposed=True)
                for _, matrix in residual.typical(system.dynamics.B, system)
            ]
            for block in loads:
                self._controls.extend(self._factors.control_metric(system).solve_all(block), 1e-7)
            self._matched = len(states)
        return self._controls

    def _enrich(
        self, system: System, residuals: Fields, sizes: Sizes, rtol: float, rough: bool
    ) -> bool:
        basis, weights = self.states(system.states), system.grid.weights
        before = len(basis), len(self._controls or ())
        worst = min(max(sizes.y, sizes.p), 1.0)

        def directions(
            errors: Tensor, size: float, in_space: Array, fraction: float, most: int
        ) -> Array:
            return leading_directions(
                errors, weights, in_space, max(fraction, 0.3 * rtol / size), 0.0, most
            )

        loads = [
            (directions(errors, size, system.states.dual_weights, 0.03, DIRECTIONS), transposed)
            for errors, size, transposed in (
                (residuals.y, sizes.y, False),
                (residuals.p, sizes.p, not rough),
            )
            if size > max(0.4 * rtol, 0.01 * worst)
        ]
        terms, stiffness = self._operator(system), residual.fastest_rate(system)
        if len(loads) == 2 and all(matrix.symmetric for _, matrix in terms):
            # The two equations then mostly lack the same directions.
            both = Tensor.of(
                basis.vectors.layout, np.vstack([_normalised(system, block) for block, _ in loads])
            )
            loads = [
                (
                    leading_directions(
                        both, np.ones(both.count), system.states.dual_weights, 0.02, 0.0, DIRECTIONS
                    ),
                    False,
                )
            ]
        solved = [
            self._factors.shifted(system, terms, shift, stiffness).solve_all(block, transposed)
            for shift in (self._shifts(system, stiffness) if loads else ())
            for block, transposed in loads
        ]
        if solved:
            basis.extend(np.vstack(solved), 1e-8)
        if sizes.u > 0.4 * rtol and self._controls is not None and not system.has_actuators:
            block = directions(
                residuals.u, sizes.u, system.controls.dual_weights, 1e-4, 3 * DIRECTIONS
            )
            self._controls.extend(self._factors.control_metric(system).solve_all(block), 1e-8)
        return (len(basis), len(self._controls or ())) != before

    def _operator(self, system: System) -> list[tuple[float, Matrix]]:
        """What stands for A in the shifted solves. It is kept for as long as it serves."""
        numbers = [matrix.number for _, matrix in system.dynamics.A.shared]
        if self._reference is None or self._reference[0] != numbers:
            terms = residual.typical(system.dynamics.A, system)
            if not system.dynamics.A.is_constant:
                terms = [(on_ladder(c), matrix) for c, matrix in terms]
            self._reference = numbers, terms
        return self._reference[1]

    def _shifts(self, system: System, stiffness: float) -> list[float]:
        """Powers of `LADDER`, from the slowest rate of the system to the fastest of the grid."""
        growth = residual.growth_rate(system)
        low = max(residual.forgetting_rate(system), 4 * growth)
        high = max(low, min(3 / system.grid.steps.min(), stiffness))
        first, last = (int(np.round(np.log(rate) / np.log(LADDER))) for rate in (low, high))
        return [LADDER**power for power in range(first, last + 1)]


def _normalised(system: System, block: Array) -> Array:
    square = system.states.matrix.comm.allreduce(float(block[-1] ** 2 @ system.states.dual_weights))
    return block / (np.sqrt(square) or 1.0)
