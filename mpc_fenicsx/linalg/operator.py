"""Spatial matrices that vary from stage to stage."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array

CONSTANT_SPREAD = 1e-13  # Projecting a constant coefficient in time leaves this much round-off.


@dataclass(frozen=True)
class Operator:
    """A spatial matrix for each stage of a time grid.

    `shared` holds fixed matrices with a coefficient for each stage, and `local` holds
    (stage, coefficient, matrix) for those that were assembled for one stage.
    """

    rows: Layout
    columns: Layout
    shared: tuple[tuple[Array, Matrix], ...] = ()
    local: tuple[tuple[int, float, Matrix], ...] = ()

    @property
    def is_zero(self) -> bool:
        return not self.shared and not self.local

    @functools.cached_property
    def is_constant(self) -> bool:
        spreads = ((c.max() - c.min(), abs(c[0])) for c, _ in self.shared)
        return not self.local and all(spread <= CONSTANT_SPREAD * size for spread, size in spreads)

    def __add__(self, other: "Operator") -> "Operator":
        shared: dict[Matrix, Array] = {}
        for coefficients, matrix in self.shared + other.shared:
            shared[matrix] = shared.get(matrix, 0) + coefficients
        terms = tuple((c, matrix) for matrix, c in shared.items() if c.any())
        return Operator(self.rows, self.columns, terms, self.local + other.local)

    def nothing(self) -> "Operator":
        return Operator(self.rows, self.columns)

    def mapped(
        self, rows: Layout, columns: Layout, function: Callable[[Matrix], Matrix], sign: float = 1.0
    ) -> "Operator":
        shared = tuple((sign * c, function(matrix)) for c, matrix in self.shared)
        local = tuple((stage, sign * c, function(matrix)) for stage, c, matrix in self.local)
        return Operator(rows, columns, shared, local)

    def apply(self, tensor: Tensor, transposed: bool = False) -> Tensor:
        layout = self.columns if transposed else self.rows
        result = Tensor(layout, tensor.count)
        if tensor.is_zero:
            return result
        for coefficients, matrix in self.shared:
            result += tensor.image(matrix, transposed).scaled(coefficients)
        if self.local:
            values, full = tensor.dense(), np.zeros((tensor.count, layout.size))
            for stage, coefficient, matrix in self.local:
                full[stage] += coefficient * matrix.apply(values[stage : stage + 1], transposed)[0]
            result += Tensor.of(layout, full)
        return result

    def averaged(self, weights: Array) -> Terms:
        """The terms of Σ weights[k] (matrix of stage k)."""
        terms = [(float(weights @ c), matrix) for c, matrix in self.shared]
        terms += [(weights[stage] * c, matrix) for stage, c, matrix in self.local]
        return [term for term in terms if term[0]]

    def diagonals(self, count: int) -> Array:
        """The diagonal at each stage; one row for all, if the operator is constant."""
        count = 1 if self.is_constant else count
        result = np.zeros((count, self.rows.size))
        for coefficients, matrix in self.shared:
            result += np.outer(coefficients[:count], matrix.diagonal)
        for stage, coefficient, matrix in self.local:
            result[stage] += coefficient * matrix.diagonal
        return result
