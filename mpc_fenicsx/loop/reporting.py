"""An optimum as the `Trajectory` that the user gets, with what they must be warned of."""

import functools
import warnings

import numpy as np

from mpc_fenicsx.adapt.refinement import Adapted
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.loop.planner import Planner
from mpc_fenicsx.loop.violations import curves, violations
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import accurate_adjoint
from mpc_fenicsx.parallel import Array, single_threaded
from mpc_fenicsx.results.base import Segment
from mpc_fenicsx.results.committed import Committed
from mpc_fenicsx.results.trajectory import Details, Statistics, Trajectory
from mpc_fenicsx.timegrid.piecewise import Piecewise

_local_layout = functools.cache(Layout.local)


def trajectory_of(
    adapted: Adapted, planner: Planner, committed: Committed | None = None
) -> Trajectory:
    model, optimum = planner.model, adapted.optimum
    transcription, grid, (y, u, _) = optimum.transcription, optimum.grid, optimum.fields
    _check(adapted, planner)
    if optimum.status == "optimal":
        transcription.require_well_posed(optimum.system, y, u)
    states, settings = optimum.system.states, planner.optimizer.settings
    y = states.levelled(y)
    costs = transcription.reported_costs(y, u)
    is_limited = model.assembled.has_bounds or model.assembled.has_rows
    given_way, worst = violations(optimum) if is_limited else ([], 0.0)
    rates, drawn = None, curves(optimum) if is_limited else []
    if model.spaces.has_actuators:
        rates = transcription.limits.rates(u)
        values = u.layout.with_ghosts(u.dense()).T
        u = Tensor.of(_local_layout(values.shape[1]), values)

    return Trajectory(
        model.spaces.space,
        transcription.start.whole,
        costs.total,
        adapted.until,
        _statistics(adapted, planner.optimizer.rank, worst),
        given_way,
        Details(
            Segment(Piecewise.on(grid, y), Piecewise.on(grid, u)),
            model.spaces.control_space,
            lambda: Piecewise.on(grid, states.levelled(accurate_adjoint(optimum, settings))),
            functools.partial(_indicators, adapted, planner, model.version),
            functools.partial(_state_sizes, optimum),
            costs.state,
            costs.state + costs.control,
            _bounds(optimum),
            drawn,
            rates,
            committed,
        ),
    )


@single_threaded
def _indicators(adapted: Adapted, planner: Planner, version: int | None) -> Array:
    planner.model.move_to(float(adapted.optimum.grid.times[0]), adapted.offsets[-1])
    if planner.model.version != version:
        raise ValueError("indicators must be read before a coefficient of the problem is changed.")
    return planner.indicators(adapted)


def _state_sizes(optimum: Optimum) -> tuple[Array, Array]:
    scales = Scales(optimum.system, optimum.solution.fields, 1.0)
    unit = np.sqrt(optimum.system.states.volumes * optimum.grid.length)
    return scales.state / unit, scales.least_state / unit


def _check(adapted: Adapted, planner: Planner) -> None:
    time, limits = adapted.optimum.grid.times[0], adapted.optimum.system.control_limits
    if limits is not None and np.any(limits.crossing):
        raise ValueError(
            f"control_bounds move too fast for the grid after t = {time:g}: "
            "no control stays between them. Use more nodes."
        )
    if adapted.unmet:
        warnings.warn(
            f"tol = {planner.adaptive.tol:g} was not met {adapted.unmet}. "
            "The result reports the estimated error.",
            RuntimeWarning,
            stacklevel=5,
        )


def _statistics(adapted: Adapted, rank: int, violation: float) -> Statistics:
    optimum, solution = adapted.optimum, adapted.optimum.solution
    return Statistics(
        solver=solution.method,
        residual=solution.residual,
        iterations=solution.iterations,
        newton_iterations=optimum.newton_iterations,
        active_set_iterations=solution.active_set_iterations,
        rank=rank,
        estimate=adapted.estimate,
        capped=bool(adapted.unmet),
        violation=violation,
        status=optimum.status,
    )


def _bounds(optimum: Optimum) -> Array:
    """The control's bounds on each interval; for a field, their envelope."""
    system, grid = optimum.system, optimum.grid
    limits, layout = system.control_limits, system.controls.matrix.rows
    if limits is None:
        return np.zeros((len(grid.steps), 2, 0))
    if system.has_actuators:
        sides = [layout.with_ghosts(side).T for side in (limits.lower, limits.upper)]
    else:
        free = system.controls.free
        sides = [
            sign
            * np.max(
                layout.comm.allgather(np.max(sign * side[:, free], axis=1, initial=-np.inf)), axis=0
            )[:, None]
            for sign, side in ((-1, limits.lower), (1, limits.upper))
        ]
    return np.stack(
        [np.broadcast_to(side, (grid.count, side.shape[1]))[:: grid.scheme.size] for side in sides],
        axis=1,
    )
