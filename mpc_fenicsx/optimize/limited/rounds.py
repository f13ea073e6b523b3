"""The optimum within all limits: solve, add the state's bounds that are passed, and repeat."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from mpc_fenicsx.discretize.conflicts import raise_conflict
from mpc_fenicsx.discretize.readings import NodeValues
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.quadratic import Iterate, Minimiser, Program, Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.scales import NIL, state_sizes
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE
from mpc_fenicsx.optimize.common.solution import (
    ActiveSet,
    Magnitudes,
    Pressure,
    Touches,
)
from mpc_fenicsx.optimize.limited.conditions import (
    Conditions,
    Family,
    FieldBounds,
    Sides,
    Weighing,
)
from mpc_fenicsx.optimize.limited.hot_spots import HotSpots
from mpc_fenicsx.optimize.limited.stiffness import USUAL, Stiffness
from mpc_fenicsx.parallel import Array

MOST_ROUNDS = 200  # Each adds bounds, so this only guards against round-off.
PRUNING_ROUNDS = 10  # Later rounds drop no rows, and so cannot go in circles.
# A row is dropped if it is further from its bound than this many times the worst new violation.
FAR = 2
ENTERS = 0.2 * BOUND_TOLERANCE  # The violation at which a state's bound becomes a row.
ON_THE_BOUND = 1e-8  # Of a control's size.
WORST_CASE = 100  # After a failure, a violation is expected to be at least so many sizes.


class SystemProgram(Program, Protocol):
    """A system as a quadratic program, under conditions that change from round to round."""

    def impose(self, conditions: Conditions, expected: Array) -> None:
        """The rows that are `expected` to bind are only a guess."""

    def fields(self, point: Any) -> tuple[Tensor, Tensor]:
        """The state and the control."""


class Limited(NamedTuple):
    """The optimum within the limits, and what a `Solution` says about those."""

    point: Any
    multipliers: Array
    conditions: Conditions
    y: Tensor
    u: Tensor
    pressures: dict[str, Pressure]
    active_set: ActiveSet
    steps: int


def solve_limited(
    system: System, program: SystemProgram, point: Any, warm: ActiveSet | None
) -> Limited:
    """Raises `Unsettled` if that fails, or what `raise_conflict` does."""
    return _Rounds(system, program, point).run(warm)


class _Rounds:
    """One solve: the rows so far, their multipliers, and the point."""

    def __init__(self, system: System, program: SystemProgram, point: Any) -> None:
        self._system, self._program, self._point = system, program, point
        self._weighing, self._steps = Weighing(system), 0
        families: list[Family] = list(system.rows)
        self._spots = HotSpots(system) if system.state_limits and system.has_actuators else None
        self._box = system.control_limits
        if system.control_limits and system.has_actuators:
            rows = Rows.of_bounds(system.grid, system.control_limits, system.dynamics.B.columns)
            families.insert(0, rows)
        elif system.control_limits:
            families.append(FieldBounds.of(system, "u", system.control_limits))
        if system.state_limits and not system.has_actuators:
            families.append(FieldBounds.of(system, "y", system.state_limits))
        self._actuator_rows = [family for family in families if isinstance(family, Rows)]
        counts = {family.name: 1 for family in families if family.is_soft}
        if system.state_limits:
            counts["state_bounds"] = system.states.components.count
        self._soft = {name: Stiffness(np.full(count, USUAL)) for name, count in counts.items()}
        # An empty family stands first, so that there is always one.
        none = Rows("", np.ones(1), np.ones(1), np.full((1, 1), -np.inf), np.full((1, 1), np.inf))
        self._parts = [self._weighing.sides(family) for family in (none, *families)]
        self._fixed_parts = len(self._parts)
        self._guesses = [part.guess(None) for part in self._parts]
        sizes = (np.ones(metric.components.count) for metric in (system.states, system.controls))
        self._magnitudes = Magnitudes(*sizes)
        self._least = Magnitudes(*(0 * size for size in self._magnitudes))

    def run(self, warm: ActiveSet | None) -> Limited:
        self._start_cold() if warm is None else self._start_from(warm)
        for number in range(MOST_ROUNDS):
            start = Iterate(self._point, *map(np.concatenate, zip(*self._guesses, strict=True)))
            conditions = self._impose(self._parts, start.active)
            minimiser = Minimiser(self._program)
            try:
                if warm is not None or number:
                    found = minimiser.minimise(start, is_warm=True)
                elif self._system.state_limits and not self._spots:
                    # Newton's method would shrink the state's active set node by node.
                    found = minimiser.minimise(start, is_warm=False, newton_steps=1)
                else:
                    found = minimiser.minimise(start, is_warm=False)
            except Unsettled:
                raise_conflict(
                    self._actuator_rows,
                    self._system.grid,
                    self._system.actuators,
                    self._system.held,
                )
                if not self._soften(conditions):
                    raise
                continue
            self._point, self._steps = found.point, self._steps + minimiser.steps
            self._guesses = list(zip(*map(conditions.split, found[1:]), strict=True))
            (y, u), before = self._program.fields(found.point), self._magnitudes
            self._measure(y, u)
            # Sizes that were far too large have let too much pass.
            was_lax = np.any(NIL * np.concatenate(before) > 2 * np.concatenate(self._magnitudes))
            has_changed = self._stiffen(conditions, found.multipliers)
            has_grown = self._add_violated(y, u, conditions, found, number < PRUNING_ROUNDS)
            if not (has_changed or has_grown or was_lax):
                pressures, active_set = self._pressures(), self._active_set()
                return Limited(*found[:2], conditions, y, u, pressures, active_set, self._steps)
        raise Unsettled

    @property
    def _stiffness(self) -> dict[str, Array]:
        return {name: stiffness.values for name, stiffness in self._soft.items()}

    def _impose(self, parts: list[Sides], expected: Array | None = None) -> Conditions:
        sizes = [self._weighing.sizes(part, self._magnitudes) for part in parts]
        conditions = Conditions(parts, sizes, self._stiffness)
        self._program.impose(
            conditions, np.isinf(conditions.least) if expected is None else expected
        )
        return conditions

    def _start_cold(self) -> None:
        """At the optimum with the equations alone, which tells the solution's size."""
        system = self._system
        parts = [part.only(np.isinf(part.least)) for part in self._parts]
        if system.strokes is not None:  # A cost with no curvature needs an anchor.
            grid, layout = system.grid, system.dynamics.B.columns
            rest = np.where(np.isfinite(system.strokes[: layout.size]), system.rest, np.inf)
            anchor = Rows.of_bounds(grid, SampledBounds(rest, rest), layout)
            give = 1 / np.outer(grid.spans, system.controls.volumes)
            parts = [*parts, self._weighing.sides(replace(anchor, give=give))]
        count = len(self._impose(parts).bounds)
        start = Iterate(self._point, np.zeros(count), np.full(count, True))
        self._point = Minimiser(self._program).newton(start, 1)[0].point
        self._steps += 1
        self._measure(*self._program.fields(self._point), is_free=True)

    def _start_from(self, warm: ActiveSet) -> None:
        self._magnitudes = warm.magnitudes
        self._soft |= {
            name: Stiffness(values) for name, values in warm.stiffness.items() if name in self._soft
        }
        self._guesses = [part.guess(warm.rows.get(part.family.name)) for part in self._parts]
        if self._spots is not None and warm.touches is not None and len(warm.touches.nodes):
            rows, keys = self._spots.expected(warm.touches)
            if rows is not None:
                self._parts.append(part := self._weighing.sides(rows))
                ours = self._keys(part)
                order = np.argsort(ours)
                places = order[np.minimum(np.searchsorted(ours[order], keys), len(ours) - 1)]
                forces = np.abs(warm.touches.multipliers) * (ours[places] == keys)
                multipliers = np.bincount(places, forces, len(ours))
                self._guesses.append((multipliers, multipliers > 0))

    def _measure(self, y: Tensor, u: Tensor, is_free: bool = False) -> None:
        """A value that comes to rest on its bound keeps a share of the size that it had."""
        system, state = self._system, self._magnitudes.state
        if self._soft:
            state = state_sizes(system, y, u)
        components, values = u.layout.components, system.grid.at_ends(u.dense())
        within = values if self._box is None else np.clip(values, self._box.lower, self._box.upper)
        if self._box is not None and not is_free:  # The round-off beside a bound is no size.
            near = ON_THE_BOUND * self._magnitudes.control[components.labels]
            for side in (self._box.lower, self._box.upper):
                within = np.where(np.abs(within - side) <= near, side, within)
        offsets = components.maxima(np.abs(values if is_free else within))
        control, units = (
            np.maximum(components.ranges(within), NIL * offsets),
            system.controls.volumes**-0.5,
        )
        # One that vanishes by symmetry has the round-off of the others.
        control = np.where(
            control > 0, np.maximum(control, NIL**2 * units * max(control / units)), 0
        )
        if system.strokes is not None:
            economic = np.isfinite(system.strokes)
            control = np.where(economic, np.maximum(control, system.strokes), control)
        if is_free and system.state_limits is not None:  # It may be at rest, and have to move.
            whole = system.varying_state(y, u).in_time(system.grid.at_ends, y.count)
            state = np.maximum(state, system.state_limits.violations(whole))
        found = Magnitudes(state, control)
        self._least = Magnitudes(*map(np.maximum, self._least, (NIL * size for size in found)))
        sizes = zip(found, self._least, self._magnitudes, strict=True)
        self._magnitudes = Magnitudes(
            *(np.where(new > 0, np.maximum(new, least), old) for new, least, old in sizes)
        )

    def _keys(self, part: Sides) -> Array:
        readings = _nodes_of(part)
        assert self._spots is not None
        return self._spots.keys(readings.ends[part.rows], readings.nodes[part.rows], part.signs)

    def _add_violated(
        self, y: Tensor, u: Tensor, conditions: Conditions, found: Iterate, may_prune: bool
    ) -> bool:
        if self._spots is None:
            return False
        sizes, first = self._magnitudes.state, self._fixed_parts
        allowed, grouped = np.zeros((y.count, len(sizes))), conditions.grouped
        allowed.flat[conditions.groups[grouped]] = conditions.yields(found.multipliers)[grouped]
        allowed = np.maximum(allowed, 0) + ENTERS * sizes
        known = np.concatenate([np.zeros(0, dtype=int), *map(self._keys, self._parts[first:])])
        rows, excess = self._spots.violated(y, u, allowed, known)
        if rows is None:
            return False
        new, excess = self._weighing.sides(rows), excess / sizes
        if may_prune:
            worst = excess.max()
            self._soft["state_bounds"].soften(excess)
            gaps = conditions.split(-self._program.defects(*found[:2]) / conditions.sizes)
            for number in range(first, len(self._parts)):
                kept, (multipliers, active) = gaps[number] < FAR * worst, self._guesses[number]
                self._parts[number] = self._parts[number].only(kept)
                self._guesses[number] = multipliers[kept], active[kept]
        self._parts.append(new)
        self._guesses.append(new.guess(None))
        return True

    def _by_limit(self, name: str, values: list[Array], combine: np.ufunc) -> Array:
        """One number for each component of a soft limit, from one array for each family."""
        result, comm = np.zeros(len(self._soft[name].values)), self._system.mass.comm
        for part, array in zip(self._parts, values, strict=True):
            if part.family.name == name:
                local = 0 * result
                combine.at(local, part.labels, array)
                is_spread = isinstance(part.family, FieldBounds)
                result = combine.reduce(
                    [result, *(comm.allgather(local) if is_spread else [local])]
                )
        return result

    def _stiffen(self, conditions: Conditions, multipliers: Array) -> bool:
        """Whether a soft limit is to be met better than it is, or is hopeless."""
        sizes = np.concatenate([self._weighing.sizes(p, self._magnitudes) for p in self._parts])
        shares = conditions.split(np.abs(conditions.yields(multipliers)) / sizes)
        return bool(
            sum(s.adjust(self._by_limit(n, shares, np.maximum)) for n, s in self._soft.items())
        )

    def _soften(self, conditions: Conditions) -> bool:
        """After a failure, which a conflict may have caused. Returns whether that can help."""
        self._guesses = [part.guess(None) for part in self._parts]
        defects = self._program.defects(self._point, np.zeros(len(conditions.sizes)))
        shares = conditions.split(np.maximum(defects / conditions.sizes, WORST_CASE))
        return bool(
            sum(s.soften(self._by_limit(n, shares, np.maximum)) for n, s in self._soft.items())
        )

    def _pressures(self) -> dict[str, Pressure]:
        forces, found = [np.abs(multipliers) for multipliers, _ in self._guesses], {}
        for part, force in zip(self._parts[1 : self._fixed_parts], forces[1:], strict=False):
            if isinstance(part.family, Rows) and not part.family.is_cost:
                sizes = self._weighing.reach(part.family, self._magnitudes).reshape(
                    part.family.lower.shape
                )
                norm = np.linalg.norm(force / np.sqrt(part.spans))
                found[part.family.name] = Pressure(np.array([norm]), sizes.max(axis=0))
        if self._system.state_limits is not None:
            found["state_bounds"] = Pressure(self._state_pressure(forces), self._magnitudes.state)
        return found

    def _state_pressure(self, forces: list[Array]) -> Array:
        system, first = self._system, self._fixed_parts
        if self._spots is None:
            volumes, part = system.states.matrix.diagonal, self._parts[-1]
            squares = forces[-1] ** 2 / (part.spans * volumes[part.rows % max(len(volumes), 1)])
            return np.sqrt(self._by_limit("state_bounds", [*forces[:-1], squares], np.add))
        sums = np.zeros((system.grid.count, system.states.components.count))
        for part, force in zip(self._parts[first:], forces[first:], strict=True):
            np.add.at(sums, (_nodes_of(part).ends[part.rows], part.labels), force)
        return np.sqrt(1 / system.grid.spans @ sums**2)

    def _active_set(self) -> ActiveSet:
        pairs, first = list(zip(self._parts, self._guesses, strict=True)), self._fixed_parts
        rows = {part.family.name: part.binding(*guess) for part, guess in pairs[1:first]}
        touches = []
        for part, (multipliers, active) in pairs[first:]:
            pushes = active & (multipliers > 0)
            places, readings = part.rows[pushes], _nodes_of(part)
            columns = part.family.times, readings.nodes, readings.labels
            touches.append((*(c[places] for c in columns), (part.signs * multipliers)[pushes]))
        joined = Touches(*map(np.concatenate, zip(*touches, strict=True))) if touches else None
        return ActiveSet(self._magnitudes, rows, joined, self._stiffness)


def _nodes_of(part: Sides) -> NodeValues:
    assert isinstance(part.family, Rows) and isinstance(part.family.state, NodeValues)
    return part.family.state


def forces_of(system: System, conditions: Conditions, multipliers: Array) -> tuple[Tensor, Tensor]:
    """On the state and on the control, at the stages."""
    y, u, _ = system.zeros()
    for part, values in zip(conditions.parts, conditions.split(multipliers), strict=True):
        family, forces = part.family, part.by_row(part.signs * values)
        if isinstance(family, Rows):
            y, u = family.forces(forces, y, u)
        elif family.variable == "y":
            y += Tensor.of(y.layout, forces.reshape(family.lower.shape))
        else:
            u += Tensor.of(u.layout, forces.reshape(family.lower.shape))
    return y.in_time(system.grid.from_ends, y.count), u.in_time(system.grid.from_ends, u.count)
