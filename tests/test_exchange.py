"""What crosses the borders between ranks, against arrays that each rank forms whole."""

import numpy as np
import pytest
import ufl
from cases import WORLD
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx import parallel
from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.linalg import ksp
from mpc_fenicsx.linalg.bordered import BorderedFactor, border_of
from mpc_fenicsx.linalg.components import Components
from mpc_fenicsx.linalg.ksp import petsc_matrix
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix


def drawn(seed):
    """Some ranks own nothing, some have no ghosts, and a neighbour need not return the favour."""
    random = np.random.default_rng(seed)
    sizes = random.integers(0, 3, WORLD.size) * 3
    sizes[random.integers(WORLD.size)] += 2
    owners = np.repeat(np.arange(WORLD.size), sizes)
    others = [random.permutation(np.flatnonzero(owners != rank)) for rank in range(WORLD.size)]
    ghosts = [indices[: 2 * random.integers(0, 3)] for indices in others]
    return Layout(Components.one(WORLD, sizes[WORLD.rank]), ghosts[WORLD.rank])


LAYOUTS = {f"drawn {seed}": lambda seed=seed: drawn(seed) for seed in range(6)} | {
    "repeated": lambda: drawn(0).repeated(2),
    "actuators": lambda: Layout.of_actuators(WORLD, 3),
    "repeated actuators": lambda: Layout.of_actuators(WORLD, 3).repeated(2),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("count", [0, 1, 3])
def test_ghosts_get_their_owners_values_and_give_theirs_back(name, count):
    layout = LAYOUTS[name]()
    owned = layout.indices[: layout.size]
    whole = np.random.default_rng(1).random((count, layout.global_size))
    assert np.array_equal(layout.with_ghosts(whole[:, owned]), whole[:, layout.indices].T)

    local = np.random.default_rng(WORLD.rank).random((len(layout.indices), count))
    for combine in (np.add, np.maximum):
        expected = np.zeros((layout.global_size, count))
        for indices, values in WORLD.allgather((layout.indices, local)):
            combine.at(expected, indices, values)
        assert layout.sum_ghosts(local.copy(), combine) == pytest.approx(expected[owned].T)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_petsc_matrix_is_the_sum_of_the_ranks_shares(name):
    layout = LAYOUTS[name]()
    local = np.random.default_rng(WORLD.rank).random((len(layout.indices),) * 2).round(1)
    expected = np.zeros((layout.global_size,) * 2)
    expected[np.ix_(layout.indices, layout.indices)] = local
    expected = WORLD.allreduce(expected)[layout.indices[: layout.size]]
    matrix = petsc_matrix(WORLD, layout.size, layout.indices, sparse.csr_array(local))
    found = sparse.csr_array(matrix.getValuesCSR()[::-1], expected.shape).toarray()
    matrix.destroy()
    assert found == pytest.approx(expected)


def test_a_nan_on_any_rank_is_the_maximum_on_all():
    for rank in range(WORLD.size):
        values = np.array([np.nan if rank == WORLD.rank else 1.0, WORLD.rank, -np.inf])
        expected = [np.nan, WORLD.size - 1, -np.inf]
        assert np.array_equal(parallel.maxima(WORLD, values), expected, equal_nan=True)


def shifted_heat(cells):
    space = fem.functionspace(mesh.create_unit_cube(WORLD, *[cells] * 3), ("Lagrange", 1))
    y, v, layout = ufl.TrialFunction(space), ufl.TestFunction(space), Layout.of_space(space)
    form = (ufl.inner(ufl.grad(y), ufl.grad(v)) + 100 * y * v) * ufl.dx
    points = space.tabulate_dof_coordinates()[: layout.size]
    return Assembler(form, (layout, layout), []).matrix(), points


def test_the_bordered_factor_is_symmetric_and_takes_fewer_iterations_than_block_jacobi():
    matrix, points = shifted_heat(12)
    layout = matrix.rows
    whole = petsc_matrix(WORLD, layout.size, layout.indices, matrix.local)
    whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    (load, solution), counts = whole.createVecs(), {}
    for kind in ("bjacobi", "python"):
        solver = PETSc.KSP().create(WORLD)
        solver.setOperators(whole)
        solver.setType("cg")
        solver.setTolerances(1e-10)
        solver.getPC().setType(kind)
        if kind == "python":
            solver.getPC().setPythonContext(BorderedFactor(whole, border_of(matrix)))
        load.array[:] = matrix.apply(np.sin(9 * points.prod(axis=1))[None])[0]
        solver.solve(load, solution)
        assert solution.array == pytest.approx(np.sin(9 * points.prod(axis=1)), abs=1e-7)
        counts[kind], probes, images = solver.its, [layout.noise(seed)[0] for seed in (1, 2)], []
        for probe in probes:
            load.array[:] = probe
            solver.getPC().apply(load, solution)
            images.append(solution.array.copy())
        gram = parallel.total(WORLD, np.array(probes) @ np.transpose(images))
        assert gram == pytest.approx(gram.T)
        solver.destroy()
    for item in (load, solution, whole):
        item.destroy()
    assert counts["python"] <= counts["bjacobi"] * (0.9 if WORLD.size > 1 else 1)


def test_an_iterative_solve_meets_its_tolerance_with_fixed_unknowns_on_the_border(monkeypatch):
    monkeypatch.setitem(ksp.DIRECT_LIMIT, 3, 0)
    matrix, points = shifted_heat(6)
    free = points[:, 0] > 0
    exact = free * np.cos(points.sum(axis=1))
    solver = ksp.SpatialSolver(matrix, free, 3, condition=50.0, rtol=1e-10)
    assert solver.solve(matrix.apply(exact[None])[0]) == pytest.approx(exact, abs=1e-8)
    solver.close()


@pytest.mark.parametrize("name", LAYOUTS)
def test_an_iterative_solve_needs_no_unknowns_or_ghosts_on_a_rank(name, monkeypatch):
    monkeypatch.setitem(ksp.DIRECT_LIMIT, 3, 0)
    layout = LAYOUTS[name]()
    root = np.random.default_rng(WORLD.rank).standard_normal((len(layout.indices),) * 2)
    matrix = Matrix(layout, layout, sparse.csr_array(root @ root.T + np.eye(len(root))))
    solver = ksp.SpatialSolver(matrix, np.ones(layout.size, bool), 3, condition=50.0)
    exact = layout.noise(0)
    assert solver.solve_all(matrix.apply(exact)) == pytest.approx(exact)
    solver.close()
