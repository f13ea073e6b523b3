"""A step in which only the state and the data have changed, for a system that has eigenmodes.

In the modes V of the recycled basis, all terms of the optimality system but the stiffness K and
the data are combinations of M V, and the Galerkin solution cancels those. With b⊥ = b - (b Vᵀ) M V,
what is left on the mesh is

    K⊥ y - f⊥ - (M y₀)⊥ / τ    (state)
    K⊥ p + q⊥                  (adjoint).

The triangular factor of those few vectors gives both norms with all their digits. So only the
initial state is touched on the mesh.
"""

import functools
import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.optimize.common import rates
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.optimize.common.scales import Scales, own_sizes, ratios
from mpc_fenicsx.optimize.common.solution import Breakdown, Solution, Solve, WarmStart
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.modal import Frame, ModalFactor, modal_fields, modal_sensitivity
from mpc_fenicsx.optimize.reduced.projected import is_modal
from mpc_fenicsx.optimize.reduced.subspace import SubspaceSolver
from mpc_fenicsx.parallel import Array, total
from mpc_fenicsx.timegrid.schemes import Grid

# The same offsets give steps that differ by the round-off of the time. A factor serves while they,
# and the coefficients, agree to this share of rtol.
SAME_SHARE = 1e-4
KEPT_GRIDS = 4  # A grid, and those that its error is checked with.
RECENT = 16  # Solves by which it is judged how long a basis will last.
KEPT_SOLUTIONS = 32  # Older ones have faded below all that a compression keeps.
QR_BLOCK = 16  # Columns that LAPACK reflects at once.


class RepeatedSolver:
    """Solves in the recycled basis as it is, and leaves to `general` all that this does not hold."""

    def __init__(self, subspace: SubspaceSolver, general: Solve) -> None:
        self._subspace, self._general = subspace, general
        self._changes: deque[bool] = deque(maxlen=RECENT)
        self._unnoted: deque[tuple[Grid, Fields]] = deque(maxlen=KEPT_SOLUTIONS)
        self.release()

    def release(self) -> None:
        self._terms: _Terms | None = None
        self._modes: _Modes | None = None
        self._unnoted.clear()

    def solve(self, system: System, rtol: float, warm: WarmStart) -> Solution:
        terms = _Terms.of(system)
        is_changed, self._terms = terms != self._terms, terms
        if terms is not None and (modes := self._modes_for(system, terms)) is not None:
            if (solution := modes.solve(system, rtol)) is not None:
                self._changes.append(is_changed)
                self._unnoted.append((system.grid, solution.fields))
                return solution
            is_changed = True
        self._note_solutions()
        solution = self._general(system, rtol, warm)
        self._changes.append(is_changed or solution.method != "subspace" or solution.iterations > 0)
        return solution

    def _modes_for(self, system: System, terms: "_Terms") -> "_Modes | None":
        """None if they would not last long enough to pay."""
        space = self._subspace.space
        if space is None or not space.serves(system.states) or not len(space.states):
            return None
        if self._modes is None or not self._modes.serve(space.states, terms):
            # Their factor costs about as many checks on the mesh as it has columns for each stage.
            width = len(space.states) + sum(len(vectors) for vectors in terms.data)
            changes = sum(self._changes)
            pays = (len(self._changes) - changes) * system.grid.count > changes * width
            self._modes = _Modes(system, space.states, terms) if pays else None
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


class _OnGrid(NamedTuple):
    """What follows from the steps and the operators' coefficients, which are its `numbers`."""

    kind: object
    numbers: Array
    factor: ModalFactor
    forgetting: float


