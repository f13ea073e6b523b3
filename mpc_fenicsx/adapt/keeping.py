"""A closed loop with `tol`: the last grid is kept while it is good.

Each step solves on that grid, and reads the error in the window from the optimum's jumps. Those
also give the next grid, where one is needed. The comparison with the bisected grid, which costs
several solves, is made only where the last one no longer vouches for the result.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpc_fenicsx.adapt.jumps import FAR
from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.certificate import Certificate, Signs
from mpc_fenicsx.adapt.grids import Adaptive, node_cap
from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.refinement import INHERITED, SAFETY, Adapted, Refiner
from mpc_fenicsx.adapt.roughness import Roughness
from mpc_fenicsx.adapt.stopping import has_room
from mpc_fenicsx.adapt.window import Window
from mpc_fenicsx.linalg.operator import is_steady
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, Stalled
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# A singular optimum would lead the jumps on for ever, while refinement knows when to stop. So they
# ask for at most so many grids in one step, each with at most so many times the nodes, and only
# while each leaves less than this share of the error.
MOST_REGRIDS, MOST_GROWTH, LEAST_GAIN = 4, 4, 2 / 3
NEGLIGIBLE = 1 / 8  # Of tol. Nodes are taken out only as far as the error there stays below this.
# With limits, a grid and its bisection can agree on an event that neither of them sees. So unless
# the problem is steady, the near part of the horizon is resolved to this error.
SEEN = 0.1
# A coarser grid costs a solve and new factors, so it must save this share of the nodes and so many.
SAVED_SHARE, SAVED_NODES = 1 / 2, 8
# Limits and nonlinear terms change what one interval passes on to another. Then a comparison serves
# for the first of these numbers of steps, and for twice as many each time that it proves right.
FIRST_PATIENCE, MOST_PATIENCE = 2, 16


@dataclass(frozen=True)
class _Trial:
    """The optimum on a grid, for the window of `problem`."""

    problem: HorizonProblem
    optimum: Optimum
    errors: Array  # The mean square on each interval, of its worst component.
    signs: Signs


class Keeper:
    """Computes a grid that meets `tol` in the window, and the optimum on it."""

    def __init__(
        self,
        settings: Adaptive,
        optimizer: Optimizer,
        refiner: Refiner,
        factors: Factors,
        window: Window,
    ) -> None:
        assert settings.tol is not None
        self._settings, self._tol, self._window = settings, settings.tol, window
        self._optimizer, self._refiner, self._factors = optimizer, refiner, factors
        self._certificate: Certificate | None = None
        self._made_for: tuple[object, ...] = ()
        self._age, self._patience, self._gave_up = 0, FIRST_PATIENCE, False

    def adapt(
        self, problem: HorizonProblem, first: Array, kept: Array, guess: Optimum | None
    ) -> Adapted:
        """Tries the grid `kept`. Any other is made by bisecting `first`."""
        if self._gave_up:  # Or refinement would go on in vain from where it has stopped.
            kept = marking.shifted_and_coarsened(first, kept, self._most_nodes)
        try:
            trial = self._solve(problem, kept, guess)
        except Stalled:
            self._certificate, window = None, self._window.limit(problem.horizon)
            return self._refiner.adapt(problem.applying(window), kept, False, guess)[0]
        for count in range(0 if self._gave_up else MOST_REGRIDS):
            before = trial.signs.inside
            if (offsets := self._better_grid(trial, first, may_coarsen=not count)) is None:
                break
            try:
                trial = self._solve(trial.problem, offsets, trial.optimum)
            except Stalled:
                break
            if before > self._tol and trial.signs.inside > LEAST_GAIN * before:
                break
        estimate, signs = self._estimate(trial), trial.signs
        self._age += 1
        if estimate <= self._tol and (signs.is_steady or self._age < self._patience):
            return Adapted(signs.offsets, trial.optimum, estimate, window=signs.window)
        return self._compared(trial, estimate)

    def _solve(self, problem: HorizonProblem, offsets: Array, guess: Optimum | None) -> _Trial:
        optimum = self._optimizer.solve(problem.transcribe(offsets), guess)
        roughness = Roughness(optimum, self._tol, self._factors)
        window = self._window.following(offsets, roughness.changes)
        tried, problem = optimum.transcription.applied, problem.applying(window)
        if tried and tried.is_held and tried.until != problem.time + window:
            optimum = self._optimizer.solve(problem.transcribe(offsets), optimum)
            roughness = Roughness(optimum, self._tol, self._factors)
        return _read(problem, offsets, optimum, roughness)

    @property
    def _most_nodes(self) -> int:
        return int(INHERITED * node_cap(self._settings))

    def _better_grid(self, trial: _Trial, first: Array, may_coarsen: bool) -> Array | None:
        """It depends on the optimum alone, so that a resumed run takes the same."""
        signs, grid, tol = trial.signs, trial.optimum.grid, self._tol
        offsets, order, count = signs.offsets, grid.scheme.order, len(grid.steps)
        # Each counts as in a window that ends with it: later ones may be longer.
        spans = grid.steps / np.maximum(offsets[1:], signs.window)
        unseen = signs.each**2 * spans * (offsets[:-1] < FAR * offsets[-1]) * (not signs.is_steady)
        is_rough = signs.inside > tol or unseen.sum() > SEEN**2
        pieces = np.minimum(trial.errors / (NEGLIGIBLE * tol) ** 2, 1) ** (1 / (2 * order))
        most = count - max(SAVED_SHARE * count, SAVED_NODES)
        if not is_rough and not (may_coarsen and pieces.sum() <= most):
            return None
        is_near = offsets[:-1] < self._window.limit(offsets[-1]) * (1 - SAME_TIME)
        for squares, target in ((trial.errors * spans * is_near, tol), (unseen, SEEN)):
            pieces = np.maximum(pieces, marking.pieces_toward(squares, (SAFETY * target) ** 2, order))
        most = min(self._most_nodes, MOST_GROWTH * len(offsets)) if is_rough else most + 2
        other = marking.covering(first, offsets, pieces, int(most), grid.shortest_step, enough=1.0)
        if np.array_equal(other, offsets) or (not is_rough and len(other) >= int(most)):
            return None
        return other if has_room(trial.optimum, 2 * len(other) / count) else None

    def _estimate(self, trial: _Trial) -> float:
        problem = trial.problem
        made_for = problem.horizon, problem.model.version, problem.is_held and trial.signs.window
        if made_for != self._made_for or not self._settings.warm_start:
            self._certificate, self._made_for = None, made_for
        if self._certificate is None:
            return np.inf
        return self._certificate.estimate(trial.signs, self._tol)

    def _compared(self, trial: _Trial, expected: float) -> Adapted:
        problem, offsets, earlier = trial.problem, trial.signs.offsets, self._certificate
        self._certificate = None
        found, comparison = self._refiner.adapt(problem, offsets, True, trial.optimum)
        was_good = found.optimum is trial.optimum
        if expected <= self._tol:
            self._patience = min(2 * self._patience, MOST_PATIENCE) if was_good else FIRST_PATIENCE
        self._age, self._gave_up = 0, bool(found.unmet)
        if comparison is not None and not found.unmet:
            if not was_good:
                roughness = Roughness(found.optimum, self._tol, self._factors)
                trial = _read(problem, found.offsets, found.optimum, roughness)
            self._certificate = Certificate.of(
                trial.signs, comparison, self._window.limit(offsets[-1]), self._tol, earlier
            )
        return replace(found, window=trial.signs.window)


def _read(
    problem: HorizonProblem, offsets: Array, optimum: Optimum, roughness: Roughness
) -> _Trial:
    assert problem.window is not None
    window = problem.window(offsets)
    errors = roughness.errors(window)
    inside, worst = (roughness.spans(window) @ errors).max(), errors.max(axis=1)
    each = worst
    if optimum.system.is_bounded:
        each = np.maximum(worst, roughness.pull_errors(window).max(axis=1))
    signs = Signs(offsets, window, float(np.sqrt(inside)), np.sqrt(each), _is_steady(optimum))
    return _Trial(problem, optimum, worst, signs)


def _is_steady(optimum: Optimum) -> bool:
    system = optimum.system
    if system.is_bounded or optimum.transcription.assembled.is_nonlinear:
        return False
    cost, dynamics = system.objective, system.dynamics
    operators = dynamics.B, cost.Q, cost.S, cost.R
    # The last stage holds the terminal cost too.
    return dynamics.is_constant and all(
        not operator.local and all(is_steady(c[:-1]) for c, _ in operator.shared if len(c) > 1)
        for operator in operators
    )
