"""What is promised of bounds: huge and infinite ones, moving ones, and those that begin late."""

import logging

import numpy as np
import pytest
import ufl
from cases import WORLD, constant, facets, left, values
from catalogue import Symbols
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import mpc_fenicsx as mpc


def tank(level=1.0, weight=1.0, control=0.0, **bounds):
    """y' + y = u, the same at every point. Bounds are functions of the symbols."""
    s = Symbols(WORLD, control=control)
    level, weight = constant(s.domain, level), constant(s.domain, weight)
    return s.problem(
        s.diffusion + (s.y - s.u) * s.v * dx,
        (weight * (s.y - level) ** 2 + 0.01 * s.u**2) / 2 * dx,
        **{name: sides(s) for name, sides in bounds.items()},
    )


def peaks(plan, times):
    return np.array([values(plan.state(t)).max() for t in times])


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize("far", [1e9, 1e20, 1e300])
@pytest.mark.long
def test_a_huge_bound_leaves_the_other_alone(far, solver):
    settings = {"horizon": 1, "grid": mpc.Uniform(11), "solver": solver}
    expected = mpc.solve(tank(state_bounds=lambda s: (None, 0.5)), **settings)
    bounds = {"state_bounds": lambda s: (-far, 0.5), "control_bounds": lambda s: (-far, far)}
    found = mpc.solve(tank(**bounds), **settings)
    assert peaks(found, found.times).max() == pytest.approx(0.5, abs=1e-6)
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)


def infinite_on_the_left(s):
    limit = fem.Function(s.V)
    limit.interpolate(lambda x: np.where(x[0] < 0.49, np.inf, 0.5))
    return limit


@pytest.mark.parametrize(
    ("upper", "since"),
    [
        (lambda s: ufl.conditional(s.t < 0.5, np.inf, 0.5), 0.5),
        (lambda s: ufl.conditional(s.t < 0.5, constant(s.domain, np.inf), 0.5), 0.5),
        (lambda s: mpc.tabulated(s.t, [0, 0.5, 1], [np.inf, 0.5, 0.5]), 0.5),
        (lambda s: mpc.tabulated(s.t, np.arange(200) / 2, [np.inf] + [0.5] * 199, hold=True), 0.5),
        (lambda s: ufl.conditional(s.x[0] < 0.49, np.inf, 0.5), 0),
        (infinite_on_the_left, 0),
    ],
)
def test_inf_inside_a_bound(upper, since):
    plan = mpc.solve(tank(state_bounds=lambda s: (None, upper(s))), horizon=1, grid=mpc.Uniform(11))
    assert peaks(plan, plan.times[plan.times >= since]).max() == pytest.approx(0.5, abs=1e-6)
    assert not since or peaks(plan, [0.25]) > 0.7


@pytest.mark.parametrize("scheme", ["dg1", "euler"])
@pytest.mark.parametrize("frequency", [6, 20, 45, 300])
@pytest.mark.long
def test_a_moving_bound_holds_at_all_times(frequency, scheme):
    def upper(s):
        return None, 1 + 0.9 * ufl.cos(frequency * s.t)

    settings = {"horizon": 1, "until": 0.6, "apply": 0.2, "grid": mpc.Uniform(6), "scheme": scheme}
    run, times = mpc.simulate(tank(5, control_bounds=upper), **settings), np.linspace(0, 0.6, 1501)
    excess = np.array([run.control(t)[0] for t in times]) - 1 - 0.9 * np.cos(frequency * times)
    assert -0.05 < excess.max() <= 1e-12


@pytest.mark.long
def test_equal_bounds_that_rise_prescribe_the_control():
    problem = tank(control_bounds=lambda s: (3 * s.t, 3 * s.t))
    assert mpc.solve(problem, horizon=1, grid=mpc.Uniform(4)).control(0.4) == pytest.approx(1.2)


