"""Memory over a long run with output, and over many controllers. Linux only."""

import resource
import tempfile
from pathlib import Path

from mpi4py import MPI

import problems
from dolfinx import fem
from problems import HORIZON
from report import report

import mpc_fenicsx as mpc

WORLD = MPI.COMM_WORLD


def resident() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return WORLD.allreduce(pages * resource.getpagesize())


def long_run() -> None:
    problem, sizes = problems.unstable(2, 32, problems.varying), {}

    def note(step: mpc.Step) -> None:
        if step.index + 1 in (1000, 10_000):
            sizes[step.index + 1] = resident()

    with tempfile.TemporaryDirectory() as folder:
        settings = {"horizon": HORIZON, "until": 200.0, "grid": mpc.Adaptive(12), "apply": 0.02}
        mpc.simulate(problem, output=WORLD.bcast(folder), on_step=note, **settings)
        WORLD.barrier()
    growth = 100 * (sizes[10_000] / sizes[1000] - 1)
    report("growth from step 1,000 to 10,000 with output=, %", growth, most=5)


def many_controllers() -> None:
    """None is closed. MPICH would run out of communicators if each kept one."""
    problem = problems.unstable(2, 16)
    state, sizes = fem.Function(problem.space), []
    for _ in range(3000):
        mpc.Controller(problem, horizon=HORIZON, grid=mpc.Adaptive(6)).step(0.0, state)
        sizes.append(resident())
    report("growth from controller 300 to 3,000, %", 100 * (sizes[-1] / sizes[299] - 1), most=5)


if __name__ == "__main__":
    many_controllers()
    long_run()
