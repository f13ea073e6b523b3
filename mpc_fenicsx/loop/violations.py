"""Which limits give way in an optimum, and the curves of all that is limited."""

import logging

import numpy as np

from mpc_fenicsx.discretize.conflicts import conflict
from mpc_fenicsx.discretize.rows import RATES
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.results.history import Curve
from mpc_fenicsx.results.trajectory import Violation
from mpc_fenicsx.timegrid.schemes import INSIDE

log = logging.getLogger("mpc_fenicsx")
TITLES = {"always": "", "end": ", at the end", "total": ", in total"}


def violations(optimum: Optimum) -> tuple[list[Violation], float]:
    """Those beyond the tolerance, which are logged, and the largest of any size."""
    (y, u, _), pressures = optimum.fields, optimum.solution.pressures
    found, worst = _of_the_state(optimum)
    for rows, excess in optimum.transcription.limits.excess(y, u).items():
        line, column = np.unravel_index(excess.argmax(), excess.shape)
        amount, time = float(excess[line, column]), _node_near(optimum, rows.times[line])
        if rows.is_soft:
            worst = max(worst, amount)
        if np.all(excess <= BOUND_TOLERANCE * pressures[rows.name].sizes):
            continue
        if rows.rank != RATES and not rows.is_soft:
            raise conflict([rows.name, "the actuators' other limits"], rows.name, time, amount)
        found.append(
            Violation(rows.name, time, amount, int(column) if rows.rank == RATES else None)
        )
        worst = max(worst, amount)
    for violation in found:
        kind = "state bounds" if violation.point else "limits"
        log.warning("The plan at t = %g passes its %s: %s.", optimum.grid.times[0], kind, violation)
    return found, worst


def _node_near(optimum: Optimum, time: float) -> float:
    """A row's time lies just inside its interval."""
    times = optimum.grid.times
    node = times[np.abs(times - time).argmin()]
    return float(node if abs(node - time) < BOUND_TOLERANCE * optimum.grid.length else time)


def _of_the_state(optimum: Optimum) -> tuple[list[Violation], float]:
    transcription, grid, y = optimum.transcription, optimum.grid, optimum.fields.y
    limits, spaces = transcription.limits.of_state, transcription.model.spaces
    if limits is None:
        return [], 0.0
    sizes, nodes = limits.worst(y.in_time(grid.at_ends, y.count))
    by_rank = np.array(spaces.comm.allgather(sizes.max(axis=(0, 1))))
    excess, found = by_rank.max(axis=0) + limits.crossing, []
    for label in np.flatnonzero(
        excess > BOUND_TOLERANCE * optimum.solution.pressures["state_bounds"].sizes
    ):
        side, end = np.unravel_index(sizes[..., label].argmax(), sizes.shape[:2])
        point = spaces.coordinates[nodes[side, end, label] :][:1].ravel()
        end, point = spaces.comm.bcast((end, point), root=int(by_rank[:, label].argmax()))
        time = _node_near(optimum, grid.end_times[end])
        found.append(
            Violation("state_bounds", time, float(excess[label]), int(label), tuple(point.tolist()))
        )
    return found, float(excess.max())


def curves(optimum: Optimum) -> list[Curve]:
    transcription, grid, (y, u, _) = optimum.transcription, optimum.grid, optimum.fields
    limits, assembled, found = transcription.limits, transcription.assembled, []
    for quantity, (rows, offsets) in zip(assembled.quantities, limits.tangents(y, u), strict=True):
        parts = limits.values(rows, y, u), rows.lower, rows.upper
        found.append(
            Curve(
                rows.name + TITLES[quantity.when], rows.times, *(part + offsets for part in parts)
            )
        )
    if assembled.rates.exist:
        bounds = (
            side[:: grid.scheme.size] for side in assembled.rates.bounds(transcription.sampling)
        )
        times = grid.times[:-1, None] + grid.steps[:, None] * [INSIDE, 1 - INSIDE]
        found.append(
            Curve(
                "rates",
                times.ravel(),
                *(np.repeat(part, 2, axis=0) for part in (limits.rates(u)[1], *bounds)),
            )
        )
    return found
