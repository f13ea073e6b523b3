"""Bilinear forms in space, integrated over time: the same forms on the space-time mesh."""

from typing import Any, NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import Assembler, Interpolator
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.expressions import Expr, substituted
from mpc_fenicsx.model.forms import Form
from mpc_fenicsx.model.quadrature import quadrature_degree
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.spacetime.extrusion import Extrusion
from mpc_fenicsx.timegrid.schemes import gauss_rule

PARALLEL = 0.99  # The cosine between the normals of two facets of a reference cell is at most 0.


class _Piece(NamedTuple):
    """An integral over whole cells, or over one of the reference cell's facets."""

    integrand: Expr
    measure: ufl.Measure
    inside: Expr | None  # Positive in the cells that count, if not all do.
    conormal: Expr | None  # On a facet: the normal, times the facet's size over the cell's.


class ExtrudedForm:
    """Computes ∫ form(y, v) dt for any expressions y and v on the space-time mesh.

    The form's coefficients are copied as they are now. Its quadrature rules stay, times a
    Gauss rule in time. DOLFINx has no facet integrals on prisms, so a boundary term becomes
    a cell integral whose points lie on the facet.
    """

    def __init__(self, form: Form, space: fem.FunctionSpace, extrusion: Extrusion) -> None:
        self._extrusion, self._copies = extrusion, dict[Expr, Expr]()
        self._in_time = gauss_rule(space.ufl_element().embedded_superdegree + 1)
        integrals = ufl.algorithms.expand_derivatives(form).integrals()
        self._pieces = [piece for integral in integrals for piece in self._split(integral, space)]

    def __call__(self, trial: Expr, test: Expr) -> Form:
        return ufl.Form([i for p in self._pieces for i in self._term(p, trial, test).integrals()])

    def _term(self, piece: _Piece, trial: Expr, test: Expr) -> Form:
        def replacement(leaf: Expr) -> Expr:
            if isinstance(leaf, ufl.Argument):
                return trial if leaf.number() else test
            if isinstance(leaf, nodes.FacetNormal):
                return piece.conormal / ufl.sqrt(ufl.dot(piece.conormal, piece.conormal))
            if leaf not in self._copies:
                self._copies[leaf] = self._copy(leaf)
            return self._copies[leaf]

        integrand = substituted(piece.integrand, replacement)
        if piece.conormal is not None:
            integrand *= ufl.sqrt(ufl.dot(piece.conormal, piece.conormal))
        if piece.inside is not None:
            integrand = ufl.conditional(ufl.gt(piece.inside, 0), integrand, 0)
        return integrand * piece.measure

    def _copy(self, leaf: Expr) -> Expr:
        domain = self._extrusion.mesh
        if isinstance(leaf, nodes.SpatialCoordinate):
            return ufl.SpatialCoordinate(domain)
        if isinstance(leaf, fem.Constant):
            return fem.Constant(domain, leaf.value.copy())
        if isinstance(leaf, fem.Function) and not leaf.ufl_element().is_quadrature:
            degree = leaf.ufl_element().embedded_superdegree
        elif isinstance(leaf, nodes.GeometricCellQuantity) and not leaf.ufl_shape:
            degree = 0
        else:
            what = "quadrature element" if isinstance(leaf, fem.Function) else type(leaf).__name__
            raise ValueError(f"space_time does not support a {what} in the equation's operator.")
        flat = self._broken_space(degree, leaf.ufl_shape)
        return self._constant_in_time(flat, Interpolator.of(leaf, Layout.of_space(flat), flat)())

    def _broken_space(self, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
        base, variant = self._extrusion.base, basix.LagrangeVariant.equispaced
        element = basix.ufl.element(
            "P", base.basix_cell(), degree, variant, discontinuous=True, shape=shape or None
        )
        return fem.functionspace(base, element)

    def _constant_in_time(self, flat: fem.FunctionSpace, values: Array) -> fem.Function:
        return self._extrusion.field(self._extrusion.broken_space(flat), flat, lambda _: values)

    def _split(self, integral: Any, space: fem.FunctionSpace) -> list[_Piece]:
        cell, kind = space.mesh.basix_cell(), integral.integral_type()
        integrand = integral.integrand()
        metadata = {"quadrature_degree": quadrature_degree(integrand, space)} | integral.metadata()
        if kind == "cell":
            everywhere = integral.subdomain_id() == "everywhere"
            inside = None if everywhere else self._sizes(integral, [1.0])[0]
            return [_Piece(integrand, self._measure(*_rule(cell, metadata)), inside, None)]
        if kind != "exterior_facet":
            raise ValueError(
                f"space_time does not support {kind.replace('_', ' ')} integrals in the "
                "equation's operator."
            )
        normals, own = basix.cell.facet_outward_normals(cell), nodes.ReferenceNormal(space.mesh)
        inside = self._sizes(
            integral,
            [
                ufl.conditional(ufl.dot(own, ufl.as_vector(n.tolist())) > PARALLEL, 1, 0)
                for n in normals
            ],
        )
        inverse = ufl.JacobianInverse(self._extrusion.mesh)
        return [
            _Piece(
                integrand,
                self._measure(*_facet_rule(cell, facet, metadata)),
                inside[facet],
                ufl.dot(ufl.as_vector([*normal.tolist(), 0.0]), inverse),
            )
            for facet, normal in enumerate(normals)
        ]

    def _sizes(self, integral: Any, weights: list[Expr]) -> Expr:
        """For each cell, the integral's measure of each weight. So DOLFINx reads the tags."""
        flat = self._broken_space(0, (len(weights),))
        integrand = ufl.inner(ufl.as_vector(weights), ufl.TestFunction(flat))
        form = ufl.Form([integral.reconstruct(integrand, metadata={})])
        return self._constant_in_time(flat, Assembler(form, (Layout.of_space(flat),), []).vector())

    def _measure(self, points: Array, weights: Array) -> ufl.Measure:
        times, shares = self._in_time
        product = np.column_stack([points.repeat(len(times), axis=0), np.tile(times, len(points))])
        metadata = {
            "quadrature_rule": "custom",
            "quadrature_points": product,
            "quadrature_weights": np.outer(weights, shares).ravel(),
        }
        return ufl.Measure("dx", domain=self._extrusion.mesh, metadata=metadata)


def _rule(cell: basix.CellType, metadata: dict[str, Any]) -> tuple[Array, Array]:
    """The points and weights that the form compiler takes on a reference cell."""
    name = metadata.get("quadrature_rule", "default")
    if name == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if name == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    kind = basix.quadrature.string_to_type(name)
    return basix.make_quadrature(cell, metadata["quadrature_degree"], rule=kind)


def _facet_rule(cell: basix.CellType, facet: int, metadata: dict[str, Any]) -> tuple[Array, Array]:
    corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
    if len(corners) == 1:
        return corners, np.ones(1)
    (points, weights), side = _rule(basix.CellType.interval, metadata), corners[1] - corners[0]
    return corners[0] + points * side, weights * np.linalg.norm(side)
