"""Convex quadratic programs with rows of one kind, whatever solves their linear systems.

Each row has a defect e, and a multiplier λ between `least` and `most`. At the optimum e = 0, or
λ is at the end of its range toward which e points. The range is [0, ∞) for an inequality, all
numbers for an equation, and [-w, w] for a cost w |e|.

Semismooth Newton, the primal-dual active set method of Hintermüller, Ito and Kunisch, takes a few
steps from a good start, but may cycle from a poor one. Then Mehrotra's predictor and corrector
follow the central path until Newton's method can take over again. Neither needs more steps for
more rows.
"""

from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.parallel import Array, anywhere, largest, total

MOST_NEWTON_STEPS = 16  # It converges in under ten, or cycles.
FINISHING_STEPS = 5  # From close to the end of the path it mostly needs one or two.
# Newton's method is cycling if, more than so many times, a step changes this share as many
# rows as the one before.
MOST_SETBACKS, SETBACK = 2, 0.7
MOST_PATH_STEPS = 150  # Several times what the path takes where limits conflict.
TO_THE_BOUNDARY = 0.995  # The usual share of the longest step that keeps all positive.
# The path starts this far inside, as a share of a row's size: without a guess, and at the least.
COLD_SLACK, LEAST_SLACK = 0.3, 1e-3
COLD_PRODUCT = 3.0  # Of slack and multiplier. Too large costs a step or two, and too small many.
# The mean product of slack and multiplier at which Newton's method is first tried again, and the
# factor by which that must fall after a failure.
HANDOVER, HANDOVER_RETRY = 1e-8, 1e-3
# The path is followed quickly only from a start whose multipliers outweigh the optimum's. If so
# many steps together gain less than this share, it starts again, this many times further out.
PATIENCE, BLOCKED, FURTHER_OUT, MOST_RESTARTS = 3, 0.2, 1e3, 4
LEAST_PRODUCT, MOST_STEPS_AT_THE_END = 1e-20, 8  # There the path is lost in round-off.
FEASIBLE = 1e-5  # Above this defect the products mean nothing.
MOST_PRESSURE = 1e16  # Beyond this the cost is lost in the round-off of the forces.
NOISE = 1e-15  # Of the largest force, which leaves so much round-off in every row.
SURELY_ACTIVE = 0.8  # The share of a guess's simple rows that the path takes for equations.
WORTH_PINNING = 400  # Fewer unknowns cost a step less than a wrong guess costs the path.
SURGE = 100  # Multipliers that grow by more are those of a wrong guess.
MOST_RELEASES = 4  # If those are still wrong after so many corrections, it takes none.


class Program(Protocol):
    """The rows of a quadratic program, and its Newton steps. A point is whatever it likes.

    Attributes:
        sizes: What each row's defect is small beside.
        stiffness: About the force that changes a row's value by one.
        tolerances: The defects that count as zero, relative to `sizes`.
        accuracy: The same for the optimum itself.
        simple: The rows that read one unknown, and make a step cheaper if they are equations.
    """

    comm: MPI.Comm
    least: Array
    most: Array
    sizes: Array
    stiffness: Array
    tolerances: Array
    accuracy: float
    simple: Array

    def defects(self, point: Any, multipliers: Array) -> Array: ...

    def factorise(self, compliances: Array, pressure: float) -> None:
        """A row with an infinite compliance keeps its multiplier in the next steps.

        `pressure` is the largest multiplier over its row's stiffness and size, and at least one.
        """

    def step(self, point: Any, multipliers: Array, defects: Array) -> tuple[Any, Array]:
        """To a stationary point at which defects + de = compliances dλ."""

    def foreseen(self, point: Any, active: Array) -> Array | None:
        """A good guess of the optimum's active rows, if it has one, from those of a Newton step."""

    def moved(self, point: Any, step: Any, length: float) -> Any: ...

    def is_stationary(self, point: Any, multipliers: Array) -> bool:
        """After a whole step."""


