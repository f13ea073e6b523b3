"""The state that a given control leads to."""

import numpy as np

from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.scales import FINEST_COMPARED, Scales, ratios
from mpc_fenicsx.optimize.common.solution import COLD, Solve, WarmStart

MOST_STEPS = 20  # From a fair guess Newton's method needs five. Then a shorter step is cheaper.
FIRST_REDUCTION = 1e-3  # Of the residual in the first step, whose tangent is no better.
NOISE_IN_RTOL = 10  # A step below so many rtol is the linear solver's own error.


def advance(
    transcription: Transcription,
    u: Tensor,
    solve: Solve,
    rtol: float,
    guess: Tensor | None = None,
    most: int = MOST_STEPS,
) -> Tensor:
    """The whole state for a given control, in at most `most` steps of Newton's method."""
    model, count = transcription.model, transcription.grid.count
    y = guess or Tensor(model.spaces.state, count)
    if model.assembled.forms.is_nonlinear and guess is None:
        y = Tensor.of(y.layout, np.tile(transcription.start.whole, (count, 1)))
    size, states = np.inf, model.states
    for _ in range(most):
        system = transcription.state_equation(y, u)
        warm = COLD
        if model.assembled.forms.dynamics.nonlinear:
            inside = system.zeros()._replace(y=y - transcription.boundary_part(u))
            warm = WarmStart(inside, reduction=FIRST_REDUCTION * (size == np.inf))
        solution = solve(system, rtol, warm)
        fields = solution.fields
        new = system.whole_state(fields.y, u)
        if not model.assembled.forms.dynamics.nonlinear:
            break
        new = Tensor.of(y.layout, new.dense())
        scales = Scales(system, fields, rtol, FINEST_COMPARED).state
        size, before = (
            ratios(states.norms(states.levelled(new - y), system.grid.weights), scales).max(),
            size,
        )
        # Newton's error is about the square of its last step.
        is_close = size <= NOISE_IN_RTOL * rtol or size**2 <= rtol * before < np.inf
        if is_close and solution.residual <= rtol:
            break
        y = new
    else:
        time = transcription.grid.times[0]
        raise SolverError(f"Newton's method did not converge for the state at t = {time:.6g}.")
    transcription.require_well_posed(system, new, u)
    return system.states.levelled(new)
