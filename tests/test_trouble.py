"""Hard starts, saddles, grids that are too coarse, failures and deadlines."""

import itertools
import logging
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, values
from dolfinx import fem
from marks import long
from scipy import optimize
from ufl import dx

import mpc_fenicsx as mpc
from mpc_fenicsx import deadline
from mpc_fenicsx.linalg import ksp
from mpc_fenicsx.linalg.indefinite import convexifying
from mpc_fenicsx.optimize.nonlinear import descent

DEFAULTS = dict.fromkeys(("decay", "square", "gain", "valve", "joule", "target", "price"), 0.0)
JOULE = {"decay": 1, "joule": 1, "target": 1, "initial": 0.5}
RUNAWAY = {"square": 1, "gain": 1, "control_bounds": (-0.05, 0.05)}
EULER = {"horizon": 1, "grid": mpc.Uniform(11), "scheme": "euler"}


def lump(is_field=False, initial=0.0, **given):
    """A rod that stays uniform: y' = -decay y + square y² + u (gain - valve (y - 20) + joule u)."""
    rod = box(1, 4)
    V = fem.functionspace(rod, ("Lagrange", 1))
    y, v, u = (
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Function(V) if is_field else constant(rod, 0),
    )
    c = SimpleNamespace(**{k: constant(rod, given.pop(k, zero)) for k, zero in DEFAULTS.items()})
    source = c.square * y**2 - c.decay * y + u * (c.gain - c.valve * (y - 20) + c.joule * u)
    cost = (y - c.target) ** 2 / 2 + 0.005 * u**2 + c.price * ufl.sqrt(u**2 + 1e-6)
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(y.dx(0) * v.dx(0) - source * v) * dx(degree=3),
        cost=cost * dx(degree=3),
        initial=initial,
        **given,
    )


def least_cost(start, price, penalty, bounds):
    """Of y' = -y + w by Euler on ten steps, with the cost (y - 1)²/2 + price w + penalty w²."""
    responses = np.tril(0.1 / 1.1 ** (1 + np.subtract.outer(range(10), range(10))))

    def cost(w):
        misses = start / 1.1 ** np.arange(1, 11) + responses @ w - 1
        slopes = misses @ responses + price + 2 * penalty * w
        return 0.1 * np.sum(misses**2 / 2 + price * w + penalty * w**2), 0.1 * slopes

    options = {"ftol": 0, "gtol": 1e-12}
    return optimize.minimize(cost, np.ones(10), jac=True, bounds=[bounds] * 10, options=options).fun


def filled(problem, value):
    state = fem.Function(problem.space)
    state.x.array[:] = value
    return state


@pytest.mark.long
def test_a_plant_at_rest_stays_there_until_it_is_disturbed():
    problem = lump(square=-1, gain=1)
    with mpc.Controller(problem, horizon=1, grid=mpc.Uniform(11), apply=0.1) as controller:
        plans = [controller.step(0.1 * k, filled(problem, y)) for k, y in enumerate((0, 0, 1, 0))]
    cold = mpc.solve(lump(square=-1, gain=1, initial=1.0), horizon=1, grid=mpc.Uniform(11))
    assert [plan.cost for plan in plans] == pytest.approx([0, 0, cold.cost, 0], abs=1e-9)


@pytest.mark.parametrize("grid", [mpc.Uniform(11), mpc.Adaptive(10), mpc.Adaptive(tol=1e-3)])
@pytest.mark.long
def test_a_valve_with_no_effect_stays_shut(grid):
    problem = lump(valve=1, target=18, initial=20.0, control_bounds=(0, 3))
    assert mpc.solve(problem, horizon=1, grid=grid).cost == pytest.approx(2, abs=1e-9)


@pytest.mark.long
def test_a_barely_smooth_cost_comes_close_to_the_absolute_value():
    found = mpc.solve(lump(decay=1, gain=1, target=1, price=0.1), **EULER).cost
    assert 0 < found - least_cost(0, 0.1, 0.005, (0, None)) < 0.1 * 1e-3


