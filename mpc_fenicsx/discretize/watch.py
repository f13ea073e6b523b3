"""Noticing that the user has changed a coefficient, so that no cache serves stale data."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mpc_fenicsx.model.expressions import terminals
from mpc_fenicsx.model.forms import Forms
from mpc_fenicsx.parallel import Array, anywhere, total

Value = TypeVar("Value")


class Source:
    """An array of the user's, and the number of times that it was seen to change."""

    def __init__(self, read: Callable[[], Array]) -> None:
        self.read, self.seen, self.version = read, read().copy(), 0

    def differs(self) -> bool:
        """Bit by bit, so that NaN equals NaN."""
        now = self.read()
        if now.size < 1000:
            return bool(now.tobytes() != self.seen.tobytes())
        return not np.array_equal(now.view(np.int64), self.seen.view(np.int64))


class Watch:
    def __init__(self, forms: Forms) -> None:
        self.comm: MPI.Comm = forms.domain.comm
        self._owns = forms.owns
        geometry = forms.domain.geometry
        self._sources: dict[object, Source] = {"mesh": Source(lambda: geometry.x)}
        self._constants: list[Source] = []

    def add(self, key: object, read: Callable[[], Array]) -> Source:
        if key not in self._sources:
            self._sources[key] = Source(read)
        return self._sources[key]

    def sources_of(self, expressions: Iterable[Any]) -> list[Source]:
        """The mesh, and the Constants and Functions in some forms or expressions."""
        found = [self._sources["mesh"]]
        for leaf in (leaf for expression in expressions for leaf in terminals(expression)):
            if isinstance(leaf, fem.Constant | fem.Function) and not self._owns(leaf):
                is_new = id(leaf) not in self._sources
                found.append(self.add(id(leaf), _reader(leaf)))
                if is_new and isinstance(leaf, fem.Constant):
                    self._constants.append(found[-1])
        return found

    def look(self) -> bool:
        """Whether anything has changed since the last look."""
        sources = list(self._sources.values())
        differs = [source.differs() for source in sources]
        changed = total(self.comm, np.array(differs, dtype=float)) > 0
        for source in itertools.compress(sources, changed):
            source.seen, source.version = source.read().copy(), source.version + 1
        self._require_equal_constants()
        return bool(changed.any())

    def _require_equal_constants(self) -> None:
        if self.comm.size > 1:
            values = b"".join(source.seen.tobytes() for source in self._constants)
            if anywhere(self.comm, values != self.comm.bcast(values)):
                raise ValueError(
                    "A Constant of the problem differs between the ranks, or is not finite on "
                    "one of them. Set it to the same value on every rank."
                )


def _reader(leaf: fem.Constant | fem.Function) -> Callable[[], Array]:
    return lambda: leaf.value if isinstance(leaf, fem.Constant) else leaf.x.array


class Cached(Generic[Value]):
    """A value that is computed on first use, and again after one of its sources has changed."""

    def __init__(self, sources: list[Source], compute: Callable[[], Value]) -> None:
        self.sources, self._compute = sources, compute
        self._versions: list[int] | None = None
        self._value: Value

    def __call__(self) -> Value:
        versions = [source.version for source in self.sources]
        if versions != self._versions:
            self._value, self._versions = self._compute(), versions
        return self._value
