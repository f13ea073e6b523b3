"""Bounds with few actuators, in the subspace.

After the Riccati recursion any departure v from the free optimum costs |v|² / 2, so the
bounded optimum is the shortest v in a polyhedron. SciPy's NNLS finds it exactly. Of the
state's many bounds, only those that were ever violated enter.
"""

import numpy as np
from scipy import linalg, optimize

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.residual import state_stiffness
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE, INFEASIBLE_PRICE
from mpc_fenicsx.optimize.common.solution import ActiveRows, ActiveSet
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.riccati import Riccati
from mpc_fenicsx.parallel import Array, largest

MOST_CONTROLS = 2000  # Stages times actuators; the dense problem grows with its cube.
MOST_ROUNDS = 200  # Each adds bounds and none is dropped, so this only guards against round-off.
# State bounds are soft, so that there is always a solution. A violation as large as the bound
# costs this many times the whole cost; more, if that is what meets the tolerance.
STIFFNESS = 1e8
HARDENING = 100  # By this much the softness falls, once, if the violation is too large.
LEAST_SHARE = 1e-2  # A violation on a tiny interval is priced as on this share of the mean one.
# Violations of a state bound at which its row enters, its node is watched, and it counts as not
# met. They rise toward the tolerance, so that no later test fails on what an earlier one let pass.
ENTERS, WATCHED, UNMET = (share * BOUND_TOLERANCE for share in (0.1, 0.2, 0.5))
ROWS_PER_TIME = 3  # Neighbouring nodes are violated together, and the worst few cure the rest.
# The round-off in an actuator's value: relative to itself, and to the free optimum's largest.
OWN_ROUND_OFF, FREE_ROUND_OFF = 1e-12, 1e-14
REACH = 1.01  # A bound that held before is expected within this many steps of its time.
# NNLS leaves a distance of about unit / |x|. Below the first it has too few digits, and the unit
# grows, by at most the inverse of the second.
WELL_SCALED, LEAST_DISTANCE = 1e-3, 1e-6


