"""The plant, its disturbances, the data's sampling, and the bounds in a closed loop."""

import copy

import numpy as np
import pandas
import pytest
import ufl
from cases import WORLD, box, bump, constant, heaters, unstable, values
from catalogue import Symbols
from dolfinx import fem
from marks import long
from scipy import special
from test_nonlinear import reacting

import mpc_fenicsx as mpc

IDLE = {"control_bounds": (0, 0)}
COARSE = {"horizon": 1.0, "grid": mpc.Uniform(3)}


def decay_rate(cells):
    """Of sin(πx) with linear elements, for ν = 1."""
    return 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))


def peak(function):
    return values(function)[len(values(function)) // 2]


def uncontrolled(**data):
    return mpc.heat(box(1, 8), alpha=1e30, **data)


@pytest.mark.parametrize(
    ("scheme", "tol"), [("dg1", 1e-3), long("dg1", 1e-7), long("euler", 1e-3), long("dg0", 1e-3)]
)
def test_plant_meets_its_tolerance(scheme, tol):
    problem, rate = uncontrolled(nu=0.3, initial=bump), 0.3 * decay_rate(8)
    run = mpc.simulate(
        problem, **COARSE, until=0.7, plant=mpc.Plant(problem, tol=tol, scheme=scheme)
    )
    for t in (0.5, 0.7):
        assert peak(run.state(t)) == pytest.approx(np.exp(-rate * t), abs=2 * tol)
    squared_norm = (2 + np.cos(np.pi / 8)) / 6
    assert run.cost == pytest.approx(
        squared_norm * -np.expm1(-1.4 * rate) / (4 * rate), rel=5 * tol
    )


@pytest.mark.parametrize("at", [0.0, 0.2, 0.5])
def test_disturbance_acts_when_it_is_due(at):
    problem = uncontrolled(nu=0.0)
    shape = fem.Function(problem.space)
    shape.interpolate(lambda x: np.sin(np.pi * x[0]))
    blow = mpc.Disturbance(at, state=shape, source=lambda t, x: 2 * t * shape, duration=0.4)
    run = mpc.simulate(problem, **COARSE, until=1, plant=mpc.Plant(problem, disturbances=[blow]))
    assert peak(run.state(at)) == 0
    assert peak(run.state(at + 0.1)) == pytest.approx(1 + (at + 0.1) ** 2 - at**2)
    assert peak(run.state(1)) == pytest.approx(1 + (at + 0.4) ** 2 - at**2)


PULSES = {
    "box": (lambda t, at: ufl.conditional(abs(t - at) < 5e-4, 1e3, 0), 1.0),
    "tent": (lambda t, at: ufl.max_value(0, 2e3 - 4e6 * abs(t - at)), 1.0),
    "bell": (lambda t, at: 1e4 * ufl.exp(-(((t - at) / 1e-4) ** 2)), np.sqrt(np.pi)),
}


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("name", PULSES)
@pytest.mark.long
def test_a_narrow_pulse_is_found_wherever_it_is(name, moving):
    rod, (pulse, area) = box(1, 8), PULSES[name]
    at = constant(rod, 0)

    def source(t, x):
        """If it moves, then too little to matter, but it is no product a(t) b(x)."""
        return pulse(t + 1e-13 * x[0] if moving else t, at)

    problem = mpc.heat(rod, alpha=1e30, nu=0.0, source=source)
    steady = peak(mpc.solve(uncontrolled(nu=0.0, source=1.0), **COARSE).state(1))
    for at.value in np.random.default_rng(3).uniform(0.01, 0.99, 4):
        assert peak(mpc.solve(problem, **COARSE).state(1)) == pytest.approx(area * steady, rel=1e-3)


@pytest.mark.parametrize("moving", [False, True])
def test_breakpoints_reveal_a_pulse_that_is_too_short_to_be_found(moving):
    s, (start, end) = Symbols(WORLD, control=0.0), (0.3771, 0.3771 + 2e-6)
    t = s.t + 1e-20 * s.x[0] if moving else s.t
    pulse = ufl.conditional((t - start) * (t - end) < 0, 1 / (end - start), 0)
    forms = s.diffusion - (pulse + s.u) * s.v * ufl.dx, (s.y**2 + s.u**2) * ufl.dx
    blind, told = (s.problem(*forms, **IDLE, breakpoints=given) for given in ([], [start, end]))
    assert peak(mpc.solve(blind, **COARSE).state(1)) == 0
    assert peak(mpc.solve(told, **COARSE).state(1)) == pytest.approx(1, rel=1e-6)
    assert {start, end} <= set(mpc.solve(told, horizon=1, grid=mpc.Adaptive(8)).times)
    assert peak(mpc.simulate(told, **COARSE, until=0.5).state(0.5)) == pytest.approx(1, rel=1e-6)


def test_a_moving_source_deposits_the_right_heat():
    problem = mpc.heat(
        box(1, 100),
        alpha=1e30,
        nu=0.0,
        degree=2,
        source=lambda t, x: ufl.exp(-(((x[0] - t) / 0.05) ** 2)),
    )
    run = mpc.simulate(problem, **COARSE, until=0.52)
    expected = 0.05 * np.sqrt(np.pi) / 2 * (1 + special.erf(0.02 / 0.05))
    assert peak(run.state(0.52)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.long
def test_a_long_table_is_integrated_exactly(hold):
    times, rates = np.linspace(0, 1, 401), np.random.default_rng(0).random(401)
    problem = uncontrolled(nu=0.0, source=lambda t, x: mpc.tabulated(t, times, rates, hold))
    steady = peak(mpc.solve(uncontrolled(nu=0.0, source=1.0), **COARSE).state(1))
    mean = rates[:-1].mean() if hold else (rates[:-1] + rates[1:]).mean() / 2
    assert peak(mpc.solve(problem, **COARSE).state(1)) == pytest.approx(mean * steady, rel=1e-8)


def test_simulate_is_the_visible_loop():
    problem, settings = heaters(box(1, 12)), {"horizon": 0.4, "grid": mpc.Adaptive(8)}
    controller, plant = mpc.Controller(problem, **settings), mpc.Plant(problem)
    outcomes = [plant.advance(controller.step(plant.time, plant.state)) for _ in range(5)]
    run = mpc.simulate(problem, **settings, until=plant.time)
    table = pandas.DataFrame(run.steps)
    assert run.cost == pytest.approx(plant.cost, rel=1e-9) == table["cost"].sum()
    assert [outcome.state_cost for outcome in outcomes] == pytest.approx(list(table["state_cost"]))
    assert "steps       5" in str(run)


def test_a_plant_goes_on_from_a_state_that_it_is_reset_to():
    problem = unstable(box(1, 12), target=lambda t, x: ufl.sin(9 * t))
    plant, plan = mpc.Plant(problem), mpc.solve(problem, **COARSE)
    plant.advance(plan, 0.2)
    middle, second = plant.state, plant.advance(plan, 0.5).cost
    end = values(plant.state)
    plant.reset(0.2, middle)
    plant.advance(plan, 0.5)
    assert plant.cost == pytest.approx(second)
    assert values(plant.state) == pytest.approx(end)
    plant.reset()
    assert (plant.time, plant.cost, values(plant.state).any()) == (0, 0, False)
    with pytest.raises(ValueError, match="plant's own state space"):
        plant.reset(0, mpc.Plant(unstable(box(1, 5))).state)


def test_a_plant_leaves_no_trace_in_the_controllers_plan():
    """Not even in its last bits, as it would through the panels of a shared timeline."""

    def plan(disturbed):
        problem = unstable(box(1, 12), target=lambda t, x: ufl.sin(9 * (t - x[0])))
        controller = mpc.Controller(problem, horizon=0.4, grid=mpc.Adaptive(8))
        if disturbed:
            blow = mpc.Disturbance(0.1, source=lambda t, x: ufl.sin(300 * t), duration=0.2)
            plant = mpc.Plant(problem, disturbances=[blow])
            mpc.simulate(problem, **COARSE, until=0.15, plant=plant)
        return controller.step(0, fem.Function(problem.space))

    assert plan(disturbed=True).cost == plan(disturbed=False).cost


def test_a_copy_of_a_problem_may_be_given_another_cost():
    problem = unstable(box(1, 12))
    before, doubled = mpc.solve(problem, **COARSE).cost, copy.copy(problem)
    doubled.cost = 2 * problem.cost
    assert mpc.solve(doubled, **COARSE).cost == pytest.approx(2 * before)


@pytest.mark.parametrize("build", [unstable, heaters])
def test_plant_on_another_mesh_and_with_other_coefficients(build):
    settings = {"horizon": 0.4, "until": 0.3, "grid": mpc.Uniform(9)}
    fine, coarse = build(box(2, 16)), build(box(2, 10))
    matched = mpc.simulate(fine, **settings)
    remeshed = mpc.simulate(coarse, **settings, plant=mpc.Plant(fine))
    detuned = mpc.simulate(fine, **settings, plant=mpc.Plant(build(box(2, 16), nu=0.2)))
    assert remeshed.state(0.3).function_space is fine.space
    assert remeshed.cost == pytest.approx(matched.cost, rel=0.1)
    assert detuned.cost > 1.05 * matched.cost


@pytest.mark.parametrize("build", [unstable, heaters])
@pytest.mark.parametrize("scheme", ["dg1", "euler"])
@pytest.mark.long
def test_control_bounds_hold_at_all_times(build, scheme):
    def upper(t, x, y=None):
        return 4 + 3 * ufl.sin(20 * t)

    bounds = (0.5, upper) if build is unstable else lambda t, x, y: (0.5, upper(t, x))
    problem = build(box(1, 12), control_bounds=bounds)
    run = mpc.simulate(problem, horizon=0.4, until=0.3, grid=mpc.Adaptive(10), scheme=scheme)
    times = np.linspace(0, 0.3, 200)
    controls = np.array([values(run.control(t)) for t in times])
    room = 4 + 3 * np.sin(20 * times) - controls.max(axis=1)
    assert controls.min() >= 0.5 - 1e-14
    assert -1e-14 <= room.min() < 0.3


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize("build", [unstable, heaters])
@pytest.mark.long
def test_state_bounds_that_cannot_be_met_are_reported(build, solver):
    problem = build(
        box(1, 12),
        mu=0.0,
        initial=lambda x: 2 * bump(x),
        control_bounds=(-5, 50),
        state_bounds=(None, 0.8),
    )
    run = mpc.simulate(problem, horizon=0.4, until=0.6, grid=mpc.Uniform(7), solver=solver)
    assert run.steps["violation"][0] > 0.5
    assert run.steps["violation"][-1] < 1e-2
    assert values(run.control(0.01)).min() == pytest.approx(-5)
    assert "passes them by" in str(run)


@pytest.mark.parametrize("build", [unstable, heaters, reacting])
@pytest.mark.long
def test_bounds_of_zero_switch_the_control_off(build):
    run = mpc.simulate(build(box(2, 12), **IDLE), horizon=0.4, until=0.1, grid=mpc.Adaptive(6))
    assert not values(run.control(0.05)).any()


@pytest.mark.parametrize(
    "limits",
    [
        {"control_bounds": (-20, 60)},
        {"control_bounds": (-20, 60), "alpha": 1e-6},
        {"state_bounds": (None, 4)},
    ],
)
@pytest.mark.long
def test_active_set_iterations_hardly_grow_with_the_mesh(limits):
    counts = [
        mpc.solve(
            unstable(box(1, cells), **limits), horizon=0.5, grid=mpc.Uniform(8)
        ).statistics.active_set_iterations
        for cells in (25, 50, 100)
    ]
    assert max(counts) <= 1.5 * counts[0] + 2


@pytest.mark.parametrize(
    "penalty",
    [
        long(lambda s: (s.u - 2 - s.t) ** 2),
        long(lambda s: (s.u - 2 * s.y) ** 2),
        lambda s: s.u**2 + (s.u - 1) ** 4,
    ],
)
def test_state_cost_holds_no_part_of_a_term_with_the_control(penalty):
    """The control is pinned, so y = t and the tracking terms integrate to 1/3 + 1/5."""
    s = Symbols(WORLD, control=0.0)
    cost = (2 * s.y**2 + 2 * s.y**4 + penalty(s)) / 2 * ufl.dx
    problem = s.problem(s.diffusion - s.u * s.v * ufl.dx, cost, control_bounds=(1, 1))
    run = mpc.simulate(problem, horizon=1, until=1, grid=mpc.Uniform(21))
    assert run.steps["state_cost"].sum() == pytest.approx(1 / 3 + 1 / 5, rel=1e-5)


def test_the_plants_own_excess_over_its_bounds_is_reported():
    problem = heaters(box(1, 12), state_bounds=(None, 0.5))
    plant = mpc.Plant(heaters(box(1, 12), mu=2.0, state_bounds=(None, 0.5)))
    run = mpc.simulate(problem, horizon=0.5, until=0.3, grid=mpc.Uniform(6), plant=plant)
    seen = max(values(run.state(t)).max() for t in np.linspace(0, 0.3, 61)) - 0.5
    assert run.steps["plant_violation"].max() == pytest.approx(seen, rel=0.02)
    assert seen > 0.01 and "its state passes the bounds" in str(run)
