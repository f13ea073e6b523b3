"""A problem's UFL, evaluated by CasADi: for P1 elements on simplices, on one rank."""

import functools
import operator
from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import basix
import casadi as ca
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

import mpc_fenicsx as mpc

# By the name of UFL's class. All act on one component at a time.
OPERATORS: dict[str, Callable[..., ca.SX]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Abs": ca.fabs,
    "Ln": ca.log,
    "MinValue": ca.fmin,
    "MaxValue": ca.fmax,
    "Conditional": ca.if_else,
    "AndCondition": ca.logic_and,
    "OrCondition": ca.logic_or,
    "NotCondition": ca.logic_not,
    "Conj": ca.SX,
    "Real": ca.SX,
}
OPERATORS |= {
    name: getattr(operator, name.lower()) for name in ("LT", "LE", "GT", "GE", "EQ", "NE")
}
OPERATORS |= {name: getattr(ca, name.lower()) for name in ("Sqrt", "Exp", "Sin", "Cos", "Tanh")}
SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
Index = tuple[int, ...]


def unknowns(space: fem.FunctionSpace) -> np.ndarray:
    """For each cell, by component and then by vertex."""
    nodes, size = space.dofmap.list, space.dofmap.bs
    if nodes.shape[1] != space.mesh.topology.dim + 1:
        raise ValueError("The peer takes P1 elements on simplices alone.")
    return np.hstack([size * nodes + component for component in range(size)])


def evaluate(e: Expr, leaf: Callable[[Expr, Index], ca.SX], at: Index, free: dict) -> ca.SX:
    """The component `at` of `e`, for the values `free` of its free indices."""
    parts = e.ufl_operands
    if isinstance(e, classes.Zero):
        return ca.SX(0)
    if isinstance(e, classes.ScalarValue):
        return ca.SX(float(e))
    if isinstance(e, classes.Identity):
        return ca.SX(float(at[0] == at[1]))
    if isinstance(e, classes.Terminal | classes.Grad):
        return leaf(e, at)
    if isinstance(e, classes.Indexed):
        at = tuple(int(i) if isinstance(i, classes.FixedIndex) else free[i] for i in parts[1])
        return evaluate(parts[0], leaf, at, free)
    if isinstance(e, classes.ComponentTensor):
        return evaluate(parts[0], leaf, (), free | dict(zip(parts[1], at, strict=True)))
    if isinstance(e, classes.IndexSum):
        values = range(e.dimension())
        return sum(evaluate(parts[0], leaf, at, free | {parts[1][0]: i}) for i in values)
    if isinstance(e, classes.ListTensor):
        return evaluate(parts[at[0]], leaf, at[1:], free)
    operands = (evaluate(part, leaf, at if part.ufl_shape else (), free) for part in parts)
    return OPERATORS[type(e).__name__](*operands)


