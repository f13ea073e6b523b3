"""Whether a basis holds the state's response to any control by the actuators."""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.stepping import march
from mpc_fenicsx.parallel import Array

FINER = 3  # A check that passed still holds on a grid that is less than this much finer.


class ResponseProbe:
    """Computes the residual that a basis leaves in the response to a random control.

    It is a new one each time, or the basis would learn only that one.
    """

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)
        self._system: System | None = None
        # The vectors and operators for which a check passed, its shortest step and its result.
        self._passed: tuple[object, float, Array] | None = None

    def check(self, system: System, basis: Basis, rtol: float) -> tuple[Array, Tensor]:
        """The relative residual of the state equation, and the residual itself."""
        self._system, shortest = system, system.grid.steps.min()
        operators = system.dynamics.A, system.dynamics.B
        key = (
            basis.vectors,
            system.mass.key,
            [
                (part.is_constant and c[0], matrix)
                for part in operators
                for c, matrix in part.shared
            ],
        )
        known, step, error = self._passed or (None, 0.0, np.full(1, np.inf))
        if known == key and step < FINER * shortest and np.linalg.norm(error) <= rtol / 2:
            return error, system.zeros().y
        probe = self._probe(system)
        y = basis.field(march(probe, basis))
        zeros = probe.zeros()
        y, missing = basis.completed(y, probe.residuals(zeros._replace(y=y)).y)
        error = Scales(probe, zeros._replace(y=y), rtol).relative(zeros._replace(y=missing)).y
        is_constant = system.dynamics.is_constant and not operators[1].local
        self._passed = (key, shortest, error) if is_constant else None
        return error, missing

    def add_snapshots_to(self, basis: Basis) -> None:
        """Before a compression: enough responses to span all the others."""
        system = self._system
        if system is not None and system.states is basis.metric:
            count = 2 + 2 * len(basis) // system.grid.count
            basis.add_snapshots(*(march(self._probe(system), basis) for _ in range(count)))

    def _probe(self, system: System) -> System:
        layout, metric = system.dynamics.B.columns, system.controls
        noise = self._random.standard_normal((system.grid.count, layout.global_size))
        units = Vectors(layout, layout.identity() * np.sqrt(metric.dual_weights))
        return system.with_data().driven_by(Tensor.spanned(units, noise))
