"""Short events in the data, which lie unseen between the nodes of a grid."""

import numpy as np

from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME, split_at

# A pulse stands out from the values before and after it by this share of its signal's range. The
# rows of a forecast, even a noisy one, seldom do.
STANDS_OUT = 1 / 2
# Of its interval: how far off those values are taken, and how long it lasts at most. It is no
# simple fraction, so that a train of pulses does not meet itself.
REACH = 0.618


def pulse_ends(problem: HorizonProblem, offsets: Array) -> Array:
    """The offsets at which such events begin and end, for data that depend on the time alone."""
    timeline, start, horizon = problem.model.timeline, problem.time, problem.horizon
    if not (panels := timeline.edges(start, start + horizon)):
        return np.zeros(0)
    edges = split_at(start, start + horizon, np.unique(np.concatenate(panels))) - start
    middles = (edges[:-1] + edges[1:]) / 2
    reaches = REACH * np.diff(offsets)[offsets[1:-1].searchsorted(middles)]
    places = middles + np.outer([-1, 0, 1], reaches)
    places = np.clip(places, SAME_TIME * horizon, (1 - SAME_TIME) * horizon)
    values = timeline.clock.sample(start + places.ravel())
    before, own, after = np.split(values, 3)
    excess = np.abs(own - np.clip(own, np.minimum(before, after), np.maximum(before, after)))
    stands_out = (excess > STANDS_OUT * np.ptp(values, axis=0)).any(axis=1)
    runs = np.flatnonzero(np.diff(stands_out, prepend=False, append=False)).reshape(-1, 2)
    is_short = np.diff(edges[runs])[:, 0] < reaches[runs[:, 0]]
    return edges[runs[is_short]].ravel()
