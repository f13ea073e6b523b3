"""The Newton system of a condensed program, stretch by stretch.

A bound that holds takes its control out of the system, so a step costs the cube of the loose
controls alone. Of the other rows, those that yield are added to the Hessian. The stiff ones stay
equations, or they would drown it in round-off.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from mpc_fenicsx.linalg.staircase import Staircase
from mpc_fenicsx.optimize.reduced.condensing import Stretch
from mpc_fenicsx.parallel import Array

# Compliances, for rows of length one and a Hessian whose diagonal is one: the least, which lets
# rows repeat each other; that which fixes a control; and that below which a row is an equation.
LEAST_COMPLIANCE, FIXING, STIFF = 1e-12, 1e-11, 1e-5
REGULAR = 1e-14  # Added to a diagonal, so that round-off leaves no pivot of zero.
CANCELLED = 1e-15  # A sum that is this small beside its terms is zero.


class Singles(NamedTuple):
    """The rows that read one unknown, with a factor."""

    rows: Array
    unknowns: Array
    factors: Array


class StretchRows(NamedTuple):
    """The other rows that read a stretch. Only dense ones may read other stretches too."""

    sparse_rows: Array
    sparse: Any
    dense_rows: Array
    dense: Array

    def add_values(self, unknowns: Array, values: Array) -> None:
        if len(self.sparse_rows):
            values[self.sparse_rows] += self.sparse @ unknowns
        values[self.dense_rows] += self.dense @ unknowns

    def forces(self, multipliers: Array) -> Array:
        forces = multipliers[self.dense_rows] @ self.dense
        if len(self.sparse_rows):
            forces += np.bincount(
                self.sparse.indices,
                self.sparse.data
                * np.repeat(multipliers[self.sparse_rows], np.diff(self.sparse.indptr)),
                len(forces),
            )
        return forces


class RowMatrix(NamedTuple):
    """All rows of a condensed program. A row in a group has the factor `slacks` on its slack."""

    stretches: list[Stretch]
    singles: Singles
    others: list[StretchRows]
    spans: Array  # The first and the last stretch that each row reads.
    groups: Array
    slacks: Array

    def values(self, unknowns: Array) -> Array:
        values = np.zeros(len(self.groups))
        values[self.singles.rows] = self.singles.factors * unknowns[self.singles.unknowns]
        for stretch, rows in zip(self.stretches, self.others, strict=True):
            rows.add_values(unknowns[stretch.unknowns], values)
        return values

    def dense(self, chosen: Array) -> Array:
        """The rows of a mask, for a program of one stretch."""
        (rows,), singles, places = self.others, self.singles, np.cumsum(chosen) - 1
        matrix, used = np.zeros((chosen.sum(), rows.dense.shape[1])), chosen[singles.rows]
        matrix[places[singles.rows[used]], singles.unknowns[used]] = singles.factors[used]
        if (used := chosen[rows.sparse_rows]).any():
            matrix[places[rows.sparse_rows[used]]] = rows.sparse[np.flatnonzero(used)].toarray()
        used = chosen[rows.dense_rows]
        matrix[places[rows.dense_rows[used]]] = rows.dense[used]
        return matrix

    def forces(self, multipliers: Array) -> Array:
        forces = np.concatenate([rows.forces(multipliers) for rows in self.others])
        rows, unknowns, factors = self.singles
        return forces + np.bincount(unknowns, factors * multipliers[rows], len(forces))


def stationarity(stretches: list[Stretch], unknowns: Array, costates: Array) -> tuple[Array, Array]:
    """The linear parts of the Lagrangian's gradient and of the gaps between the stretches.

    A gap and its costate stand where the later stretch has its state.
    """
    gradient, gaps = -costates, np.zeros(len(unknowns))
    for stretch in stretches:
        own, rank = stretch.unknowns, len(stretch.transition)
        gradient[own] += blas.dsymv(1.0, stretch.hessian.T, unknowns[own])
        if rank:
            later = slice(own.stop, own.stop + rank)
            gradient[own] += costates[later] @ stretch.transition
            gaps[later] = stretch.transition @ unknowns[own] - unknowns[later]
    return gradient, gaps


class _Columns(NamedTuple):
    """Where a stretch's unknowns lie in its block: costates, partial sums, states, and so on."""

    entering: int  # The state's coordinates, and the sums of rows that began earlier.
    leaving: int
    loose: Array
    slacks: int
    stiff: Array
    open_rows: Array  # Those whose sums the next stretch takes up.