class Iterate(NamedTuple):
    """A point and its multipliers. Those of the rows that are not `active` are at an end."""

    point: Any
    multipliers: Array
    active: Array


class Unsettled(ArithmeticError):
    """The rows contradict each other, or round-off hides the optimum."""


class Minimiser:
    """Computes the optimum of a program. `steps` counts its factorisations."""

    def __init__(self, program: Program) -> None:
        self._program, self._comm, self.steps = program, program.comm, 0
        self._forces = program.stiffness * program.sizes
        self._equations = np.isinf(program.least) & np.isinf(program.most)

    def minimise(
        self, start: Iterate, is_warm: bool, newton_steps: int = MOST_NEWTON_STEPS
    ) -> Iterate:
        """A start that `is_warm` has about the right multipliers, but may have any point."""
        start = start._replace(active=start.active | self._equations)
        first, converged = self.newton(start, newton_steps)
        if converged:
            return first
        pinned = self._surely_active(first, start.active & is_warm)
        # A step with the wrong rows can go anywhere, and the start can be far from the rows too.
        here, there = (
            self._program.defects(point, start.multipliers) for point in (start.point, first.point)
        )
        defects = np.where(np.abs(here) < np.abs(there), here, there)
        for _ in range(MOST_RELEASES):
            if not anywhere(self._comm, pinned):
                break
            try:
                found, converged = self._follow_path(start, defects, pinned, is_warm)
            except Unsettled:
                break
            if converged:
                return found
            pinned = self._surely_active(found, pinned)
            if self._pressure(found.multipliers) <= SURGE * self._pressure(start.multipliers):
                start, defects = found, self._program.defects(*found[:2])
        return self._follow_path(start, defects, np.zeros_like(pinned), is_warm)[0]

    def newton(self, start: Iterate, most: int) -> tuple[Iterate, bool]:
        """The optimum and True, or else the first iterate."""
        program, (point, multipliers, active) = self._program, start
        first, count, setbacks, may_foresee = start, np.inf, 0, most > FINISHING_STEPS
        for number in range(most):
            multipliers = np.where(active, multipliers, self._nearest_end(multipliers))
            try:
                self._factorise(np.where(active, 0.0, np.inf), multipliers)
                step, change = program.step(point, multipliers, program.defects(point, multipliers))
            except Unsettled:
                break
            point, multipliers = program.moved(point, step, 1.0), multipliers + change
            found = Iterate(point, multipliers, active)
            first = first if number else found
            defects = program.defects(point, multipliers) / program.sizes
            inward = np.where(multipliers == program.least, defects, -defects)
            allowed = self._tolerances(multipliers)
            wrong = np.where(active, self._is_outside(multipliers), inward > allowed)
            count, before = self._comm.allreduce(int(wrong.sum())), count
            if not count:
                is_met = not anywhere(self._comm, np.abs(defects) * active > allowed)
                if is_met and program.is_stationary(point, multipliers):
                    return found, True
            setbacks += count > SETBACK * before
            if setbacks > MOST_SETBACKS:
                break
            guess = None
            if may_foresee and anywhere(self._comm, wrong & ~program.simple):
                guess, may_foresee = program.foreseen(point, active), False
            active = active ^ wrong if guess is None else guess
        return first, False

    def _pressure(self, multipliers: Array) -> float:
        return largest(self._comm, np.abs(multipliers) / self._forces, 1.0)

    def _factorise(self, compliances: Array, multipliers: Array) -> None:
        interrupt_if_late()
        self.steps += 1
        self._program.factorise(compliances, min(self._pressure(multipliers), MOST_PRESSURE))

    def _nearest_end(self, multipliers: Array) -> Array:
        least, most = self._program.least, self._program.most
        return np.where(multipliers - least <= most - multipliers, least, most)

    def _tolerances(self, multipliers: Array) -> Array:
        return self._program.tolerances + min(NOISE * self._pressure(multipliers), FEASIBLE)

    def _is_outside(self, multipliers: Array) -> Array:
        program = self._program
        beyond = np.maximum(program.least - multipliers, multipliers - program.most) / self._forces
        return beyond > self._tolerances(multipliers)

    def _surely_active(self, found: Iterate, expected: Array) -> Array:
        program = self._program
        margins = np.minimum(found.multipliers - program.least, program.most - found.multipliers)
        sure = expected & found.active & program.simple & (margins > 0) & ~self._equations
        if sure.sum() < WORTH_PINNING:
            return np.zeros_like(sure)
        margins = margins / self._forces
        return sure & (margins >= np.quantile(margins[sure], 1 - SURELY_ACTIVE))

    def _follow_path(
        self, start: Iterate, defects: Array, pinned: Array, is_warm: bool
    ) -> tuple[Iterate, bool]:
        """The optimum and True; or False, where it shows that a `pinned` row is not active."""
        program, handover, spent = self._program, HANDOVER, 0
        path = _Path(program, start, defects, pinned, is_warm)
        for _ in range(MOST_PATH_STEPS):
            self._factorise(path.compliances(), path.multipliers)
            path.advance()
            product = path.product()
            spent += product < LEAST_PRODUCT or self._pressure(path.multipliers) > MOST_PRESSURE
            if spent > MOST_STEPS_AT_THE_END:
                break
            if product > HANDOVER or path.infeasibility(FEASIBLE) > 1:
                continue
            if product < handover:
                handover = HANDOVER_RETRY * product
                found, converged = self.newton(path.iterate(), FINISHING_STEPS)
                if converged:
                    return found, True
            if anywhere(self._comm, pinned & self._is_outside(path.multipliers)):
                return path.iterate(), False
            if (
                product <= max(program.accuracy**2, LEAST_PRODUCT)
                and path.infeasibility(self._tolerances(path.multipliers)) <= 1
                and program.is_stationary(path.point, path.multipliers)
            ):
                self._factorise(path.compliances(), path.multipliers)
                return path.iterate(), True
        raise Unsettled


