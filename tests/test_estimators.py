"""The mixed system, the indicators, and the grids that they lead to."""

import logging
from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import (
    WORLD,
    Manufactured,
    box,
    bump,
    constant,
    distances,
    facets,
    heaters,
    layer,
    rates,
    unstable,
)
from dolfinx import fem, mesh
from marks import long, thorough
from references import dense, solved
from scipy import linalg
from test_nonlinear import reacting
from ufl import dx

import mpc_fenicsx as mpc
from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.elliptic import StateEstimator
from mpc_fenicsx.adapt.mixed import MixedEstimator
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import Frame
from mpc_fenicsx.optimize.surrogate import Eigenmodes
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid

SELF, NU, MU, ALPHA = MPI.COMM_SELF, 0.3, 2.0, 0.05
TIMES = np.array([0, 0.1, 0.15, 0.5, 0.8])


def on_a_grid(problem, times):
    model = Semidiscrete(problem)
    model.move_to(0, times[-1])
    start = InitialState(model, model.initial_state())
    return model, Transcription(model, Grid(times, SCHEMES["dg1"]), start).linear_system()


def mixed_solution(problem, times):
    """The nodal values of the eigenmode version in the whole space, and its indicators."""
    model, system = on_a_grid(problem, times)
    basis = Basis(model.states)
    basis.extend(np.eye(model.spaces.state.size), 1e-8)
    frame = Frame.of(system, basis)
    initial = frame.inverse @ basis.initial_coordinates(system.initial)
    modes = Eigenmodes(frame.rates[0], initial, basis.vectors, frame.vectors)
    estimator = StateEstimator(model, system, modes, np.inf)
    return estimator.solve(times)[0] @ modes.functions(), estimator(times)


def source(t, x):
    return (1 + t * t) * np.prod([c * (1 - c) for c in x])


def target(t, x):
    return t + x[0]


