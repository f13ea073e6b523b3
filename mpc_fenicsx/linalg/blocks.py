"""A block preconditioner for coupled components, made from their matrix alone.

Each component gets one multigrid cycle, in a Gauss-Seidel sweep. Components with no diagonal are
multipliers, like a pressure, and get an approximation of their Schur complement.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, anywhere, total

# Unlike PETSc's default smoother, an incomplete factor copes with convection and with any sign.
CYCLE = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,  # Saves a third of the iterations on quadratic elements.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "bjacobi",
}
# This one also survives coarse levels on which convection dominates, but it is not linear.
FLEXIBLE_CYCLE = CYCLE | {"mg_levels_ksp_type": "gmres"}
ITERATION = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,  # Few flows need more, and a restart loses their slowest modes.
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",  # Or it stalls near 1e-10.
}
# The viscous part of the inverse Schur complement, relative to Jacobi's. It was measured on
# Taylor-Hood elements, where a third of it or three times as much costs up to half as much again.
VISCOUS_WEIGHT = 0.1


class Blocks:
    """Sets up PETSc's field split for `matrix`, whose units are gone. It must be closed.

    With multipliers, they are split 1 and the rest is split 0, which is split again by
    components. Without, the splits are the components.
    """

    def __init__(self, matrix: Matrix, free: Array) -> None:
        self._matrix, self._free, self._owned = matrix, free, list[Any]()
        components = matrix.rows.components
        has_diagonal = components.maxima(np.abs(matrix.diagonal)) > 0
        self._swept: list[int] = np.flatnonzero(has_diagonal).tolist()
        # A pinned multiplier has a one on the diagonal, so it joins the first of the others.
        self._is_multiplier = free & ~has_diagonal[components.labels]
        self._labels = np.where(
            has_diagonal[components.labels], components.labels, has_diagonal.argmax()
        )
        self._has_multipliers = anywhere(matrix.comm, self._is_multiplier)

    def options(self, is_flexible: bool) -> dict[str, Any]:
        """Only for an outer iteration that `is_flexible` may the preconditioner be nonlinear."""
        cycle = FLEXIBLE_CYCLE if is_flexible else CYCLE
        sweep: dict[str, Any] = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
        for number in range(len(self._swept)):
            sweep |= _prefixed(f"fieldsplit_{number}_", cycle)
        if len(self._swept) < 2:
            sweep = cycle
        if not self._has_multipliers:
            return sweep | ITERATION
        return {
            **ITERATION,
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "pc_fieldsplit_schur_fact_type": "upper",
            "pc_fieldsplit_schur_precondition": "self",
            **_prefixed("fieldsplit_0_", sweep | {"ksp_type": "preonly"}),
            **_prefixed("fieldsplit_1_", {"ksp_type": "preonly", "pc_type": "python"}),
            **_prefixed("fieldsplit_1_poisson_", cycle),
        }

    def set_up(self, pc: Any) -> None:
        """Give a field split its parts, be it ours or the user's, while the options are set."""
        if pc.getType() != "fieldsplit":
            return
        rest = ~self._is_multiplier
        by_component = [self._labels[rest] == component for component in self._swept]
        self._split(pc, [rest, ~rest] if self._has_multipliers else by_component)
        pc.setUp()
        if self._has_multipliers:
            first, second = (solver.getPC() for solver in pc.getFieldSplitSubKSP())
            if first.getType() == "fieldsplit":
                self._split(first, by_component)
            if second.getType() == "python" and second.getPythonContext() is None:
                inverse = SchurInverse(self._matrix, self._free, rest, second, self._own)
                second.setPythonContext(inverse)
        self._try_out(pc)

    def _try_out(self, pc: Any) -> None:
        """Inner solvers read their options when they are first used.

        The parts go first, as a split that fails halfway can no longer be destroyed.
        """
        if pc.getType() == "fieldsplit":
            pc.setUp()
            for part in pc.getFieldSplitSubKSP():
                self._try_out(part.getPC())
        vectors = [self._own(vector) for vector in pc.getOperators()[0].createVecs()]
        vectors[0].set(1.0)
        pc.apply(*vectors)

    def _split(self, pc: Any, masks: list[Array]) -> None:
        start, _ = pc.getOperators()[0].getOwnershipRange()
        for number, mask in enumerate(masks):
            indices = (start + np.flatnonzero(mask)).astype(PETSc.IntType)
            part = self._own(PETSc.IS().createGeneral(indices, self._matrix.comm))
            pc.setFieldSplitIS((str(number), part))

    def mixing(self) -> Any:
        """A matrix that combines this rank's equations so that the sweep converges, or None.

        Cahn-Hilliard has the form [M K; -K M], for which Gauss-Seidel is useless. The difference
        and the sum of the rows have M + K on the diagonal, and leave eigenvalues from 1 to 2.
        """
        matrix, free = self._matrix, self._free
        masks, size = matrix.rows.components.masks, matrix.rows.size
        mixing, used = sparse.csr_array(sparse.identity(size)), set[int]()
        for pair in itertools.combinations(self._swept, 2):
            # Components with the same element list their unknowns in the same order.
            one, other = (np.flatnonzero(masks[component]) for component in pair)
            if used & set(pair) or anywhere(matrix.comm, len(one) != len(other)):
                continue
            upper, lower = _couplings(matrix, *pair)
            own, other_own = matrix.diagonal[one], matrix.diagonal[other]
            both = free[one] & free[other]
            is_strong = (upper * lower * np.sign(own * other_own) < -np.abs(own * other_own)) & both
            if not anywhere(matrix.comm, is_strong):
                continue
            used |= set(pair)
            a, b, c, d = total(matrix.comm, np.array([own, upper, lower, other_own]) @ both)
            root = np.sqrt(np.abs(b * c / (a * d)))
            weights = np.repeat([root * a / c, root * d / b], both.sum())
            places = np.r_[one[both], other[both]], np.r_[other[both], one[both]]
            mixing = mixing + sparse.csr_array((weights, places), mixing.shape)
        return mixing if used else None

    def _own(self, item: Any) -> Any:
        self._owned.append(item)
        return item

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


