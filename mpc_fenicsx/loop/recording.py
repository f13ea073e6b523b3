"""What a closed loop keeps of each step, and how it goes on from a stored one."""

import functools
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.adapt.grids import Adaptive, Uniform
from mpc_fenicsx.discretize.transfer import owned_values
from mpc_fenicsx.loop.controller import Checkpoint, Controller
from mpc_fenicsx.loop.fingerprint import fingerprint, sensors_fingerprint
from mpc_fenicsx.loop.observing import instruments_of
from mpc_fenicsx.loop.plant import Outcome, Plant
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.observe.observer import Checkpoint as ObserverCheckpoint
from mpc_fenicsx.observe.observer import Observer
from mpc_fenicsx.observe.unknowns import Unknowns
from mpc_fenicsx.parallel import single_threaded
from mpc_fenicsx.results.base import FilePath
from mpc_fenicsx.results.observations import Observed
from mpc_fenicsx.results.recorders import Carried, Entry, MemoryRecorder
from mpc_fenicsx.results.run import Record
from mpc_fenicsx.results.storage.identity import Identity
from mpc_fenicsx.results.storage.keys import mesh_key
from mpc_fenicsx.results.storage.writer import Stored, Writer
from mpc_fenicsx.results.trajectory import Trajectory

Recorder = MemoryRecorder | Writer
HORIZON_DIGITS = 12  # The last ones are the round-off of start + horizon - start.
GUESSES = "the unknowns' first guess"
# The fingerprint moves each unknown by about this share of its spread, and so sees which Constants
# they are. It is part of the stored format.
MARK = 1e-3


class Output(NamedTuple):
    """The options of `simulate` for a stored run."""

    folder: FilePath
    resume: bool
    overwrite: bool
    paraview_every: int | None


class Loop(NamedTuple):
    """The parts of a closed loop. `problem` is the model."""

    problem: Problem
    controller: Controller
    plant: Plant
    observer: Observer | None


def in_memory(loop: Loop, observe: Callable[[], Observed | None]) -> MemoryRecorder:
    """`observe` takes the first reading."""
    plant, instruments = loop.plant, instruments_of(loop.observer)
    spaces = plant.problem.space, plant.problem.control_space
    return MemoryRecorder(spaces, plant.time, owned_values(plant.state), instruments, observe())


def on_disk(
    output: Output, loop: Loop, until: float, observe: Callable[[], Observed | None]
) -> Writer:
    """If the folder holds a run to resume, the loop's parts are moved to its end."""
    problem, controller, plant, observer = loop
    spaces = plant.problem.space, plant.problem.control_space
    model = (problem.space, problem.control_space) if observer or controller.delay else None
    writer = Writer(
        output.folder, spaces, model, instruments_of(observer), until, output.paraview_every
    )
    stored = writer.find(output.resume, output.overwrite)
    if observer is not None and stored is not None:
        _take_back_estimates(observer, stored)
    identity = Identity(_settings(loop), functools.partial(_fingerprint, loop))
    if last := writer.open(stored, identity, owned_values(plant.state), observe):
        (belief, committed), record = last.carried, last.record
        plant.restore(record.end, last.state, writer.count)
        controller.restore(Checkpoint(last.next_horizon, record.grid, last.actuators, committed))
        if observer is not None and belief is not None:
            observer.restore(ObserverCheckpoint(*belief))
    return writer


def _take_back_estimates(observer: Observer, stored: Stored) -> None:
    """A new observer may find in its Constants what the stored run has left there."""
    unknowns, lines = Unknowns(observer.unknowns), stored.lines or [{}]
    if unknowns.values.tolist() == lines[-1].get("observed", {}).get("unknowns"):
        unknowns.values = np.array(stored.header["settings"][GUESSES])
        observer.reset()


@single_threaded
def _fingerprint(loop: Loop, until: float, version: int) -> dict[str, Any]:
    """Before the first update of the observer."""
    problem, controller, plant, observer = loop
    start, length = plant.time, controller.checkpoint(plant.time).horizon
    unknowns = Unknowns(observer.unknowns if observer else ())
    offsets = (unknowns.spread + unknowns.drift) / np.sqrt(2 + np.arange(len(unknowns)))
    with unknowns.set_to(unknowns.values + MARK * offsets):
        parts = fingerprint(problem, [], start, until, length, version)
    if observer is not None:
        parts |= sensors_fingerprint(problem, observer.sensors, start, until)
    theirs = fingerprint(plant.problem, plant.settings.disturbances, start, until, length, version)
    return parts | {f"the plant's {name}": value for name, value in theirs.items()}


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
    record: Record, plan: Trajectory, outcome: Outcome, loop: Loop, observed: Observed | None
) -> Entry:
    _, controller, plant, observer = loop
    bounds, state = plan.details.bounds[0].copy(), owned_values(plant.state)
    begin, end = plan.times[0], record.end + controller.delay
    curves = [curve.applied(begin, end) for curve in plan.details.curves]
    checkpoint = controller.checkpoint(record.end)

    @single_threaded
    def carried() -> Carried:
        return Carried(None if observer is None else observer.checkpoint(), checkpoint.committed)

    return Entry(
        record, outcome.segment, bounds, curves, state, checkpoint.horizon, observed, carried
    )


def _settings(loop: Loop) -> dict[str, Any]:
    """What a resumed run must share with the stored one."""
    _, controller, plant, observer = loop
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
    settings = {
        "start": plant.time,
        "horizon": controller.horizon,
        "grid": described,
        "scheme": scheme.name,
        "apply": window.apply,
        "hold": window.hold,
        "max_window": window.longest,
        "min_window": window.shortest,
        "delay": controller.delay,
        "observer": observer is not None,
        "the plant's tol": plant.settings.tol,
        "the plant's scheme": plant.settings.scheme.name,
    }
    if observer is None:
        return settings
    return settings | {
        "the plant's seed": plant.settings.seed,
        "the sensors' noise": [sensor.noise for sensor in observer.sensors],
        "the sensors' at": [sensor.at for sensor in observer.sensors],
        GUESSES: Unknowns(observer.unknowns).values,
        **{f"the observer's {name}": value for name, value in observer.settings.items()},
    }
