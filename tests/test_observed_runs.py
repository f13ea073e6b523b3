"""The plant's readings, and closed loops with an observer."""

import numpy as np
import pytest
from cases import box, bump, constant, heaters, values
from observed_rod import SETTINGS, observed, rod, sensors_of

import mpc_fenicsx as mpc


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
