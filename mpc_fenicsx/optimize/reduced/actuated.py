"""Limited actuators: a basis that holds the response to each of them, and then stays.

The recycled basis follows the solution, and each change of it would mean condensing again. This
one depends on the operators alone, and grows to hold those nearby too. What it lacks of the
initial state and the data is solved for in a wider copy of it, or on the mesh, and added.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.assembled import FEW_ACTUATORS
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.sketch import Sketch
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.machine import fits
from mpc_fenicsx.optimize.common.exact_steps import can_factorise
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.nearby import Nearby
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.common.solution import ActiveSet, Breakdown, Solution
from mpc_fenicsx.optimize.reduced.basis import FIRST_PASS, Basis, leading_directions
from mpc_fenicsx.optimize.reduced.constrained import ConstrainedBasis
from mpc_fenicsx.optimize.reduced.enrichment import LEFT_OVER, NEW_IN_CHAIN, STATE_SHARE, Enrichment
from mpc_fenicsx.optimize.reduced.limited import LimitedSolver
from mpc_fenicsx.optimize.reduced.response import ResponseProbe
from mpc_fenicsx.optimize.reduced.space import as_breakdown
from mpc_fenicsx.optimize.reduced.stepping import march
from mpc_fenicsx.optimize.reduced.subspace import MOST_RANK
from mpc_fenicsx.optimize.reduced.widened import WIDEST, Widened
from mpc_fenicsx.parallel import Array, total

MOST_DATA = 8  # Directions of the loads whose responses join those of the actuators.
# Solves for each input. Diffusion needs about 12, a wake over 60, and a wave never has enough.
MOST_LINKS, MOST_LINKS_OF_A_FLOW = 64, 128
# A check diagonalises the projected operator, which costs about so many links. A long chain grows
# by this share between two.
LINKS_PER_CHECK, GROWTH_PER_CHECK = 2, 1 / 8
MOST_CORRECTIONS = 4  # The second is already rare.
CORRECTION_SHARE, ROUGHEST_CORRECTION = 0.2, 0.1  # Of rtol, and of the residual to be removed.
RANK_PER_STAGE = 4  # Above this, a product with the basis costs more than a sparse one.
SQUARE_ARRAYS = 8  # Of the basis's size, that diagonalising and condensing hold at once.
# A basis is mended while the operators stay within this share, up to so many times its first rank.
MOST_DRIFT, MOST_GROWTH = 0.1, 3

# Solves a state equation on the mesh, to a relative residual.
StateSolve = Callable[[System, float], Solution]


class ResponseBasis(Basis):
    """A basis that may be too large to keep its images. Its fields then come as plain arrays."""

    def _outside(self, block: Array) -> Array:
        vectors, metric = self.vectors.array, self.metric
        return (
            block
            - metric.scale * total(self._comm, metric.matrix.apply(block) @ vectors.T) @ vectors
        )

    def _shared(self, matrix: Matrix, right: Basis) -> Array:
        if len(self) > WIDEST:
            return self.project(matrix, right)
        return super()._shared(matrix, right)

    def field(self, coordinates: Array) -> Tensor:
        field = super().field(coordinates)
        most = RANK_PER_STAGE * field.count
        if Sketch.pays(field.layout) and not self.metric.has_multipliers:
            most = WIDEST
        return Tensor.of(field.layout, field.dense()) if len(self) > most else field


class _ConstrainedResponses(ConstrainedBasis, ResponseBasis):
    """The same for a state with multipliers."""


class ActuatedSolver:
    """Solves systems that have limited actuators, to a residual on the mesh."""

    def __init__(self, factors: Factors, solve_state: StateSolve) -> None:
        self._factors, self._solve_state = factors, solve_state
        self._hopeless: object = None  # Operators whose responses no basis held.
        self._nearby = Nearby(MOST_DRIFT)
        self.release()

    @property
    def rank(self) -> int:
        return len(self._states or ())

    def release(self) -> None:
        self._states: ResponseBasis | None = None
        self._controls: Basis | None = None
        self._widened: Widened | None = None
        self._operators: object = None
        self._built_for: object = None  # The exact operators of the chain.
        self._first_rank = 0  # With which the chain last held the responses.
        self._limited, self._probe = LimitedSolver(), ResponseProbe()
        self._enrichment, self._links, self._latest = Enrichment(self._factors), 0, np.zeros((0, 0))

    def suits(self, system: System) -> bool:
        """A flow needs no limits for it: the recycled basis must follow a surprise downstream.

        With a few actuators that basis is the quicker to follow a source that moves.
        """
        is_constant, f = (
            system.dynamics.is_constant and not system.dynamics.B.local,
            system.dynamics.f,
        )
        if not (
            system.has_actuators
            and is_constant
            and (system.is_bounded or system.cost and _is_flow(system))
        ):
            return False
        if self._near_operators(system) == self._hopeless:
            return False
        is_simple = f.full is None and sum(map(len, f.parts)) <= MOST_DATA
        return is_simple or system.actuators > FEW_ACTUATORS or _is_flow(system)

    def solve(self, system: System, rtol: float, warm: ActiveSet | None) -> Solution:
        """Raises `Breakdown` if no basis holds the responses, or a projection cannot be solved."""
        with as_breakdown():
            states, error = self._responses(system, rtol)
            if self._controls is None or self._controls.metric is not system.controls:
                self._controls = Basis(system.controls)
                self._controls.complete()
            rest, steps = system.zeros().y, 0
            if _lacks_initial_state(system, states, rtol):
                rest = self._rest_of_free_state(system, states, rtol)
            for corrections in range(MOST_CORRECTIONS):
                wide = self._widened.basis if self._widened else states
                wide = wide if wide.vectors in rest.parts else states
                solution = self._limited.solve(system, states, self._controls, warm, rest, wide)
                steps, warm = steps + solution.active_set_iterations, solution.active_set
                fields = without_idle(solution.fields, driven_components(system, solution.forces))
                fields, residual, missing = _checked(system, states, fields, rtol)
                if residual <= rtol:
                    return replace(
                        solution,
                        fields=fields,
                        residual=max(residual, error),
                        iterations=corrections,
                        active_set_iterations=steps,
                        rough_adjoint=True,
                    )
                found = None
                if rest.full is None:
                    found = self._rest_in_a_copy(system.driven_by(fields.u), states, rtol, False)
                rest = found or rest + self._correction(system, missing, residual, rtol)
        raise Breakdown(
            f"The actuators' responses left a residual of {residual:.2g}, not {rtol:g}."
        )

    def _rest_of_free_state(self, system: System, states: Basis, rtol: float) -> Tensor:
        free, wide = replace(system, cost=None), self._widened
        is_surprise = wide is None or _lacks_initial_state(system, wide.basis, rtol)
        if (rest := self._rest_in_a_copy(free, states, rtol, is_surprise)) is not None:
            return rest
        inside = states.field(march(free, states))
        if _is_flow(system):
            exact = self._factors.swept(system, system.dynamics.f + system.inflow)
            return Tensor.of(exact.layout, exact.dense() - inside.dense())
        _, residual, missing = _checked(free, states, free.zeros()._replace(y=inside), rtol)
        if residual <= rtol:
            return system.zeros().y
        return self._correction(system, missing, residual, rtol)

    def _rest_in_a_copy(
        self, equation: System, states: Basis, rtol: float, is_surprise: bool
    ) -> Tensor | None:
        """What the Galerkin solution of a state equation lacks; None if that is for the mesh."""
        if len(states) > MOST_RANK or equation.states.has_multipliers:
            return None
        if self._widened is None or not self._widened.serves(states):
            self._widened = Widened(states, self._enrichment)
        if (found := self._widened.solve(equation, rtol, is_surprise)) is None:
            self._widened = None
            return None
        return found - self._widened.basis.field(march(equation, states))

    def _correction(self, system: System, missing: Tensor, residual: float, rtol: float) -> Tensor:
        """The cure on the mesh for a residual of the state equation, of this relative size."""
        load = Tensor.of(missing.layout, -missing.dense())
        if _is_flow(system):
            return self._factors.swept(system, load)
        accuracy = min(CORRECTION_SHARE * rtol / residual, ROUGHEST_CORRECTION)
        equation = replace(system, cost=None).with_data(f=load)
        return self._solve_state(equation, max(accuracy, CORRECTION_SHARE * rtol)).fields.y

    def _empty_basis(self, system: System) -> ResponseBasis:
        if not system.states.has_multipliers:
            return ResponseBasis(system.states)
        basis = _ConstrainedResponses(system.states, self._factors)
        basis.suit(system)
        return basis

    def _responses(self, system: System, rtol: float) -> tuple[ResponseBasis, float]:
        """The block rational Krylov space of the inputs, and the residual of a random response."""
        operators, exact = self._near_operators(system), _operators(system.dynamics.A, system.mass)
        states = self._states
        if states is None or operators != self._operators or states.suit(system):
            states = self._start(system)
        elif exact != self._built_for:
            if (error := self._mend(system, states, rtol)) <= rtol / 2:
                return states, error
            states = self._start(system)
        most = MOST_LINKS_OF_A_FLOW if _is_flow(system) else MOST_LINKS
        while True:
            if len(states):
                error = float(np.linalg.norm(self._probe.check(system, states, rtol)[0]))
                if error <= rtol / 2:
                    self._first_rank = len(states)
                    return states, error
            links = max(LINKS_PER_CHECK, int(GROWTH_PER_CHECK * self._links))
            rank = len(states) + links * len(self._latest)
            if self._links >= most or not len(self._latest) or not _fits(system, rank):
                self.release()
                self._hopeless = self._near_operators(system)
                raise Breakdown(f"A rank of {len(states)} does not hold the actuators' responses.")
            self._limited = LimitedSolver()  # Its arrays are outdated, and large.
            for _ in range(links):
                before, shifts = len(states), self._enrichment.shifts(system)
                solver = self._enrichment.solver(system, shifts[self._links % len(shifts)])
                states.extend(solver.solve_all(self._latest), NEW_IN_CHAIN)
                self._latest = system.mass.apply(states.moving(before))
                self._links += 1

    def _start(self, system: System) -> ResponseBasis:
        self.release()
        self._nearby.renew()
        self._enrichment.renew_operator()  # A chain needs the operators themselves.
        self._states, self._operators = self._empty_basis(system), self._near_operators(system)
        self._built_for, self._latest = _operators(system.dynamics.A, system.mass), _inputs(system)
        self._states.prepare_for(self._latest)
        return self._states

    def _mend(self, system: System, states: Basis, rtol: float) -> float:
        """Add what the chain of nearby operators lacks. Returns the residual that is left."""
        error, before, most = np.inf, 0, MOST_GROWTH * self._first_rank
        while before < len(states) <= most and _fits(system, len(states)):
            errors, missing = self._probe.check(system, states, rtol)
            error, before = float(np.linalg.norm(errors)), len(states)
            if error > rtol / 2:
                self._limited = LimitedSolver()
                share = max(STATE_SHARE, LEFT_OVER * rtol / error)
                self._enrichment.add_cure(states, system, missing, share, 2 * system.actuators)
        return error

    def _near_operators(self, system: System) -> object:
        """Equal for as long as a basis is worth mending."""
        dynamics = _operators(self._nearby.operator(system), self._nearby.mass(system))
        return system.states, dynamics, [matrix for _, matrix in system.dynamics.B.shared]


def _lacks_initial_state(system: System, states: Basis, rtol: float) -> bool:
    """By so much that it would be a waste to optimise before the first correction."""
    whole, initial = system.states.squares(system.initial).sum(), system.initial
    inside = system.states.scale * initial.image(system.states.matrix).tested(states.vectors)
    return bool(whole - np.sum(inside**2) > rtol**2 * whole)


def _checked(
    system: System, states: Basis, fields: Fields, rtol: float
) -> tuple[Fields, float, Tensor]:
    """The whole fields, and the state equation's residual: its relative size, and itself."""
    equation = replace(system, cost=None)
    y, missing = states.completed(fields.y, equation.residuals(fields).y)
    fields, errors = fields._replace(y=y), system.zeros()._replace(y=missing)
    return fields, Scales(equation, fields, rtol).relative(errors).norm, missing


def _is_flow(system: System) -> bool:
    """One that is small enough for exact time steps, which are far quicker than iterations."""
    return system.states.has_multipliers and can_factorise(system)


def _fits(system: System, rank: int) -> bool:
    layout = system.mass.rows
    width = 2 * layout.global_size / layout.comm.size + SQUARE_ARRAYS * rank
    return fits(layout.comm, 8 * rank * width)


def _operators(A: Operator, mass: Matrix) -> object:
    return mass.key, [(c[0], matrix.key) for c, matrix in A.shared]


def _inputs(system: System) -> Array:
    """The loads of the actuators, the data and the initial state."""
    B, f, grid = system.dynamics.B, system.dynamics.f, system.grid
    loads = [matrix.apply(B.columns.identity()) for _, matrix in B.shared]
    if not f.is_zero:
        weights = grid.weights, system.states.dual_weights
        loads.append(leading_directions(f, *weights, FIRST_PASS, 0.0, MOST_DATA))
    return np.vstack([*loads, system.initial.image(system.mass).dense()])
