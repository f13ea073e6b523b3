"""The inner product of bases, and the norm of solutions and residuals."""

import functools
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.norms import WeightedNorm
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, total


@dataclass(frozen=True, eq=False)
class Metric:
    """The inner product `scale * matrix` on the unknowns that are `free`.

    It is always symmetric and positive definite. It is no coefficient of any equation.
    """

    matrix: Matrix
    scale: float
    free: Array

    def squares(self, tensor: Tensor) -> Array:
        return self.scale * tensor.squares(self.matrix)

    @functools.cached_property
    def dual_weights(self) -> Array:
        """Σ weights r² stands in for the squared dual norm of a residual r."""
        return self.free / np.where(self.free, self.scale * self.matrix.diagonal, 1.0)

    @functools.cached_property
    def _dual_norm(self) -> WeightedNorm:
        return WeightedNorm(self.dual_weights)

    def dual_squares(self, residual: Tensor) -> Array:
        return total(self.matrix.comm, self._dual_norm.local_squares(residual))
