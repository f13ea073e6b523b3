"""Where along the time axis a problem's data jump, bend or change quickly."""

import functools
import weakref

import numpy as np
from dolfinx import mesh

from mpc_fenicsx import compat
from mpc_fenicsx.model.forms import FormSplitter
from mpc_fenicsx.model.signals import evaluate, product
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.moving import MovingVector, Panel
from mpc_fenicsx.timegrid.panels import Chunks, signal_edges, split_at

PROBES = 200  # Points on each rank: a feature that covers 2% of the cells is all but sure of one.
KEPT_HORIZONS = 8  # Panels this far ahead stay, since an automatic horizon may double again.
# A break is a jump if the data change by more than round-off just beside it, and if a thousand
# times as far out they have not changed twice as much, as those of a steep ramp would have.
BESIDE, FURTHER, ROUND_OFF_CHANGE = 1e-12, 1000, 1e-9


def probe_points(domain: mesh.Mesh) -> Array:
    """The middles of some cells of this rank, in shape (3, points)."""
    cells = compat.geometry_dofmap(domain)
    chosen = np.random.default_rng(0).permutation(len(cells))[:PROBES]
    return domain.geometry.x[cells[chosen]].mean(axis=1).T


class Timeline:
    """Finds and keeps the panels on which the data are polynomials, around one horizon.

    The data are those that `splitter` has met. `points` are where moving data are probed.
    """

    def __init__(self, splitter: FormSplitter, breakpoints: Array, points: Array) -> None:
        self.clock, self._comm = splitter.clock, splitter.domain.comm
        self._moving_parts = list(splitter.separate.moving_parts)
        self._declared, self._points = breakpoints, points
        self._horizon, self._kept = 1.0, (-np.inf, np.inf)
        self._chunks: Chunks[Array] = Chunks()
        self._panels: weakref.WeakKeyDictionary[MovingVector, Chunks[list[Panel]]]
        self._panels = weakref.WeakKeyDictionary()

    def reset(self) -> None:
        """Forget the signals' panels. A moving vector that has changed is a new one."""
        self._chunks = Chunks()
        for name in ("_switches", "_breaks", "_moving_breaks"):
            self.__dict__.pop(name, None)

    def focus(self, start: float, horizon: float) -> None:
        """Set the resolution, and let go of the panels that the loop has passed."""
        self._horizon, self._kept = horizon, (start, start + KEPT_HORIZONS * horizon)
        self._chunks.drop_outside(*self._kept)

    @functools.cached_property
    def _switches(self) -> Array:
        """The times at which a conditional switches."""
        return self.clock.switching_times([*self.clock.signals, *self._moving_parts])

    @functools.cached_property
    def _breaks(self) -> Array:
        return np.union1d(self._declared, self._switches)

    @functools.cached_property
    def _moving_breaks(self) -> Array:
        return np.union1d(self._declared, self.clock.switching_times(self._moving_parts))

    def switches_near(self, times: Array, margin: float) -> Array:
        """The times, each moved to the switch that lies within `margin` of it, if one does."""
        switches = np.append(self._switches, np.inf)
        nearest = switches[np.searchsorted(switches, times - margin)]
        return np.where(nearest <= times + margin, nearest, times)

    def jumps(self, start: float, end: float) -> Array:
        """The declared breakpoints, and the switches at which the data are not continuous."""
        declared, breaks = (
            times[slice(*times.searchsorted([start, end]))]
            for times in (self._declared, self._switches)
        )
        if not len(breaks):
            return declared
        nudge = BESIDE * np.maximum(np.abs(breaks), self._horizon)

        def change(width: float) -> Array:
            sides = [self._observed(breaks + sign * width * nudge) for sign in (-1, 1)]
            return np.abs(sides[1] - sides[0]) - ROUND_OFF_CHANGE * np.abs(sides[0])

        near, far = change(1), change(FURTHER)
        jumps = np.any((near > 0) & (near > far / 2), axis=1)
        return np.union1d(declared, breaks[np.any(self._comm.allgather(jumps), axis=0)])

    def edges(self, start: float, end: float) -> list[Array]:
        """Times between which all signals are polynomials."""
        if not self.clock.products:
            return []
        return self._chunks.covering(start, end, self._horizon, self._resolve)

    def panels(self, vector: MovingVector, start: float, end: float) -> list[Panel]:
        def resolve(left: float, right: float) -> list[Panel]:
            return vector.panels(split_at(left, right, self._moving_breaks), self._probe)

        known = self._panels.setdefault(vector, Chunks())
        known.drop_outside(*self._kept)
        chunks = known.covering(start, end, self._horizon, resolve)
        return [
            panel for chunk in chunks for panel in chunk if panel.end > start and panel.start < end
        ]

    def _probe(self, times: Array) -> Array:
        """The moving data at a few points, in shape (times, parts, points)."""
        values = np.empty((len(times), len(self._moving_parts), self._points.shape[1]))
        for number, part in enumerate(self._moving_parts):
            values[:, number] = evaluate(part, self.clock.time, times[:, None], self._points)
        return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

    def _observed(self, times: Array) -> Array:
        probes = self._probe(times)
        return np.hstack([self.clock.sample(times), probes.reshape(len(times), probes[:1].size)])

    def _sample(self, times: Array) -> Array:
        values = self.clock.sample(times)
        return np.column_stack([product(values, numbers) for numbers in self.clock.products])

    def _resolve(self, start: float, end: float) -> Array:
        return signal_edges(self._sample, split_at(start, end, self._breaks))
