"""A bilinear form as a combination of matrices that outlast the changes of its Constants."""

from typing import Any

import numpy as np

from mpc_fenicsx.discretize.affine import Affine
from mpc_fenicsx.discretize.assembly import Assembler, require_finite_data
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.matrix import Matrix, Terms, agree, best_factor


def fixed_matrix(assembler: Assembler) -> Matrix:
    matrix = assembler.matrix()
    return matrix.pruned() if matrix.rows.components.count > 1 else matrix


def fixed_terms(
    discretizer: Discretizer, mass: Cached[Matrix], form: Any, variables: str, tested: bool
) -> Cached[Terms] | None:
    """Of the form's derivative by `variables`; None if that vanishes.

    A multiple of the mass matrix is kept as such: the solvers make use of that.
    """
    weighted = discretizer.weighted([form])
    assembler = discretizer.assembler(weighted.form, variables, tested)
    if assembler is None:
        return None
    # The solvers take the penalty as one matrix, and likewise the gain of a field.
    is_one = variables == "uu" or (variables == "u" and not discretizer.spaces.has_actuators)

    def assemble() -> tuple[float, Matrix]:
        matrix = fixed_matrix(assembler)
        require_finite_data(matrix.comm, matrix.local.data)
        # A part, such as that of a boundary, may fill little of the whole form's pattern.
        is_part = any(watched.varies for watched in weighted.inputs)
        return _by_mass(1.0, matrix.pruned() if is_part else matrix, mass())

    affine = Affine(weighted, assemble)

    def terms() -> Terms:
        found = [(factor * c, matrix) for _, factor, (c, matrix) in affine()]
        require_finite_data(mass().comm, np.array([c for c, _ in found]))
        if len(found) > 1 and (is_one or _hide_a_structure(found, mass())):
            found = [(1.0, Matrix.combination(found))]
        return [_by_mass(c, matrix, mass()) for c, matrix in found]

    return Cached(affine.inputs + mass.inputs, terms)


def _by_mass(factor: float, matrix: Matrix, mass: Matrix) -> tuple[float, Matrix]:
    multiple = matrix.multiple_of(mass)
    return (factor, matrix) if multiple is None else (factor * multiple, mass)


def _hide_a_structure(terms: Terms, mass: Matrix) -> bool:
    """Whether the sum may be symmetric, or a multiple of the mass, although its terms are not.

    The choice of an estimator goes by those, and must not depend on how a form is split.
    """
    terms = [(c, matrix) for c, matrix in terms if c]
    if len(terms) < 2 or terms[0][1].columns is not mass.columns:
        return False
    if not all(matrix.symmetric for _, matrix in terms):
        skew = sum(c * matrix.asymmetry[0] for c, matrix in terms)
        noise = sum(abs(c) * matrix.asymmetry[1] for c, matrix in terms)
        return agree(mass.comm, np.asarray(skew), np.zeros(1), np.asarray(noise))
    if all(matrix.multiple_of(mass) is not None for _, matrix in terms):
        return False
    diagonal = np.sum([c * matrix.diagonal for c, matrix in terms], axis=0)
    multiple = best_factor(mass.comm, diagonal, mass.diagonal) * mass.diagonal
    return agree(mass.comm, diagonal, multiple, np.abs(multiple)) and (
        Matrix.combination(terms).multiple_of(mass) is not None
    )
