"""What a closed loop keeps of its observer."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx import fem

from mpc_fenicsx.parallel import Array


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
