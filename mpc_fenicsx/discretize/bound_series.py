"""Bounds that may move, as lines that stay inside them on each interval of a grid."""

import functools
import weakref
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import Interpolator
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.bounds import NO_BOUND, Bound, Bounds, FiniteStandIn
from mpc_fenicsx.parallel import Array, anywhere, largest
from mpc_fenicsx.timegrid.panels import split_at
from mpc_fenicsx.timegrid.piecewise import slack

# Bounds that are meant to be equal cross by round-off: as given, and once fitted to an interval.
CROSSED_AS_GIVEN, CROSSED_AS_FITTED = 1e-13, 1e-9
# The samples stop just short of an interval's ends, where the bounds may be a little tighter.
# This many times their slope covers that.
STEEPEST_END = 2
SAMPLES = 17  # On each piece on which a bound is smooth. What is lost is below 1% of its sag.
FINEST_PANEL = 1 / 64  # An edge that travels is a jump at every node, and no panel resolves it.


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
        self._sides = [bound and _side(discretizer, bound, layout, space) for bound in bounds]
        # Fitting is slow, and a constraint asks for it each time that it is evaluated.
        self._fits: weakref.WeakKeyDictionary[Sampling, tuple[bytes, Array, Array]]
        self._fits = weakref.WeakKeyDictionary()
        self._constant: tuple[list[Series], SampledBounds] | None = None

    def cached_values(self) -> list[Cached[Series]]:
        return [side[0] for side in self._sides if side is not None]

    def at(self, times: Array, signals: Array) -> SampledBounds:
        sides = []
        for side, absent in zip(self._sides, (-np.inf, np.inf), strict=True):
            values = np.full((len(times), self._layout.size), absent)
            if side is not None:
                given = side[0]().exactly(times, signals).dense()
                np.copyto(values, given, where=side[1])
                values[np.abs(values) > NO_BOUND] *= np.inf
            sides.append(values)
        lower, upper = sides
        crossed = lower > upper + CROSSED_AS_GIVEN * np.abs(np.where(np.isfinite(lower), lower, 0))
        crossed |= np.isposinf(lower) | np.isneginf(upper)
        first = -largest(self._layout.comm, -times[crossed.any(axis=1)], default=-np.inf)
        if first < np.inf:
            raise ValueError(
                f"{self.name} are crossed at t = {first:.6g}: "
                "the lower bound is above the upper bound."
            )
        return SampledBounds(np.minimum(lower, upper), upper)

    def _if_constant(self, sampling: Sampling) -> SampledBounds | None:
        series = [side() for side in self.cached_values()]
        if not all(side.is_constant for side in series):
            return None
        if self._constant is None or self._constant[0] != series:
            self._constant = series, self.at(sampling.grid.times[:1], sampling.signals[:1])
        return self._constant[1]

    def at_stages(self, sampling: Sampling) -> SampledBounds:
        stages = slice(sampling.size, None)
        return self._if_constant(sampling) or self.at(
            sampling.times[stages], sampling.signals[stages]
        )

    def of_control(self, sampling: Sampling, start: Array | None = None) -> SampledBounds:
        """Bounds that keep a polynomial in the band; one from `start`, where that is not NaN."""
        return self._if_constant(sampling) or self._uncrossed(*self._fitted(sampling, start))

    def of_state(self, sampling: Sampling) -> SampledBounds:
        """The same for a field that cannot jump; for "euler", only at the nodes.

        A bound that begins at a node holds for the end of the interval before it too.
        """
        if constant := self._if_constant(sampling):
            return constant
        grid, size = sampling.grid, sampling.grid.scheme.size
        if grid.scheme.averages_data:
            lower, upper = self._fitted(sampling)
        else:
            band = self.at_stages(sampling)
            lower, upper = band.lower, band.upper
        # A node is a sum of steps, and may miss the time of a switch by round-off.
        switches = sampling.timeline.switches_near(grid.times[1:], slack(grid.times))
        band, ends = self.at(switches, sampling.clock.sample(switches)), slice(size - 1, None, size)
        lower[ends], upper[ends] = (
            np.maximum(lower[ends], band.lower),
            np.minimum(upper[ends], band.upper),
        )
        return self._uncrossed(lower, upper)

    def _uncrossed(self, lower: Array, upper: Array) -> SampledBounds:
        crossed = lower > upper
        if not anywhere(self._layout.comm, crossed):
            return SampledBounds(lower, upper)
        high, low = np.where(crossed, lower, 0.0), np.where(crossed, upper, 0.0)
        middle, maxima = (high + low) / 2, self._layout.components.maxima
        gaps = maxima(high - middle)
        return SampledBounds(
            np.where(crossed, middle, lower),
            np.where(crossed, middle, upper),
            np.where(gaps > CROSSED_AS_FITTED * maxima(np.abs(middle)), gaps, 0.0),
        )

    def _fitted(self, sampling: Sampling, first: Array | None = None) -> tuple[Array, Array]:
        key = b"" if first is None else first.tobytes()
        if sampling not in self._fits or self._fits[sampling][0] != key:
            self._fits[sampling] = key, *self._fit(sampling, first)
        _, lower, upper = self._fits[sampling]
        return lower.copy(), upper.copy()

    def _fit(self, sampling: Sampling, first: Array | None) -> tuple[Array, Array]:
        times, edges = sampling.grid.times, [sampling.edges]
        for side in self.cached_values():
            edges += side().edges(sampling.timeline, times[0], times[-1])
        cuts = np.unique(np.concatenate(edges))
        pieces = [
            self._inside(sampling, split_at(start, end, cuts), first if start == times[0] else None)
            for start, end in zip(times[:-1], times[1:], strict=True)
        ]
        lower, upper = (np.vstack(side) for side in zip(*pieces, strict=True))
        return lower, upper

    def _inside(self, sampling: Sampling, edges: Array, start: Array | None) -> tuple[Array, Array]:
        """The ends of two lines in the band, on an interval that is cut at these edges."""
        widths = np.diff(edges)[:, None]
        nudges = np.minimum(sampling.nudge, widths / SAMPLES)
        times = edges[:-1, None] + nudges + (widths - 2 * nudges) * np.linspace(0, 1, SAMPLES)
        band = self.at(times.ravel(), sampling.clock.sample(times.ravel()))
        spare = STEEPEST_END * (SAMPLES - 1) * nudges / widths
        ceilings = [
            _Ceiling(values.reshape(*times.shape, -1), (times - edges[0]) / widths.sum(), spare)
            for values in (-band.lower, band.upper)
        ]
        lower, upper = -ceilings[0].constant(), ceilings[1].constant()
        if sampling.grid.scheme.size == 1:
            return lower, upper
        lines = -ceilings[0].line(), ceilings[1].line()
        noise = CROSSED_AS_FITTED * np.abs(np.where(np.isfinite(lines[0]), lines[0], 0)).max(axis=0)
        crossed = np.any(lines[0] > lines[1] + noise, axis=0)
        lower, upper = np.where(crossed, lower, lines[0]), np.where(crossed, upper, lines[1])
        if start is None:
            return lower, upper
        # The last plan kept to other lines, and may have left the control outside of these.
        return -ceilings[0].line_from(-start, -lower), ceilings[1].line_from(start, upper)