class LeastDistance:
    """Computes the projected optimum within the bounds, and the bounds' forces.

    Its outputs are the actuators, and then the state at the watched nodes.
    """

    def __init__(self, system: System, riccati: Riccati, states: Basis, controls: Basis) -> None:
        self._system, self._riccati, self._states, self._controls = (
            system,
            riccati,
            states,
            controls,
        )
        self._grid, self._layout = system.grid, states.vectors.layout
        layout, limits = controls.vectors.layout, system.control_limits
        self._actuators = count = layout.global_size
        self._outputs = np.hstack(
            [np.zeros((count, len(states))), layout.with_ghosts(controls.vectors.array)]
        )
        self._nodes = -1 - np.arange(count)
        # Upper bounds of the outputs and of their negatives.
        self._bounds = np.full((2, self._grid.count, count), np.inf)
        if limits is not None:
            self._bounds[0], self._bounds[1] = (
                layout.with_ghosts(limits.upper).T,
                -layout.with_ghosts(limits.lower).T,
            )
        self._working = np.zeros((0, 3), dtype=int)  # side, check point, output
        self._rows = np.zeros((0, 0))
        self._softness, self._hardened = 0.0, False
        self.rounds = 0

    def solve(self, free: Array, warm: ActiveSet | None) -> Array:
        """The bounded optimum from the free one. Afterwards `forces` holds the multipliers."""
        solution, slacks = free, np.zeros(self._grid.count)
        self._free, self._multipliers = free, np.zeros(0)
        self._size = self._state_size(free)
        added = self._expected(warm) if isinstance(warm, ActiveRows) else self._working
        for self.rounds in range(1, MOST_ROUNDS):
            if len(added):
                self._add(added)
                solution, slacks = self._project()
            added = self._violated(solution, slacks)
            if not len(added) and self._watch_more(solution, slacks):
                added = self._violated(solution, slacks)
            if not len(added):
                return solution
        raise SolverError(f"The active set did not settle in {MOST_ROUNDS} rounds.")

    def _state_size(self, free: Array) -> float:
        system = self._system
        if system.state_limits is None:
            return 0.0
        comm, metric = self._layout.comm, system.states.matrix
        size = (
            system.state_limits.size(self._layout)
            or largest(comm, np.abs(self._state(free).dense()))
            or 1.0
        )
        energy = (
            state_stiffness(system)
            * size**2
            * comm.allreduce(metric.row_sums.sum())
            * self._grid.length
        )
        self._softness = size / np.sqrt(STIFFNESS * energy)
        return size

    def _state(self, solution: Array) -> Tensor:
        ends, rank = self._grid.at_ends(solution), len(self._states)
        y, u = (
            Tensor.spanned(self._states.vectors, ends[:, :rank]),
            Tensor.spanned(self._controls.vectors, ends[:, rank:]),
        )
        return self._system.varying_state(y, u)

    def _excess(self, solution: Array, slacks: Array) -> Array:
        values = self._grid.at_ends(solution) @ self._outputs.T
        excess = np.array([values, -values]) - self._bounds
        excess[:, :, : self._actuators] -= (
            OWN_ROUND_OFF * np.abs(values[:, : self._actuators]).max(axis=0)
            + FREE_ROUND_OFF * np.abs(self._free @ self._outputs[: self._actuators].T).max()
        )
        excess[:, :, self._actuators :] -= slacks[:, None] + ENTERS * self._size
        excess[tuple(self._working.T)] = 0
        return excess

    def _violated(self, solution: Array, slacks: Array) -> Array:
        """All violated bounds of the actuators, and the worst few of the state at each time."""
        excess = self._excess(solution, slacks)
        states = excess[:, :, self._actuators :]
        if states.shape[2] > ROWS_PER_TIME:
            least = np.partition(states, -ROWS_PER_TIME, axis=2)[:, :, [-ROWS_PER_TIME]]
            states[states < least] = 0
        return np.argwhere(excess > 0)

    def _watch_more(self, solution: Array, slacks: Array) -> bool:
        """Look at the whole state, and watch the worst node at each time."""
        limits = self._system.state_limits
        if limits is None:
            return False
        worst, where = limits.worst(self._state(solution))
        nodes = np.unique(where[worst > slacks + WATCHED * self._size]) + self._layout.start
        return self._watch(np.concatenate(self._layout.comm.allgather(nodes)))

    def _watch(self, nodes: Array) -> bool:
        """Copy the basis and the bounds at some nodes to every rank."""
        layout, limits, gain = self._layout, self._system.state_limits, self._system.gain
        nodes = np.setdiff1d(nodes, self._nodes)
        if limits is None or not len(nodes):
            return False
        own = nodes[(nodes >= layout.start) & (nodes < layout.start + layout.size)] - layout.start
        direct = (
            np.zeros((len(self._controls), len(own)))
            if gain is None
            else self._controls.vectors.image(gain).array[:, own]
        )
        band = limits.expanded(self._grid.count, own)
        columns = np.hstack(
            layout.comm.allgather(
                np.vstack([band.upper, -band.lower, self._states.vectors.array[:, own], direct])
            )
        )
        split = 2 * self._grid.count
        self._bounds = np.concatenate(
            [self._bounds, columns[:split].reshape(2, -1, len(nodes))], axis=2
        )
        self._outputs = np.vstack([self._outputs, columns[split:].T])
        self._nodes = np.concatenate([self._nodes, nodes])
        return True

    def _expected(self, warm: ActiveRows) -> Array:
        """The bounds that held at about the same time before."""
        self._watch(warm.nodes[warm.nodes >= 0])
        times = self._check_times()
        reach = np.repeat(self._grid.steps, self._grid.scheme.size)
        points, held = np.nonzero(np.abs(times[:, None] - warm.times) <= REACH * reach[:, None])
        outputs = np.argmax(warm.nodes[held, None] == self._nodes, axis=1)
        expected = np.unique(np.column_stack([warm.sides[held], points, outputs]), axis=0)
        return expected[np.isfinite(self._bounds[tuple(expected.T)])]

    def _check_times(self) -> Array:
        return self._grid.at_ends(self._grid.stage_times[:, None])[:, 0]

    def _add(self, constraints: Array) -> None:
        side, point, output = constraints.T
        intervals, end = np.divmod(point, self._grid.scheme.size)
        signed = (1 - 2 * side)[:, None] * self._outputs[output]
        functionals = (self._grid.scheme.ends[end][:, :, None] * signed[:, None, :]).reshape(
            len(side), -1
        )
        rows = self._riccati.responses(intervals, functionals)
        self._rows = np.vstack([self._rows, rows]) if len(self._rows) else rows
        self._working = np.vstack([self._working, constraints])

    def _values(self, solution: Array) -> Array:
        side, point, output = self._working.T
        return (1 - 2 * side) * np.einsum(
            "cw,cw->c", self._grid.at_ends(solution)[point], self._outputs[output]
        )

    def _project(self) -> tuple[Array, Array]:
        _, point, output = self._working.T
        room = self._bounds[tuple(self._working.T)] - self._values(self._free)
        soft = output >= self._actuators
        points, columns = np.unique(point[soft], return_inverse=True)
        shares = np.repeat(self._grid.steps / self._grid.steps.mean(), self._grid.scheme.size)[
            points
        ]
        count = self._rows.shape[1]
        while True:
            softness = self._softness / np.sqrt(np.maximum(shares, LEAST_SHARE))
            self._matrix = np.hstack([self._rows, np.zeros((len(room), len(points)))])
            self._matrix[np.flatnonzero(soft), count + columns] = -softness[columns]
            x, self._multipliers = least_distance(self._matrix, room)
            slacks = np.zeros(self._grid.count)
            slacks[points] = softness * x[count:]
            met = slacks.max() <= UNMET * self._size
            if (
                met
                or self._hardened
                or x[count:] @ x[count:] > INFEASIBLE_PRICE * x[:count] @ x[:count]
            ):
                break
            self._softness, self._hardened = self._softness / HARDENING, True
        return self._free + self._riccati.deviation(x[:count]), slacks

    def forces(self, multipliers: Array | None = None) -> Array:
        """The force on each output, at each stage."""
        side, point, output = self._working.T
        forces = np.zeros(self._bounds.shape[1:])
        np.add.at(
            forces,
            (point, output),
            (1 - 2 * side) * (self._multipliers if multipliers is None else multipliers),
        )
        return self._grid.from_ends(forces)

    def reduced_forces(self) -> Array:
        return self.forces() @ self._outputs

    def full_forces(self) -> tuple[Tensor, Tensor]:
        forces, layout, controls = self.forces(), self._layout, self._controls.vectors.layout
        on_u = Tensor.of(controls, forces[:, : controls.size].copy())
        pushed = np.flatnonzero(forces[:, self._actuators :].any(axis=0)) + self._actuators
        if not len(pushed):
            return Tensor(layout, len(forces)), on_u
        own = pushed[
            (self._nodes[pushed] >= layout.start)
            & (self._nodes[pushed] < layout.start + layout.size)
        ]
        full = np.zeros((len(forces), layout.size))
        full[:, self._nodes[own] - layout.start] = forces[:, own]
        on_y, gain = Tensor.of(layout, full), self._system.gain
        return on_y, on_u if gain is None else on_u + on_y.image(gain, transposed=True)

    def state_force(self) -> float:
        return float(self._multipliers[self._working[:, 2] >= self._actuators].sum())

    def active(self) -> ActiveRows:
        side, point, output = self._working[self._multipliers > 0].T
        return ActiveRows(self._check_times()[point], self._nodes[output], side)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The nearest change that leaves the active outputs alone, and its reduced forces."""
        held = self._multipliers > 0
        if not held.any():
            return free, np.zeros_like(free)
        multipliers = np.zeros(len(held))
        x, multipliers[held] = shortest(self._matrix[held], -self._values(free)[held])
        return free + self._riccati.deviation(x[: self._rows.shape[1]]), self.forces(
            multipliers
        ) @ self._outputs


def shortest(matrix: Array, values: Array) -> tuple[Array, Array]:
    """The shortest x with matrix @ x = values, and the multipliers: x = -matrixᵀ μ."""
    orthogonal, triangle = linalg.qr(matrix.T, mode="economic", check_finite=False)
    coordinates = linalg.solve_triangular(triangle, values, trans="T", check_finite=False)
    return orthogonal @ coordinates, -linalg.solve_triangular(
        triangle, coordinates, check_finite=False
    )


def least_distance(matrix: Array, room: Array) -> tuple[Array, Array]:
    """The shortest x with matrix @ x <= room, and the multipliers (Lawson and Hanson)."""
    lengths = np.linalg.norm(matrix, axis=1)
    matrix, room = matrix / lengths[:, None], room / lengths
    x, multipliers, unit = np.zeros(matrix.shape[1]), np.zeros(len(room)), -room.min()
    # The method is accurate if x is of order one in the unit.
    while unit > 0:
        columns = -np.vstack([matrix.T, room / unit])
        # SciPy's own limit, three changes for each row, is too few for nearly parallel rows.
        weights, distance = optimize.nnls(
            columns, np.eye(len(columns))[-1], maxiter=30 * len(room) + 100
        )
        if distance > WELL_SCALED:
            held = weights > 0
            x, multipliers[held] = shortest(matrix[held], room[held])
            break
        unit /= max(distance, LEAST_DISTANCE)
    return x, np.maximum(multipliers, 0) / lengths
