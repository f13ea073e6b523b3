"""Arrows for a vector field on triangles. They stand on a lattice, and stay within the domain."""

import numpy as np

from mpc_fenicsx.parallel import Array

LONGEST = 0.9  # Of the lattice's spacing, so that neighbours do not touch.
SHORTEST = 0.05  # Of the longest. Less is a dot, or the direction of round-off.
PIXELS = 15  # To a spacing, in the map of the domain. It is odd, so an arrow is amid a pixel.
GAP = 1e-3  # Of a spacing. It bridges the slivers that a 3D section leaves out.


class Arrows:
    """A lattice of `counts` points in x and y. Its `centres` are those within the triangles."""

    def __init__(self, triangles: Array, counts: tuple[int, int]) -> None:
        self._origin = triangles.min(axis=(0, 1))
        self._spacing = np.ptp(triangles, axis=(0, 1)) / counts
        # In these coordinates the lattice's spacing is 1, whatever the units and the stretch.
        corners = (triangles - self._origin) / self._spacing
        x, y = ((np.arange(PIXELS * count) + 0.5) / PIXELS for count in counts)
        holders = _holders(corners, x, y)
        self._inside = holders >= 0
        holders = holders[PIXELS // 2 :: PIXELS, PIXELS // 2 :: PIXELS]
        self._places, self._holders = np.argwhere(holders >= 0) + 0.5, holders[holders >= 0]
        first, others = np.split(corners[self._holders], [1], axis=1)
        shares = np.linalg.solve(
            (others - first).swapaxes(1, 2), (self._places - first[:, 0])[..., None]
        )[..., 0]
        self._weights = np.column_stack([1 - shares.sum(axis=1), shares])
        self.centres = self._origin + self._places * self._spacing

    def spans(self, vectors: Array, full_size: float) -> Array:
        """From tail to tip, for `vectors` at the corners. An arrow that is left out is masked.

        The length grows with the root of the size, so that slow eddies show beside a jet.
        """
        found = np.einsum("ac,acd->ad", self._weights, vectors[self._holders]) / full_size
        lengths = np.sqrt(np.minimum(np.linalg.norm(found, axis=1), 1))
        shown, spans = lengths > SHORTEST, found / self._spacing
        spans[~shown] = 0
        spans[shown] *= (LONGEST * lengths[shown] / np.linalg.norm(spans[shown], axis=1))[:, None]
        along = self._places + np.linspace(-0.5, 0.5, PIXELS)[:, None, None] * spans
        shown &= self._inside[tuple((PIXELS * along).astype(int).T)].all(axis=1)
        return np.ma.masked_array(spans * self._spacing, np.column_stack([~shown, ~shown]))


def _holders(triangles: Array, x: Array, y: Array) -> Array:
    """The triangle that holds each point of a raster, or -1.

    Matplotlib's own search refuses triangles that share no nodes.
    """
    holders = np.full((len(x), len(y)), -1)
    bottoms, tops = triangles[..., 1].min(axis=1), triangles[..., 1].max(axis=1)
    # Off the raster by a hair, as a regular mesh has its edges and its slivers on it.
    for row, height in enumerate(y + GAP):
        met = np.flatnonzero((bottoms <= height) & (height < tops))
        if not len(met):
            continue
        starts, ends = triangles[met], np.roll(triangles[met], 1, axis=1)
        crosses = (starts[..., 1] <= height) != (ends[..., 1] <= height)
        starts, ends = starts[crosses], ends[crosses]  # Two edges of each triangle.
        shares = (height - starts[:, 1]) / (ends[:, 1] - starts[:, 1])
        lefts, rights = np.sort(
            (starts[:, 0] + shares * (ends[:, 0] - starts[:, 0])).reshape(-1, 2)
        ).T
        order = np.argsort(rights)
        nearest = order[np.minimum(np.searchsorted(rights[order], x - GAP), len(met) - 1)]
        within = (lefts[nearest] - GAP <= x) & (x <= rights[nearest] + GAP)
        holders[within, row] = met[nearest[within]]
    return holders
