"""What a step returns when time runs out, or the solver fails."""

import logging
from collections.abc import Callable
from dataclasses import replace

from mpc_fenicsx.adapt.refinement import Adapted
from mpc_fenicsx.deadline import Deadline, Late
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.loop.planner import Planner
from mpc_fenicsx.loop.reporting import trajectory_of
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum, Stalled
from mpc_fenicsx.results.committed import Committed

log = logging.getLogger("mpc_fenicsx")


def answer(
    planner: Planner,
    plan: Callable[[], Adapted],
    deadline: Deadline,
    goes_on: bool = False,
    rest: Callable[[], Optimum] | None = None,
    committed: Committed | None = None,
) -> Adapted:
    """The optimum, or else the best plan so far, or else the `rest` of the last one.

    After a failure that is returned if the caller `goes_on`. Otherwise the error holds the best.
    """
    try:
        with deadline.running():
            return plan()
    except Late:
        best, status, cause = deadline.answer, "late", "The deadline has passed."
    except SolverError as error:
        best, status, cause = _best_of(error, deadline.answer), "stalled", str(error)
        if not (goes_on and (best or rest)):
            failure = SolverError(cause)
            failure.best = best and trajectory_of(
                _unfinished(planner, best, status), planner, committed
            )
            raise failure from None
    what = "the best that was found" if best else "the rest of the last one"
    if best is None:
        assert rest is not None
        best = rest()
    log.warning("The plan at t = %g is %s: it is %s. %s", best.grid.times[0], status, what, cause)
    return _unfinished(planner, best, status)


def _best_of(error: SolverError, latest: Optimum | None) -> Optimum | None:
    """One whose state is its control's: a simulated one, or the optimum on another grid."""
    if isinstance(error, Stalled) and error.optimum is not None:
        return error.optimum
    return latest if latest is not None and latest.status == "optimal" else None


def _unfinished(planner: Planner, best: Optimum, status: str) -> Adapted:
    return Adapted.of(planner.optimizer.made_allowed(replace(best, status=status)))
