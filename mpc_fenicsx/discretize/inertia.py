"""A mass that is no inner product: its algebraic part, and a metric that can stand in for it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.discretize.masses import hides_an_equation, is_regular
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.linalg.algebraic import Algebraic, eliminated_rate
from mpc_fenicsx.linalg.components import spectral_radius
from mpc_fenicsx.linalg.matrix import Matrix, agree
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.parallel import Array, anywhere, largest, total

# The metric, and with it all bases, outlast a change of the coefficients by up to this factor.
MOST_DRIFT = 16.0
# The pinned unknown is the nearest to this point of the domain's box, which is on no symmetry axis.
PINNED_AT = np.array([0.4789, 0.5373, 0.4561])


class Inertia(NamedTuple):
    """The mass, or one that is typical if it varies, and the state's metric."""

    mass: Matrix
    metric: Metric

    def serves_for(self, other: "Inertia") -> bool:
        """Whether this metric can stay."""
        ours, theirs = self.metric, other.metric
        if np.abs(np.log(ours.traces / theirs.traces)).max() > np.log(MOST_DRIFT):
            return False
        if anywhere(self.mass.comm, ours.free != theirs.free):
            return False
        one, two = ours.algebraic, theirs.algebraic
        if one is None or two is None:
            return one is two
        probe = self.mass.rows.noise(0)
        old, new = (part.couplings.apply(probe) for part in (one, two))
        return (
            not anywhere(self.mass.comm, (one.rows != two.rows) | (one.columns != two.columns))
            and abs(math.log(one.time / two.time)) <= math.log(MOST_DRIFT)
            and agree(self.mass.comm, old, new, one.couplings.absolute().apply(np.abs(probe)))
        )


class Jacobians(NamedTuple):
    """A at the start; and matrices that between them show each block that A can ever have."""

    typical: Matrix
    possible: list[Matrix]


def inertia_of(
    mass: Matrix,
    product: Metric,
    spaces: Spaces,
    jacobians: Callable[[], Jacobians],
    varies: bool,
) -> Inertia:
    """`product` is the L2 metric. The new one is a multiple of it in each component."""
    masses = product.components.sums(np.abs(mass.diagonal)) / product.traces
    if not masses.any():
        raise ValueError(
            "mass must hold the time derivative of at least one component, tested with the test "
            "function of that same component, and must not vanish at the start."
        )
    free, algebraic = product.free, None
    if not is_regular(mass):
        analysis = _Analysis(mass, masses, product, spaces, jacobians())
        masses, free, algebraic = analysis.masses(), analysis.free(), analysis.algebraic(varies)
    roots = np.sqrt(masses)[product.components.labels]
    return Inertia(mass, Metric(product.matrix.scaled(roots, roots), 1.0, free, algebraic))


