"""Spatial vectors that depend on time: loads, boundary values and bounds."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.model.signals import product
from mpc_fenicsx.parallel import Array, anywhere, largest
from mpc_fenicsx.timegrid.panels import NODES, SCAN, TAIL, Chunks, DataError, split_at
from mpc_fenicsx.timegrid.schemes import lagrange
from mpc_fenicsx.timegrid.timeline import Timeline

TOLERANCE = 1e-7
NOISE = 0.05


class Panel(NamedTuple):
    start: float
    end: float
    samples: Vectors


class Moving:
    """A vector that is no product a(t) b(x), such as a travelling source. Sampled in panels."""

    def __init__(self, layout: Layout, timeline: Timeline, compute: Callable[[], Array]) -> None:
        self.layout, self._timeline, self._compute = layout, timeline, compute
        self._comm: MPI.Comm = timeline.comm
        self._chunks: Chunks[list[Panel]] = Chunks()

    def exactly(self, times: Array) -> Array:
        block = np.empty((len(times), self.layout.size))
        for row, values in enumerate(self._timeline.clock.sample(times)):
            self._timeline.clock.show(values)
            block[row] = self._compute()
            if anywhere(self._comm, ~np.isfinite(block[row])):
                raise DataError(f"The problem's data are not finite at t = {times[row]:.6g}.")
        return block

    def panels(self, start: float, end: float) -> list[Panel]:
        self._chunks.drop_outside(*self._timeline.kept)
        chunks = self._chunks.covering(start, end, self._timeline.horizon, self._resolve)
        return [
            panel for chunk in chunks for panel in chunk if panel.end > start and panel.start < end
        ]

    def at(self, times: Array) -> Tensor:
        panels = self.panels(np.nextafter(times.min(), -np.inf), times.max())
        owner = np.minimum(np.searchsorted([panel.end for panel in panels], times), len(panels) - 1)
        parts = {}
        for number in np.unique(owner):
            start, end, samples = panels[number]
            inside = owner == number
            parts[samples] = np.zeros((len(times), len(NODES)))
            parts[samples][inside] = lagrange(NODES, (times[inside] - start) / (end - start))
        return Tensor(self.layout, len(times), parts)

    def _resolve(self, start: float, end: float) -> list[Panel]:
        length = end - start
        scan_times = start + length * SCAN
        scan = self._timeline.probe(scan_times)
        probe_sizes = np.abs(scan).max(axis=(0, 2), initial=0, keepdims=True)
        shortest = max(TOLERANCE * length, 64 * np.spacing(abs(end)))
        size = 0.0

        def fit(left: float, right: float) -> tuple[Panel, float]:
            nonlocal size
            block = self.exactly(left + (right - left) * NODES)
            size = max(size, largest(self._comm, np.abs(block)))
            error = largest(self._comm, np.abs(TAIL @ block))
            return Panel(left, right, Vectors(self.layout, block)), error

        def hides_a_pulse(left: float, right: float) -> bool:
            inside = (scan_times > left) & (scan_times < right)
            nodes = self._timeline.probe(left + (right - left) * NODES)
            basis = lagrange(NODES, (scan_times[inside] - left) / (right - left))
            missed = np.abs(np.tensordot(basis, nodes, 1) - scan[inside])
            # A probe that the nodes see to be rough is a moving edge, not a hidden pulse.
            seen = np.abs(np.tensordot(TAIL, nodes, 1)).max(axis=0)
            return anywhere(self._comm, missed > 1e-4 * probe_sizes + 1e3 * seen)

        def refine(panel: Panel, error: float) -> list[Panel]:
            left, right, _ = panel
            width = right - left
            if width <= shortest or (
                error * width <= TOLERANCE * size * length and not hides_a_pulse(left, right)
            ):
                return [panel]
            halves = fit(left, left + width / 2), fit(left + width / 2, right)
            # An edge that crosses quadrature points makes noise which no panel resolves.
            stalled = 0 < error / 4 < min(halves[0][1], halves[1][1])
            noise = NOISE if width > length / 256 else NOISE / 100  # Or the kinks of a pulse.
            if stalled and max(halves[0][1], halves[1][1]) < noise * size and width < length / 8:
                return [half for half, _ in halves]
            return refine(*halves[0]) + refine(*halves[1])

        edges = split_at(start, end, self._timeline.moving_breaks)
        first = [fit(left, right) for left, right in zip(edges[:-1], edges[1:], strict=True)]
        return [panel for entry in first for panel in refine(*entry)]


class Series:
    """Σ a_k(t) b_k + Σ a_j(t) m_j(t). Each a is a product of signals, named by their numbers."""

    def __init__(
        self,
        layout: Layout,
        fixed: list[tuple[tuple[int, ...], Array]],
        moving: list[tuple[tuple[int, ...], Moving]],
    ) -> None:
        self.layout, self.moving = layout, moving
        self._signals = [signals for signals, _ in fixed]
        self._vectors = Vectors(
            layout, np.array([vector for _, vector in fixed]) if fixed else None
        )
        self.is_constant = not moving and not any(self._signals)
        self.is_zero = not fixed and not moving

    def at(self, times: Array, signals: Array, exactly: bool = False) -> Tensor:
        """The vectors at `times`, where the clock's signals have the values `signals`."""
        result = Tensor(self.layout, len(times))
        if self.is_constant and self._signals:
            return Tensor.spanned(self._vectors, np.ones((len(times), len(self._signals))))
        if self._signals:
            coefficients = np.column_stack([product(signals, numbers) for numbers in self._signals])
            result = Tensor.spanned(self._vectors, coefficients)
        for numbers, vector in self.moving:
            values = Tensor.of(self.layout, vector.exactly(times)) if exactly else vector.at(times)
            result += values.scaled(product(signals, numbers))
        return result

    def edges(self, start: float, end: float) -> list[float]:
        return [panel.end for _, vector in self.moving for panel in vector.panels(start, end)]
