"""UFL forms and expressions into arrays. Each is compiled once."""

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from mpc_fenicsx import compat
from mpc_fenicsx.discretize.compilation import compiled
from mpc_fenicsx.linalg.components import scalar_parts
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix, refilled
from mpc_fenicsx.model.expressions import (
    Expr,
    components,
    is_uniform,
    leaf_and_index,
    scalar_form_of,
    with_nodes,
)
from mpc_fenicsx.model.signals import evaluate
from mpc_fenicsx.parallel import Array, anywhere, total
from mpc_fenicsx.timegrid.panels import DataError

MOST_BLOCK = 9  # The largest block that DOLFINx assembles without PETSc.
# A form is assembled once for each actuator, and evaluates the terms of all that it was compiled
# for. More than so many are compiled in batches.
BATCH = 16


class NotFiniteAtAnyTime(DataError):
    """A factor of the data that does not depend on time is not finite."""


def require_finite_data(comm: MPI.Comm, values: Array) -> None:
    if anywhere(comm, ~np.isfinite(values)):
        raise NotFiniteAtAnyTime("The problem's data are not finite.")


@contextmanager
def needed_at(time: float) -> Iterator[None]:
    """Name the time in the error of `require_finite_data`."""
    try:
        yield
    except NotFiniteAtAnyTime:
        raise DataError(
            f"The problem's data are not finite at t = {time:.6g}. "
            "Check its coefficients for NaN and division by zero."
        ) from None


class Assembler:
    """One form, as a number, vector or matrix in the given layouts.

    Where a layout is that of the actuators, the form holds one of `directions` in place of
    an argument.
    """

    def __init__(
        self, form: Any, layouts: tuple[Layout, ...], directions: list[fem.Constant]
    ) -> None:
        self.form, self.layouts = form, layouts
        self._directions = directions[len(form.arguments()) : len(layouts)]
        self._comm = layouts[0].comm if layouts else form.ufl_domain().ufl_cargo().comm
        self._pattern: _Pattern | None = None

    @functools.cached_property
    def _compiled(self) -> Any:
        return compiled(self._comm, fem.form, self.form)

    @functools.cached_property
    def _pieces(self) -> list[tuple[tuple[range, ...], Any]]:
        """The form for each batch of each direction's entries, with the others left out."""
        form = self.form
        if self._directions[0].value.size > BATCH:
            form = ufl.Form(
                [part.reconstruct(scalar_form_of(part.integrand())) for part in form.integrals()]
            )
        pieces: list[tuple[tuple[range, ...], Any]] = [((), form)]
        for direction in self._directions:
            size = direction.value.size
            batches = [range(first, min(first + BATCH, size)) for first in range(0, size, BATCH)]
            pieces = [
                ((*entries, batch), part)
                for entries, form in pieces
                for batch in batches
                if (part := form if size <= BATCH else _only(form, direction, batch)) is not None
            ]
        return [(entries, compiled(self._comm, fem.form, form)) for entries, form in pieces]

    def compile(self) -> None:
        _ = self._pieces if self._directions else self._compiled

    def number(self) -> float:
        return float(total(self._comm, np.array([fem.assemble_scalar(self._compiled)]))[0])

    def vector(self) -> Array:
        return self.layouts[0].sum_ghosts(self._local()[:, None])[0]

    def matrix(self, often: bool = False) -> Matrix:
        """With `often`, the sparsity pattern is kept for the next call."""
        rows, columns = self.layouts
        if self._directions:
            return Matrix.from_dense(rows, columns, self._local())
        pattern = self._pattern or _Pattern(self._compiled, len(columns.indices))
        self._pattern = pattern if often else None
        return Matrix(rows, columns, *pattern.assemble())

    def _local(self) -> Array:
        """This rank's share, with a last axis for each direction."""
        if not self._directions:
            return self._assembled(self._compiled)
        local = np.zeros([len(layout.indices) for layout in self.layouts])
        for batches, form in self._pieces:
            for entries in itertools.product(*batches):
                for direction, entry in zip(self._directions, entries, strict=True):
                    direction.value = np.reshape(
                        np.arange(direction.value.size) == entry, direction.value.shape
                    )
                local.T[entries[::-1]] = self._assembled(form)
        return local

    def _assembled(self, form: Any) -> Array:
        if not self.form.arguments():
            return np.array(fem.assemble_scalar(form))
        local = np.zeros(len(self.layouts[0].indices))
        fem.assemble_vector(local, form)
        return local


def _only(form: Any, direction: fem.Constant, batch: range) -> Any:
    """The form for a direction that is zero outside the batch; None if it then vanishes."""

    def replacement(node: Expr) -> Expr | None:
        leaf, index = leaf_and_index(node)
        return ufl.zero() if leaf is direction and index and index[0] not in batch else None

    roots = [with_nodes(part.integrand(), replacement) for part in form.integrals()]
    pairs = zip(form.integrals(), roots, strict=True)
    kept = [
        part.reconstruct(root) for part, root in pairs if not isinstance(root, ufl.classes.Zero)
    ]
    return ufl.Form(kept) if kept else None


