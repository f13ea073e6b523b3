"""The components of a field. Each has a unit of its own, so no sum or norm may mix them."""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse import csgraph

from mpc_fenicsx.parallel import Array, maxima, total


class Components:
    """Which of `count` components each owned unknown belongs to. Each actuator is one.

    Its reductions run over the last axis and all ranks, and leave one number for each component.
    """

    def __init__(self, comm: MPI.Comm, labels: Array, count: int) -> None:
        self.comm, self.labels, self.count = comm, labels, count

    @classmethod
    def one(cls, comm: MPI.Comm, size: int) -> "Components":
        return cls(comm, np.zeros(size, dtype=np.int32), 1)

    @classmethod
    def of_space(cls, space: fem.FunctionSpace) -> "Components":
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        labels = np.zeros((index_map.size_local + index_map.num_ghosts) * block, dtype=np.int32)
        parts = scalar_parts(space)
        for number, part in enumerate(parts[1:], 1):
            labels[part.dofmap.list] = number
        return cls(space.mesh.comm, labels[: index_map.size_local * block], len(parts))

    @functools.cached_property
    def masks(self) -> Array:
        return self.labels == np.arange(self.count)[:, None]

    def local_sums(self, values: Array, entries: slice = slice(None)) -> Array:
        """This rank's share of `sums`, for values at some of its unknowns."""
        if self.count == 1:
            return values.sum(axis=-1, keepdims=True)
        return values @ self.masks[:, entries].T.astype(float)

    def sums(self, values: Array) -> Array:
        return total(self.comm, self.local_sums(values))

    def maxima(self, values: Array, default: float = 0.0) -> Array:
        """Over all axes, and at least `default`."""
        values = values.max(axis=tuple(range(values.ndim - 1)), initial=default)
        found = np.array([values[mask].max(initial=default) for mask in self.masks], dtype=float)
        return maxima(self.comm, found)

    def ranges(self, values: Array) -> Array:
        """The largest value less the smallest."""
        return np.maximum(self.maxima(values, -np.inf) + self.maxima(-values, -np.inf), 0)


def scalar_parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        return [space]
    return [
        part for index in range(space.num_sub_spaces) for part in scalar_parts(space.sub(index))
    ]


def balancing_units(blocks: Array) -> Array:
    """Units d in which no block of a matrix is much larger than the diagonal one in its rows.

    `blocks` holds their sizes. Pivots in diag(d)⁻¹ A diag(d) then stay inside a component,
    where the user's units would have them chosen among the round-off of another. The units
    are powers of two, and so cause no round-off of their own.
    """
    own = np.diag(blocks)
    ratios = blocks / np.where(own > 0, own, np.inf)[:, None]
    if not np.isfinite(ratios).all():
        return np.ones(len(blocks))
    # No choice of units shrinks the product along a cycle.
    ratios /= max(spectral_radius(ratios), 1.0)
    units = np.ones(len(blocks))
    for _ in blocks:
        units = np.maximum(units, (ratios * units).max(axis=1))
    return np.exp2(np.round(np.log2(units)))


def spectral_radius(table: Array) -> float:
    return float(np.abs(np.linalg.eigvals(table)).max())


def groups(pattern: Array) -> list[Array]:
    """The indices of each diagonal block that a square matrix falls into."""
    count, labels = csgraph.connected_components(sparse.csr_array(pattern != 0), False)
    return [np.flatnonzero(labels == group) for group in range(count)]