class SchurInverse:
    """PETSc's preconditioner for S = -D F⁻¹ G, the Schur complement of [F G; D 0].

    Let Q be the inverse sizes of F's rows, and L = D Q G. The viscous part of F makes S like the
    diagonal of L. For the rest N, which is mass and convection, the least-squares commutator
    gives L⁻¹ D Q N Q G L⁻¹. The two inverses are added, as Cahouet and Chabard did. With all of
    F in the commutator, the iterations would double each time that the cells shrink threefold.
    """

    def __init__(
        self, matrix: Matrix, free: Array, rest: Array, pc: Any, own: Callable[[Any], Any]
    ) -> None:
        """`rest` marks the unknowns of F. `own` takes each PETSc object, to destroy it later."""
        self._rest = rest
        weights, self._inertia = _weights_and_inertia(matrix.block_diagonal(), free & rest)
        blocks = pc.getOperators()[0].getSchurComplementSubMatrices()
        _, _, self._gradient, self._divergence, _ = map(own, blocks)
        self._pressure, self._velocity = map(own, self._gradient.createVecs())
        self._velocity.array[:] = weights[rest]
        weighted = own(self._gradient.copy())
        weighted.diagonalScale(self._velocity)
        poisson = own(self._divergence.matMult(weighted))
        diagonal = poisson.getDiagonal(self._pressure).array_r
        self._viscous = VISCOUS_WEIGHT / np.where(diagonal, diagonal, np.inf)
        self._poisson = own(PETSc.KSP().create(matrix.comm))
        self._poisson.setOperators(poisson)
        self._poisson.setOptionsPrefix(pc.getOptionsPrefix() + "poisson_")
        self._poisson.setFromOptions()

    def apply(self, _: Any, load: Any, result: Any, transposed: bool = False) -> None:
        if transposed:
            solve = self._poisson.solveTranspose
            spread, gather = self._divergence.multTranspose, self._gradient.multTranspose
        else:
            solve, spread, gather = self._poisson.solve, self._gradient.mult, self._divergence.mult
        solve(load, self._pressure)
        spread(self._pressure, self._velocity)
        whole = np.zeros((1, len(self._rest)))
        whole[0, self._rest] = self._velocity.array_r
        self._velocity.array[:] = self._inertia.apply(whole, transposed)[0, self._rest]
        gather(self._velocity, self._pressure)
        solve(self._pressure, result)
        result.array[:] = -result.array_r - self._viscous * load.array_r

    def applyTranspose(self, pc: Any, load: Any, result: Any) -> None:
        self.apply(pc, load, result, True)


def _weights_and_inertia(own: Matrix, used: Array) -> tuple[Array, Matrix]:
    """Q and Q N Q of `SchurInverse`, from the components' `own` blocks.

    Diffusion and convection vanish on constants, so the row sums show the mass. They are averaged
    over neighbours, since those of quadratic elements are not all positive. Convection is skew.
    """
    components, absolute = own.rows.components, own.absolute()
    signs = np.sign(components.sums(own.diagonal))[components.labels]
    sizes = np.where(absolute.row_sums > 0, absolute.row_sums, 1.0)
    mass, whole = absolute.apply(np.array([signs * own.row_sums, sizes]))
    weights = used * signs / sizes
    shares = np.maximum(mass, 0) / np.where(whole > 0, whole, 1.0)
    inertia = Matrix.from_diagonal(own.rows, shares * weights)
    if not own.symmetric:
        local = own.scaled(weights, weights).local
        inertia = Matrix(own.rows, own.rows, inertia.local + (local - local.T) / 2)
    return weights, inertia


def _couplings(matrix: Matrix, first: int, second: int) -> tuple[Array, Array]:
    """The diagonals of the two blocks that join components with the same element."""
    layout = matrix.rows
    one, other = (np.flatnonzero(layout.components.masks[c]) for c in (first, second))
    numbers = np.zeros(layout.size)
    numbers[one], numbers[other] = layout.start + other, layout.start + one
    partners, entries = layout.with_ghosts(numbers[None])[:, 0], matrix.local.tocoo()
    joining = entries.data * (partners[entries.row] == layout.indices[entries.col])
    sums = layout.sum_ghosts(1.0 * np.bincount(entries.row, joining, len(partners))[:, None])[0]
    return sums[one], sums[other]


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}
