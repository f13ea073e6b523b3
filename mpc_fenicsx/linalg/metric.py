"""The inner product of bases, and the norm of solutions and residuals."""

import functools
import math
import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.linalg.algebraic import Algebraic
from mpc_fenicsx.linalg.components import Components
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.sketch import MARGIN, Sketch
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.parallel import Array, total

# A mean within so many standard deviations of zero is part of a field. Beyond, it is ever more
# of an offset, such as that of the kelvin.
NEAR_ZERO = 3


class Spread(NamedTuple):
    """How far each component of a field strays from its level, which is zero or an offset.

    `squares` has a row for each time. `sizes` are the norms over all times, and `magnitudes` the
    same with the level left in.
    """

    levels: Array
    squares: Array
    sizes: Array
    magnitudes: Array


@dataclass(frozen=True, eq=False)
class Metric:
    """The inner product `scale * matrix` on the unknowns that are `free`.

    It is symmetric and positive definite, joins no two components, and is no coefficient of any
    equation. Norms come one for each component, along the last axis. That of a state whose mass
    is singular tells of its `algebraic` part.
    """

    matrix: Matrix
    scale: float
    free: Array
    algebraic: Algebraic | None = None
    _couplings: "weakref.WeakKeyDictionary[Matrix, dict[object, Array]]" = field(
        default_factory=weakref.WeakKeyDictionary, init=False, repr=False
    )

    @property
    def components(self) -> Components:
        return self.matrix.rows.components

    @property
    def has_multipliers(self) -> bool:
        return self.algebraic is not None and bool(self.algebraic.multipliers.any())

    def with_mass(self, tensor: Tensor) -> Tensor:
        """Without the other unknowns, which may jump with the control and the data."""
        if self.algebraic is None:
            return tensor
        return Tensor.of(
            tensor.layout, tensor.dense() * ~(self.algebraic.rows | self.algebraic.columns)
        )

    def levelled(self, tensor: Tensor) -> Tensor:
        """With the mean zero in each component whose level is free."""
        if self.algebraic is None or not self.algebraic.floating.any():
            return tensor
        means = self.scale * tensor.tested(self.ones.image(self.matrix)) / self.volumes
        return tensor - Tensor.spanned(self.ones, means * self.algebraic.floating)

    def squares(self, tensor: Tensor, cancels: bool = False) -> Array:
        """`cancels` is that of `Tensor.dots`."""
        if cancels:
            tensor = tensor.pruned()
            cancels = tensor.span is None or tensor.span.orthonormal_in is None
        if self.components.count == 1 and not cancels:
            return self.scale * tensor.squares(self.matrix)[:, None]
        return self.scale * np.maximum(tensor.dots(tensor.image(self.matrix), cancels), 0.0)

    def weighted(self, tensor: Tensor, weights: Array) -> Tensor:
        """The gradient of half the sum of `squares`, with a weight for each component."""
        image = tensor.image(self.matrix)
        if len(weights) == 1:
            return image.scaled(self.scale * float(weights[0]))
        return Tensor.of(
            image.layout, image.dense() * (self.scale * weights[self.components.labels])
        )

    def norms(self, tensor: Tensor, weights: Array) -> Array:
        return np.sqrt(weights @ self.squares(tensor))

    @functools.cached_property
    def ones(self) -> Vectors:
        """The constant 1 in each component."""
        return Vectors(self.matrix.rows, self.components.masks.astype(float))

    @functools.cached_property
    def volumes(self) -> Array:
        """The squared norms of `ones`; 1 for a component that has no unknown."""
        volumes = self.scale * self.components.sums(self.matrix.row_sums)
        return np.where(volumes > 0, volumes, 1.0)

    @functools.cached_property
    def traces(self) -> Array:
        """What stands in for `volumes` where the diagonal stands in for the matrix."""
        traces = self.scale * self.components.sums(self.matrix.diagonal)
        return np.where(traces > 0, traces, 1.0)

    @property
    def lumping(self) -> Array:
        """For each unknown, the factor that makes the diagonal integrate a constant."""
        return (self.volumes / self.traces)[self.components.labels]

    def spread(self, tensor: Tensor, weights: Array) -> Spread:
        squares = self.squares(tensor)
        means = self.scale * tensor.tested(self.ones.image(self.matrix)) / self.volumes
        length, whole = weights.sum(), weights @ squares
        mean, magnitudes = weights @ means / length, np.sqrt(whole)
        near = NEAR_ZERO**2 * np.maximum(whole / (length * self.volumes) - mean**2, 0)
        is_offset = mean**2 > near
        if not is_offset.any():
            return Spread(0 * mean, squares, magnitudes, magnitudes)
        levels = np.where(is_offset, mean - near / np.where(is_offset, mean, 1), 0.0)
        squares = np.maximum(squares + self.volumes * levels * (levels - 2 * means), 0)
        return Spread(levels, squares, np.sqrt(weights @ squares), magnitudes)

    def centred(self, tensor: Tensor, levels: Array) -> Tensor:
        if not levels.any():
            return tensor
        return tensor - Tensor.spanned(self.ones, np.tile(levels, (tensor.count, 1)))

    @functools.cached_property
    def dual_weights(self) -> Array:
        """Σ weights r² stands in for the squared dual norm of a residual r."""
        return self.free / np.where(self.free, self.scale * self.matrix.diagonal, 1.0)

    @functools.cached_property
    def _sketch(self) -> Sketch:
        return Sketch(self.matrix.rows, self.dual_weights)

    def sketch_for(self, residual: Tensor) -> Sketch | None:
        """Of the dual norm, if that spares a pass over the mesh."""
        return self._sketch if residual.full is None and Sketch.pays(residual.layout) else None

    def dual_squares(self, residual: Tensor) -> Array:
        """Its terms are summed first, since they nearly cancel."""
        components, weights = self.components, self.dual_weights
        squares = np.zeros((residual.count, components.count))
        for entries, slab in () if residual.is_zero else residual.slabs():
            if components.count == 1:
                squares[:, 0] += np.square(slab) @ weights[entries]
            else:
                squares += components.local_sums(np.square(slab) * weights[entries], entries)
        return total(self.matrix.comm, squares)

    def dual_square_bounds(self, residual: Tensor) -> Array:
        """The `dual_squares`, or from a sketch a little more."""
        if residual.is_zero or (sketch := self.sketch_for(residual)) is None:
            return self.dual_squares(residual)
        rows = residual.sketched(sketch).reshape(residual.count, self.components.count, -1)
        return MARGIN**2 * total(self.matrix.comm, np.einsum("tcs,tcs->tc", rows, rows))

    def dual_bounds(self, residual: Tensor, weights: Array) -> Array:
        """The same for the `dual_norms`."""
        if residual.is_zero:
            return np.zeros(self.components.count)
        return np.sqrt(weights @ self.dual_square_bounds(residual))

    def dual_norms(self, residual: Tensor, weights: Array) -> Array:
        if residual.is_zero:
            return np.zeros(self.components.count)
        return np.sqrt(weights @ self.dual_squares(residual))

    def couplings(self, terms: Terms, columns: "Metric") -> Array:
        """About the norm of each block of Σ terms, from a component in `columns` to one here."""
        table = np.zeros((self.components.count, columns.components.count))
        for coefficient, matrix in terms:
            known, key = self._couplings.setdefault(matrix, {}), columns.matrix.key
            if key not in known:
                effects = matrix.absolute().sums_by_component
                squares = self.components.sums(effects**2 * self.dual_weights).T
                known[key] = np.sqrt(squares * columns.scale / columns.traces)
            table += abs(coefficient) / math.sqrt(columns.scale) * known[key]
        return table
