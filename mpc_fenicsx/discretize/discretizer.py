"""Split forms and expressions as assemblers and series."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.discretize.affine import Affine, Part, Weighted
from mpc_fenicsx.discretize.assembly import Assembler, Interpolator, require_finite_data
from mpc_fenicsx.discretize.series import Series, stacked
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.watch import Cached, Input, Latest, Watch
from mpc_fenicsx.linalg.layout import Layout, assign
from mpc_fenicsx.model.expressions import Expr, components
from mpc_fenicsx.model.forms import FormSplitter, Term
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.quadrature import Rules, shared_rules
from mpc_fenicsx.model.separation import Kind
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.moving import TOLERANCE, MovingVector

Piece = tuple[Kind, Callable[[], Array]]


class Discretizer:
    """Builds the vectors of some forms, as values that are renewed when a coefficient changes.

    The forms' signals go to one `clock`, and their coefficients to one `watch`.
    """

    def __init__(self, problem: Problem, spaces: Spaces, rules: Rules = shared_rules) -> None:
        self.spaces, self.splitter = spaces, FormSplitter(problem, rules)
        self.clock, self.watch = self.splitter.clock, Watch(self.splitter)

    def show(self, y: Array, u: Array) -> None:
        """Let compiled forms see this state and this control."""
        symbols = self.splitter
        assign(symbols.state, y)
        if self.spaces.has_actuators:
            symbols.control.value = self.spaces.control.with_ghosts(u[None]).reshape(
                symbols.control.ufl_shape
            )
        else:
            assign(symbols.control, u)

    def assembler(
        self, form: Any, variables: str, tested: bool = False, then: dict[Expr, Expr] | None = None
    ) -> Assembler | None:
        """For the derivative of a form by `variables`; a `tested` one has a test function.

        `then` has symbols to be replaced in the derivative.
        """
        derived = self.splitter.derivative(form, variables, first_slot=int(tested))
        if derived is None:
            return None
        return Assembler(
            ufl.replace(derived, then) if then else derived,
            self.spaces.layouts("y" * tested + variables),
            self.splitter.directions,
        )

    def load(
        self, terms: list[Term], variable: str, sign: float, tested: bool = False
    ) -> Cached[Series]:
        """The series of the terms' derivatives by `variable`, which may be empty."""
        layout = (*self.spaces.layouts("y" * tested + variable), self.spaces.number)[0]

        def computer(form: Any) -> Callable[[], Array]:
            assembler = self.assembler(form, variable, tested)
            if assembler is None:
                return lambda: np.zeros(layout.size)
            assembler.compile()  # Now, so that no later step waits for the compiler.
            if assembler.layouts:
                return lambda: sign * assembler.vector()
            return lambda: np.array([sign * assembler.number()])

        pieces = [(Kind(term.signals, True), computer(term.form)) for term in terms if term.moving]
        moving_inputs = self.watch.inputs_of(term.form for term in terms if term.moving)
        moving = self._moving(layout, pieces, moving_inputs, TOLERANCE)
        fixed = [term for term in terms if not term.moving]
        if not fixed:
            return Cached(moving.inputs, lambda: Series(layout, [], moving()))
        # One form for all fixed terms, since compiling takes longer than assembling.
        weighted = self.weighted([term.form for term in fixed])
        compute, comm = computer(weighted.form), self.spaces.comm
        affine = Affine(weighted, lambda: _finite_or_none(comm, compute()))
        for term in fixed:
            self.clock.register_product(term.signals)
        shared = Latest(stacked)

        def build() -> Series:
            parts: list[Part[Any]] = [part for part in affine() if part.value is not None]
            factors = np.array([part.factor for part in parts])
            require_finite_data(comm, factors)
            pairs = [(fixed[part.source].signals, part.value) for part in parts]
            return Series(layout, pairs, moving(), factors, shared(layout, *(b for _, b in pairs)))

        return Cached(affine.inputs + moving.inputs, build)

    def weighted(self, forms: list[Any]) -> Weighted:
        return Weighted(forms, self.splitter, self.watch)

    def nodal_pieces(
        self, expression: Expr, layout: Layout, space: fem.FunctionSpace | None
    ) -> tuple[list[Piece], list[Input]]:
        """The terms of an expression, each with a function that interpolates it."""
        separated = [self.splitter.separate(entry) for entry in components(expression)]
        kinds = dict.fromkeys(kind for terms in separated for kind in terms)
        entries = {kind: [terms.get(kind, ufl.as_ufl(0)) for terms in separated] for kind in kinds}
        pieces: list[Piece] = [(kind, Interpolator(entries[kind], layout, space)) for kind in kinds]
        return pieces, self.watch.inputs_of(entry for row in entries.values() for entry in row)

    def series(
        self, layout: Layout, pieces: list[Piece], inputs: list[Input], finest: float = TOLERANCE
    ) -> Cached[Series]:
        """`finest` is that of `MovingVector`."""
        moving, comm = self._moving(layout, pieces, inputs, finest), self.spaces.comm

        def build() -> Series:
            fixed = [
                (kind.signals, vector)
                for kind, compute in pieces
                if not kind.moving and (vector := _finite_or_none(comm, compute())) is not None
            ]
            return Series(layout, fixed, moving())

        return Cached(moving.inputs, build)

    def _moving(
        self, layout: Layout, pieces: list[Piece], inputs: list[Input], finest: float
    ) -> Cached[list[tuple[tuple[int, ...], MovingVector]]]:
        clock, comm = self.clock, self.spaces.comm
        for kind, _ in pieces:
            clock.register_product(kind.signals)
        if any(kind.moving for kind, _ in pieces):
            inputs = inputs + self.watch.inputs_of(self.splitter.separate.moving_parts)
        return Cached(
            inputs,
            lambda: [
                (kind.signals, MovingVector(layout, comm, clock, compute, finest))
                for kind, compute in pieces
                if kind.moving
            ],
        )


def _finite_or_none(comm: MPI.Comm, vector: Array) -> Array | None:
    """None if it is zero."""
    require_finite_data(comm, vector)
    return vector if anywhere(comm, vector != 0) else None
