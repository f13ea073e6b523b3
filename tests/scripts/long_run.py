"""Resumes a run in a folder. With a count, it dies in the middle of that write after a step."""

import os
import signal
import sys

import ufl
from cases import WORLD, box, bump, unstable

import mpc_fenicsx as mpc
from mpc_fenicsx.results.storage import folder as files

folder, writes_left = sys.argv[1], int(sys.argv[2])
processes, persist = WORLD.allgather(os.getpid()), files._persist


def torn(file):
    global writes_left
    writes_left -= 1
    if writes_left == 0 and WORLD.rank == 0:
        file.flush()
        os.ftruncate(file.fileno(), os.fstat(file.fileno()).st_size - 11)
        for process in processes[::-1]:
            os.kill(process, signal.SIGKILL)
    persist(file)


def on_step(step):
    files._persist = torn
    if WORLD.rank == 0:
        print(step.index, *processes, flush=True)


problem = unstable(box(1, 20), target=lambda t, x: ufl.sin(5 * t) * bump(x))
blows = [mpc.Disturbance(at, state=bump, source=5.0, duration=0.1) for at in (0.3, 0.9, 2.0)]
mpc.simulate(
    problem,
    horizon=0.4,
    until=4.0,
    grid=mpc.Adaptive(12),
    plant=mpc.Plant(problem, disturbances=blows),
    output=folder,
    resume=True,
    on_step=on_step,
)
