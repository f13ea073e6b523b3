"""The adaptive cycle: solve, estimate, mark, refine."""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.adapt import jumps, marking
from mpc_fenicsx.adapt.estimators import Estimators, ResidualEstimator, takes_jumps
from mpc_fenicsx.adapt.goal import Comparison
from mpc_fenicsx.adapt.grids import Adaptive, node_cap
from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.rescue import finer_grids, solve_with_help
from mpc_fenicsx.adapt.settling import Examined
from mpc_fenicsx.adapt.stopping import Stopping, indivisible, out_of_room
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, Stalled
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.optimize.surrogate import Surrogate
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# Cheap solutions that lacked more of the optimum than this may have misled the estimator. The
# cycle then starts again, with better ones, but a third time gains nothing.
MISLEADING, MOST_CYCLES = 1e-2, 3
# The share of the nodes that a warm start may place. The estimator places the rest.
INHERITED = 0.75
SAFETY = 0.8  # Marking aims at this share of tol, so that one more round is seldom needed.
# A round that changes the estimate by less than this refined in the wrong place. So did two in a
# row that gain less on the best one, as where the estimate of a wave swings up and down.
STALLED = 0.05
STALLED_THETA = 0.9  # Then nearly all differences are refined, since their cause is unknown.
DIVISIBLE = 1e-3  # With a smaller share of the error in steps that can be halved, refining ends.
# From a warm start the grid is nearly right, and a round of "goal" is costly. So one round marks
# what this many would, and takes along the last few nodes.
ROUNDS_IN_ONE, LAST_NODES = 3, 2
# With no earlier grid, the jumps of so many rough solutions may each ask for another.
FIRST_REGRIDS, ROUGH_RTOL = 3, 1e-3
SETTLED = 1e-4  # An optimum that has moved by less than this share keeps its grid.
FAR_OUTSIDE = 1e-3  # Of the state's size: more than the error in time of a plant on its bound.


@dataclass(frozen=True)
class Adapted:
    """A grid, the optimum on it, and with `tol` its estimated error, and why if that is above.

    `window` is the length that is applied, if that was chosen after the solve.
    """

    offsets: Array
    optimum: Optimum
    estimate: float = float("nan")
    unmet: str | None = None
    window: float | None = None

    @property
    def until(self) -> float:
        """The end of the part that is applied."""
        times, applied = self.optimum.grid.times, self.optimum.transcription.applied
        if self.window is not None:
            return float(times[0] + self.window)
        return float(times[0] + self.offsets[-1] if applied is None else applied.until)

    @classmethod
    def of(cls, optimum: Optimum) -> "Adapted":
        return cls(optimum.grid.times - optimum.grid.times[0], optimum)


