"""Unstable modes that the sensors cannot see, or that the actuators cannot reach.

This is the test of Hautus: a mode is hidden if its right eigenvector gives no reading, or if its
left one is orthogonal to B. Sensors and actuators are both "probes" here, the columns of a matrix.
"""

import functools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import SAME, Matrix
from mpc_fenicsx.linalg.spectrum import RUNG, Modes, Pencil, Search
from mpc_fenicsx.optimize.common.factors import Factors, condition_of
from mpc_fenicsx.optimize.common.rates import algebraic_components, fastest_rate
from mpc_fenicsx.parallel import Array, largest, total

log = logging.getLogger("mpc_fenicsx")

# Below this share of a typical reading a mode is hidden. An uneven mesh leaves that much at a node.
FAINT = 1e-2
# Rates within this share of the growth are one. To tell them apart amplifies noise forty times.
ALIKE = 0.05
CERTAIN = 0.1  # The largest error of a growth rate, as a share of it, that is reported.
ABSENT = 1e-6  # A component with this share of a mode is the eigenvector's error.
# Positive entries off the diagonal, over the trace: 0.07 for quadratic triangles, and at least
# 1/3 for an operator of fourth order.
SECOND_ORDER = 0.2
ODD = 1.0471  # A factor that keeps the shifts off the round rates of a user's problem.
TIED = 1e-3  # Peaks and places that agree to this are alike, whatever the round-off.


class _Words(NamedTuple):
    failure: str
    device: str
    peak: str


SENSORS = _Words("The sensors cannot see", "sensor", "largest")
ACTUATORS = _Words("The actuators cannot reach", "actuator", "easiest to move")


def hidden_modes(system: System, gradients: Array, factors: Factors, points: Array) -> list[str]:
    """One sentence for each unstable mode that is hidden, the same on all ranks.

    `gradients` has a row for each sensor, and `points` the coordinates of each owned unknown.
    Modes that the search does not find, or of whose growth it is unsure, are not reported.
    """
    layout, dynamics = system.mass.rows, system.dynamics
    A = Matrix.combination([(0.0, system.mass), *system.typical(dynamics.A)])
    M = Matrix.combination(system.typical(system.masses))
    ceiling = _growth_bound(system, A)
    if ceiling == 0 or not 0 < (fastest := fastest_rate(system)) < np.inf:
        return []
    pencil = Pencil(
        A,
        M,
        system.states,
        fastest,
        lambda shift: factors.shifted(
            [(1.0, A), (shift, M)], system.states.free, condition_of(fastest, shift), system.pivots
        ),
    )
    sensors = Matrix.from_columns(
        layout, Layout.of_actuators(layout.comm, len(gradients)), gradients
    )
    idle = Matrix.from_columns(layout, Layout.of_actuators(layout.comm, 1), gradients[:0])
    actuators = Matrix.combination(system.typical(dynamics.B) or [(0.0, idle)])
    right, left = Search(pencil, sensors, False), Search(pencil, actuators, True)
    # Only a symmetric operator has no frequency above its growth.
    shift = ODD * (ceiling if ceiling < np.inf and A.symmetric else fastest)
    try:
        goes_on = True
        while goes_on:
            goes_on = right.near(shift)
            if left.count < right.count:
                left.near(shift)
            shift /= RUNG
    except (SolverError, PETSc.Error, np.linalg.LinAlgError) as error:
        log.info("The search for unstable modes ends at the rate %.3g. %s", shift, error)
    if right.modes is None or left.modes is None:
        return []
    leaders = list(_leaders(_certain_rates(pencil, right.modes, left.modes)))
    sides = (right.modes, sensors, SENSORS), (left.modes, actuators, ACTUATORS)
    sentences = [
        _Cluster(system, modes, rate).sentence(probes, words, points)
        for modes, probes, words in sides
        for rate in leaders
    ]
    return [sentence for sentence in sentences if sentence]


def _growth_bound(system: System, A: Matrix) -> float:
    """By the maximum principle, if A is of second order and joins no components; else infinite."""
    mass, free, components = system.mass, system.states.free, A.rows.components
    if not system.is_plain or any(matrix.block_diagonal() is not matrix for matrix in (A, mass)):
        return np.inf
    even = Matrix(A.rows, A.rows, ((A.local + A.local.T) / 2).tocsr())
    positive = (even.off_diagonal_sums + even.row_sums - even.diagonal) / 2
    positive, traces = components.sums(np.array([positive, A.diagonal]) * free)
    if np.any(positive > SECOND_ORDER * traces):
        return np.inf
    ones, noise = np.ones((1, A.rows.size)), SAME * A.absolute().row_sums
    # It holds for the state or for its adjoint, as the convection is written.
    return min(
        largest(A.comm, free * (-A.apply(ones, transposed)[0] - noise) / mass.diagonal)
        for transposed in (False, True)
    )


def _applied(matrix: Matrix, fields: Array, transposed: bool = False) -> Array:
    return matrix.apply(fields.real, transposed) + 1j * matrix.apply(fields.imag, transposed)