@pytest.mark.parametrize(
    ("options", "solver", "most"),
    [
        ({"control_bounds": (0, 1.5)}, "auto", 2.25),
        ({"control_bounds": (-1.5, 0)}, "subspace", 2.25),
        ({}, "auto", None),
        ({"is_field": True, "control_bounds": (0, 1.5)}, "auto", 2.25),
    ],
)
@pytest.mark.long
def test_zero_current_is_no_optimum(options, solver, most):
    """In the power u² the problem is convex."""
    plan = mpc.solve(lump(**JOULE, **options), **EULER, solver=solver)
    assert plan.cost == pytest.approx(least_cost(0.5, 0.005, 0, (0, most)), rel=1e-6)


@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.long
def test_a_saddle_is_left_on_a_mesh_that_is_too_large_to_factorise(is_field, monkeypatch):
    monkeypatch.setitem(ksp.DIRECT_LIMIT, 1, 0)
    plan = mpc.solve(lump(is_field, **JOULE, control_bounds=(0, 1.5)), **EULER)
    assert plan.cost == pytest.approx(least_cost(0.5, 0.005, 0, (0, 2.25)), rel=1e-6)


@pytest.mark.parametrize("solver", ["subspace", "full"])
@pytest.mark.long
def test_a_symmetric_plan_is_left_if_a_lopsided_one_is_better(solver):
    """The actuator pushes one half up and the other down. Either way serves, but not neither."""
    V = fem.functionspace(box(1, 8), ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 0)
    push = u * (ufl.SpatialCoordinate(V.mesh)[0] - 0.5)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(0.1 * y.dx(0) * v.dx(0) + (y**3 - push) * v) * dx,
        cost=((y**2 - 1) ** 2 + 1e-3 * u**2) * dx,
    )
    found, pushed = (mpc.solve(problem, **EULER, solver=solver, guess=g) for g in (None, 5))
    assert found.cost == pytest.approx(pushed.cost, rel=1e-6) and found.cost < 0.9


@pytest.mark.long
def test_a_loop_leaves_zero_current_as_soon_as_that_pays():
    problem = lump(**JOULE, control_bounds=(0, 1.5))
    with mpc.Controller(problem, **EULER) as controller:
        hot, cool = (controller.step(0.1 * k, filled(problem, y)) for k, y in enumerate((4, 0.5)))
    assert hot.control(0.05) == pytest.approx(0, abs=1e-9)
    assert cool.cost == pytest.approx(least_cost(0.5, 0.005, 0, (0, 2.25)), rel=1e-6)


@pytest.mark.long
def test_squared_controls_are_found_that_prevent_a_blow_up():
    """With no control, y' = y² - u² blows up at t = 0.5."""
    problem = lump(square=1, joule=-1, initial=2.0, control_bounds=(0, 4))
    plan, state, cost = mpc.solve(problem, **EULER), 2.0, 0.0
    for time in plan.times[1:]:
        u = plan.control(time)[0]
        state = (1 - np.sqrt(1 - 0.4 * (state - 0.1 * u**2))) / 0.2
        cost += 0.1 * (state**2 / 2 + 0.005 * u**2)
    assert plan.cost == pytest.approx(cost, rel=1e-5) and abs(state) < 0.2


