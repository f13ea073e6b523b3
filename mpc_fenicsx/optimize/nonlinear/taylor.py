"""The linear-quadratic model of a nonlinear problem about a point."""

import functools
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.expansion import QuadraticCost
from mpc_fenicsx.discretize.remainder import centred
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import ActiveSet
from mpc_fenicsx.parallel import Array

MISJUDGED = 0.5  # A step is taken again if the cost has this share more curvature along it.


class TaylorModel:
    """Computes the systems of SQP. Points have the whole state.

    Its matrices are those of its `origin`. Moved to another point, it takes that one's values and
    gradients, so that Newton's method goes on with the same factors, and has the same limit.

    Attributes:
        rounding: How far the curvature of the cost's roots is from their own to that of the
            parabolas above them, from 0 to 1.
    """

    def __init__(
        self, transcription: Transcription, point: Fields, active_set: ActiveSet | None
    ) -> None:
        self._transcription, (y, u, p) = transcription, point
        self.origin = self.point = point
        remainder, sampling = transcription.assembled.remainder, transcription.sampling
        self._tangent = remainder.dynamics(sampling, y, u, transcription.rate(y))
        self._running = remainder.cost("cost", sampling, y, u)
        self._cost = self._running + remainder.cost("terminal", sampling, y, u)
        self._rows = transcription.limits.rows(y, u)
        known = {} if active_set is None else active_set.rows
        self._multipliers = {
            rows.name: known[rows.name].on(rows.times).densities[:, 0] * rows.spans
            for rows in self._rows
            if rows.name in known
        }
        self._bends, self._squares = transcription.limits.curvatures(y, u, self._multipliers)
        self._curvature = None if p.is_zero else remainder.curvature(sampling, y, u, p)
        self._slopes = Tensor(y.layout, y.count), Tensor(u.layout, u.count)
        self.rounding = 0.0

    def move_to(self, point: Fields) -> None:
        transcription, self.point, (y, u, p) = self._transcription, point, point
        remainder, sampling = transcription.assembled.remainder, transcription.sampling
        rate = transcription.rate(y)
        by_y, by_u = remainder.gradient(sampling, y, u, p, rate)
        if transcription.assembled.forms.dynamics.nonlinear:
            A, B, M = self._tangent.A, self._tangent.B, self._tangent.M
            value = remainder.dynamics_value(sampling, y, u, rate)
            self._tangent = self._tangent.through(y, u, rate, value)
            by_y, by_u = by_y + A.apply(p, transposed=True), by_u - B.apply(p, transposed=True)
            if M is not None:
                by_y += M.apply(p, transposed=True).in_time(
                    sampling.grid.adjoint_derivative, p.count
                )
        modelled = self._cost.gradient(y, u)
        self._slopes = by_y - modelled[0], by_u - modelled[1]
        self._rows = transcription.limits.rows(y, u)
        if self._squares:
            self._squares = transcription.limits.curvatures(y, u, self._multipliers)[1]

    @functools.cached_property
    def _rounded(self) -> QuadraticCost:
        """What those parabolas add to the curvature."""
        transcription, (y, u, _), own = self._transcription, self.point, self._running
        above = transcription.assembled.remainder.hessians_from_above(transcription.sampling, y, u)
        Q, S, R = (a + b.scaled(-1.0) for a, b in zip(above, (own.Q, own.S, own.R), strict=True))
        return replace(own, Q=Q, S=S, R=R)

    def round_off_corners(self, change: Fields, curvature: float) -> bool:
        """Raises `rounding` if the step passes them, and returns whether it did.

        `curvature` is the model's along the step.
        """
        transcription, (y, u, _), (dy, du, _) = self._transcription, self.point, change
        remainder, weights = transcription.assembled.remainder, transcription.grid.weights
        if self.rounding == 1 or not remainder.has_roots:
            return False
        here, there = (
            remainder.cost_values("cost", transcription.sampling, *point[:2])
            for point in (self.point, self.point.plus(change))
        )
        by_y, by_u = self._running.gradient(y, u)
        bend = 2 * (there - here - dy.dot(by_y) - du.dot(by_u)) - self._running.curvature(dy, du)
        if not (missing := float(weights @ bend)) > MISJUDGED * curvature:
            return False
        offered = float(weights @ self._rounded.curvature(dy, du))
        if not 0 < self.rounding * offered + MISJUDGED * curvature < missing <= 2 * offered:
            return False
        self.rounding = min(max(2 * self.rounding, missing / offered), 1.0)
        return True

    def system(
        self, share: float = 1.0, damping: float = 0.0, weights: Array | None = None
    ) -> System:
        """With this share of the curvature that the dynamics and the constraints add, and with
        `damping` times a metric on top: the control's, and with `weights` the state's too.
        """
        transcription, (y, u, _) = self._transcription, self.point
        fixed, (by_y, by_u) = transcription.fixed_cost, self._slopes
        Q, S, R = (part.nothing() for part in (fixed.Q, fixed.S, fixed.R))
        bends = [(share, bend) for bend in (self._curvature, *self._bends) if bend and share]
        for c, bend in bends + ([(self.rounding, self._rounded)] if self.rounding else []):
            Q, S, R = Q + bend.Q.scaled(c), S + bend.S.scaled(c), R + bend.R.scaled(c)
        if damping:
            metric = self.system(0.0).controls
            factors = np.full(u.count, damping * metric.scale)
            R += Operator(u.layout, u.layout, ((factors, metric.matrix),))
        if damping and weights is not None:
            states = transcription.model.states
            roots = np.sqrt(states.scale * weights)[states.components.labels]
            term = np.full(y.count, damping), states.matrix.scaled(roots, roots)
            Q += Operator(y.layout, y.layout, (term,))
        return transcription.system(
            transcription.fixed_dynamics + self._tangent,
            fixed + self._cost,
            self._rows + self._squares,
            centred(QuadraticCost(Q, S, R, by_y.scaled(-1.0), by_u.scaled(-1.0)), y, u),
        )
