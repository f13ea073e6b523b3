"""The problems of the benchmarks, beside those of the demos."""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import mpc_fenicsx as mpc

HORIZON = 0.5
MOST_POWER, HOTTEST = 15.0, 1.3  # Of the heated plate.


def box(dimension: int, cells: int) -> mesh.Mesh:
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}
    return create[dimension](MPI.COMM_WORLD, *[cells] * dimension)


def plateau(t, x):
    """The target of the paper's Test 1, as a product over the axes."""
    return 5 * math.prod(2 - 2 * abs(c - 0.25) - 2 * abs(c - 0.75) for c in x)


def varying(t, x):
    wave = ufl.sin(2 * ufl.pi * x[0]) * math.prod(ufl.sin(ufl.pi * c) for c in list(x)[1:])
    return plateau(t, x) * (1 + 0.3 * ufl.sin(2 * ufl.pi * t)) + wave * ufl.cos(3 * t)


def moving(t, x):
    """It crosses the square, along its diagonal, by t = 1.5."""
    return 5 * ufl.exp(-sum((c - 0.2 - 0.4 * t) ** 2 for c in x) / 0.02)


def spot(x):
    return -3 * ufl.exp(-sum((c - 0.3) ** 2 for c in x) / 0.005)


def unstable(dimension: int, cells: int, target=plateau, **bounds) -> mpc.Problem:
    return mpc.heat(box(dimension, cells), nu=0.1, mu=5.0, alpha=1e-3, target=target, **bounds)


def blows() -> list[mpc.Disturbance]:
    """Those of Test 1, each of a fixed duration."""
    table = [(3.51, 75.85, 6.78), (4.73, 380.44, 7.57), (5.85, 567.82, 7.43), (8.30, 753.72, 3.92)]
    return [
        mpc.Disturbance(
            at, source=-a, state=lambda x, b=b: -b * ufl.sin(ufl.pi * x[0]), duration=0.02
        )
        for at, a, b in table
    ]


def heated_plate(
    side: int, cells: int, flow: float = 0.0, dimension: int = 2, constants: bool = False
) -> mpc.Problem:
    """A lattice of bounded heaters, and a limit on the temperature that the target reaches.

    With a `flow` along x, only the part beyond x = 0.3 is tracked.
    """
    V = fem.functionspace(box(dimension, cells), ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    count, dx = side**dimension, ufl.dx(degree=3)
    u, t = fem.Constant(V.mesh, np.zeros(count)), fem.Constant(V.mesh, 0.0)
    heat = sum(
        u[number]
        * ufl.exp(-8 * sum((side * c - i - 0.5) ** 2 for c, i in zip(x, place, strict=True)))
        for number, place in enumerate(np.ndindex(*[side] * dimension))
    )
    k, h = (fem.Constant(V.mesh, value) if constants else value for value in (0.05, 0.1))
    terms = k * ufl.inner(ufl.grad(y), ufl.grad(v)) + (flow * y.dx(0) - heat) * v
    tracked = ufl.conditional(x[0] > 0.3, 1, 0) if flow else 1
    errors = tracked * (y - 1 - 0.3 * ufl.sin(4 * t) * x[0]) ** 2
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=terms * dx + h * y * v * ufl.ds,
        cost=(errors + 1e-4 / count * ufl.inner(u, u)) / 2 * dx,
        control_bounds=(0, MOST_POWER),
        state_bounds=(None, HOTTEST),
    )


def pulsed_plate(cells: int) -> mpc.Problem:
    """Four bounded heaters keep a plate warm. A cold part touches it for 0.01 in every 0.37."""
    V = fem.functionspace(box(2, cells), ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    u, t = fem.Constant(V.mesh, np.zeros(4)), fem.Constant(V.mesh, 0.0)

    def patch(*middle: float) -> ufl.core.expr.Expr:
        return ufl.exp(-20 * sum((c - m) ** 2 for c, m in zip(x, middle, strict=True)))

    heat = sum(u[2 * i + j] * patch((i + 0.5) / 2, (j + 0.5) / 2) for i, j in np.ndindex(2, 2))
    edges = np.add.outer(0.213 + 0.37 * np.arange(6), [0, 0.01]).ravel()
    load = mpc.tabulated(t, [0, *edges], [0, *[100, 0] * 6], hold=True) * patch(0.4, 0.55)
    dx = ufl.dx(degree=3)
    terms = 0.05 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (load - heat + y) * v
    return mpc.Problem(
        state=y,
        control=u,
        time=t,
        dynamics=terms * dx,
        cost=((y - 1) ** 2 + 1e-5 * ufl.inner(u, u)) / 2 * dx,
        initial=1.0,
        control_bounds=(0, MOST_POWER),
    )
