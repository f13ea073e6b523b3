"""A system with limits, in given bases, as a condensed quadratic program on every rank."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from mpc_fenicsx.discretize.rows import Entries, Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.limited.conditions import Conditions
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.condensing import Condensed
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


class _ProjectedRows(NamedTuple):
    """Rows as offsets + matrix @ unknowns, with a sparse part and a dense one for each stretch."""

    entries: Entries
    dense: list[tuple[int, Array, Array]]  # The stretch, the rows, and their matrix.
    offsets: Array
    loads: Array | None  # On the state, at the stages of each point's interval.


class CondensedProgram:
    """The data and the rows of a condensed system. See `SystemProgram`.

    The state is `rest` plus a part in the basis. The vectors may grow later; the first count.
    """

    comm: MPI.Comm = MPI.COMM_SELF
    accuracy = ACCURACY

    def __init__(
        self,
        system: System,
        condensed: Condensed,
        bases: tuple[Basis, Basis],
        data: tuple[Array, Array, Array],
        rest: Tensor | None = None,
    ) -> None:
        """`data` are f with the initial state, q and r, each tested with its basis."""
        self._condensed, self._states = condensed, bases[0]
        self._bases, self._rest = (bases[0].vectors, bases[1].vectors), rest or system.zeros().y
        self._grid, self._model, self._frame = system.grid, condensed.model, condensed.model.frame
        self._is_economic = system.strokes is not None
        self._known: dict[Rows, _ProjectedRows] = {}
        self._kept: dict[int, tuple[bytes, Array]] = {}
        self._gradient_at: tuple[Point, Array, Array] | None = None
        f, q, self._r = data
        self._f, self._q = self._grid.by_interval(self._rotated(f)), self._rotated(q)
        self._free, zero = condensed.march(None, self._f)
        self._slope = condensed.gradient(*self._derivatives(self._free, zero, self._q, self._r))
        self._gaps = np.zeros(condensed.count)
        for stretch in condensed.stretches[1:]:
            before = self._grid.by_interval(self._free)[stretch.intervals.start - 1, -1]
            self._gaps[stretch.unknowns][: stretch.entering] = before / condensed.state_units
        self.origin = Point(np.zeros(condensed.count), np.zeros(condensed.count))

    def _rotated(self, rows: Array, back: bool = False) -> Array:
        frame = self._frame
        if frame.is_identity:
            return rows
        return rows @ frame.vectors.T if back else rows[:, : self._model.rank] @ frame.vectors

    def _derivatives(self, y: Array, u: Array, q: Array, r: Array) -> tuple[Array, Array]:
        model, weights = self._model, self._grid.weights[:, None]
        by_state = model.Q.apply(y) + model.S.apply(u) - q
        return weights * by_state, weights * (model.S.apply(y, True) + model.R.apply(u) - r)

    def _projected(self, rows: Rows) -> _ProjectedRows:
        condensed, (states, controls), grid = self._condensed, self._bases, self._grid
        entries, dense, offsets, loads = rows.actuators, [], np.zeros(rows.count), None
        if rows.field is not None:
            gradients = rows.field.in_basis(controls)[:, : self._model.width]
            entries = Entries.at(rows.field.points, gradients, rows.field.rows)
        elif len(entries.rows):
            scales = controls.layout.components.sums(controls.array).diagonal()
            entries = entries._replace(
                values=entries.values * scales[entries.columns % len(scales)]
            )
        values = entries.values * condensed.units[entries.columns]
        keys, places = np.unique(
            entries.rows * condensed.count + condensed.owners[entries.columns], return_inverse=True
        )
        sums, sizes = np.bincount(places, values), np.bincount(places, np.abs(values))
        used = np.abs(sums) > NO_EFFECT * sizes
        entries = Entries(*np.divmod(keys[used], condensed.count), sums[used])
        if rows.state is not None:
            (intervals, weights), lines = rows.state.points, rows.state.rows
            gradients = self._rotated(rows.state.in_basis(states))
            loads = (weights @ grid.scheme.ends)[:, :, None] * gradients[:, None]
            free = np.einsum("psr,psr->p", loads, grid.by_interval(self._free)[intervals])
            offsets += np.bincount(lines, free)
            if not self._rest.is_zero:
                offsets += rows.state.values(self._rest.in_time(grid.at_ends, grid.count))
            for number, stretch in enumerate(condensed.stretches):
                inside = (intervals >= stretch.intervals.start) & (
                    intervals < stretch.intervals.stop
                )
                if inside.any():
                    matrix = condensed.pulled_back(stretch, intervals[inside], loads[inside])
                    if rows.count < len(lines):
                        matrix = matrix.sum(axis=0, keepdims=True)
                    dense.append((number, lines[inside][: len(matrix)], matrix))
        return _ProjectedRows(entries, dense, offsets, loads)

    def impose(self, conditions: Conditions) -> None:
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
            self._condensed, conditions, Entries.joined(entries), dense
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
            self._gradient_at = point, *stationarity(self._condensed.stretches, *point)
        _, gradient, gaps = self._gradient_at
        gradient = gradient + self._slope + self._rows.forces(multipliers * self._lengths)
        *step, change = self._newton.solve(gradient, gaps + self._gaps, defects / self._lengths)
        return Point(*step), change / self._lengths

    def foreseen(self, point: Point, active: Array) -> Array | None:
        """DAQP takes no absolute values, and crawls where the cost has no curvature."""
        stretches, lengths = self._condensed.stretches, self._lengths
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

    def fields(self, point: Point) -> tuple[Tensor, Tensor]:
        y, u = self._condensed.march(point.unknowns, self._f)
        self._latest = point, y, u
        state = self._states.field(self._rotated(y, back=True))
        if not self._rest.is_zero:
            state = Tensor.of(state.layout, (state + self._rest).dense())
        return state, Tensor.spanned(self._bases[1], u)

    def adjoint(self, point: Point, multipliers: Array) -> Tensor:
        """At the point whose `fields` were the last to be asked for."""
        latest, y, u = self._latest
        assert latest is point
        return self._adjoint(self._derivatives(y, u, self._q, self._r)[0], point, multipliers)

    def _adjoint(self, by_state: Array, point: Point, multipliers: Array) -> Tensor:
        conditions, stretches = self._conditions, self._condensed.stretches
        for part, values in zip(conditions.parts, conditions.split(multipliers), strict=True):
            rows = part.family
            if isinstance(rows, Rows) and rows.state is not None and values.any():
                forces = part.by_row(part.signs * values)[rows.state.rows]
                used, loads = np.flatnonzero(forces), self._known[rows].loads
                assert loads is not None
                intervals = rows.state.points.intervals[used]
                np.add.at(
                    self._grid.by_interval(by_state),
                    intervals,
                    forces[used, None, None] * loads[used],
                )
        costates = [point.costates[s.unknowns.stop :][: len(s.transition)] for s in stretches]
        adjoint = self._condensed.adjoint(by_state, costates)
        return Tensor.spanned(self._bases[0], self._rotated(adjoint, back=True))

    def response(self, q: Array, r: Array) -> tuple[Tensor, Tensor, Tensor]:
        """The change of the optimum for a change of the data, if the active rows stay."""
        condensed, q, zero = self._condensed, self._rotated(q), self.origin.unknowns
        weights = self._grid.weights[:, None]
        slope = condensed.gradient(-weights * q, -weights * r)
        unknowns, costates, change = self._newton.solve(slope, zero, 0 * self._lengths)
        y, u = condensed.march(unknowns, None)
        by_state = self._derivatives(y, u, q, r)[0]
        return (
            Tensor.spanned(self._bases[0], self._rotated(y, back=True)),
            Tensor.spanned(self._bases[1], u),
            self._adjoint(by_state, Point(unknowns, costates), change / self._lengths),
        )


def _row_matrix(
    condensed: Condensed,
    conditions: Conditions,
    entries: Entries,
    dense: list[tuple[int, Array, Array]],
) -> tuple[RowMatrix, Array]:
    """With rows of length one, counting what they yield; and the lengths that they had."""
    stretches, count, (rows, columns, values) = condensed.stretches, len(conditions.bounds), entries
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
    is_dense |= (spans[0] < spans[1]) | (sizes > LONG_ROW * condensed.model.width)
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