@pytest.mark.long
def test_a_field_finds_the_corners_of_its_cost_in_as_many_steps_on_any_mesh():
    def iterations(cells):
        V = fem.functionspace(box(1, cells), ("Lagrange", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        miss = y - ufl.SpatialCoordinate(V.mesh)[0]
        problem = mpc.Problem(
            state=y,
            control=u,
            dynamics=(y.dx(0) * v.dx(0) + (y - u) * v) * dx,
            cost=(miss**2 / 2 + 0.005 * u**2 + 0.1 * ufl.sqrt(u**2 + 1e-6)) * dx,
        )
        return mpc.solve(problem, **EULER).statistics.newton_iterations

    assert iterations(64) <= 1.5 * iterations(8) < 75


@pytest.mark.long
def test_a_root_of_the_control_may_start_and_end_at_zero():
    """In w = √u the problem is convex, and at first it does best with none."""
    V = fem.functionspace(box(1, 4), ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 0)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(y - ufl.sqrt(u)) * v * dx,
        cost=((y - 1) ** 2 / 2 + 0.01 * u) * dx,
        initial=2.0,
        control_bounds=(0, 4),
    )
    assert mpc.solve(problem, **EULER).cost == pytest.approx(
        least_cost(2, 0, 0.01, (0, 2)), rel=1e-5
    )


def test_convexifying_keeps_the_curvature_along_binding_rows():
    random = np.random.default_rng(0)
    rows, root = random.standard_normal((2, 6)), random.standard_normal((6, 6))
    hessian = root @ root.T - 10 * rows.T @ rows
    added, along = convexifying(hessian, rows), np.linalg.svd(rows)[2][2:]
    assert np.linalg.eigvalsh(hessian)[0] < 0 < np.linalg.eigvalsh(hessian + added)[0]
    assert along @ added == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.long
def test_a_guess_chooses_among_the_optima(is_field):
    problem = lump(is_field, **JOULE)
    first = mpc.solve(problem, **EULER, guess=-1)
    others = [first, filled(problem, -2), filled(problem, -2).x.array]
    if not is_field:
        others = [first, np.array([-2]), lambda t: -1 - t]
    for guess, sign in [(1, 1), *((other, -1) for other in others)]:
        plan = mpc.solve(problem, **EULER, guess=guess)
        control = values(plan.control(0.3)) if is_field else plan.control(0.3)
        assert np.all(sign * control > 0.5)
        assert plan.cost == pytest.approx(least_cost(0.5, 0.005, 0, (0, None)), rel=1e-6)


@pytest.mark.parametrize(
    ("option", "error", "words"),
    [
        ({"guess": [1, 2]}, ValueError, "guess must give one value for each of the 1"),
        ({"guess": np.nan}, ValueError, "guess must be finite"),
        ({"guess": "zero"}, TypeError, "guess must be a number, an array"),
        ({"guess": lambda t: None}, TypeError, "guess must be"),
        ({"deadline": 0}, ValueError, "deadline must be positive"),
        ({"on_failure": "ignore"}, ValueError, "on_failure must be one of"),
    ],
)
@pytest.mark.long
def test_a_wrong_option_is_named(option, error, words):
    with pytest.raises(error, match=words):
        mpc.simulate(lump(**JOULE), **EULER, until=0.1, **option)


@pytest.mark.long
def test_a_grid_that_the_state_outruns_is_named_or_refined():
    """Even the most cooling leaves y' = y² - 0.05, for which long steps have no solution."""
    problem, options = lump(**RUNAWAY, initial=0.9), {"horizon": 1, "scheme": "euler"}
    with pytest.raises(mpc.SolverError, match="grid is too coarse .* with 4 nodes") as raised:
        mpc.solve(problem, grid=mpc.Uniform(4), **options)
    assert raised.value.best.statistics.status == "stalled"
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)
    plan, root = mpc.solve(problem, horizon=1, grid=mpc.Adaptive(tol=1e-2)), np.sqrt(0.05)
    exact = root / np.tanh(np.arctanh(root / 0.9) - 0.9 * root)
    assert values(plan.state(0.9)) == pytest.approx(exact, rel=1e-2)


def test_a_failure_holds_the_best_plan(monkeypatch):
    monkeypatch.setattr(descent, "MOST_ITERATIONS", 1)
    problem = lump(**JOULE, control_bounds=(0, 3), rate_bounds=(-9, 9))
    with pytest.raises(mpc.SolverError, match="did not converge") as raised:
        mpc.solve(problem, **EULER, guess=3)
    best, state, cost = raised.value.best, 0.5, 0.0
    controls = np.ravel([best.control(t) for t in best.times[1:]])
    for u in controls:
        state = (state + 0.1 * u**2) / 1.1
        cost += 0.1 * ((state - 1) ** 2 / 2 + 0.005 * u**2)
    assert best.cost == pytest.approx(cost, rel=1e-8)
    assert np.abs(np.diff(controls, prepend=0)).max() <= 0.9 + 1e-9


@pytest.mark.long
def test_a_controller_goes_on_with_its_last_plan_if_told_to(caplog):
    problem = lump(**RUNAWAY)
    settings = {"horizon": 1, "grid": mpc.Uniform(6), "apply": 0.2}
    with mpc.Controller(problem, **settings, on_failure="continue") as controller:
        first = controller.step(0, filled(problem, 0.02))
        with caplog.at_level(logging.WARNING, "mpc_fenicsx"):
            doomed = controller.step(0.2, filled(problem, 30))
        again = controller.step(0.4, filled(problem, 0.02))
    assert doomed.statistics.status == "stalled" and "blow up" in caplog.text
    assert doomed.control(0.3) == pytest.approx(first.control(0.3), rel=1e-9)
    assert (again.statistics.status, again.cost) == ("optimal", pytest.approx(first.cost))


