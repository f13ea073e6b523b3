"""The cost plus exact penalties, by which points are compared."""

import numpy as np

from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import Fields
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, dense, interior
from mpc_fenicsx.parallel import Array

MARGIN = 2  # A penalty is exact once its price is above the multiplier.
MEMORY = 0.3  # A price falls by no more than this factor, so that a limit is not forgotten at once.
# A limit that the model does not reach may be all that stands before an ignition. Passing it by its
# own size costs so many times what is at stake.
UNFORESEEN = 10
ROUND_OFF = 1e-12  # At the optimum the cost changes by no more than this share of its terms.


class Merit:
    """Prices the limits by their multipliers at `target`, the minimum of the model about `point`.

    A violation is measured in the norm in which the model makes it least. So the step descends
    even where a limit cannot be met.

    Attributes:
        start: The merit of the point.
        stake: The size of the cost's terms there.
        noise: A change of the merit that is round-off.
    """

    def __init__(
        self, target: Optimum, point: Fields, is_simulated: bool, earlier: "Merit | None" = None
    ) -> None:
        self._target, self._point, self._is_simulated = target, point, is_simulated
        self._transcription, (y, u, _) = target.transcription, target.fields
        limits, pressures = self._transcription.limits, target.solution.pressures
        excess = limits.excess(*point[:2])
        now = self._violations(point.y, excess)
        then = self._violations(
            y, {rows: rows.excess(limits.values(rows, y, u)) for rows in excess}
        )
        costs = self._transcription.costs(*point[:2])
        self.stake = float(np.abs(costs.state).sum() + np.abs(costs.control).sum())
        self.stake += abs(costs.terminal)
        self.prices: dict[str, Array] = {}
        for name, left in then.items():
            norms, sizes = pressures[name]
            whole = (sizes if len(sizes) == len(norms) else sizes.max()) * self._unit(name)
            is_met = left <= now[name] / 2 + BOUND_TOLERANCE * whole
            remembered = MEMORY * earlier.prices[name] if earlier else 0.0
            unforeseen = UNFORESEEN * self.stake / np.where(whole > 0, whole, np.inf) * is_simulated
            least = np.maximum(np.where(norms > 0, MARGIN * norms, unforeseen), remembered)
            self.prices[name] = np.where(is_met, least, norms)
        self._relief = sum(float(self.prices[name] @ (now[name] - then[name])) for name in now)
        self.start, self.noise = costs.total + self._penalty(point, now), ROUND_OFF * self.stake

    def __call__(self, point: Fields) -> float:
        transcription, (y, u, _) = self._transcription, point
        try:
            violations = self._violations(y, transcription.limits.excess(y, u))
            merit = transcription.costs(y, u).total + self._penalty(point, violations)
        except NotFinite:
            return np.inf
        return merit if np.isfinite(merit) else np.inf

    def promised(self, curvature: float) -> float:
        """The model's decrease from a simulated point. Its optimality spares a cancelling sum."""
        target, limits = self._target, self._transcription.limits
        y, u, _ = target.solution.fields.plus(interior(self._transcription, self._point), -1.0)
        forces = target.solution.forces
        work = (
            0.0 if forces is None else target.grid.weights @ (y.dot(forces[0]) + u.dot(forces[1]))
        )
        rows = limits.costs(*self._point[:2]) - limits.costs(*target.fields[:2])
        return float(curvature / 2 + work + rows.sum() + self._relief)

    def _penalty(self, point: Fields, violations: dict[str, Array]) -> float:
        penalty = sum(float(self.prices[name] @ sizes) for name, sizes in violations.items())
        if self._is_simulated:
            return penalty
        states, weights = self._target.system.states, self._target.grid.weights
        defects = states.dual_norms(self._transcription.defect(*point[:2]), weights)
        return penalty + MARGIN * float(states.norms(self._target.fields.p, weights) @ defects)

    def _unit(self, name: str) -> Array | float:
        """The norm of a violation of one, everywhere."""
        system = self._target.system
        is_nodal = name == "state_bounds" and not system.has_actuators
        return np.sqrt(system.grid.length * (system.states.traces if is_nodal else 1.0))

    def _violations(self, y: Tensor, excess: dict[Rows, Array]) -> dict[str, Array]:
        found = {
            rows.name: np.sqrt([rows.spans @ (amounts**2).sum(axis=1)])
            for rows, amounts in excess.items()
        }
        system, grid = self._target.system, self._target.grid
        if system.state_limits is None:
            return found
        ends = (y - self._transcription.lift).in_time(grid.at_ends, y.count)
        if system.has_actuators:
            worst = system.state_limits.worst(ends)[0].max(axis=0)
            squares = np.max(system.mass.comm.allgather(worst), axis=0) ** 2
        else:
            limits, values = system.state_limits.expanded(y.count), ends.dense()
            nodal = np.maximum(np.maximum(limits.lower - values, values - limits.upper), 0)
            squares = system.states.components.sums(nodal**2 * system.states.matrix.diagonal)
        return found | {"state_bounds": np.sqrt(grid.spans @ squares)}


def is_worse(optimum: Optimum, point: Fields, rtol: float) -> bool:
    """Than a simulated point, by more than the optimum's own error."""
    merit = Merit(optimum, dense(optimum.fields), is_simulated=True)
    return merit(point) < merit.start - rtol * merit.stake
