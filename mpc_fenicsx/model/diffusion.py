"""The check that diffusion does not run backwards, which no scheme can follow."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.model.expressions import Expr, leaf_and_index, scalar_form_of
from mpc_fenicsx.model.signals import evaluate
from mpc_fenicsx.parallel import Array


def gradient_terms(dynamics: ufl.Form, state: fem.Function) -> list[Expr]:
    """The linearised cell integrands, one for each subdomain."""
    linearised = ufl.algorithms.expand_derivatives(ufl.derivative(dynamics, state))
    sums: dict[Any, Expr] = {}
    for integral in linearised.integrals():
        if integral.integral_type() == "cell":
            where = integral.subdomain_id()
            sums[where] = sums.get(where, 0) + scalar_form_of(integral.integrand())
    return list(sums.values())


def diffusion_range(
    integrands: list[Expr], symbols: tuple[Expr, Expr, Expr], at: float, points: Array
) -> Array:
    """Samples of ν in ν ∇y·∇v, for a scalar state. NaN where ν depends on y or u."""
    state, control, time = symbols

    def field(node: Expr) -> float:
        leaf, index = leaf_and_index(node)
        if isinstance(leaf, ufl.classes.Grad) and isinstance(leaf.ufl_operands[0], ufl.Argument):
            return float(not any(index))
        if isinstance(leaf, ufl.Argument):
            return 0.0
        if leaf is state or leaf is control:
            return np.nan
        return float(leaf.x.array.max(initial=0)) if isinstance(leaf, fem.Function) else np.nan

    samples = [evaluate(term, time, np.array(at), points, field) for term in integrands]
    return np.concatenate([np.zeros(0), *map(np.ravel, samples)])
