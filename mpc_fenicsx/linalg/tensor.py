"""Space-time arrays, as sums of (time factor) ⊗ (space factor)."""

from collections.abc import Callable, Iterator

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.sketch import Sketch
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.parallel import Array, total

SLAB = 100_000  # Entries that are worked on at once, so that they stay in the cache.
LEAST_SLAB_WIDTH = 256  # Narrower products would leave BLAS idle.
# So many time courses tell a field to a few digits, and cost no more than reading its vectors.
MAIN_COURSES, NOISE = 8, 1e-12
COARSEST = 2e-3  # Of the field. The shapes of an earlier one serve if they tell it that well.
MOST_PICKED = 0.2  # Picking more than this share of the entries costs as much as taking all.


class Tensor:
    """`count` spatial vectors, one for each time: Σ coefficients @ vectors, plus `full`."""

    def __init__(
        self,
        layout: Layout,
        count: int,
        parts: dict[Vectors, Array] | None = None,
        full: Array | None = None,
    ) -> None:
        self.layout, self.count, self.parts, self.full = layout, count, parts or {}, full

    @classmethod
    def of(cls, layout: Layout, full: Array) -> "Tensor":
        return cls(layout, len(full), full=full)

    @classmethod
    def spanned(cls, vectors: Vectors, coefficients: Array) -> "Tensor":
        return cls(vectors.layout, len(coefficients), {vectors: coefficients})

    @classmethod
    def stacked(cls, tensors: list["Tensor"]) -> "Tensor":
        """One after the other in time."""
        layout, count = tensors[0].layout, sum(tensor.count for tensor in tensors)
        if any(tensor.full is not None for tensor in tensors):
            return cls.of(layout, np.vstack([tensor.dense() for tensor in tensors]))
        parts: dict[Vectors, Array] = {}
        first = 0
        for tensor in tensors:
            for vectors, rows in tensor.parts.items():
                if vectors not in parts:
                    parts[vectors] = np.zeros((count, len(vectors)))
                parts[vectors][first : first + len(rows), : rows.shape[1]] = rows
            first += tensor.count
        return cls(layout, count, parts)

    @property
    def is_zero(self) -> bool:
        return not self.parts and self.full is None

    @property
    def span(self) -> Vectors | None:
        """The one block of vectors that holds all of it, if there is one."""
        return next(iter(self.parts)) if self.full is None and len(self.parts) == 1 else None

    def pruned(self) -> "Tensor":
        """Without the parts that have cancelled."""
        parts = {vectors: rows for vectors, rows in self.parts.items() if rows.any()}
        return Tensor(self.layout, self.count, parts, self.full)

    def __add__(self, other: "Tensor") -> "Tensor":
        if other.is_zero:
            return self
        parts = dict(self.parts)
        for vectors, added in other.parts.items():
            if vectors in parts:
                ours = parts[vectors]
                if ours.shape != added.shape:
                    ours, added = padded(ours, len(vectors)), padded(added, len(vectors))
                added = ours + added
            parts[vectors] = added
        if self.full is None or other.full is None:
            full = other.full if self.full is None else self.full
        else:
            full = self.full + other.full
        return Tensor(self.layout, self.count, parts, full)

    def __sub__(self, other: "Tensor") -> "Tensor":
        return self if other.is_zero else self + other.scaled(-1.0)

    def scaled(self, factors: Array | float) -> "Tensor":
        """Times one number, or one for each time."""
        column = factors[:, None] if isinstance(factors, np.ndarray) else factors
        parts = {vectors: column * rows for vectors, rows in self.parts.items()}
        full = None if self.full is None else column * self.full
        return Tensor(self.layout, self.count, parts, full)

    def in_time(self, function: Callable[[Array], Array], count: int | None = None) -> "Tensor":
        """The result of a linear map along the time axis."""
        parts = {vectors: function(rows) for vectors, rows in self.parts.items()}
        full = None if self.full is None else function(self.full)
        if count is None:
            some = full if full is not None else next(iter(parts.values()), None)
            count = len(function(np.zeros((self.count, 1))) if some is None else some)
        return Tensor(self.layout, count, parts, full)

    def rows(self, selection: slice | Array | list[int]) -> "Tensor":
        return self.in_time(lambda rows: rows[selection])

    def image(self, matrix: Matrix, transposed: bool = False) -> "Tensor":
        if matrix.base is not None:
            return self.image(matrix.base[1], transposed).scaled(matrix.base[0])
        parts: dict[Vectors, Array] = {
            vectors.image(matrix, transposed): rows for vectors, rows in self.parts.items()
        }
        full = None if self.full is None else matrix.image(self.full, transposed)
        return Tensor(matrix.columns if transposed else matrix.rows, self.count, parts, full)

    def dense(self, entries: slice | Array = slice(None)) -> Array:
        """As an array, which may be shared and must not be changed."""
        result = None if self.full is None else self.full[:, entries]
        for vectors, rows in self.parts.items():
            if vectors.is_formed:
                term = rows @ vectors.array[: rows.shape[1], entries]
            else:
                term = vectors.combinations(rows)[:, entries]
            result = term if result is None else np.add(term, result, out=term)
        return np.zeros((self.count, self.layout.size))[:, entries] if result is None else result

    def formed(self) -> "Tensor":
        """The same, such that each rank can take any entries of it by itself."""
        if all(vectors.is_formed for vectors in self.parts):
            return self
        parts, full = {}, self.full
        for vectors, rows in self.parts.items():
            if vectors.forms_for(self.count):
                parts[vectors] = rows
            else:
                full = vectors.combinations(rows) + (0.0 if full is None else full)
        return Tensor(self.layout, self.count, parts, full)

    def sketched(self, sketch: Sketch) -> Array:
        """What the sketch keeps at each time."""
        result = np.zeros((self.count, len(sketch.labels)))
        if self.full is not None:
            result += sketch.of(self.full)
        for vectors, rows in self.parts.items():
            result += rows @ vectors.sketched(sketch)[: rows.shape[1]]
        return result

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """The dense array, a few columns at a time."""
        width, formed = max(SLAB // self.count, LEAST_SLAB_WIDTH), self.formed()
        for start in range(0, self.layout.size, width):
            entries = slice(start, start + width)
            yield entries, formed.dense(entries)

    def slabs_beyond(self, lower: Array, upper: Array) -> Iterator[tuple[slice | Array, Array]]:
        """The `slabs`, less entries that can be shown to stay between these values."""
        formed = self.formed()
        widest = max(formed.parts, key=len, default=None)
        if (
            widest is None
            or formed.full is not None
            or min(self.count, len(widest)) <= 3 * MAIN_COURSES
            or len(widest) * self.layout.size < SLAB
        ):
            yield from formed.slabs()
            return
        rows = formed.parts[widest]
        shapes, courses, rest = _in_main_shapes(widest, rows)
        others = {vectors: part for vectors, part in formed.parts.items() if vectors is not widest}
        # By Cauchy and Schwarz.
        margins, is_near = rest * widest.entry_norms(), np.empty(self.layout.size, dtype=bool)
        for entries, slab in Tensor(self.layout, self.count, others | {shapes: courses}).slabs():
            is_near[entries] = ~(
                (slab.max(axis=0) + margins[entries] < upper[entries])
                & (slab.min(axis=0) - margins[entries] > lower[entries])
            )
        if (near := np.flatnonzero(is_near)).size > MOST_PICKED * self.layout.size:
            yield from formed.slabs()
        elif near.size:
            yield near, formed.dense(near)

    def tested(self, basis: Vectors) -> Array:
        """The products with each vector of `basis`, in shape (count, len(basis))."""
        result = np.zeros((self.count, len(basis)))
        if self.full is not None:
            result += total(self.layout.comm, basis.local_products(self.full))
        for vectors, rows in self.parts.items():
            result += rows @ basis.inner(vectors).T[: rows.shape[1]]
        return result

    def dot(self, other: "Tensor") -> Array:
        """The Euclidean product at each time."""
        if self.is_zero or other.is_zero:
            return np.zeros(self.count)
        if self.full is not None:
            return total(self.layout.comm, np.einsum("kn,kn->k", self.dense(), other.dense()))
        if other.full is None and len(self.parts) == len(other.parts) == 1:
            ((ours, rows),), ((theirs, columns),) = self.parts.items(), other.parts.items()
            known = ours.inner(theirs)[: rows.shape[1], : columns.shape[1]]
            return np.einsum("kr,kr->k", rows.dot(known), columns)
        products = np.zeros(self.count)
        for vectors, rows in self.parts.items():
            products += (rows * other.tested(vectors)[:, : rows.shape[1]]).sum(axis=1)
        return products

    def dots(self, other: "Tensor", cancels: bool = False) -> Array:
        """The same for each component, in shape (count, components).

        If this tensor's terms nearly cancel, they are summed first, or half the digits are lost.
        """
        components = self.layout.components
        if components.count == 1 and not cancels:
            return self.dot(other)[:, None]
        products, other = np.zeros((self.count, components.count)), other.formed()
        for entries, slab in () if self.is_zero or other.is_zero else self.slabs():
            products += components.local_sums(slab * other.dense(entries), entries)
        return total(self.layout.comm, products)

    def squares(self, metric: Matrix) -> Array:
        """The squared norm at each time."""
        if self.full is not None:
            return np.maximum(self.dot(self.image(metric)), 0.0)
        if (span := self.span) is not None and span.orthonormal_in is metric:
            return np.einsum("kr,kr->k", self.parts[span], self.parts[span])
        # Each pair of parts meets once, and the matrix is applied to the one with fewer vectors.
        squares, wider = np.zeros(self.count), Tensor(self.layout, self.count)
        for vectors in sorted(self.parts, key=len, reverse=True):
            part = Tensor.spanned(vectors, self.parts[vectors])
            squares += (part + wider.scaled(2.0)).dot(part.image(metric))
            wider += part
        return np.maximum(squares, 0.0)


def padded(rows: Array, width: int) -> Array:
    if rows.shape[1] == width:
        return rows
    return np.hstack([rows, np.zeros((len(rows), width - rows.shape[1]))])


def _in_main_shapes(vectors: Vectors, rows: Array) -> tuple[Vectors, Array, float]:
    """A few combinations, the rows in those, and the most that a row loses, with its round-off."""

    def lost(directions: Array) -> float:
        rests = np.linalg.norm(rows - rows @ directions.T @ directions, axis=1)
        return float(rests.max() + NOISE * np.abs(rows).max())

    courses = np.linalg.eigh(rows @ rows.T)[1][:, -MAIN_COURSES:]
    best, kept = np.linalg.qr(rows.T @ courses)[0].T, vectors.main_shapes
    if (
        kept is None
        or kept[0].shape != best.shape
        or lost(kept[0]) > max(2 * lost(best), COARSEST * np.linalg.norm(rows, axis=1).max())
    ):
        kept = vectors.main_shapes = best, Vectors(vectors.layout, vectors.combinations(best))
    return kept[1], rows @ kept[0].T, lost(kept[0])
