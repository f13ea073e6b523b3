"""Nonlinear dynamics and costs."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, bump, constant, facets, values
from catalogue import Symbols
from dolfinx import fem
from references import Semidiscrete
from scipy import integrate, optimize
from ufl import dx, grad, inner

import mpc_fenicsx as mpc
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete as Discretised
from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid


def reacting(domain, growth=15.0, height=1.0, **options):
    """Unstable at zero, with three actuators."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    u, growth, height = (constant(domain, value) for value in ([0, 0, 0], growth, height))
    push = sum(u[i] * ufl.exp(-60 * (x[0] - c) ** 2) for i, c in enumerate((0.2, 0.5, 0.75)))
    return mpc.Problem(
        state=y,
        control=u,
        dynamics=(0.5 * inner(grad(y), grad(v)) - (growth * (y - y**3) + push) * v) * dx,
        cost=(y**2 + 1e-3 * inner(u, u)) / 2 * dx,
        bcs=[mpc.Dirichlet(0, facets(domain))],
        initial=height * bump(x),
        **options,
    )


def quasilinear(comm, control=(0.0, 0.0), **options):
    """Nonlinear diffusion, convection, radiation and cost, and a bilinear control."""
    s = Symbols(comm, control=control if control == ("Lagrange", 1) else list(control))
    y, v = s.y, s.v
    a, b = (s.u[0], s.u[1]) if s.u.ufl_shape else (s.u, s.u)
    dynamics = (0.1 + 0.1 * y**2) * y.dx(0) * v.dx(0) * dx + (y * y.dx(0) + a * y - b) * v * dx
    cost = (ufl.sqrt(1 + (y - s.x[0]) ** 2) + 0.02 * (a**2 + b**2 + b**4)) * dx(degree=4)
    return s.problem(
        dynamics + y**4 * v * s.side, cost, initial=0.8, terminal_cost=y**4 * dx, **options
    )


def by_shooting(problem, times, bounds):
    """The cost of implicit Euler's optimum, by SciPy's root finder and L-BFGS-B."""
    model = Semidiscrete(problem)
    terminal = problem.terminal_cost and fem.form(problem.terminal_cost)
    initial = model.nodal(ufl.as_ufl(problem.initial), problem.space).copy()

    def cost(controls):
        state, total = initial, 0.0
        for step, time, u in zip(
            np.diff(times), times[1:], controls.reshape(-1, model.m), strict=True
        ):

            def equation(y, before=state, step=step, time=time, u=u):
                inertia = model.mass @ (y - before) / step * ~model.fixed
                return inertia + model.equations(time, np.append(y, u))

            state = optimize.root(equation, state, tol=1e-12).x
            total += step * model.cost(time, np.append(state, u))
        return total + (fem.assemble_scalar(terminal) if terminal else 0)

    start = np.zeros(model.m * (len(times) - 1))
    options = {"ftol": 1e-13, "gtol": 1e-9, "eps": 1e-6}
    return optimize.minimize(cost, start, bounds=[bounds] * len(start), options=options).fun


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize(
    ("build", "bounds"),
    [
        (lambda comm, **options: reacting(box(1, 10, comm), **options), (-12, 12)),
        (quasilinear, (None, None)),
        (quasilinear, (-0.2, 1)),
    ],
)
@pytest.mark.long
def test_optimum_equals_that_of_single_shooting(build, bounds, solver):
    times = np.array([0, 0.03, 0.07, 0.12])
    problem = build(WORLD, control_bounds=bounds)
    result = mpc.solve(problem, horizon=0.12, grid=times, scheme="euler", solver=solver)
    expected = by_shooting(build(MPI.COMM_SELF), times, bounds)
    assert result.cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("control", [(0.0, 0.0), ("Lagrange", 1)])
