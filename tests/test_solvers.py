"""The two solvers, their caches, and their manners."""

import gc
import logging
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, bump, constant, distances, heaters, unstable, values
from catalogue import CONSTANT, TIMES, VARYING, Symbols
from dolfinx import fem
from marks import long, long_but
from petsc4py import PETSc
from scipy import sparse
from test_nonlinear import reacting
from ufl import dx, inner

import mpc_fenicsx as mpc
from mpc_fenicsx.discretize import assembly, semidiscrete
from mpc_fenicsx.linalg import ksp
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.optimize.full import monolithic
from mpc_fenicsx.optimize.reduced import subspace

GRIDS = {
    "uniform": np.linspace(0, 0.5, 20),
    "graded": np.append(0, 0.5 ** np.arange(19, 0, -1)),
    "singular for a plain sweep": np.array([0, 0.2492, 0.5]),
}


@pytest.mark.parametrize("scheme", ["euler", "dg1"])
@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("dimension", "cells"), [(1, 25), (1, 100), (1, 400), (2, 12)])
@pytest.mark.long
def test_krylov_iterations_are_robust(dimension, cells, grid, scheme):
    domain = box(dimension, cells)
    alpha = constant(domain, 1)
    problem = unstable(domain, alpha=alpha)
    for alpha.value in (1, 1e-2, 1e-4, 1e-6, 1e-8):
        result = mpc.solve(problem, horizon=0.5, grid=GRIDS[grid], scheme=scheme, solver="full")
        assert 0 < result.statistics.iterations <= 20


def random_problem(seed):
    random = np.random.default_rng(seed)
    s = Symbols(WORLD, 2, control=[0, 0, 0] if seed % 2 else ("Lagrange", 1))
    c = constant(s.domain, random.uniform(0.2, 2, 8))
    push = inner(s.u, ufl.as_vector([1, *s.x])) if seed % 2 else s.u * (1 + c[0] * s.x[0])
    reaction = c[2] * s.y.dx(1) - 2 * c[3] * s.y - ufl.sin(c[4] * (s.x[0] + 3 * s.t)) - push
    target = ufl.cos(c[5] * s.t) * s.x[1] * c[6]
    cost = (s.y - target) ** 2 * s.half + 10 ** (-2 * c[7]) * inner(s.u, s.u) * dx
    dynamics = c[1] / 4 * s.diffusion + reaction * s.v * dx
    times = np.append(0, np.cumsum(random.uniform(0.005, 0.1, 8)))
    return s.problem(dynamics, cost, initial=lambda x: c[0] * bump(x)), times


@pytest.mark.parametrize("seed", long_but(range(9), 0, 1, 2))
def test_solvers_agree_on_random_problems(seed):
    problem, times = random_problem(seed)
    small, full = (
        mpc.solve(problem, horizon=times[-1], grid=times, scheme=scheme, solver=solver, rtol=1e-7)
        for scheme in [("dg1", "dg0", "euler")[seed % 3]]
        for solver in ("subspace", "full")
    )
    assert (small.statistics.solver, full.statistics.solver) == ("subspace", "full")
    assert max(small.statistics.residual, full.statistics.residual) <= 1e-7
    assert distances(small, full).max() < 2e-6
    adjoints = [values(result.adjoint(times[3])) for result in (small, full)]
    assert adjoints[0] == pytest.approx(adjoints[1], abs=1e-5 * np.abs(adjoints[1]).max())


@pytest.mark.parametrize("build", [unstable, heaters])
@pytest.mark.long
def test_a_recycled_basis_stays_accurate(build):
    """The mesh is fine enough that the basis is a true subspace, and is compressed."""
    domain = box(2, 40)
    problem, settings = build(domain), {"horizon": 0.4, "grid": [0, 0.02, 0.06, 0.2, 0.4]}
    small, full = (
        mpc.Controller(problem, **settings, solver=name) for name in ("subspace", "full")
    )
    state, ranks = fem.Function(problem.space), []
    for step in range(12):
        state.interpolate(
            lambda x, c=0.2 + step / 20: np.exp(-50 * ((x[0] - c) ** 2 + (x[1] - 0.4) ** 2))
        )
        plan = small.step(0, state)
        ranks.append(plan.statistics.rank)
    assert np.diff(ranks).min() < 0
    assert distances(plan, full.step(0, state)).max() < 1e-5


def test_data_of_high_rank_make_the_fallback_happen(monkeypatch):
    monkeypatch.setattr(subspace, "MOST_RANK", 80)  # A lower cap keeps the test quick.
    problem = mpc.heat(
        box(1, 400), alpha=1e-4, nu=1e-3, target=lambda t, x: ufl.exp(-((x[0] - t) ** 2) / 1e-4)
    )
    settings = {"horizon": 1, "grid": mpc.Uniform(120), "scheme": "euler"}
    result = mpc.solve(problem, **settings)
    assert result.statistics.solver == "full"
    assert result.statistics.residual <= 1e-6
    with pytest.raises(mpc.SolverError, match="not of low rank"):
        mpc.solve(problem, **settings, solver="subspace")


