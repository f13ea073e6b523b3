"""The plant's readings, and closed loops with an observer."""

import csv
import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from cases import WORLD, box, bump, constant, heaters, values
from launching import ROOT, launch
from marks import long, thorough
from observed_rod import DELAYED, RATES, SETTINGS, observed, rod, sensors_of

import mpc_fenicsx as mpc
from mpc_fenicsx.results.storage import folder as files


def test_readings_are_the_state_with_the_stated_noise():
    """The sensors are written on another mesh, and sin(πx) has the mean 2 / π."""
    sensors = sensors_of(heaters(box(1, 40)))
    plant = mpc.Plant(heaters(box(1, 60), initial=bump), seed=3)
    readings = np.array([plant.measure(sensors) for _ in range(400)])
    errors = (readings - [*np.sin(np.pi * np.array([0.25, 0.7])), 2 / np.pi]) / [0.01, 0.01, 0.02]
    assert errors.mean(axis=0) == pytest.approx(0, abs=0.2)
    assert np.cov(errors.T) == pytest.approx(np.eye(3), abs=0.25)


def test_the_noise_follows_from_the_seed_and_the_window():
    problem = heaters(box(1, 8))
    sensors = sensors_of(problem)

    def noise(seed, calls):
        plant = mpc.Plant(problem, seed=seed)
        before = [plant.measure(sensors) for _ in range(calls)]
        plant.advance(0.0, until=0.1)
        return before[0], plant.measure(sensors)

    assert np.array_equal(noise(1, 1), noise(1, 3))
    assert len(np.unique([noise(1, 1), noise(2, 1)])) == 12
    with pytest.raises(ValueError, match="seed must be at least 0"):
        mpc.Plant(problem, seed=-1)
    with pytest.raises(TypeError, match="sensors must be a list"):
        mpc.Plant(problem).measure(sensors[0])


def test_the_loop_is_the_one_that_a_user_could_write():
    parts = observed()
    run = mpc.simulate(**parts, **SETTINGS)
    assert mpc.simulate(**parts, **SETTINGS).unknowns == pytest.approx(run.unknowns, rel=1e-4)
    model, plant, observer = observed().values()
    controller, plan = mpc.Controller(model, horizon=0.4, grid=mpc.Uniform(9)), None
    for number, t in enumerate(run.times):
        if number:
            plan = controller.step(plant.time, observer.state)
            plant.advance(plan)
        readings = plant.measure(observer.sensors)
        observer.update(plant.time, readings, plan)
        assert run.readings[number] == pytest.approx(readings)
        assert run.unknowns[number, 0] == pytest.approx(observer.unknowns[0].constant.value)
        assert run.unknown_spreads[number] == pytest.approx(observer.unknown_spreads)
        assert values(run.estimate(t)) == pytest.approx(values(observer.state))
        assert values(run.spread(t)) == pytest.approx(values(observer.spread))
        assert values(run.state(t)) == pytest.approx(values(plant.state))
    assert run.cost == pytest.approx(plant.cost)
    [value], [spread] = run.unknowns[-1], run.unknown_spreads[-1]
    assert abs(value - 3) < 3 * spread < 0.5
    between = 0.8 * values(run.estimate(0.05)) + 0.2 * values(run.estimate(0.1))
    assert values(run.estimate(0.06)) == pytest.approx(between)
    assert f"21, with no fault\n  unknowns    {value:.5g} ± {spread:.2g}" in repr(run)


def test_what_would_let_the_estimate_into_the_plant_is_refused():
    model, plant, observer = observed().values()
    domain, growth = model.space.mesh, observer.unknowns[0].constant
    bias = constant(domain, 0)
    biased = mpc.Observer(
        model,
        [mpc.Sensor(model.state + bias, at=0.5, noise=1)],
        spread=1,
        unknowns=[mpc.Unknown(bias, spread=1)],
    )
    blow = mpc.Disturbance(0.1, state=lambda x: growth * x[0])
    for changes, message in [
        ({"plant": None}, "the default plant shares"),
        ({"plant": mpc.Plant(rod(domain, growth))}, "that plant shares"),
        ({"plant": mpc.Plant(rod(domain, 4.0, price=growth))}, "that plant shares"),
        ({"plant": mpc.Plant(plant.problem, disturbances=[blow])}, "that plant shares"),
        ({"observer": biased}, r"is in sensors\[0\]"),
        ({"problem": plant.problem}, "of another Problem"),
        ({"start": 0.1}, "observer starts at t = 0, but the run at 0.1"),
        ({"observer": observer.sensors}, "observer must be an Observer"),
    ]:
        arguments = {"problem": model, "plant": plant, "observer": observer} | changes
        with pytest.raises((TypeError, ValueError), match=message):
            mpc.simulate(**arguments, **SETTINGS)
    with pytest.raises(ValueError, match="had no observer, so it has no estimate"):
        mpc.simulate(model, **SETTINGS).estimate(0)


def assert_same(found, expected, tolerance):
    def close(one, two):
        assert one == pytest.approx(two, abs=tolerance * np.abs(two).max())

    close(found.times, expected.times)
    close(found.steps["cost"], expected.steps["cost"])
    assert np.array_equal(found.faults, expected.faults)
    for name in ("readings", "unknowns", "unknown_spreads"):
        close(getattr(found, name), getattr(expected, name))
    for name in ("state", "control", "estimate", "spread"):
        for t in (0, 0.12, found.times[-1]):
            close(*(values(getattr(run, name)(t)) for run in (found, expected)))


