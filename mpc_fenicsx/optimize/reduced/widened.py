"""What the actuators' basis lacks of a state, from a copy of it that grows with each surprise."""

import math

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.machine import fits
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.chain import LINKS_PER_DIGIT, MOST_VECTORS, Chain, comes_early
from mpc_fenicsx.optimize.reduced.enrichment import (
    DIRECTIONS,
    LEFT_OVER,
    STATE_SHARE,
    Enrichment,
)
from mpc_fenicsx.optimize.reduced.stepping import march

# A copy is given up at the first rank. A cure that goes on to the second is found on the mesh.
FULL, WIDEST = 400, 500
COPIES = 4  # Of the vectors that there must be room for, as they move and earlier plans keep them.
SHARE = 0.5  # Of rtol. The responses have as much.
# A round costs as much as several links, so a chain aims this far below what is asked. Later states
# that are like its own then need none.
DEPTH = 1e-2


class Widened:
    """Solves state equations in a basis that begins with the vectors of `narrow`.

    What a mismatched plant or an observer adds to the states is of low rank. So the chains of the
    first few dozen hold all later ones.
    """

    def __init__(self, narrow: Basis, enrichment: Enrichment) -> None:
        self._narrow, self._enrichment, self._first_rank = narrow, enrichment, len(narrow)
        self.basis = narrow
        self._links = 0  # That the last surprise needed. The next is likely to be like it.

    def serves(self, narrow: Basis) -> bool:
        return narrow is self._narrow and len(narrow) == self._first_rank

    def _is_full(self) -> bool:
        layout, rank = self.basis.vectors.layout, len(self.basis)
        size = 8 * COPIES * rank * layout.global_size / layout.comm.size
        return rank > FULL or not fits(layout.comm, size)

    def solve(self, equation: System, rtol: float, is_surprise: bool) -> Tensor | None:
        """The state, or None if it is not of low rank. Only a surprise replaces `basis`."""
        if self.basis is self._narrow or (is_surprise and self._is_full()):
            self.basis = self._narrow.copy()
        basis, aim, deep = self.basis, SHARE * rtol, DEPTH * SHARE * rtol
        chain = Chain(basis, equation, self._enrichment)
        if is_surprise:
            chain.add(self._links, is_fast=True)  # It has the slow modes.
        while len(basis) <= WIDEST:
            interrupt_if_late()
            fields = equation.zeros()._replace(y=basis.field(march(equation, basis)))
            scales, errors = Scales(equation, fields, rtol), equation.residuals(fields)
            sizes, before = scales.relative(errors), len(basis)
            if sizes.norm <= aim:
                if is_surprise:
                    spare = LINKS_PER_DIGIT * math.log10(deep / max(sizes.norm, aim * rtol))
                    self._links = min(max(chain.links - int(spare), 0), MOST_VECTORS)
                return fields.y
            missing = scales.discounted(errors).y
            if not (comes_early(equation, missing, sizes.y) and chain.lengthen(sizes.norm, deep)):
                share = max(STATE_SHARE, LEFT_OVER * deep / sizes.norm)
                self._enrichment.add_cure(basis, equation, missing, share, DIRECTIONS)
            if len(basis) == before:
                break
        return None
