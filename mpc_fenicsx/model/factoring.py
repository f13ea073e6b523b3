"""Expressions as sums of terms a(c) b(x), where c are the user's Constants."""

from collections.abc import Callable

import ufl
import ufl.classes as nodes
from dolfinx import fem

from mpc_fenicsx.model.expressions import Expr, terminals
from mpc_fenicsx.model.separation import Ordering
from mpc_fenicsx.model.signals import FUNCTIONS
from mpc_fenicsx.model.tables import Lookup

GIVEN, OTHER, UNKNOWN = 1, 2, 4  # Holds a Constant; what NumPy cannot evaluate; an unknown.
MOST_PRODUCTS = 64  # A product that multiplies out to more would slow its compiled form.
EVALUATED = (
    *FUNCTIONS,
    Lookup,
    nodes.Conditional,
    nodes.Indexed,
    nodes.MultiIndex,
    nodes.ScalarValue,
    nodes.Zero,
)

# For the numbers of some factors, what their product multiplies.
Products = dict[tuple[int, ...], Expr]


class Factoriser:
    """Computes those terms of an expression in scalar form, and numbers the `factors` of each a.

    A Constant that cannot be taken out, as in exp(-c x), stays in b. `owns` tells the symbols
    that stand for unknowns.
    """

    def __init__(self, owns: Callable[[Expr], bool]) -> None:
        self.factors: dict[Expr, int] = {}
        self._owns, self._ordering = owns, Ordering()
        # Keyed by identity, with the node kept alive beside its entry.
        self._flags: dict[int, tuple[Expr, int]] = {}

    def holds_constants(self, source: Expr) -> bool:
        return any(self._holds(leaf) == GIVEN for leaf in terminals(source))

    def __call__(self, node: Expr) -> Products:
        flags = self._holds(node)
        if not flags & GIVEN:
            return {(): node}
        if flags == GIVEN:
            return {(self._number(node),): ufl.as_ufl(1.0)}
        operands = self._ordering.operands(node)
        if isinstance(node, nodes.Sum):
            return _add(*map(self, operands))
        if isinstance(node, nodes.Product):
            return self._multiply(node, *map(self, operands))
        if isinstance(node, nodes.Division):
            return self._multiply(node, self(operands[0]), self._reciprocal(operands[1]))
        if isinstance(node, nodes.Conj | nodes.Real):
            return self(operands[0])
        if isinstance(node, nodes.Restricted):
            return {key: term(node.side()) for key, term in self(operands[0]).items()}
        if isinstance(node, nodes.Conditional):
            first, second = self(operands[1]), self(operands[2])
            return {
                key: ufl.conditional(operands[0], first.get(key, 0.0), second.get(key, 0.0))
                for key in first | second
                if not self._holds(operands[0]) & GIVEN
            } or {(): node}
        return {(): node}

    def _number(self, factor: Expr) -> int:
        return self.factors.setdefault(factor, len(self.factors))

    def _holds(self, node: Expr) -> int:
        if id(node) not in self._flags:
            if isinstance(node, ufl.Argument) or (node._ufl_is_terminal_ and self._owns(node)):
                flags = OTHER | UNKNOWN
            elif isinstance(node, fem.Constant):
                flags = GIVEN
            else:
                flags = 0 if isinstance(node, EVALUATED) else OTHER
            for operand in node.ufl_operands:
                flags |= self._holds(operand)
            self._flags[id(node)] = node, flags
        return self._flags[id(node)][1]

    def _reciprocal(self, node: Expr) -> Products:
        (numbers, rest), *others = self(node).items()
        if others:
            return {(): 1.0 / node}
        known = list(self.factors)
        return {tuple(self._number(1.0 / known[number]) for number in numbers): 1.0 / rest}

    def _multiply(self, node: Expr, first: Products, second: Products) -> Products:
        # Data such as (x - a)(x - b) would lose their digits if they were multiplied out.
        may_cancel = min(len(first), len(second)) > 1 and not self._holds(node) & UNKNOWN
        if may_cancel or len(first) * len(second) > MOST_PRODUCTS:
            return {(): node}
        pairs = ((one + other, a * b) for one, a in first.items() for other, b in second.items())
        return _add(*({tuple(sorted(numbers)): term} for numbers, term in pairs))


def _add(*sums: Products) -> Products:
    result: Products = {}
    for terms in sums:
        for key, term in terms.items():
            result[key] = result[key] + term if key in result else term
    return result
