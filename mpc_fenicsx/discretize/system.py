"""The linear-quadratic problem on one time grid, and its optimality system:

     M y_t + A y - B u - f                = 0    (state)
-(Mᵀ p)_t + Aᵀ p - Q y - S u + q - μ_y    = 0    (adjoint)
     R u + Sᵀ y + Bᵀ p - r + μ_u          = 0    (control)

Here y is zero on the Dirichlet boundary, and μ are the forces of the bounds.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.expansion import LinearDynamics, QuadraticCost
from mpc_fenicsx.discretize.rows import RATES, Rows
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import CONSTANT_SPREAD, Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid


class Fields(NamedTuple):
    """Unknowns, or the residuals of the state, control and adjoint equations."""

    y: Tensor
    u: Tensor
    p: Tensor

    def plus(self, other: "Fields", factor: float = 1.0) -> "Fields":
        return Fields(*(a + b.scaled(factor) for a, b in zip(self, other, strict=True)))


class Isotropy(NamedTuple):
    """Q = tracking M, B = gain M and R = penalty M, at each stage: the paper's structure."""

    tracking: Array
    gain: Array
    penalty: Array


@dataclass(frozen=True, eq=False)
class System:
    """The operators, data and bounds on one grid. It computes the residuals of any fields.

    `mass` is the M of the equations, or a typical one if `dynamics` has its own. It `is_plain` if
    it is constant, symmetric and positive definite. `states` and `controls` only measure: they
    are the metrics of norms and bases.

    Without a `cost` it is the state equation alone, and the control is part of f.
    """

    grid: Grid
    mass: Matrix
    states: Metric
    controls: Metric
    dimension: int
    actuators: int  # 0 if the control is a field.
    initial: Tensor
    dynamics: LinearDynamics
    cost: QuadraticCost | None = None
    # The whole state is y + lift + gain u.
    lift: Tensor | None = None
    gain: Matrix | None = None
    control_limits: SampledBounds | None = None
    state_limits: SampledBounds | None = None
    # The control is constant on this many leading stages.
    held: int = 0
    rows: tuple[Rows, ...] = ()
    # About how far each actuator goes whose cost has no curvature; infinite for the others.
    strokes: Array | None = None
    is_plain: bool = True

    @functools.cached_property
    def masses(self) -> Operator:
        """M at each stage."""
        layout, ones = self.mass.rows, np.ones(self.grid.count)
        return self.dynamics.M or Operator(layout, layout, ((ones, self.mass),))

    @property
    def definite_mass(self) -> Matrix:
        """The mass, or what stands in for it where an inner product is needed."""
        return self.mass if self.is_plain else self.states.matrix

    @property
    def pivots(self) -> bool:
        """Whether a factorisation of A + s M must."""
        return self.states.algebraic is not None

    @property
    def objective(self) -> QuadraticCost:
        assert self.cost is not None
        return self.cost

    @property
    def is_bounded(self) -> bool:
        return bool(self.control_limits or self.state_limits or self.rows)

    @property
    def has_bounded_field(self) -> bool:
        return not self.has_actuators and bool(self.control_limits or self.state_limits)

    @property
    def ties(self) -> Array | None:
        """The ends at which a limit on its rate makes an actuator equal to its value before."""
        found = [(r.lower == 0) & (r.upper == 0) for r in self.rows if r.rank == RATES]
        return found[0] if found else None

    @property
    def rest(self) -> Array:
        """The control within its bounds that is nearest to zero, at each end."""
        rest = np.zeros((self.grid.count, self.dynamics.B.columns.size))
        limits = self.control_limits
        return rest if limits is None else np.clip(rest, limits.lower, limits.upper)

    def inward(self, u: Tensor) -> Array:
        """At each end, the sign that leads away from the nearer bound."""
        ends, limits = self.grid.at_ends(u.dense()), self.control_limits
        if limits is None:
            return np.ones(ends.shape)
        return np.where(limits.upper - ends < ends - limits.lower, -1.0, 1.0)

    @property
    def is_staged(self) -> bool:
        """Whether it has matrices that were assembled for one stage, as if it is nonlinear."""
        cost = self.cost
        operators = self.dynamics.B, *((cost.Q, cost.S, cost.R) if cost else ())
        return self.dynamics.is_staged or any(operator.local for operator in operators)

    @property
    def has_actuators(self) -> bool:
        return self.actuators > 0

    @property
    def has_modes(self) -> bool:
        """Whether A is a multiple of one symmetric matrix plus one of the mass, at all times."""
        return self.stiffness is not None

    @functools.cached_property
    def stiffness(self) -> tuple[Array, Terms] | None:
        """That multiple at each stage, and the terms of that matrix; None if there is none."""
        A = self.dynamics.A
        others = [(c, matrix) for c, matrix in A.shared if matrix is not self.mass]
        if not self.is_plain or A.local or not all(matrix.symmetric for _, matrix in others):
            return None
        if len(others) < 2:
            return others[0][0] if others else np.zeros(self.grid.count), [
                (1.0, m) for _, m in others
            ]
        first = others[0][0]
        stage = np.abs(first).argmax()
        terms = [(float(c[stage] / first[stage]), matrix) for c, matrix in others]
        for (c, _), (ratio, _) in zip(others, terms, strict=True):
            if np.abs(c - ratio * first).max() > CONSTANT_SPREAD * abs(c[stage]):
                return None
        return first, terms

    def typical(self, operator: Operator) -> Terms:
        """The terms of one matrix that can stand for all stages."""
        if operator.is_constant:
            return [(float(c[0]), matrix) for c, matrix in operator.shared]
        weights, middle = self.grid.weights / self.grid.length, self.grid.count // 2
        terms = [(float(weights @ c), matrix) for c, matrix in operator.shared]
        return terms + [(c, matrix) for stage, c, matrix in operator.local if stage == middle]

    def zeros(self) -> Fields:
        y = Tensor(self.mass.rows, self.grid.count)
        return Fields(y, Tensor(self.controls.matrix.rows, self.grid.count), y)

    def moved(self, grid: Grid, initial: Tensor) -> "System":
        """On a grid with as many stages, if no term depends on the time or the steps."""
        other = object.__new__(System)  # `replace` is slow, and forgets what was derived.
        known = vars(other)
        known.update(vars(self), grid=grid, initial=initial)
        known.update(isotropy=self.isotropy, stiffness=self.stiffness)
        known.pop("inflow", None)
        return other

    def with_data(
        self, f: Tensor | None = None, q: Tensor | None = None, r: Tensor | None = None
    ) -> "System":
        """The same operators with other data, no bounds, and a zero initial state."""
        y, u, _ = self.zeros()
        cost = None if self.cost is None else replace(self.cost, q=q or y, r=r or u)
        return replace(
            self,
            initial=y.rows([0]),
            dynamics=replace(self.dynamics, f=f or y),
            cost=cost,
            lift=None,
            control_limits=None,
            state_limits=None,
            rows=(),
        )

    def driven_by(self, u: Tensor) -> "System":
        """The state equation for a given control."""
        B, f = self.dynamics.B, self.dynamics.f
        dynamics = replace(self.dynamics, B=B.nothing(), f=f + B.apply(u))
        lift = self.whole_state(self.zeros().y, u)
        return replace(
            self,
            dynamics=dynamics,
            cost=None,
            lift=None if lift.is_zero else lift,
            gain=None,
            control_limits=None,
            state_limits=None,
            rows=(),
            held=0,
        )

    def varying_state(self, y: Tensor, u: Tensor) -> Tensor:
        return y if self.gain is None else y + u.image(self.gain)

    def whole_state(self, y: Tensor, u: Tensor) -> Tensor:
        varying = self.varying_state(y, u)
        return varying if self.lift is None else varying + self.lift

    def hold(self, rows: Array) -> Array:
        """The projection onto controls that are constant on the held stages."""
        if self.held < 2:
            return rows
        weights = self.grid.weights[: self.held]
        rows = rows.copy()
        rows[: self.held] = weights @ rows[: self.held] / weights.sum()
        return rows

    @functools.cached_property
    def inflow(self) -> Tensor:
        column = self.grid.inflow()
        if self.dynamics.M is not None:
            return self.masses.apply(self.initial.in_time(lambda row: column * row))
        return self.initial.image(self.mass).in_time(lambda rows: column * rows, self.grid.count)

    def inertia(self, y: Tensor) -> Tensor:
        """M y_t."""
        if self.dynamics.M is not None:
            return self.masses.apply(y.in_time(self.grid.derivative, y.count)) - self.inflow
        return y.image(self.mass).in_time(self.grid.derivative, y.count) - self.inflow

    def residuals(
        self, fields: Fields, forces: tuple[Tensor, Tensor] | None = None, with_control: bool = True
    ) -> Fields:
        y, u, p = fields
        state = self.inertia(y) + self.dynamics.apply(y, u)
        if self.cost is None:
            return self.zeros()._replace(y=state)
        by_y, by_u = self.cost.gradient(y, u)
        if forces is not None:
            by_y, by_u = by_y + forces[0], by_u + forces[1]
        momentum = p.image(self.mass) if self.is_plain else self.masses.apply(p, transposed=True)
        change = momentum.in_time(self.grid.adjoint_derivative, p.count)
        adjoint = change + self.dynamics.A.apply(p, transposed=True) - by_y
        if not with_control:
            return Fields(state, Tensor(u.layout, u.count), adjoint)
        control = by_u + self.dynamics.B.apply(p, transposed=True)
        return Fields(state, control.in_time(self.hold, u.count), adjoint)

    @functools.cached_property
    def isotropy(self) -> Isotropy | None:
        cost = self.cost
        if (
            cost is None
            or not self.is_plain
            or self.held > 1
            or self.gain is not None
            or not (cost.S.is_zero and cost.r.is_zero)
        ):
            return None
        tracking, gain, penalty = map(self.mass_multiple, (cost.Q, self.dynamics.B, cost.R))
        if tracking is None or gain is None or penalty is None:
            return None
        if cost.Q.least_coefficient < 0 or cost.R.least_coefficient <= 0:
            return None
        return Isotropy(tracking, gain, penalty)

    def mass_multiple(self, operator: Operator) -> Array | None:
        if operator.local or len(operator.shared) != 1 or operator.shared[0][1] is not self.mass:
            return None
        return operator.shared[0][0]


