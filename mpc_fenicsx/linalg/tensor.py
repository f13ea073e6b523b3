"""Space-time arrays, as sums of (time factor) ⊗ (space factor)."""

import weakref
from collections.abc import Callable, Iterator

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.parallel import Array, total

SLAB = 100_000  # Entries that are worked on at once, so that they stay in the cache.
LEAST_SLAB_WIDTH = 256  # Narrower products would leave BLAS idle.
NO_PRODUCTS = np.zeros((0, 0))


class Vectors:
    """A block of spatial vectors that only grows, so that its products can be kept."""

    def __init__(self, layout: Layout, block: Array | None = None) -> None:
        self.layout = layout
        self.orthonormal_in: Matrix | None = None
        # If this is an image under a symmetric matrix, what it is the image of.
        self.preimage: Callable[[], Vectors | None] = lambda: None
        self.array = self._store = np.zeros((0, layout.size)) if block is None else block
        self.forget()

    def __len__(self) -> int:
        return len(self.array)

    def forget(self) -> None:
        self._images: weakref.WeakKeyDictionary[Matrix, dict[bool, Vectors]]
        self._images = weakref.WeakKeyDictionary()
        self._inner: weakref.WeakKeyDictionary[Vectors, Array] = weakref.WeakKeyDictionary()

    def reserve(self, count: int) -> None:
        if count > len(self._store):
            self._store = np.empty((2 * count, self.layout.size))
            self._store[: len(self)] = self.array

    def append(self, block: Array) -> None:
        old, new = len(self), len(self) + len(block)
        self.reserve(new)
        self._store[old:new] = block
        self.array = self._store[:new]

    def image(self, matrix: Matrix, transposed: bool = False) -> "Vectors":
        transposed = transposed and not matrix.symmetric
        known = self._images.setdefault(matrix, {})
        if transposed not in known:
            known[transposed] = Vectors(matrix.columns if transposed else matrix.rows)
            if matrix.symmetric:
                known[transposed].preimage = weakref.ref(self)
        image = known[transposed]
        if len(image.array) < len(self.array):
            image.reserve(len(self))
            batch = max(2 * SLAB // self.layout.global_size, 4)
            for first in range(len(image), len(self), batch):
                image.append(matrix.apply(self.array[first : first + batch], transposed))
        return image

    def inner(self, other: "Vectors") -> Array:
        """All Euclidean products, in shape (len(self), len(other))."""
        known = self._inner.get(other, NO_PRODUCTS)
        rows, columns = known.shape
        if rows != len(self.array) or columns != len(other.array):
            grown = np.zeros((len(self), len(other)))
            grown[rows:] = self.array[rows:] @ other.array.T
            if other.preimage() is self and len(self) == len(other) and rows == columns:
                grown[:rows, rows:] = grown[rows:, :rows].T
            else:
                grown[:rows, columns:] = self.array[:rows] @ other.array[columns:].T
            grown = total(self.layout.comm, grown)
            grown[:rows, :columns] = known
            known = self._inner[other] = grown
        return known

    def combined(self, coefficients: Array) -> "Vectors":
        """Linear combinations, which inherit the known products with their own images."""
        result = Vectors(self.layout, coefficients @ self.array)
        for matrix, images in self._images.items():
            if images.get(False) in set(self._inner) and matrix.rows is self.layout:
                products = coefficients @ self.inner(self.image(matrix)) @ coefficients.T
                result._inner[result.image(matrix)] = products
        return result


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
        parts = {vectors.image(matrix, transposed): rows for vectors, rows in self.parts.items()}
        full = None if self.full is None else matrix.image(self.full, transposed)
        return Tensor(matrix.columns if transposed else matrix.rows, self.count, parts, full)

    def dense(self, entries: slice | Array = slice(None)) -> Array:
        """As an array, which may be shared and must not be changed."""
        result = None if self.full is None else self.full[:, entries]
        for vectors, rows in self.parts.items():
            term = rows @ vectors.array[: rows.shape[1], entries]
            result = term if result is None else np.add(term, result, out=term)
        return np.zeros((self.count, self.layout.size))[:, entries] if result is None else result

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        """The dense array, a few columns at a time."""
        width = max(SLAB // self.count, LEAST_SLAB_WIDTH)
        for start in range(0, self.layout.size, width):
            entries = slice(start, start + width)
            yield entries, self.dense(entries)

    def tested(self, basis: Vectors) -> Array:
        """The products with each vector of `basis`, in shape (count, len(basis))."""
        result = np.zeros((self.count, len(basis)))
        if self.full is not None:
            result += total(self.layout.comm, self.full @ basis.array.T)
        for vectors, rows in self.parts.items():
            result += rows @ basis.inner(vectors).T[: rows.shape[1]]
        return result

    def dot(self, other: "Tensor") -> Array:
        """The Euclidean product at each time."""
        if self.is_zero or other.is_zero:
            return np.zeros(self.count)
        if self.full is not None:
            return total(self.layout.comm, np.einsum("kn,kn->k", self.dense(), other.dense()))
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
        products = np.zeros((self.count, components.count))
        for entries, slab in () if self.is_zero or other.is_zero else self.slabs():
            products += components.local_sums(slab * other.dense(entries), entries)
        return total(self.layout.comm, products)

    def squares(self, metric: Matrix) -> Array:
        """The squared norm at each time."""
        if self.full is None and len(self.parts) == 1:
            ((vectors, rows),) = self.parts.items()
            if vectors.orthonormal_in is metric:
                return (rows * rows).sum(axis=1)
        return np.maximum(self.dot(self.image(metric)), 0.0)


def padded(rows: Array, width: int) -> Array:
    if rows.shape[1] == width:
        return rows
    return np.hstack([rows, np.zeros((len(rows), width - rows.shape[1]))])
