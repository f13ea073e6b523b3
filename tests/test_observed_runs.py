"""The plant's readings, and closed loops with an observer."""

import numpy as np
import pytest
import ufl
from cases import box, bump, heaters

import mpc_fenicsx as mpc


def sensors_of(problem, noise=0.01):
    y = problem.state
    points = [mpc.Sensor(y, at=x, noise=noise) for x in (0.25, 0.7)]
    return [*points, mpc.Sensor(y * ufl.dx, noise=2 * noise)]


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
