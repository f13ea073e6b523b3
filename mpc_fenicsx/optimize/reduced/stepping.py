"""The projected state equation on one interval, solved for the unknowns that it fixes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.components import balancing_units
from mpc_fenicsx.optimize.common.solution import Breakdown
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import Frame
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid, Scheme

MOST_GROWTH = 300.0  # A step that amplifies more than this counts as nearly singular.
SPARSE_RANK = 50  # Above this, products with a diagonal map are faster in sparse form.
SINGULAR = 1e-14  # A pivot of rows that are scaled to length one.


class StepMap(NamedTuple):
    """All w = (y, u at each stage) that meet the equations: carried x + forced τf + null v.

    x is the state before the interval, followed by the control if that is held on.
    """

    carried: Any
    forced: Any
    null: Array
    transposed: Any  # Of `carried`, which is slow to make anew if that is sparse.

    def carry_back(self, rows: Array) -> Array:
        return (self.transposed @ rows.T).T


def step_map(
    scheme: Scheme, step: float, A: Array, B: Array, held: list[int], labels: Array, M: Array | None
) -> StepMap:
    """A, B and M are given at each stage; A as its eigenvalues if it is diagonal, M unless it is 1.

    The control of each stage in `held` equals that of the stage before. `labels` are the
    components of the coordinates.
    """
    size, rank, count = B.shape
    width = rank + count
    inputs: Array = np.zeros((size, rank, size, count))
    inputs[np.arange(size), :, np.arange(size)] = step * B
    inputs = inputs.reshape(size * rank, -1)
    # The controls at the stages, from the one before and from those that are free.
    sources = np.maximum.accumulate([0 if s in held else s + 1 for s in range(size)])
    copies = np.kron(np.eye(size + 1)[sources][:, np.unique(sources)], np.eye(count))
    old, new = np.hsplit(copies, [count * (0 in held)])
    is_state = np.arange(size * width) % width < rank

    def joined(y: Array, u: Array | float) -> Array:
        rows = np.empty((size * width, y.shape[1]))
        rows[is_state], rows[~is_state] = y, u
        return rows

    inverse = _inverse(scheme, step, A, labels, M)
    if inverse is None:
        pushes = np.hstack([inflow_of(scheme, np.eye(rank) if M is None else M), inputs @ old])
        right, null = _right_inverse(_matrix(scheme, step, A, M), -inputs @ new, labels, step)
        forced, null = (joined(m[: size * rank], new @ m[size * rank :]) for m in (right, null))
        carried = forced @ pushes
        carried[~is_state, rank:] += old
        return StepMap(carried, forced, null, carried.T)
    if M is None:
        by_state = np.einsum("isr,s->ir", inverse.reshape(-1, size, rank), scheme.inflow)
    else:
        by_state = inverse @ inflow_of(scheme, M)
    by_control = inverse @ inputs
    carried = np.hstack([joined(by_state, 0.0), joined(by_control @ old, old)])
    kind = _sparse if A.ndim == 2 and rank > SPARSE_RANK else np.asarray
    carried, null = kind(carried), joined(by_control @ new, new)
    return StepMap(carried, kind(joined(inverse, 0.0)), null, carried.T)


def _sparse(matrix: Array) -> Any:
    places = np.flatnonzero(matrix != 0)
    starts = np.searchsorted(places, np.arange(len(matrix) + 1) * matrix.shape[1])
    return sparse.csr_array(
        (matrix.ravel()[places], places % matrix.shape[1], starts), matrix.shape
    )


def inflow_of(scheme: Scheme, M: Array) -> Array:
    """What the state before an interval gives to the equations of its stages."""
    return (scheme.inflow[:, None, None] * M).reshape(-1, M.shape[-1])


def _matrix(scheme: Scheme, step: float, A: Array, M: Array | None) -> Array:
    size, rank = A.shape[:2]
    matrix = np.zeros((size, rank, size, rank))
    for stage, block in enumerate(A):
        matrix[stage, :, stage] = step * (np.diag(block) if A.ndim == 2 else block)
    if M is None:
        matrix[:, np.arange(rank), :, np.arange(rank)] += scheme.derivative
    else:
        matrix += scheme.derivative[:, None, :, None] * M[:, :, None]
    return matrix.reshape(size * rank, -1)


def _balanced(matrix: Array, labels: Array) -> tuple[Array, Array]:
    """diag(units)⁻¹ matrix diag(units), and those units. The labels repeat for each stage."""
    if not labels.any():
        return matrix, np.ones(len(matrix))
    labels = np.resize(labels, len(matrix))
    members = np.eye(labels.max() + 1)[labels]
    units = balancing_units(members.T @ np.abs(matrix) @ members)[labels]
    return matrix * units / units[:, None], units


def step_inverse(scheme: Scheme, step: float, A: Array, labels: Array, M: Array | None) -> Array:
    """Of one interval's equations; for eigenvalues A, in shape (stages, stages, modes)."""
    if A.ndim == 2:
        blocks = scheme.derivative + step * A.T[:, :, None] * np.eye(scheme.size)
        return np.ascontiguousarray(np.linalg.inv(blocks).transpose(1, 2, 0))
    matrix, units = _balanced(_matrix(scheme, step, A, M), labels)
    return np.linalg.inv(matrix) * units[:, None] / units


