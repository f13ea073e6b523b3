"""Blocks of spatial vectors, their images under matrices, and the products that they keep."""

import copy
import weakref
from collections.abc import Callable

import numpy as np

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.sketch import LONG, Sketch
from mpc_fenicsx.parallel import Array, total

BATCH = 200_000  # Entries that a matrix is applied to at once, so that they stay in the cache.
# So many combinations of an image are found by applying its matrix to those of the source. For
# more, that would cost as much as combining the image, which is then formed and kept.
FEW_COMBINATIONS = 24
NO_PRODUCTS = np.zeros((0, 0))


class Vectors:
    """A block of spatial vectors that only grows, so that its products can be kept."""

    is_formed = True  # Whether `array` is at hand.
    _squares = 0, np.zeros(0)  # Of each entry, summed over so many vectors.

    def __init__(self, layout: Layout, block: Array | None = None) -> None:
        self.layout = layout
        self.orthonormal_in: Matrix | None = None
        self._held = self._store = np.zeros((0, layout.size)) if block is None else block
        self.count = len(self._held)
        self.forget()

    def __len__(self) -> int:
        return self.count

    @property
    def array(self) -> Array:
        return self._held

    def forget(self) -> None:
        self._images: weakref.WeakKeyDictionary[Matrix, dict[bool, Image]]
        self._images = weakref.WeakKeyDictionary()
        self._inner: weakref.WeakKeyDictionary[Vectors, Array] = weakref.WeakKeyDictionary()
        self.last_sketch: tuple[Sketch, Array] | None = None
        self.main_shapes: tuple[Array, Vectors] | None = None  # With their coefficients.

    def _reserve(self, count: int) -> None:
        if count > len(self._store):
            self._store = np.empty((2 * count, self.layout.size))
            self._store[: len(self._held)] = self._held

    def _hold(self, block: Array) -> None:
        old, new = len(self._held), len(self._held) + len(block)
        self._reserve(new)
        self._store[old:new] = block
        self._held = self._store[:new]

    def append(self, block: Array) -> None:
        self._hold(block)
        self.count = len(self._held)

    def tail(self, first: int) -> Array:
        """The vectors from the `first` on."""
        return self._held[first:]

    def forms_for(self, count: int) -> bool:
        """Whether so many combinations or products are taken from `array`, which then is formed."""
        return True

    def combinations(self, rows: Array) -> Array:
        """Of the first vectors."""
        return rows @ self.array[: rows.shape[1]]

    def local_products(self, block: Array) -> Array:
        """This rank's share of the Euclidean products, in shape (len(block), len(self))."""
        return block @ self.array.T

    def image(self, matrix: Matrix, transposed: bool = False) -> "Image":
        transposed = transposed and not matrix.symmetric
        known = self._images.setdefault(matrix, {})
        if transposed not in known:
            known[transposed] = Image(self, matrix, transposed)
        image = known[transposed]
        if image.count < self.count:
            image.follow(self.array)
        return image

    def is_mirror_of(self, other: "Vectors") -> bool:
        """Whether it is the image of `other` under a symmetric matrix."""
        return False

    def has_met(self, other: "Vectors") -> bool:
        return other in self._inner

    def inner(self, other: "Vectors") -> Array:
        """All Euclidean products, in shape (len(self), len(other))."""
        known = self._inner.get(other, NO_PRODUCTS)
        rows, columns = known.shape
        if rows == self.count and columns == other.count:
            return known
        if known is NO_PRODUCTS and (other.has_met(self) or self.is_mirror_of(other)):
            return other.inner(self).T
        grown = np.zeros((len(self), len(other)))
        is_symmetric = other.is_mirror_of(self) and len(self) == len(other) and rows == columns
        if is_symmetric and self.orthonormal_in and other is self.image(self.orthonormal_in):
            self._inner[other] = np.eye(len(self))
            return self._inner[other]
        if is_symmetric:
            grown[:, rows:] = self.local_products(other.tail(rows)).T
            grown[rows:, :rows] = grown[:rows, rows:].T
        elif not known.size and len(other) <= len(self):
            grown[:] = self.local_products(other.tail(0)).T
        elif not known.size:
            grown[:] = other.local_products(self.tail(0))
        else:
            if columns < len(other):
                grown[:, columns:] = self.local_products(other.tail(columns)).T
            if rows < len(self):
                grown[rows:] = other.local_products(self.tail(rows))
        grown = total(self.layout.comm, grown)
        grown[:rows, :columns] = known
        self._inner[other] = grown
        return grown

    def sketched(self, sketch: Sketch) -> Array:
        """What the sketch keeps of each vector."""
        if self.last_sketch is None or self.last_sketch[0] is not sketch:
            self.last_sketch = sketch, sketch.of(self.tail(0))
        elif len(known := self.last_sketch[1]) < self.count:
            self.last_sketch = sketch, np.vstack([known, sketch.of(self.tail(len(known)))])
        return self.last_sketch[1]

    def entry_norms(self) -> Array:
        """For each entry, the norm of all vectors' values there."""
        count, squares = self._squares
        if count < self.count:
            new = np.einsum("kn,kn->n", self.array[count:], self.array[count:])
            self._squares = self.count, new + squares if count else new
        return np.sqrt(self._squares[1])

    def combined(self, coefficients: Array | None = None) -> "Vectors":
        """Linear combinations, by default a copy. They inherit what is known of the images."""
        result = Vectors(self.layout)
        result.count = len(self if coefficients is None else coefficients)
        result._reserve(result.count)
        result._held = result._store[: result.count]
        if coefficients is None:
            result._held[:] = self.array
            self.entry_norms()
            result._squares = self._squares
        else:
            np.matmul(coefficients, self.array, out=result._held)

        def mixed(rows: Array) -> Array:
            return rows if coefficients is None else coefficients @ rows

        for matrix, images in list(self._images.items()):
            for transposed, old in images.items():
                # What has not kept up with the vectors is out of use.
                if (known := self._inner.get(old, NO_PRODUCTS)).shape == (len(self), len(self)):
                    result._inner[result.image(matrix, transposed)] = mixed(mixed(known).T).T
                if old.last_sketch is not None and len(old.last_sketch[1]) == len(self):
                    sketch, known = old.last_sketch
                    result.image(matrix, transposed).last_sketch = sketch, mixed(known)
        return result