def tick_on_last_rank(monkeypatch):
    """A second passes with each look at the clock. On the other ranks time stands still."""
    ticks = itertools.count(step=int(WORLD.rank == WORLD.size - 1))
    monkeypatch.setattr(deadline, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))


@pytest.mark.parametrize(
    ("grid", "options"),
    [long(mpc.Uniform(6), {"hold": True}), (mpc.Adaptive(6), {}), long(mpc.Adaptive(tol=0.1), {})],
)
def test_a_late_plan_keeps_its_limits_wherever_it_is_cut(grid, options, monkeypatch):
    tick_on_last_rank(monkeypatch)
    problem = lump(**JOULE, gain=0.3, control_bounds=(0, 1.2), rate_bounds=(-2, 2))
    settings, found = {"horizon": 1, "grid": grid, "apply": 0.15, **options}, set()
    for seconds in (0.5, 70, 300, 1e9):
        with mpc.Controller(problem, **settings, deadline=seconds) as controller:
            for time, acting in ((0, 0), (0.15, 1.1), (0.3, 0.2)):
                plan = controller.step(time, filled(problem, 0.5 + time), control=acting)
                controls = np.ravel([plan.control(t) for t in np.linspace(time, time + 1, 41)])
                assert controls.min() + 1e-12 >= 0 and controls.max() <= 1.2 + 1e-12
                assert abs(plan.control(time + 0.15)[0] - acting) <= 0.3 + 1e-8
                assert plan.apply_until == pytest.approx(time + 0.15)
                found.add((seconds, plan.statistics.status))
    assert (0.5, "optimal") not in found and (1e9, "late") not in found


@pytest.mark.long
@pytest.mark.parametrize(("horizon", "guess", "most"), [(600, None, 15), (200, 1, 60)])
def test_a_reactor_is_held_where_it_would_ignite(horizon, guess, most):
    """On its limit a disturbance grows by a factor of e in 30 s."""
    V = fem.functionspace(box(1, 2), ("Lagrange", 1))
    T, v, valve = fem.Function(V), ufl.TestFunction(V), constant(V.mesh, 0)
    problem = mpc.Problem(
        state=T,
        control=valve,
        dynamics=(0.01 * valve * (T - 290) - 0.1 * ufl.exp(1e4 * (1 / 350 - 1 / T))) * v * dx,
        cost=((T - 375) ** 2 + 10 * valve**2) * dx,
        initial=350.0,
        control_bounds=(0, 1),
        state_bounds=(None, 370),
    )
    plan = mpc.solve(problem, horizon=horizon, grid=mpc.Uniform(13), guess=guess)
    holding = 0.1 * np.exp(1e4 * (1 / 350 - 1 / 370)) / (0.01 * 80)
    assert plan.control(0.7 * horizon) == pytest.approx(holding, rel=1e-2)
    assert plan.statistics.newton_iterations < most


@pytest.mark.thorough
def test_a_state_that_must_blow_up_is_held_back_for_as_long_as_it_can_be():
    problem = lump(**RUNAWAY)
    with mpc.Controller(problem, **EULER, on_failure="continue") as controller:
        plan = controller.step(0, filled(problem, 1.5))
    assert plan.statistics.status == "stalled" and plan.times[-1] < 0.7
    assert plan.control(0.05) == pytest.approx(-0.05)


@pytest.mark.long
def test_late_steps_are_counted_and_stored(monkeypatch, folder):
    tick_on_last_rank(monkeypatch)
    problem = lump(square=1, gain=1, initial=0.5)
    run = mpc.simulate(problem, **EULER, until=1.5, deadline=0.5, output=folder)
    assert "15 late, of 15" in str(run)
    assert list(mpc.load(folder).steps["status"]) == ["late"] * 15
    assert np.flatnonzero(run.steps["newton_iterations"]).tolist() == [0, 4, 8, 12]
