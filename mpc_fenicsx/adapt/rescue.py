"""A nonlinear problem that fails on a grid may only need a finer one."""

from collections.abc import Callable
from dataclasses import replace

from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, Stalled
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.timegrid.schemes import Grid

# Each try has four times the steps of the last. A state that outruns so many, after one try at
# the least, is taken to blow up.
FINE = 64
ROUGH_RTOL = 1e-3  # A solution on a finer grid is only a guess.


def finer_grids(failure: Stalled) -> list[Grid]:
    """Those that are worth a try."""
    grids = [failure.transcription.grid]
    while failure.blames_grid and (len(grids) == 1 or len(grids[-1].steps) < FINE):
        scheme = grids[-1].scheme
        grids.append(grids[-1].bisected(scheme).bisected(scheme))
    return grids[1:]


def solve_with_help(
    optimizer: Optimizer,
    transcription: Transcription,
    guess: Optimum | None,
    rtol: float | None = None,
    regridded: Callable[[Optimum], Transcription] | None = None,
) -> Optimum:
    """After a failure it starts again from the optimum on a finer grid, or blames the grid.

    `regridded` gives the problem on a grid that suits that optimum better.
    """
    try:
        return optimizer.solve(transcription, guess, rtol)
    except Stalled as failure:
        finer = _on_a_finer_grid(optimizer, failure, guess)
        if finer is None:
            raise
    try:
        return optimizer.solve(regridded(finer) if regridded else transcription, finer, rtol)
    except Stalled as failure:
        try:  # Only an accurate optimum shows that the grid is to blame.
            finer = optimizer.solve(finer.transcription, finer)
        except Stalled:
            raise failure from None
        times = transcription.grid.times
        raise Stalled(
            f"The grid is too coarse on [{times[0]:.6g}, {times[-1]:.6g}]: the problem has no "
            f"optimum that Newton's method can find with {len(times)} nodes, but has one with "
            f"{len(finer.grid.times)}. Use more nodes, or Adaptive(tol=...).",
            transcription,
            replace(finer, status="stalled"),
            blames_grid=False,
        ) from None


def _on_a_finer_grid(
    optimizer: Optimizer, failure: Stalled, guess: Optimum | None
) -> Optimum | None:
    rtol = max(ROUGH_RTOL, optimizer.settings.rtol)
    for grid in finer_grids(failure):
        try:
            return optimizer.solve(failure.transcription.on(grid), guess, rtol)
        except Stalled as error:
            # A finer grid tells better when the state blows up.
            failure.optimum, failure.args = failure.optimum or error.optimum, error.args
            if not error.blames_grid:
                break
    return None
