"""Growth with the unknowns, the ranks and the nodes. Each 3D loop runs in a process of its own."""

import json
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import problems
from problems import HORIZON
from report import report
from yardstick import seconds

import mpc_fenicsx as mpc


def closed_loop(cells: int) -> None:
    """From the mesh to the end of the loop. Memory is the sum of the ranks' peaks."""
    start = time.perf_counter()
    problem = problems.unstable(3, cells, problems.varying)
    stated = time.perf_counter()
    run = mpc.simulate(problem, horizon=HORIZON, until=0.2, grid=mpc.Adaptive(20), apply=0.02)
    end = time.perf_counter()
    found = {"seconds": end - start, "loop": end - stated, "cost": run.cost}
    memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024e-9
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found | {"GB": memory}))


def launched(ranks: int, cells: int) -> dict[str, float]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, __file__, str(cells)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def unknowns_and_ranks() -> None:
    print("3D closed loop of ten steps, with 10⁵ and 10⁶ unknowns")
    launched(1, 4)  # Compiles the forms.
    small, large, shared = launched(1, 46), launched(1, 100), launched(2, 100)
    report("10⁶ on one rank, seconds", large["seconds"])
    report("10⁶ on two ranks, seconds", shared["seconds"])
    report("10⁶ on two ranks, GB", shared["GB"], most=12)
    report("10⁶, time on one rank / on two", large["seconds"] / shared["seconds"], least=1.6)
    report("10⁶, the same without making the mesh and its facets", large["loop"] / shared["loop"])
    report("10⁶, relative difference of their costs", abs(large["cost"] / shared["cost"] - 1))
    report("time for 10⁶ / for 10⁵", large["seconds"] / small["seconds"], most=15)
    report("memory for 10⁶ / for 10⁵", large["GB"] / small["GB"], most=12)


def nodes() -> None:
    print("2D open loop on 128 × 128, with 200 nodes / with 20")
    problem = problems.unstable(2, 128, problems.varying)
    for kind in (mpc.Uniform, mpc.Adaptive):
        few, many = (
            seconds(lambda grid=kind(count): mpc.solve(problem, horizon=HORIZON, grid=grid), 3)  # noqa: B008
            for count in (20, 200)
        )
        report(kind.__name__, many / few, most=12)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        closed_loop(int(sys.argv[1]))
    else:
        nodes()
        unknowns_and_ranks()
