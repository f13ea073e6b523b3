"""Dual-weighted residuals in time, after Grüne, Schaller and Schiela.

The optimum on a grid is compared with that of "dg1" on the bisected grid. Their difference e
gives the error in a goal g as g.e. With the dual solution χ of K χ = g, where K is the
optimality system, this equals χ.K e: the coarse solution's residual, weighted by its
influence on the goal. Interval by interval it says where the error arises, which need not be
where it shows.
"""

import functools

import numpy as np

from mpc_fenicsx.adapt.saturation import clipping_errors
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.surrogate import Surrogate
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.schemes import SCHEMES

# ∫ e² over an interval of "dg1" is about this, times its length, times the squared jump.
JUMP_CONSTANT = 2 / 15


class Comparison:
    """Computes error estimates and indicators from the optima on a grid and on its bisection.

    `window` is the length of the horizon's start that matters; None for all of it. Each
    component of the state and of the control is held to `tol`, relative to its own scale.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        transcription: Transcription,
        window: float | None,
        tol: float = 1.0,
    ) -> None:
        self._surrogate, self._window, self._tol = surrogate, window, tol
        self.grid = grid = transcription.grid.bisected(SCHEMES["dg1"])
        coarse = surrogate.solve(transcription)
        self.fine = surrogate.solve(transcription.on(grid))
        self.system = self.fine.system
        self.whole_error = self.fine.fields.plus(coarse.on(grid), -1.0)
        self.error = self.fine.solution.fields.plus(coarse.interior_on(grid), -1.0)
        shares = np.ones(len(grid.steps))
        if window is not None:
            shares = np.clip((grid.times[0] + window - grid.times[:-1]) / grid.steps, 0, 1)
        self.relevance = np.repeat(shares, 2)

    def _by_interval(self, values: Array) -> Array:
        return self.grid.integrals(values).reshape(-1, 2).sum(axis=1)

    def _weighted_residuals(self, by_state: Tensor, by_control: Tensor) -> tuple[Array, float]:
        """The size of each interval's share in the goal with these derivatives, and the part
        of their sum that is due to a control which only the fine optimum holds at its bound."""
        system, error = self.system, self.error
        if system.gain is not None:
            by_control = by_control + by_state.image(system.gain, transposed=True)
        dual = self.fine.solution.sensitivity(by_state, by_control)
        homogeneous = system.with_data()
        state, control, adjoint = homogeneous.residuals(error)
        shares = [-dual.p.dot(state), dual.u.dot(control), -dual.y.dot(adjoint)]
        off_bound = np.zeros(self.grid.count)
        if system.is_bounded:
            # The dual's own forces weigh how far the coarse solution is from the active bounds.
            _, on_control, on_state = homogeneous.residuals(dual)
            off_bound = error.u.dot(by_control - on_control)
            shares[1] += off_bound
            shares[2] += error.y.dot(by_state + on_state)
        sizes = np.sum([np.abs(self._by_interval(share)) for share in shares], axis=0)
        return sizes, abs(float(self.grid.weights @ off_bound))

    def cost_indicators(self) -> Array:
        """Each interval's share in the error of the cost over the window."""
        transcription, (y, u, _) = self.fine.transcription, self.fine.fields
        cost = (
            transcription.cost(y, u) if self._window is None else transcription.running_cost(y, u)
        )
        by_state, by_control = (part.scaled(self.relevance) for part in cost.gradient(y, u))
        second_order = self.relevance * cost.curvature(*self.whole_error[:2]) / 2
        shares, off_bound = self._weighted_residuals(by_state, by_control)
        if off_bound:
            # A bound hides from the dual what pushed the coarse control off it. That may lie
            # anywhere on the horizon where the two controls differ.
            apart = self._by_interval(self.system.controls.squares(self.whole_error.u).sum(axis=1))
            shares += off_bound * apart / (apart.sum() or 1.0)
        return shares + np.abs(self._by_interval(second_order))

    def _mean(self, squares: Array) -> Array:
        weights = self.grid.weights * self.relevance
        return weights @ squares / weights.sum()

    def _size(self, squares: Array) -> Array:
        """A field that is still small in the window is measured by its size over the horizon."""
        return np.maximum(self._mean(squares), self.grid.weights @ squares / self.grid.length)

    @functools.cached_property
    def _scales(self) -> Scales:
        return Scales(self.system, self.fine.solution.fields, self._tol, FINEST_COMPARED)

    @property
    def _has_offset(self) -> bool:
        return bool(self._scales.state_spread.levels.any())

    @functools.cached_property
    def _weights(self) -> list[Array]:
        """What makes the squares of each component relative, for the state and the control."""
        scales = self._scales
        pairs = (scales.state_spread, scales.state), (scales.control_spread, scales.control)
        sizes = [
            np.maximum(self._mean(spread.squares), size**2 / self.grid.length)
            for spread, size in pairs
        ]
        weights = [1 / np.where(size > 0, size, np.inf) for size in sizes]
        if self._has_impulses:
            assert self.system.states.algebraic is not None
            weights[0][self.system.states.algebraic.multipliers] = 0
        return weights

    @functools.cached_property
    def _has_impulses(self) -> bool:
        """Whether the load on a constraint can jump. Its multiplier then has no L2 norm."""
        system, times = self.system, self.grid.times
        states, model = system.states, self.fine.transcription.model
        if states.algebraic is None or not states.has_multipliers:
            return False
        rows, own = (
            states.algebraic.multipliers,
            states.algebraic.multipliers[states.components.labels],
        )
        if rates.control_gains(system)[rows].any():
            return True
        loads = system.dynamics.f.dense(np.flatnonzero(own))
        return bool(len(model.timeline.jumps(times[0], times[-1]))) and anywhere(
            model.comm, loads != loads[0]
        )

    @functools.cached_property
    def _squares(self) -> Array:
        """The relative squared difference of the optima, in shape (stages, components)."""
        metrics = self.system.states, self.system.controls
        given = zip(metrics, self.whole_error, self._weights, strict=False)
        return np.hstack(
            [metric.squares(error, self._has_offset) * weights for metric, error, weights in given]
        )

    @functools.cached_property
    def _unresolved(self) -> Array:
        """The fine solution's own relative squared errors, from its jumps.

        They reveal a layer that is too thin for either grid.
        """
        system, grid, (y, _, p) = self.system, self.grid, self.fine.solution.fields

        def forward(rows: Array) -> Array:
            return np.repeat(grid.jumps(rows), 2, axis=0)

        def backward(rows: Array) -> Array:
            jumps = grid.adjoint_jumps(rows)
            jumps[-1] *= self.fine.transcription.assembled.terminal is None
            jumps[: system.held // 2] = 0
            return np.repeat(jumps, 2, axis=0)

        first = np.zeros((grid.count, 1))
        first[:2] = 1
        jumps = y.in_time(forward) - system.initial.in_time(lambda row: first * row)
        if self._has_impulses:
            jumps = self._surrogate.without_impulses(system, jumps)
        state = system.states.squares(system.states.with_mass(jumps), self._has_offset)
        jumps = system.states.with_mass(p.in_time(backward))
        if system.strokes is not None or any(rows.reads_control for rows in system.rows):
            # The adjoint's jumps do not pass on to a control that is held by its limits.
            control = np.zeros((grid.count, system.controls.components.count))
        elif system.control_limits is not None:
            control = clipping_errors(self.fine, jumps)
        else:  # The pull is the control, but for a factor that its dual norm leaves open.
            sizes = (
                self._size(self._scales.control_spread.squares),
                self._size(self._pull_squares(p)),
            )
            control = JUMP_CONSTANT * self._pull_squares(jumps) * np.minimum(ratios(*sizes), 1.0)
        return np.hstack([JUMP_CONSTANT * state * self._weights[0], control * self._weights[1]])

    def _pull_squares(self, p: Tensor) -> Array:
        system = self.system
        if system.isotropy is not None:
            _, gain, penalty = system.isotropy
            return system.controls.squares(p.scaled(gain / penalty))
        return system.controls.dual_squares(system.dynamics.B.apply(p, transposed=True))

    @functools.cached_property
    def estimate(self) -> float:
        """The largest relative L2 error of any component of state or control, over the window."""
        return float(np.sqrt(self._mean(self._squares + self._unresolved).max()))

    def differences(self) -> Array:
        """Where the two optima differ, and where the fine one jumps, over the whole horizon."""
        return self._by_interval((self._squares + self._unresolved).sum(axis=1))

    def worst_time(self) -> float:
        """The start of the interval with the largest `differences`."""
        return float(self.grid.times[2 * np.argmax(self.differences())])

    def error_indicators(self) -> Array:
        """Each interval's share in the square of `estimate`."""
        system, length = self.system, self.grid.weights @ self.relevance
        y, u = (
            metric.weighted(error, weights).scaled(self.relevance / length)
            for metric, error, weights in zip(
                (system.states, system.controls), self.whole_error, self._weights, strict=False
            )
        )
        shares, _ = self._weighted_residuals(y, u)
        shares *= self._mean(self._squares).sum() / (shares.sum() or 1.0)
        shares += self._by_interval(self.relevance * self._unresolved.sum(axis=1)) / length
        return shares * self.estimate**2 / (shares.sum() or 1.0)