class _Analysis:
    """Tells the components apart by the blocks of the mass and of A."""

    def __init__(
        self, mass: Matrix, masses: Array, product: Metric, spaces: Spaces, jacobians: Jacobians
    ) -> None:
        self._mass, self._masses, self._product, self._spaces = mass, masses, product, spaces
        self._A, self._components = jacobians.typical, product.components
        self._is_algebraic = masses == 0
        self._table = product.couplings([(1.0, self._A)], product)
        joins = product.couplings([(1.0, A) for A in jacobians.possible], product) > 0
        of_mass = product.couplings([(1.0, mass)], product) > 0
        self._is_still = ~of_mass.any(axis=0)  # Its rate is in no equation.
        bare = self._is_still & ~of_mass.any(axis=1) & ~np.diag(joins)
        self._multipliers = bare & ~(joins[:, bare].any(axis=1) | joins[bare].any(axis=0))
        self._constrained = joins[self._multipliers].any(axis=0)
        self._require_solvable(joins | of_mass)
        self._floating = self._is_still & ~self._has_level(jacobians.possible)
        self._require_own_levels(jacobians.possible)
        nodes = self._components.sums(np.ones(mass.rows.size)).max()
        self._smoothness = float(nodes ** (-1 / spaces.dimension))
        self._time = self._slowest_time()

    def _require_solvable(self, joins: Array) -> None:
        for number in np.flatnonzero(~joins.any(axis=0) | ~joins.any(axis=1)):
            raise ValueError(
                f"Component {number} of the state is not determined: it is missing from mass and "
                "from dynamics, or its test function is."
            )
        for number in np.flatnonzero(self._multipliers & ~(joins & joins.T).any(axis=1)):
            raise ValueError(
                f"Component {number} of the state does not act on what its equation constrains. "
                "Such a system has an index above 2, which is not supported. Constrain the "
                "velocity in place of the position."
            )

    def _has_level(self, matrices: list[Matrix]) -> Array:
        """Whether a boundary value fixes each component's level, or an equation feels it."""
        components, free = self._components, self._product.free
        felt = components.sums(1.0 * ~free)
        return (felt > 0) | np.array(
            [any(A.feels(1.0 * mask, free) for A in matrices) for mask in components.masks]
        )

    def _require_own_levels(self, matrices: list[Matrix]) -> None:
        """Only a level that is free in one component can be pinned."""
        components, free = self._components, self._product.free
        loose = (components.sums(1.0 * ~free) == 0) & ~self._floating
        gram = np.zeros((components.count,) * 2)
        for matrix in (self._mass, *matrices):
            terms = components.maxima(matrix.absolute().sums_by_component)[components.labels]
            images = matrix.sums_by_component * free / np.where(terms > 0, terms, np.inf)
            gram += total(components.comm, images @ images.T)
        sizes = np.sqrt(np.diag(gram))
        loose &= sizes > 0
        if loose.sum() > 1:
            level, sizes = np.zeros(components.count), sizes[loose]
            level[loose] = (
                np.linalg.eigh(gram[loose][:, loose] / np.outer(sizes, sizes))[1][:, 0] / sizes
            )
            if not any(A.feels(level[components.labels], free) for A in (self._mass, *matrices)):
                raise ValueError(
                    "No equation fixes a level that several components of the state share. Take "
                    "their difference as a component, or fix one with a dirichletbc."
                )

    def _slowest_time(self) -> float:
        kept, table = ~self._is_algebraic, self._table
        direct = spectral_radius(table[np.ix_(kept, kept)] / self._masses[kept, None])
        fastest = max(direct, eliminated_rate(table, self._masses, self._is_algebraic))
        return 1 / (fastest * self._smoothness**2) if fastest else 1.0

    def masses(self) -> Array:
        """An algebraic component gets that which resists a smooth load as its equation does."""
        table, smoothness = self._table, self._smoothness
        reactions = np.abs(self._components.sums(self._A.row_sums)) / self._product.volumes
        gains = np.maximum(reactions, smoothness**2 * np.diag(table))
        masses = np.where(self._is_algebraic, self._time * gains, self._masses)
        detours = (table * table.T) @ (1 / np.where(masses > 0, masses, np.inf))
        masses = np.where(masses > 0, masses, (self._time * smoothness) ** 2 * detours)
        return np.where(masses > 0, masses, 1.0)

    def free(self) -> Array:
        """Without one unknown of each floating component, the same on any number of ranks."""
        free, comm = self._product.free.copy(), self._mass.comm
        for mask in self._components.masks[self._floating]:
            points = self._spaces.coordinates
            high, low = (
                sign * np.array([largest(comm, sign * axis, -np.inf) for axis in points.T])
                for sign in (1, -1)
            )
            centre = low + PINNED_AT[: len(low)] * (high - low)
            distances = np.where(mask, np.linalg.norm(points - centre, axis=1), np.inf)
            if comm.rank == np.argmin(comm.allgather(distances.min(initial=np.inf))):
                free[distances.argmin()] = False
        return free

    def algebraic(self, varies: bool) -> Algebraic:
        components, sizes = self._components, self._mass.absolute()
        ones = np.ones((1, sizes.rows.size))
        rows, columns = (sizes.apply(ones, transposed)[0] == 0 for transposed in (False, True))
        if varies:  # Where such a mass vanishes now, it may not later.
            rows, columns = (
                (components.sums(1.0 * ~side) == 0)[components.labels] for side in (rows, columns)
            )
        own, other = (
            1.0 * part[components.labels] for part in (self._multipliers, self._constrained)
        )
        blocks = [(1.0, self._A.scaled(own, other)), (1.0, self._A.scaled(other, own))]
        return Algebraic(
            rows,
            columns,
            hides_an_equation(self._mass),
            self._is_algebraic,
            self._multipliers,
            self._constrained,
            self._floating,
            Matrix.combination(blocks).pruned(),
            self._smoothness,
            self._time,
        )
