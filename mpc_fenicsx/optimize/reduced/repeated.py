"""A step in which only the state and the data have changed, for a system that has eigenmodes.

In the modes V of the recycled basis, all terms of the optimality system but the stiffness K and
the data are combinations of M V, and the Galerkin solution cancels those. With b⊥ = b - (b Vᵀ) M V,
what is left on the mesh is

    K⊥ y - f⊥ - (M y₀)⊥ / τ    (state)
    K⊥ p + q⊥                  (adjoint).

Those few vectors are kept in a short form that gives both norms. So only the initial state is
touched on the mesh.
"""

import functools
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.metric import NEAR_ZERO, Metric
from mpc_fenicsx.linalg.sketch import MARGIN
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.optimize.common.scales import Scales, ratios
from mpc_fenicsx.optimize.common.solution import Breakdown, Solution, Solve, WarmStart
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import Frame, ModalFactor, modal_sensitivity
from mpc_fenicsx.optimize.reduced.projected import is_modal
from mpc_fenicsx.optimize.reduced.space import ReducedSpace
from mpc_fenicsx.optimize.reduced.subspace import SubspaceSolver
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.timegrid.schemes import Grid

# The same offsets give steps that differ by the round-off of the time. A factor serves while they
# agree to this share of rtol.
SAME_SHARE = 1e-4
KEPT_GRIDS = 4  # A grid, and those that its error is checked with.
# An attempt in vain costs half a quiet step. After each, twice as many solves go without one.
LONGEST_PAUSE = 15
KEPT_SOLUTIONS = 32  # Older ones have faded below all that a compression keeps.


