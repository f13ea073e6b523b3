"""What the figure shows of an observer's fields, and in which range. Only rank 0 gets values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.transfer import Transfer, owned_values
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.history import History
from mpc_fenicsx.results.observations import Observations
from mpc_fenicsx.results.samples import FLAT, SAMPLES, Quantity, sampled, section_for

Field = Callable[[float], fem.Function]

TRANSIENT = 0.2  # This share of the time sets no range: a wrong first guess would wash out all.


class Estimates:
    """On the model's mesh: at the last sampling instant, or in 1D at all of them.

    Attributes:
        groups: For each quantity its "truth", "estimate", "error" and "spread". The truth and the
            error are left out if the plant's state does not fit into the model's space.
        times: Those of the rows of `observations`.
    """

    def __init__(self, history: History, observations: Observations) -> None:
        self.observations, self.times = observations, history.times[: len(observations.readings)]
        space = observations.estimate(self.times[-1]).function_space
        is_system = bool(space.num_sub_spaces)
        self.section = section_for([space], is_system)
        self.dimension = space.mesh.geometry.dim
        shown = self.times[:: -(len(self.times) // SAMPLES + 1)][::-1]
        shown = shown if self.section.dimension == 1 else shown[-1:]
        fields = {"estimate": observations.estimate, "spread": observations.spread}
        fields |= _compared(history, observations.estimate, space)
        columns = [
            sampled(self.section, name, field, shown, is_system) for name, field in fields.items()
        ]
        self.groups = [
            _with_spans(dict(zip(fields, group, strict=True)))
            for group in zip(*columns, strict=True)
            if self.section.comm.rank == 0
        ]


def _compared(history: History, estimate: Field, space: fem.FunctionSpace) -> dict[str, Field]:
    source = history.state(history.times[0]).function_space
    try:
        transfer = None if source == space else Transfer("the plant's state", source, space)
    except ValueError:
        return {}

    def true_values(t: float) -> Array:
        values = owned_values(history.state(t))
        return values if transfer is None else transfer(values)

    return {
        "truth": lambda t: assign(fem.Function(space), true_values(t)),
        "error": lambda t: assign(fem.Function(space), owned_values(estimate(t)) - true_values(t)),
    }


def _with_spans(group: dict[str, Quantity]) -> dict[str, Quantity]:
    """The truth and the estimate share a range, so that equal colours are equal values."""
    times, is_magnitude = group["estimate"].times, group["estimate"].vectors is not None
    is_late = times >= times[0] + TRANSIENT * (times[-1] - times[0])
    late = {name: quantity.values[is_late] for name, quantity in group.items()}
    both = np.concatenate([late["estimate"], group.get("truth", group["estimate"]).values])
    low, high = 0.0 if is_magnitude else both.min(), both.max()
    size = max(-low, high) or 1.0
    shared = (low, high) if high - low > FLAT * size else (low - size / 10, high + size / 10)
    error, spread = (np.abs(late.get(name, 0)).max() or size for name in ("error", "spread"))
    spans = {"error": (0.0 if is_magnitude else -error, error), "spread": (0.0, spread)}
    group = group | {"spread": replace(group["spread"], vectors=None)}  # It has no direction.
    return {name: replace(one, span=spans.get(name, shared)) for name, one in group.items()}
