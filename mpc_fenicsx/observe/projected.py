"""The forecast in a recycled basis, for an equation that is linear with constant operators.

In the basis the covariance moves exactly. What the basis lacks is found by solving on the mesh for
the error of the mean, and of a few random samples of the belief. Those errors then extend it.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.observe.belief import Belief, Measure
from mpc_fenicsx.observe.decay import Decay, ModalDecay
from mpc_fenicsx.observe.tangents import SCHEME, Pushes, Tangents, least_spreads
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.rates import growth_rate
from mpc_fenicsx.optimize.common.scales import least_sizes, ratios
from mpc_fenicsx.optimize.common.solution import Breakdown
from mpc_fenicsx.optimize.reduced.basis import Basis, leading_directions
from mpc_fenicsx.optimize.reduced.enrichment import ABOVE_GROWTH, SHIFT_RATIO, Enrichment
from mpc_fenicsx.optimize.reduced.space import NEW_DIRECTION, as_breakdown
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.acting import Acting
from mpc_fenicsx.timegrid.panels import split_at
from mpc_fenicsx.timegrid.piecewise import Piecewise
from mpc_fenicsx.timegrid.schemes import Grid

# The error that the basis may leave, of the spread; and in the mean also of the state's range.
OF_SPREAD, OF_RANGE = 1e-4, 1e-6
OFFSET_SHARE = 1e-3  # A state's range counts as at least this share of its size.
# Two grids may differ by so many of those errors. The finer one's own is about an eighth of that.
BETWEEN_GRIDS = 8
FIRST_STEPS, MOST_STEPS = 8, 4096  # Of the coarser grid.
# Samples that check the basis, and that extend it. Two miss an error of ten tolerances in one
# update of a hundred, and the next update draws new ones.
CHECKS, SAMPLES = 2, 16
LINKS = 3  # Implicit Euler steps of the error's equation.
AIM = 0.1  # Of the tolerance, so that the next updates need no more vectors.
MOST_ROUNDS, ROUNDS_PER_OPERATOR = 40, 8
MOST_PER_ROW = 3  # The basis may have so many vectors for each that the covariance may have.
# The basis is built anew once it has grown, or the covariance's rank has fallen, by this factor.
OUTGROWN, SMALL = 2, 60


class _Frame(NamedTuple):
    """Coordinates in which the projected mass is the identity: those in the basis are a @ out."""

    key: object
    out: Array
    decay: Decay


class _Window(NamedTuple):
    """One forecast on one grid. `rows` and `start` are the deviations and the mean at its start."""

    system: System
    frame: _Frame
    start: Array
    rows: Array
    path: Array  # Of the mean.
    pushes: Pushes
    loads: Array  # The same in the frame, in shape (unknowns, stages, width).


class ProjectedForecast:
    """Raises `Breakdown` if no basis of a moderate size holds the belief."""

    def __init__(self, tangents: Tangents, measure: Measure, factors: Factors) -> None:
        self._tangents, self._measure = tangents, measure
        self._enrichment, self._random = Enrichment(factors), np.random.default_rng(0)
        self.release()

    def release(self) -> None:
        self._basis = Basis(self._measure.metric)
        self._frame: _Frame | None = None
        self._built: tuple[int, int] | None = None  # Its first size, and the covariance's then.

    def suits(self) -> bool:
        assembled = self._tangents.model.assembled
        return (
            assembled.forms.dynamics.remainder is None
            and assembled.dynamics.has_constant_operators
            and assembled.masses.are_plain
        )

    def __call__(self, belief: Belief, acting: Acting) -> Belief:
        size = len(self._basis)
        if self._built and size > SMALL:
            first, rank = self._built
            if size > OUTGROWN * first or OUTGROWN * belief.rank < rank:
                self.release()
        start, steps = InitialState(self._tangents.model, belief.mean), FIRST_STEPS
        if not len(self._basis):
            self._begin(belief, start)
        with as_breakdown():
            for rounds in range(1, MOST_ROUNDS):
                window, result, (finer, finest) = self._forecast(belief, acting, start, steps)
                allowed = self._allowed(belief, result, window)
                errors = self._errors(belief, window, allowed, CHECKS)
                if self._excess(errors, CHECKS) > 1:
                    if rounds % ROUNDS_PER_OPERATOR == 0:
                        self._enrichment.renew_operator()
                    self._extend(self._errors(belief, window, allowed, SAMPLES), allowed)
                    continue
                excess = max(self._beyond(finer, allowed[0]), self._beyond(finest, allowed[1]))
                if excess <= BETWEEN_GRIDS:
                    self._built = self._built or (len(self._basis), belief.rank)
                    return result
                steps *= 2 ** int(np.ceil(np.log2(excess / BETWEEN_GRIDS) / (SCHEME.order + 1)))
                if steps > MOST_STEPS:
                    break
        raise Breakdown(f"A basis of {len(self._basis)} vectors does not hold the forecast.")

    def _begin(self, belief: Belief, start: InitialState) -> None:
        basis = self._basis
        basis.extend(np.vstack([start.interior.dense(), np.ones(len(belief.mean))]), NEW_DIRECTION)
        if not len(basis):
            raise ValueError(
                "The mesh leaves no unknown once the Dirichlet conditions are applied."
            )

    def _frame_for(self, system: System) -> _Frame:
        basis, A = self._basis, system.dynamics.A
        key = len(basis), system.mass.key, [(c[0], matrix.key) for c, matrix in A.shared]
        if self._frame is None or self._frame.key != key:
            gram, projected = basis.gram(system.mass), basis.stages(A, basis, 1)[0]
            kind: type[Decay] = Decay
            # Eigenmodes would mix the components, whose units may be far apart.
            if basis.metric.components.count == 1 and all(m.symmetric for m in A.matrices):
                kind = ModalDecay
                projected, out = (
                    np.linalg.eigh(projected) if gram is None else linalg.eigh(projected, gram)
                )
                out = out.T
            else:
                out = np.eye(len(basis))
                if gram is not None:
                    out = linalg.solve_triangular(np.linalg.cholesky(gram), out, lower=True)
                    projected = out @ projected @ out.T
            noise = self._tangents.noise.image(system.mass).tested(basis.vectors) @ out.T
            self._frame = _Frame(key, out, kind(projected, noise, basis.labels))
        return self._frame

    def _grid(self, belief: Belief, acting: Acting, steps: int) -> Grid:
        """With nodes at the control's, and at the edges of the data's panels."""
        edges = self._tangents.model.edges(belief.time, acting.end)
        stops = np.union1d(acting.applied.times, [] if edges is None else edges)
        stops = split_at(belief.time, acting.end, stops)
        counts = np.ceil(steps * np.diff(stops) / (acting.end - belief.time) - 1e-6).clip(1)
        numbers = np.append(0, np.cumsum(counts))
        return Grid(np.interp(np.arange(numbers[-1] + 1), numbers, stops), SCHEME)

    def _forecast(
        self, belief: Belief, acting: Acting, start: InitialState, steps: int
    ) -> tuple[_Window, Belief, tuple[Array, Array]]:
        """Also what a coarser grid changes in the mean, and in the unknowns' deviations."""
        tangents, model, basis = self._tangents, self._tangents.model, self._basis
        model.move_to(belief.time, acting.horizon, belief.mean)
        coarse = self._grid(belief, acting, steps)
        grid = coarse.bisected(SCHEME)
        transcription, u = Transcription(model, grid, start), acting.applied.projected(grid)
        system = transcription.equation(transcription.fixed_dynamics).driven_by(u)
        frame, boundary = self._frame_for(system), transcription.boundary_part(u).rows([-1])
        decay = frame.decay

        def tested(tensor: Tensor) -> Array:
            return tensor.tested(basis.vectors) @ frame.out.T

        first, rows = (
            tested(part.image(system.mass)) for part in (start.interior, belief.interior)
        )
        load = tested(system.dynamics.f)[None]
        path = decay.forced(grid, load, first)[0]
        z = basis.field(path @ frame.out)
        pushes = tangents.pushes(belief, transcription, z, u, acting.horizon)
        loads = np.array([tested(push) for push in pushes.loads]).reshape(-1, *path.shape)
        responses = decay.forced(grid, loads, 0 * loads[:, 0])[:, -1]
        # The same loads, projected on the coarser grid.
        halves = Grid(np.array([0.0, 0.5, 1.0]), SCHEME)
        units = Piecewise.on(halves, Tensor.of(model.spaces.number, np.eye(halves.count)))
        merge = units.projected(Grid(halves.times[::2], SCHEME)).dense()
        both = np.vstack([load, loads])
        both = (merge @ both.reshape(len(both), -1, halves.count, len(basis))).reshape(
            len(both), -1, len(basis)
        )
        rough = decay.forced(coarse, both, np.vstack([first, 0 * responses]))[:, -1]
        walks = tangents.walks(grid)
        walked = decay.forced(
            grid, np.einsum("ksp,psw->ksw", walks, loads), np.zeros((len(walks), len(basis)))
        )
        decayed, added = decay.after(rows, grid.length)
        moved = np.vstack([decayed + belief.loadings @ responses, walked[:, -1], added])
        loadings = np.vstack([belief.loadings, walks[:, -1], np.zeros((len(added), len(loads)))])
        mean = (z.rows([-1]) + boundary).dense()[0]
        result = Belief(acting.end, mean, basis.field(moved @ frame.out), loadings, pushes.lifts)
        changes = (rough[:1] - path[-1]), result.unknown_spreads[:, None] * (rough[1:] - responses)
        window = _Window(system, frame, first, rows, path, pushes, loads)
        return window, result, (changes[0] @ frame.out, changes[1] @ frame.out)

    def _squares(self, coordinates: Array) -> Array:
        """The mean square of each component, summed over the rows."""
        basis = self._basis
        return basis.by_component((coordinates**2).sum(axis=0)) / basis.metric.volumes

    def _beyond(self, coordinates: Array, allowed: Array) -> float:
        return float(ratios(np.sqrt(self._squares(coordinates)), allowed).max())

    def _allowed(self, before: Belief, after: Belief, window: _Window) -> Array:
        """The root mean square of each component's error: in the mean, and in the deviations."""
        measure, components = self._measure, self._measure.metric.components
        measure.least = least_spreads(window.system, after.interior)
        squares = self._squares(after.interior.parts[self._basis.vectors])
        spreads, means = measure.sizes(squares, after.mean), np.array([before.mean, after.mean])
        ranges = np.maximum(components.ranges(means), OFFSET_SHARE * components.maxima(abs(means)))
        if components.count > 1:
            z = self._basis.field(window.path @ window.frame.out)
            ranges = np.maximum(ranges, least_sizes(window.system, z, OF_RANGE))
        return np.array([np.maximum(OF_SPREAD * spreads, OF_RANGE * ranges), OF_SPREAD * spreads])

    def _errors(self, belief: Belief, window: _Window, allowed: Array, samples: int) -> Array:
        """In shape (links + 1, 1 + samples, unknowns), in units of what is allowed.

        The first of each are the mean's. The last link is the error at the window's end, and the
        one after it that which the residual in the last instants leaves.
        """
        system, frame, noise = window.system, window.frame, self._tangents.noise
        grid, vectors, random = system.grid, self._basis.vectors, self._random.standard_normal
        # Each link takes the integral over its part of the window.
        cuts = np.linspace(0, len(grid.steps), LINKS + 1).round().astype(int) * SCHEME.size
        links = np.searchsorted(cuts, np.arange(grid.count), side="right") - 1
        sums = np.vstack(
            [
                (links == np.arange(LINKS)[:, None]) * grid.weights,
                np.eye(1, grid.count, grid.count - 1),
            ]
        )
        weights, walks = random((samples, belief.rank)), self._tangents.walks(grid)
        changes = (weights @ belief.loadings)[:, None] + np.tensordot(
            random((samples, len(walks))), walks, 1
        )
        white = random((samples, grid.count, noise.count)) / np.sqrt(grid.weights)[:, None]
        impulses = noise.image(system.mass)
        loads = np.einsum("ksp,psw->ksw", changes, window.loads)
        loads += white @ (impulses.tested(vectors) @ frame.out.T)
        paths = np.vstack(
            [window.path[None], frame.decay.forced(grid, loads, weights @ window.rows)]
        )
        own = system.dynamics.f.tested(vectors) @ frame.out.T
        means = (sums @ paths).transpose(1, 0, 2)
        rates = (sums @ np.vstack([own[None], loads])).transpose(1, 0, 2) - frame.decay.applied(
            means
        )
        rates[0] += np.vstack([window.start, weights @ window.rows])
        count, shape = means[..., 0].size, (*means.shape[:2], len(belief.mean))

        def of_samples(tensor: Tensor, factors: Array) -> Tensor:
            """`factors` has the shape (links + 1, samples, rows of the tensor)."""
            matrix = np.pad(factors, ((0, 0), (1, 0), (0, 0))).reshape(count, tensor.count)
            return tensor.in_time(lambda rows: matrix @ rows, count)

        def of_mean(tensor: Tensor, factors: Array) -> Tensor:
            matrix = np.pad(factors[:, None], ((0, 0), (0, samples), (0, 0)))
            return tensor.in_time(lambda rows: matrix.reshape(count, -1) @ rows, count)

        first = np.eye(LINKS + 1, 1)
        given = of_mean(system.dynamics.f, sums)
        for number, push in enumerate(window.pushes.loads):
            given += of_samples(push, sums[:, None] * changes[..., number])
        held = (
            of_mean(system.initial, first)
            + of_samples(belief.interior, first[:, None] * weights)
            + of_samples(noise, (sums @ white).transpose(1, 0, 2))
            - self._basis.field(rates.reshape(count, -1) @ frame.out)
        )
        states = self._basis.field(means.reshape(count, -1) @ frame.out).dense()
        residuals = given.dense() + system.mass.apply(held.dense())
        for coefficients, matrix in system.dynamics.A.shared:
            residuals -= coefficients[0] * matrix.apply(states)
        errors = self._solved(system, residuals.reshape(shape))
        units = np.where(allowed > 0, allowed, np.finfo(float).tiny ** 0.25)
        return (
            errors
            / units[np.minimum(np.arange(shape[1]), 1)][:, self._basis.metric.components.labels]
        )

    def _solved(self, system: System, residuals: Array) -> Array:
        """The shift need not be exact, so a few factorisations serve all lengths of a window."""
        rate = max(LINKS / system.grid.length, ABOVE_GROWTH * growth_rate(system))
        shift = SHIFT_RATIO ** np.round(np.log(rate) / np.log(SHIFT_RATIO))
        errors = np.empty_like(residuals)
        for link in range(LINKS):
            load = residuals[link] + (system.mass.apply(errors[link - 1]) if link else 0)
            errors[link] = self._enrichment.solver(system, shift).solve_all(shift * load)
        errors[-1] = self._enrichment.solver(system, shift * SHIFT_RATIO).solve_all(residuals[-1])
        return errors

    def _excess(self, errors: Array, samples: int) -> float:
        metric = self._basis.metric
        rows = Tensor.of(metric.matrix.rows, errors[-2:].reshape(-1, errors.shape[-1]))
        squares = (metric.squares(rows) / metric.volumes).reshape(2, 1 + samples, -1).sum(axis=0)
        return float(np.sqrt(max(squares[0].max(), squares[1:].mean(axis=0).max())))

    def _extend(self, errors: Array, allowed: Array) -> None:
        basis, metric = self._basis, self._basis.metric
        errors[:, 1:] /= np.sqrt(SAMPLES)
        rows = Tensor.of(metric.matrix.rows, errors.reshape(-1, errors.shape[-1]))
        weights = metric.scale * metric.matrix.diagonal / metric.traces[metric.components.labels]
        block = leading_directions(rows, np.ones(rows.count), weights, 1e-6, AIM, rows.count)
        if not basis.extend(block, NEW_DIRECTION) or len(basis) > MOST_PER_ROW * self._measure.most:
            raise Breakdown(f"A basis of {len(basis)} vectors does not hold the forecast.")
