"""The terms that are assembled anew at each stage: nonlinear ones, and moving coefficients."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.assembly import Assembler
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.expansion import LinearDynamics, QuadraticCost, final_factors
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.expressions import Expr, kinks
from mpc_fenicsx.model.forms import Forms
from mpc_fenicsx.model.roots import with_tangents_for_roots
from mpc_fenicsx.parallel import Array, anywhere

HESSIANS = ("yy", "yu", "uu")


class NotFinite(ArithmeticError):
    """A nonlinear term is not defined at the point where it was evaluated."""

    def __init__(self, time: float) -> None:
        super().__init__(f"the problem's terms are not finite at t = {time:.6g}")


class Remainder:
    """Computes those terms' values, tangents and Hessians along a trajectory.

    A `rate` is the scheme's y_t, which the terms of a varying mass read; None if there are none.
    """

    def __init__(
        self, discretizer: Discretizer, forms: dict[str, Any], has_nonlinear_dynamics: bool = False
    ) -> None:
        self._discretizer, self._spaces = discretizer, discretizer.spaces
        self._forms, self._has_nonlinear_dynamics = forms, has_nonlinear_dynamics
        present = [form for form in self._forms.values() if form is not None]
        self.is_empty = not present
        discretizer.watch.inputs_of(present)
        for number in discretizer.clock.numbers_in(present):
            discretizer.clock.register_product((number,))
        self._assemblers: dict[tuple[str, str], Assembler | None] = {}

    @classmethod
    def of(cls, discretizer: Discretizer, forms: Forms) -> "Remainder":
        dynamics, tested = forms.dynamics, discretizer.splitter.tested_with_adjoint
        named = {
            "dynamics": dynamics.remainder,
            "cost": forms.cost.remainder,
            "tracking": forms.tracking.remainder if forms.tracking else None,
            "terminal": forms.terminal.remainder,
            "curvature": tested(dynamics.remainder) if dynamics.nonlinear else None,
        }
        named["inertia"] = (
            tested(forms.mass.remainder) if forms.mass and forms.mass.nonlinear else None
        )
        return cls(discretizer, named, dynamics.nonlinear)

    @property
    def kinks(self) -> str:
        splitter, present = self._discretizer.splitter, list(filter(None, self._forms.values()))
        return kinks(present, splitter.state, splitter.control)

    def dynamics_value(
        self, sampling: Sampling, y: Tensor, u: Tensor, rate: Tensor | None
    ) -> Tensor:
        return self._assemble("dynamics", ("",), sampling, y, u, rate=rate)[0]

    def stage_dynamics(
        self,
        sampling: Sampling,
        first: int,
        point: tuple[Tensor, Tensor, Tensor | None],
        derivatives: tuple[str, ...],
    ) -> list[Any]:
        """For a few stages from the `first` on, at their y, u and rate.

        The derivative "" is the value, "y" the operator A and "w" the mass.
        """
        y, u, rate = point
        return self._assemble("dynamics", derivatives, sampling, y, u, rate=rate, first=first)

    def operator_at(self, sampling: Sampling, y: Array, u: Array, derivative: str) -> Operator:
        """That for "y" or "w" at the first stage, for a state at rest."""
        state, control = self._spaces.layouts("yu")
        point = Tensor.of(state, y[None]), Tensor.of(control, u[None]), Tensor(state, 1)
        return self.stage_dynamics(sampling, 0, point, (derivative,))[0]

    def cost_values(self, name: str, sampling: Sampling, y: Tensor, u: Tensor) -> Array:
        """The running cost or the terminal cost at each stage."""
        values = np.zeros(sampling.grid.count)
        assembler = self._assembler(name, "")
        if assembler is not None:
            for stage, _ in self._stages(name, sampling, y, u):
                values[stage] = assembler.number()
        return values

    def dynamics(
        self, sampling: Sampling, y: Tensor, u: Tensor, rate: Tensor | None
    ) -> LinearDynamics:
        """The tangent at (y, u)."""
        derivatives = ("", "y", "u") if rate is None else ("", "y", "u", "w")
        value, A, B, *M = self._assemble("dynamics", derivatives, sampling, y, u, rate=rate)
        tangent = LinearDynamics(A, B.scaled(-1.0), Tensor(y.layout, y.count), *M)
        return tangent.through(y, u, rate, value) if self._has_nonlinear_dynamics else tangent

    def cost(self, name: str, sampling: Sampling, y: Tensor, u: Tensor) -> QuadraticCost:
        """The Taylor polynomial of the running or the terminal cost at (y, u)."""
        by_y, by_u, Q, S, R = self._assemble(name, ("y", "u", *HESSIANS), sampling, y, u)
        return centred(QuadraticCost(Q, S, R, by_y.scaled(-1.0), by_u.scaled(-1.0)), y, u)

    @functools.cached_property
    def _stand_ins(self) -> dict[Expr, Expr]:
        symbols = self._discretizer.splitter
        control = (
            fem.Function(symbols.control_space)
            if symbols.control_space
            else fem.Constant(symbols.domain, symbols.control.value.copy())
        )
        return {symbols.state: fem.Function(symbols.space), symbols.control: control}

    @functools.cached_property
    def has_roots(self) -> bool:
        """Whether the running cost has."""
        cost = self._forms["cost"]
        self._forms["above"] = cost and with_tangents_for_roots(cost, self._stand_ins)
        return self._forms["above"] is not None

    def hessians_from_above(self, sampling: Sampling, y: Tensor, u: Tensor) -> list[Operator]:
        """Q, S and R of a running cost that `has_roots`, with tangents in their place."""
        return self._assemble("above", HESSIANS, sampling, y, u)

    def curvature(self, sampling: Sampling, y: Tensor, u: Tensor, p: Tensor) -> QuadraticCost:
        """What the dynamics add to the Hessian of the Lagrangian, cost - p.F.

        A mass c(y) adds 2 p c' δy δy_t, which joins the stages. Integrated by parts it does not,
        and only the small products of the scheme's jumps are lost.
        """
        still = Tensor(y.layout, y.count) if self._forms.get("inertia") else None
        Q, S, R = self._assemble("curvature", HESSIANS, sampling, y, u, p.scaled(-1.0), rate=still)
        if still is not None:
            change = p.in_time(sampling.grid.adjoint_derivative, p.count).scaled(-1.0)
            Q += self._assemble("inertia", ("yy",), sampling, y, u, change)[0]
        return centred(
            QuadraticCost(Q, S, R, Tensor(y.layout, y.count), Tensor(u.layout, u.count)), y, u
        )

    def gradient(
        self, sampling: Sampling, y: Tensor, u: Tensor, p: Tensor, rate: Tensor | None
    ) -> list[Tensor]:
        """Of the costs, less p.F if the dynamics are nonlinear; by y and by u."""
        parts = [self._assemble(name, ("y", "u"), sampling, y, u) for name in ("cost", "terminal")]
        variables = ("y", "u") if rate is None else ("y", "u", "w")
        by_y, by_u, *by_rate = self._assemble(
            "curvature", variables, sampling, y, u, p.scaled(-1.0), rate=rate
        )
        for part in by_rate:
            by_y += part.in_time(sampling.grid.adjoint_derivative, y.count)
        return [sum(terms[1:], terms[0]) for terms in zip(*parts, (by_y, by_u), strict=True)]

    def _assembler(self, name: str, variables: str) -> Assembler | None:
        if (name, variables) not in self._assemblers:
            form = self._forms[name]
            back, symbols = None, self._discretizer.splitter
            if name in ("above", "inertia"):
                back = {b: a for a, b in self._stand_ins.items()}
            if name == "inertia":  # Its Hessian is the symmetric part of the derivative by y and w.
                moved = symbols.state - self._stand_ins[symbols.state]
                form = ufl.replace(form, {symbols.rate: moved / 2})
            derived = form and self._discretizer.assembler(
                form, variables, name == "dynamics", back
            )
            self._assemblers[name, variables] = derived
        return self._assemblers[name, variables]

    def compile_derivatives(self) -> None:
        """A later step may be the first to need them, and must not wait for the compiler."""
        for variables in ("y", "u", *HESSIANS):
            if assembler := self._assembler("curvature", variables):
                assembler.compile()
        for key in (("curvature", "w"), ("inertia", "yy")) if self._forms["inertia"] else ():
            if assembler := self._assembler(*key):
                assembler.compile()
        for variables in HESSIANS if self.has_roots else ():
            if assembler := self._assembler("above", variables):
                assembler.compile()

    def _assemble(
        self,
        name: str,
        derivatives: tuple[str, ...],
        sampling: Sampling,
        *point: Tensor,
        rate: Tensor | None = None,
        first: int = 0,
    ) -> list[Any]:
        """For each derivative, a Tensor or an Operator."""
        count = point[0].count
        assemblers = [self._assembler(name, variables) for variables in derivatives]
        shapes = [
            self._spaces.layouts("y" * (name == "dynamics") + variables)
            for variables in derivatives
        ]
        found: list[list[Any]] = [[] for _ in derivatives]
        for stage, factor in (
            self._stages(name, sampling, *point, rate=rate, first=first) if any(assemblers) else ()
        ):
            finite = True
            for assembler, shape, entries in zip(assemblers, shapes, found, strict=True):
                if assembler is not None:
                    value: Any = (
                        assembler.vector() if len(shape) == 1 else assembler.matrix(often=True)
                    )
                    finite &= bool(
                        np.isfinite(value if len(shape) == 1 else value.local.data).all()
                    )
                    entries.append((stage, factor, value))
            if anywhere(self._spaces.comm, not finite):
                raise NotFinite(sampling.grid.stage_times[first + stage])
        results: list[Any] = []
        for shape, entries in zip(shapes, found, strict=True):
            if len(shape) == 2:
                results.append(Operator(shape[0], shape[1], local=tuple(entries)))
                continue
            full = np.zeros((count, shape[0].size))
            for stage, factor, vector in entries:
                full[stage] = factor * vector
            results.append(Tensor(shape[0], count, full=full if entries else None))
        return results

    def _stages(
        self,
        name: str,
        sampling: Sampling,
        *point: Tensor,
        rate: Tensor | None = None,
        first: int = 0,
    ) -> Iterator[tuple[int, float]]:
        """Put each stage's values into the forms' symbols, and yield the stage and its factor."""
        symbols, terminal = self._discretizer.splitter, name == "terminal"
        signals = sampling.signals[sampling.size :] if terminal else sampling.stage_signals
        y, u, *p = (tensor.dense() for tensor in point)
        rates = None if rate is None else rate.dense()
        for stage in range(len(y) - 1 if terminal else 0, len(y)):
            interrupt_if_late()
            symbols.clock.show(signals[first + stage])
            self._discretizer.show(y[stage], u[stage])
            if p:
                assign(symbols.adjoint, p[0][stage])
            if rates is not None:
                assign(symbols.rate, rates[stage])
            yield stage, final_factors(sampling)[-1] if terminal else 1.0


def centred(cost: QuadraticCost, y: Tensor, u: Tensor) -> QuadraticCost:
    """The cost with its origin moved to (y, u)."""
    by_y, by_u = cost.gradient(y.scaled(-1.0), u.scaled(-1.0))
    return QuadraticCost(cost.Q, cost.S, cost.R, by_y.scaled(-1.0), by_u.scaled(-1.0))
