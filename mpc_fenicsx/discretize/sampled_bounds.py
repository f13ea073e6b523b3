"""Bounds on a time grid. They are checked at both ends of each interval."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import Interpolator
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.bounds import Bounds
from mpc_fenicsx.parallel import Array, anywhere, largest

# Bounds that are meant to be equal cross by round-off: as given, and once fitted to an interval.
CROSSED_AS_GIVEN, CROSSED_AS_FITTED, CROSSED_AT_ZERO = 1e-13, 1e-9, 1e-12
# The samples stop just short of an interval's ends, where the bounds may be a little tighter.
# This many times their mean slope covers that.
STEEPEST_END = 8
CURVATURE_MARGIN = 1.05  # A curved bound sags a little further between its samples than at them.


@dataclass(frozen=True, eq=False)
class SampledBounds:
    """Lower and upper bounds, with one row for each end of an interval.

    They are infinite where there is no bound. The last row stands for all later times.
    """

    lower: Array
    upper: Array
    # The band moves so fast that no polynomial stays inside on some interval.
    unresolved: bool = False

    def expanded(self, count: int, entries: slice | Array = slice(None)) -> "SampledBounds":
        """A copy with `count` rows."""
        rows = np.minimum(np.arange(count), len(self.lower) - 1)
        return SampledBounds(
            self.lower[:, entries][rows], self.upper[:, entries][rows], self.unresolved
        )

    def worst(self, values: Tensor) -> tuple[Array, Array]:
        """The largest excess on this rank and its entry, above and below, at each time."""
        sizes, where = np.zeros((2, values.count)), np.full((2, values.count), -1)
        bounds, early = (self.upper, self.lower), len(self.upper) - 1
        sides = [side for side in (0, 1) if np.isfinite(bounds[side]).any()]
        for entries, slab in values.slabs():
            for side in sides:
                excess = slab - bounds[side][-1, entries]
                excess[:early] = slab[:early] - bounds[side][:early, entries]
                nodes = excess.argmin(axis=1) if side else excess.argmax(axis=1)
                found = (1 - 2 * side) * excess[np.arange(len(nodes)), nodes]
                where[side] = np.where(found > sizes[side], entries.start + nodes, where[side])
                sizes[side] = np.maximum(found, sizes[side])
        return sizes, where

    def shifted(self, offset: Array) -> "SampledBounds":
        full = self.expanded(len(offset))
        return SampledBounds(full.lower - offset, full.upper - offset, self.unresolved)

    def only(self, where: Array) -> "SampledBounds":
        return SampledBounds(
            np.where(where, self.lower, -np.inf),
            np.where(where, self.upper, np.inf),
            self.unresolved,
        )

    def size(self, layout: Layout) -> float:
        """The largest finite bound."""
        sides = np.abs([self.lower.max(axis=0), self.upper.min(axis=0)])
        return largest(layout.comm, sides[np.isfinite(sides)])


class BoundSeries:
    """Computes the bounds of the state or the control, at any times or on any grid."""

    def __init__(
        self,
        name: str,
        discretizer: Discretizer,
        bounds: Bounds,
        layout: Layout,
        space: fem.FunctionSpace | None,
    ) -> None:
        self.name, self._layout = name, layout
        self._sides = [
            None
            if bound is None
            else (
                discretizer.series(layout, *discretizer.nodal_pieces(bound.value, layout, space)),
                Interpolator.of(bound.present, layout, space)() > 0,
            )
            for bound in bounds
        ]
        self._constant: tuple[list[Series], SampledBounds] | None = None

    def cached_values(self) -> list[Cached[Series]]:
        return [side[0] for side in self._sides if side is not None]

    def at(self, times: Array, signals: Array) -> SampledBounds:
        lower, upper = (
            np.full((len(times), self._layout.size), absent)
            if side is None
            else np.where(side[1], side[0]().exactly(times, signals).dense(), absent)
            for side, absent in zip(self._sides, (-np.inf, np.inf), strict=True)
        )
        crossed = np.any(
            lower > upper + CROSSED_AS_GIVEN * np.abs(np.where(np.isfinite(lower), lower, 0)),
            axis=1,
        )
        first = -largest(self._layout.comm, -times[crossed], default=-np.inf)
        if first < np.inf:
            raise ValueError(
                f"{self.name} are crossed at t = {first:.6g}: "
                "the lower bound is above the upper bound."
            )
        return SampledBounds(np.minimum(lower, upper), upper)

    def on(self, sampling: Sampling, pointwise: bool = False) -> SampledBounds:
        """Bounds that keep a polynomial in the band; `pointwise` ones only at the stages."""
        series = [side() for side in self.cached_values()]
        if all(side.is_constant for side in series):
            if self._constant is None or self._constant[0] != series:
                self._constant = series, self.at(sampling.grid.times[:1], sampling.signals[:1])
            return self._constant[1]
        if pointwise:
            return self.at(sampling.times[sampling.size :], sampling.signals[sampling.size :])
        pieces = [self._inside(sampling, interval) for interval in range(len(sampling.grid.steps))]
        lower, upper = (np.vstack(side) for side in zip(*pieces, strict=True))
        crossed = lower > upper
        with np.errstate(invalid="ignore"):
            middle = (lower + upper) / 2
            unresolved = anywhere(
                self._layout.comm,
                lower - upper > CROSSED_AS_FITTED * np.abs(middle) + CROSSED_AT_ZERO,
            )
        return SampledBounds(
            np.where(crossed, middle, lower), np.where(crossed, middle, upper), unresolved
        )

    def _inside(self, sampling: Sampling, interval: int) -> tuple[Array, Array]:
        start, end = sampling.grid.times[interval : interval + 2]
        edges = sampling.edges[(sampling.edges >= start) & (sampling.edges <= end)]
        points = sampling.times[: sampling.size][sampling.intervals == interval]
        times = np.sort(
            np.concatenate([edges[:-1] + sampling.nudge, edges[1:] - sampling.nudge, points])
        )
        band = self.at(times, sampling.clock.sample(times))
        spare = STEEPEST_END * sampling.nudge / (end - start)
        band = SampledBounds(
            band.lower + spare * _range(band.lower), band.upper - spare * _range(band.upper)
        )
        positions = ((times - times[0]) / (times[-1] - times[0]))[:, None]
        flat = -_below(-band.lower, None), _below(band.upper, None)
        if sampling.grid.scheme.size == 1:
            return flat
        lower, upper = -_below(-band.lower, positions), _below(band.upper, positions)
        crossed = np.any(lower > upper, axis=0)
        return np.where(crossed, flat[0], lower), np.where(crossed, flat[1], upper)


def _range(samples: Array) -> Array:
    return np.ptp(np.where(np.isfinite(samples), samples, 0.0), axis=0)


def _below(samples: Array, positions: Array | None) -> Array:
    """The end values of a line below the samples, or without `positions` of a constant."""
    finite = np.isfinite(samples[0])
    values = np.where(finite, samples, 0.0)
    if positions is None:
        ends = values[[0, -1]].min(axis=0, keepdims=True)
        chord = ends
    else:
        ends = values[[0, -1]]
        chord = ends[0] + positions * (ends[1] - ends[0])
    return np.where(
        finite, ends - CURVATURE_MARGIN * np.maximum((chord - values).max(axis=0), 0), np.inf
    )
