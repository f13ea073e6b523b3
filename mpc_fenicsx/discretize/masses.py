"""The mass as matrices, and the masses that are refused."""

import numpy as np
import ufl

from mpc_fenicsx.discretize.affine import Affine
from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.fixed_matrices import fixed_matrix
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.matrix import SAME, Matrix
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.model.expressions import components_in
from mpc_fenicsx.model.forms import Parts
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array, anywhere

# An upwind test function makes some of the diagonal negative, but less than this share of it.
UPWIND_SHARE = 0.5


class Masses:
    """Computes the mass, but for the terms that are assembled anew at each stage.

    Attributes:
        product: The L2 product of the state's space.
        constant: The mass, or if that `varies` the L2 product.
    """

    def __init__(self, problem: Problem, discretizer: Discretizer, parts: Parts | None) -> None:
        self._form = problem.mass
        self._layout, self.varies = discretizer.spaces.state, parts is not None

        def cached(form: ufl.Form) -> Cached[Matrix]:
            weighted = discretizer.weighted([form])
            assembler = Assembler(weighted.form, discretizer.spaces.layouts("yy"), [])
            affine = Affine(weighted, lambda: fixed_matrix(assembler))
            return Cached(affine.inputs, _Mass(affine))

        trial, test = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
        self.product = cached(ufl.inner(trial, test) * ufl.dx)
        self.constant = self.product if self.varies else cached(problem.mass)
        terms = parts.by_degree.get((0, 0), []) if parts else []
        self._terms = [(term.signals, cached(term.form)) for term in terms]
        for term in terms:
            discretizer.clock.register_product(term.signals)
        self._is_definite = Cached(self.constant.inputs, lambda: is_definite(self.constant()))

    @property
    def are_plain(self) -> bool:
        """Whether the mass is constant, symmetric and positive definite."""
        return not self.varies and self._is_definite()

    def require_no_rate_of(self, rows: Array) -> None:
        """Of the boundary values that the actuators set, if the mass varies."""
        held, shape = components_in(self._form, 1), self._form.arguments()[1].ufl_shape
        sizes = self._layout.components.maxima(np.abs(rows))
        if any(
            size and index in held for size, index in zip(sizes, np.ndindex(shape), strict=True)
        ):
            raise ValueError(
                "Dirichlet control of a component with a time derivative is not supported if mass "
                "depends on the time or the state. Use a Robin condition with a large coefficient."
            )

    def fixed_terms(self, sampling: Sampling) -> Operator | None:
        """None if the mass is constant."""
        terms = tuple((sampling.coefficient(signals), matrix()) for signals, matrix in self._terms)
        return Operator(self._layout, self._layout, terms) if self.varies else None


class _Mass:
    """Computes a mass, as a multiple of an earlier one if it is such."""

    def __init__(self, affine: Affine[Matrix]) -> None:
        self._affine = affine
        self._earlier: Matrix | None = None

    def __call__(self) -> Matrix:
        terms = [(part.factor, part.value) for part in self._affine()]
        mass = terms[0][1] if [c for c, _ in terms] == [1.0] else Matrix.combination(terms)
        if anywhere(mass.comm, ~np.isfinite(mass.local.data)):
            raise ValueError(
                "mass must be finite. Check its coefficients for NaN and division by zero."
            )
        if self._earlier is not None and (factor := mass.multiple_of(self._earlier)):
            return self._earlier.multiplied(factor)
        self._earlier = mass
        return mass


def is_definite(mass: Matrix) -> bool:
    return mass.symmetric and is_regular(mass)


def is_regular(mass: Matrix) -> bool:
    return not anywhere(mass.comm, ~(mass.diagonal > 0)) and not hides_an_equation(mass)


def hides_an_equation(mass: Matrix) -> bool:
    """Whether some combination of components has no mass, although each of them has one."""
    table = mass.rows.components.sums(mass.sums_by_component)
    kept = np.diag(table) > 0
    table = table[kept][:, kept]
    # Beside the product of the diagonal, the determinant is the same in any units.
    return bool(abs(np.linalg.det(table / np.diag(table))) < SAME)


def require_forward(masses: Operator, free: Array, times: Array) -> None:
    """Where the mass is negative the equation runs backwards. `times` are those of the stages."""
    diagonals, components = masses.diagonals(len(times)) * free, masses.rows.components
    negative, whole = components.sums(np.array([np.maximum(-diagonals, 0), np.abs(diagonals)]))
    samples = masses.matrices[: len(masses.shared) + 1]  # The others come from one form.
    allowed = SAME if all(matrix.symmetric for matrix in samples) else UPWIND_SHARE
    is_negative = (negative > allowed * whole).any(axis=1)
    if is_negative.any():
        raise ValueError(
            f"mass must not be negative, but is at t = {times[is_negative.argmax()]:.6g}: the "
            "equation would run backwards in time."
        )
