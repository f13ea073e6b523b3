"""Flow past a cylinder in a channel, the benchmark of Schaefer and Turek (1996).

The Reynolds number is 20 if the inflow has a peak of 0.3, and 100 if it has one of 1.5.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

INLET, OUTLET, WALLS, CYLINDER, TOP_SLOT, BOTTOM_SLOT = range(1, 7)
SLOTS = TOP_SLOT, BOTTOM_SLOT
CIRCLE = CYLINDER, *SLOTS  # The tag CYLINDER leaves the slots out.
HEIGHT, CENTRE, RADIUS, VISCOSITY = 0.41, (0.2, 0.2), 0.05, 1e-3
NEWTON_RTOL = 1e-8  # The error after a step of this size is its square, which is round-off.
PEAK_INCREMENT = 0.5  # Newton's method fails to go from rest to Re = 100 at once.
MOST_NEWTON_STEPS = 20  # An increment takes under half of these.


def read_channel(
    refinements: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """The curved mesh, with each triangle split in four `refinements` times, and its facet tags."""
    stored = meshio.gmsh.read(Path(__file__).with_name("channel.msh"))
    tags = stored.cell_data_dict["gmsh:physical"]["line"]
    points, cells, lines = _add_midpoints(
        stored.points[:, :2], stored.cells_dict["triangle"], stored.cells_dict["line"], tags
    )
    for _ in range(refinements):
        quarters = cells[:, [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]].reshape(-1, 3)
        halves, tags = lines[:, [[0, 2], [2, 1]]].reshape(-1, 2), np.repeat(tags, 2)
        points, cells, lines = _add_midpoints(points, quarters, halves, tags)
    given = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    domain = mesh.create_mesh(comm, cells=cells[given], x=points[given], e=element)

    # DOLFINx renumbers everything, so a facet is recognised by its midpoint.
    tag_at = np.zeros(len(points), dtype=np.int32)
    tag_at[lines[:, 2]] = tags
    domain.topology.create_connectivity(1, 2)
    facets = np.arange(domain.topology.connectivity(1, 2).num_nodes, dtype=np.int32)
    midpoints = mesh.entities_to_geometry(domain, 1, facets)[:, 2]
    found = tag_at[domain.geometry.input_global_indices[midpoints]]
    return domain, mesh.meshtags(domain, 1, facets[found > 0], found[found > 0])


def _add_midpoints(points, triangles, lines, tags):
    """The points, triangles and lines of second order, with the circle's midpoints on it."""
    ends = np.vstack([lines, triangles[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)])
    edges, numbers = np.unique(np.sort(ends), axis=0, return_inverse=True)
    of_lines, of_triangles = np.split(len(points) + numbers.ravel(), [len(lines)])
    points = np.vstack([points, points[edges].mean(axis=1)])
    curved = of_lines[np.isin(tags, CIRCLE)]
    rays = points[curved] - CENTRE
    points[curved] = CENTRE + RADIUS * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return points, np.c_[triangles, of_triangles.reshape(-1, 3)], np.c_[lines, of_lines]


def taylor_hood(domain: mesh.Mesh) -> fem.FunctionSpace:
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    return fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))


def navier_stokes(y, test, about=None) -> ufl.Form:
    """The steady equations, or their tangent `about` a flow. The outflow is free."""
    (u, p), (v, q) = ufl.split(y), ufl.split(test)
    convection = ufl.grad(u) * u
    if about is not None:
        U = ufl.split(about)[0]
        convection = ufl.grad(u) * U + ufl.grad(U) * (u - U)
    momentum = VISCOSITY * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(convection, v)
    return (momentum - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=5)


def inflow(x, peak):
    return ufl.as_vector([peak * _parabola(x), 0])


def _parabola(x):
    return 4 * x[1] * (HEIGHT - x[1]) / HEIGHT**2


