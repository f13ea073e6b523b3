"""Expressions as sums of terms a(t) b(x, y, u), sorted by their degree in y and u."""

from typing import Any, NamedTuple

import ufl
import ufl.classes as nodes

from mpc_fenicsx.model.expressions import Expr, is_uniform, leaf_order, scalar_form_of
from mpc_fenicsx.model.signals import Clock

TIME, SPACE, STATE, CONTROL = 1, 2, 4, 8
NONLINEAR = 3  # Stands for every degree above two, and for what is no polynomial.
MOST_TERMS = 400  # Data that multiply out to more are cheaper to sample whole.


class Kind(NamedTuple):
    """What the summands that are gathered into one term share."""

    signals: tuple[int, ...] = ()  # The numbers of the signals whose product is a(t).
    moving: bool = False  # Whether b depends on time as well.
    state: int = 0
    control: int = 0

    def times(self, other: "Kind") -> "Kind":
        return Kind(
            tuple(sorted(self.signals + other.signals)),
            self.moving or other.moving,
            min(self.state + other.state, NONLINEAR),
            min(self.control + other.control, NONLINEAR),
        )


Terms = dict[Kind, Expr]


class Ordering:
    """Puts operands in an order that is the same on all ranks, so that they number terms alike."""

    def __init__(self) -> None:
        self._keys: dict[int, tuple[Expr, Any]] = {}

    def operands(self, node: Expr) -> Any:
        if isinstance(node, nodes.Sum | nodes.Product):
            return sorted(node.ufl_operands, key=self._key)
        return node.ufl_operands

    def _key(self, node: Expr) -> Any:
        if id(node) not in self._keys:
            key = (
                leaf_order(node)
                if node._ufl_is_terminal_
                else (type(node).__name__, *map(self._key, self.operands(node)))
            )
            self._keys[id(node)] = node, key
        return self._keys[id(node)][1]


class Separator:
    """Computes the terms a(t) b(x, y, u) of a scalar expression, and registers each a with the
    clock.

    The user's symbols are swapped for `stand_ins` on the way.
    """

    def __init__(self, clock: Clock, symbols: tuple[Expr, Expr], stand_ins: tuple[Expr, Expr]):
        self.clock = clock
        self.moving_parts: dict[Expr, None] = {}  # An ordered set.
        self._swap = dict(zip(symbols, stand_ins, strict=True))
        self._roles = {id(clock.time): TIME, id(stand_ins[0]): STATE, id(stand_ins[1]): CONTROL}
        # Keyed by identity, with the node kept alive beside its entry.
        self._dependencies: dict[int, tuple[Expr, int]] = {}
        self._ordering = Ordering()

    def __call__(self, expression: Expr) -> Terms:
        terms = self._split(ufl.replace(scalar_form_of(expression), self._swap))
        self._dependencies.clear()
        self._ordering = Ordering()
        return {kind: term for kind, term in terms.items() if not isinstance(term, nodes.Zero)}

    def rejoin(self, kind: Kind, term: Expr) -> Expr:
        """The whole term, a(t) included, for a compiled form."""
        for number in kind.signals:
            term = self.clock.placeholder(self.clock.signals[number]) * term
        return term

    def _depends(self, node: Expr) -> int:
        if id(node) not in self._dependencies:
            flags = self._roles.get(id(node), 0)
            if not flags and node._ufl_is_terminal_ and not is_uniform(node):
                flags = SPACE
            for operand in node.ufl_operands:
                flags |= self._depends(operand)
            self._dependencies[id(node)] = node, flags
        return self._dependencies[id(node)][1]

    def _split(self, node: Expr) -> Terms:
        flags = self._depends(node)
        if flags in (0, SPACE):
            return {Kind(): node}
        if flags == TIME:
            return {Kind(signals=(self.clock.register(node),)): ufl.as_ufl(1.0)}
        if node._ufl_is_terminal_ or isinstance(node, nodes.Indexed | nodes.Grad):
            return {Kind(state=int(flags == STATE), control=int(flags == CONTROL)): node}
        operands = self._ordering.operands(node)
        if isinstance(node, nodes.Sum):
            return _add(*map(self._split, operands))
        if isinstance(node, nodes.Product):
            return self._multiply(node, *operands)
        if isinstance(node, nodes.Division) and self._depends(operands[0]):
            return self._multiply(node, operands[0], 1.0 / operands[1])
        if isinstance(node, nodes.Power) and _is_number(operands[1], 2):
            return self._multiply(node, operands[0], operands[0])
        if isinstance(node, nodes.Conj | nodes.Real):
            return self._split(operands[0])
        if isinstance(node, nodes.Restricted):
            return {kind: term(node.side()) for kind, term in self._split(operands[0]).items()}
        if isinstance(node, nodes.Conditional):
            return self._branch(node, *operands)
        return self._whole(node)

    def _multiply(self, node: Expr, left: Expr, right: Expr) -> Terms:
        first, second = self._split(left), self._split(right)
        if len(first) * len(second) > MOST_TERMS and self._depends(node) == TIME | SPACE:
            return self._whole(node)
        return _add(
            *({one.times(other): a * b} for one, a in first.items() for other, b in second.items())
        )

    def _branch(self, node: Expr, condition: Expr, chosen: Expr, other: Expr) -> Terms:
        flags = self._depends(condition)
        if flags & (STATE | CONTROL):
            return self._whole(node)
        if (
            flags == TIME | SPACE
            and self._depends(node) == flags
            and not ufl.algorithms.extract_arguments(node)
        ):
            return self._whole(node)
        if flags & TIME:
            return _add(
                self._multiply(chosen, ufl.conditional(condition, 1.0, 0.0), chosen),
                self._multiply(other, ufl.conditional(condition, 0.0, 1.0), other),
            )
        first, second = self._split(chosen), self._split(other)
        return {
            kind: ufl.conditional(condition, first.get(kind, 0.0), second.get(kind, 0.0))
            for kind in first | second
        }

    def _whole(self, node: Expr) -> Terms:
        flags = self._depends(node)
        if flags & TIME:
            self.moving_parts[node] = None
        kind = Kind(
            moving=bool(flags & TIME),
            state=NONLINEAR if flags & STATE else 0,
            control=NONLINEAR if flags & CONTROL else 0,
        )
        return {kind: self._with_placeholders(node)}

    def _with_placeholders(self, node: Expr) -> Expr:
        flags = self._depends(node)
        if not flags & TIME:
            return node
        if flags == TIME and not isinstance(node, nodes.Condition):
            return self.clock.placeholder(node)
        operands = self._ordering.operands(node)
        return node._ufl_expr_reconstruct_(*map(self._with_placeholders, operands))


def _is_number(node: Expr, number: int) -> bool:
    return isinstance(node, nodes.ScalarValue) and node.value() == number


def _add(*sums: Terms) -> Terms:
    result: Terms = {}
    for terms in sums:
        for kind, term in terms.items():
            if not isinstance(term, nodes.Zero):
                result[kind] = result[kind] + term if kind in result else term
    return result