class Image(Vectors):
    """A matrix times some vectors. A long one is formed only if `array` is asked for.

    Products and sketches need each vector once, so only the latest are held. Whatever reads an
    image that is not formed is collective.
    """

    def __init__(self, source: Vectors, matrix: Matrix, transposed: bool) -> None:
        super().__init__(matrix.columns if transposed else matrix.rows)
        self._mirrored: Callable[[], Vectors | None] = (
            weakref.ref(source) if matrix.symmetric else lambda: None
        )
        self._source, self._transposed = source.array[:0], transposed
        self._first = 0  # The number of the first vector that is held.
        self._is_kept = min(self.layout.global_size, source.layout.global_size) <= LONG
        self._batch = max(BATCH // source.layout.global_size, 4)
        # The source drops its image with the matrix, which the image must not keep alive.
        self._matrix = copy.copy(matrix)

    def is_mirror_of(self, other: Vectors) -> bool:
        return self._mirrored() is other

    def follow(self, source: Array) -> None:
        """Take up that the source has grown."""
        self._source, self.count, self.is_formed = source, len(source), False
        if self._is_kept:
            self.tail(0)

    @property
    def array(self) -> Array:
        if not self.is_formed:
            self._form()
        return self._held

    def _form(self) -> None:
        self._is_kept = self.count > FEW_COMBINATIONS  # A smaller one is cheap to form again.
        self.tail(0)

    def tail(self, first: int) -> Array:
        end = self._first + len(self._held)
        if first < self._first or (end <= first < self.count):
            self._first = end = first
            self._store = np.empty((self.count - first, self.layout.size))
            self._held = self._store[:0]
        self._reserve(self.count - self._first)
        for start in range(end, self.count, self._batch):
            block = self._source[start : start + self._batch]
            self._hold(self._matrix.apply(block, self._transposed))
        self.is_formed = self._first == 0
        return self._held[first - self._first :]

    def forms_for(self, count: int) -> bool:
        if not self.is_formed and (count > FEW_COMBINATIONS or count >= self.count):
            self._form()
        return self.is_formed

    def combinations(self, rows: Array) -> Array:
        if self.forms_for(len(rows)):
            return super().combinations(rows)
        return self._matrix.apply(rows @ self._source[: rows.shape[1]], self._transposed)

    def local_products(self, block: Array) -> Array:
        if self.forms_for(len(block)):
            return super().local_products(block)
        is_transposed = not self._transposed and not self._matrix.symmetric
        return self._matrix.apply(block, is_transposed) @ self._source.T
