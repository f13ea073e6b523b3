"""horizon="auto": long enough that the applied control does not depend on it."""

import numpy as np

from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.refinement import Adapted
from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.loop.planner import LEAST_STEPS, Planner, Previous
from mpc_fenicsx.optimize.common.rates import fastest_rate
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, clipped
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid, instant_after

FIRST = 1.0  # Any length near the plant's own times would do: the search doubles and halves it.
# Those run from its fastest mode's to about this many times that of one as wide as the mesh.
SLOWEST = 1e3
MOST_WINDOWS = 100  # In the first horizon. A control at its bounds never shortens it.
DEFAULT_TOLERANCE = 1e-3  # For a grid that has none.
MOST_CHANGES = 30  # A factor of a billion. A plant that needs more cannot be stabilised.
TAIL = np.array([1.25, 1.5, 1.75, 2.0])  # The nodes that double a horizon.
# Changes of the applied control, in units of tol. The horizon doubles above the first. Halving
# is tried below the second and kept below the third, so the length does not swing to and fro.
TOO_SHORT, TRY_HALF, HALF_WILL_DO = 1 / 2, 1 / 10, 1 / 5
SOLVER_SHARE = 1e-3  # Of tol, for the solves that are compared.
MOST_APPLIED = 0.51  # Of a halved horizon: a half, with room for round-off.
LAST_NODE = 0.99  # Nodes beyond this share of a halved horizon would leave a sliver.
# Where the control passes through zero, this share of its mean square sets the scale.
LEAST_SCALE = 1e-2


class AutomaticHorizon:
    """Compares the plan with that for twice, and for half, the horizon on the same nodes."""

    def __init__(self, planner: Planner) -> None:
        window = planner.settings.window
        assert window is not None
        self._planner, self._tol = planner, planner.adaptive.tol or DEFAULT_TOLERANCE
        self._least, length = 2 * window.least_horizon, FIRST
        while length > MOST_WINDOWS * (window.apply or window.longest or np.inf):
            length /= 2
        self.first_length = max(length, self._least)

    def plan(
        self, time: float, start: InitialState, length: float, previous: Previous
    ) -> tuple[Adapted, float]:
        """The plan, from a search that begins at `length`, and the length for the next step.

        The first step searches in both directions; a later one shortens only the next.
        """
        may_shorten = True
        if previous.times is None:
            length = max(float(np.clip(length, *self._own_times(time, start))), self._least)
        for _ in range(MOST_CHANGES):
            horizon, adapted = length, self._planner.plan(time, start, length, previous)
            problem = self._planner.problem_of(adapted)
            longer = self._solve(adapted, problem, np.append(adapted.offsets, horizon * TAIL))
            change = _change(adapted, problem, longer, self._tol) / self._tol
            if change > TOO_SHORT:
                length, may_shorten = 2 * horizon, False
                previous = previous._replace(optimum=longer)
                continue
            if may_shorten and change < TRY_HALF and self._half_would_do(adapted, problem):
                length = horizon / 2
                if previous.times is None:
                    previous = previous._replace(optimum=adapted.optimum)
                    continue
            return adapted, length
        if may_shorten:
            return adapted, length
        raise SolverError(
            f"The applied control still depends on the horizon at a length of {horizon:g}. The "
            "plant may not be stabilisable; give horizon a number."
        )

    def _own_times(self, time: float, start: InitialState) -> tuple[float, float]:
        """The range of the plant's time scales, for a unit of time that is far from them."""
        model = self._planner.model
        instant = LEAST_STEPS * instant_after(time)
        model.timeline.focus(time, instant)
        transcription = Transcription(
            model, Grid(np.array([time, time + instant]), SCHEMES["euler"]), start
        )
        y, u = (
            Tensor.of(model.spaces.state, start.whole[None]),
            clipped(transcription, Tensor(model.spaces.control, 1)),
        )
        try:
            rate = fastest_rate(transcription.state_equation(y, u))
        except NotFinite:  # The plan itself will say so.
            rate = 0.0
        if not rate:
            return 0.0, np.inf
        stiffness = model.spaces.state.global_size ** (2 / model.spaces.dimension)
        return 2.0 ** np.floor(-np.log2(rate)), 2.0 ** np.ceil(np.log2(SLOWEST * stiffness / rate))

    def _half_would_do(self, adapted: Adapted, problem: HorizonProblem) -> bool:
        offsets, optimum = adapted.offsets, adapted.optimum
        half, stages = offsets[-1] / 2, _applied_stages(adapted, problem)
        if half < self._least or optimum.grid.weights[:stages].sum() > MOST_APPLIED * half:
            return False
        # A control that is zero, or at its bounds, says nothing about the horizon.
        forces = optimum.solution.forces
        saturated = forces is not None and anywhere(
            optimum.system.mass.comm, forces[1].rows(slice(stages)).dense() != 0
        )
        if saturated or not optimum.system.controls.squares(optimum.fields.u)[:stages].any():
            return False
        shorter = self._solve(
            adapted, problem, np.append(offsets[offsets < LAST_NODE * half], half)
        )
        return _change(adapted, problem, shorter, self._tol) < HALF_WILL_DO * self._tol

    def _solve(self, adapted: Adapted, problem: HorizonProblem, offsets: Array) -> Optimum:
        optimizer = self._planner.optimizer
        rtol = max(optimizer.settings.rtol, SOLVER_SHARE * self._tol)
        return optimizer.solve(problem.transcribe(offsets), adapted.optimum, rtol)


def _change(adapted: Adapted, problem: HorizonProblem, other: Optimum, tol: float) -> float:
    """The largest relative change of the applied control from the plan to another optimum."""
    optimum, stages = adapted.optimum, slice(_applied_stages(adapted, problem))
    one, two = optimum.fields.u.rows(stages), other.fields.u.rows(stages)
    metric, weights = optimum.system.controls, optimum.grid.weights[stages]
    scales = Scales(other.system, other.solution.fields, tol, FINEST_COMPARED)
    difference, size = (
        weights @ squares / weights.sum()
        for squares in (metric.squares(one - two), scales.control_spread.squares[stages])
    )
    least = LEAST_SCALE * scales.control**2 / other.grid.length
    return float(np.sqrt(ratios(difference, np.maximum(size, least)).max()))


def _applied_stages(adapted: Adapted, problem: HorizonProblem) -> int:
    assert problem.window is not None
    intervals = np.sum(adapted.offsets < problem.window(adapted.offsets) * (1 - SAME_TIME))
    return int(intervals) * adapted.optimum.grid.scheme.size