def test_derivatives_pass_a_taylor_test(control):
    model = Discretised(quasilinear(WORLD, control))
    model.move_to(0, 1)
    grid = Grid(np.array([0, 0.3, 1]), SCHEMES["dg1"])
    here = Transcription(model, grid, InitialState(model, model.initial_state()))
    random = np.random.default_rng([1, WORLD.rank])
    point, direction = (
        Fields(*(Tensor.of(s, random.random((4, s.size))) for s in model.spaces.layouts("yuy")))
        for _ in range(2)
    )
    (y, u, p), (dy, du, _) = point, direction

    def lagrangian(length):
        y, u, _ = point.plus(direction, length)
        return here.costs(y, u).total - grid.weights @ p.dot(here.forces(y, u))

    cost, dynamics = here.cost(y, u), here.dynamics(y, u)
    by_y, by_u = cost.gradient(y, u)
    pushed = dynamics.A.apply(dy) - dynamics.B.apply(du)
    slope = grid.weights @ (dy.dot(by_y) + du.dot(by_u) - p.dot(pushed))
    bend = grid.weights @ (
        cost + model.assembled.remainder.curvature(here.sampling, *point)
    ).curvature(dy, du)
    lengths = np.array([0.004, 0.002])
    first = np.array([lagrangian(h) for h in lengths]) - lagrangian(0) - lengths * slope
    second = first - lengths**2 * bend / 2
    assert np.log2(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    assert np.log2(second[0] / second[1]) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("bounds", [{"control_bounds": (-15, 15)}, {"state_bounds": (-0.01, None)}])
@pytest.mark.parametrize(("solver", "coarsest"), [("subspace", 20), ("full", 80)])
@pytest.mark.long
def test_iterations_hardly_grow_with_the_mesh(bounds, solver, coarsest):
    settings = {"horizon": 0.5, "grid": mpc.Uniform(12), "solver": solver}
    found = [
        mpc.solve(reacting(box(1, factor * coarsest), **bounds), **settings).statistics
        for factor in (1, 4, 16)
    ]
    assert found[2].newton_iterations <= found[0].newton_iterations + 2
    assert found[2].active_set_iterations <= 1.5 * found[0].active_set_iterations + 3


@pytest.mark.parametrize(("growth", "height"), [(15, 4), (30, 0.01)])
@pytest.mark.long
def test_closed_loop_holds_the_unstable_state(growth, height):
    problem = reacting(box(1, 16), growth, height, control_bounds=(-60, 60))
    run = mpc.simulate(problem, horizon=0.4, until=0.5, grid=mpc.Adaptive(8), apply=0.05)
    assert np.abs(values(run.state(0.5))).max() < 1e-2 * height
    assert np.median(run.steps["newton_iterations"]) <= 3


def test_plant_follows_the_nonlinear_equation():
    run = mpc.simulate(reacting(box(1, 10)), horizon=0.3, until=0.1, grid=mpc.Uniform(4), hold=True)
    model = Semidiscrete(reacting(box(1, 10, MPI.COMM_SELF)))
    u, free = run.control(0.05), ~model.fixed

    def slope(t, y):
        forces = model.equations(t, np.append(y, u))
        result = np.zeros(model.n)
        result[free] = -np.linalg.solve(model.mass[free][:, free], forces[free])
        return result

    start = model.nodal(model.problem.initial, model.problem.space).copy()
    end = integrate.solve_ivp(slope, (0, 0.1), start, rtol=1e-9, atol=1e-11).y[:, -1]
    assert values(run.state(0.1)) == pytest.approx(
        model.sorted_values(np.append(end, u))[0], abs=3e-5
    )


@pytest.mark.thorough
def test_blow_up_is_an_error():
    problem = reacting(box(1, 10), growth=-30, height=3, control_bounds=(-1, 1))
    with pytest.raises(mpc.SolverError):
        mpc.simulate(problem, horizon=0.2, until=0.2, grid=mpc.Uniform(4))


def test_a_furnace_that_radiates_is_solved_in_few_iterations():
    """With w = u⁴ as the control, the same problem is affine in it."""
    s = Symbols(WORLD, control=0.0)

    def optimum(power, penalty, bounds):
        problem = s.problem(
            50 * s.diffusion + 5.67e-8 * (s.y**4 - power) * s.v * ufl.ds,
            ((s.y - 700) ** 2 + penalty) * dx,
            mass=1e5 * ufl.TrialFunction(s.V) * s.v * dx,
            initial=300.0,
            control_bounds=bounds,
        )
        return mpc.solve(problem, horizon=600, grid=mpc.Uniform(10), scheme="dg0")

    direct = optimum(s.u**4, 1e-12 * (s.u**4 / 1e4) ** 2, (300, 1300))
    affine = optimum(1e12 * s.u, 1e4 * s.u**2, (0.3**4, 1.3**4))
    assert direct.cost == pytest.approx(affine.cost, rel=1e-6)
    assert direct.statistics.newton_iterations <= 15