class Refiner:
    """Computes a grid that meets `settings`, and the optimum on it."""

    def __init__(self, settings: Adaptive, optimizer: Optimizer, factors: Factors) -> None:
        self._settings, self._optimizer = settings, optimizer
        self._estimators = Estimators(settings, factors, optimizer.settings)
        self._content: Examined | None = None  # The last optimum that asked for no other grid.

    def adapt(
        self, problem: HorizonProblem, first: Array, warm: bool, guess: Optimum | None
    ) -> tuple[Adapted, Comparison | None]:
        """Refines the grid `first`, which is `warm` if it follows from the last horizon's.

        Where a grid is too coarse for a nonlinear problem, it starts again from a finer one. With
        `tol` it also returns what the estimate is from. `guess` may be the optimum on `first`.
        """
        most, was_fine = node_cap(self._settings), False
        while True:
            try:
                return self._refine(problem, first, warm, guess)
            except Stalled as failure:
                if was_fine or not (finer := finer_grids(failure)):
                    raise
                was_fine = len(finer) == 1
                if len(finer[0].times) > most:
                    break
                first = finer[0].times - finer[0].times[0]
        # The estimate needs a solution, so the nodes that are allowed go by the jumps.
        found = self.follow_jumps(problem, first, None, guess)
        if self._settings.tol is None:
            return found, None
        return self._refine(problem, found.offsets, warm, found.optimum)

    def _refine(
        self, problem: HorizonProblem, first: Array, warm: bool, guess: Optimum | None
    ) -> tuple[Adapted, Comparison | None]:
        known = guess if guess is not None and problem.is_solved_by(guess, first) else None
        transcription = known.transcription if known else problem.transcribe(first)
        surrogate, offsets = self._optimizer.surrogate(transcription, guess), np.zeros(0)
        for _ in range(MOST_CYCLES):
            before, cycle = offsets, self._cycle(problem, transcription, surrogate)
            offsets, comparison, unmet = cycle.run(first, warm)
            if known and offsets is first:
                optimum = known
                break
            if np.array_equal(offsets, before):
                break
            optimum, lacking = surrogate.verify(problem.transcribe(offsets))
            if lacking <= MISLEADING:
                break
        estimate = float("nan") if comparison is None else comparison.estimate
        return Adapted(offsets, optimum, estimate, unmet), comparison

    def follow_jumps(
        self, problem: HorizonProblem, first: Array, earlier: Array | None, guess: Optimum | None
    ) -> Adapted:
        """Refines `first` to be like the `earlier` offsets, unless its optimum objects."""
        horizon, nodes, near = first[-1], node_cap(self._settings), problem.near
        if earlier is None:
            offsets = marking.covering(first, *jumps.first_shares(horizon, near), nodes, 0.0)
        else:
            offsets = marking.like(first, earlier, nodes)
        rtol = max(ROUGH_RTOL, self._optimizer.settings.rtol) if earlier is None else None

        def regridded(finer: Optimum) -> Transcription:
            nonlocal offsets
            shares = Adapted.of(finer).offsets, jumps.shares_of(finer, None)
            offsets = marking.covering(first, *shares, nodes, finer.grid.shortest_step)
            return problem.transcribe(offsets)

        found = solve_with_help(
            self._optimizer, problem.transcribe(offsets), guess, rtol, regridded
        )
        if self._content is not None and self._content.stands_for(offsets, found):
            return Adapted(offsets, found)
        self._content = None
        for left in reversed(range(FIRST_REGRIDS if earlier is None else 1)):
            better = jumps.better_grid(first, found, offsets, near, problem.spared)
            if better is None and rtol is None and offsets[1] >= problem.spared * (1 - SAME_TIME):
                self._content = Examined(offsets, found, SETTLED)
            if better is None or (better[1] < offsets[1] and _starts_outside(found)):
                break
            try:
                found = self._optimizer.solve(
                    problem.transcribe(better), found, rtol if left else None
                )
            except Stalled:  # Its longest steps are too long.
                break
            offsets = better
            if not left:
                return Adapted(offsets, found)
        if rtol is not None:
            found = solve_with_help(
                self._optimizer, problem.transcribe(offsets), found, None, regridded
            )
        return Adapted(offsets, found)

    def release(self) -> None:
        self._content = None

    def indicators(self, problem: HorizonProblem, adapted: Adapted) -> Array:
        """The squared indicator of each interval."""
        transcription = adapted.optimum.transcription
        if takes_jumps(self._settings, transcription.model, problem.window is not None):
            return jumps.indicators(adapted.optimum, problem.near)
        surrogate = self._optimizer.surrogate(transcription, adapted.optimum)
        cycle = self._cycle(problem, transcription, surrogate)
        offsets, tol = adapted.offsets, self._settings.tol
        return cycle.indicators(offsets, None if tol is None else cycle.compare(offsets, tol))

    def _cycle(
        self, problem: HorizonProblem, transcription: Transcription, surrogate: Surrogate
    ) -> "_Cycle":
        estimator = self._estimators.residual(transcription, surrogate)
        return _Cycle(self._settings, problem, transcription, surrogate, estimator)


def _starts_outside(optimum: Optimum) -> bool:
    """Then the jumps ask for ever shorter first steps, in which no control can meet the bounds."""
    limits, start = optimum.transcription.limits.of_state, optimum.transcription.start.whole
    if limits is None:
        return False
    excess = limits.expanded(1).violations(Tensor.of(optimum.fields.y.layout, start[None]))
    return bool(np.any(excess > FAR_OUTSIDE * optimum.solution.pressures["state_bounds"].sizes))


