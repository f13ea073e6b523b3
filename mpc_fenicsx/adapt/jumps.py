"""A grid from the jumps of the optimum on it. It needs no other solve, and a good grid is kept.

The error that an interval causes in the cost is its residual times the error of the adjoint. Both
are about as large as the jumps of the state and of the adjoint there.
"""

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.optimize.common.rates import inertia
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array

# Another grid must promise a squared error this much smaller, since it has to be condensed anew.
WORTHWHILE = 4.0
LEAST_DENSITY = 0.1  # Of the mean. Where nothing happens now, something may in a later step.


def indicators(optimum: Optimum, near: float | None) -> Array:
    """Each interval's share in the error of the cost. Those far beyond `near` count ever less."""
    system, grid, (y, _, p) = optimum.system, optimum.grid, optimum.solution.fields
    start = system.initial.in_time(lambda row: np.eye(len(grid.steps), 1) * row)
    of_state = y.in_time(grid.jumps) - start
    of_adjoint = p.in_time(grid.adjoint_jumps)
    sizes = [
        np.sqrt(system.states.squares(system.states.with_mass(jumps)))
        for jumps in (of_state, of_adjoint)
    ]
    if optimum.transcription.assembled.terminal is not None:  # The adjoint does not end at zero.
        sizes[1][-1] = sizes[1][-2:][0]
    return (sizes[0] * sizes[1]) @ inertia(system) * _relevance(grid.times - grid.times[0], near)


def _relevance(offsets: Array, near: float | None) -> Array:
    middles = (offsets[:-1] + offsets[1:]) / 2
    return np.ones(len(middles)) if near is None else (near / (near + middles)) ** 2


def first_shares(horizon: float, near: float | None) -> tuple[Array, Array]:
    """Offsets, and the share of the nodes that each interval should get before any is known."""
    offsets = np.append(0, horizon * 0.5 ** np.arange(30)[::-1])
    return offsets, np.diff(offsets) * np.sqrt(_relevance(offsets, near))


def equidistributed(
    first: Array, offsets: Array, shares: Array, nodes: int, shortest: float
) -> Array:
    """Bisects `first` until it has so many nodes, where the shares of other `offsets` lie."""
    while len(first) < nodes:
        steps = np.diff(first)
        first = marking.bisected(
            first, marking.ranked(_held(first, offsets, shares) * (steps > shortest), steps)[:1]
        )
    return first


def _held(grid: Array, offsets: Array, shares: Array) -> Array:
    return np.diff(np.interp(grid, offsets, np.append(0, np.cumsum(shares))))


def shares_of(optimum: Optimum, near: float | None) -> Array:
    """The share of the nodes that each of its intervals should get."""
    grid = optimum.grid
    shares = indicators(optimum, near) ** (1 / (2 * grid.scheme.order))
    return np.maximum(shares, LEAST_DENSITY * shares.sum() * grid.steps / grid.length)


def better_grid(first: Array, optimum: Optimum, offsets: Array, near: float | None) -> Array | None:
    """One with as many nodes that starts from `first`; None if the optimum's own will do."""
    grid, power, shares = optimum.grid, 2 * optimum.grid.scheme.order, shares_of(optimum, near)
    other = equidistributed(first, offsets, shares, len(offsets), grid.shortest_step)
    gain = np.sum(shares**power) > WORTHWHILE * np.sum(_held(other, offsets, shares) ** power)
    return other if gain else None
