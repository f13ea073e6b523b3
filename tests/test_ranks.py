"""Any number of ranks gives the same answer, or the same error on all."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import WORLD, box, constant
from dolfinx import fem, mesh
from ufl import dx

import mpc_fenicsx as mpc

SHORT = {"horizon": 1.0, "grid": mpc.Uniform(4)}


def test_constants_that_are_counted_differently_on_each_rank():
    def cost(comm, is_ahead):
        rod = box(1, 8, comm)
        V = fem.functionspace(rod, ("Lagrange", 1))
        y, u, v, x = (
            fem.Function(V),
            fem.Function(V),
            ufl.TestFunction(V),
            ufl.SpatialCoordinate(rod),
        )
        # UFL sorts by the digits of the count, so t comes after a if those are 99 and 100.
        while is_ahead and set(str(ufl.Constant(rod).count() + 1)) != {"9"}:
            pass
        t, a = constant(rod, 0), constant(rod, 3)
        target = t * x[0] + a * x[0] + (t * x[0]) ** 2 + ufl.sin(a * t) * x[0] ** 3
        dynamics, cost = (y.dx(0) * v.dx(0) - u * v) * dx, ((y - target) ** 2 + 0.1 * u**2) * dx
        problem = mpc.Problem(state=y, control=u, time=t, dynamics=dynamics, cost=cost)
        return mpc.solve(problem, **SHORT).cost

    assert cost(WORLD, WORLD.rank == 0) == pytest.approx(cost(MPI.COMM_SELF, False))


@pytest.mark.parametrize("dimension", [1, 2])
def test_interior_facets_need_ghost_cells(dimension):
    def cost(comm, mode):
        V = fem.functionspace(box(dimension, 4, comm, ghost_mode=mode), ("DG", 0))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        target = ufl.SpatialCoordinate(V.mesh)[0]
        dynamics = ufl.jump(y) * ufl.jump(v) * ufl.dS - u * v * dx
        problem = mpc.Problem(
            state=y, control=u, dynamics=dynamics, cost=((y - target) ** 2 + u**2) * dx
        )
        return mpc.solve(problem, **SHORT).cost

    found = cost(WORLD, mesh.GhostMode.shared_facet)
    assert found == pytest.approx(cost(MPI.COMM_SELF, mesh.GhostMode.none))
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="needs ghost cells"):
            cost(WORLD, mesh.GhostMode.none)


@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["distributed", "copied"])
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("height", [1, 200])
def test_a_measurement_must_cover_the_domain(height, cell, comm):
    def measurement(width):
        domain = mesh.create_rectangle(comm, [[0, 0], [width, height]], [12, 4], cell)
        state = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        state.interpolate(lambda x: x[0])
        return state

    whole = mesh.create_rectangle(WORLD, [[0, 0], [3, height]], [10, 3])
    with mpc.Controller(mpc.heat(whole, alpha=1e-2), **SHORT) as controller:
        found = controller.step(0, measurement(3)).state(0)
        assert found.x.array == pytest.approx(found.function_space.tabulate_dof_coordinates()[:, 0])
        for width in (1, 2.7):
            with pytest.raises(ValueError, match="does not cover"):
                controller.step(0, measurement(width))


@pytest.mark.parametrize("comm", [WORLD, MPI.COMM_SELF], ids=["distributed", "copied"])
def test_two_meshes_of_a_curved_domain_cover_each_other(comm):
    def ring(comm, cells):
        domain = mesh.create_rectangle(comm, [[1, 0], [2, np.pi]], [cells // 3, cells])
        radius, angle = domain.geometry.x[:, :2].T.copy()
        domain.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T
        return domain

    state = fem.Function(fem.functionspace(ring(comm, 9), ("Lagrange", 1)))
    state.interpolate(lambda x: x[0])
    found = mpc.Controller(mpc.heat(ring(WORLD, 20), alpha=1), **SHORT).step(0, state).state(0)
    assert found.x.array == pytest.approx(
        found.function_space.tabulate_dof_coordinates()[:, 0], abs=0.04
    )