def _certain_rates(pencil: Pencil, right: Modes, left: Modes) -> Array:
    """Those whose error, by the left eigenvector, is small.

    A small residual is not enough: with strong convection, or a rigid body's drift, a stable
    operator is within round-off of one that grows.
    """
    (rates, x), (others, w) = (np.linalg.eig(modes.rates) for modes in (right, left))
    (A, M, *_), x, w = pencil, x.T @ right.basis, w.T @ left.basis
    momenta = _applied(M, x)
    residuals = np.abs(_applied(A, x) + rates[:, None] * momenta)
    residuals += np.finfo(float).eps * A.absolute().apply(np.abs(x))
    errors, products = total(A.comm, residuals @ np.abs(w).T), momenta @ w.T
    overlaps = np.hypot(total(A.comm, products.real), total(A.comm, products.imag))
    margins = CERTAIN * rates.real[:, None]
    is_certain = (np.abs(rates[:, None] - others) < ALIKE * margins) & (errors < margins * overlaps)
    return rates[is_certain.any(axis=1)]


def _leaders(rates: Array) -> Iterator[complex]:
    """The fastest of each cluster. A complex one stands for its conjugate too."""
    rates = rates[rates.imag >= 0]
    while len(rates):
        yield (leader := complex(rates[rates.real.argmax()]))
        rates = rates[np.abs(rates - leader) > ALIKE * leader.real]


class _Cluster:
    """The modes whose rates are nearly `rate`. Any sum of them is as good as a mode."""

    def __init__(self, system: System, modes: Modes, rate: complex) -> None:
        self._system, self._rate, self._units, reach = system, rate, modes.units, ALIKE * rate.real
        self._components, metric = system.states.components, system.states
        form, vectors, count = linalg.schur(
            modes.rates, "complex", sort=lambda other: abs(other - rate) <= reach
        )
        # Of a Jordan chain only the first is a mode. The others feed it.
        self._feeds = np.triu(form[:count, :count], 1) / reach
        self._weights = metric.scale * metric.matrix.diagonal
        self._weights /= metric.traces[self._components.labels]
        fields = vectors.T[:count] @ modes.basis
        self._fields = fields * (self._shares(fields) > ABSENT)[self._components.labels]

    def _sizes(self, squares: Array) -> Array:
        """The root mean square in each component, over all rows."""
        return np.sqrt(np.maximum(self._components.sums(self._weights * squares.mean(axis=0)), 0))

    def _shares(self, fields: Array) -> Array:
        sizes = self._sizes(np.abs(fields) ** 2) / self._units
        return sizes / sizes.max()

    @functools.cached_property
    def _steps(self) -> Array:
        """At each unknown, what these fields would change to its neighbours at their mean slope."""
        fields, metric = self._fields, self._system.states.matrix
        links, squares = metric.absolute(), np.abs(fields) ** 2
        widths = metric.diagonal ** (1 / self._system.dimension)
        changes = links.apply(squares) - 2 * (fields.conj() * _applied(links, fields)).real
        slopes = self._sizes((changes / links.row_sums + squares) / widths**2)
        return widths * slopes[self._components.labels]

    def _typical(self, probes: Matrix) -> Array:
        """What each probe would read in a typical place: of the values, and of their slopes."""
        sums = np.abs(probes.apply(self._components.masks * 1.0, transposed=True))
        of_slopes = probes.absolute().apply(self._steps[None], transposed=True)[0]
        return self._sizes(np.abs(self._fields) ** 2) @ sums + of_slopes

    def _hidden(self, probes: Matrix) -> Array:
        """Rows of coefficients for the modes that the probes miss."""
        readings, typical = _applied(probes, self._fields, transposed=True), self._typical(probes)
        # A field counts as one probe, with the mean square over where it acts.
        groups = probes.columns.components
        whole = typical * groups.sums(typical)[groups.labels]
        own = readings.conj() / np.where(whole > 0, whole, np.inf) @ readings.T
        gram = total(probes.comm, own.real) + 1j * total(probes.comm, own.imag)
        values, vectors = np.linalg.eigh(gram / FAINT**2 + self._feeds.conj().T @ self._feeds)
        return vectors.T[values < 1]

    def _peak(self, fields: Array, points: Array) -> str:
        """In the first component that has a fair share. Of equal peaks, the first by place."""
        shares, comm = self._shares(fields), self._components.comm
        with_mass = shares * ~algebraic_components(self._system)
        number = int(np.argmax(with_mass >= FAINT * with_mass.max()))
        heights = (np.abs(fields) ** 2).sum(axis=0) * self._components.masks[number]
        is_peak, place = heights >= (1 - TIED) * largest(comm, heights), []
        for along in points.T:
            least = -largest(comm, -along[is_peak], -np.inf)
            extent = largest(comm, along, -np.inf) + largest(comm, -along, -np.inf)
            is_peak &= along <= least + TIED * extent
            decimals = -int(np.floor(np.log10(TIED * extent))) if extent else 0
            place.append(f"{round(least, decimals) + 0.0:g}")
        where = f"x = {place[0]}" if len(place) == 1 else f"({', '.join(place)})"
        return f"near {where}" + f" in component {number} of the state" * (len(shares) > 1)

    def sentence(self, probes: Matrix, words: _Words, points: Array) -> str:
        """Empty if the probes miss nothing."""
        hidden, count, rate = self._hidden(probes), len(self._fields), self._rate
        if not len(hidden):
            return ""
        growth = f"growth rate {rate.real:.3g}"
        if rate.imag > ALIKE * rate.real:
            growth += f" and angular frequency {rate.imag:.3g}"
        where = f"{words.peak} {self._peak(hidden @ self._fields, points)}"
        if count == 1:
            return (
                f"{words.failure} an unstable mode with {growth}, which is {where}: add or move "
                f"one {words.device} there."
            )
        return (
            f"{words.failure} {len(hidden)} of {count} unstable modes with about the same "
            f"{growth}, and what they miss is {where}: that takes {count} {words.device}s in "
            "different places, so add or move one there."
        )
