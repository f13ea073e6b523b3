"""Whether an optimum is so near an earlier one that their jumps must say the same."""

import numpy as np

from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array


class Examined:
    """An optimum whose jumps have been read. It is compared with later ones stage by stage.

    The relative error that jumps show moves by about as much as the fields do, at most.
    """

    def __init__(self, offsets: Array, optimum: Optimum, share: float) -> None:
        # Not the optimum itself, which may hold many matrices.
        self._fields, self._start = optimum.fields, optimum.transcription.start.whole
        self._offsets, self._means = offsets, optimum.grid.weights / optimum.grid.length
        self._share, self._allowed = share, dict[int, Array]()

    def stands_for(self, offsets: Array, optimum: Optimum) -> bool:
        """If no component has moved by more than `share` of its spread, at any stage."""
        if offsets is not self._offsets:
            return False
        states, controls = optimum.system.states, optimum.system.controls
        for number, metric in enumerate((states, controls, states)):
            now, before = optimum.fields[number], self._fields[number]
            # Two bases would have to meet on the mesh.
            if now.parts.keys() != before.parts.keys() or self._is_large(
                now - before, number, metric
            ):
                return False
        moved = optimum.transcription.start.whole - self._start
        return not self._is_large(Tensor.of(states.matrix.rows, moved[None]), 0, states)

    def _is_large(self, change: Tensor, field: int, metric: Metric) -> bool:
        if field not in self._allowed:
            sizes = metric.spread(self._fields[field], self._means).sizes
            self._allowed[field] = (self._share * sizes) ** 2
        return bool(np.count_nonzero(metric.squares(change) > self._allowed[field]))
