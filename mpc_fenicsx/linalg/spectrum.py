"""The growing modes of M y_t + A y = 0, by shift-invert Arnoldi with locking.

A mode that goes as exp(λt) is an eigenvector of T = s (A + s M)⁻¹ M for θ = s / (s - λ). Arnoldi's
method finds those with |λ| near the shift s, so the search goes down a ladder of shifts. The
invariant subspaces are the same for all shifts: what one has found is left out of the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.parallel import Array, total

RUNG = 10.0  # From shift to shift. A real mode between two shows within a few steps.
# Arnoldi steps between two looks at the Ritz values, and the most for one that seems to grow.
STEPS, MOST_STEPS = 24, 144
MOST_MODES = 40  # More than a few sensors or actuators can master.
CONVERGED = 1e-10  # A Ritz pair's relative residual: what two passes of multigrid leave.
INVARIANT = 1e-7  # The same for their span, which is worse if they are nearly parallel.
SETTLED = 1e-3  # An eigenvalue that is known to this share needs no nearer shift.
NEUTRAL = 1e-6  # Growth below this share of the shift or the frequency is not told from none.
ROUND_OFF = 1e-12  # Of the fastest rate: what assembly leaves of an eigenvalue that is zero.
TIE_BREAK = 1e-3  # The weight of the probes, which choose only the units that no coupling does.


class Pencil(NamedTuple):
    """A and M, a `metric`, about their `fastest` rate, and a `solver` of A + s M for each s."""

    A: Matrix
    M: Matrix
    metric: Metric
    fastest: float
    solver: Callable[[float], SpatialSolver]


class Modes(NamedTuple):
    """Fields c @ basis stay such, with dc/dt = rates @ c.

    The basis is orthonormal in the mean square, with each component in its `units`.
    """

    basis: Array
    rates: Array
    units: Array


class _Shifted:
    """T or its adjoint, in coordinates whose plain norm is free of the user's units."""

    def __init__(self, pencil: Pencil, shift: float, probes: Matrix, transposed: bool) -> None:
        self.pencil, self.shift, self._transposed = pencil, shift, transposed
        self.comm, metric = pencil.M.comm, pencil.metric
        self._solver, components = pencil.solver(shift), metric.components
        self._roots = np.sqrt(
            metric.scale * metric.matrix.diagonal / metric.traces[components.labels]
        )
        self._refines, noise = False, self._noise(0)
        rough, self._refines = self._image(noise), True
        errors, sizes = self._sizes(self._image(noise) - rough), self._sizes(rough)
        self._refines = bool(errors.max() > CONVERGED * sizes.max())
        self.units = self._balanced(probes)
        self.scales = self._roots / self.units[components.labels]

    def _noise(self, seed: int) -> Array:
        return self.pencil.M.rows.noise(seed)[0] * self.pencil.metric.free

    def _sizes(self, field: Array) -> Array:
        return np.sqrt(self.pencil.metric.components.sums((self._roots * field) ** 2))

    def _image(self, field: Array) -> Array:
        solver, transposed = self._solver, self._transposed
        load = self.shift * self.pencil.M.apply(field[None], transposed)[0]
        image = solver.solve(load, transposed)
        if self._refines:
            image += solver.solve(load - solver.multiply(image, transposed), transposed)
        return image

    def _balanced(self, probes: Matrix) -> Array:
        """Units in which T's gains between components, and then the probes', are nearest to 1."""
        (A, M, metric, *_), count = self.pencil, self.pencil.metric.components.count
        if count == 1:
            return np.ones(1)
        components, gains = metric.components, np.zeros((count, count))
        for number, mask in enumerate(components.masks):
            smooth = mask * self._image(mask * self._noise(0))
            if size := self._sizes(smooth)[number]:
                gains[:, number] = self._sizes(self._image(smooth)) / size
        # Where no chain of couplings leads, a gain is the round-off of pivoting.
        blocks = sum(components.sums(matrix.absolute().sums_by_component) for matrix in (A, M))
        links = sparse.csr_array(np.not_equal(blocks, 0) * 1.0)
        is_linked = np.isfinite(csgraph.shortest_path(links))
        gains *= is_linked if self._transposed else is_linked.T
        read = probes.absolute().apply(components.masks * 1.0, transposed=True)
        table = np.vstack([gains, probes.columns.components.sums(read).T])
        targets, sources = np.nonzero(table)
        weights, nodes = np.where(targets < count, 1.0, TIE_BREAK), np.eye(len(table))
        logarithms = np.linalg.lstsq(
            weights[:, None] * (nodes[targets] - nodes[sources]),
            weights * np.log(table[targets, sources]),
            rcond=None,
        )[0]
        return np.exp(logarithms[:count])

    def __call__(self, vector: Array) -> Array:
        return self.scales * self._image(vector / self.scales)

    def start(self, seed: int) -> Array:
        """Two passes take out what violates a constraint."""
        return self(self(self._roots * self._noise(seed)))

    def orthogonalised(self, vector: Array, basis: Array) -> tuple[Array, Array, float]:
        """The rest as a unit vector, or zero if it is round-off; the coefficients; its length."""
        coefficients = np.zeros(len(basis))
        for _ in range(2):
            step = total(self.comm, basis @ vector)
            vector, coefficients = vector - step @ basis, coefficients + step
        length = float(np.sqrt(total(self.comm, np.array([vector @ vector]))[0]))
        if not np.isfinite(length):
            raise np.linalg.LinAlgError("The shifted matrix is singular.")
        if length <= ROUND_OFF * np.linalg.norm(coefficients):
            return 0 * vector, coefficients, 0.0
        return vector / length, coefficients, length

    def orthonormal(self, fields: Array) -> Array:
        basis = fields * self.scales
        for number, vector in enumerate(basis):
            basis[number] = self.orthogonalised(vector, basis[:number])[0]
        return basis

    def modes(self, basis: Array) -> Modes:
        projected = total(self.comm, basis @ np.array([self(vector) for vector in basis]).T)
        rates = self.shift * (np.eye(len(basis)) - np.linalg.inv(projected))
        return Modes(basis / self.scales, rates, self.units)