def on_a_space_time_mesh(dimension, cells):
    """The paper's form in y and w = -νΔy, with time as the last coordinate."""
    counts = [cells] * dimension + [len(TIMES) - 1]
    if dimension == 1:
        domain = mesh.create_unit_square(SELF, *counts, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(SELF, *counts, mesh.CellType.hexahedron)
    heights = domain.geometry.x[:, dimension]
    heights[:] = TIMES[np.round(heights * counts[-1]).astype(int)]
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    *x, t = ufl.SpatialCoordinate(domain)
    at_end = ufl.conditional(t > TIMES[-1] - 1e-9, 1, 0)
    diffusion = NU * sum(y.dx(axis) * v.dx(axis) for axis in range(dimension))
    by_y = y.dx(dimension) * v.dx(dimension) * dx + (1 / ALPHA + MU**2) * y * v * dx
    by_y += -2 * MU * diffusion * dx + (diffusion - MU * y * v) * at_end * ufl.ds
    K, M = dense(diffusion * dx), dense(y * v * dx)
    f = source(t, x)
    loads = [
        fem.assemble_vector(fem.form(form)).array
        for form in (
            (target(t, x) / ALPHA - MU * f) * v * dx + f * v.dx(dimension) * dx,
            f * v * dx,
        )
    ]
    points = V.tabulate_dof_coordinates()
    inside = np.all(np.abs(points[:, :dimension] - 0.5) < 0.49, axis=1)
    later = points[inside, dimension] > 1e-9
    A, K, M = (matrix[inside][:, inside] for matrix in (dense(by_y), K, M))
    given = np.prod(np.sin(np.pi * points[inside, :dimension]), axis=1) * ~later
    # The unknown w takes up f as well: w = -νΔy - f.
    matrix = np.block([[A[later][:, later], K[later]], [K[:, later], -M]])
    load = np.append((loads[0][inside] - A @ given)[later], loads[1][inside] - K @ given)
    given[later] = linalg.solve(matrix, load)[: later.sum()]
    return points[inside, : dimension + 1], given


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.long
def test_mixed_system_equals_the_papers_form_on_a_space_time_mesh(dimension):
    cell = {"cell_type": mesh.CellType.quadrilateral} if dimension == 2 else {}
    domain = box(dimension, 4, SELF, **cell)
    problem = mpc.heat(
        domain, alpha=ALPHA, nu=NU, mu=MU, source=source, target=target, initial=bump
    )
    nodes, (points, expected) = (
        problem.space.tabulate_dof_coordinates(),
        on_a_space_time_mesh(dimension, 4),
    )
    places = [
        nearest(TIMES[:, None], points[:, -1:]),
        nearest(nodes[:, :dimension], points[:, :-1]),
    ]
    assert mixed_solution(problem, TIMES)[0][*places] == pytest.approx(expected, abs=1e-10)
    model, system = on_a_grid(problem, TIMES)
    with closing(Factors(Settings(), dimension)) as factors:
        by_krylov = MixedEstimator(model, system, None, factors, Settings()).solve(system, TIMES)
    assert by_krylov.y[*places] == pytest.approx(expected, abs=1e-8)
    y = solved(mpc.space_time(problem, TIMES).mixed).sub(0).collapse()
    order = nearest(y.function_space.tabulate_dof_coordinates()[:, : dimension + 1], points)
    assert y.x.array[order] == pytest.approx(expected, abs=1e-10)


def nearest(candidates, points):
    return np.linalg.norm(candidates - points[:, None], axis=2).argmin(axis=1)


def busy(domain):
    """With a source that jumps, a target that moves, and boundary values."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, x = constant(domain, 0), ufl.SpatialCoordinate(domain)
    f = ufl.conditional(abs(t - 0.4) < 0.1, 3 + t, 0) * x[0]
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=(NU * ufl.inner(ufl.grad(y), ufl.grad(v)) - (MU * y + f + u) * v) * dx,
        cost=((y - ufl.sin(3 * (x[0] - t))) ** 2 + ALPHA * u**2) / 2 * dx,
        bcs=[mpc.Dirichlet(ufl.sin(t), facets(domain))],
        initial=bump,
    )


@pytest.mark.parametrize("comm", [WORLD, SELF], ids=["distributed", "copied"])
@pytest.mark.parametrize(("dimension", "cells"), [long(1, 12), (2, 6), long(3, 6)])
def test_eigenmodes_give_the_indicators_of_the_mixed_system(dimension, cells, comm):
    """On the problem's own mesh, and on a coarse one."""
    if comm is SELF and WORLD.size == 1:
        pytest.skip("On one rank the copied mesh is the distributed one.")
    problem = busy(box(dimension, cells))

    def indicators(estimator, coarse):
        grid = mpc.Adaptive(7, estimator=estimator, coarse=coarse)
        result = mpc.solve(problem, horizon=0.8, grid=grid)
        return np.append(result.times, result.indicators)

    same, coarse = box(dimension, cells, comm), box(dimension, 3, comm)
    assert indicators("mixed", coarse) == pytest.approx(indicators("state", coarse), rel=1e-5)
    assert indicators("mixed", None) == pytest.approx(indicators("state", same), rel=1e-5)


@pytest.mark.parametrize("estimator", ["mixed", "state"])
@pytest.mark.parametrize("degree", [long(1), 2])
def test_a_coarse_mesh_gives_the_indicators_of_the_problem_on_that_mesh(estimator, degree):
    def indicators(cells, coarse):
        data = {"source": source, "target": target, "initial": bump}
        problem = mpc.heat(box(2, cells), alpha=ALPHA, nu=NU, mu=MU, degree=degree, **data)
        grid = mpc.Adaptive(6, estimator=estimator if coarse else "mixed", coarse=coarse)
        return mpc.solve(problem, horizon=0.8, grid=grid).indicators

    assert indicators(9, box(2, 3)) == pytest.approx(indicators(3, None), rel=1e-5)


@pytest.mark.parametrize("coarse", [None, 4])
@pytest.mark.long
def test_mixed_and_state_give_nearly_the_same_grids_on_test_2(coarse):
    mixed, state = (
        mpc.solve(
            layer(),
            horizon=1,
            grid=mpc.Adaptive(30, estimator=name, coarse=coarse and box(1, coarse)),
        ).times
        for name in ("mixed", "state")
    )
    assert len(np.intersect1d(mixed, state)) >= 29
    assert np.sum(np.abs(mixed - 0.5) < 0.02) > 15


@pytest.mark.parametrize(
    ("dimension", "meshes"),
    [long(1, (25, 250, 2500)), long(2, (8, 24, 72)), thorough(3, (4, 8, 16))],
)
def test_iterations_of_the_mixed_system_hardly_grow(dimension, meshes, caplog):
    """The most of any round of refinement, for each mesh and each α."""
    counts = np.zeros((3, 4))
    for row, cells in zip(counts, meshes, strict=True):
        domain = box(dimension, cells)
        alpha = constant(domain, 1)
        problem = unstable(domain, alpha=alpha)
        for column, alpha.value in enumerate((1, 1e-2, 1e-4, 1e-6)):
            caplog.clear()
            with caplog.at_level(logging.DEBUG, "mpc_fenicsx"):
                mpc.solve(problem, horizon=0.5, grid=mpc.Adaptive(10, estimator="mixed"))
            row[column] = max(r.args[1] for r in caplog.records if "mixed system" in r.msg)
    assert counts.min() > 0 and counts.max() <= 25
    assert np.all(counts[2] <= counts[1] + 3)


def test_mixed_follows_a_coefficient_that_changes():
    rod = box(1, 12)
    nu, alpha = constant(rod, 0.1), constant(rod, 1)
    problem = unstable(rod, nu=nu, mu=0, alpha=alpha, target=lambda t, x: ufl.cos(9 * t))
    grid = mpc.Adaptive(12, estimator="mixed", coarse=box(1, 6), warm_start=False)
    old, state = mpc.Controller(problem, horizon=1, grid=grid), mpc.Plant(problem).state
    before = old.step(0, state).times
    for changed, value in ((alpha, 1e-8), (alpha, 1), (nu, 1e3)):
        changed.value = value
        after, new = old.step(0, state).times, mpc.Controller(problem, horizon=1, grid=grid)
        assert list(before) != list(after) == list(new.step(0, state).times)
        before = after


def test_mixed_takes_petsc_options_and_never_hides_a_failure():
    grid = mpc.Adaptive(8, estimator="mixed")
    with pytest.raises(mpc.SolverError, match="mixed system .* DIVERGED_(MAX_)?IT"):
        mpc.solve(unstable(), horizon=1, grid=grid, petsc_options={"mixed_ksp_max_it": 2})


@pytest.mark.parametrize("theta", [0.01, 0.5, 0.99])
@pytest.mark.long
def test_theta_is_dorflers_parameter(theta):
    """The cycle by hand, on the indicators of given grids."""
    problem, times = (
        unstable(box(1, 8, SELF), target=lambda t, x: ufl.cos(9 * t)),
        np.linspace(0, 1, 3),
    )
    while len(times) < 12:
        squares = mixed_solution(problem, times)[1]
        order = np.argsort(-squares)
        count = 1 + np.sum(np.cumsum(squares[order]) < theta * squares.sum())
        marked = order[: min(count, 12 - len(times))]
        times = np.union1d(times, (times[marked] + times[marked + 1]) / 2)
    grid = mpc.Adaptive(12, theta=theta, coarse=box(1, 8, SELF))
    assert list(mpc.solve(problem, horizon=1, grid=grid).times) == list(times)


@pytest.mark.long
def test_estimate_falls_like_the_energy_error():
    def shape(x):
        return 4 * x[0] * (1 - x[0])

    case = Manufactured(
        box(1, 2, SELF),
        lambda t, x: shape(x) * ufl.cos(2 * t),
        lambda t, x: shape(x) * ufl.sin(2 * (1 - t)) / 10,
        degree=2,
    )
    middle = np.argmin(np.abs(case.problem.space.tabulate_dof_coordinates()[:, 0] - 0.5))
    estimates, errors = [], []
    for intervals in (16, 32, 64):
        times = np.linspace(0, 1, intervals + 1)
        y, squares = mixed_solution(case.problem, times)
        points = times[:-1, None] + (np.arange(20) + 0.5) / 20 / intervals
        slopes = np.diff(y[:, middle])[:, None] * intervals
        errors.append(np.sqrt(np.mean((slopes + 2 * np.sin(2 * points)) ** 2)))
        estimates.append(np.sqrt(squares.sum()))
    assert rates(errors) == pytest.approx([1, 1], abs=0.05)
    assert rates(estimates) == pytest.approx([1, 1], abs=0.05)


def event(t):
    return ufl.tanh((t - 0.413) / 2e-3)


SHARP = {
    "heat": lambda: layer(cells=12, at=0.413),
    "bounded field": lambda: mpc.heat(
        box(1, 12), alpha=1e-4, target=lambda t, x: event(t) * bump(x), control_bounds=(-60, 60)
    ),
    "actuators": lambda: heaters(box(1, 12), alpha=1e-5, target=event, control_bounds=(-80, 80)),
    "convection": lambda: heaters(box(1, 12), alpha=1e-5, target=event, flow=0.5),
    "nonlinear": lambda: reacting(box(1, 10), height=4.0),
}


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        ("state", "heat"),
        ("mixed", "heat"),
        ("adjoint", "heat"),
        ("adjoint", "bounded field"),
        ("adjoint", "actuators"),
    ]
    + [("goal", name) for name in ("heat", "actuators", "convection")]
    + [thorough("goal", name) for name in ("bounded field", "nonlinear")],
)
@pytest.mark.long
def test_adaptive_grid_is_five_times_as_accurate(estimator, name):
    problem = SHARP[name]()
    uniform, adaptive = (
        mpc.solve(problem, horizon=1, grid=grid)
        for grid in (mpc.Uniform(30), mpc.Adaptive(30, estimator=estimator))
    )
    times = np.union1d(np.linspace(0, 1, 33), adaptive.times)
    finer = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    optimum = mpc.solve(problem, horizon=1, grid=finer)
    assert len(adaptive.times) == 30 == len(adaptive.indicators) + 1
    assert 5 * distances(adaptive, optimum)[0] < distances(uniform, optimum)[0]


