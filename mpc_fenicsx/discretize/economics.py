"""Actuators whose cost has no curvature, such as a price times a power.

Their limits make the problem well posed. The solvers still need a metric for them, and a token
curvature that picks one of several optima. Both come from the price and the stroke.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.rows import TANGENTS, Rows
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, total

TOKEN = 1e-8  # Over a stroke, it costs this share of the price.
# A stroke that nothing tells starts small, since one that is too small shows in the solution:
# that then goes more than so many strokes. A limit beyond the last number stands for none.
FIRST_STROKE, OVERRUN, NO_LIMIT = 1e-9, 100, 1e15
WEIGHT_STEP = (
    16.0  # Weights are rounded to its powers, so that a metric outlasts a change of price.
)


class Economics:
    """Gives a system its metric of the actuators, and the token curvature.

    `penalties` are those of the actuators that have one, and zero for the others.
    """

    def __init__(self, penalties: Array, layout: Layout) -> None:
        self._penalties, self._layout, self._is_flat = penalties, layout, penalties == 0
        self._reached, self._relief = np.zeros(len(penalties)), np.ones(len(penalties))
        self._is_guessed = self._is_flat  # Those whose weight follows from no price.
        self._known: tuple[Array, Metric, Matrix] | None = None

    def misjudged(self, system: System, fields: Fields) -> bool:
        """Whether the token curvature has had a say in this solution. In the next it has less."""
        if system.strokes is None:
            return False
        (y, u, p), weights, sums = fields, system.grid.weights, self._layout.components.sums
        moves, cost = u.dense() - system.rest, system.objective
        reached = self._layout.components.maxima(np.abs(moves))
        overran = reached > OVERRUN * system.strokes
        self._reached = np.where(overran, reached, self._reached)
        pulls = np.abs(system.dynamics.B.apply(p, transposed=True).dense()) + np.abs(cost.r.dense())
        stake = sums(weights @ np.abs(pulls * moves)).sum() + abs(weights @ y.dot(cost.Q.apply(y)))
        tokens = TOKEN * system.controls.volumes * sums(weights @ moves**2)
        binds = self._is_guessed & (tokens > OVERRUN * TOKEN * stake) & (stake > 0) & ~overran
        self._relief[binds] *= TOKEN * stake / tokens[binds]
        return bool(overran.any() or binds.any())

    def completed(self, system: System, rate_weights: Array) -> System:
        grid, layout, cost = system.grid, self._layout, system.objective
        rows = list(system.rows)
        if system.control_limits is not None:
            rows.append(Rows.of_bounds(grid, system.control_limits, layout))
        strokes = np.maximum(self._strokes(rows), self._reached)
        weights = np.where(self._is_flat, rate_weights / grid.length**2, self._penalties)
        strokes = np.where(weights > 0, np.inf, strokes)
        prices = layout.components.sums(grid.weights @ np.abs(cost.r.dense()))
        for part in rows:
            if part.prices is not None:
                places, columns, values = part.actuators
                shares = np.abs(values) * part.prices.ravel()[places]
                prices += np.bincount(columns % len(prices), shares, len(prices))
        weights += prices / grid.length / strokes
        self._is_guessed = weights == 0
        if not weights.all():  # One that is free of charge weighs like its effect, or the others.
            energy = (
                prices / grid.length * np.where(weights > 0, np.minimum(strokes, NO_LIMIT), 0)
            ).max()
            effects = _tracking_curvature(system)
            stand_ins = np.where(effects > 0, effects, (energy or 1.0) / strokes**2)
            weights = np.where(weights > 0, weights, self._relief * stand_ins)
        rounded = WEIGHT_STEP ** np.round(np.log(weights) / np.log(WEIGHT_STEP))
        weights = np.where(self._is_flat, rounded, weights)
        if self._known is None or not np.array_equal(self._known[0], weights):
            metric = Metric(self._diagonal(weights), 1.0, np.full(layout.size, True))
            self._known = weights, metric, self._diagonal(TOKEN * weights * self._is_flat)
        _, metric, token = self._known
        R = Operator(layout, layout, ((np.ones(grid.count), token),))
        cost = replace(cost, R=cost.R + R, r=cost.r + R.apply(Tensor.of(layout, system.rest)))
        return replace(
            system,
            controls=metric,
            cost=cost,
            strokes=strokes if np.isfinite(strokes).any() else None,
        )

    def _strokes(self, families: Sequence[Rows]) -> Array:
        """The shortest way on which an actuator by itself crosses one of its limits."""
        count = len(self._is_flat)
        strokes, is_limited = np.full(count, np.inf), ~self._is_flat
        for rows in families:
            places, columns, values = rows.actuators
            lower, upper = rows.lower.ravel()[places], rows.upper.ravel()[places]
            is_limited[columns[np.isfinite(lower) | np.isfinite(upper)] % count] = True
            if rows.is_soft or rows.rank == TANGENTS:  # It may limit any, and tells no stroke.
                is_limited[:] = True
                continue
            ways = np.where(
                np.isfinite(upper - lower), upper - lower, np.minimum(abs(lower), abs(upper))
            )
            usable = (ways > 0) & (ways < NO_LIMIT * np.abs(values))
            longest = np.zeros(count)
            np.maximum.at(longest, columns[usable] % count, (ways / np.abs(values))[usable])
            strokes = np.where(longest > 0, np.minimum(strokes, longest), strokes)
        if not is_limited.all():
            raise ValueError(
                f"cost does not penalise the control wherever it acts: u[{np.argmin(is_limited)}] "
                "has neither a limit nor a term such as alpha / 2 * u**2 with alpha > 0."
            )
        return np.where(np.isfinite(strokes), strokes, FIRST_STROKE)

    def _diagonal(self, entries: Array) -> Matrix:
        return Matrix.from_diagonal(self._layout, entries[: self._layout.size])


def _tracking_curvature(system: System) -> Array:
    """About what each actuator does to the tracking cost within one step."""
    dynamics, cost = system.dynamics, system.objective
    grid, units = system.grid, dynamics.B.columns.identity()
    loads = sum(
        (abs(c) * matrix.apply(units) for c, matrix in system.typical(dynamics.B)),
        np.zeros((len(units), len(system.states.free))),
    )
    moves = grid.steps.mean() * loads * system.states.free / system.definite_mass.diagonal
    curvatures = sum(
        (
            abs(c) * (moves * matrix.apply(moves)).sum(axis=1)
            for c, matrix in system.typical(cost.Q)
        ),
        np.zeros(len(units)),
    )
    return np.abs(total(system.mass.comm, curvatures))
