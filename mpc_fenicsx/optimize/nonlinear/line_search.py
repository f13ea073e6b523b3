"""How far to go along a step of SQP."""

import numpy as np

from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Solve
from mpc_fenicsx.optimize.nonlinear.forward import advance
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum

SHORT = 0.1  # A step cut to this share shows that the defect's penalty is in the way.
HALVINGS = 20  # A millionth of the step that gains nothing shows that there is no descent.
ROUND_OFF_RISE = 1e-12  # At the optimum the merit function changes by round-off alone.
NEWTON_STEPS = 10  # A point at which the equation needs more is too far out to be tried.
PRICE_MARGIN = 2  # A penalty is exact once its price is above the multiplier.
MOST_FAILURES = 8  # Of solving the equation. Each is costly.


def advice(transcription: Transcription) -> str:
    """What may help where Newton's method fails."""
    kinks = transcription.assembled.remainder.kinks
    if kinks:
        return f"It needs terms that are differentiable, which {kinks} of y or u is not. Smooth it."
    if transcription.assembled.forms.dynamics.nonlinear:
        return "The state may blow up, or outrun this grid: try more nodes or a shorter horizon."
    return "The cost may have no minimum: try bounds, or a larger penalty on the control."


class LineSearch:
    """Backtracks on the cost plus penalties of the equation's defect and the state's bounds.

    Leaving the equation unsolved is cheap, and copes with a plant that would blow up. But it
    can crawl, or stall on a state that no control gives. So after a short step the search
    solves the equation at every point that it tries, for as long as that works.
    """

    def __init__(
        self, transcription: Transcription, solve: Solve, rtol: float, first: Fields
    ) -> None:
        self._transcription, self._solve, self._rtol = transcription, solve, rtol
        self._first: Fields | None = first
        self._is_feasible = False
        self._spare_failures = MOST_FAILURES * transcription.assembled.forms.dynamics.nonlinear

    def __call__(self, optimum: Optimum, point: Fields, step: Fields) -> tuple[Fields, float]:
        """The next point, and the share of the step that it took."""
        with np.errstate(all="ignore"):
            found, length = self._backtrack(optimum, point, step)
            if self._is_feasible and not (length and self._spare_failures):
                self._is_feasible, self._spare_failures = False, 0
                if not length:
                    found, length = self._backtrack(optimum, point, step)
            if length < SHORT and not self._is_feasible:
                starts = [self._feasible(start) for start in (found, self._first) if start]
                self._first, self._is_feasible = None, any(starts)
                if self._is_feasible:
                    return min(filter(None, starts), key=lambda s: self._merit(optimum, s)), 0.0
        if not length:
            raise SolverError(
                f"Newton's method found no descent at t = {optimum.grid.times[0]:.6g}. "
                f"{advice(self._transcription)}"
            )
        return found, length

    def _backtrack(self, optimum: Optimum, point: Fields, step: Fields) -> tuple[Fields, float]:
        start = self._merit(optimum, point)
        for length in 0.5 ** np.arange(HALVINGS):
            moved = point.plus(step, length)
            trial = self._feasible(moved) if self._is_feasible else moved
            if trial and self._merit(optimum, trial) <= start + ROUND_OFF_RISE * abs(start):
                return trial, float(length)
        return point, 0.0

    def _feasible(self, point: Fields) -> Fields | None:
        if not self._spare_failures:
            return None
        try:
            y = advance(
                self._transcription, point.u, self._solve, self._rtol, point.y, NEWTON_STEPS
            )
        except (SolverError, NotFinite):
            self._spare_failures -= 1
            return None
        return point._replace(y=Tensor.of(y.layout, y.dense()))

    def _merit(self, optimum: Optimum, point: Fields) -> float:
        transcription, system, (y, u, _) = self._transcription, optimum.system, point
        states, weights = system.states, system.grid.weights
        try:
            defects = states.dual_norms(transcription.defect(y, u), weights)
        except NotFinite:
            return np.inf
        penalty = 0.0 if self._is_feasible else states.norms(optimum.fields.p, weights) @ defects
        forces = optimum.solution.pressures.get("state_bounds")
        if forces is not None and forces.totals.any():
            penalty += forces.totals @ transcription.violations(y)
        try:
            for rows, excess in transcription.limits.excess(y, u).items():
                penalty += optimum.solution.pressures[rows.name].totals[0] * excess.max()
        except NotFinite:
            return np.inf
        return transcription.costs(y, u).total + PRICE_MARGIN * float(penalty)
