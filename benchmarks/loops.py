"""Closed loops, in forward simulations for each step."""

import sys
import time

from mpi4py import MPI  # noqa: F401

import heater
import part
import problems
import reaction
from problems import HORIZON
from report import report
from yardstick import nonlinear_simulation, sweep

import mpc_fenicsx as mpc


def measure(title: str, problem: mpc.Problem, unit: float, most: float, **settings) -> float:
    """Returns the mean cost of a step outside the controller."""
    settings = {"horizon": HORIZON, "until": 1.0, "grid": mpc.Adaptive(20)} | settings
    # Compiling is left out of the first step.
    mpc.simulate(problem, **settings | {"until": 1e-3, "grid": mpc.Uniform(3)})
    start = time.perf_counter()
    run = mpc.simulate(problem, **settings)
    whole, steps = (time.perf_counter() - start) / unit, run.steps["controller_seconds"] / unit
    unknowns = problem.space.dofmap.index_map.size_global
    print(f"{title}: {unknowns} unknowns, {len(steps)} steps, in units of {1e3 * unit:.3g} ms")
    report("a step, on average after the first", steps[1:].mean(), most=most)
    report("the worst of them", steps[1:].max())
    report("the first", steps[0])
    return (whole - steps.sum()) / len(steps)


def disturbed(dimension: int, cells: int) -> float:
    problem = problems.unstable(dimension, cells, problems.varying)
    plant = mpc.Plant(problem, disturbances=[mpc.Disturbance(0.5, state=problems.spot)])
    return measure(f"{dimension}D, disturbed", problem, sweep(problem, HORIZON), 2, plant=plant)


def square() -> None:
    report("a step outside the controller", disturbed(2, 128), most=5)


def cube() -> None:
    disturbed(3, 32)


def moving() -> None:
    problem = problems.unstable(2, 128, problems.moving)
    measure("2D, moving target", problem, sweep(problem, HORIZON), 10)


def heaters() -> None:
    for refinements in (2, 3):
        mesh = part.read_part(refinements)
        problem = heater.heated_part(*mesh)
        plant = mpc.Plant(heater.heated_part(*mesh, conductivity=0.48, cooling=0.23))
        settings = {"horizon": 1.0, "until": 4.0, "apply": 0.05, "plant": plant}
        measure("Heater demo", problem, sweep(problem, 1.0), 10, **settings)


def nonlinear() -> None:
    problem = reaction.reaction(32)
    unit = nonlinear_simulation(problem, HORIZON)
    measure("Reaction demo", problem, unit, 30, grid=mpc.Adaptive(12), apply=0.05)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("square", "cube", "moving", "heaters", "nonlinear"):
        globals()[name]()
