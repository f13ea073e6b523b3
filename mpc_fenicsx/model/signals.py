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
    field: Callable[[Expr], float] = lambda _: 1.0,
) -> Any:
    """A scalar expression at `times`, broadcast against the coordinates `points[i]`.

    Fields get one value, `field(node)`: 1 is enough to see when an expression changes.
    """
    with np.errstate(all="ignore"):
        return _Evaluation({id(time): times}, points, field).value(expression)


@dataclass
class _Evaluation:
    """One pass over an expression with NumPy, in which each node is computed once."""

    known: dict[int, Any]
    points: Array | None
    field: Callable[[Expr], float]

    def value(self, node: Expr) -> Any:
        if id(node) not in self.known:
            self.known[id(node)] = self._compute(node)
        return self.known[id(node)]

    def _compute(self, node: Expr) -> Any:
        value = self.value
        if type(node) in FUNCTIONS:
            return FUNCTIONS[type(node)](*map(value, node.ufl_operands))
        if isinstance(node, nodes.Conditional):
            condition, chosen, other = node.ufl_operands
            holds = value(condition)
            # Skipping unused branches makes a long table cost only its depth.
            if np.all(holds):
                return value(chosen)
            return np.where(holds, value(chosen), value(other)) if np.any(holds) else value(other)
        leaf, index = leaf_and_index(node)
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
        """Each `c` of a comparison such as `t < c` in the expressions."""
        switches = [
            switch for expression in expressions for switch in self._switches_of(expression)
        ]
        return np.array([evaluate(switch, self.time, np.zeros(1)) for switch in switches])

    def _switches_of(self, expression: Expr) -> list[Expr]:
        if expression not in self._switches:
            kinds = nodes.LT, nodes.LE, nodes.GT, nodes.GE
            pairs = [
                node.ufl_operands
                for node in unique_pre_traversal(expression)
                if isinstance(node, kinds)
            ]
            self._switches[expression] = [
                other
                for pair in pairs
                for one, other in (pair, pair[::-1])
                if one is self.time and is_uniform(other) and not contains(other, self.time)
            ]
        return self._switches[expression]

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