class _Modes:
    """Computes checked solutions in one basis, for one set of spatial factors."""

    def __init__(self, system: System, basis: Basis, terms: _Terms) -> None:
        self._basis, self._terms, self._key = basis, terms, (basis.vectors, len(basis), terms)
        self._vectors = Frame.of(system, basis).vectors
        modes = Tensor.spanned(basis.vectors, self._vectors.T)
        self._momenta = modes.image(terms.mass)
        stiffness = Tensor(modes.layout, modes.count)
        for coefficient, matrix in terms.stiffness:
            stiffness += modes.image(matrix).scaled(coefficient)
        data = [Tensor.spanned(vectors, np.eye(len(vectors))) for vectors in terms.data]
        loads = Tensor.stacked([stiffness, *data])
        tested = loads.tested(basis.vectors) @ self._vectors
        self._tested_data = tested[modes.count :]
        self._outside = loads - self._momenta.in_time(lambda rows: tested @ rows, loads.count)
        self._grids: deque[_OnGrid] = deque(maxlen=KEPT_GRIDS)
        self._latest_data: tuple[tuple[Tensor, Tensor], Array, Array] | None = None

    def serve(self, basis: Basis, terms: _Terms) -> bool:
        return self._key == (basis.vectors, len(basis), terms)

    def solve(self, system: System, rtol: float) -> Solution | None:
        """None if the residual may be above `rtol`."""
        try:
            kept = self._on_grid(system, rtol)
        except Breakdown:
            return None
        grid, (data, loads), (initial, lost) = system.grid, self._data(system), self._start(system)
        inflow, first = grid.scheme.inflow / grid.steps[0], grid.scheme.size
        loads = loads.copy()
        loads[0, :first] += inflow[:, None] * initial
        coordinates = kept.factor.solve(loads)
        fields = modal_fields(system, self._basis, coordinates @ self._vectors.T)
        # What the basis lacks of the initial state acts on the first interval alone.
        lost *= inflow**2 @ grid.weights[:first]

        assert system.stiffness is not None
        rows = np.concatenate([coordinates * system.stiffness[0][:, None], data], axis=2)
        squares = np.square(rows @ self._factor).sum(axis=2) * grid.weights
        sums = np.add.reduceat(squares.ravel(), [0, grid.count]), [squares[0, :first].sum(), lost]
        of_state, of_adjoint, early, lost = total(system.mass.comm, np.concatenate(sums)).tolist()
        norms = np.sqrt([of_state + 2 * math.sqrt(early * lost) + lost, of_adjoint])

        residual = math.hypot(*ratios(norms, kept.forgetting * own_sizes(system, fields)))
        if not residual <= rtol:
            scales = Scales(system, fields, rtol).of_residuals
            residual = math.hypot(*ratios(norms, np.concatenate([scales.y, scales.p])))
        if not residual <= rtol:
            return None
        sensitivity = functools.partial(modal_sensitivity, system, self._basis)
        return Solution(fields, sensitivity, "subspace", residual=residual, first_residual=residual)

    def _on_grid(self, system: System, rtol: float) -> _OnGrid:
        assert system.isotropy is not None
        grid, shared = system.grid, system.dynamics.A.shared
        kind = grid.scheme, grid.count, [matrix for _, matrix in shared]
        numbers = np.concatenate([grid.steps, *system.isotropy, *[c for c, _ in shared]])
        allowed = SAME_SHARE * rtol * np.abs(numbers)
        for kept in self._grids:
            if kept.kind == kind and (np.abs(kept.numbers - numbers) <= allowed).all():
                return kept
        factor = ModalFactor(system, Frame.of(system, self._basis))
        forgetting = float(rates.inertia(system)[0]) * rates.forgetting_rate(system)
        self._grids.appendleft(_OnGrid(kind, numbers, factor, forgetting))
        return self._grids[0]

    def _data(self, system: System) -> tuple[Array, Array]:
        """-f and q by the coefficients of the data's vectors; f and -q tested with the modes."""
        given = f, q = system.dynamics.f, system.objective.q
        if self._latest_data is None or self._latest_data[0] != given:
            data, column = np.zeros((2, system.grid.count, len(self._tested_data))), 0
            for vectors in self._terms.data:
                for rows, load, sign in zip(data, (f, q), (-1, 1), strict=True):
                    if (part := load.parts.get(vectors)) is not None:
                        rows[:, column : column + part.shape[1]] = sign * part
                column += len(vectors)
            self._latest_data = given, data, -data @ self._tested_data
        return self._latest_data[1:]

    def _start(self, system: System) -> tuple[Array, float]:
        """The initial state in the modes, and this rank's share of the square of (M y₀)⊥."""
        ((images, rows),), state = self._momenta.parts.items(), system.initial.dense()
        coordinates = rows @ total(system.mass.comm, images.array @ state[0])
        lost = system.mass.apply(state)[0] - coordinates @ rows @ images.array
        return coordinates, lost * lost @ system.states.dual_weights

    @functools.cached_property
    def _factor(self) -> Array:
        """The product of a row of coefficients with it is as long as this rank's residual."""
        roots, width = np.sqrt(self._terms.metric.dual_weights), self._outside.count
        triangle = np.zeros((width, width), order="F")
        for entries, slab in self._outside.slabs():
            triangle = lapack.dtpqrt(
                0, min(QR_BLOCK, width), triangle, (slab * roots[entries]).T, overwrite_b=True
            )[0]
        return triangle.T
