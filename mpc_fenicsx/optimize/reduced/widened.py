"""What the actuators' basis lacks of a state, from a copy of it that is widened for one step."""

import math

from mpc_fenicsx.deadline import interrupt_if_late
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.scales import Scales
from mpc_fenicsx.optimize.reduced.basis import Basis
from mpc_fenicsx.optimize.reduced.chain import LINKS_PER_DIGIT, Chain, comes_early
from mpc_fenicsx.optimize.reduced.enrichment import (
    DIRECTIONS,
    LEFT_OVER,
    STATE_SHARE,
    Enrichment,
)
from mpc_fenicsx.optimize.reduced.stepping import march
from mpc_fenicsx.optimize.reduced.subspace import MOST_RANK

WIDEST = MOST_RANK + 100  # A cure that takes more vectors than that is found on the mesh.
CHEAP = 50_000  # Entries. So small a copy costs nothing, and may come to hold all states.
SHARE = 0.5  # Of rtol. The responses have as much.


class Widened:
    """Solves state equations in a basis that begins with the vectors of `narrow`.

    The chains of earlier states would shorten the next by half, but make all else twice as costly.
    So a state that the copy lacks gets a new one.
    """

    def __init__(self, narrow: Basis, enrichment: Enrichment) -> None:
        self._narrow, self._enrichment, self._first_rank = narrow, enrichment, len(narrow)
        self.basis = narrow
        self._links = 0  # That the last surprise needed. The next is likely to be like it.

    def serves(self, narrow: Basis) -> bool:
        return narrow is self._narrow and len(narrow) == self._first_rank

    def solve(self, equation: System, rtol: float, is_surprise: bool) -> Tensor | None:
        """The state, or None if it is not of low rank. Only a surprise replaces `basis`."""
        is_cheap = len(self.basis) * equation.mass.rows.global_size < CHEAP
        is_new = self.basis is self._narrow or (
            is_surprise and (not is_cheap or len(self.basis) > MOST_RANK)
        )
        if is_new:
            self.basis = self._narrow.copy()
        basis, aim = self.basis, SHARE * rtol
        chain = Chain(basis, equation, self._enrichment)
        if is_surprise:
            chain.add(self._links if is_new else 0, is_fast=True)  # It has the slow modes.
        while len(basis) <= WIDEST:
            interrupt_if_late()
            fields = equation.zeros()._replace(y=basis.field(march(equation, basis)))
            scales, errors = Scales(equation, fields, rtol), equation.residuals(fields)
            sizes, before = scales.relative(errors), len(basis)
            if sizes.norm <= aim:
                if is_surprise:
                    spare = LINKS_PER_DIGIT * math.log10(aim / max(sizes.norm, aim * rtol))
                    self._links = max(chain.links - int(spare), 0)
                return fields.y
            missing = scales.discounted(errors).y
            if not (comes_early(equation, missing, sizes.y) and chain.lengthen(sizes.norm, aim)):
                share = max(STATE_SHARE, LEFT_OVER * aim / sizes.norm)
                self._enrichment.add_cure(basis, equation, missing, share, DIRECTIONS)
            if len(basis) == before:
                break
        return None
