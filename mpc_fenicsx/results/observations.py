"""What a closed loop keeps of its observer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.piecewise import slack

FIELDS = "estimate", "spread"


class Instruments(NamedTuple):
    """What stays the same through a run: the estimate's space, and the sensors."""

    space: fem.FunctionSpace
    points: Array
    noise: Array


class Update(NamedTuple):
    """One sampling instant's row of each array in `Observations`."""

    readings: Array
    fitted: Array
    faults: Array
    unknowns: Array
    unknown_spreads: Array


class Observed(NamedTuple):
    """All that is kept of one sampling instant. `fields` has a row for each of `FIELDS`."""

    update: Update
    fields: Array


@dataclass(frozen=True, eq=False)
class Observations:
    """The arrays have a row for each sampling instant, and a column for each sensor or unknown.

    Attributes:
        points: Where each sensor is, in three coordinates; NaN for one that is a form.
        noise: Of each sensor.
        readings: NaN where one is missing.
        fitted: What the sensors would read of the estimate.
        faults: "" for a reading that was taken in, or else "missing", "wild" or "stuck".
        unknowns, unknown_spreads: The estimate and its standard deviation, for each entry of
            each unknown Constant.
        estimate, spread: The state's, as functions of time.
    """

    points: Array
    noise: Array
    readings: Array
    fitted: Array
    faults: Array
    unknowns: Array
    unknown_spreads: Array
    estimate: Callable[[float], fem.Function]
    spread: Callable[[float], fem.Function]


def observations_of(
    instruments: Instruments,
    times: Array,
    updates: Sequence[Update],
    fields_of: Callable[[int], Array],
) -> Observations:
    """Between the sampling instants, `times`, the fields are interpolated linearly."""

    def field(row: int) -> Callable[[float], fem.Function]:
        def at(time: float) -> fem.Function:
            later = min(int(np.searchsorted(times, time - slack(times))), len(times) - 1)
            values = fields_of(later)[row]
            if later and time < times[later] - slack(times):
                share = (times[later] - time) / (times[later] - times[later - 1])
                values = values + share * (fields_of(later - 1)[row] - values)
            return assign(fem.Function(instruments.space, name=FIELDS[row]), values)

        return at

    columns = Update(*map(np.array, zip(*updates, strict=True)))
    return Observations(instruments.points, instruments.noise, *columns, field(0), field(1))
