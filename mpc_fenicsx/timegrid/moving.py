"""Spatial vectors that are no product a(t) b(x), such as a travelling source, in panels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.model.signals import Clock
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.panels import NODES, SCAN, SHORTEST_IN_ULPS, TAIL, DataError, chebyshev
from mpc_fenicsx.timegrid.schemes import lagrange

TOLERANCE = 1e-7  # Each sample is an assembly, so this lies just below the solvers' tolerance.
# An edge that crosses quadrature points makes noise, which no panel resolves. Bisection has met
# it if both halves keep this share of the error, where a smooth vector's would collapse...
STALLED = 1 / 4
# ...and that error is at most this share of the vector's size...
NOISE = 0.05
# ...on panels between these shares of the chunk. Longer ones may not be converging yet. On
# shorter ones the error may be the kinks of a pulse, so there it must be much smaller.
NOISY_WIDTHS = 1 / 256, 1 / 8
NOISE_IN_A_PULSE = NOISE / 100
# A panel hides a pulse if its interpolant misses a probe by this share of the probe's size, and
# by this multiple of the roughness that its own nodes see.
PULSE_HEIGHT, PULSE_OVER_ROUGHNESS = 1e-4, 1e3
# A smooth vector's error is about squared by twice the degree. Those nodes include the panel's own,
# so they cost half the assemblies of two halves. They are tried if the error is at most this.
PROMISING = 3e-3
DOUBLED_NODES, DOUBLED_TAIL = chebyshev(2 * (len(NODES) - 1))
KEPT_CHUNKS = 3  # A horizon spans at most these, so a plant finds what its controller resolved.


class Panel(NamedTuple):
    """A stretch of time, and a vector's values at the nodes that interpolate it there."""

    start: float
    end: float
    samples: Vectors


@dataclass(frozen=True, eq=False)
class MovingVector:
    """A vector that `compute` assembles at whatever time the clock shows."""

    layout: Layout
    comm: MPI.Comm
    clock: Clock
    compute: Callable[[], Array]
    finest: float = TOLERANCE  # The shortest panel, as a share of the time that is resolved.
    _recent: dict[bytes, list[Panel]] = field(init=False, default_factory=dict)

    def exactly(self, times: Array) -> Array:
        block = np.empty((len(times), self.layout.size))
        for row, values in enumerate(self.clock.sample(times)):
            self.clock.show(values)
            block[row] = self.compute()
            if anywhere(self.comm, ~np.isfinite(block[row])):
                raise DataError(f"The problem's data are not finite at t = {times[row]:.6g}.")
        return block

    def panels(self, edges: Array, probe: Callable[[Array], Array]) -> list[Panel]:
        """Bisect `edges` until the vector is a polynomial on each panel.

        `probe(times)` gives the data at a few points. It is cheap enough to scan for pulses.
        The result depends on `edges` alone, so the last few are kept for whoever asks next.
        """
        key = edges.tobytes()
        if key not in self._recent:
            self._recent[key] = _resolved(self, edges, probe)
            if len(self._recent) > KEPT_CHUNKS:
                del self._recent[next(iter(self._recent))]
        return self._recent[key]


def interpolated(panels: list[Panel], times: Array) -> Tensor:
    owner = np.minimum(np.searchsorted([panel.end for panel in panels], times), len(panels) - 1)
    parts = {}
    for number in np.unique(owner):
        start, end, samples = panels[number]
        inside = owner == number
        parts[samples] = np.zeros((len(times), len(NODES)))
        parts[samples][inside] = lagrange(NODES, (times[inside] - start) / (end - start))
    return Tensor(panels[0].samples.layout, len(times), parts)


def _resolved(vector: MovingVector, edges: Array, probe: Callable[[Array], Array]) -> list[Panel]:
    length, comm = edges[-1] - edges[0], vector.comm
    scan_times = edges[0] + length * SCAN
    scan = probe(scan_times)
    probe_sizes = np.abs(scan).max(axis=(0, 2), initial=0, keepdims=True)
    shortest = max(vector.finest * length, SHORTEST_IN_ULPS * np.spacing(abs(edges[-1])))
    narrow, wide = (share * length for share in NOISY_WIDTHS)
    components = vector.layout.components
    sizes, seems_smooth = np.zeros(components.count), True

    def fit(left: float, right: float, block: Array | None = None) -> tuple[Panel, Array]:
        nonlocal sizes
        block = vector.exactly(left + (right - left) * NODES) if block is None else block
        sizes = np.maximum(sizes, components.maxima(np.abs(block)))
        errors = components.maxima(np.abs(TAIL @ block))
        return Panel(left, right, Vectors(vector.layout, block)), errors

    def relative(errors: Array) -> float:
        return float(np.max(errors / np.where(sizes > 0, sizes, 1.0)))

    def hides_a_pulse(left: float, right: float, places: Array, tail: Array) -> bool:
        inside = (scan_times > left) & (scan_times < right)
        nodes = probe(left + (right - left) * places)
        basis = lagrange(places, (scan_times[inside] - left) / (right - left))
        missed = np.abs(np.tensordot(basis, nodes, 1) - scan[inside])
        # A probe that the nodes see to be rough is a moving edge, not a hidden pulse.
        seen = np.abs(np.tensordot(tail, nodes, 1)).max(axis=0)
        return anywhere(comm, missed > PULSE_HEIGHT * probe_sizes + PULSE_OVER_ROUGHNESS * seen)

    def is_small(errors: Array, width: float) -> bool:
        return relative(errors) * width <= TOLERANCE * length

    def by_doubling(panel: Panel) -> list[Array] | None:
        """The samples of both halves, if a polynomial of twice the degree gives them."""
        left, right, samples = panel
        block = np.empty((len(DOUBLED_NODES), vector.layout.size))
        block[::2] = samples.array
        block[1::2] = vector.exactly(left + (right - left) * DOUBLED_NODES[1::2])
        if not is_small(components.maxima(np.abs(DOUBLED_TAIL @ block)), right - left):
            return None
        if hides_a_pulse(left, right, DOUBLED_NODES, DOUBLED_TAIL):
            return None
        return [lagrange(DOUBLED_NODES, (half + NODES) / 2) @ block for half in (0, 1)]

    def refine(panel: Panel, errors: Array) -> list[Panel]:
        nonlocal seems_smooth
        left, right, _ = panel
        width, is_fitted = right - left, is_small(errors, right - left)
        if width <= shortest or (is_fitted and not hides_a_pulse(left, right, NODES, TAIL)):
            return [panel]
        samples = None
        if seems_smooth and not is_fitted and relative(errors) <= PROMISING:
            samples = by_doubling(panel)
            seems_smooth = samples is not None  # Noise would fail again in every panel.
        first, second = samples or (None, None)
        halves = fit(left, left + width / 2, first), fit(left + width / 2, right, second)
        better, worse = sorted(relative(half_errors) for _, half_errors in halves)
        noise = NOISE if width > narrow else NOISE_IN_A_PULSE
        if 0 < STALLED * relative(errors) < better and worse < noise and width < wide:
            return [half for half, _ in halves]
        return refine(*halves[0]) + refine(*halves[1])

    first = [fit(left, right) for left, right in zip(edges[:-1], edges[1:], strict=True)]
    return [panel for entry in first for panel in refine(*entry)]
