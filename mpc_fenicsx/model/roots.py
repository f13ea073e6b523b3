"""Roots in a cost, such as sqrt(u² + ε) in place of |u|.

Such a term is flat up to its corner, so Newton's step passes that by far. With the root replaced
by its tangent it is a parabola that lies above it, as in iteratively reweighted least squares.
"""

from typing import Any

import ufl
import ufl.classes as nodes

from mpc_fenicsx.model.expressions import Expr, contains, with_nodes


def with_tangents_for_roots(form: Any, stand_ins: dict[Expr, Expr]) -> Any:
    """The tangents touch where the symbols equal their `stand_ins`. None if there is no root."""

    def replacement(node: Expr) -> Expr | None:
        if isinstance(node, nodes.Sqrt):
            power = 0.5
        elif isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.RealValue):
            power = float(node.ufl_operands[1])
        else:
            return None
        inside = node.ufl_operands[0]
        if not (0 < power < 1 and any(contains(inside, symbol) for symbol in stand_ins)):
            return None
        found.append(node)
        there = ufl.replace(inside, stand_ins)
        return there**power + power * there ** (power - 1) * (inside - there)

    found: list[Expr] = []
    parts = [
        part.reconstruct(with_nodes(part.integrand(), replacement)) for part in form.integrals()
    ]
    return ufl.Form(parts) if found else None