def homogeneous_dynamics(
    dynamics: LinearDynamics, lift: Tensor, gain: Matrix | None
) -> LinearDynamics:
    """The dynamics of z, where y = z + lift + gain u."""
    if gain is None and lift.is_zero:
        return dynamics
    A, B = dynamics.A, dynamics.B
    if gain is not None:
        B += A.mapped(B.rows, B.columns, lambda matrix: matrix.times(gain), -1.0)
    return replace(dynamics, B=B, f=dynamics.f - A.apply(lift))


def homogeneous_cost(cost: QuadraticCost, lift: Tensor, gain: Matrix | None) -> QuadraticCost:
    """The cost in z, where y = z + lift + gain u, less a constant."""
    if gain is None and lift.is_zero:
        return cost
    Q, S, R = cost.Q, cost.S, cost.R
    q, r = cost.q - Q.apply(lift), cost.r - S.apply(lift, transposed=True)
    if gain is not None:
        R += S.mapped(R.rows, R.columns, lambda matrix: matrix.times(gain, transposed=True))
        S += Q.mapped(S.rows, S.columns, lambda matrix: matrix.times(gain))
        R += S.mapped(R.rows, R.columns, lambda matrix: gain.times(matrix, transposed=True))
        r += q.image(gain, transposed=True)
    return QuadraticCost(Q, S, R, q, r)
