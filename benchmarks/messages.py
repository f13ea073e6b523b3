"""The messages and the replicated work of a step on 1 to 8 ranks, and where scaling will end.

The ranks may share cores, so they only count. Times are taken on one rank, and a message's on two.
`messages.c` is loaded in front of MPI, so PETSc's calls are counted too.
"""

import cProfile
import ctypes
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import problems
from problems import HORIZON
from report import report
from yardstick import seconds

import mpc_fenicsx as mpc
from mpc_fenicsx.linalg.layout import Layout

RANKS = 1, 2, 4, 8
CELLS = 26  # Enough for PETSc to iterate, as it does on any large mesh in 3D.
FEW_CELLS = 8  # So few that a step's time is that of Python and of the projected problems.
APPLY, SURPRISE = 0.02, 7  # The step that first sees the disturbance.
COLUMNS = [
    *(
        f"{who} {what}"
        for who in ("our", "PETSc's")
        for what in ("messages", "collectives", "wide")
    ),
    "Python calls",
]
NEIGHBOURS = 14  # Of a rank among many in 3D, where the busiest of eight has at most seven.


def steps(cells: int, measured: Callable[[Callable[[], None]], list[float]]) -> dict[str, list]:
    """The median step after the first, and the one after a disturbance. The busiest rank counts."""
    problem, found, plans = problems.unstable(3, cells, problems.varying), [], []
    blow = mpc.Disturbance((SURPRISE - 0.5) * APPLY, state=problems.spot)
    plant = mpc.Plant(problem, disturbances=[blow])
    with mpc.Controller(problem, horizon=HORIZON, grid=mpc.Adaptive(20), apply=APPLY) as controller:
        for _ in range(SURPRISE + 1):
            if plans:
                plant.advance(plans.pop())
            now, state = plant.time, plant.state
            found.append(measured(lambda t=now, y=state: plans.append(controller.step(t, y))))
    table = np.max(MPI.COMM_WORLD.allgather(found), axis=0)
    return {
        "A quiet step": np.median(table[1:SURPRISE], axis=0).tolist(),
        "A surprise": table[SURPRISE].tolist(),
    }


def counted(step: Callable[[], None]) -> list[float]:
    """Python's calls are the same on each rank, and so measure the replicated work."""
    counts, profile = (ctypes.c_double * 6).in_dll(ctypes.CDLL(None), "counts"), cProfile.Profile()
    before = np.array(counts)
    profile.runcall(step)
    return [*(np.array(counts) - before), sum(entry.callcount for entry in profile.getstats())]


def timed(step: Callable[[], None]) -> list[float]:
    start = time.process_time()
    step()
    return [time.process_time() - start]


def best_times(cells: int) -> dict[str, float]:
    runs = [steps(cells, timed) for _ in range(3)]
    return {name: min(run[name][0] for run in runs) for name in runs[0]}


def latency() -> float:
    """Seconds for a short message of ours, with its Python. A cluster's network takes less."""
    layout = Layout.of_space(problems.unstable(2, 4).space)
    block = np.zeros((1, layout.size))
    return seconds(lambda: layout.with_ghosts(block), 1000) / 2


def tool(name: str) -> str:
    return shutil.which(name, path=Path(sys.executable).parent) or name


def launched(ranks: int, task: str, **environment: str) -> object:
    command = [tool("mpiexec"), "-n", str(ranks), sys.executable, __file__, task]
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = str(int(ranks > os.cpu_count()))
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | environment)
    return json.loads(done.stdout)


def extrapolate(counts: np.ndarray, replicated: float, whole: float, delay: float) -> None:
    """From the counts on the most ranks. Each message, and each level of a tree, takes `delay`.

    The work is taken to grow as the unknowns, though CG's iterations grow too.
    """
    messages, collectives, wide = counts[:-1].reshape(2, 3).sum(axis=0)
    ranks, each = np.arange(1, 1_000_000), (whole - replicated) / (CELLS + 1) ** 3
    messages = messages * np.minimum(ranks - 1, NEIGHBOURS) / (RANKS[-1] - 1)
    waits = delay * (messages + collectives * np.log2(ranks) + wide * (ranks - 1))
    report("replicated work, ms", 1e3 * replicated)
    report("divided work, ms for a million unknowns", 1e9 * each)
    for unknowns in (1e6, 1e8):
        took = replicated + each * unknowns / ranks + waits
        efficient = ranks[took[0] / took >= ranks / 2]
        report(f"{unknowns:.0e} unknowns, most ranks at half efficiency", efficient.max())
        report(f"{unknowns:.0e} unknowns, greatest speed-up", took[0] / took.min())


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/messages.so", Path(__file__).with_suffix(".c")
        # The wrappers' weak symbols alone would not make the linker keep MPI.
        options = "-shared", "-fPIC", "-O1", "-Wl,--no-as-needed"
        subprocess.run([tool("mpicc"), *options, source, "-o", library], check=True)
        found = [launched(ranks, "counts", LD_PRELOAD=library) for ranks in RANKS]
    delay, replicated, whole = launched(2, "latency"), best_times(FEW_CELLS), best_times(CELLS)
    print(f"3D Test 1, {(CELLS + 1) ** 3} unknowns. A message counts where it is sent or received.")
    report("a message, µs", 1e6 * delay)
    for name in whole:
        table = np.array([by_step[name] for by_step in found])
        print(f"{name}\n  ranks  {'  '.join(COLUMNS)}")
        for ranks, counts in zip(RANKS, table, strict=True):
            cells = (f"{n:{len(title)}.0f}" for n, title in zip(counts, COLUMNS, strict=True))
            print(f"  {ranks:5}  {'  '.join(cells)}")
        extrapolate(table[-1], replicated[name], whole[name], delay)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        result = steps(CELLS, counted) if sys.argv[1] == "counts" else latency()
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
