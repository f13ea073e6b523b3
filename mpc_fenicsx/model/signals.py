"""Signals: scalar expressions of time alone, evaluated with NumPy and never compiled."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl.classes as nodes
from dolfinx import fem, mesh
from scipy import special
from ufl.corealg.traversal import unique_pre_traversal

from mpc_fenicsx.model.expressions import Expr, contains, is_uniform, leaf_and_index
from mpc_fenicsx.model.tables import Lookup
from mpc_fenicsx.parallel import Array

FUNCTIONS: dict[type, Callable[..., Any]] = {
    nodes.Sum: operator.add,
    nodes.Product: operator.mul,
    nodes.Division: np.divide,
    nodes.Power: np.power,
    nodes.Abs: np.abs,
    nodes.Conj: np.real,
    nodes.Real: np.real,
    nodes.Imag: np.imag,
    nodes.Sqrt: np.sqrt,
    nodes.Exp: np.exp,
    nodes.Ln: np.log,
    nodes.Cos: np.cos,
    nodes.Sin: np.sin,
    nodes.Tan: np.tan,
    nodes.Cosh: np.cosh,
    nodes.Sinh: np.sinh,
    nodes.Tanh: np.tanh,
    nodes.Acos: np.arccos,
    nodes.Asin: np.arcsin,
    nodes.Atan: np.arctan,
    nodes.Atan2: np.arctan2,
    nodes.Erf: special.erf,
    nodes.BesselJ: special.jv,
    nodes.BesselY: special.yv,
    nodes.BesselI: special.iv,
    nodes.BesselK: special.kv,
    nodes.MinValue: np.minimum,
    nodes.MaxValue: np.maximum,
    nodes.EQ: np.equal,
    nodes.NE: np.not_equal,
    nodes.LT: np.less,
    nodes.LE: np.less_equal,
    nodes.GT: np.greater,
    nodes.GE: np.greater_equal,
    nodes.AndCondition: np.logical_and,
    nodes.OrCondition: np.logical_or,
    nodes.NotCondition: np.logical_not,
    nodes.PositiveRestricted: np.asarray,
    nodes.NegativeRestricted: np.asarray,
}


def evaluate(
    expression: Expr,
    time: Expr,
    times: Array,
    points: Array | None = None,
    field: Callable[[Expr], Any] = lambda _: 1.0,
    given: dict[int, Array] | None = None,
) -> Any:
    """A scalar expression at `times`, broadcast against the coordinates `points[i]`.

    Fields get the values `field(node)`: 1 is enough to see when an expression changes.
    `given` has values for Constants, by their `id`, with the time along the last axis.
    """
    with np.errstate(all="ignore"):
        return _Evaluation({id(time): times} | (given or {}), points, field).value(expression)


@dataclass
class _Evaluation:
    """One pass over an expression with NumPy, in which each node is computed once."""

    known: dict[int, Any]
    points: Array | None
    field: Callable[[Expr], Any]

    def value(self, node: Expr) -> Any:
        if id(node) not in self.known:
            self.known[id(node)] = self._compute(node)
        return self.known[id(node)]

    def _compute(self, node: Expr) -> Any:
        value = self.value
        if type(node) in FUNCTIONS:
            return FUNCTIONS[type(node)](*map(value, node.ufl_operands))
        if isinstance(node, Lookup):
            return node.table.at(value(node.argument))
        if isinstance(node, nodes.Conditional):
            condition, chosen, other = node.ufl_operands
            holds = value(condition)
            # Skipping unused branches makes a long table cost only its depth.
            if np.all(holds):
                return value(chosen)
            return np.where(holds, value(chosen), value(other)) if np.any(holds) else value(other)
        leaf, index = leaf_and_index(node)
        if index and id(leaf) in self.known:
            return self.known[id(leaf)][index]
        if isinstance(leaf, fem.Constant):
            return np.float64(leaf.value[index])
        if isinstance(leaf, nodes.SpatialCoordinate) and self.points is not None:
            return self.points[index[0]]
        is_number = isinstance(leaf, nodes.ScalarValue | nodes.Zero)
        return np.float64(float(leaf) if is_number else self.field(node))


class Clock:
    """All signals of a problem. Compiled forms see each one as a Constant."""

    def __init__(self, domain: mesh.Mesh, time: fem.Constant) -> None:
        self.time = time
        self.signals: list[Expr] = []
        # An ordered set of the products in use. One signal alone may be undefined at times.
        self.products: dict[tuple[int, ...], None] = {}
        self._domain = domain
        self._numbers: dict[Expr, int] = {}
        self._placeholders: dict[int, fem.Constant] = {}
        self._switches: dict[Expr, list[Expr]] = {}

    def register(self, signal: Expr) -> int:
        if signal not in self._numbers:
            self._numbers[signal] = len(self.signals)
            self.signals.append(signal)
        return self._numbers[signal]

    def register_product(self, numbers: tuple[int, ...]) -> None:
        if numbers:
            self.products[numbers] = None

    def switching_times(self, expressions: list[Expr]) -> Array:
        """When a comparison such as `t / τ < c` switches, or a table turns to its next row."""
        found = [
            self._times_of(node)
            for expression in expressions
            for node in self._switches_of(expression)
        ]
        times = np.concatenate([np.zeros(0), *found])
        return np.unique(times[np.isfinite(times)])

    def _switches_of(self, expression: Expr) -> list[Expr]:
        if expression not in self._switches:
            kinds = nodes.LT, nodes.LE, nodes.GT, nodes.GE, nodes.EQ, Lookup
            self._switches[expression] = [
                node
                for node in unique_pre_traversal(expression)
                if isinstance(node, kinds) and is_uniform(node) and contains(node, self.time)
            ]
        return self._switches[expression]

    def _times_of(self, switch: Expr) -> Array:
        with np.errstate(all="ignore"):
            if isinstance(switch, Lookup):
                slope, offset = self._line(switch.argument)
                return (switch.table.knots - offset) / slope
            (slope, offset), sides = (
                np.subtract(*map(self._line, switch.ufl_operands)),
                switch.ufl_operands,
            )
            root = np.array([-offset / slope])
            if any(side is self.time for side in sides):
                return root
            # The time at which the two sides are equal to the last bit, if there is one.
            near = root + np.spacing(root) * np.array([0, 1, -1, 2, -2])
            return near[
                [
                    np.argmin(
                        np.abs(np.subtract(*(evaluate(side, self.time, near) for side in sides)))
                    )
                ]
            ]

    def _line(self, node: Expr) -> Array:
        """The slope and the offset of a function of time; NaN unless it is written as a line."""
        if node is self.time:
            return np.array([1.0, 0.0])
        if not contains(node, self.time):
            return np.array([0.0, evaluate(node, self.time, np.zeros(1))])
        if isinstance(node, nodes.Sum | nodes.Product | nodes.Division):
            one, other = map(self._line, node.ufl_operands)
            if isinstance(node, nodes.Sum):
                return one + other
            if not other[0]:
                return one * other[1] if isinstance(node, nodes.Product) else one / other[1]
            if not one[0] and isinstance(node, nodes.Product):
                return one[1] * other
        return np.full(2, np.nan)

    def placeholder(self, signal: Expr) -> fem.Constant:
        number = self.register(signal)
        if number not in self._placeholders:
            self._placeholders[number] = fem.Constant(self._domain, 0.0)
        return self._placeholders[number]

    def owns(self, leaf: Expr) -> bool:
        return leaf is self.time or any(leaf is own for own in self._placeholders.values())

    def numbers_in(self, forms: list[Any]) -> list[int]:
        """The signals that some forms see."""
        return [
            n for n, own in self._placeholders.items() if any(contains(form, own) for form in forms)
        ]

    def sample(self, times: Array) -> Array:
        """One row for each time, one column for each signal."""
        values = np.empty((len(times), len(self.signals)))
        for number, signal in enumerate(self.signals):
            values[:, number] = evaluate(signal, self.time, times)
        return values

    def show(self, values: Array) -> None:
        """Let compiled forms see one row of `sample`."""
        for number, placeholder in self._placeholders.items():
            placeholder.value = values[number]


def product(values: Array, numbers: tuple[int, ...]) -> Array:
    """The product of some columns of `Clock.sample`."""
    if not numbers:
        return np.ones(len(values))
    factors = values[:, numbers]
    # A branch that is switched off may be undefined.
    with np.errstate(all="ignore"):
        return np.where((factors == 0).any(axis=1), 0.0, factors.prod(axis=1))
