"""Weighted Euclidean norms of tensors whose terms nearly cancel, as those of a residual do."""

import weakref

import numpy as np
from scipy import linalg

from mpc_fenicsx.linalg.tensor import Tensor, Vectors, padded
from mpc_fenicsx.parallel import Array

LONG = 2000  # Shorter vectors are not worth a factor.
FEW_TIMES = 8  # So few rows are summed directly as fast.
KEPT_FACTORS = 4  # The state's and the adjoint's, with and without a new initial state.
SIGHTINGS = 4  # After so many norms with no change, a block of vectors is likely to last.


class WeightedNorm:
    """Computes Σ weights r² at each time of a tensor r.

    A Gram matrix would lose half the digits. The R of a QR factorisation keeps them all, and once
    it is known a norm no longer touches the vectors.
    """

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self._seen: weakref.WeakKeyDictionary[Vectors, tuple[int, int]] = (
            weakref.WeakKeyDictionary()
        )
        self._factors: dict[tuple[tuple[weakref.ref[Vectors], int], ...], Array] = {}

    def local_squares(self, tensor: Tensor) -> Array:
        """This rank's share, in shape (times, components)."""
        components = tensor.layout.components
        if components.count == 1:
            return self._of_one_component(tensor)[:, None]
        squares = np.zeros((tensor.count, components.count))
        for entries, slab in tensor.slabs():
            squares += components.local_sums(np.square(slab) * self.weights[entries], entries)
        return squares

    def _of_one_component(self, tensor: Tensor) -> Array:
        squares = np.zeros(tensor.count)
        if tensor.is_zero:
            return squares
        direct = np.full(tensor.count, True)
        if tensor.full is None and len(self.weights) > LONG and tensor.count > FEW_TIMES:
            lasting = [vectors for vectors in tensor.parts if self._lasts(vectors)]
            others = [rows for vectors, rows in tensor.parts.items() if vectors not in lasting]
            touched = np.hstack([squares[:, None], *others]).any(axis=1)
            if lasting and touched.sum() < tensor.count / 4:
                rows = np.hstack([padded(tensor.parts[block], len(block)) for block in lasting])
                squares, direct = np.square(rows @ self._factor(lasting).T).sum(axis=1), touched
                squares[direct] = 0
                tensor = tensor.rows(np.flatnonzero(direct))
        for entries, slab in tensor.slabs() if direct.any() else ():
            squares[direct] += np.square(slab) @ self.weights[entries]
        return squares

    def _lasts(self, vectors: Vectors) -> bool:
        length, sightings = self._seen.get(vectors, (0, 0))
        self._seen[vectors] = len(vectors), (sightings + 1 if length == len(vectors) else 0)
        return self._seen[vectors][1] >= SIGHTINGS

    def _factor(self, blocks: list[Vectors]) -> Array:
        key = tuple((weakref.ref(block), len(block)) for block in blocks)
        if key not in self._factors:
            factor = np.zeros((0, sum(map(len, blocks))))
            for start in range(0, len(self.weights), LONG):
                entries = slice(start, start + LONG)
                slab = np.vstack([block.array[:, entries] for block in blocks])
                stacked = np.hstack([factor.T, slab * np.sqrt(self.weights[entries])]).T
                factor = linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1]
            self._factors = dict(list(self._factors.items())[1 - KEPT_FACTORS :]) | {key: factor}
        return self._factors[key]
