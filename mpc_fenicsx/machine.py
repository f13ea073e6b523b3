"""How much memory a solve can count on."""

import functools
import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

SHARE = 0.4  # The rest is for the solution before, the cached factors, and the user.
SURELY_FITS = 1e8  # For so few bytes the ranks need not confer.
CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_for_a_solve(comm: MPI.Comm) -> float:
    """Bytes on each rank. The ranks on one machine share its memory equally."""
    names, memories = zip(*comm.allgather((MPI.Get_processor_name(), _memory())), strict=True)
    return SHARE * min(
        min(machine / names.count(name), process)
        for name, (machine, process) in zip(names, memories, strict=True)
    )


def fits(comm: MPI.Comm, needed: float) -> bool:
    """Whether each rank has so many bytes. All must ask for the same number."""
    return needed < SURELY_FITS or needed < memory_for_a_solve(comm)


@functools.cache
def _memory() -> tuple[float, float]:
    """Of the machine or the container, and of this process."""
    machine = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            machine = min(machine, float(Path(path).read_text()))
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return machine, machine if limit == resource.RLIM_INFINITY else float(limit)
