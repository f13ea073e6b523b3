"""The block preconditioner for matrices that are too large to factorise, against SciPy."""

import functools
from contextlib import closing

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from marks import long_but
from scipy import sparse
from scipy.sparse.linalg import splu

from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg import ksp
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix

WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def nothing_is_factorised(monkeypatch):
    monkeypatch.setitem(ksp.PIVOTING_LIMIT, 2, 0)


@functools.cache
def space(cells, degrees):
    domain = mesh.create_unit_square(WORLD, cells, cells)
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in degrees]
    V = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    return V, Layout.of_space(V)


def constant(V, value):
    return fem.Constant(V.mesh, np.array(value, dtype=float))


def assembled(form, V, layout, fixed, on_wall=lambda x: x[0] > -1):
    """The matrix, and which unknowns are free if the components `fixed` are given on the wall."""
    local = sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(ghosted=True)).copy()
    local.resize((len(layout.indices),) * 2)  # The further columns are for other ranks' entries.
    facets = mesh.locate_entities_boundary(V.mesh, 1, on_wall)
    free = np.ones(len(layout.indices), dtype=bool)
    for component in fixed:
        free[fem.locate_dofs_topological(V.sub(component), 1, facets)] = False
    return Matrix(layout, layout, local), free[: layout.size]


def flow(shift=1, viscosity=1, wind=0, symmetric=0, buoyancy=0, is_open=False, cells=8):
    """Linearised Boussinesq, with the components u, v, pressure and temperature."""
    V, layout = space(cells, (2, 2, 1, 2))
    (*u, p, T), (*v, q, S) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    u, v, (x, y) = ufl.as_vector(u), ufl.as_vector(v), ufl.SpatialCoordinate(V.mesh)
    s, nu, speed, sym, lift = constant(V, [shift, viscosity, wind, symmetric, buoyancy])
    w = 4 * speed * ufl.as_vector([(2 * y - 1) * x * (1 - x), (1 - 2 * x) * y * (1 - y)])
    form = (
        ufl.dot(s * u + ufl.grad(u) * w + ufl.grad(w) * u, v)
        + nu * ufl.inner(ufl.grad(u) + sym * ufl.grad(u).T, ufl.grad(v))
        - p * ufl.div(v)
        - q * ufl.div(u)
        + (s * T + ufl.dot(w, ufl.grad(T))) * S
        + nu * ufl.dot(ufl.grad(T), ufl.grad(S))
        + lift * (u[1] * S - T * v[1])
    )
    matrix, free = assembled(
        form * ufl.dx(degree=4), V, layout, (0, 1, 3), lambda x: x[0] < (0.99 if is_open else 2)
    )
    if not is_open and WORLD.rank == 0:
        free[np.argmax(layout.components.labels == 2)] = False
    return matrix, free


