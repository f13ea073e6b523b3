"""A closed loop with `tol`: the last grid is kept while it is good.

Each step solves on that grid, and reads the error in the window from the optimum's jumps. Those
also give the next grid, where one is needed. The comparison with the bisected grid, which costs
several solves, is made only where the last one no longer vouches for the result. An optimum that
has settled is not examined at all.
"""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.adapt.certificate import Certificate
from mpc_fenicsx.adapt.grids import Adaptive, node_cap
from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.refinement import Adapted, Refiner
from mpc_fenicsx.adapt.regridding import Regridder
from mpc_fenicsx.adapt.roughness import Roughness
from mpc_fenicsx.adapt.settling import Examined
from mpc_fenicsx.adapt.trial import Trial
from mpc_fenicsx.adapt.window import Window
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, Stalled
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array

# A singular optimum would lead the jumps on for ever, while refinement knows when to stop. So they
# ask for at most so many grids in one step, and only while each leaves less than this share of
# the error.
MOST_REGRIDS, LEAST_GAIN = 4, 2 / 3
# Limits and nonlinear terms change what one interval passes on to another. Then a comparison serves
# for the first of these numbers of steps, and for twice as many each time that it proves right.
FIRST_PATIENCE, MOST_PATIENCE = 2, 16
SETTLED = 0.1  # Of tol. An optimum that has moved by less keeps its estimate.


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
        self._regridder = Regridder(self._tol, node_cap(settings), window)
        self._certificate: Certificate | None = None
        self._last: tuple[Examined, float, float] | None = None  # With its estimate and window.
        self._made_for: tuple[object, ...] = ()
        self._age, self._patience, self._gave_up = 0, FIRST_PATIENCE, False

    def adapt(self, problem: HorizonProblem, kept: Array | None, guess: Optimum | None) -> Adapted:
        """`kept` is the last step's grid, if there is one."""
        if kept is None:
            kept = self._regridder.first(problem)
        elif self._gave_up or kept[-1] != problem.horizon:
            # Refinement that has stopped in vain must not go on from there.
            kept = self._regridder.halved(problem.horizon, kept)
        kept = self._regridder.following(problem, kept)
        last, self._last = self._last if self._serves(problem) else None, None
        try:
            optimum = self._optimizer.solve(problem.transcribe(kept), guess)
            if last is not None and last[0].stands_for(kept, optimum):
                self._last = last
                return Adapted(kept, optimum, last[1], window=last[2])
            trial = self._examine(problem, kept, optimum)
        except Stalled:
            self._certificate, window = None, self._window.limit(problem.horizon)
            return self._refiner.adapt(problem.applying(window), kept, False, guess)[0]
        for count in range(0 if self._gave_up else MOST_REGRIDS):
            before = trial.inside
            offsets = self._regridder.better(trial, may_coarsen=not count)
            if offsets is None:
                break
            try:
                optimum = self._optimizer.solve(trial.problem.transcribe(offsets), trial.optimum)
                trial = self._examine(trial.problem, offsets, optimum)
            except Stalled:
                break
            if before > self._tol and trial.inside > LEAST_GAIN * before:
                break
        estimate = self._estimate(trial)
        self._age += 1
        if estimate <= self._tol and (trial.is_steady or self._age < self._patience):
            if (share := min(SETTLED * self._tol, self._tol - estimate)) and not problem.is_held:
                self._last = Examined(trial.offsets, trial.optimum, share), estimate, trial.window
            return Adapted(trial.offsets, trial.optimum, estimate, window=trial.window)
        return self._compared(trial, estimate)

    def release(self) -> None:
        self._last = None

    def _serves(self, problem: HorizonProblem) -> bool:
        """Whether the last comparison was for the same operators."""
        return self._made_for[:2] == (problem.horizon, problem.model.version)

    def _examine(self, problem: HorizonProblem, offsets: Array, optimum: Optimum) -> Trial:
        roughness = Roughness(optimum, self._tol, self._factors)
        window = self._window.following(offsets, roughness.changes)
        tried, problem = optimum.transcription.applied, problem.applying(window)
        if tried and tried.is_held and tried.until != problem.time + window:
            optimum = self._optimizer.solve(problem.transcribe(offsets), optimum)
            roughness = Roughness(optimum, self._tol, self._factors)
        return Trial.of(problem, offsets, optimum, roughness)

    def _estimate(self, trial: Trial) -> float:
        problem = trial.problem
        made_for = problem.horizon, problem.model.version, problem.is_held and trial.window
        if made_for != self._made_for or not self._settings.warm_start:
            self._certificate, self._made_for = None, made_for
        if self._certificate is None:
            return np.inf
        return self._certificate.estimate(trial, self._tol)

    def _compared(self, trial: Trial, expected: float) -> Adapted:
        problem, offsets, earlier = trial.problem, trial.offsets, self._certificate
        self._certificate = None
        found, comparison = self._refiner.adapt(problem, offsets, True, trial.optimum)
        was_good = found.optimum is trial.optimum
        if expected <= self._tol:
            self._patience = min(2 * self._patience, MOST_PATIENCE) if was_good else FIRST_PATIENCE
        self._age, self._gave_up = 0, bool(found.unmet)
        if comparison is not None and not found.unmet:
            if not was_good:
                roughness = Roughness(found.optimum, self._tol, self._factors)
                trial = Trial.of(problem, found.offsets, found.optimum, roughness)
            self._certificate = Certificate.of(
                trial, comparison, self._window.limit(offsets[-1]), self._tol, earlier
            )
        return replace(found, window=trial.window)
