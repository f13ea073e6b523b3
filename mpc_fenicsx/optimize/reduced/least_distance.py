"""Bounds with few actuators, in the subspace.

After the Riccati recursion any departure v from the free optimum costs |v|² / 2, so the
bounded optimum is the shortest v in a polyhedron. Of the state's many bounds, only those
that were ever violated enter.
"""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.polyhedron import Polyhedron
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.rates import state_stiffness
from mpc_fenicsx.optimize.common.scales import NIL, state_sizes
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE, INFEASIBLE_PRICE
from mpc_fenicsx.optimize.common.solution import ActiveRows, ActiveSet, Breakdown, StateForces
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.riccati import Riccati
from mpc_fenicsx.parallel import Array

MOST_CONTROLS = 2000  # Stages times actuators; the dense problem grows with its cube.
MOST_ROUNDS = 200  # Each adds bounds and none is dropped, so this only guards against round-off.
# State bounds are soft, so that there is always a solution. A violation as large as the
# state's spread costs this many times the whole cost; more, if that is what meets the tolerance.
STIFFNESS = 1e8
# By this much the softness falls if the violation is too large, and so many times at most.
HARDENING, MOST_HARDENINGS = 100, 3
LEAST_SHARE = 1e-2  # A violation on a tiny interval is priced as on this share of the mean one.
# Violations of a state bound at which its row enters, its node is watched, and it counts as not
# met. They rise toward the tolerance, so that no later test fails on what an earlier one let pass.
ENTERS, WATCHED, UNMET = (share * BOUND_TOLERANCE for share in (0.1, 0.2, 0.5))
ROWS_PER_TIME = 3  # Neighbouring nodes are violated together, and the worst few cure the rest.
# The round-off in an actuator's value: relative to itself, and to its largest without bounds.
OWN_ROUND_OFF, FREE_ROUND_OFF = 1e-12, 1e-14
INSIDE = 1e-3
REACH = 1.01  # A bound that held before is expected within this many steps of its time.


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
        self._rows, self._multipliers = np.zeros((0, riccati.freedom)), np.zeros(0)
        # The component of each output that is a node, and that component's size.
        self._labels, self._sizes = np.zeros(0, dtype=int), np.ones(self._layout.components.count)
        self._slacks = np.zeros((self._grid.count, len(self._sizes)))
        self._least, self._hardenings, self.rounds = 0 * self._sizes, 0, 0
        self._likely = np.zeros(0, dtype=bool)  # Whether the first rows are expected to be active.

    def solve(self, free: Array, warm: ActiveSet | None) -> Array:
        """The bounded optimum from the free one. Afterwards `forces` holds the multipliers."""
        solution = self._free = free
        self._soften()
        self._measure(free)
        added = self._expected(warm) if isinstance(warm, ActiveRows) else self._working
        for self.rounds in range(1, MOST_ROUNDS):
            if len(added):
                self._add(added)
                solution = self._project()
            added = self._violated(solution)
            if not len(added) and self._watch_more(solution):
                added = self._violated(solution)
            if not len(added) and self._harden():
                solution = self._project()
            elif not len(added):
                return solution
        raise Breakdown(f"The active set did not settle in {MOST_ROUNDS} rounds.")

    def _soften(self) -> None:
        """Set how far each component yields at each time, for a price of one half."""
        system, grid = self._system, self._grid
        self._softness = self._slacks[:, :0]
        if system.state_limits is not None:
            prices = STIFFNESS * state_stiffness(system) * system.states.volumes * grid.length
            shares = np.repeat(grid.steps / grid.steps.mean(), grid.scheme.size)
            self._softness = 1 / np.sqrt(np.outer(np.maximum(shares, LEAST_SHARE), prices))
        self._polyhedron = Polyhedron(self._rows.shape[1] + self._softness.size)

    def _measure(self, solution: Array) -> None:
        """A state that comes to rest on its bound keeps a share of the size that it had."""
        if self._system.state_limits is not None:
            sizes = state_sizes(self._system, *self._fields(solution))
            self._least = np.maximum(self._least, NIL * sizes)
            self._sizes = np.maximum(sizes, self._least)

    def _harden(self) -> bool:
        """Whether the state's bounds are to be met better than they are, and can be."""
        if self._system.state_limits is None or not len(self._working):
            return False
        moves, yields = np.split(self._polyhedron.x, [self._rows.shape[1]])
        prices = np.square(yields).reshape(self._softness.shape).sum(axis=0)
        unmet = self._slacks.max(axis=0) > UNMET * self._sizes
        unmet &= prices <= INFEASIBLE_PRICE * moves @ moves
        if unmet.any() and self._hardenings < MOST_HARDENINGS:
            self._likely = self._multipliers > 0
            self._softness = self._softness / np.where(unmet, HARDENING, 1)
            self._polyhedron = Polyhedron(len(self._polyhedron.x))
            self._hardenings += 1
            return True
        return False

    def _fields(self, solution: Array) -> tuple[Tensor, Tensor]:
        y, u = np.hsplit(solution, [len(self._states)])
        return Tensor.spanned(self._states.vectors, y), Tensor.spanned(self._controls.vectors, u)

    def _violated(self, solution: Array) -> Array:
        """All violated bounds of the actuators, and the worst few of the state at each time."""
        count, values = self._actuators, self._grid.at_ends(solution) @ self._outputs.T
        excess = np.array([values, -values]) - self._bounds
        excess[tuple(self._working.T)] = -np.inf
        free = np.abs(self._free @ self._outputs[:count].T).max(axis=0)
        excess[:, :, :count] -= (
            OWN_ROUND_OFF * np.abs(values[:, :count]).max(axis=0) + FREE_ROUND_OFF * free
        )
        states = excess[:, :, count:]
        units = np.where(self._sizes > 0, self._sizes, 1.0)[self._labels]
        states[:] = (states - (self._slacks + ENTERS * self._sizes)[:, self._labels]) / units
        if states.shape[2] > ROWS_PER_TIME:
            least = np.partition(states, -ROWS_PER_TIME, axis=2)[:, :, [-ROWS_PER_TIME]]
            states[states < least] = 0
        return np.argwhere(excess > 0)

    def _watch_more(self, solution: Array) -> bool:
        """Look at the whole state, and watch the worst node of each component at each time."""
        system, limits = self._system, self._system.state_limits
        if limits is None:
            return False
        worst, where = limits.worst(
            system.varying_state(*self._fields(self._grid.at_ends(solution)))
        )
        nodes = np.unique(where[worst > self._slacks + WATCHED * self._sizes]) + self._layout.start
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
        labels = layout.comm.allgather(layout.components.labels[own])
        self._labels = np.concatenate([self._labels, *labels])
        return True

    def _expected(self, warm: ActiveRows) -> Array:
        """The bounds that held at about the same time before. Those at the nearest are likely."""
        self._watch(warm.nodes[warm.nodes >= 0])
        distances = np.abs(self._check_times()[:, None] - warm.times)
        reach = np.repeat(self._grid.steps, self._grid.scheme.size)
        points, held = np.nonzero(distances <= REACH * reach[:, None])
        outputs = np.argmax(warm.nodes[held, None] == self._nodes, axis=1)
        rows = np.column_stack([warm.sides[held], points, outputs])
        expected, places = np.unique(rows, axis=0, return_inverse=True)
        is_nearest = points == distances.argmin(axis=0)[held]
        likely = np.bincount(places.ravel(), is_nearest, len(expected)) > 0
        present = np.isfinite(self._bounds[tuple(expected.T)])
        self._likely = likely[present]
        return expected[present]

    def _check_times(self) -> Array:
        """A little inside their intervals, which tells the two sides of a node apart."""
        grid = self._grid
        ends = grid.at_ends(grid.stage_times[:, None])[:, 0]
        return ends + INSIDE * (
            np.repeat(grid.times[:-1] + grid.steps / 2, grid.scheme.size) - ends
        )

    def _add(self, constraints: Array) -> None:
        side, point, output = constraints.T
        intervals, end = np.divmod(point, self._grid.scheme.size)
        signed = (1 - 2 * side)[:, None] * self._outputs[output]
        functionals = (self._grid.scheme.ends[end][:, :, None] * signed[:, None, :]).reshape(
            len(side), -1
        )
        rows = self._riccati.responses(intervals, functionals)
        self._rows = np.vstack([self._rows, rows])
        self._working = np.vstack([self._working, constraints])

    def _values(self, solution: Array) -> Array:
        side, point, output = self._working.T
        return (1 - 2 * side) * np.einsum(
            "cw,cw->c", self._grid.at_ends(solution)[point], self._outputs[output]
        )

    def _project(self) -> Array:
        """Give the polyhedron the rows that it lacks."""
        polyhedron, count = self._polyhedron, self._rows.shape[1]
        new = slice(len(polyhedron.multipliers), None)
        _, point, output = self._working[new].T
        if len(point):
            room = self._bounds[tuple(self._working.T)] - self._values(self._free)
            yields, soft = (
                np.zeros((len(point), *self._softness.shape)),
                np.flatnonzero(output >= self._actuators),
            )
            places = point[soft], self._labels[output[soft] - self._actuators]
            yields[soft, *places] = -self._softness[places]
            polyhedron.add(
                np.hstack([self._rows[new], yields.reshape(len(point), -1)]),
                room[new],
                self._likely,
            )
        self._multipliers = polyhedron.multipliers
        if self._softness.size:
            self._slacks = self._softness * polyhedron.x[count:].reshape(self._softness.shape)
        solution = self._free + self._riccati.deviation(polyhedron.x[:count])
        self._measure(solution)
        return solution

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

    def state_forces(self) -> StateForces | None:
        if self._system.state_limits is None:
            return None
        nodes = self._working[:, 2] - self._actuators
        totals = np.bincount(
            self._labels[nodes[nodes >= 0]], self._multipliers[nodes >= 0], len(self._sizes)
        )
        return StateForces(totals, self._sizes)

    def active(self) -> ActiveRows:
        side, point, output = self._working[self._multipliers > 0].T
        return ActiveRows(self._check_times()[point], self._nodes[output], side)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The nearest change that leaves the active outputs alone, and its reduced forces."""
        if not self._multipliers.any():
            return free, np.zeros_like(free)
        x, multipliers = self._polyhedron.shortest_with(-self._values(free))
        return free + self._riccati.deviation(x[: self._rows.shape[1]]), self.forces(
            multipliers
        ) @ self._outputs