def _inverse(scheme: Scheme, step: float, A: Array, labels: Array, M: Array | None) -> Array | None:
    size, rank = A.shape[:2]
    try:
        inverse = step_inverse(scheme, step, A, labels, M)
    except np.linalg.LinAlgError:
        return None
    if A.ndim == 2:
        blocks, inverse = inverse, np.zeros((size, rank, size, rank))
        inverse[:, np.arange(rank), :, np.arange(rank)] = blocks.transpose(2, 0, 1)
    inverse = inverse.reshape(size * rank, -1)
    # The other entries depend on the components' units.
    gains = np.diag(inverse)
    if M is not None:
        gains = np.einsum("srsq,sqr->sr", inverse.reshape(size, rank, size, rank), M)
    return inverse if np.abs(gains).max() < MOST_GROWTH else None


def _right_inverse(square: Array, inputs: Array, labels: Array, step: float) -> tuple[Array, Array]:
    """Of [square, inputs], with its null space.

    The control keeps the rank full where M + τA is singular.
    """
    square, units = _balanced(square, labels)
    inputs = inputs / units[:, None]
    strengths = np.linalg.norm(inputs, axis=0)
    strengths[strengths == 0] = 1
    matrix, columns = (
        np.hstack([square, inputs / strengths]),
        np.append(units, 1 / strengths)[:, None],
    )
    # Rows of fast modes are large. Scaled, they do not spoil the slow ones.
    scales, rows = 1 / np.maximum(np.linalg.norm(matrix, axis=1), np.finfo(float).tiny), len(matrix)
    orthogonal, triangle = linalg.qr(matrix.T * scales, check_finite=False)
    if np.abs(np.diag(triangle)).min(initial=1) < SINGULAR:
        raise Breakdown(
            f"A step of {step:.6g} is singular in a mode that the control cannot reach."
        )
    inverse = linalg.solve_triangular(triangle[:rows], orthogonal[:, :rows].T, check_finite=False)
    return columns * inverse.T * (scales / units), columns * orthogonal[:, rows:]


def _solver(matrix: Array, labels: Array) -> Callable[[Array], Array]:
    matrix, units = _balanced(matrix, labels)
    factors, pivots, singular = lapack.dgetrf(matrix)
    if singular:
        raise np.linalg.LinAlgError
    return lambda load: units * lapack.dgetrs(factors, pivots, load / units)[0]


def march(system: System, basis: Basis) -> Array:
    """The projected state equation alone."""
    grid, scheme = system.grid, system.grid.scheme
    frame = Frame.of(system, basis)
    f = (system.dynamics.f + system.inflow).tested(basis.vectors) @ frame.vectors
    if frame.rates is not None:
        return _march_in_modes(grid, frame.rates, f) @ frame.vectors.T
    A = frame.dynamics(system, basis)
    A = np.broadcast_to(A, (grid.count, *A.shape[1:]))
    y, before = grid.by_interval(f), np.zeros(len(basis))
    known: tuple[str | None, Callable[[Array], Array]] | None = None  # For a run of equal steps.
    numbers = grid.by_interval(np.arange(grid.count))
    for step, operators, stages, own in zip(
        grid.steps, grid.by_interval(A), y, numbers, strict=True
    ):
        M = frame.masses_at(own)
        load = step * stages + scheme.inflow[:, None] * (before if M is None else M @ before)
        try:
            key = f"{step:.10g}" if system.dynamics.is_constant else None
            if key is None or known is None or known[0] != key:
                known = key, _solver(_matrix(scheme, step, operators, M), basis.labels)
            stages.flat = known[1](load.ravel())
        except np.linalg.LinAlgError:
            raise Breakdown(f"A step of {step:.6g} is singular.") from None
        before = stages[-1]
    return y.reshape(f.shape) @ frame.vectors.T


def _march_in_modes(grid: Grid, rates: Array, f: Array) -> Array:
    """All intervals are solved at once, from a zero start and from a unit one."""
    scheme, steps = grid.scheme, grid.steps[:, None, None]
    diagonal = steps * grid.by_interval(rates) + np.diag(scheme.derivative)[:, None]
    loads = np.array(np.broadcast_arrays(steps * grid.by_interval(f), scheme.inflow[:, None]))
    determinants = diagonal.prod(axis=1, keepdims=True)
    if scheme.size == 2:  # By Cramer's rule.
        others = np.diag(scheme.derivative[:, ::-1])[:, None]
        determinants -= others.prod()
        loads = diagonal[:, ::-1] * loads - others * loads[:, :, ::-1]
    if not determinants.all():
        step = grid.steps[determinants.all(axis=(1, 2)).argmin()]
        raise Breakdown(f"A step of {step:.6g} is singular.")
    y, carried = loads / determinants
    for interval in range(1, len(y)):
        y[interval] += carried[interval] * y[interval - 1, -1]
    return y.reshape(f.shape)