class RepeatedSolver:
    """Solves in the recycled basis as it is, and leaves to `general` what that does not hold."""

    def __init__(self, subspace: SubspaceSolver, general: Solve) -> None:
        self._subspace, self._general = subspace, general
        self._waiting = self._pause = 0
        self._unnoted: deque[tuple[Grid, Fields]] = deque(maxlen=KEPT_SOLUTIONS)
        self.release()

    def release(self) -> None:
        self._modes: _Modes | None = None
        self._unnoted.clear()

    def solve(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        if self._waiting:
            self._waiting -= 1
        elif (modes := self._modes_for(system)) is not None:
            if (solution := modes.solve(system, rtol)) is not None:
                self._unnoted.append((system.grid, solution.fields))
                self._pause = 0
                return solution
            self._waiting, self._pause = self._pause, min(2 * self._pause + 1, LONGEST_PAUSE)
        self._note_solutions()
        solution = self._general(system, rtol, warm)
        if self._modes is not None and not self._modes.are_of(self._subspace.space):
            self._modes = None  # They would keep the old vectors alive.
        return solution

    def _modes_for(self, system: System) -> "_Modes | None":
        space, terms = self._subspace.space, _Terms.of(system)
        if terms is None or space is None or not space.serves(terms.metric) or not space.states:
            return None
        if self._modes is None or not self._modes.are_of(space) or self._modes.terms != terms:
            self._modes = _Modes(system, space.states, terms)
        return self._modes

    def _note_solutions(self) -> None:
        """Only a compression needs them, so they wait for a solve that may come to one."""
        if (space := self._subspace.space) is not None:
            for grid, fields in self._unnoted:
                space.add_snapshots(grid, fields, space.states.detail)
        self._unnoted.clear()


class _Terms(NamedTuple):
    """The spatial factors of a system."""

    mass: Matrix
    stiffness: Terms
    metric: Metric
    data: tuple[Vectors, ...]

    @classmethod
    def of(cls, system: System) -> "_Terms | None":
        """None unless it is modal, in one component, with data of low rank."""
        if system.states.components.count > 1 or not is_modal(system):
            return None
        f, q = system.dynamics.f, system.objective.q
        if f.full is not None or q.full is not None:
            return None
        assert system.stiffness is not None
        return cls(system.mass, system.stiffness[1], system.states, tuple(f.parts | q.parts))


class _OnGrid:
    """Computes the optimum's modes on one grid. They are linear in the data and in the start.

    Arrays have a row for each stage of the state, and then for each of the adjoint.
    """

    def __init__(self, system: System, frame: Frame, data: tuple[Vectors, ...]) -> None:
        assert system.isotropy is not None and system.stiffness is not None
        grid, (_, gain, penalty) = system.grid, system.isotropy
        self._key, self._steps, self._data = _key_of(system), grid.steps, data
        self._factor, self.gains = ModalFactor(system, frame), (-gain / penalty)[:, None]
        self.roots = np.sqrt(np.tile(grid.weights, 2))[:, None]
        self.stiffness = self.roots * np.tile(system.stiffness[0], 2)[:, None]
        self.forgetting = float(rates.inertia(system)[0]) * rates.forgetting_rate(system)
        loads = np.zeros((2 * grid.count, len(frame.vectors)))
        loads[: grid.count] = grid.inflow()
        self.response = self._factor.solve(loads)  # To a start from one in each mode.
        self.inflow = float(np.linalg.norm(self.roots * loads[:, :1]))
        self._latest: tuple[tuple[Tensor, Tensor], tuple[Array, Array]] | None = None

    def serves(self, system: System, rtol: float) -> bool:
        if _key_of(system) != self._key:
            return False
        changes = (system.grid.steps - self._steps) / self._steps
        return bool(changes.dot(changes) <= (SAME_SHARE * rtol) ** 2)

    def forced(self, system: System, tested: Array, outside: Array) -> tuple[Array, Array]:
        """The modes for a zero start, and the data's terms of the residuals.

        The arguments have a row for each vector of the data. Constant data are solved for once.
        """
        given = system.dynamics.f, system.objective.q
        if self._latest is None or self._latest[0] != given:
            loads, column = np.zeros((len(self.roots), len(tested))), 0
            for vectors in self._data:
                for rows, load, sign in zip(np.split(loads, 2), given, (1, -1), strict=True):
                    if (part := load.parts.get(vectors)) is not None:
                        rows[:, column : column + part.shape[1]] = sign * part
                column += len(vectors)
            self._latest = given, (self._factor.solve(loads @ tested), self.roots * loads @ outside)
        return self._latest[1]


def _key_of(system: System) -> object:
    dynamics, cost, grid = system.dynamics, system.objective, system.grid
    return grid.scheme, grid.count, dynamics.A.key, dynamics.B.key, cost.Q.key, cost.R.key


class _Modes:
    """Computes checked solutions in one basis, for one set of spatial factors."""

    def __init__(self, system: System, basis: Basis, terms: _Terms) -> None:
        self.terms, self._basis, self._span = terms, basis, (basis.vectors, len(basis))
        self._to_basis = np.ascontiguousarray(Frame.of(system, basis).vectors.T)
        modes, metric = Tensor.spanned(basis.vectors, self._to_basis), terms.metric
        momenta, stiffness = modes.image(terms.mass), Tensor(modes.layout, modes.count)
        ((self._images, self._momenta),) = momenta.parts.items()
        for coefficient, matrix in terms.stiffness:
            stiffness += modes.image(matrix).scaled(coefficient)
        data = [Tensor.spanned(vectors, np.eye(len(vectors))) for vectors in terms.data]
        loads = Tensor.stacked([stiffness, *data])
        tested = loads.tested(basis.vectors) @ self._to_basis.T
        if terms.stiffness:  # As they are solved with, so that the eigenpairs are checked too.
            tested[: modes.count] = np.diag(basis.modes(terms.stiffness, terms.mass)[0])
        outside = loads - momenta.in_time(lambda rows: tested @ rows, loads.count)
        self._roots = np.sqrt(metric.dual_weights)
        self._of_modes, of_data = np.split(
            _shortened(outside, metric, 2 * system.grid.count), [modes.count]
        )
        self._of_data = tested[modes.count :], of_data
        ones = metric.ones.image(metric.matrix).inner(basis.vectors)[0]
        self._constant = metric.scale * ones / np.sqrt(metric.volumes)  # Of length one, projected.
        self._grids: deque[_OnGrid] = deque(maxlen=KEPT_GRIDS)

    def are_of(self, space: ReducedSpace | None) -> bool:
        return space is not None and self._span == (space.states.vectors, len(space.states))

    def solve(self, system: System, rtol: float) -> Solution | None:
        """None if the residual may be above `rtol`."""
        try:
            kept = self._on_grid(system, rtol)
        except Breakdown:
            return None
        (forced, data), (initial, lost) = kept.forced(system, *self._of_data), self._start(system)
        modes, vectors = forced + kept.response * initial, self._basis.vectors
        coordinates, count = modes.dot(self._to_basis), system.grid.count
        y, p = coordinates[:count], coordinates[count:]
        fields = Fields(*[Tensor.spanned(vectors, rows) for rows in (y, kept.gains * p, p)])

        residuals = (kept.stiffness * modes).dot(self._of_modes) - data
        parts = residuals[:count], residuals[: system.grid.scheme.size], residuals[count:], lost
        squares = total(system.mass.comm, np.array([_square(part) for part in parts]))
        of_state, early, of_adjoint, of_start = squares.tolist()
        # What the basis lacks of the initial state acts on the first interval alone.
        of_start *= kept.inflow**2
        norms = math.sqrt(of_state + 2 * math.sqrt(early * of_start) + of_start), of_adjoint**0.5

        residual = self._bound(system, kept, coordinates, norms)
        if not residual <= rtol:
            scales = Scales(system, fields, rtol).of_residuals
            residual = math.hypot(*ratios(np.array(norms), np.concatenate([scales.y, scales.p])))
        if not residual <= rtol:
            return None
        sensitivity = functools.partial(modal_sensitivity, system, self._basis)
        return Solution(fields, sensitivity, "subspace", residual=residual, first_residual=residual)

    def _on_grid(self, system: System, rtol: float) -> _OnGrid:
        for kept in self._grids:
            if kept.serves(system, rtol):
                return kept
        self._grids.appendleft(_OnGrid(system, Frame.of(system, self._basis), self.terms.data))
        return self._grids[0]

    def _start(self, system: System) -> tuple[Array, Array]:
        """The initial state in the modes, and (M y₀)⊥ with the weights of a residual."""
        load, vectors = system.mass.apply(system.initial.dense()), self._basis.vectors
        modes = total(system.mass.comm, vectors.local_products(load)).dot(self._to_basis.T)
        lost = load - self._images.combinations(modes.dot(self._momenta))
        return modes, self._roots * lost

    def _bound(
        self, system: System, kept: _OnGrid, coordinates: Array, norms: tuple[float, float]
    ) -> float:
        """On the relative residual, by the main terms of `Scales`; infinite beside an offset."""
        weighted, count = kept.roots * coordinates, system.grid.count
        y = weighted[:count]
        of_y, of_p = _square(y), _square(weighted[count:])
        of_mean = float(y.dot(self._constant).dot(kept.roots[:count, 0])) ** 2 / system.grid.length
        if system.lift is not None or not (of_p and of_mean < NEAR_ZERO**2 * (of_y - of_mean)):
            return math.inf
        return math.hypot(norms[0] / of_y**0.5, norms[1] / of_p**0.5) / kept.forgetting


def _square(array: Array) -> float:
    flat = array.ravel()
    return float(flat.dot(flat))


def _shortened(loads: Tensor, metric: Metric, uses: int) -> Array:
    """Short rows whose combinations give this rank's share of the `dual_bounds` of the loads'.

    Each step makes so many `uses` of them. With more rows than that, a sketch is short enough.
    """
    if (sketch := metric.sketch_for(loads)) is None:
        rows = loads.dense() * np.sqrt(metric.dual_weights)
    elif len(rows := MARGIN * loads.sketched(sketch)) > uses:
        return rows
    return np.linalg.qr(rows.T, mode="r").T.copy()  # A Gram matrix would lose half the digits.