class _Ceiling:
    """Computes lines below a function, from samples in shape (pieces, samples, nodes).

    `positions` run from 0 to 1. The ends of a piece may be lower than its outer samples by the
    share `spare` of the step between two.
    """

    def __init__(self, samples: Array, positions: Array, spare: Array) -> None:
        self._positions, self._finite = positions[:, :, None], np.isfinite(samples)
        self._samples, values = samples, np.where(self._finite, samples, 0.0)
        steps = np.where(self._finite[:, 1:] & self._finite[:, :-1], np.diff(values, axis=1), 0.0)
        # Between two samples a convex function sags by no more than a kink there would. A jump
        # bends both ways, and so does not count.
        bends = np.maximum(np.diff(steps, axis=1), 0)
        sums = bends[:, 1:] + bends[:, :-1]
        sags = bends[:, 1:] * (bends[:, :-1] / np.where(sums > 0, sums, 1.0))
        sags = np.pad(sags, [(0, 0), (2, 2), (0, 0)], "edge")
        self._sags = np.maximum(sags[:, 1:], sags[:, :-1])
        self._sags[:, [0, -1]] += spare[:, :, None] * np.abs(steps[:, [0, -1]])
        spacings = np.maximum(np.diff(positions)[[0, -1], :1], np.finfo(float).eps)
        self._end_slopes = np.abs(steps[[0, -1], [0, -1]]) / spacings

    def constant(self) -> Array:
        return (self._samples - self._sags).min(axis=(0, 1))[None]

    def line_from(self, start: Array, line: Array) -> Array:
        """The highest from `start`, where that lies above `line` but not above the function."""
        noise = CROSSED_AS_FITTED * np.abs(start)
        is_between = (start > line[0]) & (start <= self._samples[0, 0] + noise)
        positions, heights = (
            np.concatenate(values)[1:] for values in (self._positions, self._samples - self._sags)
        )
        start = np.where(is_between, start, 0.0)
        end = start + ((heights - start) / positions).min(axis=0)
        return np.where(is_between, [start, end], line)

    def line(self) -> Array:
        """The chord, lowered as far as it must be; the constant where that is the better one."""
        ends, constant = np.array([self._samples[0, 0], self._samples[-1, -1]]), self.constant()
        has_chord = np.isfinite(ends).all(axis=0)
        ends = np.where(has_chord, ends, 0.0)
        chord = ends[0] + self._positions * (ends[1] - ends[0])
        excess = np.where(has_chord, (chord - self._samples + self._sags).max(axis=(0, 1)), 0.0)
        line = ends - np.maximum(excess, 0)
        # Beside a jump the chord dips far below any value of the bound.
        slope = np.where(ends[0] < ends[1], *self._end_slopes)
        is_better = (line.mean(axis=0) >= constant) & (constant - line.min(axis=0) <= slope / 2)
        return np.where(has_chord & is_better, line, constant)


def _side(
    discretizer: Discretizer, bound: Bound, layout: Layout, space: fem.FunctionSpace | None
) -> tuple[Cached[Series], Array]:
    """The values, and the unknowns that have a bound."""
    finite = FiniteStandIn(bound.value, discretizer.clock.time)
    discretizer.watch.ignore(finite.copies.values())

    def refreshed(compute: Callable[[], Array]) -> Array:
        finite.refresh()
        return compute()

    pieces, _ = discretizer.nodal_pieces(finite.expression, layout, space)
    pieces = [(kind, functools.partial(refreshed, compute)) for kind, compute in pieces]
    inputs = discretizer.watch.inputs_of([bound.value])
    series = discretizer.series(layout, pieces, inputs, FINEST_PANEL)
    return series, Interpolator.of(bound.present, layout, space)() > 0