def test_a_travelling_bound_holds_on_a_field():
    def upper(s):
        return None, 1 + 0.9 * ufl.cos(40 * s.t - 3 * s.x[0])

    plan = mpc.solve(
        tank(5, control=("Lagrange", 1), control_bounds=upper), horizon=1, grid=mpc.Uniform(9)
    )
    times, x = np.linspace(0, 1, 401), np.linspace(0, 1, 13)
    excess = [values(plan.control(t)) - 1 - 0.9 * np.cos(40 * t - 3 * x) for t in times]
    assert -0.05 < np.max(excess) <= 1e-12


@pytest.mark.long
def test_a_huge_bound_that_ends_inside_an_interval():
    def upper(s):
        return None, ufl.conditional(s.t < 0.39, 1e20, 1 + 0.5 * ufl.sin(50 * s.t))

    plan, times = (
        mpc.solve(tank(5, control_bounds=upper), horizon=1, grid=mpc.Uniform(6)),
        np.linspace(0.39, 1, 500),
    )
    controls = np.array([plan.control(t)[0] for t in times])
    assert np.all(controls <= 1 + 0.5 * np.sin(50 * times))
    assert controls.min() > 0.4


@pytest.mark.parametrize("scheme", ["dg1", "dg0", "euler"])
@pytest.mark.parametrize(
    ("start", "begins"),
    [(0, lambda t: t >= 1), (0, lambda t: ufl.eq(t, 1)), (0.7 - 1, lambda t: t / 49 >= 0.7 / 49)],
)
@pytest.mark.long
def test_a_bound_that_begins_at_the_horizons_end(start, begins, scheme):
    problem = tank(
        weight=0, state_bounds=lambda s: (ufl.conditional(begins(s.t), 1.0, -10.0), None)
    )
    plan = mpc.solve(problem, horizon=1, start=start, grid=mpc.Uniform(41), scheme=scheme)
    assert values(plan.state(start + 1)) == pytest.approx(1, abs=1e-6)
    assert plan.cost == pytest.approx(
        0.01 / (1 - np.exp(-2)), rel=1e-3 if scheme == "dg1" else 3e-2
    )


@pytest.mark.parametrize("solver", ["auto", "full"])
def test_a_bound_that_cannot_be_met_leaves_a_tiny_one_alone(solver, caplog):
    s = Symbols(WORLD, element=("Lagrange", 1, (2,)), control=[0, 0])
    cost = (s.y[0] ** 2 + (1e9 * s.y[1] - 1) ** 2 + 0.01 * (s.u[0] ** 2 + (1e9 * s.u[1]) ** 2)) * dx
    problem = s.problem(
        s.diffusion + inner(s.y - s.u, s.v) * dx,
        cost,
        control_bounds=(None, [1, None]),
        state_bounds=([300, None], [None, 0.5e-9]),
    )
    with caplog.at_level(logging.WARNING):
        plan = mpc.solve(problem, horizon=1, grid=mpc.Uniform(9), solver=solver)
    assert "passes its state bounds" in caplog.text
    assert np.split(values(plan.state(0.5)), 2)[1] / 1e-9 == pytest.approx(0.5, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("solver", ["auto", pytest.param("full", marks=pytest.mark.thorough)])
def test_the_least_violation_where_the_rows_are_nearly_parallel(solver):
    """The cost is that of the same least-distance problem by SciPy 1.18's NNLS."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [16, 8])
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u, t = constant(domain, [0, 0]), constant(domain, 0)
    spots = [ufl.exp(-((x[0] - 1) ** 2 + (x[1] - c) ** 2) / 0.05) for c in (0.3, 0.7)]
    problem = mpc.Problem(
        state=y,
        control=u,
        time=t,
        initial=1.0,
        dynamics=(
            0.1 * inner(grad(y), grad(v)) + (2.0 * y.dx(0) - inner(u, ufl.as_vector(spots))) * v
        )
        * dx,
        cost=((y - 1) ** 2 + 1e-4 * inner(u, u)) / 2 * dx,
        bcs=[mpc.Dirichlet(0.2 * ufl.sin(3 * t), facets(domain, left))],
        control_bounds=(0, 12),
        state_bounds=(None, 0.5),
    )
    assert mpc.solve(problem, horizon=1, grid=mpc.Uniform(12), solver=solver).cost == pytest.approx(
        0.3037177, abs=1e-6
    )