def steady_flow(V: fem.FunctionSpace, tags: mesh.MeshTags, peak: float) -> fem.Function:
    """The steady flow with closed slots, by Newton's method. It need not be stable."""
    velocities, _ = V.sub(0).collapse()
    entering, resting = fem.Function(velocities), fem.Function(velocities)
    bcs = []
    for tag in (INLET, WALLS, *CIRCLE):
        dofs = fem.locate_dofs_topological((V.sub(0), velocities), 1, tags.find(tag))
        bcs.append(fem.dirichletbc(entering if tag == INLET else resting, dofs, V.sub(0)))

    state = fem.Function(V)
    equations = navier_stokes(state, ufl.TestFunction(V))
    residual, jacobian = fem.form(equations), fem.form(ufl.derivative(equations, state))
    for level in np.linspace(0, peak, 1 + int(np.ceil(peak / PEAK_INCREMENT)))[1:]:
        entering.interpolate(lambda x, level=level: np.array([level * _parabola(x), 0 * x[0]]))
        _newton(residual, jacobian, bcs, state)
    return state


def _newton(residual: fem.Form, jacobian: fem.Form, bcs: list, state: fem.Function) -> None:
    step = fem.Function(state.function_space)
    for _ in range(MOST_NEWTON_STEPS):
        matrix, vector = petsc.assemble_matrix(jacobian, bcs), petsc.assemble_vector(residual)
        matrix.assemble()
        petsc.apply_lifting(vector, [jacobian], [bcs], [state.x.petsc_vec], -1.0)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(vector, bcs, state.x.petsc_vec, -1.0)
        _solve(matrix, vector, step)
        matrix.destroy()
        vector.destroy()
        state.x.array[:] -= step.x.array
        if la.norm(step.x) <= NEWTON_RTOL * la.norm(state.x):
            return
    raise RuntimeError("Newton's method found no steady flow.")


def _solve(matrix: PETSc.Mat, vector: PETSc.Vec, solution: fem.Function) -> None:
    lu = PETSc.PC().create(matrix.comm)
    lu.setOperators(matrix)
    lu.setType("lu")
    lu.setFactorSolverType("mumps")  # It pivots, as the pressure's zero block requires.
    lu.apply(vector, solution.x.petsc_vec)
    lu.destroy()
    solution.x.scatter_forward()


class Forces:
    """The benchmark's figures for a state in `V`. All ranks call, and all get the result."""

    def __init__(self, V: fem.FunctionSpace, tags: mesh.MeshTags, peak: float) -> None:
        self._state, self._comm = fem.Function(V), V.mesh.comm
        u, p = ufl.split(self._state)
        n = -ufl.FacetNormal(V.mesh)
        traction = 2 * VISCOSITY * ufl.sym(ufl.grad(u)) * n - p * n
        ds = ufl.ds(CIRCLE, domain=V.mesh, subdomain_data=tags, degree=4)
        scale = (2 / 3 * peak) ** 2 * RADIUS  # The mean inflow's dynamic pressure, by the diameter.
        self._forms = [fem.form(part / scale * ds) for part in traction]

        pressures, _ = V.sub(1).collapse()
        owned = V.dofmap.index_map.size_local

        def pressure_at(position):
            dofs, _ = fem.locate_dofs_geometrical(
                (V.sub(1), pressures), lambda x: np.isclose(x[:2].T, position).all(axis=1)
            )
            return dofs[dofs < owned]

        self._front, self._back = pressure_at((0.15, 0.2)), pressure_at((0.25, 0.2))

    def __call__(self, state: fem.Function) -> np.ndarray:
        """The coefficients of drag and lift."""
        self._state.x.array[:] = state.x.array
        self._state.x.scatter_forward()
        return self._comm.allreduce(np.array([fem.assemble_scalar(form) for form in self._forms]))

    def pressure_difference(self, state: fem.Function) -> float:
        """Between the front and the back of the cylinder."""
        values = state.x.array
        return self._comm.allreduce(float(values[self._front].sum() - values[self._back].sum()))


def period_of(times: np.ndarray, lift: np.ndarray) -> float:
    """The time between the last two rises of the lift through zero."""
    rises = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-2:]
    first, last = (np.interp(0, lift[k : k + 2], times[k : k + 2]) for k in rises)
    return last - first