@pytest.mark.parametrize("solver", ["subspace", "full"])
@pytest.mark.parametrize("nu", [0.1, 100.0], ids=["incomplete factors", "multigrid"])
def test_iterations_and_a_small_budget_give_the_same_optimum(solver, nu, monkeypatch):
    problem, settings = unstable(box(3, 8), nu=nu), {"horizon": 0.4, "grid": [0, 0.02, 0.1, 0.4]}
    expected = mpc.solve(problem, **settings)
    monkeypatch.setitem(ksp.DIRECT_LIMIT, 3, 0)
    found = mpc.solve(
        problem, **settings, solver=solver, memory_budget=1 if solver == "subspace" else 1e9
    )
    assert distances(found, expected).max() < 1e-5


@pytest.mark.parametrize("build", [unstable, lambda _: random_problem(1)[0]])
def test_a_distributed_factorisation_gives_the_same_optimum(build, monkeypatch):
    problem, settings = build(box(2, 8)), {"horizon": 0.4, "grid": [0, 0.1, 0.4], "solver": "full"}
    expected = mpc.solve(problem, **settings | {"solver": "subspace"})
    monkeypatch.setattr(ksp, "TINY", 0)
    assert distances(mpc.solve(problem, **settings), expected).max() < 1e-5


def test_spacetime_options_reach_the_krylov_method_alone(capfd):
    """Restarted after each step it needs more of them. The spatial solvers report nothing."""
    problem, settings = (
        unstable(box(1, 20)),
        {"horizon": 0.5, "grid": mpc.Uniform(9), "solver": "full"},
    )
    options = {"spacetime_ksp_gmres_restart": 1, "spacetime_ksp_converged_reason": None}
    plain = mpc.solve(problem, **settings)
    slowed = mpc.solve(problem, **settings, petsc_options=options, petsc_options_prefix="mine_")
    reports = WORLD.bcast(capfd.readouterr().out).splitlines()
    assert reports and all("mine_spacetime_ solve" in line for line in reports)
    assert slowed.statistics.iterations > plain.statistics.iterations
    assert distances(slowed, plain).max() < 1e-5


def uneven_metric(mass, free):
    """Diagonal, so that it shares no eigenvector with the mass."""
    layout, weights = mass.rows, np.zeros(len(mass.rows.indices))
    weights[: layout.size] = mass.diagonal * (2 + np.cos(layout.indices[: layout.size]))
    return Metric(Matrix(layout, layout, sparse.csr_array(sparse.diags(weights))), 1.0, free)


METRIC_CASES = CONSTANT | VARYING | {"nonlinear": lambda comm: reacting(box(1, 10, comm))}


@pytest.mark.parametrize(
    ("name", "solver"),
    [long(name, "auto") for name in METRIC_CASES]
    + [long("heat", "full"), ("vector space", "full")],
)
def test_the_optimum_does_not_depend_on_the_metric(name, solver, monkeypatch):
    problem, settings = (
        METRIC_CASES[name](WORLD),
        {"horizon": TIMES[-1], "grid": TIMES, "solver": solver},
    )
    expected = mpc.solve(problem, **settings)
    monkeypatch.setattr(semidiscrete, "state_metric", uneven_metric)
    found = mpc.solve(problem, **settings)
    assert found.statistics.solver == expected.statistics.solver
    assert distances(found, expected).max() < 2e-5
    adjoints = [values(result.adjoint(0.1)) for result in (found, expected)]
    assert adjoints[0] == pytest.approx(adjoints[1], abs=1e-3 * np.abs(adjoints[1]).max())


@pytest.mark.parametrize("estimator", [long("state"), long("adjoint"), "goal"])
def test_grids_and_the_plant_do_not_depend_on_the_metric(estimator, monkeypatch):
    problem, grid = unstable(box(1, 12), initial=bump), mpc.Adaptive(9, estimator=estimator)
    expected = mpc.simulate(problem, horizon=0.4, until=0.05, grid=grid)
    monkeypatch.setattr(semidiscrete, "state_metric", uneven_metric)
    found = mpc.simulate(problem, horizon=0.4, until=0.05, grid=grid)
    assert np.vstack(found.steps["grid"]) == pytest.approx(np.vstack(expected.steps["grid"]))
    assert found.cost == pytest.approx(expected.cost, rel=1e-5)


