"""Where along the time axis a problem's signals jump, bend or change quickly."""

import functools

import numpy as np

from mpc_fenicsx import compat
from mpc_fenicsx.model.expressions import Expr
from mpc_fenicsx.model.forms import Forms
from mpc_fenicsx.model.signals import evaluate, product
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import Chunks, signal_edges, split_at

PROBES = 200


class Timeline:
    def __init__(self, forms: Forms, breakpoints: Array) -> None:
        self.clock, self.comm = forms.clock, forms.domain.comm
        self.horizon = 1.0
        self.kept = (-np.inf, np.inf)
        self._moving_parts = forms.separate.moving_parts
        self._declared = breakpoints
        self._known_in_advance: list[Expr] = []
        cells = compat.geometry_dofmap(forms.domain)
        chosen = np.random.default_rng(0).permutation(len(cells))[:PROBES]
        self.points = forms.domain.geometry.x[cells[chosen]].mean(axis=1).T
        # The products of signals that are in use. One signal alone may be undefined at times.
        self._products: dict[tuple[int, ...], None] = {}
        self.reset()

    def reset(self) -> None:
        self._chunks: Chunks[Array] = Chunks()
        for name in ("breaks", "moving_breaks", "jumps"):
            self.__dict__.pop(name, None)

    def seal(self) -> None:
        """Signals that come later are a plant's disturbances, whose jumps no controller knows."""
        self._known_in_advance = [*self.clock.signals, *self._moving_parts]

    def include(self, numbers: tuple[int, ...]) -> None:
        if numbers and numbers not in self._products:
            self._products[numbers] = None
            self.reset()

    def focus(self, start: float, horizon: float) -> None:
        """Set the resolution, and let go of the panels that the loop has passed."""
        self.horizon, self.kept = horizon, (start, start + 8 * horizon)
        self._chunks.drop_outside(*self.kept)

    @functools.cached_property
    def breaks(self) -> Array:
        """The declared breakpoints, and the times at which a conditional switches."""
        return np.union1d(
            self._declared, self.clock.switching_times([*self.clock.signals, *self._moving_parts])
        )

    @functools.cached_property
    def moving_breaks(self) -> Array:
        return np.union1d(self._declared, self.clock.switching_times(list(self._moving_parts)))

    @functools.cached_property
    def jumps(self) -> Array:
        """The breaks at which the data are not continuous."""
        breaks = self.clock.switching_times(self._known_in_advance)
        nudge = 1e-12 * np.maximum(np.abs(breaks), self.horizon)

        def change(width: float) -> Array:
            sides = [self._observed(breaks + sign * width * nudge) for sign in (-1, 1)]
            return np.abs(sides[1] - sides[0]) - 1e-9 * np.abs(sides[0])

        near, far = change(1), change(1000)
        jumps = np.any((near > 0) & (near > far / 2), axis=1)
        return np.union1d(self._declared, breaks[np.any(self.comm.allgather(jumps), axis=0)])

    def edges(self, start: float, end: float) -> list[Array]:
        """Times between which all signals are polynomials."""
        if not self._products:
            return []
        return self._chunks.covering(start, end, self.horizon, self._resolve)

    def probe(self, times: Array) -> Array:
        """The moving data at a few points, in shape (times, parts, points)."""
        values = np.empty((len(times), len(self._moving_parts), self.points.shape[1]))
        for number, part in enumerate(self._moving_parts):
            values[:, number] = evaluate(part, self.clock.time, times[:, None], self.points)
        return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

    def _observed(self, times: Array) -> Array:
        probes = self.probe(times)
        return np.hstack([self.clock.sample(times), probes.reshape(len(times), probes[:1].size)])

    def _sample(self, times: Array) -> Array:
        values = self.clock.sample(times)
        return np.column_stack([product(values, numbers) for numbers in self._products])

    def _resolve(self, start: float, end: float) -> Array:
        return signal_edges(self._sample, split_at(start, end, self.breaks))
