"""Spatial matrices that vary from stage to stage."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, anywhere

CONSTANT_SPREAD = 1e-13  # Projecting a constant coefficient in time leaves this much round-off.
# Up to so many entries in all, and in each matrix, a copy costs less than a loop over the stages.
MOST_STACKED, MOST_IN_ONE = 2e6, 1e5


def is_steady(coefficients: Array) -> bool:
    return bool(coefficients.max() - coefficients.min() <= CONSTANT_SPREAD * abs(coefficients[0]))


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
        return not self.local and all(is_steady(c) for c, _ in self.shared)

    @functools.cached_property
    def least_coefficient(self) -> float:
        """Of the shared matrices."""
        return min(float(c.min()) for c, _ in self.shared)

    def __add__(self, other: "Operator") -> "Operator":
        shared: dict[Matrix, Array] = {}
        for coefficients, matrix in self.shared + other.shared:
            shared[matrix] = shared.get(matrix, 0) + coefficients
        terms = tuple((c, matrix) for matrix, c in shared.items() if c.any())
        return Operator(self.rows, self.columns, terms, self.local + other.local)

    def nothing(self) -> "Operator":
        return Operator(self.rows, self.columns)

    def scaled(self, factor: float) -> "Operator":
        return self if factor == 1 else self.mapped(self.rows, self.columns, lambda m: m, factor)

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
            result += Tensor.of(layout, self._apply_local(tensor.dense(), transposed))
        return result

    def squares(self, tensor: Tensor) -> Array:
        """The quadratic form at each stage."""
        if not self.local and len(self.shared) == 1 and (span := tensor.span) is not None:
            ((coefficients, matrix),) = self.shared
            if span.orthonormal_in is matrix:
                return coefficients * tensor.squares(matrix)
        return tensor.dot(self.apply(tensor))

    def _apply_local(self, values: Array, transposed: bool) -> Array:
        source, target = (self.columns, self.rows)[:: -1 if transposed else 1]
        values = source.with_ghosts(values).T
        if (stacked := _stacked(self, len(values))) is not None:
            products = (stacked[transposed] @ values.ravel()).reshape(len(values), -1)
        else:
            products = np.zeros((len(values), len(target.indices)))
            for stage, c, matrix in self.local:
                products[stage] += c * (matrix.oriented(transposed) @ values[stage])
        return target.sum_ghosts(products.T)

    @property
    def matrices(self) -> list[Matrix]:
        return [term[1] for term in self.shared] + [term[2] for term in self.local]

    def by_stage(self, count: int) -> list[Terms]:
        found = [[(float(c[s]), m) for c, m in self.shared if c[s]] for s in range(count)]
        for stage, coefficient, matrix in self.local:
            found[stage].append((coefficient, matrix))
        return found

    @functools.cached_property
    def key(self) -> object:
        """Equal for operators with the same terms. It keeps no matrix alive."""
        return [(c.tobytes(), matrix.key) for c, matrix in self.shared], self.local_key

    @functools.cached_property
    def local_key(self) -> object:
        return [(stage, c, matrix.key) for stage, c, matrix in self.local]

    def averaged(self, weights: Array) -> Terms:
        """The terms of Σ weights[k] (matrix of stage k)."""
        terms = [(float(weights @ c), matrix) for c, matrix in self.shared]
        terms += [(weights[stage] * c, matrix) for stage, c, matrix in self.local]
        return [term for term in terms if term[0]]

    def is_dominant(self, count: int, free: Array) -> bool:
        """Whether each diagonal entry outweighs its row, so that no eigenvalue is negative."""
        margins = np.zeros((count, self.rows.size))
        for coefficients, matrix in self.shared:
            own, others = matrix.diagonal, matrix.off_diagonal_sums
            margins += np.outer(coefficients, own) - np.outer(np.abs(coefficients), others)
        for stage, c, matrix in self.local:
            margins[stage] += c * matrix.diagonal - abs(c) * matrix.off_diagonal_sums
        return not anywhere(self.rows.comm, (margins < 0) & free)

    def diagonals(self, count: int) -> Array:
        """The diagonal at each stage; one row for all, if the operator is constant."""
        count = 1 if self.is_constant else count
        result = np.zeros((count, self.rows.size))
        for coefficients, matrix in self.shared:
            result += np.outer(coefficients[:count], matrix.diagonal)
        for stage, coefficient, matrix in self.local:
            result[stage] += coefficient * matrix.diagonal
        return result


# Sums of operators come and go, so a stack is kept for as long as its last matrix lives.
_stacks: weakref.WeakKeyDictionary[Matrix, list[tuple[object, Any]]] = weakref.WeakKeyDictionary()


def _stacked(operator: Operator, count: int) -> tuple[Any, Any] | None:
    """This rank's local terms as one block-diagonal matrix, and its transpose; None if large."""
    known = _stacks.setdefault(operator.local[-1][2], [])
    for key, stack in known:
        if key == operator.local_key:
            return stack
    stages, factors, matrices = zip(*operator.local, strict=True)
    sizes, stack = [len(matrix.local.data) for matrix in matrices], None
    if sum(sizes) <= MOST_STACKED and sizes[0] <= MOST_IN_ONE:
        (height, width), blocks = matrices[0].local.shape, [matrix.local for matrix in matrices]
        rows = np.repeat(
            (height * np.array(stages)[:, None] + np.arange(height)).ravel(),
            np.diff([block.indptr for block in blocks]).ravel(),
        )
        columns = np.concatenate([b.indices for b in blocks]) + width * np.repeat(stages, sizes)
        data = np.concatenate([block.data for block in blocks]) * np.repeat(factors, sizes)
        whole = sparse.coo_array((data, (rows, columns)), (count * height, count * width)).tocsr()
        stack = whole, whole.T
    known.append((operator.local_key, stack))
    return stack