def test_a_stored_run_holds_what_the_observer_saw(folder):
    """The last sensor breaks at t = 0.12, and then gives no number."""

    def sensors(problem):
        broken = ufl.conditional(problem.time < 0.12, 1, np.nan) * problem.state
        return [*sensors_of(problem), mpc.Sensor(broken, at=0.5, noise=0.01)]

    run = mpc.simulate(**observed(sensors=sensors), **SETTINGS)
    mpc.simulate(**observed(sensors=sensors), **SETTINGS, output=folder)
    loaded = mpc.load(folder)
    assert "28, with 4 missing (sensors[3])" in repr(loaded)
    assert loaded.readings == pytest.approx(run.readings, nan_ok=True)
    assert loaded.estimate(0).function_space is loaded.state(0).function_space
    assert values(loaded.spread(0.12)) == pytest.approx(values(run.spread(0.12)))
    with (folder / "steps.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["fault3"] for row in rows] == list(run.faults[1:, 3])
    assert [float(row["unknown0"]) for row in rows] == pytest.approx(run.unknowns[1:, 0])
    entries = ElementTree.parse(folder / "estimate.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == list(run.times)
    assert all((folder / entry.get("file")).exists() for entry in entries)
    assert sorted(path.name for path in folder.glob("fields/checkpoint*")) == [
        *(f"checkpoint6-rank{rank}.bin" for rank in range(WORLD.size)),
        "checkpoint6-shared.json",
    ]


@pytest.mark.parametrize("options", [{"field": True}, long(RATES)])
def test_a_run_resumes_whichever_write_fails(options, folder, monkeypatch):
    """A step has six writes on rank 0. The plant has a mesh of its own."""
    parts, settings, persist = observed(18, **options), DELAYED | {"until": 0.4}, files._persist
    expected = mpc.simulate(**parts, **settings)

    def failing(file):
        if WORLD.rank == 0 and not writes.pop():
            file.flush()
            file.truncate(file.tell() - 5)
            raise OSError(28, "No space left on device")
        persist(file)

    def on_step(_):
        monkeypatch.setattr(files, "_persist", failing)

    for count in range(6):
        writes = [False] + [True] * count
        with pytest.raises(OSError, match="No space"):
            mpc.simulate(**parts, **settings, output=folder, resume=True, on_step=on_step)
        monkeypatch.undo()
        assert len(mpc.load(folder).times) == count + 2
    mpc.simulate(**parts, **settings, output=folder, resume=True)
    assert_same(mpc.load(folder), expected, 1e-5)


@pytest.mark.long
def test_a_resume_with_another_observer_or_delay_is_refused(folder):
    def shifted(problem):
        return [*sensors_of(problem)[:2], mpc.Sensor(2 * problem.state * ufl.dx, noise=0.02)]

    parts, settings = observed(), DELAYED | {"until": 0.05, "output": folder, "resume": True}
    mpc.simulate(**parts, **settings)
    for changes, message in [
        (observed(seed=2), "seed was 1 and is now 2"),
        (observed(guess=2.5), r"first guess was \[2.0\] and is now \[2.5\]"),
        (observed(spread=2.0), "the observer's spread was"),
        (observed(sensors=shifted), r"problem. sensors\[2\] differs"),
        (observed() | {"observer": None}, "observer was True and is now False"),
        (observed() | {"delay": 0}, "delay was 0.08"),
    ]:
        with pytest.raises(ValueError, match=message):
            mpc.simulate(**settings | changes)
    # The Constant holds the last estimate, which a new observer takes for its first guess.
    old = parts["observer"]
    parts["observer"] = mpc.Observer(
        old.problem, old.sensors, spread=1.0, drift=0.02, unknowns=old.unknowns
    )
    assert old.unknowns[0].constant.value != 2
    assert len(mpc.simulate(**parts, **settings | {"until": 0.1}).times) == 3


def test_format_3_opens_and_resumes(folder):
    """The folder was written on two ranks, with until=0.1."""
    if WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/format3", folder)
    WORLD.barrier()
    parts = observed(18, **RATES)
    expected = mpc.simulate(**parts, **DELAYED)
    assert mpc.load(folder).unknowns == pytest.approx(expected.unknowns[:3], rel=1e-3)
    assert_same(mpc.simulate(**parts, **DELAYED, output=folder, resume=True), expected, 1e-3)
    for line in (folder / files.JOURNAL).read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


@pytest.mark.launches
@pytest.mark.parametrize(
    "starts",
    [[(1, 6), (3, 0)], *map(thorough, ([(2, 11), (3, 4), (1, 0)], [(2, 0)], [(3, 0)]))],
    ids=str,
)
def test_any_ranks_give_the_same_run_though_killed(starts, folder):
    """Each start has a number of ranks, and the write at which it is killed."""
    for ranks, fatal in starts:
        done = launch(ranks, ROOT / "tests/scripts/observed_run.py", folder, fatal, check=not fatal)
        assert bool(done.returncode) == bool(fatal) == (mpc.load(folder).times[-1] < 0.3)
    assert_same(mpc.load(folder), mpc.simulate(**observed(18, **RATES), **DELAYED), 1e-5)
