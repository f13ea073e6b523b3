"""Bounds in the full space, by semismooth Newton: the primal-dual active set method.

It takes a few steps from a good start, but may cycle from a poor one. Then Mehrotra's
predictor and corrector follow the central path until Newton's method can take over again.
"""

import copy

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.scales import Scales, Sizes
from mpc_fenicsx.optimize.common.solution import Multipliers, NotConvex, Solution, WarmStart
from mpc_fenicsx.optimize.full.krylov import SENSITIVITY_RTOL, KrylovSolver
from mpc_fenicsx.optimize.full.multipliers import Inequalities, Tangent
from mpc_fenicsx.optimize.full.penalty import Penalty
from mpc_fenicsx.parallel import Array, anywhere, largest

MOST_NEWTON_STEPS = 16  # It converges in under ten, or cycles.
FINISHING_STEPS = 4  # From close to the end of the path it needs one or two.
MOST_PATH_STEPS = 120  # Several times what the path takes at the smallest control penalties.
STEP_RTOL = 1e-4  # The next step mends the error of this one.
STEP_SHARE = 1e-3  # A step's residual need not be below this share of what the solution's may be.
# Newton's method is cycling if, more than so many times, a step changes this share as many
# bounds as the one before.
MOST_SETBACKS, SETBACK = 2, 0.7
NEAR_PATH = 1e-2  # Above this residual the duality gap means nothing.
# The relative duality gaps at which Newton's method is first tried again. The multipliers of
# state bounds are measures, and take longer to tell active from inactive.
HANDOVER_GAP, HANDOVER_GAP_WITH_STATE_BOUNDS = 1e-6, 1e-9
HANDOVER_RETRY = 1e-3  # After a failure, the gap must first fall by this factor.
# The gap bounds the squared distance from the optimum, which may be this many rtol. Below the
# least gap it is round-off.
DISTANCE_IN_RTOL, LEAST_GAP = 3, 1e-15
SAME_STAGE = 1e-6  # Stages this close, relative to their weight, are the same.
TO_THE_BOUNDARY = 0.995  # The usual share of the longest step that keeps all positive.


def solve_bounded(krylov: KrylovSolver, system: System, rtol: float, warm: WarmStart) -> Solution:
    if system.state_limits is not None and system.gain is not None:
        raise ValueError(
            "State bounds together with Dirichlet control are not supported in the full space. "
            'They need solver="auto" or "subspace", at most 1000 intervals times actuators, and a '
            "solution of low rank. A Robin condition has no such limits."
        )
    method = _ActiveSetMethod(krylov, system, rtol)
    if warm.fields is not None and isinstance(warm.active_set, Multipliers):
        method.start_from(warm.fields, warm.active_set)
    else:
        method.start_free(warm.fields)
    if not method.newton(MOST_NEWTON_STEPS):
        method.follow_path()
    return method.solution()