@dataclass(frozen=True)
class _Cycle:
    """Refinement on cheap solutions. Without an `estimator` the indicators are "goal"'s."""

    settings: Adaptive
    problem: HorizonProblem
    first: Transcription
    surrogate: Surrogate
    estimator: ResidualEstimator | None

    def compare(self, offsets: Array, tol: float) -> Comparison:
        window = self.problem.window and self.problem.window(offsets)
        is_first = np.array_equal(self.problem.time + offsets, self.first.grid.times)
        transcription = self.first if is_first else self.problem.transcribe(offsets)
        return Comparison(self.surrogate, transcription, window, tol)

    def indicators(self, offsets: Array, comparison: Comparison | None) -> Array:
        if self.estimator is not None:
            return self.estimator(self.first.grid.times[0] + offsets)
        if comparison is not None:
            return comparison.error_indicators()
        transcription = self.problem.transcribe(offsets)
        return Comparison(self.surrogate, transcription, self.problem.near).cost_indicators()

    def run(self, offsets: Array, warm: bool) -> tuple[Array, Comparison | None, str | None]:
        """The refined grid; with `tol`, what estimates its error; and why `tol` is not met."""
        if self.settings.tol is not None:
            return self._toward(self.settings.tol, offsets)
        most, hurry = node_cap(self.settings), warm and self.estimator is None
        while (missing := most - len(offsets)) > 0:
            steps = np.diff(offsets)
            squares = self.indicators(offsets, None) * (steps > self.first.grid.shortest_step)
            offsets = marking.bisected(
                offsets, self._bulk(squares, steps, missing, hurry)[:missing]
            )
        return offsets, None, None

    def _toward(self, tol: float, offsets: Array) -> tuple[Array, Comparison, str | None]:
        most, grid, stopping = node_cap(self.settings), self.first.grid, Stopping()
        before = [np.inf, np.inf]
        comparison = self.compare(offsets, tol)
        while True:
            estimate, steps = comparison.estimate, np.diff(offsets)
            if estimate <= tol:
                return offsets, comparison, None
            if len(offsets) >= most:
                return offsets, comparison, f"within the cap of {most} nodes"
            if reason := stopping.stalled(offsets, comparison):
                return offsets, comparison, reason
            if self.settings.nodes is None and (
                reason := stopping.hopeless(tol, most, grid.scheme.order)
            ):
                return offsets, comparison, reason
            divisible = steps > grid.shortest_step
            squares = self.indicators(offsets, comparison) * divisible
            if self.estimator is not None:
                marked = marking.dorfler(squares, steps, self.settings.theta)
            elif squares.sum() <= DIVISIBLE * estimate**2:
                return offsets, comparison, indivisible(comparison)
            else:
                marked = marking.toward(squares, steps, (SAFETY * tol) ** 2, grid.scheme.order)
                swings = min(estimate, before[-1]) > (1 - STALLED) * min(before[:-1])
                if swings or abs(estimate / before[-1] - 1) < STALLED:
                    # Where the two optima meet different bounds, the dual misses the cause.
                    differences = comparison.differences() * divisible
                    elsewhere = marking.dorfler(differences, steps, STALLED_THETA)
                    marked = np.union1d(marked[:1], elsewhere)
            refined = marking.bisected(offsets, marked[: most - len(offsets)], self.problem.breaks)
            if reason := out_of_room(len(refined), comparison):
                return offsets, comparison, reason
            try:
                comparison = self.compare(refined, tol)
            except SolverError as error:
                # A nonlinear problem that fails on a finer grid may have had no optimum before.
                if self.first.assembled.is_nonlinear:
                    raise
                return (
                    offsets,
                    comparison,
                    f"because {len(refined)} nodes could not be solved ({error})",
                )
            offsets, before = refined, [*before, estimate]

    def _bulk(self, squares: Array, steps: Array, missing: int, hurry: bool) -> Array:
        """Dörfler's marking."""
        if not hurry:
            return marking.dorfler(squares, steps, self.settings.theta)
        marked = marking.dorfler(squares, steps, 1 - (1 - self.settings.theta) ** ROUNDS_IN_ONE)
        return marking.ranked(squares, steps) if missing <= len(marked) + LAST_NODES else marked
