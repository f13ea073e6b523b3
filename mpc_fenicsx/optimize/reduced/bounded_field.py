"""A bounded field: Newton's method with a basis, whose errors are mended by sweeps on the mesh.

The response to the control's kinks is in no small basis. But it is weak, so the exact adjoint of
the last control, plus the basis's change from there, gains a digit or two in each round.
"""

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common import exact_steps
from mpc_fenicsx.optimize.common.factors import SAME_DIGITS, Factors
from mpc_fenicsx.optimize.common.rates import growth_rate
from mpc_fenicsx.optimize.common.solution import Breakdown, Solution
from mpc_fenicsx.optimize.reduced.basis import FIRST_PASS, Basis, leading_directions
from mpc_fenicsx.optimize.reduced.box import Lumping
from mpc_fenicsx.optimize.reduced.dual_newton import DualNewton
from mpc_fenicsx.optimize.reduced.space import as_breakdown
from mpc_fenicsx.parallel import Array

MOST_ROUNDS = 30  # A cold start with a small penalty takes about ten.
# The basis grows if the first round leaves more than this error, or a later one this share.
FIRST_ERROR, SLOW = 1e-3, 0.3
INNER_SHARE = 0.03  # Of the last round's error, for Newton's method.
DIRECTIONS, LEAST_DIRECTION = 16, 1e-2  # From each field at once, and beside the largest.
# Between two solves the basis is compressed to the first rank if it is above the second. In one
# solve it may reach the third.
COMPRESSED_RANK, LARGE_RANK, MOST_RANK = 250, 400, 600
# With a small penalty the control feels more modes than a basis can hold. That shows early.
HOPELESS_ERROR, HOPELESS_RANK = 0.3, 100
LEAST_LUMPING = 1e-2  # A penalty that is further from diagonal, as one on gradients, is too slow.
MOST_GROWTH = 8.0  # The logarithm of what a sweep may amplify. The adjoint has its square.


class BoundedFieldSolver:
    """Solves systems whose control is a field with bounds, to an error of that control."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors
        self._basis: Basis | None = None
        self._lumping: Lumping | None = None
        # What the basis lacked of the last solution, with the steps and the basis of that.
        self._lacked: tuple[object, Array] | None = None

    @property
    def rank(self) -> int:
        return len(self._basis or ())

    def release(self) -> None:
        self._basis = self._lumping = self._lacked = None

    def suits(self, system: System) -> bool:
        """One component, and a control that enters by one matrix and has no other limits."""
        cost, B = system.objective, system.dynamics.B
        if not (
            all(len(part.shared) == 1 and not part.local for part in (B, cost.R))
            and not (system.has_actuators or system.state_limits or system.rows or system.held > 1)
            and not (system.dynamics.A.local or cost.Q.local)
            and cost.S.is_zero
            and system.is_plain
            and cost.R.shared[0][0].min() > 0
            and system.states.components.count == system.controls.components.count == 1
            and exact_steps.can_factorise(system)
            and _amplification(system) < MOST_GROWTH
        ):
            return False
        if self._lumping is None or self._lumping.matrix is not cost.R.shared[0][1]:
            self._lumping = Lumping(cost.R.shared[0][1], system.controls.free)
        return self._lumping.least > LEAST_LUMPING

    def solve(self, system: System, rtol: float, guess: Fields | None) -> Solution:
        """Raises `Breakdown` if the rounds do not converge."""
        if self._basis is None or self._basis.metric is not system.states:
            self._basis = Basis(system.states)
        basis, lumping, steps = self._basis, self._lumping, 0
        assert lumping is not None
        if len(basis) > LARGE_RANK:
            basis.compress(0.0, COMPRESSED_RANK)
        basis.extend(
            system.initial.dense() if len(basis) else np.ones((1, len(system.states.free))),
            FIRST_ERROR,
        )
        with as_breakdown():
            is_known = guess is not None and self._lacked and self._lacked[0] == _key(system, basis)
            lacked = self._lacked[1] if is_known and self._lacked else None
            newton, before = DualNewton(system, basis, lumping, guess, lacked), FIRST_ERROR / SLOW
            for rounds in range(MOST_ROUNDS):
                u = newton.run(max(rtol / 2, INNER_SHARE * min(before, FIRST_ERROR)))
                fields = self._exactly(system, u)
                error = newton.error(fields.p, rtol)
                if error <= rtol:
                    self._lacked = _key(system, basis), newton.lacked
                    forces = system.zeros().y, newton.forces()
                    return Solution(
                        fields,
                        newton.sensitivity,
                        "subspace",
                        forces,
                        residual=error,
                        iterations=rounds,
                        active_set_iterations=steps + newton.steps,
                    )
                if error > HOPELESS_ERROR and len(basis) > HOPELESS_RANK:
                    break
                if (
                    error > SLOW * before
                    and len(basis) < MOST_RANK
                    and self._grow(system, basis, fields)
                ):
                    steps += newton.steps
                    newton, before = (
                        DualNewton(system, basis, lumping, fields, is_exact=True),
                        min(error, FIRST_ERROR / SLOW),
                    )
                else:
                    newton.correct(max(rtol / 2, INNER_SHARE * error))
                    before = error
        raise Breakdown(f"The bounded field reached an error of {error:.2g}, not {rtol:g}.")

    def _exactly(self, system: System, u: Tensor) -> Fields:
        dynamics, cost, swept = system.dynamics, system.objective, self._factors.swept
        y = swept(system, dynamics.B.apply(u) + dynamics.f + system.inflow)
        return Fields(y, u, swept(system, cost.Q.apply(y) - cost.q, backward=True))

    def _grow(self, system: System, basis: Basis, fields: Fields) -> bool:
        """By what it lacks of the state and the adjoint. Returns whether it did."""
        before, weights = len(basis), (system.grid.weights, system.states.matrix.diagonal)
        for field in (fields.y, fields.p):
            rest = Tensor.of(field.layout, (field - basis.field(basis.coordinates(field))).dense())
            basis.extend(
                leading_directions(rest, *weights, LEAST_DIRECTION, 0.0, DIRECTIONS), FIRST_PASS
            )
        roots = np.sqrt(system.grid.weights)[:, None]
        basis.add_snapshots(*(roots * basis.coordinates(field) for field in (fields.y, fields.p)))
        return len(basis) > before


def _amplification(system: System) -> float:
    """Its logarithm, by implicit Euler, which is without limit on a long step."""
    shares = growth_rate(system) * system.grid.spans
    return -float(np.log1p(-shares).sum()) if shares.max() < 1 else np.inf


def _key(system: System, basis: Basis) -> object:
    steps = np.round(np.log(system.grid.steps), SAME_DIGITS).tolist()
    return basis.vectors, len(basis), system.grid.scheme, steps
