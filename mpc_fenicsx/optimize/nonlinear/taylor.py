"""The linear-quadratic model of a nonlinear problem about a point."""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.expansion import QuadraticCost
from mpc_fenicsx.discretize.remainder import centred
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import ActiveSet


class TaylorModel:
    """Computes the systems of SQP. Points have the whole state.

    Its matrices are those of the first point. Moved to another, it takes that one's values and
    gradients, so that Newton's method goes on with the same factors, and has the same limit.
    """

    def __init__(
        self, transcription: Transcription, point: Fields, active_set: ActiveSet | None
    ) -> None:
        self._transcription, self.point, (y, u, p) = transcription, point, point
        remainder, sampling = transcription.assembled.remainder, transcription.sampling
        self._tangent = remainder.dynamics(sampling, y, u)
        self._cost = transcription.remainder_cost(y, u)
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

    def move_to(self, point: Fields) -> None:
        transcription, self.point, (y, u, p) = self._transcription, point, point
        remainder, sampling = transcription.assembled.remainder, transcription.sampling
        by_y, by_u = remainder.gradient(sampling, y, u, p)
        if transcription.assembled.forms.dynamics.nonlinear:
            A, B = self._tangent.A, self._tangent.B
            f = A.apply(y) - B.apply(u) - remainder.dynamics_value(sampling, y, u)
            self._tangent = replace(self._tangent, f=f)
            by_y, by_u = by_y + A.apply(p, transposed=True), by_u - B.apply(p, transposed=True)
        modelled = self._cost.gradient(y, u)
        self._slopes = by_y - modelled[0], by_u - modelled[1]
        self._rows = transcription.limits.rows(y, u)
        if self._squares:
            self._squares = transcription.limits.curvatures(y, u, self._multipliers)[1]

    def system(self, share: float = 1.0, damping: float = 0.0) -> System:
        """With this share of the curvature that the dynamics and the constraints add, and with
        `damping` times the control's metric on top.
        """
        transcription, (y, u, _) = self._transcription, self.point
        fixed, (by_y, by_u) = transcription.fixed_cost, self._slopes
        Q, S, R = (part.nothing() for part in (fixed.Q, fixed.S, fixed.R))
        for bend in filter(None, [self._curvature, *self._bends]) if share else ():
            Q, S, R = Q + bend.Q.scaled(share), S + bend.S.scaled(share), R + bend.R.scaled(share)
        if damping:
            metric = self.system(0.0).controls
            factors = np.full(u.count, damping * metric.scale)
            R += Operator(u.layout, u.layout, ((factors, metric.matrix),))
        return transcription.system(
            transcription.fixed_dynamics + self._tangent,
            fixed + self._cost,
            self._rows + self._squares,
            centred(QuadraticCost(Q, S, R, by_y.scaled(-1.0), by_u.scaled(-1.0)), y, u),
        )
