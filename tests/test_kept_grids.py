"""Closed loops keep their grid, and estimate no more than they must."""

import gc
import runpy
import weakref

import numpy as np
import pytest
import ufl
from cases import WORLD, blows, box, bump, gauss_points, heaters, layer, owned, unstable
from launching import ROOT
from marks import long, thorough
from test_nonlinear import reacting

import mpc_fenicsx as mpc
from mpc_fenicsx.adapt.refinement import Refiner

HORIZON, APPLY = 0.5, 0.05


def pulse(t):
    """It lies beyond the first horizons, and passes through every part of the later ones."""
    return ufl.conditional(ufl.And(t > 0.609, t < 0.617), 30.0, 1.0)


def spike(t):
    """It starts on a node of some grids, and has no jump."""
    return mpc.tabulated(t, [0, 0.6, 0.604, 0.608, 9], [1, 1, 60, 1, 1])


def growing(t, x):
    """No single step changes much, but the last needs a far finer grid than the first."""
    return bump(x) * (1 + 1e-3 * ufl.exp(8 * t) * ufl.sin(150 * t))


PROBLEMS = {
    "pulse": lambda: unstable(box(1, 12), target=lambda t, x: pulse(t) * bump(x)),
    "growing ripple": lambda: unstable(box(1, 12), target=growing),
    "layer": lambda: layer(cells=8),
    "bounded heaters": lambda: heaters(box(1, 12), target=pulse, control_bounds=(0, 8)),
    "a spike on those": lambda: heaters(box(1, 12), target=spike, control_bounds=(0, 8)),
    "nonlinear": lambda: reacting(box(1, 12)),
}


@pytest.fixture
def comparisons(monkeypatch):
    """The times at which a grid was compared with its bisection."""
    times, adapt = [], Refiner.adapt

    def counted(self, problem, *arguments):
        times.append(problem.time)
        return adapt(self, problem, *arguments)

    monkeypatch.setattr(Refiner, "adapt", counted)
    return times


def window_error(plan, optimum):
    """Relative to the size over the window, or over the horizon if that is larger."""
    times, weights = gauss_points(optimum.times)
    inside, found = weights * (times < plan.apply_until) / APPLY, []
    for field in ("state", "control"):
        exact = np.array([owned(getattr(optimum, field)(t)) for t in times])
        ours = np.array([owned(getattr(plan, field)(t)) for t in times[inside > 0]])
        error = WORLD.allreduce(inside[inside > 0] @ np.sum((ours - exact[inside > 0]) ** 2, 1))
        squares = WORLD.allreduce(np.sum(exact**2, axis=1))
        size = max(inside @ squares, weights @ squares / HORIZON, 1e-12)  # All may be switched off.
        found.append(np.sqrt(error / size))
    return max(found)


def window_errors(problem, tol, until, **plant):
    """Of each plan, against the optimum from the same state on a far finer grid."""
    plant, errors = mpc.Plant(problem, **plant), []
    settings = {"horizon": HORIZON, "apply": APPLY}
    with mpc.Controller(problem, grid=mpc.Adaptive(tol=tol), **settings) as controller:
        while plant.time < until - 1e-9:
            plan = controller.step(plant.time, plant.state)
            offsets = np.union1d(plan.times - plant.time, np.arange(1, 60) * HORIZON / 60.01)
            finer = np.interp(np.arange(2 * len(offsets) - 1) / 2, np.arange(len(offsets)), offsets)
            with mpc.Controller(problem, grid=finer, **settings) as reference:
                optimum = reference.step(plant.time, plant.state)
            errors.append(window_error(plan, optimum))
            assert plan.statistics.estimate <= tol
            plant.advance(plan)
    return np.array(errors)


@pytest.mark.parametrize("tol", [1e-2, thorough(1e-3)])
@pytest.mark.parametrize("name", [thorough(n) if n == "nonlinear" else n for n in PROBLEMS])
@pytest.mark.long
def test_every_window_meets_the_tolerance(name, tol):
    errors = window_errors(PROBLEMS[name](), tol, 0.75)
    assert tol / 100 < errors.max() < 2 * tol


