"""Quadrature rules. All terms of one integral share one, or (y - y_d)² could come out negative."""

from collections.abc import Callable, Iterator
from typing import Any

import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from mpc_fenicsx.model.expressions import Expr, terminals

# Data that are no polynomials are integrated to this many degrees above the mass form.
EXTRA_DEGREES = 4
# FFCx takes what it has evaluated for a rule of one point to be constant on the cell, and then
# uses that value for the form's other rules too.
LEAST_DEGREE = 2

# Gives the metadata for one term of an integral.
TermRule = Callable[[Expr], dict[str, Any]]
# Yields each integral of a form with its rule fixed, and the rule for its terms.
Rules = Callable[[ufl.Form, fem.FunctionSpace], Iterator[tuple[Any, TermRule]]]


def shared_rules(form: ufl.Form, space: fem.FunctionSpace) -> Iterator[tuple[Any, TermRule]]:
    """A term gets a cheaper rule only if both are exact for it."""
    geometry = space.mesh.ufl_domain()
    is_affine = geometry.is_piecewise_linear_simplex_domain()
    is_flat = space.mesh.geometry.dim == space.mesh.topology.dim
    integrals = expand_derivatives(form).integrals()
    for integral, degree in _with_degrees(integrals, space, _is_polynomial):
        if rule := _rule_of_elements(integral, integrals):
            integral, degree = integral.reconstruct(metadata=rule), None

        def metadata(
            term: Expr, integral: Any = integral, degree: int | None = degree
        ) -> dict[str, Any]:
            is_plain = (
                is_flat
                and integral.integral_type() == "cell"
                and not _holds(term, nodes.Grad, nodes.GeometricCellQuantity)
            )
            if degree is None or not _is_polynomial(term) or not (is_affine or is_plain):
                return integral.metadata()
            return integral.metadata() | {
                "quadrature_degree": min(degree, max(quadrature_degree(term, space), LEAST_DEGREE))
            }

        yield integral, metadata


def rules_of_format_1(form: ufl.Form, space: fem.FunctionSpace) -> Iterator[tuple[Any, TermRule]]:
    """The rules with which the fingerprints of stored runs in that format were taken."""

    def is_polynomial(expression: Expr) -> bool:
        return _is_polynomial(expression, least_power=-float("inf"))

    for integral, degree in _with_degrees(
        expand_derivatives(form).integrals(), space, is_polynomial
    ):

        def metadata(
            term: Expr, integral: Any = integral, degree: int | None = degree
        ) -> dict[str, Any]:
            if degree is None or not is_polynomial(term):
                return integral.metadata()
            return integral.metadata() | {
                "quadrature_degree": quadrature_degree(term, space, is_polynomial)
            }

        yield integral, metadata


def _with_degrees(
    integrals: Any, space: fem.FunctionSpace, is_polynomial: Callable[[Expr], bool]
) -> Iterator[tuple[Any, int | None]]:
    """Each integral, and the degree that it is given; None if the user has chosen its rule."""
    degrees: dict[str, int] = {}
    for integral in integrals:
        kind, degree = (
            integral.integral_type(),
            quadrature_degree(integral.integrand(), space, is_polynomial),
        )
        degrees[kind] = max(degrees.get(kind, 0), degree)
    for integral in integrals:
        given, degree = integral.metadata(), degrees[integral.integral_type()]
        if {"quadrature_degree", "quadrature_rule"} & set(given):
            yield integral, None
        else:
            yield integral.reconstruct(metadata=given | {"quadrature_degree": degree}), degree


def _rule_of_elements(integral: Any, integrals: Any) -> dict[str, Any] | None:
    """DOLFINx takes the points of a quadrature element for all that has the same measure."""

    def measure(one: Any) -> tuple[Any, ...]:
        return one.integral_type(), one.subdomain_id()

    for other in integrals:
        for leaf in terminals(other.integrand()) if measure(other) == measure(integral) else ():
            if isinstance(leaf, ufl.Coefficient) and leaf.ufl_element().has_custom_quadrature:
                given = other.metadata()
                if given and given.get("quadrature_degree") != integral.metadata().get(
                    "quadrature_degree"
                ):
                    continue
                points, weights = leaf.ufl_element().custom_quadrature()
                return {
                    "quadrature_rule": "custom",
                    "quadrature_points": points,
                    "quadrature_weights": weights,
                }
    return None


def _holds(expression: Expr, *kinds: type) -> bool:
    return any(
        isinstance(node, kinds) and not isinstance(node, nodes.SpatialCoordinate)
        for node in unique_pre_traversal(expression)
    )


def _is_polynomial(expression: Expr, least_power: float = 0) -> bool:
    def breaks(node: Expr) -> bool:
        if isinstance(node, nodes.Division):
            return bool(estimate_total_polynomial_degree(node.ufl_operands[1]) > 0)
        if isinstance(node, nodes.Power):
            base, power = node.ufl_operands
            return not isinstance(power, nodes.IntValue) or (
                power.value() < least_power and estimate_total_polynomial_degree(base) > 0
            )
        return False

    others = nodes.MathFunction, nodes.BesselFunction, nodes.Atan2, nodes.Conditional
    return not (
        _holds(expression, *others, nodes.Abs, nodes.MinValue, nodes.MaxValue)
        or any(map(breaks, unique_pre_traversal(expression)))
    )


def quadrature_degree(
    integrand: Expr,
    space: fem.FunctionSpace,
    is_polynomial: Callable[[Expr], bool] = _is_polynomial,
) -> int:
    geometry, dimension = space.mesh.ufl_domain(), space.mesh.topology.dim
    degree = estimate_total_polynomial_degree(integrand)
    # UFL's estimate for a product of sines asks for hundreds of points in each cell.
    if dimension > 1 and not is_polynomial(integrand):
        degree = min(degree, 2 * space.ufl_element().embedded_superdegree + EXTRA_DEGREES)
    if not geometry.is_piecewise_linear_simplex_domain():
        degree += dimension * geometry.ufl_coordinate_element().embedded_superdegree - 1
    return int(degree)
