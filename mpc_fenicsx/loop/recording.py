"""What a closed loop keeps of each step, and how it goes on from a stored one."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from mpc_fenicsx.adapt.grids import Adaptive, Uniform
from mpc_fenicsx.discretize.transfer import owned_values
from mpc_fenicsx.loop.controller import Checkpoint, Controller
from mpc_fenicsx.loop.fingerprint import fingerprint
from mpc_fenicsx.loop.observing import instruments_of
from mpc_fenicsx.loop.plant import Outcome, Plant
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.observe.observer import Observer
from mpc_fenicsx.parallel import single_threaded
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.observations import Observed
from mpc_fenicsx.results.recorders import Entry, MemoryRecorder
from mpc_fenicsx.results.run import Record
from mpc_fenicsx.results.storage.keys import mesh_key
from mpc_fenicsx.results.storage.writer import Writer
from mpc_fenicsx.results.trajectory import Trajectory

Recorder = MemoryRecorder | Writer
HORIZON_DIGITS = 12  # The last ones are the round-off of start + horizon - start.


class Output(NamedTuple):
    """The options of `simulate` for a stored run."""

    folder: FilePath
    resume: bool
    overwrite: bool
    paraview_every: int | None


def in_memory(
    plant: Plant, observer: Observer | None, observe: Callable[[], Observed | None]
) -> MemoryRecorder:
    """`observe` takes the first reading."""
    spaces = plant.problem.space, plant.problem.control_space
    instruments = None if observer is None else instruments_of(observer)
    return MemoryRecorder(spaces, plant.time, owned_values(plant.state), instruments, observe())


def on_disk(
    output: Output,
    problem: Problem,
    controller: Controller,
    plant: Plant,
    horizon: float | str,
    until: float,
) -> Writer:
    """If the folder holds a run to resume, controller and plant are moved to its end."""
    start, length, real = plant.time, controller.checkpoint(plant.time).horizon, plant.problem

    @single_threaded
    def identify(until: float, version: int) -> dict[str, Any]:
        parts = fingerprint(problem, [], start, until, length, version)
        theirs = fingerprint(real, plant.settings.disturbances, start, until, length, version)
        return parts | {f"the plant's {name}": value for name, value in theirs.items()}

    spaces, settings = (real.space, real.control_space), _settings(controller, plant, horizon)
    writer = Writer(output.folder, spaces, settings, until, identify, output.paraview_every)
    if last := writer.open(owned_values(plant.state), output.resume, output.overwrite):
        plant.restore(last.record.end, last.state, writer.count)
        controller.restore(Checkpoint(last.next_horizon, last.record.grid, last.actuators))
    return writer


def record_of(
    index: int,
    start: float,
    end: float,
    plan: Trajectory,
    outcome: Outcome,
    controller_seconds: float,
    plant_seconds: float,
    observer_seconds: float,
) -> Record:
    return Record(
        **asdict(plan.statistics),
        index=index,
        start=start,
        end=end,
        cost=outcome.cost,
        state_cost=outcome.state_cost,
        plant_violation=outcome.violation,
        predicted_cost=plan.cost,
        horizon=float(f"{plan.times[-1] - plan.times[0]:.{HORIZON_DIGITS}g}"),
        nodes=len(plan.times),
        controller_seconds=controller_seconds,
        plant_seconds=plant_seconds,
        observer_seconds=observer_seconds,
        grid=plan.times.copy(),
    )


def entry_of(
    record: Record,
    plan: Trajectory,
    outcome: Outcome,
    controller: Controller,
    plant: Plant,
    observed: Observed | None,
) -> Entry:
    bounds, state = plan.details.bounds[0].copy(), owned_values(plant.state)
    begin, end = plan.times[0], record.end + controller.delay
    curves = [curve.applied(begin, end) for curve in plan.details.curves]
    return Entry(
        record,
        outcome.segment,
        bounds,
        curves,
        state,
        controller.checkpoint(record.end).horizon,
        observed,
    )


def _settings(controller: Controller, plant: Plant, horizon: float | str) -> dict[str, Any]:
    """What a resumed run must share with the stored one."""
    grid, scheme, window = controller.settings
    assert window is not None
    described: object
    if isinstance(grid, Adaptive):
        options = asdict(replace(grid, coarse=None))
        described = {"kind": "adaptive", **options, "coarse": grid.coarse and mesh_key(grid.coarse)}
    elif isinstance(grid, Uniform):
        described = {"kind": "uniform", "nodes": grid.nodes}
    else:
        described = grid.tolist()
    return {
        "start": plant.time,
        "horizon": horizon,
        "grid": described,
        "scheme": scheme.name,
        "apply": window.apply,
        "hold": window.hold,
        "max_window": window.longest,
        "min_window": window.shortest,
        "the plant's tol": plant.settings.tol,
        "the plant's scheme": plant.settings.scheme.name,
    }
