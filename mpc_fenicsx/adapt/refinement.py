"""The adaptive cycle: solve, estimate, mark, refine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.elliptic import AdjointEstimator, StateEstimator
from mpc_fenicsx.adapt.goal import Comparison
from mpc_fenicsx.adapt.grids import DEFAULT_CAP, Adaptive
from mpc_fenicsx.adapt.structure import structure_of
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.optimize.linear import SKETCH_RTOL
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.coarse import CoarseBasis
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

# A basis that lacked more of the optimum than this may have misled the estimator.
NOVELTY = 1e-2
SAFETY = 0.8
STALLED = 0.05  # A round that changes the estimate by less than this refined in the wrong place.


@dataclass(frozen=True)
class Task:
    """One horizon. Grids are offsets from its start."""

    transcribe: Callable[[Array], Transcription]
    # The length of the part that is applied, on a given grid; None in an open loop.
    window: Callable[[Array], float] | None = None
    # The part whose cost "goal" looks at. It is fixed, or it would shrink with the first step.
    near: float | None = None


@dataclass(frozen=True)
class Adapted:
    offsets: Array
    optimum: Optimum
    estimate: float = float("nan")
    indicators: Array | None = None
    capped: bool = False


class Refiner:
    def __init__(self, settings: Adaptive, optimizer: Optimizer) -> None:
        self.settings, self._optimizer = settings, optimizer
        self.most = settings.nodes or DEFAULT_CAP
        self._coarse: Basis | None = None
        self._accuracy = min(1e-3, 0.3 * (settings.tol or 1.0))  # Of the estimator's space.
        self._primed = 0  # The model's version for which the basis was last filled.

    def adapt(self, task: Task, first: Array, warm: bool) -> Adapted:
        transcription = task.transcribe(first)
        system = self._prepare(transcription)
        offsets = np.zeros(0)
        for _ in range(3):
            before = offsets
            offsets, comparison = self._refine(task, first, transcription, system, warm)
            if np.array_equal(offsets, before):
                break
            optimum = self._optimizer.solve(task.transcribe(offsets))
            if (
                self._coarse is not None
                or not self._needs_basis(transcription, optimum)
                or self._learn(optimum) <= NOVELTY
            ):
                break
        self._optimizer.latest = optimum
        if comparison is None or self.settings.tol is None:
            return Adapted(offsets, optimum)
        return Adapted(
            offsets, optimum, comparison.estimate, capped=comparison.estimate > self.settings.tol
        )

    def indicators(self, task: Task, offsets: Array, optimum: Optimum) -> Array:
        """The squared indicator of each interval."""
        transcription = optimum.transcription
        self._optimizer.latest = optimum
        self._optimizer.linear.digest(optimum.system, optimum.solution, self._accuracy)
        system = self._prepare(transcription)
        comparison = self._compare(task, offsets) if self.settings.tol else None
        return self._indicator(task, transcription, system)(offsets, comparison)

    def _learn(self, optimum: Optimum) -> float:
        return self._optimizer.linear.learn(optimum.system, optimum.solution, self._accuracy)

    def _needs_basis(self, transcription: Transcription, optimum: Optimum) -> bool:
        """Bounded fields are sketched in the full space, except by the "adjoint" estimator."""
        return (
            not (optimum.system.is_bounded and not optimum.system.has_actuators)
            or self._name != "goal"
        )

    def _prepare(self, transcription: Transcription) -> System | None:
        """Choose the estimator, and give it a space that holds the data and the initial state."""
        model, optimizer, settings = transcription.model, self._optimizer, self.settings
        system = transcription.linear_system() if model.remainder.is_empty else None
        if self._primed != model.version:
            self._name = self._choose(transcription, system)
        if settings.coarse is not None:
            if self._coarse is None or self._coarse.metric is not model.states:
                self._coarse = CoarseBasis(settings.coarse, model.spaces.forms.space, model.states)
            optimizer.linear.use_coarse(self._coarse)
        elif (
            optimizer.latest is None
            or (basis := optimizer.linear.sketching.basis) is None
            or basis.metric is not model.states
        ):
            self._learn(optimizer.solve(transcription, 10 * SKETCH_RTOL))
        if settings.coarse is None:
            sketching = optimizer.linear.sketching
            rtol = (
                optimizer.settings.rtol
                if sketching is optimizer.linear.subspace
                else 10 * self._accuracy
            )
            sketching.admit(model.states, transcription.start.interior, transcription.grid, rtol)
        self._primed = model.version
        return system

    def _choose(self, transcription: Transcription, system: System | None) -> str:
        name, obstacles = (
            self.settings.estimator,
            structure_of(transcription.model, system)._asdict(),
        )
        if name == "auto":
            if self.settings.tol is not None or system is None:
                return "goal"
            if obstacles["state"] is None:
                return "state"
            # For a bounded field "goal" would need many solves in the full space.
            return (
                "adjoint"
                if obstacles["adjoint"] is None and system.is_bounded and not system.has_actuators
                else "goal"
            )
        if obstacles.get(name):
            raise ValueError(
                f'estimator="{name}" is not valid for this problem, which {obstacles[name]}. '
                'Use estimator="goal" or "auto".'
            )
        return name

    def _compare(self, task: Task, offsets: Array) -> Comparison:
        return Comparison(
            self._optimizer, task.transcribe(offsets), task.window and task.window(offsets)
        )

    def _indicator(
        self, task: Task, transcription: Transcription, system: System | None
    ) -> Callable[[Array, Comparison | None], Array]:
        if self._name == "goal":
            return lambda offsets, comparison: (
                comparison.error_indicators()
                if comparison
                else Comparison(
                    self._optimizer, task.transcribe(offsets), task.near
                ).cost_indicators()
            )
        assert system is not None
        model, grid, linear = transcription.model, transcription.grid, self._optimizer.linear
        basis = self._coarse or linear.sketching.nonempty(model.states)
        cutoff = np.inf if self._coarse else 20 * min(self.most, 100) / grid.length
        estimator = (
            StateEstimator(model, system, basis, cutoff)
            if self._name == "state"
            else AdjointEstimator(model, system, basis, cutoff, linear.factors)
        )
        return lambda offsets, _: estimator(grid.times[0] + offsets)

    def _refine(
        self,
        task: Task,
        offsets: Array,
        transcription: Transcription,
        system: System | None,
        warm: bool,
    ) -> tuple[Array, Comparison | None]:
        tol, theta, grid = self.settings.tol, self.settings.theta, transcription.grid
        indicator = self._indicator(task, transcription, system)
        if warm and self._name == "goal":
            theta = 1 - (1 - theta) ** 3  # A round is costly, and the grid is nearly right.
        before = np.inf
        while True:
            comparison = None if tol is None else self._compare(task, offsets)
            if len(offsets) >= self.most or (comparison and tol and comparison.estimate <= tol):
                return offsets, comparison
            steps = np.diff(offsets)
            divisible = steps > shortest_step(grid)
            squares = indicator(offsets, comparison) * divisible
            if comparison and tol and self._name == "goal":
                if squares.sum() <= 1e-3 * comparison.estimate**2:
                    return offsets, comparison  # The error lies where no step can be halved.
                marked = marking.toward(squares, steps, (SAFETY * tol) ** 2, grid.scheme.order)
                if abs(comparison.estimate / before - 1) < STALLED:
                    # Where the two optima meet different bounds, the dual misses the cause.
                    elsewhere = marking.dorfler(comparison.differences() * divisible, steps, 0.9)
                    marked = np.union1d(marked[:1], elsewhere)
                before = comparison.estimate
            else:
                marked = marking.dorfler(squares, steps, theta)
                if warm and self._name == "goal" and self.most - len(offsets) <= len(marked) + 2:
                    marked = marking.ranked(squares, steps)
            offsets = marking.bisected(offsets, marked[: self.most - len(offsets)])


def shortest_step(grid: Grid) -> float:
    return max(1e-11 * grid.length, 1e4 * float(np.spacing(np.abs(grid.times).max())))
