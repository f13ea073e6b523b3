"""A condensed quadratic program, the same on every rank, wherever its state lives."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from mpc_fenicsx.discretize.rows import Entries, Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.limited.conditions import Conditions
from mpc_fenicsx.optimize.reduced.condensing import Stretch, control_unknowns
from mpc_fenicsx.optimize.reduced.foresight import foreseen
from mpc_fenicsx.optimize.reduced.stretch_system import (
    NewtonSystem,
    RowMatrix,
    Singles,
    StretchRows,
    stationarity,
)
from mpc_fenicsx.parallel import Array

TOLERANCE = 1e-10  # Of a row's size. The steps are exact but for round-off.
ACCURACY = 1e-9  # Asked of an interior point, where no active set can be told.
LONG_ROW = 4  # A row that reads more than so many ends' controls is kept as a dense one.
NO_EFFECT = 1e-14  # What is left of a row whose controls are tied.


class Point(NamedTuple):
    """The unknowns of all stretches, and beside each state the multiplier that joins it."""

    unknowns: Array
    costates: Array


class ProjectedRows(NamedTuple):
    """Rows as offsets + matrix @ unknowns, with a sparse part and a dense one for each stretch."""

    entries: Entries
    dense: list[tuple[int, Array, Array]]  # The stretch, the rows, and their matrix.
    offsets: Array
    loads: Array | None  # On the state, at the stages of each point's interval.


class StretchProgram(ABC):
    """The rows and the Newton steps of some stretches. See `SystemProgram`.

    `width` counts the controls at one time, and `slope` is the cost's gradient at zero.
    """

    comm: MPI.Comm = MPI.COMM_SELF
    accuracy = ACCURACY

    def __init__(self, system: System, stretches: list[Stretch], width: int, slope: Array) -> None:
        self._stretches, self._width, self._slope = stretches, width, slope
        self._owners, self._units = control_unknowns(stretches)
        self._is_economic, self._gaps = system.strokes is not None, np.zeros(len(slope))
        self._known: dict[Rows, ProjectedRows] = {}
        self._kept: dict[int, tuple[bytes, Array]] = {}
        self._gradient_at: tuple[Point, Array, Array] | None = None
        self.origin = Point(np.zeros(len(slope)), np.zeros(len(slope)))

    @abstractmethod
    def _projected(self, rows: Rows) -> ProjectedRows: ...

    @abstractmethod
    def fields(self, point: Point) -> tuple[Tensor, Tensor]: ...

    def _actuators(self, system: System, unknowns: Array) -> Tensor:
        """If they are the controls themselves."""
        layout, ends = system.dynamics.B.columns, unknowns[self._owners] * self._units
        stages = system.grid.at_stages(ends.reshape(system.grid.count, -1))
        return Tensor.of(layout, stages[:, : layout.size])

    def _by_unknown(self, entries: Entries) -> Entries:
        """From entries for the controls at the ends."""
        values = entries.values * self._units[entries.columns]
        keys, places = np.unique(
            entries.rows * len(self._slope) + self._owners[entries.columns], return_inverse=True
        )
        sums, sizes = np.bincount(places, values), np.bincount(places, np.abs(values))
        used = np.abs(sums) > NO_EFFECT * sizes
        return Entries(*np.divmod(keys[used], len(self._slope)), sums[used])

    def impose(self, conditions: Conditions, expected: Array) -> None:
        self._conditions, count = conditions, len(conditions.bounds)
        self.least, self.most, self.sizes = conditions.least, conditions.most, conditions.sizes
        self.tolerances, self._offsets = np.full(count, TOLERANCE), np.zeros(count)
        entries, dense = [], []
        for part, numbers in zip(conditions.parts, conditions.split(np.arange(count)), strict=True):
            rows = part.family
            assert isinstance(rows, Rows)
            if rows not in self._known:
                self._known[rows] = self._projected(rows)
            found = self._known[rows]
            self._offsets[numbers] = part.signs * found.offsets[part.rows]
            for sign in (1, -1):
                names = np.full(rows.count, -1)
                names[part.rows[part.signs == sign]] = numbers[part.signs == sign]
                places, columns, values = found.entries
                used = names[places] >= 0
                entries.append(Entries(names[places[used]], columns[used], sign * values[used]))
                for number, lines, matrix in found.dense:
                    if (used := names[lines] >= 0).any():
                        dense.append((number, names[lines[used]], sign * matrix[used]))
        self._rows, lengths = _row_matrix(
            self._stretches, self._width, conditions, Entries.joined(entries), dense
        )
        self.stiffness, self._lengths = lengths**-2.0, lengths
        self.simple = np.zeros(count, dtype=bool)
        self.simple[self._rows.singles.rows] = True

    def defects(self, point: Point, multipliers: Array) -> Array:
        values = self._lengths * self._rows.values(point.unknowns) + self._offsets
        return self._conditions.defects(values, multipliers)

    def factorise(self, compliances: Array, pressure: float) -> None:
        vars(self).pop("_newton", None)  # It may be large.
        compliances = (compliances + self._conditions.give) * self.stiffness
        try:
            self._newton = NewtonSystem(self._rows, compliances, pressure, self._kept)
        except np.linalg.LinAlgError:
            raise Unsettled from None

    def step(self, point: Point, multipliers: Array, defects: Array) -> tuple[Point, Array]:
        if self._gradient_at is None or self._gradient_at[0] is not point:
            self._gradient_at = point, *stationarity(self._stretches, *point)
        _, gradient, gaps = self._gradient_at
        gradient = gradient + self._slope + self._rows.forces(multipliers * self._lengths)
        *step, change = self._newton.solve(gradient, gaps + self._gaps, defects / self._lengths)
        return Point(*step), change / self._lengths

    def foreseen(self, point: Point, active: Array) -> Array | None:
        """DAQP takes no absolute values, and crawls where the cost has no curvature."""
        stretches, lengths = self._stretches, self._lengths
        if len(stretches) > 1 or np.isfinite(self.most).any() or self._is_economic:
            return None
        gradient = stationarity(stretches, *point)[0] + self._slope
        defects, give = (
            self.defects(point, 0 * lengths) / lengths,
            self._conditions.give * self.stiffness,
        )
        return foreseen(self._rows, gradient, defects, give, np.isinf(self.least), active)

    def moved(self, point: Point, step: Point, length: float) -> Point:
        return Point(*(old + length * new for old, new in zip(point, step, strict=True)))

    def is_stationary(self, point: Point, multipliers: Array) -> bool:
        return True


def _row_matrix(
    stretches: list[Stretch],
    width: int,
    conditions: Conditions,
    entries: Entries,
    dense: list[tuple[int, Array, Array]],
) -> tuple[RowMatrix, Array]:
    """With rows of length one, counting what they yield; and the lengths that they had."""
    count, (rows, columns, values) = len(conditions.bounds), entries
    homes = np.searchsorted([stretch.first for stretch in stretches], columns, side="right") - 1
    spans, is_dense = (
        np.repeat([[len(stretches)], [-1]], count, axis=1),
        np.zeros(count, dtype=bool),
    )
    np.minimum.at(spans[0], rows, homes)
    np.maximum.at(spans[1], rows, homes)
    for number, names, _ in dense:
        spans[:, names] = np.minimum(spans[0, names], number), np.maximum(spans[1, names], number)
        is_dense[names] = True
    sizes = np.bincount(rows, minlength=count)
    is_dense |= (spans[0] < spans[1]) | (sizes > LONG_ROW * width)
    squares, matrices = conditions.give + conditions.shared, []
    squares += np.bincount(rows, values**2 * ~is_dense[rows], count)
    for number, stretch in enumerate(stretches):
        names = np.flatnonzero(is_dense & (spans[0] <= number) & (spans[1] >= number))
        matrix = np.zeros((len(names), len(stretch.hessian)))
        for home, lines, block in dense:
            if home == number:
                matrix[np.searchsorted(names, lines)] = block
        used = (homes == number) & is_dense[rows]
        matrix[np.searchsorted(names, rows[used]), columns[used] - stretch.first] += values[used]
        squares[names] += np.einsum("ij,ij->i", matrix, matrix)
        matrices.append((names, matrix))
    lengths = np.sqrt(np.where(squares > 0, squares, conditions.softness))
    values, is_single, others = values / lengths[rows], (sizes == 1) & ~is_dense, []
    is_short = ~(is_single | is_dense)[rows]
    for number, (stretch, (names, matrix)) in enumerate(zip(stretches, matrices, strict=True)):
        used, short = is_short & (homes == number), None
        lines, places = np.unique(rows[used], return_inverse=True)
        if len(lines):
            shape = len(lines), len(stretch.hessian)
            short = sparse.csr_array((values[used], (places, columns[used] - stretch.first)), shape)
        others.append(StretchRows(lines, short, names, matrix / lengths[names, None]))
    used = is_single[rows]
    singles, slacks = Singles(rows[used], columns[used], values[used]), np.sqrt(conditions.shared)
    return RowMatrix(
        stretches, singles, others, spans, conditions.groups, slacks / lengths
    ), lengths