class _Pattern:
    """A form's sparsity. SciPy takes longer to build a small matrix than DOLFINx to fill it."""

    def __init__(self, form: Any, width: int) -> None:
        self._form, self._target = form, fem.create_matrix(form)
        self._blocks = self._target.block_size
        self._is_native = self._blocks[0] == self._blocks[1] <= MOST_BLOCK
        self._target.data[:] = np.arange(1, len(self._target.data) + 1)
        whole = sparse.csr_array(self._target.to_scipy(ghosted=True).tocsr(), copy=True)
        whole.sort_indices()
        if not self._is_native:
            whole.data[:] = np.arange(1, whole.nnz + 1)
            self._whole = whole
        # Further columns only serve the exchange of ghost rows, which is not made here.
        local = whole if self._is_native else whole.copy()
        if local.shape[1] > width:
            local.data[local.indices >= width] = 0
            local.eliminate_zeros()
            csr = local.data, local.indices, local.indptr
            local = sparse.csr_array(csr, (local.shape[0], width))
        self._sources, self._templates = local.data.astype(np.int64) - 1, (local, local.T)

    def assemble(self) -> list[Any]:
        """The matrix and its transpose."""
        if self._is_native:
            self._target.data[:] = 0
            entries = fem.assemble_matrix(self._target, self._form).data
        else:
            entries = _by_petsc(self._form, self._whole, self._blocks)
        return refilled(self._templates, entries[self._sources])


def _by_petsc(form: Any, pattern: Any, blocks: list[int]) -> Array:
    """This rank's entries of a matrix whose blocks DOLFINx's own format does not take."""
    csr = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(pattern.shape, tuple(blocks), csr=csr, comm=MPI.COMM_SELF)
    maps = [
        PETSc.LGMap().create(np.arange(size // block, dtype=PETSc.IntType), block, MPI.COMM_SELF)
        for size, block in zip(pattern.shape, blocks, strict=True)
    ]
    matrix.setLGMap(*maps)
    petsc.assemble_matrix(matrix, form).assemble()
    result = matrix.getValuesCSR()[2]
    for item in (matrix, *maps):
        item.destroy()
    return result


def unit_values(constant: fem.Constant) -> Iterator[int]:
    """Set the Constant to each unit vector in turn."""
    for index, unit in enumerate(np.eye(constant.value.size)):
        constant.value = unit.reshape(constant.value.shape)
        yield index


class Interpolator:
    """The nodal values of an expression, in a space or a part of one, or one for each actuator."""

    def __init__(
        self, entries: list[Expr], layout: Layout, space: fem.FunctionSpace | None
    ) -> None:
        self._entries, self._layout, self._space = entries, layout, space
        if space is None:
            if not all(map(is_uniform, entries)):
                raise ValueError("control_bounds of actuators must not depend on space.")
            return
        self._cells = np.arange(
            space.mesh.topology.index_map(space.mesh.topology.dim).size_local, dtype=np.int32
        )
        parts = scalar_parts(space)
        self._dofs = [part.dofmap.list[: len(self._cells)] for part in parts]
        self._values = [
            self._evaluator(entry, part) for entry, part in zip(entries, parts, strict=True)
        ]
        self._counts = np.maximum(self._summed([np.ones(1)] * len(parts)), 1)

    @classmethod
    def of(
        cls, expression: Expr, layout: Layout, space: fem.FunctionSpace | None
    ) -> "Interpolator":
        return cls([scalar_form_of(entry) for entry in components(expression)], layout, space)

    def __call__(self) -> Array:
        if self._space is None:
            return np.array([_uniform_value(entry) for entry in self._entries])[: self._layout.size]
        # The mean over the cells at a node does not depend on the partition, even at a jump.
        return self._summed([values() for values in self._values]) / self._counts

    def _evaluator(self, entry: Expr, part: fem.FunctionSpace) -> Callable[[], Array]:
        if is_uniform(entry):
            return lambda: _uniform_value(entry)
        domain, cells = part.mesh, self._cells
        points = compat.interpolation_points(part)
        expression = compiled(domain.comm, fem.Expression, entry, points, comm=domain.comm)
        return lambda: expression.eval(domain, cells).ravel()

    def _summed(self, values: list[Array]) -> Array:
        local = np.zeros(len(self._layout.indices))
        for dofs, part in zip(self._dofs, values, strict=True):
            local += np.bincount(dofs.ravel(), np.broadcast_to(part, dofs.size), len(local))
        return self._layout.sum_ghosts(local[:, None])[0]


def _uniform_value(expression: Expr) -> Array:
    return np.asarray(evaluate(expression, None, np.zeros(0)))
