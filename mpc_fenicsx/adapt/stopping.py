"""When refinement toward a tolerance ends without meeting it, and why."""

import numpy as np

from mpc_fenicsx.adapt.goal import Comparison
from mpc_fenicsx.machine import memory_for_a_solve
from mpc_fenicsx.optimize.common.rates import fastest_wave
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import memory_needed
from mpc_fenicsx.parallel import Array

# Refinement has stalled if the estimate has not halved in so many rounds, although the nodes have
# grown by the second factor. An active state bound can have an optimum that no grid resolves, and
# makes each round costly, so it gets the third.
PATIENCE, GROWTH, GROWTH_AT_A_BOUND = 5, 16, 2
FEW_NODES = 100  # On fewer the estimate still jumps about, and one more round costs little.
# From so many nodes on, the rate of convergence is read over this factor in their number.
MANY_NODES, SPAN = 300, 3
UNRESOLVED = 0.2  # Above this the estimate is level because the grid has not seen the data yet.


class Stopping:
    """Follows the rounds of one refinement. Each reason completes "tol was not met"."""

    def __init__(self) -> None:
        self._nodes: list[int] = []
        self._estimates: list[float] = []

    def stalled(self, offsets: Array, comparison: Comparison) -> str | None:
        """Notes this round, and says whether the estimate has stopped falling."""
        nodes, estimates = self._nodes, self._estimates
        nodes.append(len(offsets))
        estimates.append(comparison.estimate)
        # A control that nothing but its limits holds back can chatter on every grid.
        is_flat, solution = comparison.system.strokes is not None, comparison.fine.solution
        outputs = [solution.pressures[r.name].norms for r in comparison.system.rows if r.is_soft]
        is_pressed = solution.touches_state_bounds or is_flat or bool(np.any(outputs))
        # A wave keeps the estimate level until the steps can follow it.
        if not is_pressed and fastest_wave(comparison.system) * np.median(np.diff(offsets)) > 1:
            return None
        growth = GROWTH_AT_A_BOUND if is_pressed else GROWTH
        earlier = np.flatnonzero(growth * np.array(nodes[:-PATIENCE]) <= nodes[-1])
        if not len(earlier) or nodes[-1] < FEW_NODES:
            return None
        since = earlier[-1]
        if (estimates[since] > UNRESOLVED and not is_flat) or min(estimates[since:]) < estimates[
            since
        ] / 2:
            return None
        cause = (
            "An active state bound asks for ever finer action there, as where the control can "
            "hardly reach it or the mesh's own undershoot touches it. Relax it, or refine the mesh"
            if is_pressed
            else "The optimum may be singular there, or tol below the solver's own error"
        )
        if is_flat:
            cause = "A control whose cost has no curvature may chatter. Give it a small rate_cost"
        return (
            f"because refinement stopped helping from {nodes[since]} to {nodes[-1]} nodes, near "
            f"t = {comparison.worst_time():.6g}. {cause}"
        )

    def hopeless(self, tol: float, cap: int, order: int) -> str | None:
        """Whether the rounds so far show that the cap will come long before tol."""
        nodes, estimates = self._nodes, self._estimates
        earlier = np.flatnonzero(SPAN * np.array(nodes) <= nodes[-1])
        if nodes[-1] < MANY_NODES or not len(earlier):
            return None
        since = earlier[-1]
        rate = np.log(estimates[since] / estimates[-1]) / np.log(nodes[-1] / nodes[since])
        needed = nodes[-1] * (estimates[-1] / tol) ** (1 / max(rate, order))
        if needed < SPAN * cap:
            return None
        advice = "Use a larger tol" + ("" if order > 1 else ', or scheme="dg1"')
        return (
            f"because it would need about {needed:.0e} nodes, far above the cap of {cap}. {advice}"
        )


def out_of_room(nodes: int, comparison: Comparison) -> str | None:
    """Whether the comparison on so many nodes cannot be solved."""
    fine = comparison.fine
    if has_room(fine, 2 * (nodes - 1) / len(fine.grid.steps)):
        return None
    available = memory_for_a_solve(fine.system.mass.comm)
    return f"because {nodes} nodes would need more than {available / 1e9:.2g} GB on each rank"


def has_room(optimum: Optimum, growth: float) -> bool:
    """For the same solve on `growth` times as many intervals."""
    return memory_needed(optimum, growth) <= memory_for_a_solve(optimum.system.mass.comm)


def indivisible(comparison: Comparison) -> str:
    return (
        f"because the steps near t = {comparison.worst_time():.6g} cannot be told from round-off. "
        "The data or the optimum may be singular there"
    )