class _ActiveSetMethod:
    """One solve: the iterate, and the steps of Newton's method and of the central path."""

    def __init__(self, krylov: KrylovSolver, system: System, rtol: float) -> None:
        self._krylov, self._system, self._rtol = krylov, system, rtol
        self._comm = system.mass.comm
        self._sides: list[Inequalities] = []
        self._fields, self._penalty = system.zeros(), Penalty()
        self._free: Fields | None = None
        self._iterations = self._steps = 0

    def start_free(self, guess: Fields | None) -> None:
        if self._free is None:
            solution = self._krylov.solve(self._system, 0.5 * self._rtol, guess)
            self._free, self._iterations = solution.fields, self._iterations + solution.iterations
        self._start_at(self._free)

    def _start_at(self, fields: Fields) -> None:
        system, self._fields = self._system, fields
        limits = {"y": system.state_limits, "u": system.control_limits}
        self._sides = [
            Inequalities(name, system, band, fields) for name, band in limits.items() if band
        ]

    def start_from(self, guess: Fields, earlier: Multipliers) -> None:
        system, grid = self._system, self._system.grid
        y, u, p = (field.dense() for field in guess)
        free = system.states.free
        blocks = y * free, system.hold(u) * system.controls.free, p * free
        self._start_at(
            Fields(*(Tensor.of(f.layout, b) for f, b in zip(guess, blocks, strict=True)))
        )
        nearest = np.searchsorted(
            earlier.grid.stage_times, grid.stage_times - SAME_STAGE * grid.weights
        )
        for side in self._sides:
            multipliers, stiffness = earlier.by_field[side.name]
            side.start_from(multipliers[:, np.minimum(nearest, earlier.grid.count - 1)], stiffness)

    def _energy(self) -> float:
        """About the cost of the fields' spread."""
        system, (y, u, _) = self._system, self._fields
        scales = Scales(system, self._fields, self._rtol)
        y = system.states.centred(system.whole_state(y, u), scales.state_spread.levels)
        u = system.controls.centred(u, scales.control_spread.levels)
        energy = abs(system.grid.weights @ system.objective.curvature(y, u))
        return float(max(energy, np.sum(scales.control**2)))

    def _forces(self, multipliers: list[Array]) -> tuple[Tensor, Tensor]:
        forces = {"y": self._system.zeros().y, "u": self._system.zeros().u}
        for side, values in zip(self._sides, multipliers, strict=True):
            forces[side.name] = side.force(values)
        return forces["y"], forces["u"]

    def _residual(self) -> float:
        system, fields = self._system, self._fields
        residuals = system.residuals(fields, self._forces([s.multipliers for s in self._sides]))
        return Scales(system, fields, self._rtol).relative(residuals).norm

    def _direction(self, tangents: list[Tangent], new_slopes: bool = True) -> Fields:
        """The Newton step of the optimality system, if the multipliers follow the tangents."""
        system, pairs = self._system, list(zip(self._sides, tangents, strict=True))
        if new_slopes:
            weights = {side.name: side.weights(tangent) for side, tangent in pairs}
            self._penalty, self._steps = (
                Penalty(weights.get("y"), weights.get("u")),
                self._steps + 1,
            )
        forces = self._forces([side.multipliers + tangent.offset for side, tangent in pairs])
        # Summed up now: their terms cancel, and the round-off must not change from use to use.
        state, control, adjoint = (
            Tensor.of(r.layout, r.dense()) for r in system.residuals(self._fields, forces)
        )
        scales = Scales(system, self._fields, self._rtol).of_residuals
        least = Sizes(*(STEP_SHARE * self._rtol / STEP_RTOL * scale for scale in scales))
        data = system.with_data(f=state.scaled(-1.0), q=adjoint, r=control.scaled(-1.0))
        solution = self._krylov.solve(data, STEP_RTOL, penalty=self._penalty, least=least)
        self._iterations += solution.iterations
        y, u, _ = step = solution.fields
        pushes = self._penalty.forces(system.grid, step)
        extra = 0 if pushes is None else y.dot(pushes[0]) + u.dot(pushes[1])
        if system.grid.weights @ (system.objective.curvature(y, u) + extra) < 0:
            raise NotConvex
        return step

    def newton(self, most: int) -> bool:
        """Whether it converged. It gives up once the active sets stop settling."""
        sides, before, changes, setbacks = self._sides, None, np.inf, 0
        for _ in range(most):
            gaps = [side.gaps(self._fields) for side in sides]
            met = all(
                s.is_met(self._fields, g, self._rtol) for s, g in zip(sides, gaps, strict=True)
            )
            if met and self._residual() <= self._rtol:
                energy = self._energy()
                if any(side.is_too_stiff(self._fields, energy) for side in sides):
                    return False
                if not any(side.stiffen(self._fields, energy) for side in sides):
                    return True
                gaps = [side.gaps(self._fields) for side in sides]
            actives = [side.active(gap) for side, gap in zip(sides, gaps, strict=True)]
            if (
                self._fields is self._free
                and sides[0].name == "y"
                and anywhere(self._comm, actives[0])
            ):
                return False  # From here the state's active set would shrink node by node.
            if before is not None:
                local = sum(np.sum(a != b) for a, b in zip(actives, before, strict=True))
                changes, earlier = self._comm.allreduce(int(local)), changes
                setbacks += changes > SETBACK * earlier
                if setbacks > MOST_SETBACKS:
                    return False
            before = actives
            tangents = [s.on_active_set(g, a) for s, g, a in zip(sides, gaps, actives, strict=True)]
            step = self._direction(tangents)
            for side, tangent in zip(sides, tangents, strict=True):
                side.follow(tangent, step)
            driven = driven_components(self._system, self._forces([s.multipliers for s in sides]))
            self._fields = without_idle(self._fields.plus(step), driven)
        return False

    def follow_path(self) -> None:
        self.start_free(None)
        energy = self._energy()
        has_state_bounds = self._system.state_limits is not None
        next_attempt = HANDOVER_GAP_WITH_STATE_BOUNDS if has_state_bounds else HANDOVER_GAP
        for side in self._sides:
            self._fields = side.centre(self._fields, energy / (side.energies.sum() or 1.0))
        for _ in range(MOST_PATH_STEPS):
            self._path_step()
            sides, energy, residual = self._sides, self._energy(), self._residual()
            duality = sum(side.duality() for side in sides) / (energy or 1.0)
            if not all(side.is_feasible(self._fields) for side in sides) or residual > NEAR_PATH:
                continue
            if sum(side.stiffen(self._fields, energy) for side in sides):
                continue
            if (
                duality <= max((DISTANCE_IN_RTOL * self._rtol) ** 2, LEAST_GAP)
                and residual <= self._rtol
            ):
                return
            if duality < next_attempt:
                next_attempt = HANDOVER_RETRY * duality
                if self._finish():
                    return
        times = self._system.grid.times
        raise SolverError(
            f"The active sets did not settle in {self._steps} steps on [{times[0]:.6g}, "
            f"{times[-1]:.6g}]. A larger control penalty makes the problem easier."
        )

    def _finish(self) -> bool:
        saved = self._fields, list(map(copy.copy, self._sides))
        if self.newton(FINISHING_STEPS):
            return True
        self._fields, self._sides = saved
        return False

    def _path_step(self) -> None:
        sides = self._sides
        gaps = [side.gaps(self._fields) for side in sides]

        def attempt(targets: list[Array], first: bool) -> tuple[Fields, list[Array], float]:
            given = list(zip(sides, gaps, targets, strict=True))
            tangents = [side.on_path(gap, target) for side, gap, target in given]
            step = self._direction(tangents, new_slopes=first)
            moves = [
                side.moves(tangent, gap, step)
                for (side, gap, _), tangent in zip(given, tangents, strict=True)
            ]
            worst = max(
                largest(self._comm, side.shrinkage(move))
                for side, move in zip(sides, moves, strict=True)
            )
            return step, moves, min(1.0, TO_THE_BOUNDARY / (worst or 0.5))

        _, moves, length = attempt([np.zeros(1)] * len(sides), True)
        duality = sum(side.duality() for side in sides)
        ahead = sum(side.duality(length * move) for side, move in zip(sides, moves, strict=True))
        goal = duality * min(ahead / (duality or 1.0), 1.0) ** 3 / len(sides)
        targets = [
            goal * side.prices / (side.energies.sum() or 1.0) - length * move[0] * move[1]
            for side, move in zip(sides, moves, strict=True)
        ]
        step, moves, length = attempt(targets, False)
        for side, move in zip(sides, moves, strict=True):
            side.move(length * move)
        self._fields = self._fields.plus(step, length)

    def solution(self) -> Solution:
        krylov, system, penalty, sides = self._krylov, self._system, self._penalty, self._sides
        return Solution(
            self._fields,
            lambda q, r: (
                krylov.solve(system.with_data(q=q, r=r), SENSITIVITY_RTOL, penalty=penalty).fields
            ),
            "full",
            forces=self._forces([side.multipliers for side in sides]),
            state_forces=sides[0].state_forces(self._fields) if sides[0].name == "y" else None,
            residual=self._residual(),
            iterations=self._iterations,
            active_set_iterations=self._steps,
            active_set=Multipliers(
                system.grid, {s.name: (s.multipliers, s.stiffness) for s in sides}
            ),
        )
