"""The error that an optimum's own jumps show, interval by interval. It needs no solve."""

import functools

import numpy as np

from mpc_fenicsx.adapt.saturation import clipping_errors
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.multipliers import Multipliers
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array, anywhere

# By the scheme's order: the mean of e² over an interval is about this times the squared jump.
JUMP_CONSTANTS = {1: 1 / 12, 2: 2 / 15}


class Roughness:
    """Computes mean squared errors on each interval, relative to each component's scale.

    They leave out what other intervals pass on to it. `window` is the length of the horizon's start
    that sets the scales; None for all of it.
    """

    def __init__(self, optimum: Optimum, tol: float, factors: Factors) -> None:
        self._factors, self._optimum = factors, optimum
        self._system, self._grid = optimum.system, optimum.grid
        self._scales = Scales(self._system, optimum.solution.fields, tol, FINEST_COMPARED)

    @property
    def has_offset(self) -> bool:
        return bool(self._scales.state_spread.levels.any())

    def spans(self, window: float | None) -> Array:
        """The share of the window that lies in each interval."""
        grid = self._grid
        if window is None:
            return grid.steps / grid.length
        return (
            np.minimum(np.maximum(window - (grid.times[:-1] - grid.times[0]), 0), grid.steps)
            / window
        )

    def _size(self, squares: Array, spans: Array) -> Array:
        """A field that is still small in the window is measured by its size over the horizon."""
        grid = self._grid
        means = grid.scheme.weights @ grid.by_interval(squares)
        return np.maximum(spans @ means, grid.steps @ means / grid.length)

    def weights(self, window: float | None) -> list[Array]:
        """What makes the squares of each component relative, for the state and the control."""
        scales, spans = self._scales, self.spans(window)
        pairs = (scales.state_spread, scales.state), (scales.control_spread, scales.control)
        sizes = [
            np.maximum(self._size(spread.squares, spans), size**2 / self._grid.length)
            for spread, size in pairs
        ]
        weights = [1 / np.where(size > 0, size, np.inf) for size in sizes]
        if self._has_impulses:
            assert self._system.states.algebraic is not None
            weights[0][self._system.states.algebraic.multipliers] = 0
        return weights

    def errors(self, window: float | None) -> Array:
        """In shape (intervals, components of the state and of the control)."""
        system, constant = self._system, JUMP_CONSTANTS[self._grid.scheme.order]
        if system.strokes is not None or any(rows.reads_control for rows in system.rows):
            # The adjoint's jumps do not pass on to a control that is held by its limits.
            control = 0 * self._pull_jumps
        elif system.control_limits is not None:
            control = clipping_errors(self._optimum, self._adjoint_jumps)
        elif system.isotropy is not None:
            control = constant * self._pull_jumps
        else:  # The pull is the control, but for a factor that its dual norm leaves open.
            squares, spans = (self._scales.control_spread.squares, self._pulls), self.spans(window)
            of_control, of_pull = (self._size(part, spans) for part in squares)
            control = constant * self._pull_jumps * np.minimum(ratios(of_control, of_pull), 1.0)
        of_state, of_control = self.weights(window)
        return np.hstack([constant * self._state_jumps * of_state, control * of_control])

    def pull_errors(self, window: float) -> Array:
        """The same for the adjoint's pull on each control, which limits may hide from `errors`."""
        sizes = self._size(self._pulls, self.spans(window))
        squares = JUMP_CONSTANTS[self._grid.scheme.order] * self._pull_jumps
        return squares / np.where(sizes > 0, sizes, np.inf)

    def changes(self) -> Array:
        """How far the state has moved by each interval's end, in its fastest component."""
        system, scales, size = self._system, self._scales, self._grid.scheme.size
        ends = self._optimum.solution.fields.y.rows(slice(size - 1, None, size))
        moved = ends - system.initial.rows(np.zeros(ends.count, dtype=int))
        squares = system.states.squares(system.states.with_mass(moved), self.has_offset)
        sizes = np.maximum(scales.state_spread.squares[0], scales.state**2 / self._grid.length)
        return np.sqrt((squares / np.where(sizes > 0, sizes, np.inf)).max(axis=1))

    @functools.cached_property
    def _has_impulses(self) -> bool:
        """Whether the load on a constraint can jump. Its multiplier then has no L2 norm."""
        system, times = self._system, self._grid.times
        states, model = system.states, self._optimum.transcription.model
        if states.algebraic is None or not states.has_multipliers:
            return False
        rows = states.algebraic.multipliers
        if rates.control_gains(system)[rows].any():
            return True
        loads = system.dynamics.f.dense(np.flatnonzero(rows[states.components.labels]))
        return bool(len(model.timeline.jumps(times[0], times[-1]))) and anywhere(
            model.comm, loads != loads[0]
        )

    @functools.cached_property
    def _state_jumps(self) -> Array:
        system, jumps = self._system, state_jumps(self._optimum)
        if self._has_impulses:
            jumps = Tensor.of(
                jumps.layout, Multipliers(system.states, self._factors).projected(jumps.dense())
            )
        return system.states.squares(system.states.with_mass(jumps), self.has_offset)

    @functools.cached_property
    def _adjoint_jumps(self) -> Tensor:
        system, grid = self._system, self._grid

        def backward(rows: Array) -> Array:
            jumps = grid.adjoint_jumps(rows)
            jumps[-1] *= self._optimum.transcription.assembled.terminal is None
            jumps[: system.held // grid.scheme.size] = 0
            return np.repeat(jumps, grid.scheme.size, axis=0)

        return system.states.with_mass(self._optimum.solution.fields.p.in_time(backward))

    @functools.cached_property
    def _pull_jumps(self) -> Array:
        size = self._grid.scheme.size
        return self._pull_squares(self._adjoint_jumps)[size - 1 :: size]

    @functools.cached_property
    def _pulls(self) -> Array:
        return self._pull_squares(self._optimum.solution.fields.p)

    def _pull_squares(self, p: Tensor) -> Array:
        system = self._system
        if system.isotropy is not None:
            _, gain, penalty = system.isotropy
            return system.controls.squares(p.scaled(gain / penalty))
        return system.controls.dual_squares(system.dynamics.B.apply(p, transposed=True))


def state_jumps(optimum: Optimum) -> Tensor:
    """At the start of each interval."""
    grid = optimum.grid
    first = np.eye(len(grid.steps), 1)
    start = optimum.system.initial.in_time(lambda row: -first * row)
    return optimum.solution.fields.y.in_time(grid.jumps) + start
