"""The check that diffusion does not run backwards, which no scheme can follow."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from mpc_fenicsx import compat
from mpc_fenicsx.model.expressions import Expr, components_in, leaf_and_index, scalar_form_of
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.signals import evaluate
from mpc_fenicsx.parallel import Array, anywhere

FIRST_LOOK = 100  # Cells on each rank. One with a positive ν ends the check.


class Diffusion:
    """Computes the ν of ν ∇y·∇v in the middle of the cells, for each component."""

    def __init__(self, problem: Problem) -> None:
        self._symbols, self._domain = (
            (problem.state, problem.control, problem.time),
            problem.space.mesh,
        )
        count = self._domain.topology.index_map(self._domain.topology.dim).size_local
        linearised = ufl.algorithms.expand_derivatives(
            ufl.derivative(problem.dynamics, problem.state)
        )
        # An equation with no time derivative may have either sign.
        self._components = components_in(problem.mass, 0)
        # The linearised integrand and the cells of each subdomain.
        self._terms: dict[Any, tuple[Expr, Array]] = {}
        for integral in (
            () if _has_gradients(problem.mass) else linearised.integrals_by_type("cell")
        ):
            where, tags = integral.subdomain_id(), integral.subdomain_data()
            cells = np.arange(count, dtype=np.int32)
            if where != "everywhere" and not isinstance(tags, list):
                cells = np.intersect1d(cells, tags.indices[np.isin(tags.values, where)])
            before = self._terms.get(where, (0,))[0]
            self._terms[where] = before + scalar_form_of(integral.integrand()), cells

    def is_negative(self, time: float) -> bool:
        """Whether ν is below zero somewhere, and is known to be above zero nowhere."""
        comm = self._domain.comm
        if anywhere(comm, ~(self._values(time, FIRST_LOOK) <= 0)):
            return False
        values = self._values(time, None)
        return anywhere(comm, values < 0) and not anywhere(comm, ~(values <= 0))

    def _values(self, time: float, most: int | None) -> Array:
        """NaN where ν depends on y or u."""
        samples = [
            self._in_cells(integrand, cells[:most], component, time)
            for integrand, cells in self._terms.values()
            for component in self._components
            if len(cells)
        ]
        return np.concatenate([np.zeros(0), *map(np.ravel, samples)])

    def _in_cells(
        self, integrand: Expr, cells: Array, component: tuple[int, ...], at: float
    ) -> Array:
        (state, control, time), domain = self._symbols, self._domain
        points = domain.geometry.x[compat.geometry_dofmap(domain)[cells]].mean(axis=1)

        def field(node: Expr) -> Any:
            leaf, index = leaf_and_index(node)
            if isinstance(leaf, ufl.classes.Grad) and isinstance(
                leaf.ufl_operands[0], ufl.Argument
            ):
                if leaf.ufl_operands[0].number() and index[:-1] not in self._components:
                    return np.nan  # It may be a term of fourth order, which makes up for ν.
                return float(index == (*component, 0))
            if isinstance(leaf, ufl.Argument):
                return 0.0
            if leaf is state or leaf is control or not isinstance(leaf, fem.Function):
                return np.nan
            if leaf.ufl_element().is_mixed or leaf.ufl_element().is_quadrature:
                return np.nan
            return leaf.eval(points, cells).reshape(len(cells), *leaf.ufl_shape)[:, *index]

        return np.asarray(evaluate(integrand, time, np.array(at), points.T, field))


def _has_gradients(mass: ufl.Form) -> bool:
    """Such a mass makes up for a negative ν."""
    return any(
        isinstance(node, ufl.classes.Grad)
        for integral in ufl.algorithms.expand_derivatives(mass).integrals()
        for node in unique_pre_traversal(integral.integrand())
    )
