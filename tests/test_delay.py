"""delay=, against loops without one."""

import copy

import numpy as np
import pytest
from cases import box, values
from marks import long, thorough
from observed_rod import RATES, observed, rod

import mpc_fenicsx as mpc

SETTINGS = {"horizon": 0.4, "grid": mpc.Uniform(9)}


@pytest.mark.parametrize(
    ("delay", "options", "settings"),
    [
        (0.02, RATES, {"hold": True}),
        long(0.05, RATES, {"scheme": "dg0"}),
        (0.13, RATES, {"apply": 0.08}),
        (0.13, {"field": True}, {}),
        thorough(0.5, {}, {"grid": mpc.Adaptive(8)}),
        long(1e-13, RATES, {"scheme": "dg0"}),
    ],
)
def test_a_perfect_model_gives_the_undelayed_loop_from_the_gaps_end(delay, options, settings):
    problem, settings = rod(box(1, 12), 2.0, 2.0, **options), SETTINGS | settings
    plant, later, until = mpc.Plant(problem), copy.copy(problem), delay + 0.24
    plant.advance(options.get("initial_control", 0.0), until=delay)
    later.initial = plant.state
    expected = mpc.simulate(later, **settings, start=delay, until=until)
    run = mpc.simulate(problem, **settings, delay=delay, until=until)
    assert run.cost == pytest.approx(plant.cost + expected.cost, rel=1e-4)
    assert run.times[:3] == pytest.approx(expected.times[:3] - delay)
    assert run.steps["horizon"] == pytest.approx(0.4)
    for t in delay + np.array([0.011, 0.077, 0.16, 0.231]):
        for field in ("state", "control"):
            one, two = (values(getattr(result, field)(t)) for result in (run, expected))
            assert one == pytest.approx(two, abs=1e-3 * np.abs(two).max())


@pytest.mark.long
def test_a_rod_is_held_from_sensors_that_a_controller_blind_to_the_delay_loses():
    settings, delay, until = SETTINGS | {"hold": True, "apply": 0.1}, 0.3, 2.0
    parts = observed(price=1e-3)
    run = mpc.simulate(**parts, **settings, delay=delay, until=until)
    plant, sent = mpc.Plant(parts["plant"].problem), [0.0] * 3
    blind = mpc.Controller(plant.problem, **settings)
    for t in np.arange(20) / 10:
        sent.append(blind.step(t, plant.state).control(t))
        plant.advance(sent.pop(0), until=t + 0.1)
    # The unstable mode starts at 2. The next one, which the actuator stirs, decays by itself.
    mode = np.sin(np.linspace(0, np.pi, 13)) / 6
    assert abs(mode @ values(run.state(until))) < 0.2
    assert abs(mode @ values(plant.state)) > 20
    assert run.unknowns[-1] == pytest.approx(3, rel=0.02)


def test_a_plan_carries_what_was_sent_before_it():
    problem = rod(box(1, 12), 2.0, 2.0)
    plant, controller = mpc.Plant(problem), mpc.Controller(problem, **SETTINGS, delay=0.08)
    controller.step(0.0, plant.state)
    first = controller.step(0.0, plant.state, control=3.0)  # It replaces the one before.
    assert [first.times[0], first.apply_until] == pytest.approx([0.08, 0.13])
    plant.advance(first)
    assert plant.time == pytest.approx(0.05)
    with pytest.raises(ValueError, match="an earlier plan begins at 0.08"):
        controller.step(plant.time, plant.state, control=1.0)
    second = controller.step(plant.time, plant.state)
    assert second.control(0.06) == pytest.approx(3.0)
    assert second.control(0.1) == pytest.approx(first.control(0.1))
    plant.advance(second, until=0.13)
    assert values(plant.state) == pytest.approx(values(second.state(0.13)), rel=1e-4)
    with pytest.raises(ValueError, match="delay must be zero or positive"):
        mpc.Controller(problem, **SETTINGS, delay=-0.1)


def test_a_prediction_that_fails_is_left_to_on_failure(monkeypatch):
    def fail(*_):
        raise mpc.SolverError("It blew up.")

    problem = rod(box(1, 12), 2.0, 2.0)
    state = mpc.Plant(problem).state
    strict, lenient = (
        mpc.Controller(problem, **SETTINGS, delay=0.08, on_failure=choice)
        for choice in ("raise", "continue")
    )
    first = lenient.step(0.0, state)
    monkeypatch.setattr("mpc_fenicsx.optimize.integrator.Integrator.steps", fail)
    with pytest.raises(mpc.SolverError, match="across the delay after t = 0, failed. It blew up"):
        strict.step(0.0, state)
    rest = lenient.step(0.05, state)
    assert (rest.statistics.status, rest.times[0]) == ("stalled", pytest.approx(0.13))
    for t in (0.1, 0.15):
        assert rest.control(t) == pytest.approx(first.control(t))
