"""Dirichlet values, as y = z + lift(t) + gain u with z zero on the boundary.

The lift is orthogonal to all such z in the mass product. The state equation then holds no
time derivative of the boundary values, and Dirichlet control is ordinary control. A mass that is
no inner product may allow no such lift. Without Dirichlet control none is then sought: the lift
is zero inside, and its time derivative is a load.
"""

import numpy as np

from mpc_fenicsx.discretize.boundary_values import BoundaryValues
from mpc_fenicsx.discretize.masses import Masses
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.watch import Cached, Latest
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, anywhere

ORTHOGONAL = 1e-8  # Of a row's terms: well above what an iterative solver leaves.


class Projector:
    """The mass-orthogonal projection onto the functions that are zero where not `free`."""

    def __init__(self, masses: Masses, boundary: BoundaryValues, dimension: int) -> None:
        self._masses, self._boundary, self._dimension = masses, boundary, dimension
        self._solver: tuple[Matrix, SpatialSolver] | None = None

    @property
    def shape(self) -> Matrix:
        """The mass, or an earlier one of which it is a multiple. They project alike."""
        mass = self._masses.constant()
        return mass if mass.base is None else mass.base[1]

    @property
    def is_orthogonal(self) -> bool:
        """If not, it only sets the boundary values to zero."""
        masses = self._masses
        return masses.are_plain or (not masses.varies and self._boundary.gain() is not None)

    def lift(self, vector: Array) -> Array:
        """What the projection takes away. It depends on the boundary values alone."""
        comm, free = self._masses.constant().comm, self._boundary.free
        values = np.where(free, 0.0, vector)
        if not (self.is_orthogonal and anywhere(comm, values != 0)):
            return values
        if anywhere(comm, ~np.isfinite(values)):
            return values
        mass = self.shape
        if self._solver is None or self._solver[0] is not mass:
            self.close()
            regular = free & (mass.diagonal != 0)
            self._solver = mass, SpatialSolver(mass, regular, self._dimension, condition=1.0)
        lift = values - self._solver[1].solve(mass.apply(values[None])[0])
        if not self._masses.are_plain:
            _require_orthogonal(mass, free, lift)
        return lift

    def close(self) -> None:
        if self._solver is not None:
            self._solver[1].close()
            self._solver = None


def _require_orthogonal(mass: Matrix, free: Array, lift: Array) -> None:
    maxima = mass.rows.components.maxima
    rest, terms = mass.apply(lift[None]), mass.absolute().apply(np.abs(lift[None]))
    if np.any(maxima(np.abs(rest) * free) > ORTHOGONAL * maxima(terms)):
        raise ValueError(
            "Dirichlet control is not supported with this mass, in which the time derivative of "
            "the boundary values enters an equation that has no mass of its own. Leave that "
            "term out, or use a Robin condition with a large coefficient."
        )


class Lifting:
    """Computes the lift and the gain, by extending the boundary values into the domain."""

    def __init__(self, spaces: Spaces, masses: Masses, boundary: BoundaryValues) -> None:
        self.free, mass = boundary.free, masses.constant
        self.projector = projector = Projector(masses, boundary, spaces.dimension)

        @Latest
        def lifted(rows: Array, shape: Matrix) -> Matrix:
            if masses.varies:
                masses.require_no_rate_of(rows)
            block = np.array([projector.lift(row) for row in rows])
            return Matrix.from_columns(shape.rows, spaces.control, block)

        def gain() -> Matrix | None:
            rows = boundary.gain()
            return None if rows is None else lifted(rows, projector.shape)

        self.gain = Cached(boundary.gain.inputs + mass.inputs, gain)
        self.values = Cached(
            boundary.values.inputs + mass.inputs, lambda: boundary.values().mapped(projector.lift)
        )
