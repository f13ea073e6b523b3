"""What all parts of a discretised problem share: layouts, forms, the timeline and the watch."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.discretize.assembly import Assembler, Interpolator
from mpc_fenicsx.discretize.series import Moving, Series
from mpc_fenicsx.discretize.watch import Cached, Source, Watch
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.model.expressions import Expr, components
from mpc_fenicsx.model.forms import Forms, Term
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.separation import Kind
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.panels import DataError
from mpc_fenicsx.timegrid.timeline import Timeline

Piece = tuple[Kind, Callable[[], Array]]


class Spaces:
    def __init__(self, problem: Problem) -> None:
        self.forms = Forms(problem)
        self.comm, self.dimension = self.forms.domain.comm, self.forms.domain.topology.dim
        self.state = Layout.of_space(problem.space)
        self.has_actuators = problem.control_space is None
        if problem.control_space is None:
            self.control = Layout.of_actuators(self.comm, int(np.prod(problem.control.ufl_shape)))
        elif _numbered_alike(problem.space, problem.control_space):
            self.control = self.state
        else:
            self.control = Layout.of_space(problem.control_space)
        self.number = Layout.local(1)
        self.timeline = Timeline(self.forms, problem.breakpoints)
        self.watch = Watch(self.forms)
        assembler = Assembler(self.forms.mass, (self.state, self.state), [])
        self.mass = Cached(
            self.watch.sources_of([self.forms.mass]), functools.partial(_mass, assembler)
        )

    def layouts(self, variables: str) -> tuple[Layout, ...]:
        return tuple(self.state if variable == "y" else self.control for variable in variables)

    def assembler(self, form: Any, variables: str, tested: bool = False) -> Assembler | None:
        """For the derivative of a form by `variables`; a `tested` one has a test function."""
        derived = self.forms.derivative(form, variables, first_slot=int(tested))
        if derived is None:
            return None
        return Assembler(derived, self.layouts("y" * tested + variables), self.forms.directions)

    def load(
        self, terms: list[Term], variable: str, sign: float, tested: bool = False
    ) -> Cached[Series]:
        """The series of the terms' derivatives by `variable`, which may be empty."""
        layout = (*self.layouts("y" * tested + variable), self.number)[0]

        def computer(form: Any) -> Callable[[], Array]:
            assembler = self.assembler(form, variable, tested)
            if assembler is None:
                return lambda: np.zeros(layout.size)
            if assembler.layouts:
                return lambda: sign * assembler.vector()
            return lambda: np.array([sign * assembler.number()])

        pieces = [(Kind(term.signals, True), computer(term.form)) for term in terms if term.moving]
        fixed = [term for term in terms if not term.moving]
        if fixed:
            # One form for all fixed terms, since compiling takes longer than assembling.
            selector = fem.Constant(self.forms.domain, np.zeros(len(fixed)))
            compute = computer(
                ufl.Form(
                    [
                        integral.reconstruct(selector[index] * integral.integrand())
                        for index, term in enumerate(fixed)
                        for integral in term.form.integrals()
                    ]
                )
            )
            pieces += [
                (Kind(term.signals), functools.partial(_selected, selector, index, compute))
                for index, term in enumerate(fixed)
            ]
        return self.series(layout, pieces, self.watch.sources_of(term.form for term in terms))

    def nodal_pieces(
        self, expression: Expr, layout: Layout, space: fem.FunctionSpace | None
    ) -> tuple[list[Piece], list[Source]]:
        """The terms of an expression, each with a function that interpolates it."""
        separated = [self.forms.separate(entry) for entry in components(expression)]
        kinds = dict.fromkeys(kind for terms in separated for kind in terms)
        entries = {kind: [terms.get(kind, ufl.as_ufl(0)) for terms in separated] for kind in kinds}
        pieces: list[Piece] = [(kind, Interpolator(entries[kind], layout, space)) for kind in kinds]
        return pieces, self.watch.sources_of(entry for row in entries.values() for entry in row)

    def series(self, layout: Layout, pieces: list[Piece], sources: list[Source]) -> Cached[Series]:
        timeline, comm = self.timeline, self.comm
        for kind, _ in pieces:
            timeline.include(kind.signals)
        if any(kind.moving for kind, _ in pieces):
            sources = sources + self.watch.sources_of(self.forms.separate.moving_parts)

        def build() -> Series:
            fixed = [(kind.signals, compute()) for kind, compute in pieces if not kind.moving]
            fixed = [entry for entry in fixed if anywhere(comm, entry[1] != 0)]
            for _, vector in fixed:
                require_finite_data(comm, vector, timeline.kept[0])
            moving = [
                (kind.signals, Moving(layout, timeline, compute))
                for kind, compute in pieces
                if kind.moving
            ]
            return Series(layout, fixed, moving)

        return Cached(sources, build)


def require_finite_data(comm: MPI.Comm, values: Array, time: float) -> None:
    if anywhere(comm, ~np.isfinite(values)):
        raise DataError(
            f"The problem's data are not finite at t = {time:.6g}. "
            "Check its coefficients for NaN and division by zero."
        )


def _selected(selector: fem.Constant, index: int, compute: Callable[[], Array]) -> Array:
    selector.value = np.eye(selector.value.size)[index]
    return compute()


def _mass(assembler: Assembler) -> Matrix:
    mass = assembler.matrix()
    if anywhere(mass.comm, ~(mass.diagonal > 0)) or not mass.symmetric:
        raise ValueError(
            "mass must be finite, symmetric and positive definite. Equations with no time "
            "derivative (algebraic constraints) are not supported."
        )
    return mass


def _numbered_alike(one: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    maps = one.dofmap.index_map, other.dofmap.index_map
    alike = (
        one.ufl_element() == other.ufl_element()
        and np.array_equal(one.dofmap.list, other.dofmap.list)
        and maps[0].size_local == maps[1].size_local
        and np.array_equal(maps[0].ghosts, maps[1].ghosts)
    )
    return not anywhere(one.mesh.comm, not alike)
