"""Resumes a run with an observer. With a count, it is killed before that write after a step."""

import itertools
import os
import signal
import sys

from cases import WORLD
from observed_rod import DELAYED, RATES, observed

import mpc_fenicsx as mpc
from mpc_fenicsx.results.storage import folder as files

folder, fatal = sys.argv[1], int(sys.argv[2])
processes, persist, writes = WORLD.allgather(os.getpid()), files._persist, itertools.count(1)


def dying(file):
    if next(writes) == fatal and WORLD.rank == 0:
        for process in processes[::-1]:
            os.kill(process, signal.SIGKILL)
    persist(file)


def on_step(_):
    files._persist = dying


mpc.simulate(**observed(18, **RATES), **DELAYED, output=folder, resume=True, on_step=on_step)
