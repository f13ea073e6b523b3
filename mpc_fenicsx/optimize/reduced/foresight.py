"""The active set of a condensed program, by DAQP's dual method on the loose controls.

Where neighbouring nodes take turns at a bound, Newton's method cycles, and a method that changes
one row at a time does not. Its answer is only a guess, which Newton's method then checks.
"""

import daqp
import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.optimize.reduced.stretch_system import RowMatrix
from mpc_fenicsx.parallel import Array

MOST_RELEASES = 8  # Each frees all controls that their bounds pull, and few rounds find more.
# A change of the active set costs about rows times unknowns. The central path is the quicker if
# there are more rows, or more changes, than so many for each unknown.
ROWS_PER_UNKNOWN, CHANGES_PER_UNKNOWN = 40, 6
TOLERANCE = 1e-10  # Of the largest defect or force.
INEQUALITY, WARM, EQUATION = 0, 1, 5  # DAQP's codes.


def foreseen(
    rows: RowMatrix,
    gradient: Array,
    defects: Array,
    give: Array,
    is_equation: Array,
    active: Array,
) -> Array | None:
    """From a point that meets the `active` rows, and the cost's gradient there; None if it fails.

    The program must have one stretch. `defects` are those without what the rows yield.
    """
    (stretch,), (others,), singles = rows.stretches, rows.others, rows.singles
    holding = np.flatnonzero(active[singles.rows] & (give[singles.rows] == 0))
    pinned = np.full(len(gradient), False)
    pinned[singles.unknowns[holding]] = True
    unit, active = np.abs(gradient).max() or 1.0, active.copy()
    for _ in range(MOST_RELEASES):
        loose = np.flatnonzero(~pinned)
        free = ~pinned[singles.unknowns]
        names = np.concatenate([singles.rows[free], others.sparse_rows, others.dense_rows])
        if len(names) > ROWS_PER_UNKNOWN * max(len(loose), ROWS_PER_UNKNOWN):
            return None
        matrix = np.zeros((len(names), len(loose)))
        matrix[np.arange(free.sum()), np.searchsorted(loose, singles.unknowns[free])] = (
            singles.factors[free]
        )
        if len(others.sparse_rows):
            matrix[free.sum() :][: len(others.sparse_rows)] = others.sparse[:, loose].toarray()
        matrix[len(names) - len(others.dense_rows) :] = others.dense[:, loose]
        found = _loose_optimum(
            stretch.hessian[loose[:, None], loose],
            gradient[loose],
            matrix,
            _slacks(rows.groups[names], np.hypot(rows.slacks[names], np.sqrt(give[names]))),
            -defects[names],
            np.where(is_equation[names], EQUATION, np.where(active[names], WARM, INEQUALITY)),
        )
        if found is None:
            return None
        step, multipliers = np.zeros(len(gradient)), np.zeros(len(defects))
        step[loose], multipliers[names] = found[0][: len(loose)], found[1]
        active[names] = is_equation[names] | (multipliers[names] > 0)
        pulls = gradient + stretch.hessian @ step + rows.forces(multipliers)
        places, lines = singles.unknowns[holding], singles.rows[holding]
        stays = is_equation[lines] | (pulls[places] * singles.factors[holding] <= TOLERANCE * unit)
        released = pinned.copy()
        released[places[stays]] = False
        if not released.any():
            break
        active[lines[released[places]]] = False
        pinned &= ~released
    return active


def _slacks(groups: Array, factors: Array) -> Array:
    """A column for each group, and for each row that yields by itself."""
    yielding = np.flatnonzero(factors)
    keys = np.where(groups[yielding] < 0, -1 - yielding, groups[yielding])
    distinct, columns = np.unique(keys, return_inverse=True)
    matrix = np.zeros((len(groups), len(distinct)))
    matrix[yielding, columns] = -factors[yielding]
    return matrix


def _loose_optimum(
    hessian: Array, gradient: Array, matrix: Array, slacks: Array, room: Array, senses: Array
) -> tuple[Array, Array] | None:
    """The step and the multipliers. LAPACK factorises far faster than DAQP, which gets the rest."""
    if not len(hessian):
        hessian, gradient, matrix = np.ones((1, 1)), np.zeros(1), np.zeros((len(matrix), 1))
    root, failure = lapack.dpotrf(hessian.T, lower=True, overwrite_a=True)
    if failure:
        return None
    solved = lapack.dtrtrs(root, np.vstack([gradient, matrix]).T, lower=True, overwrite_b=True)[0].T
    centre, matrix = -solved[0], np.hstack([solved[1:], slacks])
    lengths = np.linalg.norm(matrix, axis=1)
    used, forces = lengths > 0, np.zeros(len(room))
    room = (room - solved[1:] @ centre)[used] / lengths[used]
    unit = np.abs(room[(room < 0) | (senses[used] == EQUATION)]).max(initial=0)
    if unit:
        count, senses = matrix.shape[1], senses[used].astype(np.intc)
        shift, _, status, info = daqp.solve(
            np.eye(count),
            np.zeros(count),
            matrix[used] / lengths[used, None],
            room / unit,
            np.where(senses == EQUATION, room / unit, -np.inf),
            senses,
            primal_tol=TOLERANCE,
            iter_limit=CHANGES_PER_UNKNOWN * count + len(room),
        )
        if status < 0:
            return None
        centre, forces[used] = (
            centre + unit * shift[: len(centre)],
            unit * info["lam"] / lengths[used],
        )
    return lapack.dtrtrs(root, centre, lower=True, trans=1)[0], forces
