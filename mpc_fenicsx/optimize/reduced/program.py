"""A system with limits, in given bases, as a condensed quadratic program on every rank."""

import numpy as np

from mpc_fenicsx.discretize.rows import Entries, Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.condensing import Condensed
from mpc_fenicsx.optimize.reduced.stretch_program import Point, ProjectedRows, StretchProgram
from mpc_fenicsx.parallel import Array


class CondensedProgram(StretchProgram):
    """The data and the rows of a condensed system. See `SystemProgram`.

    The state is `rest` plus a part in the basis. The vectors may grow later; the first count.
    """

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
        f, q, self._r = data
        self._f, self._q = self._grid.by_interval(self._rotated(f)), self._rotated(q)
        self._free, zero = condensed.march(None, self._f)
        slope = condensed.gradient(*self._derivatives(self._free, zero, self._q, self._r))
        super().__init__(system, condensed.stretches, self._model.width, slope)
        for stretch in condensed.stretches[1:]:
            before = self._grid.by_interval(self._free)[stretch.intervals.start - 1, -1]
            self._gaps[stretch.unknowns][: stretch.entering] = before / condensed.state_units

    def _rotated(self, rows: Array, back: bool = False) -> Array:
        frame = self._frame
        rows = rows[:, : self._model.rank]
        if frame.is_identity:
            return rows
        return rows @ (frame.vectors.T if back else frame.vectors)

    def _derivatives(self, y: Array, u: Array, q: Array, r: Array) -> tuple[Array, Array]:
        model, weights = self._model, self._grid.weights[:, None]
        by_state = model.Q.apply(y) + model.S.apply(u) - q
        return weights * by_state, weights * (model.S.apply(y, True) + model.R.apply(u) - r)

    def _projected(self, rows: Rows) -> ProjectedRows:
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
        entries = self._by_unknown(entries)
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
        return ProjectedRows(entries, dense, offsets, loads)

    def fields(self, point: Point) -> tuple[Tensor, Tensor]:
        y, u = self._condensed.march(point.unknowns, self._f)
        self._latest = point, y, u
        state = self._states.field(self._rotated(y, back=True)) + self._rest
        if state.full is not None and state.parts:  # Summed once, and not by each that reads it.
            state = Tensor.of(state.layout, state.dense())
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
