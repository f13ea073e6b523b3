"""Rates of convergence toward manufactured optima."""

import functools

import numpy as np
import pytest
import ufl
from cases import Manufactured, box, bump, distances, rates
from dolfinx.mesh import CellType
from marks import long, thorough

import mpc_fenicsx as mpc


def bubble(x):
    return functools.reduce(lambda product, c: 4 * product * c * (1 - c), x, 1)


@functools.cache
def exact_in_space(dimension):
    """Quadratic tensor-product elements hold this optimum, so all error is in time."""
    cells = {2: {"cell_type": CellType.quadrilateral}, 3: {"cell_type": CellType.hexahedron}}
    return Manufactured(
        box(dimension, 2, **cells.get(dimension, {})),
        lambda t, x: bubble(x) * ufl.cos(2 * t),
        lambda t, x: bubble(x) * ufl.sin(2 * (1 - t)) / 10,
        degree=2,
    )


@pytest.mark.parametrize("dimension", [long(1), 2, long(3)])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("dg0", 1), ("dg1", 2)])
def test_rate_in_time(dimension, scheme, order):
    case = exact_in_space(dimension)
    errors = [
        case.errors(mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(nodes), scheme=scheme))
        for nodes in (33, 65)
    ]
    assert rates(errors) == pytest.approx(np.full((1, 2), order), abs=0.2)


DIFFUSIVITIES = {
    "in time": lambda t, x: 1 + 0.8 * ufl.sin(5 * t),
    "moving": lambda t, x: 0.2 + (x[0] - t) ** 2 + ufl.exp(x[0] * t) / 5,
}


@pytest.mark.parametrize("name", DIFFUSIVITIES)
@pytest.mark.parametrize(("scheme", "order"), [long("dg0", 1), ("dg1", 2)])
def test_rate_with_an_operator_that_varies(name, scheme, order):
    case = Manufactured(
        box(1, 4),
        lambda t, x: bubble(x) * ufl.cos(2 * t),
        lambda t, x: bubble(x) * ufl.sin(2 * (1 - t)) / 10,
        degree=2,
        nu=DIFFUSIVITIES[name],
    )
    errors = [
        case.errors(mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(nodes), scheme=scheme))
        for nodes in (33, 65)
    ]
    assert rates(errors) == pytest.approx(np.full((1, 2), order), abs=0.2)


@pytest.mark.parametrize(
    ("dimension", "degree", "cells"),
    [long(1, 1, 16), long(1, 3, 4), long(2, 1, 8), (2, 2, 4), long(3, 1, 6)],
)
def test_rate_in_space(dimension, degree, cells):
    errors = []
    for count in (cells, 2 * cells):
        # Linear in time, which "dg1" holds exactly.
        case = Manufactured(
            box(dimension, count),
            lambda t, x: bump(x) * (1 + t),
            lambda t, x: bump(x) * (1 - t) / 10,
            degree=degree,
        )
        errors.append(case.errors(mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(4))))
    assert rates(errors) == pytest.approx(np.full((1, 2), degree + 1), abs=0.25)


def curved(cells, **options):
    return Manufactured(
        box(1, cells),
        lambda t, x: bump(x) * ufl.cos(2 * t),
        lambda t, x: bump(x) * ufl.sin(2 * (1 - t)) / 10,
        **options,
    )


@pytest.mark.parametrize("solver", ["auto", "full"])
@pytest.mark.long
def test_rate_of_a_nonlinear_problem(solver):
    case = curved(12, degree=4, cubic=True)
    errors = [
        case.errors(mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(nodes), solver=solver))
        for nodes in (17, 33)
    ]
    assert rates(errors) == pytest.approx(np.full((1, 2), 2), abs=0.2)


@pytest.mark.parametrize("cubic", [False, thorough(True)])
@pytest.mark.long
def test_rate_with_active_bounds(cubic):
    """The control has kinks, which leave it the rate 3/2."""
    errors = []
    for cells in (8, 16, 32, 64):
        case = curved(cells, cubic=cubic, bounds=(-0.6, 1))
        result = mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(cells + 1))
        errors.append(case.errors(result))
    assert np.all(rates(errors).mean(axis=0) > [1.8, 1.35])


@pytest.mark.parametrize("scheme", ["euler", "dg0"])
@pytest.mark.long
def test_first_order_schemes_approach_dg1(scheme):
    case = curved(8, cubic=True, bounds=(-0.6, 1))
    best, *others = (
        mpc.solve(case.problem, horizon=1, grid=mpc.Uniform(nodes), scheme=name)
        for nodes, name in ((65, "dg1"), (17, scheme), (33, scheme))
    )
    assert rates([distances(other, best) for other in others]).min() > 0.85
