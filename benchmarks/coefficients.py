"""A step whose Constants have just changed, as an observer changes them, over one with fixed ones.

The plant stays as it is, and the fixed Constants are as far off as the changing ones.
"""

import functools
import sys
import time
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
import problems
import ufl
from dolfinx import fem
from flows import duct
from heater import heated_part
from part import read_part
from reaction import reaction
from report import report

import mpc_fenicsx as mpc
from mpc_fenicsx.linalg.ksp import SpatialSolver

STEPS, SKIPPED = 30, 4  # The first steps build the bases.
JITTER, DECAY = 0.01, 0.7


def heater(capacity: bool = False):
    problem = heated_part(*read_part(2))
    if capacity:
        V = problem.space
        rho_c = fem.Constant(V.mesh, 1.0)
        mass = rho_c * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
        names = "state", "control", "time", "dynamics", "cost"
        problem = mpc.Problem(
            **{name: getattr(problem, name) for name in names},
            mass=mass,
            control_bounds=(0, 20),
            state_bounds=(None, 1.6),
        )
    return problem


def reacting():
    """The demo's, whose reaction is written anew with its rate as a Constant."""
    given = reaction(32)
    y, v = given.state, ufl.TestFunction(given.space)
    rate = fem.Constant(given.space.mesh, 6.0)
    return mpc.Problem(
        state=y,
        control=given.control,
        dynamics=given.dynamics + (6 - rate) * (y - y**3) * v * ufl.dx(degree=4),
        cost=given.cost,
        bcs=given.bcs,
        initial=given.initial,
        control_bounds=(-3, 3),
    )


def test1(cells: int = 128, **bounds):
    domain = problems.box(2, cells)
    nu, mu = fem.Constant(domain, 0.1), fem.Constant(domain, 5.0)
    return mpc.heat(domain, nu=nu, mu=mu, alpha=1e-3, target=problems.plateau, **bounds)


# The problem, its horizon, its window and its grid.
CASES = {
    "heater": (heater, 1.0, 0.05, mpc.Adaptive(20)),
    "heater on a fixed grid": (heater, 1.0, 0.05, mpc.Uniform(21)),
    "heater with its capacity": (functools.partial(heater, True), 1.0, 0.05, mpc.Adaptive(20)),
    "Test 1": (test1, 0.5, 0.025, mpc.Adaptive(20)),
    "bounded field": (
        functools.partial(test1, 48, control_bounds=(-20, 20)),
        0.5,
        0.025,
        mpc.Adaptive(20),
    ),
    "16 heaters": (
        lambda: problems.heated_plate(4, 128, constants=True),
        1.0,
        0.05,
        mpc.Adaptive(20),
    ),
    "reaction": (reacting, 0.5, 0.05, mpc.Adaptive(12)),
    "Stokes": (lambda: duct("forces", cells=24, constants=True), 1.0, 0.05, mpc.Adaptive(20)),
}


def constants_of(problem: mpc.Problem) -> list[fem.Constant]:
    found = [*problem.dynamics.constants(), *problem.mass.constants()]
    return [c for c in found if c is not problem.control and c is not problem.time]


def per_step(name: str, decay: float, changes: bool = True) -> tuple[float, float]:
    """The seconds, and the spatial solvers that are set up."""
    build, horizon, window, grid = CASES[name]
    model, plant, random = build(), mpc.Plant(build(), tol=None), np.random.default_rng(0)
    constants, costs = [(c, c.value.copy()) for c in constants_of(model)], []
    count, set_up = 0, SpatialSolver.__init__

    def counted(*arguments, **options) -> None:
        nonlocal count
        count += 1
        set_up(*arguments, **options)

    controller = mpc.Controller(model, horizon=horizon, grid=grid, apply=window)
    with controller, mock.patch.object(SpatialSolver, "__init__", counted):
        for step in range(STEPS):
            for constant, value in constants if changes or not step else ():
                constant.value = value * (1 + JITTER * decay**step * random.standard_normal())
            began, count = time.process_time(), 0
            plan = controller.step(plant.time, plant.state)
            costs.append((time.process_time() - began, count))
            plant.advance(plan)
    return tuple(np.mean(costs[SKIPPED:], axis=0))


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        fixed, solvers = per_step(name, 1.0, changes=False)
        print(f"{name}: {1e3 * fixed:.3g} ms and {solvers:.2g} factorisations with fixed Constants")
        for label, decay in (("a jitter of 1%", 1.0), ("one that decays", DECAY)):
            seconds, solvers = per_step(name, decay)
            report(f"with {label} ({solvers:.2g} factorisations)", seconds / fixed)
