"""Closed loops with active limits, in sweeps for each step; and their growth with the nodes."""

import functools
import resource
import sys

from mpi4py import MPI  # noqa: F401

import problems
from loops import Targets, measure
from report import report
from yardstick import seconds, sweep

import mpc_fenicsx as mpc

PLATE = {"horizon": 1.0, "until": 1.0, "apply": 0.05}


def heaters() -> None:
    for side, most in ((4, 20), (8, 100)):
        for flow in (0.0, 0.5):
            problem = functools.partial(problems.heated_plate, side, 128, flow)
            title = f"{side**2} heaters" + ", convection, tracking on a part" * bool(flow)
            unit = sweep(problems.heated_plate(1, 128), 1.0)
            measure(
                title,
                problem,
                lambda *_, unit=unit: unit,
                Targets(most * (1 + bool(flow))),
                runs=1,
                **PLATE,
            )


def nodes() -> None:
    print("Open loops on 41 unknowns: the time for ten times the nodes")
    for count in (2, 4, 12):
        problem = problems.heated_plate(count, 40, dimension=1)
        solves = [
            functools.partial(mpc.solve, problem, horizon=1.0, grid=mpc.Uniform(n))
            for n in (30, 300, 3000)
        ]
        few, some, many = (
            seconds(solve, repeats) for solve, repeats in zip(solves, (5, 3, 1), strict=True)
        )
        report(f"{count} heaters, 300 nodes ({some:.2g} s) over 30", some / few, most=30)
        report("3,000 over 300", many / some, most=30)


def field() -> None:
    for title, target in (("varying", problems.varying), ("constant", problems.plateau)):
        problem = functools.partial(problems.unstable, 2, 128, target, control_bounds=(-20, 20))
        measure(
            f"A bounded field, {title} target", problem, sweep, Targets(30), runs=1, apply=0.025
        )


def memory() -> None:
    """It reads the peak of the whole process, so it comes first."""
    run = mpc.simulate(problems.heated_plate(16, 128), grid=mpc.Adaptive(20), **PLATE)
    steps = run.steps["controller_seconds"]
    print(f"256 heaters: {steps[0]:.3g} s for the first step, then {steps[1:].mean():.3g} s each")
    report("peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9, most=4)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("memory", "heaters", "nodes", "field"):
        globals()[name]()
