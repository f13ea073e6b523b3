"""Marking, bisection, and the grid that refinement starts from. All times are offsets."""

import bisect
import functools
import heapq

import numpy as np

from mpc_fenicsx.optimize.common.solution import nearest
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

TIE = 1e-5  # Indicators this close differ by the solvers' error, which depends on the ranks.
NEGLIGIBLE = 1e-14  # A squared indicator this far below the largest is that error alone.
# A warm start bisects intervals that hold more than this many earlier ones. It is a little over
# two, to leave room for refinement, and no dyadic fraction, so that round-off never decides.
CROWDED = 2.4321
LENGTH_DIGITS = 6  # Of the logarithm. Steps that agree to so many are equal but for round-off.
# An interval can wait if the worst would still be this many times as bad once it is bisected.
CAN_WAIT = 2**1.5
# Of two intervals with equal shares the earlier is bisected first. Its lead of this share for a
# whole horizon is far above the solvers' error, so that every number of ranks gives the same grid.
LEAD = 1e-2


def ranked(squares: Array, steps: Array) -> Array:
    """The intervals by falling indicator.

    Indicators that differ by round-off count as equal, and then the longer and the earlier
    interval comes first. So every number of ranks gives the same grid.
    """
    squares = np.where(squares > NEGLIGIBLE * squares.max(), squares, 0)
    order = np.argsort(-squares, kind="stable")
    level = np.cumsum(np.diff(squares[order], prepend=squares[order[0]]) < -TIE * squares[order])
    lengths = np.round(np.log2(steps[order]), LENGTH_DIGITS)
    return order[np.lexsort((order, -lengths, level))]


def dorfler(squares: Array, steps: Array, theta: float) -> Array:
    """The fewest intervals that hold the share `theta` of the squared estimate."""
    order = ranked(squares, steps)
    shares = np.cumsum(squares[order] if squares.any() else steps[order])
    return order[: np.searchsorted(shares, theta * (1 - TIE) * shares[-1]) + 1]


def toward(squares: Array, steps: Array, target: float, order: int) -> Array:
    """The intervals whose bisection should bring the squared estimate down to `target`."""
    ranking = ranked(squares, steps)
    gains = np.cumsum(squares[ranking]) * (1 - 4.0**-order)
    needed = np.searchsorted(gains, squares.sum() - target) + 1
    urgent = np.sum(squares > squares.max() / (4.0**order * CAN_WAIT))
    return ranking[: min(needed, urgent)]


def bisected(offsets: Array, marked: Array, breaks: Array | None = None) -> Array:
    """An interval that holds some of the sorted `breaks` is cut at the one nearest its middle."""
    cuts, steps = (offsets[marked] + offsets[marked + 1]) / 2, np.diff(offsets)[marked]
    if breaks is not None and len(breaks):
        near = breaks[nearest(breaks, cuts)]
        cuts = np.where(np.abs(near - cuts) < steps / 2 - SAME_TIME * offsets[-1], near, cuts)
    return np.sort(np.concatenate([offsets, cuts]))


def with_nodes(offsets: Array, more: Array) -> Array:
    is_new = np.abs(offsets[nearest(offsets, more)] - more) > SAME_TIME * offsets[-1]
    return np.sort(np.concatenate([offsets, more[is_new]]))


def by_bisection(first: Array, offsets: Array) -> Array:
    """`first`, and those of the `offsets` that its bisection reaches by way of one another."""
    while True:
        middles = (first[:-1] + first[1:]) / 2
        apart = np.abs(offsets[nearest(offsets, middles)] - middles)
        if not len(marked := np.flatnonzero(apart < SAME_TIME * np.diff(first))):
            return first
        first = bisected(first, marked)


def pieces_toward(squares: Array, target: float, order: int) -> Array:
    """Into how many equal pieces each interval must be cut for the sum to fall to `target`."""
    shares = squares ** (1 / (2 * order + 1))
    return shares * (shares.sum() / target) ** (1 / (2 * order))


def covering(
    first: Array, offsets: Array, shares: Array, nodes: int, shortest: float, enough: float = 0.0
) -> Array:
    """Bisects `first` where the `shares` of the intervals of other `offsets` lie.

    It ends at so many `nodes`, or when no interval holds more than `enough`.
    """
    places, sums, found = offsets.tolist(), [0.0, *shares.cumsum().tolist()], first.tolist()

    def before(offset: float) -> float:
        right = min(bisect.bisect(places, offset), len(places) - 1)
        rest = (places[right] - offset) / (places[right] - places[right - 1])
        return sums[right] - rest * (sums[right] - sums[right - 1])

    def entry(left: float, right: float, low: float, high: float) -> tuple[float, ...]:
        share = (high - low) * (right - left > shortest) * (1 - LEAD * left / places[-1])
        return -share, left - right, left, right, low, high

    values = [before(node) for node in found]
    queue = sorted(map(entry, found, found[1:], values, values[1:]))
    while len(found) < nodes and (not enough or -queue[0][0] > enough):
        *_, left, right, low, high = queue[0]
        found.append(middle := (left + right) / 2)
        value = before(middle)
        heapq.heapreplace(queue, entry(left, middle, low, value))
        heapq.heappush(queue, entry(middle, right, value, high))
    return np.array(sorted(found))


def like(first: Array, earlier: Array, nodes: int) -> Array:
    """Bisects `first` to be like `earlier`, stretched to fit. Mostly that is the result itself."""
    found = _like(first.tobytes(), earlier.tobytes(), nodes)
    return earlier if found == earlier.tobytes() else np.frombuffer(found).copy()


@functools.lru_cache(maxsize=4)
def _like(first: bytes, earlier: bytes, nodes: int) -> bytes:
    start, offsets = np.frombuffer(first), np.frombuffer(earlier)
    stretched = offsets * (start[-1] / offsets[-1])
    return covering(start, stretched, np.ones(len(offsets) - 1), nodes, 0.0).tobytes()


def first_grid(horizon: float, required: list[float], longest: float, most: int) -> Array:
    """The ends, the middle and the `required` nodes, with a first step of at most `longest`."""
    nodes = [0.0, horizon]

    def add(node: float, clearance: float) -> None:
        is_clear = 0 < node < horizon and all(abs(other - node) > clearance for other in nodes)
        if is_clear and len(nodes) < most:
            nodes.append(node)

    if longest < min(required, default=horizon):
        add(longest, SAME_TIME * horizon)
    for node in required:
        add(node, SAME_TIME * horizon)
    # Halves, down to the first step: a grid that bisection could have made.
    node = horizon / 2
    add(node, node / 4)
    while (node := node / 2) > longest and len(nodes) < most / 2:
        add(node, node / 4)
    return np.array(sorted(nodes))


def shifted_and_coarsened(offsets: Array, previous: Array, most: int) -> Array:
    """Bisect `offsets` until no interval holds more than about two of the `previous` ones.

    Nodes that were simply moved would give ever new steps, and each needs its own solver.
    The part that has been applied since counts as if it came again.
    """
    passed = previous[previous <= SAME_TIME * offsets[-1]] - previous[0]
    while True:
        counts = np.maximum(
            *(
                np.diff(np.interp(offsets, nodes, np.arange(len(nodes))))
                for nodes in (previous, passed if len(passed) else offsets[:1])
            )
        )
        marked = np.flatnonzero(counts > CROWDED)
        if not len(marked) or len(offsets) + len(marked) > most:
            return offsets
        offsets = bisected(offsets, marked)