class _Path:
    """An interior point: each finite end of a multiplier's range has a distance and a slack.

    Slacks are relative to their row's size, and their products with the distances to one energy.
    """

    def __init__(
        self, program: Program, start: Iterate, defects: Array, pinned: Array, is_warm: bool
    ) -> None:
        self._program, self._sizes, self.point = program, program.sizes, start.point
        ends = [np.flatnonzero(np.isfinite(end) & ~pinned) for end in (program.least, program.most)]
        self._rows = rows = np.concatenate(ends)
        self._signs = np.repeat([1.0, -1.0], [len(end) for end in ends])
        self._count = max(program.comm.allreduce(len(rows)), 1)
        energies = (program.stiffness * program.sizes**2)[rows]
        energy = np.exp(self._mean(np.log(energies)))
        self._forces, self._shares = energy / program.sizes, energy / energies
        self._edges = np.concatenate([program.least[ends[0]], program.most[ends[1]]])
        self._widths = ((program.most - program.least) / self._forces)[rows]
        self.multipliers, self._restarts = start.multipliers, 0
        self._is_at_end = np.zeros(len(rows), dtype=bool)
        self._gaps = gaps = -self._signs * (defects / self._sizes)[rows]
        distances = self._signs * (start.multipliers[rows] - self._edges) / self._forces[rows]
        active = start.active[rows] & is_warm
        depth = (
            min(largest(program.comm, -gaps, LEAST_SLACK), COLD_SLACK) if is_warm else COLD_SLACK
        )
        product = depth * max(depth, self._mean(distances * active) / (self._mean(active) or 1.0))
        product = product if is_warm else COLD_PRODUCT
        distances = np.where(
            active, np.maximum(distances, depth), product / np.maximum(np.abs(gaps), depth)
        )
        self._place(product / distances, distances)

    def _place(self, slacks: Array, distances: Array) -> None:
        """A multiplier with two ends goes to the middle."""
        rows, is_priced = self._rows, np.isfinite(self._widths)
        self._distances = np.where(is_priced, self._widths / 2, distances)
        self._slacks = slacks * distances / self._distances
        self._lengths: list[float] = []
        self.multipliers = self.multipliers.copy()
        self.multipliers[rows] = self._from_distances()
        self._defects = self._program.defects(self.point, self.multipliers)

    def _from_distances(self) -> Array:
        return self._edges + self._signs * self._distances * self._forces[self._rows]

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._rows, values, len(self._sizes))

    def _mean(self, values: Array) -> float:
        return float(total(self._program.comm, np.array([values.sum()]))[0]) / self._count

    def product(self) -> float:
        """The mean, each relative to the energy of its own row."""
        return self._mean(self._slacks * self._distances * self._shares)

    def infeasibility(self, allowed: Array | float) -> float:
        """Of the slacks, in units of what is allowed. A wide one need only be about right."""
        errors = self._defects / self._sizes + self._by_row(self._signs * self._slacks)
        room = allowed + self._by_row(self._slacks * self._is_at_end) / 2
        return largest(self._program.comm, np.abs(errors) / room)

    def compliances(self) -> Array:
        return self._by_row(self._slacks / self._distances) * self._sizes / self._forces

    def iterate(self) -> Iterate:
        return Iterate(self.point, self.multipliers, self._by_row(self._is_at_end) == 0)

    def _direction(self, products: Array) -> tuple[Any, Array, Array, Array, float]:
        """The changes of the point, the multipliers, the distances and the slacks; and a length."""
        program, slacks, distances = self._program, self._slacks, self._distances
        defects = self._defects + self._sizes * self._by_row(self._signs * products / distances)
        step, change = program.step(self.point, self.multipliers, defects)
        further = self._signs * (change / self._forces)[self._rows]
        wider = (products - slacks * further) / distances - slacks
        shrinkage = largest(program.comm, -np.minimum(further / distances, wider / slacks))
        if not np.isfinite(shrinkage):
            raise Unsettled
        return step, change, further, wider, TO_THE_BOUNDARY / max(shrinkage, TO_THE_BOUNDARY)

    def advance(self) -> None:
        slacks, distances = self._slacks, self._distances
        product = self._mean(slacks * distances)
        _, _, further, wider, length = self._direction(np.zeros(1))
        ahead = self._mean((slacks + length * wider) * (distances + length * further))
        share = min(ahead / (product or 1.0), 1.0) ** 3
        goal = product * max(share, LEAST_PRODUCT / 2 / (self.product() or 1.0))
        # Tapia's indicator: of a slack and its distance, the one that vanishes falls faster.
        self._is_at_end = further / distances < wider / slacks
        step, change, further, wider, length = self._direction(goal - length * further * wider)
        self.point = self._program.moved(self.point, step, length)
        self._slacks, self._distances = slacks + length * wider, distances + length * further
        # Summed on its own, a multiplier would keep the round-off of the largest value it had.
        self.multipliers, is_open = self.multipliers + length * change, np.isinf(self._widths)
        self.multipliers[self._rows[is_open]] = self._from_distances()[is_open]
        self._defects = self._program.defects(self.point, self.multipliers)
        self._lengths = [*self._lengths[1 - PATIENCE :], length]
        is_blocked = len(self._lengths) == PATIENCE and sum(self._lengths) < BLOCKED
        if is_blocked:
            self._restart()

    def _restart(self) -> None:
        self._restarts, reach = self._restarts + 1, largest(self._program.comm, self._distances)
        if self._restarts > MOST_RESTARTS:
            raise Unsettled
        slacks = np.maximum(np.abs(self._gaps), 1.0)
        product = (
            FURTHER_OUT * max(reach, COLD_SLACK) * largest(self._program.comm, -self._gaps, 1.0)
        )
        self._place(slacks, product / slacks)
