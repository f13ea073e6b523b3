"""Closed loops, in forward simulations for each step."""

import functools
import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import heater
import part
import problems
import reaction
from problems import HORIZON
from report import report
from yardstick import nonlinear_simulation, sweep

import mpc_fenicsx as mpc


class Targets(NamedTuple):
    mean: float
    worst: float | None = None
    outside: float | None = None


def measure(
    title: str,
    build: Callable[[], mpc.Problem],
    yardstick: Callable[[mpc.Problem, float], float],
    most: Targets,
    plant: Callable[[mpc.Problem], mpc.Plant] = mpc.Plant,
    runs: int = 3,
    **settings,
) -> None:
    """Takes the best run and the best unit."""
    settings = {"horizon": HORIZON, "until": 1.0, "grid": mpc.Adaptive(20)} | settings
    # Compiling is left out. All else is timed: each run has a new problem.
    problem = build()
    mpc.simulate(problem, plant=plant(problem), **settings | {"until": 1e-3})
    unit, timings = math.inf, []
    for _ in range(runs):
        unit, problem = min(unit, yardstick(problem, settings["horizon"])), build()
        start = time.perf_counter()
        run = mpc.simulate(problem, plant=plant(problem), **settings)
        timings.append((time.perf_counter() - start, run.steps["controller_seconds"]))
    whole, steps = (value / unit for value in min(timings, key=lambda timing: timing[0]))
    unknowns = problem.space.dofmap.index_map.size_global
    print(f"{title}: {unknowns} unknowns, {len(steps)} steps, in units of {1e3 * unit:.3g} ms")
    report("a step, on average after the first", steps[1:].mean(), most=most.mean)
    report("the worst of them", steps[1:].max(), most=most.worst)
    report("the first", steps[0])
    report("a step outside the controller", (whole - steps.sum()) / len(steps), most=most.outside)
    report("all of those, in seconds", (whole - steps.sum()) * unit)


def disturbed(dimension: int, cells: int, runs: int, most: Targets) -> None:
    problem = functools.partial(problems.unstable, dimension, cells, problems.varying)
    blow = mpc.Disturbance(0.5, state=problems.spot)
    plant = functools.partial(mpc.Plant, disturbances=[blow])
    measure(f"{dimension}D, disturbed", problem, sweep, most, plant, runs)


def square() -> None:
    disturbed(2, 128, 3, Targets(0.7, 8, 5))


def cube() -> None:
    disturbed(3, 32, 1, Targets(2))


def moving() -> None:
    problem = functools.partial(problems.unstable, 2, 128, problems.moving)
    measure("2D, moving target", problem, sweep, Targets(4))


def heaters() -> None:
    for refinements, runs in ((2, 3), (3, 1)):
        mesh = part.read_part(refinements)
        problem = functools.partial(heater.heated_part, *mesh)
        real = heater.heated_part(*mesh, conductivity=0.48, cooling=0.23)
        settings = {"horizon": 1.0, "until": 4.0, "apply": 0.05}
        measure(
            "Heater demo",
            problem,
            sweep,
            Targets(3),
            lambda _, real=real: mpc.Plant(real),
            runs,
            **settings,
        )


def nonlinear() -> None:
    problem = functools.partial(reaction.reaction, 32)
    measure(
        "Reaction demo",
        problem,
        nonlinear_simulation,
        Targets(3),
        grid=mpc.Adaptive(12),
        apply=0.05,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("square", "cube", "moving", "heaters", "nonlinear"):
        globals()[name]()
