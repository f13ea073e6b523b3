"""Limits on the actuators alone that no control can meet together."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse

from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import Grid

TOLERANCE = 1e-9  # Of the linear program, whose rows and bounds are scaled to about one.
RELUCTANCE = 1e4  # The price of a shortfall in a row that is to keep its bounds, if it can.


class Shortfalls:
    """Computes by how much each row must yield, at the least, by a linear program.

    Rows in `first` yield before the others. `involved` names the limits that take part.
    """

    def __init__(
        self, families: Sequence[Rows], grid: Grid, actuators: int, held: int, first: Sequence[Rows]
    ) -> None:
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
        prices = np.repeat(
            [1 if rows in first else RELUCTANCE for rows in families], np.diff(starts)
        )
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


def exact_limits(families: Sequence[Rows]) -> list[Rows]:
    return [rows for rows in families if not (rows.is_soft or rows.is_cost)]


def refuse_conflict(families: Sequence[Rows], grid: Grid, actuators: int, held: int) -> None:
    families = exact_limits(families)
    if not families:
        return
    found = Shortfalls(families, grid, actuators, held, families[-1:])
    for rows, amounts in zip(families, found.amounts, strict=True):
        if amounts.any():
            line = int(np.flatnonzero(amounts.any(axis=1))[0])
            raise conflict(found.involved, rows.name, rows.times[line], amounts[line].max())


def conflict(involved: list[str], name: str, time: float, amount: float) -> ValueError:
    names = " and ".join(dict.fromkeys(involved))
    advice = " Check initial_control too." if "rate_" in names else ""
    return ValueError(
        f"No control meets {names}: {name} would have to give way by {amount:.3g} at "
        f"t = {time:.6g}. Limits on the actuators alone hold exactly, so relax one.{advice}"
    )
