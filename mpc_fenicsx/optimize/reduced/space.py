"""A basis for the state, and the basis for the control that goes with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.machine import fits
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.solution import ActiveSet, Breakdown, Solution
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.constrained import JointBasis
from mpc_fenicsx.optimize.reduced.limited import LimitedSolver
from mpc_fenicsx.optimize.reduced.projected import is_modal, solve_projected
from mpc_fenicsx.optimize.reduced.stepping import StepMap
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

# A vector adds to a basis if this share of it lies outside. Below, the share is mostly the
# round-off of orthogonalisation.
NEW_DIRECTION = 1e-8
NEW_CONTROL = 1e-7  # The same for R⁻¹Bᵀ of the state's basis, which has passed through a solve.
# An error in the initial state acts as a residual on the first interval. It may take this share
# of the tolerance, but need not be below round-off.
INITIAL_SHARE, LEAST_INITIAL_ERROR = 0.1, 1e-14
# Square arrays of the bases' size that the Riccati recursion keeps for each stage: if the
# operators are constant, and if they are not.
RICCATI_ARRAYS = {True: 3, False: 9}


@contextmanager
def as_breakdown() -> Iterator[None]:
    """A projection can be unstable where the equation is not, as for waves."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise Breakdown(f"The projected system could not be solved: {error}.") from None


def _riccati_fits(system: System, width: int) -> bool:
    is_constant = system.dynamics.is_constant and system.dynamics.B.is_constant
    needed = 8 * RICCATI_ARRAYS[is_constant] * system.grid.count * width**2
    return fits(system.mass.comm, needed)


class ReducedSpace:
    """Computes Galerkin solutions in the span of `states`. It checks nothing.

    The control's basis holds all actuators; for a field, R⁻¹Bᵀ of the state's basis and
    whatever is added.
    """

    def __init__(self, states: Basis, factors: Factors) -> None:
        self.states, self._factors = states, factors
        self._controls: Basis | None = None
        self._matched = 0  # The state vectors whose controls are in the control basis.
        self._step_maps: dict[object, StepMap] = {}
        self._limited = LimitedSolver()

    def serves(self, metric: Metric) -> bool:
        return self.states.metric is metric

    @property
    def ranks(self) -> tuple[int, int]:
        return len(self.states), len(self._controls or ())

    def nonempty_basis(self) -> Basis:
        if not len(self.states):
            self.states.extend(np.ones((1, len(self.states.metric.free))), NEW_DIRECTION)
        if not len(self.states):  # A constant velocity may be all gradient.
            self.states.extend(self.states.vectors.layout.noise(0), NEW_DIRECTION)
        if not len(self.states):
            raise ValueError(
                "The mesh leaves no unknown once the Dirichlet conditions are applied."
            )
        return self.states

    def solve(self, system: System, warm: ActiveSet | None) -> Solution:
        states = self.nonempty_basis()
        needs_controls = system.cost is not None and not is_modal(system)
        controls = self._control_basis(system) if needs_controls else None
        if controls is not None and not _riccati_fits(system, len(states) + len(controls)):
            raise Breakdown(f"A rank of {len(states)} on this grid would not fit into memory.")
        with as_breakdown():
            if controls is not None and system.is_bounded:
                solution = self._limited.solve(system, states, controls, warm)
            else:
                solution = solve_projected(system, states, controls, self._step_maps)
        driven = driven_components(system, solution.forces)
        return (
            replace(solution, fields=without_idle(solution.fields, driven)) if driven else solution
        )

    def add_initial_state(self, initial: Tensor, grid: Grid, rtol: float) -> bool:
        """Returns whether the basis lacked it."""
        if initial.span is self.states.vectors:
            return False
        allowed = INITIAL_SHARE * rtol * np.sqrt(grid.steps[0] / grid.length)
        thresholds = np.maximum(allowed * self.states.detail, LEAST_INITIAL_ERROR)
        return self.states.extend(initial.dense(), thresholds)

    def add_controls(self, system: System, loads: Array) -> None:
        """Add R⁻¹ loads to a field's basis, if the solutions use one."""
        if self._controls is not None:
            self._controls.extend(self._riesz(system, loads), NEW_DIRECTION)

    def add_snapshots(self, grid: Grid, fields: Fields, detail: Array) -> None:
        """Note a solution of this space, for compression to keep."""
        self.states.detail = detail
        roots = np.sqrt(grid.weights)[:, None]
        for basis, tensors in ((self.states, fields[::2]), (self._controls, [fields.u])):
            if basis is not None:
                vectors = basis.vectors
                blocks = [
                    roots * field.parts[vectors] for field in tensors if vectors in field.parts
                ]
                if blocks:
                    basis.add_snapshots(*blocks)

    def compress(self, threshold: float, most: int, control_threshold: float | None = None) -> None:
        """By POD. Without `control_threshold` the control's basis is matched anew instead."""
        self.states.compress(threshold, most)
        if control_threshold is None:
            self._matched = 0
        elif (
            self._controls is not None and self._matched and len(self._controls) > len(self.states)
        ):
            self._controls.compress(control_threshold, most)
        self._matched = min(self._matched, len(self.states))

    def release(self) -> None:
        """Drop the images of the bases. Results need the vectors alone."""
        for basis in (self.states, self._controls):
            if basis is not None:
                basis.vectors.forget()

    def _control_basis(self, system: System) -> Basis:
        metric = system.controls
        if self._controls is None or self._controls.metric is not metric:
            is_joint = system.states.has_multipliers and not system.has_actuators
            self._controls, self._matched = (JointBasis if is_joint else Basis)(metric), 0
            if system.has_actuators:
                self._controls.complete()
        if not system.has_actuators and self._matched < len(self.states):
            new = self.states.vectors.array[self._matched :]
            for _, matrix in system.typical(system.dynamics.B):
                loads = matrix.apply(new, transposed=True)
                self._controls.extend(self._riesz(system, loads), NEW_CONTROL)
            self._matched = len(self.states)
        return self._controls

    def _riesz(self, system: System, loads: Array) -> Array:
        metric = system.controls
        return self._factors.mass_like(metric.matrix, metric.free).solve_all(loads)
