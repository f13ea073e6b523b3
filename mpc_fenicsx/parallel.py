"""Keeping the ranks in step: shared errors, sums, and one BLAS thread for each rank."""

import functools
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Seconds that a failed rank waits for the others, which may be stuck in a collective call.
PATIENCE = 20.0
PARCEL_TAG = 29_100  # Any that DOLFINx does not use on the mesh's communicator.


def total(comm: MPI.Comm, values: Array) -> Array:
    """The sum over all ranks."""
    if comm.size == 1:
        return values
    summed = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed


def maxima(comm: MPI.Comm, values: Array) -> Array:
    """Entry by entry over all ranks. MPI alone would pass a NaN on to some of them only."""
    if comm.size == 1:
        return values
    found = np.array([np.fmax(values, -np.inf), np.isnan(values)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return np.where(found[1], np.nan, found[0])


def largest(comm: MPI.Comm, values: Array | float, default: float = 0.0) -> float:
    """The largest entry on any rank, and at least `default`."""
    local = float(np.asarray(values).max(initial=default))
    return local if comm.size == 1 else float(maxima(comm, np.array([local]))[0])


def anywhere(comm: MPI.Comm, flags: Array | bool | np.bool_) -> bool:
    local = bool(np.count_nonzero(flags))
    return local if comm.size == 1 else bool(total(comm, np.array([local]))[0])


def delivered(comm: MPI.Comm, parcels: dict[int, Any]) -> dict[int, Any]:
    """Send each parcel to its rank. Returns those for this one, in the order of their senders."""
    if comm.size == 1:
        return parcels
    addressed, expected = np.zeros(comm.size, dtype=np.int32), np.zeros(1, dtype=np.int32)
    addressed[list(parcels)] = 1
    # No rank gets past this before all have taken the last call's parcels.
    comm.Reduce_scatter_block(addressed, expected)
    requests = [comm.isend(parcel, rank, PARCEL_TAG) for rank, parcel in parcels.items()]
    status, received = MPI.Status(), {}
    for _ in range(expected[0]):
        parcel = comm.recv(tag=PARCEL_TAG, status=status)
        received[status.source] = parcel
    MPI.Request.waitall(requests)
    return dict(sorted(received.items()))


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any."""
    if comm.size == 1:
        yield
        return
    error: BaseException | None = None
    try:
        yield
    except BaseException as raised:
        error = raised
    failures = np.array([error is not None], dtype=np.int32)
    request = comm.Iallreduce(MPI.IN_PLACE, failures)
    if error is not None:
        _wait_or_abort(comm, request, error)
    request.Wait()
    if failures[0]:
        reports = comm.allgather(None if error is None else _portable(error))
        if error is None:
            rank, error = next(item for item in enumerate(reports) if item[1] is not None)
            error.add_note(f"Raised on rank {rank}.")
        raise error


def _wait_or_abort(comm: MPI.Comm, request: MPI.Request, error: BaseException) -> None:
    deadline = time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            comm.Abort(1)
        time.sleep(1e-3)


def _portable(error: BaseException) -> BaseException:
    """The error itself if mpi4py can send it, or else its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """BLAS threads slow small dense products down, and fight with other ranks for cores."""

    @functools.wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        counts = [(pool, pool.get_num_threads()) for pool in _thread_pools().lib_controllers]
        crowded = [(pool, count) for pool, count in counts if count != 1]
        for pool, _ in crowded:
            pool.set_num_threads(1)
        try:
            return function(*args, **kwargs)
        finally:
            for pool, count in crowded:
                pool.set_num_threads(count)

    return limited