@pytest.mark.long
def test_the_window_after_a_disturbance_meets_the_tolerance():
    plant = {"start": 3.2, "disturbances": blows(duration=0.02)[:1]}
    assert 1e-4 < window_errors(unstable(box(1, 30)), 1e-3, 3.7, **plant).max() < 2e-3


@pytest.mark.parametrize(("bounds", "most"), [(None, 3), long((0, 5), 8)])
def test_a_quiet_loop_keeps_its_grid_and_seldom_compares(bounds, most, comparisons):
    problem = heaters(box(1, 12), control_bounds=bounds)
    run = mpc.simulate(problem, horizon=HORIZON, until=2, grid=mpc.Adaptive(tol=1e-2), apply=APPLY)
    assert 1 <= len(comparisons) <= most
    assert len({tuple(np.round(grid - grid[0], 9)) for grid in run.steps["grid"][10:]}) == 1


def test_the_rows_of_a_forecast_get_no_nodes_of_their_own():
    def forecast(t):
        times = np.arange(0, 1, 0.002)
        return mpc.tabulated(t, times, 1 + 0.1 * np.sin(7 * times), hold=True)

    problem = heaters(box(1, 12), target=forecast, control_bounds=(0, 8))
    grid = mpc.Adaptive(tol=1e-2)
    run = mpc.simulate(problem, horizon=HORIZON, until=0.1, grid=grid, apply=APPLY)
    assert max(map(len, run.steps["grid"])) < 50


@pytest.mark.parametrize("cap", [3, long(4), long(7)])
@pytest.mark.filterwarnings("ignore:tol = .* was not met")
def test_pulses_get_no_nodes_beyond_the_cap(cap):
    problem, grid = PROBLEMS["bounded heaters"](), mpc.Adaptive(cap, tol=1e-2)
    run = mpc.simulate(problem, horizon=HORIZON, start=0.5, until=0.7, grid=grid, apply=APPLY)
    assert max(map(len, run.steps["grid"])) == cap


@pytest.mark.parametrize("grid", [mpc.Adaptive(12), mpc.Adaptive(tol=1e-2)])
def test_closing_lets_go_of_the_actuators_basis(grid):
    problem = heaters(box(1, 12), control_bounds=(0, 8))
    controller = mpc.Controller(problem, horizon=HORIZON, grid=grid, apply=APPLY)
    for time in range(5):
        plan = controller.step(time, mpc.Plant(problem).state)
    basis = weakref.ref(next(iter(plan.details.segment.state.values.parts)))
    del plan
    controller.close()
    gc.collect()
    assert basis() is None


def test_a_late_plan_with_a_tolerance_has_the_usual_shortest_window():
    problem = reacting(box(1, 12))
    grid, state = mpc.Adaptive(tol=1e-3), mpc.Plant(problem).state
    with mpc.Controller(problem, horizon=HORIZON, grid=grid, deadline=1e-9) as controller:
        plan = controller.step(0, state)
    assert plan.statistics.status == "late"
    assert plan.apply_until >= HORIZON / 64


@pytest.mark.long
def test_windows_do_not_collapse_behind_a_boundary_layer():
    settings = {"horizon": 0.5, "until": 0.4, "grid": mpc.Adaptive(tol=1e-2)}
    problem = runpy.run_path(str(ROOT / "demos" / "classics.py"))["chafee_infante"](20)
    free, fixed = (mpc.simulate(problem, apply=apply, **settings) for apply in (None, 0.025))
    assert len(free.times) <= len(fixed.times)
    assert free.cost == pytest.approx(fixed.cost, rel=1e-2)


def test_few_nodes_are_spent_on_the_end_of_the_horizon():
    run = mpc.simulate(unstable(box(1, 30)), horizon=HORIZON, until=0.6, grid=mpc.Adaptive(20))
    for grid in run.steps["grid"]:
        assert len(grid) == 20
        assert np.sum(grid > grid[0] + 0.76 * HORIZON) <= 3