def test_sweeps_alone_solve_a_bounded_field(monkeypatch):
    problem = unstable(box(2, 8), control_bounds=(-20, 60))
    expected = mpc.solve(problem, horizon=0.4, grid=mpc.Uniform(6))
    monkeypatch.setitem(monolithic.LIMIT, 2, 0)
    assert distances(mpc.solve(problem, horizon=0.4, grid=mpc.Uniform(6)), expected).max() < 1e-5


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.parametrize(
    "changed",
    long_but(["nu", "alpha", "level", "shape", "wall", "limit", "forecast"], "nu", "shape"),
)
def test_a_changed_coefficient_takes_effect(changed, solver):
    s = Symbols(WORLD, control=[0, 0])
    c = {name: constant(s.domain, 1) for name in ("nu", "alpha", "level", "wall", "limit")}
    c["forecast"], shape = constant(s.domain, [1, 2]), fem.Function(s.V)
    target = c["level"] * s.x[0] + shape + mpc.tabulated(s.t, [0, 0.3], c["forecast"])
    wall = fem.dirichletbc(c["wall"], fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9), s.V)

    def controller():
        problem = s.problem(
            c["nu"] * s.diffusion - (s.u[0] + s.u[1] * s.x[0]) * s.v * dx,
            ((s.y - target) ** 2 + c["alpha"] * inner(s.u, s.u) / 100) * dx,
            bcs=[wall],
            control_bounds=(None, 6 * c["limit"]),
        )
        return mpc.Controller(problem, horizon=0.4, grid=mpc.Uniform(6), solver=solver)

    old, state = controller(), fem.Function(s.V)
    before = old.step(0, state).cost
    (shape.x.array if changed == "shape" else c[changed].value)[...] += 0.5
    after = old.step(0, state).cost
    assert after != pytest.approx(before, rel=1e-3)
    assert after == pytest.approx(controller().step(0, state).cost, rel=1e-6)


@pytest.mark.parametrize("name", ["heat", "actuators with convection and both bounds"])
def test_nothing_is_compiled_or_assembled_after_the_first_step(name, monkeypatch):
    def forbid(_):
        for owner, method in ((fem, "form"), (fem, "Expression"), (assembly.Assembler, "matrix")):
            monkeypatch.setattr(owner, method, lambda *_, name=method, **__: pytest.fail(name))

    problem = CONSTANT[name](WORLD)
    blow = mpc.Disturbance(0.1, state=bump, source=lambda t, x: t * x[0], duration=0.02)
    plant = mpc.Plant(problem, disturbances=[blow])
    run = mpc.simulate(
        problem, horizon=0.4, until=0.2, grid=mpc.Adaptive(8), plant=plant, on_step=forbid
    )
    assert len(run.times) > 3


def test_symbols_options_and_the_terminal_are_left_alone(capfd, caplog):
    problem, database = heaters(box(1, 12)), PETSc.Options().getAll()
    problem.state.x.array[:], problem.control.value, problem.time.value = 3, 4, 5
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    with caplog.at_level(logging.INFO, "mpc_fenicsx"):
        mpc.simulate(
            problem,
            horizon=0.4,
            until=0.1,
            grid=mpc.Adaptive(8),
            petsc_options=options,
            petsc_options_prefix="mine_",
        )
    assert {*problem.state.x.array, *problem.control.value, float(problem.time.value)} == {3, 4, 5}
    assert PETSc.Options().getAll() == database
    assert capfd.readouterr() == ("", "")
    assert ("Step 0" in caplog.text) == (WORLD.rank == 0)


def test_each_rank_can_run_a_problem_of_its_own():
    def cost(comm):
        problem = unstable(box(1, 12, comm), alpha=1e-3 * (1 + WORLD.rank * (comm.size == 1)))
        return mpc.simulate(problem, horizon=0.4, until=0.1, grid=mpc.Adaptive(8)).cost

    shared, own = cost(WORLD), WORLD.allgather(cost(MPI.COMM_SELF))
    assert own[0] == pytest.approx(shared, rel=1e-6)
    assert np.all(np.diff(own) > 0)


@pytest.mark.long
def test_problems_that_are_dropped_free_their_meshes():
    meshes = weakref.WeakSet()
    for _ in range(70):
        problem = mpc.heat(box(1, 4), alpha=1, source=1)
        mpc.solve(problem, horizon=1, grid=mpc.Uniform(2))
        meshes.add(problem.space.mesh)
    assert len(meshes) <= 34


@pytest.mark.long
def test_controllers_that_are_never_closed_free_their_communicators():
    """MPICH has 2048, and a parallel factorisation takes several."""
    problem = unstable(box(1, 4))
    state, costs = fem.Function(problem.space), set()
    gc.collect()
    for _ in range(1100):
        controller = mpc.Controller(problem, horizon=0.4, grid=mpc.Uniform(2), scheme="euler")
        costs.add(round(controller.step(0, state).cost, 9))
    assert len(costs) == 1
