"""The control that acts in one window, from a plan or a constant."""

from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.discretize.given_control import ControlReader
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.transfer import Transfer
from mpc_fenicsx.errors import finite_number
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.committed import Committed, spliced
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.piecewise import Piecewise, slack

PLAN_MARGIN = 1e-8  # Of the horizon: the round-off in a clock that the user keeps.
# A state that starts from rest is measured against at least this share of the plan's.
LEAST_SIZE = 1e-3
WANTED = "a Trajectory, or a constant control as a number, an array or a Function"


class Acting(NamedTuple):
    """The control up to `end`: `kept` for results, and `applied` in the equation's layout.

    `horizon` is the scale on which the data are resolved. `sizes` are those that the plan expects
    of the state's components, and the least that they count as.
    """

    end: float
    horizon: float
    kept: Piecewise
    applied: Piecewise
    sizes: tuple[Array, Array]


def commitments(plan: Trajectory) -> list[Committed]:
    """What acts during the plan's delay, if it has one, and the plan itself."""
    details, starts, rates = plan.details, plan.times[:-1], np.zeros((0, 2))
    if details.rates is not None:
        rates = np.column_stack([starts, starts + details.rates[0], details.rates[1]])
    own = Committed(details.segment.control, rates)
    return [own] if details.committed is None else [details.committed, own]


def next_sampling(plan: Trajectory) -> float:
    """When to measure, for the next plan to begin at this one's `apply_until`."""
    if (committed := plan.details.committed) is None:
        return plan.apply_until
    return committed.start + float(plan.apply_until - plan.times[0])


def applied_in(layout: Layout, control: Piecewise) -> Piecewise:
    """In the equation's layout, where one rank holds the actuators."""
    block = control.values.dense()[:, : layout.size].copy()
    values = Tensor.spanned(Vectors(layout, block), np.eye(len(block)))
    return Piecewise(control.times, control.stages, values)


class ActingReader:
    """Computes that for the `owner`, whose arguments for the control and the end have `names`."""

    def __init__(self, owner: str, names: tuple[str, str], spaces: Spaces) -> None:
        self._owner, self._end_name, self._spaces = owner, names[1], spaces
        self._constant = ControlReader(names[0], WANTED, spaces)
        self._transfer: Transfer | None = None

    def __call__(self, plan: Any, start: float, until: float | None) -> Acting:
        nil = np.zeros(self._spaces.state.components.count)
        if not isinstance(plan, Trajectory):
            values, end = self._constant(plan), self._end_after(start, until)
            held = Piecewise(
                np.array([start, end]), np.ones(1), Tensor.of(self._spaces.control, values[None])
            )
            return Acting(end, end - start, held, held, (nil, nil))
        end, horizon = self._end_within(plan, start, until), plan.times[-1] - plan.times[0]
        kept, applied = self._part(plan, start, end)
        sizes, least = plan.details.state_sizes()
        if len(sizes) != len(nil):
            sizes = least = nil
        return Acting(end, horizon, kept, applied, (sizes, np.maximum(LEAST_SIZE * sizes, least)))

    def _part(self, plan: Trajectory, start: float, end: float) -> tuple[Piecewise, Piecewise]:
        control, layout = plan.details.segment.control, self._spaces.control
        if plan.details.committed is not None:
            control = spliced(commitments(plan), start, end).control
        margin, size = SAME_TIME * (end - start), len(control.stages)
        first = max(int(np.searchsorted(control.times, start + margin)) - 1, 0)
        last = min(int(np.searchsorted(control.times, end - margin)), len(control.times) - 1)
        values = control.values.rows(np.arange(first * size, last * size))
        theirs, ours = plan.details.control_space, self._spaces.control_space
        if (theirs is None) != (ours is None) or (
            ours is None and values.layout.size != layout.global_size
        ):
            raise ValueError(
                f"The {self._owner}'s control must be of the same kind as the controller's: "
                "a field, or as many actuators."
            )
        if theirs is not None and ours is not None and theirs is not ours:
            if self._transfer is None or self._transfer.source is not theirs:
                self._transfer = Transfer("the controller's control", theirs, ours)
            values = Tensor.of(layout, np.array([self._transfer(row) for row in values.dense()]))
        kept = Piecewise(control.times[first : last + 1], control.stages, values)
        return kept, applied_in(layout, kept)

    def _end_within(self, plan: Trajectory, start: float, until: float | None) -> float:
        end = finite_number(self._end_name, next_sampling(plan) if until is None else until)
        margin = slack(plan.times) + PLAN_MARGIN * (plan.times[-1] - plan.times[0])
        first = commitments(plan)[0].start
        if not first - margin <= start < end <= plan.times[-1] + margin:
            raise ValueError(
                f"The {self._owner} cannot go from t = {start:g} to {self._end_name} = {end:g} "
                f"with a plan for [{first:g}, {plan.times[-1]:g}]."
            )
        return end

    def _end_after(self, start: float, until: float | None) -> float:
        name = self._end_name
        if until is None:
            raise TypeError(
                f"{name} must be given with a constant control, which has no end of its own."
            )
        if (end := finite_number(name, until)) <= start:
            raise ValueError(
                f"{name} must be later than the {self._owner}'s t = {start:g}, but got {end:g}."
            )
        return end
