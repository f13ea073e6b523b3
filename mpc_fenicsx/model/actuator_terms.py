"""Expressions of the actuators and the time alone, which NumPy evaluates."""

from typing import Any, NamedTuple

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from mpc_fenicsx.model.expressions import (
    Expr,
    contains,
    is_uniform,
    leaf_and_index,
    scalar_form_of,
    shallow_sum,
    summands,
    with_nodes,
)
from mpc_fenicsx.model.signals import evaluate
from mpc_fenicsx.parallel import Array


class ActuatorExpression:
    """Computes a scalar expression and its derivatives, at many times and controls at once."""

    def __init__(self, expression: Expr, control: fem.Constant, time: fem.Constant) -> None:
        self.expression, self._control, self._time = expression, control, time
        self._gradient = self._derivatives(expression)
        self._hessian = {
            (row, column): entry
            for row, slope in self._gradient.items()
            for column, entry in self._derivatives(slope).items()
        }
        self.is_affine = not any(contains(slope, control) for slope in self._gradient.values())
        self.moves = contains(expression, time)
        self.actuators = np.array(sorted(self._gradient), dtype=int)

    def _number(self, node: Expr) -> int | None:
        leaf, index = leaf_and_index(node)
        return sum(index) if leaf is self._control and not node.ufl_shape else None

    def _derivatives(self, expression: Expr) -> dict[int, Expr]:
        """Term by term, since each of a long sum holds few actuators."""
        found: dict[int, list[Expr]] = {}
        for term in summands(expression):
            entries = {self._number(node): node for node in unique_pre_traversal(term)}
            for number, entry in entries.items():
                if number is not None:
                    variable = ufl.variable(entry)
                    marked = with_nodes(term, {entry: variable}.get)
                    slope = scalar_form_of(ufl.diff(marked, variable))
                    if not isinstance(slope, nodes.Zero):
                        found.setdefault(number, []).append(slope)
        return {number: shallow_sum(slopes) for number, slopes in found.items()}

    def _at(self, expression: Expr, times: Array, u: Array) -> Array:
        given = {id(self._control): u.T if self._control.ufl_shape else u[:, 0]}
        return evaluate(expression, self._time, times, given=given) + np.zeros(len(times))

    def values(self, times: Array, u: Array) -> Array:
        """`u` has a row for each time."""
        return self._at(self.expression, times, u)

    def gradients(self, times: Array, u: Array) -> Array:
        result = np.zeros(u.shape)
        for number, slope in self._gradient.items():
            result[:, number] = self._at(slope, times, u)
        return result

    def hessians(self, times: Array, u: Array) -> Array:
        """By the `actuators` that it holds."""
        result = np.zeros((len(times), len(self.actuators), len(self.actuators)))
        for numbers, entry in self._hessian.items():
            result[:, *np.searchsorted(self.actuators, numbers)] = self._at(entry, times, u)
        return result

    def signals(self) -> list[Expr]:
        """Its largest parts that depend on the time and not on the control."""
        found, waiting = [], [self.expression]
        while waiting:
            node = waiting.pop()
            if contains(node, self._control) or isinstance(node, nodes.Condition):
                waiting += node.ufl_operands
            elif contains(node, self._time):
                found.append(node)
        return found


class AbsoluteTerms(NamedTuple):
    """A cost as `smooth` + Σ weights |arguments|. A unit `selector` picks one of `weights`."""

    smooth: ufl.Form | None
    arguments: list[ActuatorExpression]
    weights: ufl.Form | None
    selector: Any


def absolute_terms(cost: ufl.Form, state: Expr, control: Expr, time: Expr) -> AbsoluteTerms:
    """Takes out each `abs` of an affine expression of the actuators that has a plain weight."""
    nothing = AbsoluteTerms(cost, [], None, None)
    roots = [integral.integrand() for integral in cost.integrals()]
    if not isinstance(control, fem.Constant) or not any(
        isinstance(node, nodes.Abs) and contains(node, control)
        for root in roots
        for node in unique_pre_traversal(root)
    ):
        return nothing
    arguments: list[ActuatorExpression] = []

    def is_data(node: Expr) -> bool:
        return not contains(node, state) and not contains(node, control)

    def split(node: Expr) -> tuple[Expr, list[tuple[int, Expr]]]:
        """The rest, and the weight of each argument."""
        operands = node.ufl_operands
        if isinstance(node, nodes.Abs) and is_uniform(node) and not is_data(node):
            argument = ActuatorExpression(operands[0], control, time)
            if argument.is_affine:
                arguments.append(argument)
                return ufl.zero(), [(len(arguments) - 1, ufl.as_ufl(1.0))]
        if isinstance(node, nodes.Sum):
            (one, first), (other, second) = map(split, operands)
            return one + other, first + second
        if isinstance(node, nodes.Product | nodes.Division):
            inner, factor = operands if is_data(operands[1]) else operands[::-1]
            is_product = isinstance(node, nodes.Product)
            if is_data(factor) and (is_product or factor is operands[1]):
                (rest, terms), factor = split(inner), factor if is_product else 1 / factor
                if terms:
                    return factor * rest, [(number, factor * weight) for number, weight in terms]
        return node, []

    integrals = expand_derivatives(cost).integrals()
    parts = [split(scalar_form_of(integral.integrand())) for integral in integrals]
    if not arguments:
        return nothing
    selector = fem.Constant(state.function_space.mesh, np.zeros(len(arguments)))
    smooth, weights = [], []
    for integral, (rest, terms) in zip(integrals, parts, strict=True):
        if not isinstance(rest, nodes.Zero):
            smooth.append(integral.reconstruct(rest))
        if terms:
            weights.append(integral.reconstruct(shallow_sum([selector[k] * w for k, w in terms])))
    return AbsoluteTerms(
        ufl.Form(smooth) if smooth else None, arguments, ufl.Form(weights), selector
    )