def pair(reaction, diffusion, fixed=()):
    V, layout = space(20, (1, 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = ufl.dot(constant(V, reaction) * y, v)
    form += ufl.inner(constant(V, diffusion) * ufl.grad(y), ufl.grad(v))
    return assembled(form * ufl.dx, V, layout, fixed)


def cahn_hilliard(shift):
    return pair([[shift, 0], [-1, 1]], [[0, 1], [-0.01, 0]])


def solved(matrix, free, rtol=1e-10, options=None, rows=1.0, columns=1.0):
    """The most iterations, the largest error and the kind of solver, over both orientations.

    The solver sees the equations times `rows`, and the unknowns in units of `columns`.
    """
    layout, part = matrix.rows, matrix.local.tocoo()
    left, right = (
        (np.ones(layout.components.count) * units)[layout.components.labels]
        for units in (rows, columns)
    )
    pieces = part.data, layout.indices[part.row], layout.indices[part.col], free
    values, i, j, kept = (np.concatenate(WORLD.allgather(piece)) for piece in pieces)
    factors = splu(sparse.csc_array(sparse.csr_array((values, (i, j)))[kept][:, kept]))
    load, owned = np.random.default_rng(0).random(len(kept)), layout.indices[: layout.size]
    options = ksp.PetscOptions(options or {})
    solver = ksp.SpatialSolver(matrix.scaled(left, right), free, 2, options, np.inf, rtol, True)
    iterations, errors = [], []
    with closing(solver):
        for mode, before, after in ("N", left, right), ("T", right, left):
            exact = np.zeros(len(kept))
            exact[kept] = factors.solve(load[kept], mode)
            found = after * solver.solve(before * load[owned], mode == "T")
            sizes = layout.components.maxima(np.abs([found - exact[owned]]))
            errors.append(max(sizes / layout.components.maxima(np.abs(exact[owned]))))
            iterations.append(solver._ksp.getIterationNumber())
        return max(iterations), max(errors), solver._ksp.getPC().getType()


# Each with a bound on its iterations, of which several ranks need more than one does.
CASES = {
    "Stokes": (lambda: flow(0), 65),
    "open, symmetric gradient": (lambda: flow(symmetric=1, is_open=True), 65),
    "short step": (lambda: flow(1e3), 25),
    "mass alone": (lambda: flow(1, viscosity=0), 30),
    "Navier-Stokes": (lambda: flow(viscosity=0.01, wind=1), 90),
    "Boussinesq": (lambda: flow(buoyancy=20), 70),
    "parabolic and elliptic": (lambda: pair([[10, 5], [5, 0]], [[1, 0], [0, 1]], (0, 1)), 20),
    "negative elliptic": (lambda: pair([[10, 5], [5, 0]], [[1, 0], [0, -1]], (0, 1)), 20),
    "Cahn-Hilliard": (lambda: cahn_hilliard(1), 25),
    "Cahn-Hilliard, short step": (lambda: cahn_hilliard(1e5), 25),
}


@pytest.mark.parametrize("name", long_but(CASES, "Navier-Stokes", "Cahn-Hilliard"))
def test_few_iterations_give_the_direct_solution(name):
    make, most = CASES[name]
    iterations, error, kind = solved(*make())
    assert kind == "fieldsplit" and iterations <= most and error < 1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "rows", "columns"),
    [
        ("Boussinesq", [1, 1, -1, 1], 1),
        ("Boussinesq", [1e3, 1e3, -1e-9, 1e-8], [1e-4, 1e-4, 1e7, 1e9]),
        ("Boussinesq", [-1, 1e5, 1e9, -1e8], [1e3, 1, 1e-7, 1e-9]),
        ("Cahn-Hilliard", [1e-8, -1e5], [1e7, 1e-3]),
    ],
)
def test_units_and_signs_do_not_matter(name, rows, columns):
    make, most = CASES[name]
    iterations, error, kind = solved(*make(), rows=rows, columns=columns)
    assert kind == "fieldsplit" and iterations <= most and error < 1e-6


@pytest.mark.long
def test_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (solved(*flow(cells=cells))[0] for cells in (8, 24))
    assert 1 < fine <= 1.7 * coarse


@pytest.mark.long
@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
def test_the_error_follows_the_tolerance(rtol):
    _, error, kind = solved(*flow(100), rtol)
    assert kind == "fieldsplit" and error < 1e3 * rtol


OWN_SPLIT = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_pc_type": "lu",
    "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_1_ksp_rtol": 1e-12,
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "limit", "expected", "most"),
    [
        (OWN_SPLIT, 0, "fieldsplit", 3),
        (OWN_SPLIT, np.inf, "fieldsplit", 3),
        (ksp.PIVOTING, 0, "lu", 1),
        ({"ksp_type": "gmres"}, 0, "fieldsplit", 60),
        ({"fieldsplit_1_pc_type": "lsc", "fieldsplit_1_lsc_pc_type": "gamg"}, 0, "fieldsplit", 99),
    ],
)
def test_the_options_of_the_user_win(monkeypatch, options, limit, expected, most):
    monkeypatch.setitem(ksp.PIVOTING_LIMIT, 2, limit)
    iterations, error, kind = solved(*flow(100), options=options)
    assert kind == expected and iterations <= most and error < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("name", ["Stokes", "Cahn-Hilliard"])
def test_a_factorisation_takes_over_unless_the_user_chose(monkeypatch, name):
    monkeypatch.setattr(ksp, "MOST_ITERATIONS", 2)
    _, error, kind = solved(*CASES[name][0]())
    assert kind == "lu" and error < 1e-8
    with pytest.raises(SolverError, match="petsc_options"):
        solved(*CASES[name][0](), options={"ksp_max_it": 2})


@pytest.mark.long
@pytest.mark.parametrize("part", ["0", "0_fieldsplit_1", "0_fieldsplit_1_mg_levels", "1_poisson"])
def test_a_wrong_option_for_a_part_is_reported(part):
    with pytest.raises(SolverError, match="could not set up"):
        solved(*flow(), options={f"fieldsplit_{part}_pc_type": "unknown"})
