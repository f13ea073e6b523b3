"""A short random image of long vectors, in which any few of them keep their norms."""

import numpy as np
from scipy import sparse

from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.parallel import Array

# Each unknown is added, with a random sign, to one random entry in each of so many groups. With
# one group, two spikes could cancel.
GROUPS, GROUP_SIZE = 4, 256
SIZE = GROUPS * GROUP_SIZE  # For each component and rank. A norm then scatters by 2.2%.
LONG = 2 * SIZE  # Shorter vectors are not worth a sketch.
MARGIN = 1.15  # Six standard deviations: a norm is at most this times its sketch's.


class Sketch:
    """A sparse sign embedding of this rank's unknowns, for the norms Σ weights r².

    It is linear, so terms that nearly cancel keep their digits, where a Gram matrix would lose
    half. `labels` names the component of each of its entries.
    """

    def __init__(self, layout: Layout, weights: Array) -> None:
        random, components = np.random.default_rng([1, layout.start]), layout.components
        shape = layout.size, GROUPS
        places = random.integers(GROUP_SIZE, size=shape) + GROUP_SIZE * np.arange(GROUPS)
        places += SIZE * components.labels[:, None]
        values = random.choice([-1.0, 1.0], shape) * np.sqrt(weights / GROUPS)[:, None]
        starts = GROUPS * np.arange(layout.size + 1, dtype=np.int32)
        self.labels = np.repeat(np.arange(components.count), SIZE)
        self._matrix = sparse.csc_array(
            (values.ravel(), places.ravel().astype(np.int32), starts),
            (len(self.labels), layout.size),
        )

    @staticmethod
    def pays(layout: Layout) -> bool:
        return layout.global_size > LONG * layout.components.count

    def of(self, block: Array) -> Array:
        result = np.empty((len(block), len(self.labels)))
        for row, vector in zip(result, block, strict=True):
            row[:] = self._matrix @ vector
        return result
