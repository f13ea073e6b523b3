"""The forecast on the whole mesh, for any problem: an extended Kalman filter's time update."""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.consistency import Consistency
from mpc_fenicsx.discretize.remainder import NotFinite
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.observe.belief import Belief, Measure
from mpc_fenicsx.observe.tangents import SCHEME, Tangents, least_spreads
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.intervals import IntervalSolvers, Marching
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.integrator import Integrator
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.acting import Acting
from mpc_fenicsx.timegrid.piecewise import Piecewise, slack
from mpc_fenicsx.timegrid.schemes import Grid

MEAN_TOL = 1e-5  # That of a plant.
# Between the covariances from two grids. The finer one's error is about an eighth of that.
COVARIANCE_TOL = 1e-3
LEAST_STEPS, MOST_STEPS = 2, 1024
# A pressure holds the impulses of white noise, so the drift pauses for this share of the last step.
QUIET = 1e-3


class MarchedForecast:
    """Integrates the mean as a plant would, and the deviations by the tangent along it.

    Their steps are halved until the covariance stays. It must be closed, collectively.
    """

    def __init__(self, tangents: Tangents, measure: Measure, settings: Settings) -> None:
        self._tangents, self._measure, model = tangents, measure, tangents.model
        self._solver = LinearSolver(settings, Factors(settings, model.spaces.dimension))
        self.consistency = Consistency(model)
        self._integrator = Integrator(model, SCHEME, MEAN_TOL, self._solver, self.consistency)
        self._intervals = IntervalSolvers(settings)
        self.steps = LEAST_STEPS  # Of the first grid that is tried.

    def __call__(self, belief: Belief, acting: Acting) -> Belief:
        self._integrator.begin_window(*acting.sizes)
        steps = self._integrator.steps(belief.time, acting.end, belief.mean, acting.applied, ())
        try:
            pieces = [step.state for step in steps]
        except SolverError as error:
            raise SolverError(
                f"The observer's forecast to t = {acting.end:g}, with the model run as a plant, "
                f"failed. {error}"
            ) from None
        path = Piecewise(
            np.concatenate([[belief.time], *(piece.times[1:] for piece in pieces)]),
            pieces[0].stages,
            Tensor.stacked([piece.values for piece in pieces]),
        )
        count, coarse = self.steps, self._along(belief, path, acting, self.steps)
        while count < MOST_STEPS:
            fine = self._along(belief, path, acting, 2 * count)
            distance = self._measure.distance(coarse, fine) if fine.rank else 0.0
            if distance <= COVARIANCE_TOL:
                is_ample = distance < COVARIANCE_TOL / 2 ** (SCHEME.order + 2)
                self.steps = max(count // 2 if is_ample else count, LEAST_STEPS)
                return fine
            count, coarse = 2 * count, fine
        raise SolverError(
            f"The observer cannot follow the spread from t = {belief.time:g} to {acting.end:g} in "
            f"{MOST_STEPS} steps. Update it more often; NaN serves for a missing reading."
        )

    def _grid(self, path: Piecewise, count: int) -> Grid:
        """As dense as the mean's own, unless all steps can share one factorisation."""
        model, nodes = self._tangents.model, path.times
        assembled, shares = model.assembled, np.linspace(0, 1, count + 1)
        is_constant = assembled.dynamics.has_constant_operators and not assembled.masses.varies
        if is_constant and assembled.forms.dynamics.remainder is None:
            nodes = nodes[[0, -1]]
        elif self._tangents.noise.count:  # A fast mode holds only the drift of the last instants.
            shares = np.sin(np.pi / 2 * shares)
        times = np.interp(shares, np.linspace(0, 1, len(nodes)), nodes)
        if model.states.algebraic is not None and self._tangents.noise.count:
            times = np.insert(times, -1, times[-1] - QUIET * (times[-1] - times[-2]))
        return Grid(times, SCHEME)

    def _along(self, belief: Belief, path: Piecewise, acting: Acting, count: int) -> Belief:
        tangents, model, grid = self._tangents, self._tangents.model, self._grid(path, count)
        model.move_to(belief.time, acting.horizon, belief.mean)
        transcription = Transcription(model, grid, InitialState(model, belief.mean))
        y, u = path.at(grid.stage_times), acting.applied.projected(grid)
        y = Tensor.of(y.layout, y.dense())
        try:
            system = transcription.equation(transcription.dynamics(y, u))
            z = y - transcription.boundary_part(u)
            loads, lifts = tangents.pushes(belief, transcription, z, u, acting.horizon)
        except NotFinite as error:
            raise SolverError(f"The observer's forecast failed: {error}.") from None
        pushes = np.array([load.dense() for load in loads]).reshape(len(loads), *y.dense().shape)
        belief = replace(belief, time=acting.end, mean=path.vector(acting.end), lifts=lifts)
        marching = Marching(system, self._intervals)
        for interval in range(len(grid.steps)):
            stages = slice(SCHEME.size * interval, SCHEME.size * (interval + 1))
            belief = self._step(belief, system, marching, interval, pushes[:, stages], count)
        return belief

    def _step(
        self,
        belief: Belief,
        system: System,
        marching: Marching,
        interval: int,
        pushes: Array,
        noisy: int,
    ) -> Belief:
        """The state drifts in the first `noisy` intervals."""
        grid, noise, layout = system.grid, self._tangents.noise, belief.interior.layout
        own = Grid(grid.times[interval : interval + 2], SCHEME)
        paths = np.vstack(
            [np.repeat(belief.loadings[:, None], SCHEME.size, axis=1), self._tangents.walks(own)]
        )
        loads = [np.einsum("ksp,psn->ksn", paths, pushes)]
        for stage in range(SCHEME.size if noise.count and interval < noisy else 0):
            loads.append(np.zeros((noise.count, SCHEME.size, layout.size)))
            impulses = marching.momenta(interval, noise.dense())
            loads[-1][:, stage] = (
                impulses[:, stage % impulses.shape[1]] * own.weights[stage] ** -0.5
            )
        block = np.vstack(loads)
        if not len(block):
            return belief
        is_repeated = system.dynamics.is_constant and abs(own.length - grid.steps[0]) <= slack(
            grid.times
        )
        found = marching.step(0 if is_repeated else interval, block, belief.interior.dense())
        rows = system.states.levelled(Tensor.of(layout, found[:, -1].copy()))
        loadings = np.pad(paths[:, -1], ((0, len(block) - len(paths)), (0, 0)))
        self._measure.least = least_spreads(system, rows)
        moved = replace(belief, interior=Tensor.of(layout, rows.dense()), loadings=loadings)
        return self._measure.compressed(moved) if moved.rank > belief.rank else moved

    def close(self) -> None:
        self._solver.close()
        self._intervals.close()
        self.consistency.close()
