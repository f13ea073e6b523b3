"""Adaptive(tol=...), horizon="auto" and the application window."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, blows, box, bump, constant, distances, heaters, layer, unstable, values
from catalogue import Symbols
from dolfinx import fem
from marks import long, thorough
from references import exact_law_cost, quadratic_program
from test_convergence import curved, exact_in_space
from test_nonlinear import reacting

import mpc_fenicsx as mpc
from mpc_fenicsx.adapt import stopping
from mpc_fenicsx.optimize.surrogate import Surrogate


def jump(t):
    return ufl.conditional(t < 0.37, 0.2, 1.0)


PROBLEMS = {
    "smooth": lambda: exact_in_space(1).problem,
    "layer": lambda: layer(cells=8),
    "jump": lambda: unstable(box(1, 12), target=lambda t, x: jump(t) * bump(x)),
    "bounded actuators": lambda: heaters(box(1, 12), target=jump, control_bounds=(0, 5)),
    "bounded field": lambda: curved(6, bounds=(-0.6, 1)).problem,
    "nonlinear": lambda: curved(6, cubic=True).problem,
}


@functools.cache
def solved(name):
    """The results for three tolerances, and the optimum on a far finer grid."""
    problem = PROBLEMS[name]()
    results = [mpc.solve(problem, horizon=1, grid=mpc.Adaptive(tol=10.0**-k)) for k in (2, 3, 4)]
    times = results[-1].times
    finer = np.interp(np.arange(3 * len(times) - 2) / 3, np.arange(len(times)), times)
    return results, mpc.solve(problem, horizon=1, grid=finer)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long
def test_true_error_is_near_the_tolerance(name):
    results, optimum = solved(name)
    for result, tol in zip(results, (1e-2, 1e-3, 1e-4), strict=True):
        error = distances(result, optimum).max()
        assert tol / 20 < error < 2 * tol
        assert result.statistics.estimate == pytest.approx(error, rel=0.6)
    assert len(results[2].times) < 11 * len(results[0].times)


@pytest.mark.parametrize("scheme", ["dg1", "dg0", "euler"])
@pytest.mark.long
def test_error_against_an_exact_optimum(scheme):
    case, tol = exact_in_space(1), 1e-2
    result = mpc.solve(case.problem, horizon=1, grid=mpc.Adaptive(tol=tol), scheme=scheme)
    sizes = np.sqrt(8 / 15 * (0.5 + np.array([1, -1]) * np.sin(4) / 8))
    assert tol / 20 < (case.errors(result) / sizes).max() < 2 * tol


def test_cap_on_nodes_is_reported():
    with pytest.warns(RuntimeWarning, match="not met within the cap of 8 nodes"):
        result = mpc.solve(layer(cells=8), horizon=1, grid=mpc.Adaptive(8, tol=1e-4))
    assert len(result.times) == 8
    assert result.statistics.capped
    assert "tol was not met" in str(result)


def test_refinement_stops_before_the_memory_runs_out(monkeypatch):
    monkeypatch.setattr(stopping, "memory_for_a_solve", lambda _: 1e6 / WORLD.size)
    with pytest.warns(RuntimeWarning, match="would need more than"):
        result = mpc.solve(reacting(box(1, 10)), horizon=1, grid=mpc.Adaptive(tol=1e-6))
    assert result.statistics.capped
    assert len(result.times) < 30


@pytest.mark.long
def test_refinement_stops_when_the_cap_is_sure_to_come_first():
    with pytest.warns(RuntimeWarning, match='far above the cap of 20000.*scheme="dg1"'):
        result = mpc.solve(
            unstable(box(1, 8)), horizon=1, grid=mpc.Adaptive(tol=1e-7), scheme="dg0"
        )
    assert len(result.times) < 1000


def test_refinement_keeps_the_last_grid_that_could_be_solved(monkeypatch):
    solve = Surrogate.solve

    def fail_if_fine(surrogate, transcription):
        if len(transcription.grid.times) > 20:
            raise mpc.SolverError("Too large.")
        return solve(surrogate, transcription)

    monkeypatch.setattr(Surrogate, "solve", fail_if_fine)
    with pytest.warns(RuntimeWarning, match="nodes could not be solved .Too large"):
        result = mpc.solve(unstable(box(1, 8)), horizon=1, grid=mpc.Adaptive(tol=1e-5))
    assert 3 < len(result.times) <= 10


def test_refinement_stops_at_round_off():
    problem = unstable(
        box(1, 4), target=lambda t, x: bump(x) * (abs(t - 1e6) + 1e-12) ** -0.45, alpha=1e-20
    )
    with pytest.warns(RuntimeWarning, match="near t = 1e.06 cannot be told from round-off"):
        mpc.solve(problem, horizon=1, start=1e6, grid=mpc.Adaptive(tol=1e-3))


def boundary_heating(lower, cells):
    """Mittelmann's problem 5.2-III."""
    rod = box(1, cells)
    V = fem.functionspace(rod, ("Lagrange", 1))
    y, v, u, x = (
        fem.Function(V),
        ufl.TestFunction(V),
        constant(rod, [0]),
        ufl.SpatialCoordinate(rod)[0],
    )
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=y.dx(0) * v.dx(0) * ufl.dx + x * (y**2 - u[0]) * v * ufl.ds,
        cost=5e-4 * x * u[0] ** 2 * ufl.ds,
        terminal_cost=(y - (1 - x**2) / 2) ** 2 / 2 * ufl.dx,
        control_bounds=(-1, 1),
        state_bounds=(lower, 0.675),
    )


