"""The open-loop optimum, once or step after step."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, Literal, Self

import numpy as np
from dolfinx import fem

from mpc_fenicsx.adapt.grids import Adaptive, Uniform, checked_grid
from mpc_fenicsx.discretize.semidiscrete import model_of
from mpc_fenicsx.discretize.transcription import Start
from mpc_fenicsx.discretize.transfer import Transfer, owned_values
from mpc_fenicsx.errors import finite_number, instance_of, positive_number
from mpc_fenicsx.loop.horizon import AutomaticHorizon
from mpc_fenicsx.loop.planner import Planner
from mpc_fenicsx.loop.window import Window, default_longest
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.optimize.common.settings import MEMORY_BUDGET, RTOL, Settings
from mpc_fenicsx.parallel import Array, anywhere, collectively, single_threaded
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.schemes import scheme_named

GridChoice = Uniform | Adaptive | Sequence[float] | Array


@single_threaded
def solve(
    problem: Problem,
    *,
    horizon: float,
    grid: GridChoice,
    start: float = 0.0,
    scheme: str = "dg1",
    solver: str = "auto",
    rtol: float = RTOL,
    memory_budget: float = MEMORY_BUDGET,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Trajectory:
    """The optimum on [start, start + horizon], from the problem's initial state.

    Args:
        grid: `Uniform`, `Adaptive`, or the times themselves.
        scheme: "dg1" (second order), "dg0", or the paper's "euler".
        solver: "subspace", "full", or "auto", which falls back from the first to the second.
        rtol: The relative residual that either solver must reach.
        memory_budget: Bytes on each rank for cached spatial solvers.
        petsc_options: Options for the spatial solvers. With "spacetime_" in front they are for
            the full-space Krylov method.
        petsc_options_prefix: The solvers' prefix in PETSc's options database.
    """
    instance_of("problem", problem, Problem, "a Problem")
    with collectively(problem.space.mesh.comm):
        horizon, start = positive_number("horizon", horizon), finite_number("start", start)
        settings = Settings(solver, rtol, memory_budget, petsc_options, petsc_options_prefix)
        choices = checked_grid(grid, horizon, start), scheme_named(scheme)
    model = model_of(problem)
    with closing(Planner(model, *choices, None, settings)) as planner:
        model.prepare(start, horizon)
        return planner.trajectory(planner.plan(start, Start(model, model.initial_state()), horizon))


class Controller:
    """Model predictive control: each `step` solves the problem over the horizon ahead.

    Args:
        horizon: Its length, or "auto" for one on which the applied control does not depend.
        apply: A fixed sampling period. By default the grid's first interval is applied.
        hold: Keep the control constant over the window, and optimise it as such.
        max_window: The longest window. With `Adaptive(tol=...)` the default is a quarter of
            the horizon, and with `Adaptive(nodes)` at most two steps of `Uniform(nodes)`.
        min_window: The shortest window; by default 1e-5 horizons.

    The other arguments are those of `solve`. `close`, or a `with` block, frees the PETSc
    solvers at once.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        horizon: float | Literal["auto"],
        grid: GridChoice,
        scheme: str = "dg1",
        apply: float | None = None,
        hold: bool = False,
        max_window: float | None = None,
        min_window: float | None = None,
        solver: str = "auto",
        rtol: float = RTOL,
        memory_budget: float = MEMORY_BUDGET,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        instance_of("problem", problem, Problem, "a Problem")
        with collectively(problem.space.mesh.comm):
            if isinstance(horizon, str) and horizon != "auto":
                raise ValueError(
                    f'horizon must be a positive number or "auto", but got {horizon!r}.'
                )
            self._horizon = (
                None if isinstance(horizon, str) else positive_number("horizon", horizon)
            )
            settings = Settings(solver, rtol, memory_budget, petsc_options, petsc_options_prefix)
            choices = checked_grid(grid, self._horizon, 0.0), scheme_named(scheme)
            tol = grid.tol if isinstance(grid, Adaptive) else None
            window = Window(apply, hold, max_window, min_window, default_longest(grid))
            if self._horizon is not None and window.least_horizon > self._horizon:
                name = "min_window" if apply is None else "apply"
                raise ValueError(
                    f"{name} = {window.least_horizon:g} must not be longer than horizon = "
                    f"{horizon}."
                )
            if (
                hold
                and apply is not None
                and getattr(grid, "nodes", None) == 2
                and isinstance(grid, Adaptive)
            ):
                raise ValueError(
                    "hold with apply needs a node at the window's end: nodes must be at least 3."
                )
        self._space, self._window = problem.space, window
        self._planner = Planner(model_of(problem), *choices, window, settings)
        self._automatic = AutomaticHorizon(self._planner.optimizer, tol, window)
        self._transfer: Transfer | None = None

    @single_threaded
    def step(self, t: float, state: fem.Function) -> Trajectory:
        """The plan from `state` at time `t`. Apply it until its `apply_until`."""
        planner, model = self._planner, self._planner.model
        with collectively(model.comm):
            time = finite_number("t", t)
            instance_of("state", state, fem.Function, "a dolfinx.fem.Function")
        values = self._measured(state, time)
        model.prepare(time, self._next_horizon)
        start = Start(model, values)
        if self._horizon is not None:
            return planner.trajectory(planner.plan(time, start, self._horizon))
        adapted = self._automatic.plan(
            lambda horizon: planner.plan(time, start, horizon),
            lambda horizon: planner.task(time, start, horizon),
            first=planner.previous_times is None,
        )
        return planner.trajectory(adapted)

    def _measured(self, state: fem.Function, time: float) -> Array:
        values = owned_values(state)
        if anywhere(self._planner.model.comm, ~np.isfinite(values)):
            raise ValueError(f"state is not finite at t = {time:g}.")
        source = state.function_space
        if source is self._space or source == self._space:
            return values
        if self._transfer is None or self._transfer.source is not source:
            self._transfer = Transfer("state", source, self._space)
        return self._transfer(values)

    @property
    def _next_horizon(self) -> float:
        return self._horizon or self._automatic.length

    def _recall(self, times: Array, horizon: float) -> None:
        """Go on from a stored step, whose grid had these times."""
        self._planner.previous_times, self._automatic.length = times, horizon

    def close(self) -> None:
        """Free the cached solvers, on all ranks at once. A further step builds them again."""
        self._planner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
