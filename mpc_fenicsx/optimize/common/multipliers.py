"""Constraints such as div v = 0, and their multipliers."""

import numpy as np

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import SAME
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.parallel import Array, anywhere


class Multipliers:
    """Computes with [N G; D 0], where N is the metric, D the constraint and G its force.

    Attributes:
        own, constrained: The free unknowns of the multipliers, and of what they constrain.
    """

    def __init__(self, metric: Metric, factors: Factors) -> None:
        assert metric.algebraic is not None
        self._metric, self._factors, self.couplings = metric, factors, metric.algebraic.couplings
        self.own, self.constrained = (
            metric.free & kind[metric.components.labels]
            for kind in (metric.algebraic.multipliers, metric.algebraic.constrained)
        )

    def defects(self, block: Array) -> Array:
        """D v."""
        return self.couplings.apply(block * self.constrained) * self.own

    def lifted(self, defects: Array) -> Array:
        """The least vectors that have these defects, each with the multiplier that drives it."""
        return self._factors.saddle(self._metric).solve_all(defects * self.own)

    def projected(self, block: Array) -> Array:
        """The nearest vectors that meet the constraints."""
        return block - self.lifted(self.defects(block)) * self.constrained

    def driven_by(self, multipliers: Array) -> Array:
        """N⁻¹ G q."""
        forces = self.couplings.apply(multipliers * self.own)
        return self._factors.mass_like(self._metric.matrix, self.constrained).solve_all(forces)

    def completed(self, field: Tensor, residual: Tensor, transposed: bool) -> tuple[Tensor, Tensor]:
        """With the multipliers that leave the least residual, and that residual."""
        errors, solver = residual.dense(), self._factors.saddle(self._metric)
        change = solver.solve_all(errors * self.constrained, transposed) * self.own
        return (
            Tensor.of(field.layout, field.dense() - change),
            Tensor.of(field.layout, errors - self.couplings.apply(change, transposed)),
        )

    def can_be_left_out(self, system: System) -> bool:
        """Whether no cost or limit reads them, and they do no work on what meets the constraint."""
        cost, comm = system.objective, self.couplings.comm
        layout, limits = self.couplings.rows, system.state_limits
        probe = Tensor.of(layout, np.tile(layout.noise(4) * self.own, (system.grid.count, 1)))
        readings = [cost.Q.apply(probe), cost.S.apply(probe, transposed=True)]
        if any(not part.is_zero and anywhere(comm, part.dense()) for part in readings):
            return False
        if np.any(cost.q.dot(probe)) or any(
            r.state and r.state.values(probe).any() for r in system.rows
        ):
            return False
        if limits and anywhere(comm, limits.is_finite & self.own):
            return False
        return self._do_no_work()

    def _do_no_work(self) -> bool:
        """Whether G is a multiple of Dᵀ."""
        components = self._metric.components
        probes = self.couplings.rows.noise(4) * components.masks * self.own
        one, two = (self.couplings.apply(probes, side) * self.constrained for side in (False, True))
        cross, first, second = components.sums(np.array([one * two, one**2, two**2])).sum(axis=-1)
        return bool(np.all(cross**2 >= (1 - SAME) * first * second))
