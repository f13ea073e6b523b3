"""Data resolved once along the time axis, in adaptive polynomial panels."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.polynomial import legendre

from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import lagrange


def chebyshev(degree: int) -> tuple[Array, Array]:
    """Its points, and the matrix for the interpolant's last two Legendre coefficients.

    Those measure its error. The ends are moved inside, so that a jump there belongs to no panel.
    """
    nodes = np.clip((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2, 1e-9, 1 - 1e-9)
    return nodes, np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))[-2:]


NODES, TAIL = chebyshev(12)
# A chunk is at most as long as the horizon, so a pulse of 1e-3 horizons meets two samples.
SCAN = (np.arange(2048) + 0.5) / 2048
TOLERANCE = 1e-10  # Signals are cheap, so they are resolved far below any solver's tolerance.
MOST_PANELS = 20_000  # In one round of bisection. Data that need more are noise.
ROUND_OFF_SIGNAL = 1e-12  # Noise of this size is a signal that cancels, such as sin² + cos² - 1.
SHORTEST_IN_ULPS = 64  # The nodes of a shorter panel would not be distinct numbers.
# Times that are this close, relative to the length of their range, are one time but for the
# round-off in a sum of many steps.
SAME_TIME = 1e-9
SLIVER = 1e-12  # A piece of this relative length adds nothing to an integral.

Content = TypeVar("Content")


class DataError(ValueError):
    """Data are not finite."""


def require_finite(values: Array, times: Array) -> None:
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise DataError(f"The problem's data are not finite at t = {times[bad].min():.6g}.")


class Chunks(Generic[Content]):
    """Covers the time axis with chunks at fixed places, each of which is resolved once."""

    def __init__(self) -> None:
        self._known: dict[tuple[float, int], tuple[float, float, Content]] = {}

    def covering(
        self, start: float, end: float, horizon: float, resolve: Callable[[float, float], Content]
    ) -> list[Content]:
        length = 2.0 ** math.floor(math.log2(horizon) + SAME_TIME)
        contents = []
        for number in range(math.floor(start / length), math.ceil(end / length)):
            left, right = number * length, (number + 1) * length
            needed = max(left, start), min(right, end)
            known = self._known.get((length, number))
            if known is None or known[0] > needed[0] or known[1] < needed[1]:
                try:
                    known = left, right, resolve(left, right)
                except DataError:
                    # Data need to be defined only where they are used.
                    known = *needed, resolve(*needed)
                self._known[length, number] = known
            contents.append(known[2])
        return contents

    def drop_outside(self, start: float, end: float) -> None:
        self._known = {
            key: chunk for key, chunk in self._known.items() if chunk[1] > start and chunk[0] < end
        }


def split_at(start: float, end: float, points: Array, closest: float = SLIVER) -> Array:
    """The ends, and those of the sorted `points` that lie clearly between them.

    Of two points that differ by round-off the first is kept, since no step fits between them.
    """
    round_off = 4 * np.spacing(max(abs(start), abs(end)))
    margin = closest * (end - start) + round_off
    inside = points[(points > start + margin) & (points < end - margin)]
    is_apart = inside[1:] - inside[:-1] > round_off
    return np.concatenate([[start], inside[:1], inside[1:][is_apart], [end]])


def signal_edges(sample: Callable[[Array], Array], edges: Array) -> Array:
    """Bisect `edges` until each column of `sample(times)` is a polynomial on each panel."""
    length = edges[-1] - edges[0]
    scan_times = edges[0] + length * SCAN
    scan = sample(scan_times)
    require_finite(scan, scan_times)
    shortest = max(TOLERANCE * length, SHORTEST_IN_ULPS * np.spacing(np.abs(edges).max()))
    lefts, widths, found = edges[:-1], np.diff(edges), [edges]
    # Each stretch between two breaks has its own scale: a huge value in one must not hide another.
    stretches, means = edges.searchsorted(scan_times) - 1, np.abs(scan).mean(axis=0)
    sums = np.column_stack(
        [np.bincount(stretches, column, len(widths)) for column in np.abs(scan).T]
    )
    counts = np.bincount(stretches, minlength=len(widths))[:, None]
    allowed = (
        TOLERANCE
        * length
        * np.where(sums > 0, np.minimum(sums / np.maximum(counts, 1), means), means)
    )
    while len(lefts):
        times = lefts[:, None] + widths[:, None] * NODES
        values = sample(times.ravel())
        require_finite(values, times.ravel())
        values = values.reshape(*times.shape, -1)
        sizes = np.abs(values).max(axis=1)
        errors = np.abs(TAIL @ values).max(axis=1)
        panel = np.searchsorted(lefts, scan_times) - 1
        inside = (panel >= 0) & (scan_times < lefts[panel] + widths[panel])
        panel = panel[inside]
        basis = lagrange(NODES, (scan_times[inside] - lefts[panel]) / widths[panel])
        np.maximum.at(
            errors, panel, np.abs(np.einsum("ps,psk->pk", basis, values[panel]) - scan[inside])
        )
        unresolved = (
            errors * widths[:, None] > allowed[edges.searchsorted(lefts, side="right") - 1]
        ) & (errors > TOLERANCE * sizes)
        failed = unresolved.any(axis=1) & (widths > shortest)
        if failed.sum() > MOST_PANELS:
            if errors[unresolved].max() < ROUND_OFF_SIGNAL:
                break
            raise ValueError(
                f"The data near t = {lefts[failed][0]:.6g} vary too fast to be resolved: they "
                f"need more than the limit of {MOST_PANELS} panels in one horizon."
            )
        lefts, widths = lefts[failed], widths[failed] / 2
        found.append(lefts + widths)
        lefts, widths = np.sort(np.concatenate([lefts, lefts + widths])), np.repeat(widths, 2)
    return np.unique(np.concatenate(found))