class _Ritz:
    """What Arnoldi's matrix, with its extra row, tells of the rates."""

    def __init__(self, hessenberg: Array, shift: float, fastest: float) -> None:
        self._square, self._last = hessenberg[:-1], hessenberg[-1]
        self._values, vectors = np.linalg.eig(self._square)
        # θ = 0 belongs to what has no mass.
        values = np.where(np.abs(self._values) > ROUND_OFF, self._values, ROUND_OFF)
        rates, residuals = shift * (1 - 1 / values), np.abs(self._last @ vectors / values)
        sizes, errors = np.abs(rates), shift * residuals / np.abs(values)
        grows = rates.real > np.maximum(NEUTRAL * np.maximum(sizes, shift), ROUND_OFF * fastest)
        self.is_found = grows & (residuals < CONVERGED) & (sizes < shift / NEUTRAL)
        is_open, is_slow = grows & ~self.is_found, sizes < shift / np.sqrt(RUNG)
        self.needs_steps = bool(np.any(is_open & ~is_slow & (sizes < RUNG * shift)))
        is_vague = np.maximum(errors, SETTLED * NEUTRAL * shift) > SETTLED * sizes
        is_zero = sizes + errors < ROUND_OFF * fastest
        self.needs_shift = bool(np.any(is_slow & ~is_zero & (is_vague | is_open)))

    def found(self) -> Array:
        """Orthonormal coefficients for the span of the growing modes that have converged."""

        def is_found(real: float, imaginary: float) -> bool:
            return bool(self.is_found[np.abs(self._values - complex(real, imaginary)).argmin()])

        form, vectors, count = linalg.schur(self._square, sort=is_found)
        residual, size = np.abs(self._last @ vectors[:, :count]), np.abs(form[:count, :count])
        return vectors.T[: count * (residual.sum() <= INVARIANT * size.sum())]


def _arnoldi(shifted: _Shifted, locked: Array, seed: int) -> tuple[Array, bool]:
    """More growing modes, and whether slower ones may be left for a smaller shift."""
    first, hessenberg = len(locked), np.zeros((MOST_STEPS + 1, MOST_STEPS))
    basis = np.empty((first + MOST_STEPS + 1, locked.shape[1]))
    basis[:first] = locked
    basis[first], _, length = shifted.orthogonalised(shifted.start(seed), locked)
    if not length:
        return locked[:0], False
    for count in range(1, MOST_STEPS + 1):
        known = basis[: first + count]
        basis[first + count], column, length = shifted.orthogonalised(shifted(known[-1]), known)
        hessenberg[: count + 1, count - 1] = *column[first:], length
        if count % STEPS == 0 or not length:
            ritz = _Ritz(hessenberg[: count + 1, :count], shifted.shift, shifted.pencil.fastest)
            if not (ritz.needs_steps and length):
                break
    return ritz.found() @ known[first:], ritz.needs_shift


class Search:
    """Finds the right modes, or if `transposed` the left ones, that grow.

    The columns of `probes` are what they will be tested with. `modes` is None until one is found,
    and stays valid if a solve fails.
    """

    def __init__(self, pencil: Pencil, probes: Matrix, transposed: bool) -> None:
        self._pencil, self._probes, self._transposed = pencil, probes, transposed
        self.modes: Modes | None = None
        self._runs = 0

    @property
    def count(self) -> int:
        return 0 if self.modes is None else len(self.modes.basis)

    def near(self, shift: float) -> bool:
        """Add those near the shift, and tell whether to go on with a smaller one."""
        shifted = _Shifted(self._pencil, shift, self._probes, self._transposed)
        locked = shifted.orthonormal(
            np.zeros((0, len(shifted.scales))) if self.modes is None else self.modes.basis
        )
        # A run finds one mode for each eigenvalue, so a multiple one takes several.
        while len(locked) < MOST_MODES:
            self._runs += 1
            found, goes_on = _arnoldi(shifted, locked, self._runs)
            if not len(found):
                break
            locked = np.vstack([locked, found])
        if len(locked) > self.count:
            self.modes = shifted.modes(locked)
        return len(locked) < MOST_MODES and goes_on and shift > ROUND_OFF * self._pencil.fastest
