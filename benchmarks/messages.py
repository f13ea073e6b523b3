"""The messages and the replicated work of a step on 1 to 8 ranks, and where scaling will end.

The ranks may share cores: nothing here is a wall time but the latency, which takes two ranks.
`messages.c` is loaded in front of MPI, so PETSc's calls are counted too.
"""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import problems
from problems import HORIZON
from report import report
from yardstick import seconds

import mpc_fenicsx as mpc

RANKS = 1, 2, 3, 4, 6, 8
CELLS = 32  # Enough for PETSc to iterate, as it does on any large mesh in 3D.
UNKNOWNS = (CELLS + 1) ** 3
APPLY, STEPS, BLOW = 0.02, 14, 0.21
COLUMNS = [
    f"{caller} {kind}"
    for caller in ("our", "PETSc's")
    for kind in ("messages", "collectives", "wide")
]
NETWORK_LATENCY = 2e-6  # Assumed for a cluster, unless this machine's is longer.


def so_far() -> np.ndarray:
    """This rank's counts, and its CPU seconds outside MPI."""
    library = ctypes.CDLL(None)
    counts = np.array((ctypes.c_double * 8).in_dll(library, "counts")).reshape(2, 4)[:, :3]
    inside = ctypes.c_double.in_dll(library, "seconds_inside").value
    return np.append(counts, time.thread_time() - inside)


def steps() -> dict[str, list[float]]:
    """The median step, and the one after a disturbance. Of the ranks' counts it takes the most."""
    problem, found = problems.unstable(3, CELLS, problems.varying), []
    plant = mpc.Plant(problem, disturbances=[mpc.Disturbance(BLOW, state=problems.spot)])
    with mpc.Controller(problem, horizon=HORIZON, grid=mpc.Adaptive(20), apply=APPLY) as controller:
        for _ in range(STEPS):
            before = so_far()
            plan = controller.step(plant.time, plant.state)
            found.append(so_far() - before)
            plant.advance(plan)
    by_rank, surprise = np.array(MPI.COMM_WORLD.allgather(found)), int(np.ceil(BLOW / APPLY))
    table = np.column_stack([by_rank[..., :-1].max(axis=0), by_rank[..., -1].mean(axis=0)])
    return {
        "A quiet step": np.median(table[1:surprise], axis=0).tolist(),
        "A surprise": table[surprise].tolist(),
    }


def latency() -> float:
    """Seconds for a sum of one number over two ranks, which is one message each way."""
    value = np.zeros(1)
    return seconds(lambda: MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, value), 1000)


def tool(name: str) -> str:
    return shutil.which(name, path=Path(sys.executable).parent) or name


def launched(ranks: int, task: str, **environment: str) -> object:
    command = [tool("mpiexec"), "-n", str(ranks), sys.executable, __file__, task]
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = str(int(ranks > os.cpu_count()))
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | environment)
    return json.loads(done.stdout)


def extrapolate(table: np.ndarray, delay: float) -> None:
    """A step takes replicated + divided / ranks + waits, and all waits are taken as latency."""
    ranks, work = np.array(RANKS), table[:, -1]
    divided, replicated = np.polyfit(1 / ranks, work, 1, w=1 / work)
    messages, collectives, wide = table[-1, :-1].reshape(2, 3).sum(axis=0)
    report("replicated work, ms", 1e3 * replicated)
    report("divided work, ms for a million unknowns", 1e9 * divided / UNKNOWNS)
    many = np.arange(1, 100_000)
    # In 3D a rank has about 14 neighbours in the end, where one of eight has at most 7.
    waits = delay * (messages + collectives * np.log2(many) + wide * many)
    for unknowns in (1e6, 1e8):
        whole = divided * unknowns / UNKNOWNS
        took = replicated + whole / many + waits * (many > 1)
        efficient = many[took[0] / took >= many / 2]
        report(f"{unknowns:.0e} unknowns, most ranks at half efficiency", efficient.max())
        report(f"{unknowns:.0e} unknowns, greatest speed-up", took[0] / took.min())


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/messages.so", Path(__file__).with_suffix(".c")
        # The wrappers' weak symbols alone would not make the linker keep MPI.
        options = "-shared", "-fPIC", "-O1", "-Wl,--no-as-needed"
        subprocess.run([tool("mpicc"), *options, source, "-o", library], check=True)
        found = [launched(ranks, "steps", LD_PRELOAD=library) for ranks in RANKS]
    delay = launched(2, "latency")
    print(f"3D Test 1 with {UNKNOWNS} unknowns. Messages are sent or received by the busiest rank.")
    report("latency here, µs", 1e6 * delay)
    for name in found[0]:
        table = np.array([by_step[name] for by_step in found])
        print(f"{name}\n  ranks  {'  '.join(COLUMNS)}  CPU ms outside MPI")
        for ranks, (*counts, work) in zip(RANKS, table, strict=True):
            cells = (f"{n:{len(title)}.0f}" for n, title in zip(counts, COLUMNS, strict=True))
            print(f"  {ranks:5}  {'  '.join(cells)}  {1e3 * work:18.1f}")
        extrapolate(table, max(delay, NETWORK_LATENCY))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        result = {"steps": steps, "latency": latency}[sys.argv[1]]()
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
