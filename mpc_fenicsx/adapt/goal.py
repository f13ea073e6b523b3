"""Dual-weighted residuals in time, after Grüne, Schaller and Schiela.

The optimum on a grid is compared with that of "dg1" on the bisected grid. Their difference e
gives the error in a goal g as g.e. With the dual solution χ of K χ = g, where K is the
optimality system, this equals χ.K e: the coarse solution's residual, weighted by its
influence on the goal. Interval by interval it says where the error arises, which need not be
where it shows.
"""

import functools
from collections.abc import Iterable

import numpy as np

from mpc_fenicsx.adapt.roughness import Roughness
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.surrogate import Surrogate
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import SCHEMES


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

    @functools.cached_property
    def _roughness(self) -> Roughness:
        return Roughness(self.fine, self._tol, self._surrogate.factors)

    @functools.cached_property
    def _weights(self) -> list[Array]:
        return self._roughness.weights(self._window)

    def _relative_squares(self, errors: Iterable[Tensor]) -> Array:
        given = zip((self.system.states, self.system.controls), errors, self._weights, strict=False)
        has_offset = self._roughness.has_offset
        return np.hstack([metric.squares(e, has_offset) * weights for metric, e, weights in given])

    @functools.cached_property
    def _squares(self) -> Array:
        """The relative squared difference of the optima, in shape (stages, components)."""
        return self._relative_squares(self.whole_error)

    @functools.cached_property
    def _unresolved(self) -> Array:
        """The fine solution's own relative squared errors, from its jumps.

        They reveal a layer that is too thin for either grid.
        """
        return np.repeat(self._roughness.errors(self._window), 2, axis=0)

    @functools.cached_property
    def estimate(self) -> float:
        """The largest relative L2 error of any component of state or control, over the window."""
        return float(np.sqrt(self._mean(self._squares + self._unresolved).max()))

    def passed_on(self, longest: float) -> float:
        """The most that other intervals add to the error, in any window up to `longest`.

        That is the error's mean on each interval, to which its own part adds next to nothing.
        """
        times, weights = self.grid.times[::2], self.grid.weights.reshape(-1, 1, 4)
        steps = weights.sum(axis=2)

        def means(rows: Array) -> Array:
            return (weights @ rows.reshape(len(steps), 4, rows.shape[1]))[:, 0] / steps

        squares = self._relative_squares(error.in_time(means) for error in self.whole_error[:2])
        windows = (steps * squares).cumsum(axis=0) / steps.cumsum(axis=0)
        is_allowed = times[:-1] - times[0] < longest * (1 - SAME_TIME)
        if self._window is not None:
            is_allowed &= times[1:] - times[0] > self._window * (1 - SAME_TIME)
        return float(np.sqrt(windows[is_allowed].max()))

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
