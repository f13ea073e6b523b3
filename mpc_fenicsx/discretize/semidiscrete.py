"""A problem discretised in space. It is built once, and shared by all who solve the problem."""

import itertools
import weakref

import numpy as np
import ufl

from mpc_fenicsx import compat
from mpc_fenicsx.discretize.assembly import Interpolator
from mpc_fenicsx.discretize.expansion import FixedTerms
from mpc_fenicsx.discretize.lifting import Lifting
from mpc_fenicsx.discretize.remainder import Remainder
from mpc_fenicsx.discretize.sampled_bounds import Band
from mpc_fenicsx.discretize.sampling import Sampling, data_edges
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.system import Metric
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Operator
from mpc_fenicsx.model.diffusion import diffusion_range, gradient_terms
from mpc_fenicsx.model.expressions import Expr
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.parallel import Array, anywhere, largest
from mpc_fenicsx.timegrid.schemes import Grid

_MODELS: "weakref.WeakKeyDictionary[Problem, Model]" = weakref.WeakKeyDictionary()


_built = itertools.count()


def model_of(problem: Problem) -> "Model":
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but got {type(problem).__name__}.")
    if problem not in _MODELS:
        if next(_built) % 32 == 31:
            compat.collect_forms()
        _MODELS[problem] = Model(problem)
    return _MODELS[problem]


class Model:
    def __init__(self, problem: Problem) -> None:
        self.spaces = spaces = Spaces(problem)
        self.comm, self.timeline, forms = spaces.comm, spaces.timeline, spaces.forms
        self.dynamics = FixedTerms(spaces, forms.dynamics, is_dynamics=True)
        self.cost = FixedTerms(spaces, forms.cost, is_dynamics=False)
        self.terminal = (
            None
            if problem.terminal_cost is None
            else FixedTerms(spaces, forms.terminal, is_dynamics=False)
        )
        self.tracking = forms.tracking and FixedTerms(spaces, forms.tracking, is_dynamics=False)
        self.remainder = Remainder(spaces)
        self.is_nonlinear = (
            forms.dynamics.nonlinear or forms.cost.nonlinear or forms.terminal.nonlinear
        )
        self.lifting = Lifting(spaces, problem.bcs)
        self.control_band = self.state_band = None
        if problem.control_bounds is not None:
            self.control_band = Band(
                "control_bounds",
                spaces,
                problem.control_bounds,
                spaces.control,
                problem.control_space,
            )
        if problem.state_bounds is not None:
            self.state_band = Band(
                "state_bounds", spaces, problem.state_bounds, spaces.state, problem.space
            )
        self._initial = Interpolator.of(problem.initial, spaces.state, problem.space)
        self._symbols = problem.state, problem.control, problem.time
        self._diffusion = gradient_terms(problem.dynamics, problem.state)
        self._states: Metric | None = None
        self._controls: Metric | None = None
        self._checked = False
        self.version = 0  # Counts the user's changes.
        self.timeline.seal()

    def prepare(self, start: float, horizon: float) -> None:
        """Take up whatever the user has changed, and turn to the times that come next."""
        self.timeline.focus(start, horizon)
        self.spaces.watch.sources_of(self.timeline.clock.new_signals())
        if self.spaces.watch.look() or not self._checked:
            self._checked, self.version = False, self.version + 1
            self.timeline.reset()
            self._controls = None
            self._require_forward_diffusion(start)
            self._checked = True

    def initial_state(self) -> Array:
        values = self._initial()
        if anywhere(self.comm, ~np.isfinite(values)):
            raise ValueError("initial is not finite everywhere.")
        return values

    def source(self, density: Expr) -> Cached[Series]:
        """The load of a further source term."""
        forms = self.spaces.forms
        parts = forms.sort(ufl.inner(density, ufl.TestFunction(forms.space)) * ufl.dx, highest=1)
        return self.spaces.load(parts.by_degree.get((0, 0), []), "", 1.0, tested=True)

    def data(self) -> list[Series]:
        return [*self.dynamics.loads(), *self.cost.loads(), self.lifting.values()]

    def sampling(self, grid: Grid) -> Sampling:
        return Sampling(grid, self.timeline, self.data())

    def edges(self, start: float, end: float, more: list[Series]) -> Array | None:
        return data_edges(self.timeline, self.data() + more, start, end)

    @property
    def states(self) -> Metric:
        if self._states is None or self._states.matrix is not self.spaces.mass():
            self._states = Metric(self.spaces.mass(), 1.0, self.lifting.free)
        return self._states

    def controls(self, R: Operator, B: Operator, weights: Array) -> Metric:
        """The mean of R when it is first seen. Where it vanishes, there is no control."""
        if self._controls is None:
            terms = R.averaged(weights / weights.sum())
            diagonal = sum((c * matrix.diagonal for c, matrix in terms), np.zeros(R.rows.size))
            free = diagonal > (
                0 if self.spaces.has_actuators else 1e-14 * largest(self.comm, diagonal)
            )
            if (
                not anywhere(self.comm, free)
                or anywhere(self.comm, diagonal < 0)
                or self._acts_outside(B, weights, free)
            ):
                raise ValueError(
                    "cost does not penalise the control wherever it acts. It needs a term such "
                    "as alpha / 2 * u**2 with alpha > 0, for each actuator or over the whole "
                    "region of control."
                )
            single = len(terms) == 1 and terms[0][0] > 0
            scale, matrix = terms[0] if single else (1.0, Matrix.combination(terms))
            self._controls = Metric(matrix, scale, free)
        return self._controls

    def _acts_outside(self, B: Operator, weights: Array, free: Array) -> bool:
        if self.spaces.has_actuators:
            return anywhere(self.comm, ~free)
        noise = self.spaces.state.noise(2) * self.lifting.free
        effects = [
            np.abs(matrix.apply(noise, transposed=True)[0]) for _, matrix in B.averaged(weights)
        ]
        return any(
            largest(self.comm, effect[~free]) > 1e-6 * largest(self.comm, effect)
            for effect in effects
        )

    def _require_forward_diffusion(self, time: float) -> None:
        values = diffusion_range(self._diffusion, self._symbols, time, self.timeline.points)
        if anywhere(self.comm, values < 0) and not anywhere(self.comm, ~(values <= 0)):
            raise ValueError(
                "dynamics has a negative diffusion coefficient (nu < 0), so the equation is ill "
                "posed. Its sign follows (y_t, v) + dynamics = 0: "
                "write + nu * inner(grad(y), grad(v))."
            )

    def close(self) -> None:
        self.lifting.projector.close()
