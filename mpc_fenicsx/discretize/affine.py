"""Forms that are affine in expressions of Constants, which then change at no assembly."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import ufl
from dolfinx import fem

from mpc_fenicsx.discretize.watch import Cached, Input, Watch
from mpc_fenicsx.model.expressions import Expr, scalar_form_of, shallow_sum
from mpc_fenicsx.model.factoring import Factoriser
from mpc_fenicsx.model.forms import FormSplitter
from mpc_fenicsx.model.signals import evaluate

Value = TypeVar("Value")

MOST_PARTS = 32  # Of one form. Each has its own images, so more cost more than assembling anew.


class _Summand(NamedTuple):
    """A product of factors times the rest, in one of the forms."""

    source: int
    factors: tuple[int, ...]
    inputs: list[Input]  # Of the rest.


class Part(NamedTuple, Generic[Value]):
    """The form with the number `source` is the sum of its parts' factors times their values."""

    source: int
    factor: float
    value: Value


class Weighted:
    """Some forms as one `form`, in which each summand has a weight in place of its Constants.

    So one compilation serves for any combination of the summands.
    """

    def __init__(self, forms: list[Any], splitter: FormSplitter, watch: Watch) -> None:
        factorise, self.inputs = Factoriser(splitter.owns), watch.inputs_of(forms)
        pieces: list[tuple[Any, dict[int, Expr]]] = []
        places: dict[tuple[int, tuple[int, ...]], int] = {}
        for source, form in enumerate(forms):
            for integral in form.integrals():
                root = integral.integrand()
                is_plain = not factorise.holds_constants(root)
                terms = {(): root} if is_plain else factorise(scalar_form_of(root))
                numbers = [places.setdefault((source, key), len(places)) for key in terms]
                pieces.append((integral, dict(zip(numbers, terms.values(), strict=True))))
        self._factors = list(factorise.factors)
        self.factor_inputs = [watch.inputs_of([factor])[1:] for factor in self._factors]
        self.summands = [
            _Summand(*key, watch.inputs_of(terms[place] for _, terms in pieces if place in terms))
            for key, place in places.items()
        ]
        self.weights = fem.Constant(splitter.domain, np.zeros(len(places)))
        self.form = forms[0]
        if len(forms) > 1 or self._factors:
            self.form = ufl.Form(
                [
                    part.reconstruct(shallow_sum([self.weights[k] * b for k, b in terms.items()]))
                    for part, terms in pieces
                ]
            )

    def product(self, numbers: tuple[int, ...]) -> float:
        values = (evaluate(self._factors[number], None, np.zeros(0)) for number in numbers)
        return math.prod(map(float, values))


class Affine(Generic[Value]):
    """Computes the `Part`s of some forms, by a function that assembles `weighted.form`.

    Each form is one part for as long as none of its Constants `varies`. Then the summands that
    share their varying factors make a part, whose value stays the same object.
    """

    def __init__(self, weighted: Weighted, assemble: Callable[[], Value]) -> None:
        self.inputs, self._weighted, self._assemble = weighted.inputs, weighted, assemble
        self._varying: list[bool] | None = None
        self._groups: list[tuple[int, tuple[int, ...], Cached[Value]]] = []

    def __call__(self) -> list[Part[Value]]:
        varying = [watched.varies for watched in self.inputs]
        if varying != self._varying:
            self._groups, self._varying = self._grouped(), varying
        product = self._weighted.product
        return [Part(source, product(outer), value()) for source, outer, value in self._groups]

    def _grouped(self) -> list[tuple[int, tuple[int, ...], Cached[Value]]]:
        summands, of_factors = self._weighted.summands, self._weighted.factor_inputs
        outers = [
            # What must be assembled anew in any case gains nothing by a part of its own.
            ()
            if any(watched.varies for watched in summand.inputs)
            else tuple(n for n in summand.factors if any(one.varies for one in of_factors[n]))
            for summand in summands
        ]
        if len(set(outers)) > MOST_PARTS:
            outers = [()] * len(outers)
        groups: dict[tuple[int, tuple[int, ...]], dict[int, tuple[int, ...]]] = {}
        for place, (summand, outer) in enumerate(zip(summands, outers, strict=True)):
            inner = tuple(number for number in summand.factors if number not in outer)
            groups.setdefault((summand.source, outer), {})[place] = inner
        return [(*key, self._cached(members)) for key, members in groups.items()]

    def _cached(self, members: dict[int, tuple[int, ...]]) -> Cached[Value]:
        weighted, inputs = self._weighted, []
        for place, inner in members.items():
            inputs += weighted.summands[place].inputs
            inputs += [watched for number in inner for watched in weighted.factor_inputs[number]]
        return Cached(inputs, functools.partial(_assembled, weighted, members, self._assemble))


def _assembled(
    weighted: Weighted, members: dict[int, tuple[int, ...]], assemble: Callable[[], Value]
) -> Value:
    weights = np.zeros(len(weighted.summands))
    weights[list(members)] = [weighted.product(inner) for inner in members.values()]
    weighted.weights.value = weights
    return assemble()
