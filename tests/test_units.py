"""Units, offsets and tiny parts do not matter, and a well-posed problem is never refused."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant, distances, facets, left, values
from catalogue import Symbols
from dolfinx import fem, mesh
from marks import long
from references import quadratic_program
from ufl import dx, grad, inner

import mpc_fenicsx as mpc
from mpc_fenicsx.linalg import ksp


def reactor(unit, weight=1.0):
    """A temperature in kelvin and a species, one actuator each. `unit` is 1 µmol/L."""
    s = Symbols(WORLD, element=("Lagrange", 1, (2,)), control=[0, 0])
    (y, u, v), spot = (s.y, s.u, s.v), ufl.exp(-100 * (s.x[0] - 0.3) ** 2)
    unit, weight = constant(s.domain, unit), constant(s.domain, weight)
    species = (y[1] / unit - 1 - ufl.sin(12 * s.t)) ** 2 + 1e-3 * (u[1] / unit) ** 2
    return s.problem(
        0.05 * s.diffusion + ((y[0] - 350 - u[0] * spot) * v[0] + (y[1] - u[1] * spot) * v[1]) * dx,
        (((y[0] - 400) / 50) ** 2 + 1e-6 * u[0] ** 2 + weight * species) * dx,
        initial=[350, 0],
    )


def doses(result, unit):
    return (
        np.array([result.control(t)[1] for t in np.linspace(0, result.times[-1], 400)[1:]]) / unit
    )


@pytest.mark.parametrize("grid", [long(mpc.Uniform(11)), mpc.Adaptive(11)])
def test_a_trace_species_in_a_closed_loop(grid, folder):
    settings = {"horizon": 1.0, "until": 0.3, "grid": grid, "apply": 0.1}
    expected = mpc.simulate(reactor(1), **settings)
    found = mpc.simulate(reactor(1e-15), **settings, output=folder, paraview_every=None)
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)
    species = [np.split(values(run.state(0.25)), 2)[1] for run in (found, expected)]
    assert species[0] / 1e-15 == pytest.approx(species[1], abs=1e-5)


@functools.cache
def exact_doses():
    return doses(mpc.solve(reactor(1), horizon=1, grid=np.linspace(0, 1, 401) ** 2), 1)


@pytest.mark.parametrize(("unit", "weight"), [(1e-6, 1), (1e-9, 1e-18)])
@pytest.mark.long
def test_a_trace_species_meets_the_tolerance_however_little_it_costs(unit, weight):
    found = doses(mpc.solve(reactor(unit, weight), horizon=1, grid=mpc.Adaptive(tol=3e-3)), unit)
    assert np.linalg.norm(found - exact_doses()) < 6e-3 * np.linalg.norm(exact_doses())


@pytest.mark.long
def test_a_changed_trace_species_is_not_resumed(folder):
    settings = {"horizon": 1.0, "grid": mpc.Uniform(5), "output": folder, "paraview_every": None}
    mpc.simulate(reactor(1e-9, 1e-18), **settings, until=0.25)
    with pytest.raises(ValueError, match="differs"):
        mpc.simulate(reactor(1e-9, 2e-18), **settings, until=0.5, resume=True)


def test_a_run_that_starts_at_its_set_point_in_pascal_resumes(folder):
    def build(comm):
        s = Symbols(comm, 2, control=0.0)
        cost = ((1 + s.x[1]) * (s.y - 101325) ** 2 + s.u**2) * dx
        return s.problem(s.diffusion - (s.u + 1) * s.v * dx, cost, initial=101325)

    settings = {"horizon": 1.0, "grid": mpc.Uniform(5), "output": folder, "paraview_every": None}
    if WORLD.rank == 0:
        mpc.simulate(build(MPI.COMM_SELF), **settings, until=0.25)
    WORLD.barrier()
    assert len(mpc.simulate(build(WORLD), **settings, until=0.5, resume=True).times) == 3


def wall(offset, time=1.0, cost=1.0):
    """A wall that is cooled through one side by a bath, whose temperature is the control."""
    s = Symbols(WORLD, control=0.0)
    offset, time, cost = (constant(s.domain, value) for value in (offset, time, cost))
    y, u = s.y - offset, s.u - offset
    return s.problem(
        (0.2 * inner(grad(y), grad(s.v)) / time * dx + 2 * (y - u) * s.v / time * s.side),
        cost / time * ((y - ufl.sin(6 * s.t / time)) ** 2 + 0.01 * u**2) * dx,
        bcs=[mpc.Dirichlet(offset, facets(s.domain, left))],
        initial=offset,
    )


@pytest.mark.parametrize("offset", [293.15, 1e5])
@pytest.mark.long
def test_an_offset_does_not_loosen_the_tolerance(offset):
    times = np.linspace(0, 1, 200)[1:]
    exact = mpc.solve(wall(0), horizon=1, grid=np.linspace(0, 1, 201) ** 2)
    found = mpc.solve(wall(offset), horizon=1, grid=mpc.Adaptive(tol=3e-3))
    for field in ("state", "control"):
        one, two = (np.array([values(getattr(r, field)(t)) for t in times]) for r in (found, exact))
        assert np.linalg.norm(one - offset - two) < 6e-3 * np.linalg.norm(two)
    assert len(found.times) < 60


@pytest.mark.parametrize("scheme", ["dg1", "euler"])
@pytest.mark.long
def test_an_offset_does_not_cancel_the_cost(scheme):
    settings = {"horizon": 1, "until": 0.25, "grid": mpc.Uniform(9), "scheme": scheme}
    expected, found = (mpc.simulate(wall(offset), **settings).steps for offset in (0, 1e6))
    for column in ("cost", "state_cost", "predicted_cost"):
        assert found[column] == pytest.approx(expected[column], rel=1e-4)


@pytest.mark.long
def test_an_offset_does_not_mislead_a_coarse_mesh():
    grid = mpc.Adaptive(tol=1e-2, coarse=box(1, 6))
    expected, found = (mpc.solve(wall(offset), horizon=1, grid=grid) for offset in (0, 300))
    times = np.linspace(0, 1, 200)[1:]
    one, two = (np.array([result.control(t) for t in times]) for result in (found, expected))
    assert np.linalg.norm(one - 300 - two) < 1e-2 * np.linalg.norm(two)
    assert len(found.times) == pytest.approx(len(expected.times), rel=0.2)


@pytest.mark.parametrize("cost", [1e-30, 1e30])
@pytest.mark.long
def test_tiny_and_huge_costs(cost):
    expected, found = (
        mpc.solve(wall(0, cost=c), horizon=1, grid=mpc.Adaptive(9)) for c in (1, cost)
    )
    assert found.times == pytest.approx(expected.times)
    assert found.cost / cost == pytest.approx(expected.cost, rel=1e-8)


@pytest.mark.parametrize("time", [1e-9, 1e9])
@pytest.mark.thorough
def test_an_automatic_horizon_in_any_unit_of_time(time):
    def first_control(time):
        problem = wall(0, time)
        with mpc.Controller(problem, horizon="auto", grid=mpc.Adaptive(tol=1e-2)) as controller:
            return controller.step(0, fem.Function(problem.space)).control(0)

    assert first_control(time) == pytest.approx(first_control(1), rel=0.1)


@pytest.mark.long
def test_a_tiny_cube():
    def cost(length):
        cube = mesh.create_box(WORLD, [[0, 0, 0], [length] * 3], [4, 4, 4])
        problem = mpc.heat(cube, nu=0.1 * length**2, alpha=1e-2, target=1.0, initial=1.0)
        return mpc.solve(problem, horizon=1.0, grid=mpc.Uniform(5)).cost / length**3

    assert cost(1e-8) == pytest.approx(cost(1), rel=1e-8)


@pytest.mark.long
def test_a_tiny_plant_on_a_mesh_of_its_own():
    def cost(length):
        rods = [mesh.create_interval(WORLD, cells, [0, length]) for cells in (6, 9)]
        before = rods[0].geometry.x.copy()
        model, real = (mpc.heat(rod, nu=0.1 * length**2, alpha=1e-2, target=1.0) for rod in rods)
        run = mpc.simulate(model, horizon=1, until=0.25, grid=mpc.Uniform(5), plant=mpc.Plant(real))
        assert np.array_equal(rods[0].geometry.x, before)
        return run.cost / length

    assert cost(1e-9) == pytest.approx(cost(1), rel=1e-8)


@pytest.mark.long
def test_convection_is_seen_beside_a_stiff_boundary():
    """Beside that row all else is round-off: the lack of symmetry, and any residual."""

    def build(comm, stiffness):
        s = Symbols(comm)
        robin = constant(s.domain, stiffness) * s.y * s.v * s.side
        dynamics = 0.1 * s.diffusion + (s.y.dx(0) - s.u) * s.v * dx + robin
        return s.problem(dynamics, ((s.y - 1) ** 2 + 0.1 * s.u**2) * dx)

    times = np.linspace(0, 1, 5)
    expected = quadratic_program(build(MPI.COMM_SELF, 1e7), times, "dg1")[0]
    for solver in ("auto", "full"):
        found = mpc.solve(build(WORLD, 1e14), horizon=1, grid=times, solver=solver)
        assert found.cost == pytest.approx(expected, rel=1e-5)


def string(comm):
    rod = box(1, 20, comm)
    V = fem.functionspace(rod, ("Lagrange", 1, (2,)))
    w, v, u = fem.Function(V), ufl.TestFunction(V), constant(rod, [0])
    return mpc.Problem(
        state=w,
        control=u,
        dynamics=(w[0].dx(0) * v[1].dx(0) - w[1] * v[0]) * dx - u[0] * v[1] * ufl.ds,
        cost=(w[0] ** 2 + w[0].dx(0) ** 2 + w[1] ** 2 + 0.1 * u[0] ** 2) / 2 * dx,
        initial=lambda x: ufl.as_vector([1 - ufl.cos(2 * ufl.pi * x[0]), 0]),
    )


@pytest.mark.long
def test_a_wave_is_solved_on_every_grid():
    problem = string(WORLD)
    costs = {n: mpc.solve(problem, horizon=2, grid=mpc.Uniform(n)).cost for n in (40, 45, 50, 53)}
    expected = quadratic_program(string(MPI.COMM_SELF), np.linspace(0, 2, 50), "dg1")[0]
    assert costs[50] == pytest.approx(expected, rel=1e-6)
    assert list(costs.values()) == pytest.approx([expected] * 4, rel=1e-2)


def test_an_iteration_that_fails_gives_way_to_a_factorisation(monkeypatch):
    expected = mpc.solve(string(WORLD), horizon=2, grid=mpc.Uniform(9))
    monkeypatch.setitem(ksp.DIRECT_LIMIT, 1, 0)
    monkeypatch.setattr(ksp, "MOST_ITERATIONS", 2)
    assert mpc.solve(string(WORLD), horizon=2, grid=mpc.Uniform(9)).cost == pytest.approx(
        expected.cost
    )


@pytest.mark.thorough
def test_a_steel_beam_in_si_units():
    beam = mesh.create_rectangle(WORLD, [[0, 0], [1, 0.1]], [10, 2])
    V = fem.functionspace(beam, ("Lagrange", 1, (4,)))
    y, v, u = fem.Function(V), ufl.TestFunction(V), constant(beam, 0)
    (d, speed), (a, b) = ([ufl.as_vector([f[i], f[i + 1]]) for i in (0, 2)] for f in (y, v))
    stress = 1.6e11 * ufl.sym(grad(d)) + 1.2e11 * ufl.div(d) * ufl.Identity(2)
    trial, x = ufl.TrialFunction(V), ufl.SpatialCoordinate(beam)
    problem = mpc.Problem(
        state=y,
        control=u,
        dynamics=(inner(stress, grad(b)) - inner(speed, a) - u * x[0] ** 2 * b[1]) * dx,
        mass=sum(density * trial[i] * v[i] for i, density in enumerate((1, 1, 7800, 7800))) * dx,
        cost=(inner(stress, grad(d)) + 7800 * inner(speed, speed) + 1e-10 * u**2) * dx,
        bcs=[mpc.Dirichlet(0, facets(beam, left))],
        initial=[0, 0, 0, 0.1 * x[0] ** 2],
    )
    found = mpc.solve(problem, horizon=0.001, grid=mpc.Adaptive(tol=0.2))
    finer = np.interp(
        np.arange(4 * len(found.times) - 3) / 4, np.arange(len(found.times)), found.times
    )
    assert distances(found, mpc.solve(problem, horizon=0.001, grid=finer)).max() < 0.1
    run = mpc.simulate(
        problem, horizon=0.001, until=1e-4, grid=mpc.Uniform(41), plant=mpc.Plant(problem, tol=1e-2)
    )
    assert run.control(5e-5) == pytest.approx(found.control(5e-5), rel=0.1)


def test_a_species_that_nothing_drives_stays_zero():
    s = Symbols(WORLD, element=("Lagrange", 1, (2,)), control=[0, 0])
    dynamics = s.diffusion + (1e9 * s.y[1] - s.u[0]) * s.v[0] * dx
    problem = s.problem(
        dynamics, ((s.y[0] - 1) ** 2 + inner(s.u, s.u)) * dx, control_bounds=(-1, 0.3)
    )
    for solver in ("auto", "full"):
        plan = mpc.solve(problem, horizon=1, grid=mpc.Adaptive(tol=1e-2), solver=solver)
        assert not np.split(values(plan.state(0.5)), 2)[1].any()
        assert plan.control(0.2) == pytest.approx([0.3, 0], abs=1e-7)


@pytest.mark.long
def test_two_inclusions_leave_the_diffusion_positive():
    s = Symbols(WORLD)
    a, b, nu = (fem.Function(fem.functionspace(s.domain, ("DG", 0))) for _ in range(3))
    a.interpolate(lambda x: 1.0 * (x[0] < 0.25))
    b.interpolate(lambda x: 1.0 * (x[0] > 0.75))
    nu.x.array[:] = 1 - 0.9 * a.x.array - 0.9 * b.x.array

    def cost(k):
        dynamics = (k * s.y.dx(0) * s.v.dx(0) - s.u * s.v) * dx
        problem = s.problem(dynamics, ((s.y - s.x[0]) ** 2 + 0.1 * s.u**2) * dx)
        return mpc.solve(problem, horizon=1, grid=mpc.Uniform(4)).cost

    assert cost(1 - 0.9 * a - 0.9 * b) == pytest.approx(cost(nu), rel=1e-9)
    nu.x.array[:] *= -1
    with pytest.raises(ValueError, match="nu < 0"):
        cost(nu)