@pytest.mark.thorough
def test_a_bound_that_the_meshs_undershoot_touches():
    found = mpc.solve(boundary_heating(0, 100), horizon=1.58, grid=mpc.Adaptive(tol=1e-3))
    assert found.cost == pytest.approx(5.126e-4, rel=2e-4)


@pytest.mark.thorough
def test_refinement_stops_where_a_state_bound_keeps_it_from_helping():
    """The cheap solutions on this coarse mesh undershoot, and no grid cures that."""
    grid = mpc.Adaptive(tol=1e-3, coarse=box(1, 8))
    with pytest.warns(RuntimeWarning, match="stopped helping.*An active state bound"):
        found = mpc.solve(boundary_heating(0, 16), horizon=1.58, grid=grid)
    assert found.statistics.capped
    assert len(found.times) < 300


@pytest.mark.long
def test_automatic_horizon_reaches_the_infinite_horizon_law():
    run = mpc.simulate(unstable(), horizon="auto", until=1.0, grid=mpc.Adaptive(tol=1e-3))
    assert run.cost == pytest.approx(exact_law_cost(horizon=3.0, until=1.0), rel=1e-3)
    assert run.steps["horizon"].max() < 1


@pytest.mark.long
def test_automatic_horizon_stabilises_where_a_short_one_fails():
    problem = heaters(box(1, 12), alpha=1.0, mu=2.0, target=0.0, initial=bump)
    short, automatic = (
        mpc.simulate(problem, horizon=horizon, until=4, grid=mpc.Adaptive(tol=1e-2))
        for horizon in (0.25, "auto")
    )
    assert np.abs(values(short.state(4))).max() > 10
    assert np.abs(values(automatic.state(4))).max() < 0.1


@pytest.mark.long
def test_automatic_horizon_on_a_nonlinear_problem():
    problem = reacting(box(1, 10))
    automatic, long = (
        mpc.simulate(problem, horizon=horizon, until=0.1, grid=mpc.Adaptive(tol=1e-2), apply=0.05)
        for horizon in ("auto", 1.0)
    )
    assert automatic.cost == pytest.approx(long.cost, rel=1e-2)


