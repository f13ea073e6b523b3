"""Limits on the actuators alone that no control can meet together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse

from mpc_fenicsx.discretize.rows import UNYIELDING, Rows
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

TOLERANCE = 1e-9  # Of the linear program, whose rows and bounds are scaled to about one.
RELUCTANCE = 1e3  # A shortfall costs this many times one in a row of the rank below.
ROOM = 1e-7  # A row gives way by this share more than it must, so that round-off leaves a control.


class Conflict(ArithmeticError):
    """The actuators' limits contradict each other, but would not if they were these `rows`."""

    def __init__(self, rows: list[Rows]) -> None:
        self.rows = rows


class Shortfalls:
    """Computes by how much each row must give way, at the least, by a linear program.

    `amounts` are negative below the lower bound. `involved` names the limits that take part.
    """

    def __init__(self, families: Sequence[Rows], grid: Grid, actuators: int, held: int) -> None:
        starts = np.cumsum([0, *(rows.count for rows in families)])
        places, columns, values = (
            np.concatenate([rows.actuators[part] for rows in families]) for part in range(3)
        )
        places = places + np.repeat(starts[:-1], [len(r.actuators.rows) for r in families])
        ends, members = np.divmod(columns, actuators)
        columns = np.where(ends < held, members, columns)
        lower = np.concatenate([rows.lower.ravel() for rows in families])
        upper = np.concatenate([rows.upper.ravel() for rows in families])
        units = _units(np.array([lower, upper])[:, places] / values, members, actuators)
        values = values * units[members]
        sizes = np.bincount(places, np.abs(values), len(lower))
        sizes = np.where(sizes > 0, sizes, 1.0)
        shape = len(lower), grid.count * actuators
        matrix = sparse.csr_array((values / sizes[places], (places, columns)), shape)
        slack = sparse.csr_array(sparse.identity(len(lower)))
        sides = sparse.csr_array(sparse.bmat([[matrix, -slack], [-matrix, -slack]]))
        bounds = np.concatenate([upper / sizes, -lower / sizes])
        used = np.flatnonzero(np.isfinite(bounds))
        # Of two that never give way, the later is blamed.
        ranks = [RELUCTANCE**rows.rank * (1 + 1 / (1 + n)) for n, rows in enumerate(families)]
        prices = np.repeat(ranks, np.diff(starts))
        found = optimize.linprog(
            np.concatenate([np.zeros(shape[1]), prices]),
            sides[used],
            bounds[used],
            bounds=[(None, None)] * shape[1] + [(0, None)] * shape[0],
            options={"primal_feasibility_tolerance": TOLERANCE / 10},
        )
        amounts, forces = np.zeros(len(lower)), np.zeros(len(lower))
        if found.success:
            amounts = found.x[shape[1] :] * (found.x[shape[1] :] > TOLERANCE) * sizes
            amounts *= np.where(matrix @ found.x[: shape[1]] > upper / sizes, 1, -1)
            forces = np.bincount(used % len(lower), np.abs(found.ineqlin.marginals), len(lower))
        self.amounts = [
            part.reshape(rows.lower.shape)
            for rows, part in zip(families, np.split(amounts, starts[1:-1]), strict=True)
        ]
        self.involved = [
            rows.name
            for rows, part in zip(families, np.split(forces, starts[1:-1]), strict=True)
            if part.max() > TOLERANCE
        ]


def _units(bounds: Array, members: Array, actuators: int) -> Array:
    """A typical value of each actuator, from those at which it alone would reach a bound."""
    usable = np.isfinite(bounds) & (bounds != 0)
    found = [np.abs(bounds[usable & (members == number)]) for number in range(actuators)]
    return np.array([np.median(sizes) if len(sizes) else 1.0 for sizes in found])


def raise_conflict(families: Sequence[Rows], grid: Grid, actuators: int, held: int) -> None:
    """`Conflict` if some rows can give way, ValueError if that will not do, or else nothing."""
    exact = [rows for rows in families if not (rows.is_soft or rows.is_cost)]
    if not exact:
        return
    found, wider = Shortfalls(exact, grid, actuators, held), {}
    for rows, amounts in zip(exact, found.amounts, strict=True):
        if amounts.any() and rows.rank == UNYIELDING:
            line = int(np.flatnonzero(amounts.any(axis=1))[0])
            raise conflict(found.involved, rows.name, rows.times[line], abs(amounts[line]).max())
        if amounts.any():
            amounts = (1 + ROOM) * amounts
            lower, upper = rows.lower + np.minimum(amounts, 0), rows.upper + np.maximum(amounts, 0)
            wider[rows] = replace(rows, lower=lower, upper=upper)
    if wider:
        raise Conflict(
            [wider.get(rows, rows) for rows in families if rows.name != "control_bounds"]
        )


def conflict(involved: list[str], name: str, time: float, amount: float) -> ValueError:
    names = " and ".join(dict.fromkeys(involved))
    return ValueError(
        f"No control meets {names}: {name} would have to give way by {amount:.3g} at "
        f"t = {time:.6g}. Limits on the actuators alone hold exactly, so relax one."
    )
