"""Dirichlet values, as y = z + lift(t) + gain u with z zero on the boundary.

The lift is orthogonal to all such z in the mass product. The state equation then holds no
time derivative of the boundary values, and Dirichlet control is ordinary control.
"""

import numpy as np

from mpc_fenicsx.discretize.boundary_values import BoundaryValues
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.ksp import SpatialSolver
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, anywhere


class Projector:
    """The mass-orthogonal projection onto the functions that are zero where not `free`."""

    def __init__(self, mass: Cached[Matrix], free: Array, dimension: int) -> None:
        self._mass, self._free, self._dimension = mass, free, dimension
        self._solver: tuple[Matrix, SpatialSolver] | None = None

    def lift(self, vector: Array) -> Array:
        """What the projection takes away. It depends on the boundary values alone."""
        mass, values = self._mass(), np.where(self._free, 0.0, vector)
        if not anywhere(mass.comm, values != 0) or anywhere(mass.comm, ~np.isfinite(values)):
            return values
        if self._solver is None or self._solver[0] is not mass:
            self.close()
            self._solver = (
                mass,
                SpatialSolver(mass, self._free, self._dimension, condition=1.0),
            )
        return values - self._solver[1].solve(mass.apply(values[None])[0])

    def close(self) -> None:
        if self._solver is not None:
            self._solver[1].close()
            self._solver = None


class Lifting:
    """Computes the lift and the gain, by extending the boundary values into the domain."""

    def __init__(self, spaces: Spaces, mass: Cached[Matrix], boundary: BoundaryValues) -> None:
        self.free = boundary.free
        self.projector = projector = Projector(mass, self.free, spaces.dimension)

        def gain() -> Matrix | None:
            rows = boundary.gain()
            if rows is None:
                return None
            block = np.array([projector.lift(row) for row in rows])
            return Matrix.from_columns(spaces.state, spaces.control, block)

        self.gain = Cached(boundary.gain.inputs + mass.inputs, gain)
        self.values = Cached(
            boundary.values.inputs + mass.inputs, lambda: boundary.values().mapped(projector.lift)
        )
