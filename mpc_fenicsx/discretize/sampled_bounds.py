"""Bounds on a time grid. They are imposed at both ends of each interval, and so hold between."""

from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array


@dataclass(frozen=True, eq=False)
class SampledBounds:
    """Lower and upper bounds, with one row for each end of an interval.

    They are infinite where there is no bound. The last row stands for all later times.
    """

    lower: Array
    upper: Array
    # By how much each component must leave a band so fast that no polynomial stays inside.
    crossing: Array | float = 0.0

    @property
    def is_finite(self) -> Array:
        """Where there is a bound on either side."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def expanded(self, count: int, entries: slice | Array = slice(None)) -> "SampledBounds":
        """A copy with `count` rows."""
        rows = np.minimum(np.arange(count), len(self.lower) - 1)
        return SampledBounds(
            self.lower[:, entries][rows], self.upper[:, entries][rows], self.crossing
        )

    def worst(self, values: Tensor) -> tuple[Array, Array]:
        """The largest excess on this rank and its entry, in shape (sides, times, components)."""
        components, times = values.layout.components, np.arange(values.count)
        shape = 2, values.count, components.count
        sizes, where = np.zeros(shape), np.full(shape, -1)
        bounds, early = (self.upper, self.lower), len(self.upper) - 1
        sides = [side for side in (0, 1) if np.isfinite(bounds[side]).any()]
        places = np.arange(values.layout.size)
        for entries, slab in values.slabs_beyond(self.lower.max(axis=0), self.upper.min(axis=0)):
            for side in sides:
                # Mostly nothing comes near, which one pass shows.
                sign, reach = 1 - 2 * side, slab.min() if side else slab.max()
                if sign * reach <= (sign * bounds[side][:, entries]).min():
                    continue
                excess = slab - bounds[side][-1, entries]
                excess[:early] = slab[:early] - bounds[side][:early, entries]
                for label, mask in enumerate(components.masks[:, entries]):
                    own = excess if mask.all() else np.where(mask, excess, 0.0)
                    nodes = own.argmin(axis=1) if side else own.argmax(axis=1)
                    found, known = (1 - 2 * side) * own[times, nodes], sizes[side, :, label]
                    where[side, found > known, label] = places[entries][nodes[found > known]]
                    np.maximum(found, known, out=known)
        return sizes, where

    def violations(self, values: Tensor) -> Array:
        """The largest excess in each component, at any node and time."""
        return np.max(values.layout.comm.allgather(self.worst(values)[0].max(axis=(0, 1))), axis=0)

    def shifted(self, offset: Array) -> "SampledBounds":
        full = self.expanded(len(offset))
        return SampledBounds(full.lower - offset, full.upper - offset, self.crossing)

    def only(self, where: Array) -> "SampledBounds":
        return SampledBounds(
            np.where(where, self.lower, -np.inf),
            np.where(where, self.upper, np.inf),
            self.crossing,
        )
