"""The closed loop: the paper's Algorithm 1."""

import time as clock
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from mpc_fenicsx.adapt.grids import Adaptive, Uniform
from mpc_fenicsx.errors import SolverError, finite_number, instance_of, whole_number
from mpc_fenicsx.loop.controller import Controller, GridChoice
from mpc_fenicsx.loop.fingerprint import fingerprint
from mpc_fenicsx.loop.plant import Plant
from mpc_fenicsx.loop.progress import Progress
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import collectively, largest, single_threaded
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.recorders import Entry, Memory
from mpc_fenicsx.results.run import Record, Run
from mpc_fenicsx.results.storage.keys import mesh_key
from mpc_fenicsx.results.storage.writer import Writer
from mpc_fenicsx.results.trajectory import Trajectory

MOST_STEPS = 10_000_000


@dataclass(frozen=True)
class Step(Record):
    """What `on_step` is given: a row of `Run.steps`, the `plan`, and the plant's new `state`."""

    plan: Trajectory
    state: fem.Function


def simulate(
    problem: Problem,
    *,
    horizon: float | Literal["auto"],
    until: float,
    grid: GridChoice,
    scheme: str = "dg1",
    apply: float | None = None,
    plant: Plant | None = None,
    output: FilePath | None = None,
    resume: bool = False,
    on_step: Callable[[Step], object] | None = None,
    start: float = 0.0,
    overwrite: bool = False,
    paraview_every: int | None = 1,
    progress: bool | None = None,
    **options: Any,
) -> Run:
    """Control a plant from `start` to exactly `until`.

    Args:
        plant: By default `Plant(problem)`. It starts from its problem's initial state.
        output: A folder for the results, which is written as the run goes. `load` reads it.
        resume: Go on with the run in `output`, if it holds one.
        on_step: Called on every rank after each step is done and saved.
        overwrite: Replace a run that `output` already holds.
        paraview_every: Write the ParaView files at every so many steps, or with None never.
        progress: Whether to show a bar. By default it is shown on a terminal.
        options: The further arguments of `Controller`.
    """
    _refuse_misplaced(options)
    controller = Controller(
        problem, horizon=horizon, grid=grid, scheme=scheme, apply=apply, **options
    )
    comm = problem.space.mesh.comm
    with collectively(comm):
        start, until = finite_number("start", start), finite_number("until", until)
        _check(controller, start, until, plant, on_step)
        if output is None and (resume or overwrite):
            raise ValueError("resume and overwrite need output, the folder of the run.")
        if resume and overwrite:
            raise ValueError("resume=True and overwrite=True exclude each other.")
        if paraview_every is not None:
            whole_number("paraview_every", paraview_every, 1, MOST_STEPS)
    if plant is None:
        shared = ("solver", "memory_budget", "petsc_options", "petsc_options_prefix")
        plant = Plant(problem, **{name: options[name] for name in shared if name in options})
    plant._restart(start)
    spaces = plant._problem.space, plant._problem.control_space
    recorder: Memory | Writer = Memory(spaces, start, plant._state)
    if output is not None:
        settings = _settings(controller, plant, horizon, start)
        length = controller._next_horizon

        def identify(until: float) -> dict[str, Any]:
            parts = fingerprint(problem, [], start, until, length)
            theirs = fingerprint(plant._problem, plant._events, start, until, length)
            return parts | {f"the plant's {name}": value for name, value in theirs.items()}

        recorder = Writer(
            output, spaces, settings, until, single_threaded(identify), paraview_every
        )
        if stored := recorder.open(plant._state, resume, overwrite):
            plant._restart(stored.record.end, stored.state)
            controller._recall(stored.record.grid, stored.next_horizon)

    with (
        controller,
        closing(plant),
        closing(Progress(comm, plant.time, until, progress)) as display,
    ):
        state = plant.state
        while plant.time < until:
            if recorder.count >= MOST_STEPS:
                raise SolverError(
                    f"The loop passed the limit of {MOST_STEPS} steps at t = {plant.time:g}."
                )
            plan, entry = _step(controller, plant, state, until, recorder.count)
            recorder.add(entry)
            display.report(entry.record)
            state = plant.state
            if on_step is not None:
                step = Step(**vars(entry.record), plan=plan, state=plant.state)
                with collectively(comm):
                    on_step(step)
    return recorder.result()


