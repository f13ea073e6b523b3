"""The problems of the benchmarks, beside those of the demos."""

import math

from mpi4py import MPI

import ufl
from dolfinx import mesh

import mpc_fenicsx as mpc

HORIZON = 0.5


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


def unstable(dimension: int, cells: int, target=plateau) -> mpc.Problem:
    return mpc.heat(box(dimension, cells), nu=0.1, mu=5.0, alpha=1e-3, target=target)


def blows() -> list[mpc.Disturbance]:
    """Those of Test 1, each of a fixed duration."""
    table = [(3.51, 75.85, 6.78), (4.73, 380.44, 7.57), (5.85, 567.82, 7.43), (8.30, 753.72, 3.92)]
    return [
        mpc.Disturbance(
            at, source=-a, state=lambda x, b=b: -b * ufl.sin(ufl.pi * x[0]), duration=0.02
        )
        for at, a, b in table
    ]