def test_indicators_point_at_the_layer():
    result = mpc.solve(layer(cells=12, at=0.413), horizon=1, grid=mpc.Uniform(11))
    assert np.argmax(result.indicators) == 4


@pytest.mark.parametrize("nodes", [2, long(3), long(4), 7, long(50)])
@pytest.mark.parametrize("target", [0.0, 1.0])
def test_refinement_stops_at_exactly_the_nodes_asked_for(nodes, target):
    run = mpc.simulate(
        unstable(box(1, 8), target=target), horizon=1, until=0.02, grid=mpc.Adaptive(nodes)
    )
    assert set(run.steps["nodes"]) == {nodes}


@pytest.mark.parametrize("seed", range(5))
def test_marking_is_minimal_and_deaf_to_round_off(seed):
    random = np.random.default_rng(seed)
    squares, steps = random.integers(1, 6, 30) ** 3.0, 2.0 ** random.integers(-5, 0, 30)
    marked = marking.dorfler(squares, steps, 0.51)
    assert (
        squares[marked].sum()
        >= 0.51 * squares.sum()
        > np.sort(squares)[::-1][: len(marked) - 1].sum()
    )
    noisy = squares * (1 + 1e-9 * random.standard_normal(30))
    assert np.array_equal(marking.dorfler(noisy, steps, 0.51), marked)
