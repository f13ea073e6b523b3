"""How a vector is spread over the ranks, and the exchange of ghosts for many vectors at once."""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx.linalg.components import Components
from mpc_fenicsx.linalg.exchange import BetweenNeighbours, FromFirstRank
from mpc_fenicsx.parallel import Array


class Layout:
    """`size` owned entries, then ghosts. A block of k vectors is an array of shape (k, size)."""

    def __init__(
        self, components: Components, ghosts: Array, exchange: FromFirstRank | None = None
    ) -> None:
        comm, size = components.comm, len(components.labels)
        self.comm, self.size, self.components = comm, size, components
        starts = np.concatenate([[0], np.cumsum(comm.allgather(size))])
        self.start, self.global_size = int(starts[comm.rank]), int(starts[-1])
        self.indices = np.concatenate([self.start + np.arange(size), ghosts]).astype(np.int64)
        self._exchange = exchange or BetweenNeighbours(comm, starts, self.indices[size:])
        self._repeated: dict[int, Layout] = {}

    @classmethod
    def of_space(cls, space: fem.FunctionSpace) -> "Layout":
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        ghosts = (index_map.ghosts[:, None] * block + np.arange(block)).ravel()
        return cls(Components.of_space(space), ghosts)

    @classmethod
    def of_actuators(cls, comm: MPI.Comm, count: int) -> "Layout":
        """Rank 0 owns the actuators, and every other rank holds them as ghosts."""
        owned = count if comm.rank == 0 else 0
        components = Components(comm, np.arange(owned), count)
        return cls(components, np.arange(owned, count), FromFirstRank(comm))

    @classmethod
    def local(cls, size: int) -> "Layout":
        """Numbers of which each rank holds its own copy."""
        return cls(Components(MPI.COMM_SELF, np.arange(size), size), np.zeros(0, dtype=int))

    def repeated(self, count: int) -> "Layout":
        """With so many adjacent entries in place of each."""
        if count == 1:
            return self
        if count not in self._repeated:
            labels, ghosts = np.repeat(self.components.labels, count), self.indices[self.size :]
            self._repeated[count] = Layout(
                Components(self.comm, labels, self.components.count),
                (count * ghosts[:, None] + np.arange(count)).ravel(),
            )
        return self._repeated[count]

    def with_ghosts(self, block: Array) -> Array:
        """The block as columns, with rows for the ghosts."""
        if self.comm.size == 1:
            return block.T
        columns = np.empty((len(block), len(self.indices))).T
        columns[: self.size] = block.T
        self._exchange.spread(columns)
        return columns

    @functools.cached_property
    def labels(self) -> Array:
        """The component of each entry, the ghosts too."""
        return self.with_ghosts(self.components.labels[None].astype(float))[:, 0].astype(np.int32)

    def sum_ghosts(self, columns: Array, combine: np.ufunc = np.add) -> Array:
        """A block from columns with ghost rows, which are added to their owners, or combined."""
        if self.comm.size > 1:
            self._exchange.collect(columns, combine)
        block = columns[: self.size].T
        return block if block.strides[1] == block.itemsize else np.ascontiguousarray(block)

    def identity(self) -> Array:
        """All unit vectors. For a few unknowns only, such as actuators."""
        return np.eye(self.global_size)[:, self.start : self.start + self.size].copy()

    def noise(self, seed: int) -> Array:
        """A reproducible vector with no structure, for testing identities between matrices."""
        return np.random.default_rng([seed, self.start]).standard_normal((1, self.size))


def assign(function: fem.Function, owned: Array) -> fem.Function:
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function
