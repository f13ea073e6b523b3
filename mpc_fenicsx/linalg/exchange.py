"""The messages that carry ghosts' values from their owners, and sums back to them.

They need no communicator of their own, whose destruction would be collective.
"""

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.parallel import Array, delivered

GHOSTS_TAG = 29_101  # Any that DOLFINx does not use on the mesh's communicator.


class BetweenNeighbours:
    """One message each way between two ranks that share entries, and none between others.

    Rank r owns the entries from `starts[r]` on. No entry is twice among a rank's `ghosts`.
    """

    def __init__(self, comm: MPI.Comm, starts: Array, ghosts: Array) -> None:
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        first, end = starts[comm.rank : comm.rank + 2]
        places = {int(rank): np.flatnonzero(owners == rank) for rank in np.unique(owners)}
        wanted = delivered(comm, {rank: ghosts[found] for rank, found in places.items()})
        self._comm = comm
        # For each neighbour, the local rows of the ghosts that it owns, and of those that it holds.
        self._ghosts = {rank: end - first + found for rank, found in places.items()}
        self._shared = {rank: indices - first for rank, indices in wanted.items()}

    def spread(self, columns: Array) -> None:
        """Fill the rows of the ghosts."""
        for rows, values in self._swapped(columns, self._shared, self._ghosts):
            columns[rows] = values

    def collect(self, columns: Array, combine: np.ufunc) -> None:
        """Combine the rows of the ghosts with their owners', in the order of the ranks."""
        for rows, values in self._swapped(columns, self._ghosts, self._shared):
            columns[rows] = combine(columns[rows], values)

    def _swapped(
        self, columns: Array, sent: dict[int, Array], expected: dict[int, Array]
    ) -> list[tuple[Array, Array]]:
        comm, received, requests = self._comm, [], []
        for rank, rows in expected.items():
            values = np.empty((len(rows), columns.shape[1]))
            received.append((rows, values))
            requests.append(comm.Irecv(values, rank, GHOSTS_TAG))
        parts = {rank: np.ascontiguousarray(columns[rows], float) for rank, rows in sent.items()}
        requests += [comm.Isend(part, rank, GHOSTS_TAG) for rank, part in parts.items()]
        MPI.Request.Waitall(requests)
        return received


class FromFirstRank:
    """For entries that rank 0 owns and all others hold. A tree spares it a message to each."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def spread(self, columns: Array) -> None:
        values = np.ascontiguousarray(columns.T)
        self._comm.Bcast(values)
        columns[:] = values.T

    def collect(self, columns: Array, combine: np.ufunc) -> None:
        values = np.array(columns, dtype=float, order="C")
        operation = {"add": MPI.SUM, "maximum": MPI.MAX}[combine.__name__]
        if self._comm.rank == 0:
            self._comm.Reduce(MPI.IN_PLACE, values, operation)
            columns[:] = values
        else:
            self._comm.Reduce(values, None, operation)
