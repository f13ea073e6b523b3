"""Smooth random fields, of which the first spread and the drift are made.

Their covariance is exp(-|x - x'|² / (2 length²)). On a box that is a product over the axes, and so
are its Karhunen-Loève modes; Nyström's method gives those of each axis. They depend on the
coordinates alone, so they are the same on any mesh of the box and on any number of ranks.
"""

import warnings

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.observe.belief import NEGLIGIBLE, NOTABLE_LOSS
from mpc_fenicsx.parallel import Array

LENGTH = 1 / 4  # The default, of the domain's longest side: some three modes on each axis matter.
NODES_PER_LENGTH, LEAST_NODES = 4, 32  # With these, Nyström's method is exact to round-off.
CHUNK = 4096  # Points whose kernel is held at once.


class SmoothFields:
    """Computes the modes for the components that are `wanted`, at most `most` in all."""

    def __init__(
        self, spaces: Spaces, free: Array, wanted: Array, lengths: Array | None, most: int
    ) -> None:
        points, labels = spaces.coordinates, spaces.state.components.labels
        low, high = -(-points).max(axis=0, initial=-np.inf), points.max(axis=0, initial=-np.inf)
        spaces.comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
        spaces.comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
        self.lengths = (
            np.full(len(low), LENGTH * (high - low).max()) if lengths is None else lengths
        )
        each = most // max(wanted.sum(), 1) * wanted.any()
        modes, variances = np.ones((1, len(points))), np.ones(1)
        for along, left, right, length in zip(points.T, low, high, self.lengths, strict=True):
            own, shares = _axis_modes((along - left) / length, (right - left) / length, most)
            # Rounded, so that modes of equal variance are chosen alike whatever the round-off.
            products = np.outer(variances, shares).ravel()
            order = np.argsort(-np.round(np.log(products), 6), kind="stable")[:each]
            order = order[products[order] > NEGLIGIBLE**2]
            first, second = np.divmod(order, len(shares))
            modes, variances = modes[first] * own[second], products[order]
        if wanted.any() and variances.sum() < 1 - NOTABLE_LOSS:
            warnings.warn(
                f"max_rank = {most} holds only {variances.sum():.0%} of the variance of spread and "
                "drift. Raise it, or choose a longer correlation.",
                RuntimeWarning,
                stacklevel=3,
            )
        self._components = np.repeat(np.flatnonzero(wanted), len(modes))
        blocks = [modes * (free & (labels == label)) for label in np.flatnonzero(wanted)]
        self._vectors = Vectors(spaces.state, np.vstack([modes[:0], *blocks]))

    def scaled(self, sizes: Array) -> Tensor:
        """Rows whose squares add up to the variance, if each component has this deviation."""
        factors = sizes[self._components]
        if not factors.any():
            return Tensor(self._vectors.layout, 0)
        return Tensor.spanned(self._vectors, np.diag(factors)[factors > 0])


def _axis_modes(positions: Array, extent: float, most: int) -> tuple[Array, Array]:
    """In units of the length: the modes at the positions, and their shares of the variance."""
    count = int(np.clip(NODES_PER_LENGTH * extent, LEAST_NODES, NODES_PER_LENGTH * most + 1))
    nodes = np.linspace(0, extent, count)

    def kernel(points: Array) -> Array:
        return np.exp(-((points - nodes[:, None]) ** 2) / 2)

    values, vectors = np.linalg.eigh(kernel(nodes))
    kept = np.flatnonzero(values > NEGLIGIBLE**2 * count)[::-1][:most]
    weights = vectors[:, kept] * np.sign(vectors[0, kept]) / np.sqrt(values[kept])
    chunks = np.split(positions, np.arange(CHUNK, len(positions), CHUNK))
    return np.hstack([weights.T @ kernel(chunk) for chunk in chunks]), values[kept] / count
