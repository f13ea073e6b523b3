"""Earlier matrices that stand for present ones, where nothing needs to be exact."""

import numpy as np

from mpc_fenicsx.linalg.matrix import SAME, Matrix, Terms
from mpc_fenicsx.parallel import Array, anywhere

Term = tuple[float, Matrix]


class StandIn:
    """Returns the terms that it was first given, until one has moved by more than `share`."""

    def __init__(self, share: float) -> None:
        self._share = share
        self.renew()

    def renew(self) -> None:
        """The next terms are taken as they are."""
        self._kept: Terms = []
        self._latest: object = None

    def __call__(self, terms: Terms, slight: Term | None = None) -> Terms:
        """A term that changes by less than `slight` has not moved, however small it is itself."""
        key = [(c, matrix.key) for c, matrix in terms]
        if key != self._latest:
            pairs = zip(terms, self._kept, strict=True)
            if len(terms) != len(self._kept) or not all(self._is_near(*p, slight) for p in pairs):
                self._kept = terms
            self._latest = key
        return self._kept

    def matrix(self, matrix: Matrix) -> Matrix:
        return self([(1.0, matrix)])[0][1]

    def _is_near(self, term: Term, kept: Term, slight: Term | None) -> bool:
        (c, matrix), (before, earlier) = term, kept
        if matrix is not earlier:
            return _are_near(term, kept, self._share)
        least = slight[0] if slight and slight[1] is matrix else 0.0
        return abs(c - before) <= max(self._share * abs(before), least)


def _are_near(term: Term, kept: Term, share: float) -> bool:
    """Row by row. Diffusion would hide a reaction but for the sums, and a flow but for the skew."""
    (c, matrix), (before, earlier) = term, kept
    sizes, components = earlier.absolute(), earlier.rows.components
    probes = earlier.columns.noise(0) * components.masks

    def agree(ours: Array, theirs: Array, scales: Array) -> bool:
        allowed = abs(before) * (share * scales + SAME * sizes.sums_by_component)
        return not anywhere(matrix.comm, ~(np.abs(c * ours - before * theirs) <= allowed))

    sums, (skew, noise) = earlier.sums_by_component, earlier.asymmetry
    skews = components.maxima(np.abs(skew))[components.labels] + SAME * noise
    return (
        agree(matrix.apply(probes), earlier.apply(probes), sizes.apply(np.abs(probes)))
        and agree(matrix.sums_by_component, sums, np.abs(sums))
        and agree(matrix.asymmetry[0], skew, skews)
    )
