"""Noticing that the user has changed a coefficient, so that no cache serves stale data."""

import itertools
import zlib
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx.model.expressions import leaf_order, terminals
from mpc_fenicsx.model.forms import FormSplitter
from mpc_fenicsx.parallel import Array, maxima

Value = TypeVar("Value")

MOST_KEPT = 8  # Grids of so many sizes may take turns, as one and its refinements do.
SHORT = 1000  # Below this many entries, comparing bytes is faster than a call of NumPy.


class Input:
    """An array of the user's, and the number of times that it was seen to change.

    A Constant `varies` once it has changed, or is expected to.
    """

    def __init__(self, read: Callable[[], Array]) -> None:
        self.read, self.seen, self.version = read, read().copy(), 0
        self.varies = False

    def differs(self) -> bool:
        """Bit by bit, so that NaN equals NaN."""
        now = self.read()
        if now.size < SHORT:
            return bool(now.tobytes() != self.seen.tobytes())
        return not np.array_equal(now.view(np.int64), self.seen.view(np.int64))


class Watch:
    """Compares the user's arrays with copies of them. `version` counts the changes found."""

    def __init__(self, splitter: FormSplitter) -> None:
        self.comm: MPI.Comm = splitter.domain.comm
        self._owns = splitter.owns
        self._inputs: dict[object, Input] = {"mesh": Input(_viewer(splitter.domain.geometry.x))}
        self._constants: list[Input] = []
        self._ignored: set[int] = set()
        self.version = 0

    def ignore(self, leaves: Iterable[Any]) -> None:
        """These are private copies, which follow what is watched."""
        self._ignored.update(map(id, leaves))

    def add(self, key: object, read: Callable[[], Array]) -> Input:
        if key not in self._inputs:
            self._inputs[key] = Input(read)
        return self._inputs[key]

    def inputs_of(self, expressions: Iterable[Any]) -> list[Input]:
        """The mesh, and the Constants and Functions in some forms or expressions."""
        found = [self._inputs["mesh"]]
        leaves = [
            leaf
            for expression in expressions
            for leaf in terminals(expression)
            if isinstance(leaf, fem.Constant | fem.Function)
            and not (self._owns(leaf) or id(leaf) in self._ignored)
        ]
        for leaf in sorted(leaves, key=leaf_order):
            is_new = id(leaf) not in self._inputs
            found.append(self.add(id(leaf), _reader(leaf)))
            if is_new and isinstance(leaf, fem.Constant):
                self._constants.append(found[-1])
        return found

    def expect_changes(self, constants: Iterable[fem.Constant]) -> None:
        """Spare the assembly that the first change of each would cost. The same on all ranks."""
        for constant in constants:
            watched = self._inputs.get(id(constant))
            if watched is not None and not watched.varies:
                watched.varies, watched.version = True, watched.version + 1
                self.version += 1

    def look(self) -> int:
        """Take up what has changed since the last look, and return the version."""
        inputs = list(self._inputs.values())
        changed, are_alike = [watched.differs() for watched in inputs], True
        if self.comm.size > 1:
            digest = zlib.crc32(b"".join(watched.read().tobytes() for watched in self._constants))
            found = maxima(self.comm, np.array([*changed, digest, -digest], dtype=float))
            changed, are_alike = (found[:-2] > 0).tolist(), found[-2] == -found[-1]
        for watched in itertools.compress(inputs, changed):
            watched.seen, watched.version = watched.read().copy(), watched.version + 1
            watched.varies = watched in self._constants
        self.version += any(changed)
        if not are_alike:
            raise ValueError(
                "A Constant of the problem differs between the ranks, or is not finite on "
                "one of them. Set it to the same value on every rank."
            )
        return self.version


def _reader(leaf: fem.Constant | fem.Function) -> Callable[[], Array]:
    return _viewer(leaf.value if isinstance(leaf, fem.Constant) else leaf.x.array)


def _viewer(array: Array) -> Callable[[], Array]:
    """DOLFINx's arrays are views of memory that stays, and asking for one again is slow."""
    return lambda: array


class Cached(Generic[Value]):
    """A value that is computed on first use, and again after one of its inputs has changed."""

    def __init__(self, inputs: list[Input], compute: Callable[[], Value]) -> None:
        self.inputs, self._compute = inputs, compute
        self._versions: list[int] | None = None
        self._value: Value

    def __call__(self) -> Value:
        versions = [watched.version for watched in self.inputs]
        if versions != self._versions:
            self._value, self._versions = self._compute(), versions
        return self._value


class ByCount(Generic[Value]):
    """A value for each number of stages, which is kept until `watch` finds any change."""

    def __init__(self, watch: Watch | None = None) -> None:
        self._watch = watch
        self._known: dict[tuple[int, int], Value] = {}

    def __call__(self, count: int, compute: Callable[[], Value]) -> Value:
        key = count, 0 if self._watch is None else self._watch.version
        if key not in self._known:
            recent = list(self._known.items())[1 - MOST_KEPT :]
            self._known = {k: value for k, value in recent if k[1] == key[1]} | {key: compute()}
        return self._known[key]


class Latest(Generic[Value]):
    """A value that is computed again when its arguments are other objects than last time."""

    def __init__(self, compute: Callable[..., Value]) -> None:
        self._compute = compute
        self._known: tuple[tuple[Any, ...], Value] | None = None

    def __call__(self, *arguments: Any) -> Value:
        if self._known is None or list(map(id, self._known[0])) != list(map(id, arguments)):
            self._known = arguments, self._compute(*arguments)
        return self._known[1]