@pytest.mark.parametrize(("count", "until"), [(1, 3.7), thorough(4, 9)])
@pytest.mark.long
def test_windows_grow_at_rest_and_shrink_after_each_disturbance(count, until):
    problem, disturbances = unstable(), blows(duration=0.02)[:count]
    plant = mpc.Plant(problem, disturbances=disturbances)
    run = mpc.simulate(problem, horizon=0.4, until=until, grid=mpc.Adaptive(tol=1e-3), plant=plant)
    windows = np.diff(run.times)
    for disturbance in disturbances:
        after = np.searchsorted(run.times, disturbance.at)
        assert windows[after - 1] == pytest.approx(0.1)
        assert windows[after] < 0.01


@pytest.mark.long
def test_window_limits_hold():
    run = mpc.simulate(
        unstable(),
        horizon=0.4,
        until=0.5,
        grid=mpc.Adaptive(tol=1e-3),
        min_window=0.01,
        max_window=0.03,
    )
    windows = np.diff(run.times)[:-1]
    assert windows.min() >= 0.01 - 1e-12
    assert windows.max() == pytest.approx(0.03)


@pytest.mark.long
def test_fixed_period_is_resolved_to_the_tolerance():
    problem = unstable(box(1, 20))
    controller = mpc.Controller(problem, horizon=0.5, grid=mpc.Adaptive(tol=1e-3), apply=0.07)
    plan = controller.step(0, mpc.Plant(problem).state)
    optimum = mpc.solve(problem, horizon=0.5, grid=mpc.Adaptive(tol=1e-5))
    applied = plan.times[plan.times < 0.07 + 1e-12]
    assert plan.apply_until == pytest.approx(0.07) == applied[-1]
    assert 5e-5 < distances(plan, optimum, applied).max() < 2e-3
    assert len(applied) > len(plan.times) / 2


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize("bounds", [None, (0, 6)])
@pytest.mark.parametrize("field", [False, True])
def test_held_control_is_optimal_among_held_ones(field, bounds, solver):
    def build(comm):
        return (unstable if field else heaters)(box(1, 8, comm), control_bounds=bounds)

    problem, times = build(MPI.COMM_WORLD), np.array([0, 0.02, 0.05, 0.1, 0.2, 0.4])
    controller = mpc.Controller(
        problem, horizon=0.4, grid=times, apply=0.1, hold=True, solver=solver
    )
    plan = controller.step(0, mpc.Plant(problem).state)
    held = [values(plan.control(t)) for t in (0, 0.01, 0.07, 0.1)]
    assert np.ptp(held, axis=0).max() < 1e-12
    expected = quadratic_program(build(MPI.COMM_SELF), times, "dg1", held=6)[0]
    assert plan.cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("grid", [mpc.Uniform(6), mpc.Adaptive(10), mpc.Adaptive(tol=1e-3)])
@pytest.mark.parametrize("apply", [long(None), 0.03])
def test_closed_loop_holds_the_control(grid, apply):
    run = mpc.simulate(
        heaters(box(1, 12)), horizon=0.5, until=0.12, grid=grid, apply=apply, hold=True
    )
    for start, end in zip(run.times, run.times[1:], strict=False):
        assert run.control(start + (end - start) / 9) == pytest.approx(run.control(end), rel=1e-12)
    assert apply is None or np.diff(run.times) == pytest.approx(0.03)


@pytest.mark.long
def test_automatic_horizon_finds_the_time_scale_of_a_fast_saturated_plant():
    def cost(scale, horizon):
        s = Symbols(WORLD, control=0.0)
        problem = s.problem(
            s.diffusion + 5 * (s.y - s.u) * s.v * ufl.ds,
            ((s.y - 1) ** 2 + 1e-2 * s.u**2) * ufl.dx,
            mass=constant(s.domain, 10 * scale) * ufl.TrialFunction(s.V) * s.v * ufl.dx,
            control_bounds=(0, 2),
        )
        settings = {"until": 2 * scale, "apply": 0.2 * scale, "grid": mpc.Adaptive(12)}
        return mpc.simulate(problem, horizon=horizon, **settings).cost / scale

    assert cost(1e-6, "auto") == pytest.approx(cost(1, 3), rel=2e-3)
