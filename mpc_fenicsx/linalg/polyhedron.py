"""The shortest vector in a polyhedron, by the dual active set method of Goldfarb and Idnani.

SciPy's NNLS solves the same problem, but fails on nearly parallel rows in its versions 1.12 to
1.15, has one tolerance for all rows, and cannot go on once rows are added.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from mpc_fenicsx.parallel import Array

ROUND_OFF = 1e-14  # In the product of a row with a vector, relative to the sizes of its terms.
DEPENDENT = 1e-13  # A row of length one that is this close to the span of others is in it.
CLEARLY_INDEPENDENT = 1e-7  # Nearer rows are no part of a first guess, whose forces must be right.
CHANGES_PER_ROW = 20  # Each row enters about once. More is a cycle, which only round-off can cause.


class Polyhedron:
    """Computes the shortest `x` with rows @ x <= room, and again after more rows were added."""

    def __init__(self, width: int) -> None:
        self.x, self._rows = np.zeros(width), np.zeros((0, width))
        self._room, self._lengths = np.zeros((2, 0))
        # The active rows, their multipliers, and the QR factors of their transpose.
        self._active: list[int] = []
        self._forces, self._triangle = np.zeros(0), np.zeros((0, 0))
        self._store = np.zeros((width, 0), order="F")

    @property
    def _orthogonal(self) -> Array:
        return self._store[:, : len(self._active)]

    def add(self, rows: Array, room: Array, likely: Array) -> None:
        """`likely` marks the rows that are expected to be active. It only saves time."""
        lengths = np.linalg.norm(rows, axis=1)
        self._rows = np.vstack([self._rows, rows / lengths[:, None]])
        self._room = np.append(self._room, room / lengths)
        self._lengths = np.append(self._lengths, lengths)
        if len(self._room) == len(room) and likely.any():
            self._start_with(np.flatnonzero(likely))
        open_rows = np.full(len(self._room), True)
        for _ in range(CHANGES_PER_ROW * len(self._room)):
            worst = self._most_violated(open_rows)
            if worst is None:
                self.x, forces = self._on_active_rows(self._room[self._active])
                self._forces = np.maximum(forces, 0)
                return
            open_rows[worst] = self._enter(worst)
        raise np.linalg.LinAlgError("the active set did not settle")

    def _start_with(self, rows: Array) -> None:
        """Make those of the rows active that are independent, and that then push."""
        while len(rows):
            orthogonal, triangle = linalg.qr(
                self._rows[rows].T, mode="economic", check_finite=False
            )
            kept = np.pad(
                np.abs(np.diag(triangle)) > CLEARLY_INDEPENDENT, (0, len(rows) - len(triangle))
            )
            if kept.all():
                break
            rows = rows[kept]
        if not len(rows):
            return
        self._store, self._triangle = np.asfortranarray(orthogonal), np.asfortranarray(triangle)
        self._active = rows.tolist()
        while True:
            self.x, self._forces = self._on_active_rows(self._room[self._active])
            if self._forces.min(initial=0) >= 0:
                return
            self._drop(int(self._forces.argmin()))

    def _most_violated(self, open_rows: Array) -> int | None:
        excess = (self._rows @ self.x - self._room) * open_rows
        excess[self._active] = 0
        for rows in ([excess.argmax()], np.flatnonzero(excess > 0)):
            noise = np.abs(self._rows[rows]) @ np.abs(self.x) + np.abs(self._room[rows])
            clear = excess[rows] - ROUND_OFF * noise
            if clear.max(initial=0) > 0:
                return int(rows[clear.argmax()])
        return None

    def _enter(self, row: int) -> bool:
        """Move until the row holds, and drop those that let go. False if no move can meet it."""
        normal, force = self._rows[row], 0.0
        while True:
            inside = normal @ self._orthogonal
            outside = normal - self._orthogonal @ inside
            again = outside @ self._orthogonal
            inside, outside = inside + again, outside - self._orthogonal @ again
            distance, relief = float(np.sqrt(outside @ outside)), self._solve(inside)
            excess = normal @ self.x - self._room[row]
            full = max(excess, 0.0) / distance**2 if distance > DEPENDENT else np.inf
            relieved = np.flatnonzero(relief > DEPENDENT * np.abs(relief).max(initial=0))
            lengths = self._forces[relieved] / relief[relieved]
            length = min(full, lengths.min(initial=np.inf))
            if length == np.inf:
                return False
            if distance > DEPENDENT:
                self.x = self.x - length * outside
            self._forces, force = np.maximum(self._forces - length * relief, 0), force + length
            if length == full:
                self._append(row, force, outside / distance, np.append(inside, distance))
                return True
            self._drop(int(relieved[lengths.argmin()]))

    def _append(self, row: int, force: float, direction: Array, column: Array) -> None:
        count = len(column)
        triangle = np.zeros((count, count), order="F")
        triangle[:-1, :-1], triangle[:, -1] = self._triangle, column
        self._triangle, self._forces = triangle, np.append(self._forces, force)
        if count > self._store.shape[1]:
            self._store = np.asfortranarray(np.pad(self._store, [(0, 0), (0, count + 8)]))
        self._store[:, count - 1] = direction
        self._active.append(row)

    def _drop(self, place: int) -> None:
        orthogonal, triangle = linalg.qr_delete(
            self._orthogonal,
            self._triangle,
            place,
            which="col",
            overwrite_qr=True,
            check_finite=False,
        )
        del self._active[place]
        count = len(self._active)
        self._store[:, :count] = orthogonal[:, :count]
        self._triangle = np.asfortranarray(triangle[:count, :count])
        self._forces = np.delete(self._forces, place)

    def _solve(self, vector: Array, transposed: bool = False) -> Array:
        return lapack.dtrtrs(self._triangle, vector, trans=transposed)[0] if len(vector) else vector

    def _on_active_rows(self, values: Array) -> tuple[Array, Array]:
        coordinates = self._solve(values, transposed=True)
        return self._orthogonal @ coordinates, -self._solve(coordinates)

    def _for_all_rows(self, forces: Array) -> Array:
        multipliers = np.zeros(len(self._room))
        multipliers[self._active] = forces
        return multipliers / self._lengths

    @property
    def multipliers(self) -> Array:
        """One for each row, with x = -rowsᵀ multipliers."""
        return self._for_all_rows(self._forces)

    def shortest_with(self, values: Array) -> tuple[Array, Array]:
        """The shortest vector that gives these values in the active rows, and its multipliers."""
        x, forces = self._on_active_rows((values / self._lengths)[self._active])
        return x, self._for_all_rows(forces)
