"""Spatial vectors that depend on time: loads, boundary values and bounds."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.watch import ByCount
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.model.signals import product
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.moving import MovingVector, interpolated
from mpc_fenicsx.timegrid.timeline import Timeline


def stacked(layout: Layout, *vectors: Array) -> Vectors:
    return Vectors(layout, np.array(vectors) if vectors else None)


class Series:
    """Σ c_k a_k(t) b_k + Σ a_j(t) m_j(t). Each a is a product of signals, named by their numbers.

    The c are `factors`, by default 1. Series with the same b may share them as `vectors`.
    """

    def __init__(
        self,
        layout: Layout,
        fixed: list[tuple[tuple[int, ...], Array]],
        moving: list[tuple[tuple[int, ...], MovingVector]],
        factors: Array | None = None,
        vectors: Vectors | None = None,
    ) -> None:
        self.layout, self._moving = layout, moving
        self._signals = [signals for signals, _ in fixed]
        self._vectors = vectors or stacked(layout, *(vector for _, vector in fixed))
        self._factors = np.ones(len(fixed)) if factors is None else factors
        used = list(itertools.compress(self._signals, self._factors))
        self.moves = bool(moving)
        self.is_constant = not moving and not any(used)
        self.is_zero = not used and not moving
        self._repeated: ByCount[Tensor] = ByCount()

    def mapped(self, function: Callable[[Array], Array]) -> "Series":
        """The image under a linear map of the space into itself."""

        def composed(vector: MovingVector) -> MovingVector:
            return replace(vector, compute=lambda: function(vector.compute()))

        return Series(
            self.layout,
            list(zip(self._signals, map(function, self._vectors.array), strict=True)),
            [(signals, composed(vector)) for signals, vector in self._moving],
            self._factors,
        )

    def at(self, times: Array, signals: Array, timeline: Timeline) -> Tensor:
        """The vectors at `times`, where the clock's signals have the values `signals`."""
        result = self._fixed_part(signals)
        for numbers, vector in self._moving:
            panels = timeline.panels(vector, np.nextafter(times.min(), -np.inf), times.max())
            result += interpolated(panels, times).scaled(product(signals, numbers))
        return result

    def exactly(self, times: Array, signals: Array) -> Tensor:
        """The same, with the moving vectors assembled and not interpolated."""
        result = self._fixed_part(signals)
        for numbers, vector in self._moving:
            values = Tensor.of(self.layout, vector.exactly(times))
            result += values.scaled(product(signals, numbers))
        return result

    def repeated(self, count: int) -> Tensor:
        """One that `is_constant`, at so many times. It is the same object for the same number."""

        def tiled() -> Tensor:
            if not self._factors.any():
                return Tensor(self.layout, count)
            rows = np.tile(self._factors, (count, 1))
            rows.flags.writeable = False
            return Tensor.spanned(self._vectors, rows)

        return self._repeated(count, tiled)

    def _fixed_part(self, signals: Array) -> Tensor:
        if self.is_constant or not self._factors.any():
            return self.repeated(len(signals))
        coefficients = np.column_stack([product(signals, numbers) for numbers in self._signals])
        return Tensor.spanned(
            self._vectors, np.where(self._factors, coefficients, 0) * self._factors
        )

    def edges(self, timeline: Timeline, start: float, end: float) -> list[Array]:
        """Times between which the moving vectors are polynomials."""
        return [
            np.array([panel.end for panel in timeline.panels(vector, start, end)])
            for _, vector in self._moving
        ]