class Interpreter:
    """Gives expressions in the symbols `t`, `y` and `u`, which are numbered as in DOLFINx."""

    def __init__(self, problem: mpc.Problem) -> None:
        self.problem, self.domain = problem, problem.space.mesh
        if self.domain.comm.size > 1:
            raise ValueError("The peer runs on one rank.")
        control = problem.control.x.array if problem.control_space else problem.control.value
        self.t, self.u = ca.SX.sym("t"), ca.SX.sym("u", control.size)
        self.y = ca.SX.sym("y", problem.state.x.array.size)
        self.dimension = d = self.domain.topology.dim
        self.corners = problem.space.tabulate_dof_coordinates()[problem.space.dofmap.list, :d]
        # Its rows give the barycentric coordinates from (1, x).
        self.affine = np.linalg.inv(np.insert(self.corners, 0, 1, axis=2).transpose(0, 2, 1))

    def on_cells(
        self, e: Expr, cells: np.ndarray, points: np.ndarray, gather: Callable[[ca.SX], ca.SX]
    ) -> ca.SX:
        """A column for each cell: `gather` of the components of `e`, with a column for each point.

        `points` are barycentric. A test function gives one component for each of its unknowns.
        """
        problem, d, e = self.problem, self.dimension, expand_derivatives(e)
        corners, slopes = ca.SX.sym("x", d + 1, d), ca.SX.sym("g", d + 1, d)
        test = ca.SX.sym("v", d + 1, problem.space.dofmap.bs)
        fields, data = {}, []
        for f in ufl.algorithms.extract_coefficients(e):
            known = {id(problem.state): self.y, id(problem.control): self.u}
            values = known[id(f)] if id(f) in known else ca.SX(f.x.array)
            rows = unknowns(f.function_space)[cells]
            fields[f] = ca.SX.sym("f", d + 1, f.function_space.dofmap.bs)
            data.append(ca.reshape(values[rows.ravel().tolist()], d + 1, -1))

        def leaf(point: ca.DM, e: Expr, at: Index) -> ca.SX:
            if isinstance(e, classes.Grad):
                point, e, at = slopes[:, at[-1]], e.ufl_operands[0], at[:-1]
            column = at[0] if at else 0
            if e is problem.time:
                return self.t
            if isinstance(e, fem.Constant):
                return self.u[column] if e is problem.control else ca.SX(float(e.value[at]))
            if isinstance(e, classes.SpatialCoordinate):
                return ca.dot(point, corners[:, column])
            return ca.dot(
                point, (test if isinstance(e, classes.Argument) else fields[e])[:, column]
            )

        leaves = [functools.partial(leaf, ca.DM(point)) for point in points]
        table = [[evaluate(e, f, at, {}) for f in leaves] for at in np.ndindex(e.ufl_shape)]
        result = gather(ca.blockcat(table))
        if ufl.algorithms.extract_arguments(e):
            result = ca.gradient(result, ca.vec(test))
        actuators = self.u[: 0 if problem.control_space else None]
        inputs = [self.t, actuators, corners, slopes, *fields.values()]
        kernel = ca.Function("cell", inputs, [ca.cse(ca.densify(result))])
        # The geometry enters as numbers, so that CasADi folds all that depends on it alone.
        geometry = np.hstack(self.corners[cells]), np.hstack(self.affine[cells, :, 1:])
        return kernel.map(len(cells))(self.t, actuators, *geometry, *data)

    def pieces(self, integral: ufl.Integral) -> list[tuple[np.ndarray, int | None]]:
        """Cells, with the vertex that is opposite the facet if the integral is over one."""
        topology, d, tags = self.domain.topology, self.dimension, integral.subdomain_data()
        everywhere = integral.subdomain_id() == "everywhere"
        tagged = None if everywhere else tags.find(integral.subdomain_id())
        if integral.integral_type() == "cell":
            return [(np.arange(len(self.corners)) if everywhere else tagged, None)]
        if integral.integral_type() != "exterior_facet":
            raise ValueError("The peer integrates over cells and exterior facets alone.")
        topology.create_connectivity(d - 1, d)
        topology.create_connectivity(d, d - 1)
        facets = mesh.exterior_facet_indices(topology) if everywhere else tagged
        found = np.isin(topology.connectivity(d, d - 1).array.reshape(-1, d + 1), facets)
        # Basix numbers a facet by the opposite vertex, but an interval's by its own.
        found = found[:, ::-1] if d == 1 else found
        return [(np.flatnonzero(column), i) for i, column in enumerate(found.T) if column.any()]

    def assemble(self, form: ufl.Form) -> ca.SX:
        """A functional or a linear form, by the quadrature rules that FFCx takes."""
        d, size = self.dimension, self.y.numel() if form.arguments() else 1
        total = ca.SX.zeros(size)
        for integral in form.integrals():
            e = integral.integrand()
            degree = integral.metadata().get("quadrature_degree")
            if degree is None:
                degree = estimate_total_polynomial_degree(expand_derivatives(e))
            for cells, opposite in self.pieces(integral):
                points, weights, k = np.zeros((1, 0)), np.ones(1), d - (opposite is not None)
                if k:
                    points, weights = basix.make_quadrature(SIMPLICES[k], degree)
                points = np.column_stack([1 - points.sum(axis=1), points])
                measures = 1 / abs(np.linalg.det(self.affine[cells]))
                if opposite is not None:
                    points = np.insert(points, opposite, 0, axis=1)
                    measures *= np.linalg.norm(self.affine[cells, opposite, 1:], axis=1)
                local = self.on_cells(e, cells, points, lambda row, w=weights: row @ ca.DM(w))
                rows = unknowns(self.problem.space)[cells] if form.arguments() else 0 * cells
                entries = np.repeat(measures, local.size1()), (rows.ravel(), np.arange(rows.size))
                total += ca.DM(sparse.csc_matrix(entries, (size, rows.size))) @ ca.vec(local)
        return total

    def nodal(self, e: Expr, space: fem.FunctionSpace | None) -> ca.SX:
        """The values at the unknowns of `space`, or without one for the actuators."""
        cells, vertices = np.arange(len(self.corners)), np.eye(self.dimension + 1)
        if space is None:
            return self.on_cells(e, cells[:1], vertices[:1], ca.vec) + ca.SX.zeros(self.u.numel())
        values = self.on_cells(e, cells, vertices, lambda table: ca.vec(table.T))
        return ca.vec(values)[np.unique(unknowns(space), return_index=True)[1].tolist()]

    def boundary_values(self) -> dict[int, ca.SX]:
        """For each unknown with a Dirichlet condition."""
        space, found = self.problem.space, {}
        for condition in self.problem.bcs:
            if not isinstance(condition, mpc.Dirichlet) or condition.space is not space:
                raise ValueError("The peer takes mpc.Dirichlet on the whole state alone.")
            nodes = fem.locate_dofs_topological(space, self.dimension - 1, condition.facets)
            values, size = self.nodal(condition.value, space), space.dofmap.bs
            found |= {i: values[i] for n in nodes.tolist() for i in range(size * n, size * (n + 1))}
        return found
