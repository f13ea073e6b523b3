"""The grid that an optimum's jumps ask for, to meet `tol` in a closed loop's window.

It follows from that optimum alone, so a resumed run finds the same.
"""

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.jumps import FAR, first_shares
from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.pulses import pulse_ends
from mpc_fenicsx.adapt.refinement import INHERITED, SAFETY
from mpc_fenicsx.adapt.stopping import has_room
from mpc_fenicsx.adapt.trial import Trial
from mpc_fenicsx.adapt.window import Window
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME

FIRST_NODES = 12  # Of the graded grid that the first step tries.
MOST_GROWTH = 4  # Of the nodes. The jumps of a rough solution tell no more.
NEGLIGIBLE = 1 / 8  # Of tol. Nodes are taken out only as far as the error there stays below this.
# A coarser grid costs a solve and new factors, so it must save this share of the nodes and so many.
SAVED_SHARE, SAVED_NODES = 1 / 2, 8
# In a linear problem's basis so many nodes cost less than a new grid does. So that grid aims at
# this share of tol, and lasts for some steps.
FREE_NODES, LASTING = 24, 0.5
FILLED = 2 / 3  # Bisection leaves each interval with about this share of what it may hold.
# With limits, a grid and its bisection can agree on an event that neither of them sees. So unless
# the problem is steady, the near half of the horizon is resolved to this error.
SEEN = 0.1
# If it is, intervals within so many of the longest windows are taken to pass on this share of
# their error. That spares most comparisons.
NEIGHBOURS, PASSED_ON = 3, 0.2


class Regridder:
    """Computes grids by bisection, with at most the share `INHERITED` of `cap` nodes."""

    def __init__(self, tol: float, cap: int, window: Window) -> None:
        self._tol, self._cap, self._most, self._window = tol, cap, int(INHERITED * cap), window

    def first(self, problem: HorizonProblem) -> Array:
        shares = first_shares(problem.horizon, problem.near)
        nodes = min(FREE_NODES if _is_linear(problem) else FIRST_NODES, self._most)
        return marking.covering(self._coarsest(problem.horizon), *shares, nodes, 0.0)

    def halved(self, horizon: float, offsets: Array) -> Array:
        """With about half the nodes of `offsets`, which may be for another horizon."""
        return marking.shifted_and_coarsened(self._coarsest(horizon), offsets, self._most)

    def following(self, problem: HorizonProblem, kept: Array) -> Array:
        """The last step's grid, with what the problem is sure to need besides."""
        return kept if _is_linear(problem) else self._for_pulses(problem, kept)

    def _for_pulses(self, problem: HorizonProblem, offsets: Array) -> Array:
        """The same array if it misses none. Else the nodes of earlier pulses make way."""
        if self._with_pulses(problem, offsets) is offsets:
            return offsets
        plain = marking.by_bisection(self._coarsest(problem.horizon), offsets)
        return self._with_pulses(problem, plain)

    def _with_pulses(self, problem: HorizonProblem, offsets: Array) -> Array:
        """Only a steady problem feels no more of a pulse than its moments, which are exact.

        For any other, a grid and its bisection would agree on a pulse that both smear.
        """
        ends = pulse_ends(problem, offsets)[: max(self._most - len(offsets), 0)]
        found = marking.with_nodes(offsets, ends)
        return found if len(found) > len(offsets) else offsets

    def better(self, trial: Trial, may_coarsen: bool) -> Array | None:
        """None if the trial's own will do."""
        offsets, nodes = trial.offsets, len(trial.offsets)
        if not trial.is_steady and _is_linear(trial.problem):  # Its operators vary in time.
            offsets = self._for_pulses(trial.problem, offsets)
            if offsets is not trial.offsets:
                return offsets
        if trial.inside > self._tol or (not trial.is_steady and _unseen(trial).sum() > SEEN**2):
            finer = self._finer(trial, min(self._most, MOST_GROWTH * nodes))
            is_new = not np.array_equal(finer, offsets)
            return finer if is_new and has_room(trial.optimum, 2 * len(finer) / nodes) else None
        most = int(
            nodes - max(SAVED_SHARE * nodes, FREE_NODES if _is_cheap(trial) else SAVED_NODES)
        )
        if not may_coarsen or most < 3 or self._in_use(trial).sum() > FILLED * most:
            return None
        coarser = self._covering(trial, self._pieces(trial), most + 1)
        coarser = coarser if trial.is_steady else self._with_pulses(trial.problem, coarser)
        return coarser if len(coarser) <= most else None

    def _finer(self, trial: Trial, most: int) -> Array:
        """Where the data jump in an interval that needs a cut, a node there does much of it."""
        offsets, pieces, breaks = trial.offsets, self._pieces(trial), trial.problem.breaks
        holders = offsets.searchsorted(breaks + SAME_TIME * offsets[-1]) - 1
        holders = np.minimum(holders, len(pieces) - 1)
        is_node = np.abs(offsets[holders] - breaks) <= SAME_TIME * offsets[-1]
        is_cut = ~is_node & (pieces[holders] > 1)
        pieces[holders[is_cut]] **= 0.5
        breaks = breaks[is_node | is_cut][: most // 2]
        finer = self._covering(trial, pieces, most - len(breaks))
        finer = marking.with_nodes(finer, breaks[: self._cap - len(finer)])
        return finer if trial.is_steady else self._with_pulses(trial.problem, finer)

    def _coarsest(self, horizon: float) -> Array:
        limit = self._window.limit(horizon)
        return marking.first_grid(horizon, [limit], limit, self._cap)

    def _covering(self, trial: Trial, pieces: Array, most: int) -> Array:
        first, shortest = self._coarsest(trial.problem.horizon), trial.optimum.grid.shortest_step
        return marking.covering(first, trial.offsets, pieces, most, shortest, enough=1.0)

    def _in_use(self, trial: Trial) -> Array:
        """How much of an interval each is worth, whatever it was made for."""
        shares = np.minimum(trial.squares / (NEGLIGIBLE * self._tol) ** 2, 1)
        return shares ** (1 / (2 * trial.optimum.grid.scheme.order))

    def _pieces(self, trial: Trial) -> Array:
        """Into how many each interval should be cut."""
        offsets, order = trial.offsets, trial.optimum.grid.scheme.order
        starts = offsets[:-1] / (self._window.limit(offsets[-1]) * (1 - SAME_TIME))
        weights = np.where(starts < 1, 1, trial.is_steady * (starts < NEIGHBOURS) * PASSED_ON**2)
        squares = weights * trial.squares * _spans(trial)
        aim = (LASTING if _is_cheap(trial) else SAFETY) * self._tol
        pieces = marking.pieces_toward(squares, aim**2, order)
        if not trial.is_steady:
            seeing = marking.pieces_toward(_unseen(trial), (SAFETY * SEEN) ** 2, order)
            pieces = np.maximum(pieces, seeing)
        return np.maximum(pieces, self._in_use(trial))


def _is_linear(problem: HorizonProblem) -> bool:
    assembled = problem.model.assembled
    return not (assembled.is_nonlinear or assembled.has_bounds or assembled.has_rows)


def _is_cheap(trial: Trial) -> bool:
    return trial.is_steady and trial.optimum.solution.method == "subspace"


def _spans(trial: Trial) -> Array:
    """Each interval's share in a window that ends with it, since later windows may be longer."""
    return trial.optimum.grid.steps / np.maximum(trial.offsets[1:], trial.window)


def _unseen(trial: Trial) -> Array:
    return trial.each**2 * _spans(trial) * (trial.offsets[:-1] < FAR * trial.offsets[-1])