class NewtonSystem:
    """Solves for the changes of the unknowns, the costates and the multipliers.

    `pressure` is that of `Program`. `kept` holds the Hessians of the loose controls from one
    system to the next.
    """

    def __init__(
        self,
        rows: RowMatrix,
        compliances: Array,
        pressure: float,
        kept: dict[int, tuple[bytes, Array]],
    ) -> None:
        self._rows, self._kept = rows, kept
        least = np.full(len(compliances), max(LEAST_COMPLIANCE / pressure, REGULAR))
        least[rows.singles.rows] = LEAST_COMPLIANCE / pressure
        self._compliances = compliances = compliances + least
        weights, singles = 1 / compliances, rows.singles
        self._single_weights = weights[singles.rows] * singles.factors
        count = rows.stretches[-1].unknowns.stop
        self._diagonal = np.bincount(
            singles.unknowns, self._single_weights * singles.factors, count
        )
        self._fixed = self._diagonal > pressure / FIXING
        self._stiff = (compliances < STIFF) | ((rows.spans[0] < rows.spans[1]) & (weights > 0))
        self._stiff[singles.rows] = False
        self._weights = np.where(self._stiff, 0.0, weights)
        self._weights[singles.rows] = 0
        self._columns: list[_Columns] = []
        self._groups: list[Array] = []
        self._factors = Staircase(self._block(number) for number in range(len(rows.stretches)))

    def _loose_hessian(self, number: int, loose: Array) -> Array:
        hessian = self._rows.stretches[number].hessian
        if len(loose) == len(hessian):
            return hessian
        if self._kept.get(number, (None,))[0] != loose.tobytes():
            self._kept.pop(number, None)
            self._kept[number] = loose.tobytes(), hessian[loose[:, None], loose]
        return self._kept[number][1]

    def _block(self, number: int) -> tuple[Array, int]:
        """The columns are: costates, sums, loose unknowns, slacks, multipliers, and the next's."""
        all_rows, stretch, rows = (
            self._rows,
            self._rows.stretches[number],
            self._rows.others[number],
        )
        loose = np.flatnonzero(~self._fixed[stretch.unknowns])
        used = np.flatnonzero(np.isfinite(self._compliances[rows.dense_rows]))
        names, dense = rows.dense_rows[used], rows.dense[used][:, loose]
        groups = all_rows.groups[names]
        distinct, grouped = np.unique(groups[groups >= 0]), np.flatnonzero(groups >= 0)
        # Sums that enter stand first, so that they lie beside the state.
        before = self._columns[-1].open_rows if number else names[:0]
        sums, count = len(before), len(before) + len(loose) + len(distinct)
        wide = np.zeros((len(names), count))
        wide[np.searchsorted(names, before), np.arange(sums)] = 1
        wide[:, sums : sums + len(loose)] = dense
        places = sums + len(loose) + np.searchsorted(distinct, groups[grouped])
        wide[grouped, places] = -all_rows.slacks[names[grouped]]
        is_open = all_rows.spans[1, names] > number
        is_stiff = self._stiff[names] & ~is_open
        stiff, equations = names[is_stiff], wide[is_stiff]
        soft = None
        if len(rows.sparse_rows):
            short, chosen = rows.sparse[:, loose], np.flatnonzero(self._stiff[rows.sparse_rows])
            added = np.pad(short[chosen].toarray(), [(0, 0), (sums, len(distinct))])
            stiff, equations = (
                np.append(stiff, rows.sparse_rows[chosen]),
                np.vstack([equations, added]),
            )
            soft = (
                short.T @ sparse.csr_array(short * self._weights[rows.sparse_rows, None])
            ).tocoo()
        onward = np.zeros((is_open.sum() + len(stretch.transition), count))
        onward[: is_open.sum()] = wide[is_open]
        onward[is_open.sum() :, sums : sums + len(loose)] = stretch.transition[:, loose]
        entering, leaving, inner = sums + stretch.entering, len(onward), count + len(stiff)
        matrix = np.zeros((inner + leaving, entering + inner + 2 * leaving), order="F")
        square, own = matrix[:inner, entering : entering + inner], slice(sums, sums + len(loose))
        square[own, own] = self._loose_hessian(number, loose).T
        if soft is not None:
            square[sums + soft.row, sums + soft.col] += soft.data
        yielding = np.flatnonzero(self._weights[names])
        if len(yielding):
            scaled = wide[yielding] * np.sqrt(self._weights[names[yielding], None])
            square[:count, :count] += (scaled.T @ scaled).T
        square[count:, :count], square[:count, count:] = equations, equations.T
        diagonal = self._diagonal[stretch.unknowns][loose] + REGULAR
        square[np.diag_indices(inner)] += np.concatenate(
            [np.zeros(sums), diagonal, np.ones(len(distinct)), -self._compliances[stiff]]
        )
        if entering or leaving:
            matrix[:entering, :entering] = -np.eye(entering)
            matrix[:count, entering + inner : entering + inner + leaving] = onward.T
            matrix[inner:, entering : entering + count] = onward
            matrix[inner:, entering + inner + leaving :] = -np.eye(leaving)
        self._groups.append(distinct)
        self._columns.append(
            _Columns(entering, leaving, loose, len(distinct), stiff, names[is_open])
        )
        return matrix, entering + inner

    def solve(self, gradient: Array, gaps: Array, defects: Array) -> tuple[Array, Array, Array]:
        """The changes that make all three vanish, the last but for what the rows yield."""
        rows, singles, fixed = self._rows, self._rows.singles, self._fixed
        pulls = np.bincount(
            singles.unknowns, self._single_weights * defects[singles.rows], len(fixed)
        )
        jump = np.where(fixed, -pulls / np.where(fixed, self._diagonal, 1.0), 0.0)
        if jump.any():
            more, wider = stationarity(rows.stretches, jump, 0 * jump)
            moved = defects + rows.values(jump)
            gradient, gaps = gradient + more, gaps + wider
            defects = moved * (np.abs(moved) > CANCELLED * np.abs(defects))
        forces = self._weights * defects
        forces[singles.rows] = self._single_weights / singles.factors * defects[singles.rows]
        step, costates, change, slacks = self._loose_step(gradient, gaps, defects, forces)
        change += forces + self._weights * (rows.values(step) - slacks)
        change[singles.rows] += self._single_weights * step[singles.unknowns]
        if fixed.any():
            left = gradient + stationarity(rows.stretches, step, costates)[0] + rows.forces(change)
            creep = np.where(fixed, -left / np.where(fixed, self._diagonal, 1.0), 0.0)
            change[singles.rows] += self._single_weights * creep[singles.unknowns]
        return step + jump, costates, change

    def _loose_step(
        self, gradient: Array, gaps: Array, defects: Array, forces: Array
    ) -> tuple[Array, Array, Array, Array]:
        """With the stiff rows' multipliers, and how far each row's slack moves."""
        rows, loads = self._rows, []
        gradient = gradient + rows.forces(forces)
        by_group = np.bincount(rows.groups + 1, rows.slacks * forces)
        for stretch, columns, groups in zip(
            rows.stretches, self._columns, self._groups, strict=True
        ):
            later = stretch.unknowns.stop
            parts = (
                np.zeros(columns.entering - stretch.entering),
                -gradient[stretch.unknowns][columns.loose],
                by_group[groups + 1],
                -defects[columns.stiff],
                np.zeros(len(columns.open_rows)),
                -gaps[later : later + len(stretch.transition)],
            )
            loads.append(np.concatenate(parts))
        step, costates, change, slacks = (
            0 * gradient,
            0 * gradient,
            0 * defects,
            np.zeros(len(by_group)),
        )
        for stretch, columns, groups, found in zip(
            rows.stretches, self._columns, self._groups, self._factors.solve(loads), strict=True
        ):
            sums = columns.entering - stretch.entering
            costates[stretch.unknowns][: stretch.entering] = found[sums : columns.entering]
            found = found[columns.entering + sums :]
            step[stretch.first + columns.loose] = found[: len(columns.loose)]
            found = found[len(columns.loose) :]
            slacks[groups + 1], change[columns.stiff] = found[: len(groups)], found[len(groups) :]
        return step, costates, change, rows.slacks * slacks[rows.groups + 1]
