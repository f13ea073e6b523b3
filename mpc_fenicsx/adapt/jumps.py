"""A grid from the jumps of the optimum on it. It needs no other solve, and a good grid is kept.

The error that an interval causes in the cost is its residual times the error of the adjoint. Both
are about as large as the jumps of the state and of the adjoint there.
"""

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.roughness import state_jumps
from mpc_fenicsx.optimize.common.rates import inertia
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

# Another grid must promise a squared error this much smaller, since it has to be condensed anew.
WORTHWHILE = 4.0
LEAST_DENSITY = 0.1  # Of the mean. Where nothing happens now, something may in a later step.
# In a closed loop the nodes that no error claims are graded: their density falls to a quarter over
# this share of the horizon. Beyond the next share they are all that the horizon gets, since a layer
# at its end moves along with it, and an event there can wait until it is nearer.
GRADING, FAR = 1 / 4, 1 / 2


def indicators(optimum: Optimum, near: float | None) -> Array:
    """Each interval's share in the error of the cost. Those far beyond `near` count ever less."""
    system, grid, p = optimum.system, optimum.grid, optimum.solution.fields.p
    sizes = [
        np.sqrt(system.states.squares(system.states.with_mass(jumps)))
        for jumps in (state_jumps(optimum), p.in_time(grid.adjoint_jumps))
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


def _held(grid: Array, offsets: Array, shares: Array) -> Array:
    return np.diff(np.interp(grid, offsets, np.append(0, np.cumsum(shares))))


def shares_of(optimum: Optimum, near: float | None, spared: float = 0.0) -> Array:
    """The share of the nodes that each of its intervals should get.

    Up to the offset `spared` they are only those that the error asks for.
    """
    grid = optimum.grid
    shares = indicators(optimum, near) ** (1 / (2 * grid.scheme.order))
    shares, places = shares / (shares.sum() or 1.0), (grid.times - grid.times[0]) / grid.length
    if near is not None:
        graded = np.diff(places * (1 + GRADING) / (places + GRADING))
        shares = np.where(places[:-1] > FAR - SAME_TIME, np.minimum(shares, graded), shares)
        graded *= places[1:] > min(spared / grid.length, FAR) + SAME_TIME
        shares += (1 - shares.sum()) * graded / graded.sum()
    return np.maximum(shares, LEAST_DENSITY * grid.steps / grid.length)


def better_grid(
    first: Array, optimum: Optimum, offsets: Array, near: float | None, spared: float
) -> Array | None:
    """One with as many nodes that starts from `first`; None if the optimum's own will do.

    `spared` is the longest window, if that is the first step, and else zero.
    """
    grid, shares = optimum.grid, shares_of(optimum, near, spared)
    other = marking.covering(first, offsets, shares, len(offsets), grid.shortest_step)
    if spared and other[1] > offsets[1]:  # It halves the number of steps.
        return other
    power = 2 * grid.scheme.order
    gain = (shares**power).sum() > WORTHWHILE * (_held(other, offsets, shares) ** power).sum()
    return other if gain else None