def _step(
    controller: Controller, plant: Plant, state: fem.Function, until: float, index: int
) -> tuple[Trajectory, Entry]:
    start, began = plant.time, clock.perf_counter()
    plan = controller.step(start, state)
    planned = clock.perf_counter()
    # Round-off in the sum of the windows must not leave a sliver of a last step.
    margin = min(
        1e-9 * (plan.times[-1] - start) + 1e-12 * abs(until), 1e-3 * (plan.apply_until - start)
    )
    end = until if plan.apply_until > until - margin else plan.apply_until
    passage = plant._advance(plan, end)
    comm = state.function_space.mesh.comm
    record = Record(
        **asdict(plan.statistics),
        index=index,
        start=start,
        end=end,
        cost=passage.cost,
        state_cost=passage.state_cost,
        plant_violation=passage.violation,
        predicted_cost=plan.cost,
        horizon=float(f"{plan.times[-1] - start:.12g}"),
        nodes=len(plan.times),
        controller_seconds=largest(comm, planned - began),
        plant_seconds=largest(comm, clock.perf_counter() - planned),
        grid=plan.times.copy(),
    )
    return plan, Entry(
        record,
        passage.course,
        plan._details.bounds[0].copy(),
        plant._state,
        controller._next_horizon,
    )


def _refuse_misplaced(options: dict[str, Any]) -> None:
    places = {
        "tol": "grid=Adaptive(tol=...)",
        "nodes": "grid=Adaptive(nodes)",
        "estimator": "grid=Adaptive(nodes, estimator=...)",
        "disturbances": "plant=Plant(problem, disturbances=...)",
        "initial": "Problem(initial=...)",
    }
    for name, place in places.items():
        if name in options:
            raise TypeError(f"simulate has no argument {name!r}. Write {place}.")


def _check(
    controller: Controller, start: float, until: float, plant: object, on_step: object
) -> None:
    if until <= start:
        raise ValueError(f"until must be later than start = {start:g}, but got {until:g}.")
    if plant is not None:
        instance_of("plant", plant, Plant, "a Plant, such as Plant(problem)")
    if on_step is not None and not callable(on_step):
        raise TypeError(f"on_step must be callable, but got {type(on_step).__name__}.")
    grid, window, horizon = controller._planner.grid, controller._window, controller._horizon
    longest = window.apply or window.longest or np.inf
    if horizon is not None:
        offsets = np.linspace(0, horizon, grid.nodes) if isinstance(grid, Uniform) else grid
        longest = window.limit(horizon) if isinstance(offsets, Adaptive) else window.length(offsets)
    if (until - start) / longest > MOST_STEPS:
        raise ValueError(
            f"until = {until:g} needs at least {(until - start) / longest:.3g} steps of "
            f"{longest:g}, above the limit of {MOST_STEPS}."
        )


def _settings(
    controller: Controller, plant: Plant, horizon: float | str, start: float
) -> dict[str, Any]:
    """What a resumed run must share with the stored one."""
    grid: Any = controller._planner.grid
    if isinstance(grid, Adaptive):
        grid = (
            {"kind": "adaptive"}
            | asdict(replace(grid, coarse=None))
            | {"coarse": grid.coarse and mesh_key(grid.coarse)}
        )
    else:
        grid = (
            {"kind": "uniform", "nodes": grid.nodes} if isinstance(grid, Uniform) else grid.tolist()
        )
    window = controller._window
    return {
        "start": start,
        "horizon": horizon,
        "grid": grid,
        "scheme": controller._planner.scheme.name,
        "apply": window.apply,
        "hold": window.hold,
        "max_window": window.longest,
        "min_window": window.shortest,
        "the plant's tol": plant._tol,
        "the plant's scheme": plant._scheme.name,
    }
