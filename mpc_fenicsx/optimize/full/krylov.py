"""The full-space solver: PETSc's FGMRES on the optimality system, which is never assembled."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.fgmres import Fgmres
from mpc_fenicsx.linalg.ksp import EXACT_RTOL
from mpc_fenicsx.linalg.matrix import Terms
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.idle import driven_components, without_idle
from mpc_fenicsx.optimize.common.scales import ROUND_OFF, Scales, Sizes, ratios
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.full import minres, monolithic, preconditioners
from mpc_fenicsx.optimize.full.penalty import Penalty
from mpc_fenicsx.parallel import Array, total

# Iterations for one preconditioner: the last resort, one with another to follow, and the least
# that any gets. The matching preconditioner needs about 20 where it suits.
MOST_ITERATIONS, PATIENCE, LEAST_PATIENCE = 2000, 150, 60
ACTIVE_SET_ITERATIONS = 30  # About what the sweeps need around an active set.
OUTDATED = 12  # A sweep with the present operator gains a digit in each iteration.
REFINEMENTS = 30  # An exact factor needs iterations only to mend its round-off.
REWEIGHTINGS = 8  # The weights depend on the solution. They settle in two or three rounds.
RESIDUAL_MARGIN = 0.7  # Below rtol, since new weights change the residual a little.
PENALTY_NOISE = 0.1 * ROUND_OFF  # A penalty's force is one product, and so rounded less.
SENSITIVITY_RTOL = 1e-3  # Sensitivities only weigh error indicators.

Preconditioner = Callable[[Fields], Fields]


class KrylovSolver:
    """Solves an optimality system on the whole mesh, by FGMRES.

    It tries the matching preconditioner with ever more damping, and then a factorisation.
    """

    def __init__(self, settings: Settings, factors: Factors) -> None:
        self._settings, self._factors = settings, factors
        self._sweeps_failed = self._minres_failed = False
        self._pressed: minres.PressedSolver | None = None
        self._earlier: tuple[Metric, Terms] | None = None  # Of a nonlinear state equation.
        self._exact: monolithic.Monolithic | None = None
        self._local: tuple[object, preconditioners.Local] | None = None

    def solve(
        self,
        system: System,
        rtol: float,
        guess: Fields | None = None,
        penalty: Penalty | None = None,
        least: Sizes | None = None,
        reduction: float = 0.0,
    ) -> Solution:
        """Ignores the system's bounds; `penalty` stands in for them.

        The scales of the residuals are at `least` these. `reduction` is that of `WarmStart`.
        """
        penalty = penalty or Penalty()
        isotropic = system.isotropy is not None and penalty.is_zero
        unknowns = "y" if system.cost is None else "yp" if isotropic else "yup"
        run = _Run(system, penalty, unknowns, rtol, self._settings, guess, least, reduction)
        can_factorise = system.cost is not None and monolithic.is_affordable(system)
        patience = monolithic.cost_in_sweeps(system) if can_factorise else PATIENCE
        factorise = not isotropic and self.prefers_factors(system, penalty)
        dampings = [] if factorise else preconditioners.dampings(system)
        if system.cost is None and system.dynamics.A.local and system.pivots:
            self._by_an_earlier_operator(system, run)
        for damping in () if run.converged else dampings:
            is_last = damping == dampings[-1]
            most = (
                MOST_ITERATIONS if is_last and not can_factorise else max(patience, LEAST_PATIENCE)
            )
            try:
                sweeps = self._sweeps(system, unknowns, damping, penalty)
                run.iterate(sweeps, most, afresh=damping != dampings[0])
            except SolverError:
                if is_last:
                    raise
            if run.converged:
                break
        self._sweeps_failed |= run.iterations > PATIENCE and not penalty.is_zero
        if not run.converged and can_factorise:
            self._sweeps_failed |= not factorise
            run.iterate(self.factors(system, penalty), REFINEMENTS, afresh=True)
        if not run.converged:
            raise SolverError(
                f"The full-space solver reached a residual of {run.residual:.2g}, not {rtol:.2g}, "
                f"in {run.iterations} iterations on [{system.grid.times[0]:.6g}, "
                f"{system.grid.times[-1]:.6g}]. {_advice(system, penalty, can_factorise)}"
                f"{self._settings.petsc.advice}"
            )

        def sensitivity(q: Tensor, r: Tensor) -> Fields:
            return self.solve(system.with_data(q=q, r=r), SENSITIVITY_RTOL, penalty=penalty).fields

        return Solution(
            run.fields, sensitivity, "full", residual=run.residual, iterations=run.iterations
        )

    def _by_an_earlier_operator(self, system: System, run: "_Run") -> None:
        """A factorisation that pivots costs as much as some ten iterations, so it is kept."""
        A, ones = system.dynamics.A, np.ones(system.grid.count)
        if self._earlier is None or self._earlier[0] is not system.states:
            self._earlier = system.states, system.typical(replace(A, shared=()))
            self._factors.nearby.renew()
        kept = replace(
            A, shared=(*A.shared, *((c * ones, m) for c, m in self._earlier[1])), local=()
        )
        earlier = replace(system, dynamics=replace(system.dynamics, A=kept))
        with suppress(SolverError):
            run.iterate(preconditioners.Forward(earlier, self._factors), 2 * OUTDATED)
        if run.iterations > OUTDATED or not run.converged:
            self._earlier = None

    def prefers_factors(self, system: System, penalty: Penalty) -> bool:
        """The sweeps know nothing of a row that reads the state."""
        if system.cost is None or not monolithic.is_affordable(system):
            return False
        is_cheap = monolithic.cost_in_sweeps(system) < ACTIVE_SET_ITERATIONS
        is_hard = penalty.rows is not None and penalty.rows.reads_state
        return self._sweeps_failed or is_hard or (is_cheap and not penalty.is_zero)

    def step(
        self, system: System, residuals: Fields, penalty: Penalty, rtol: float
    ) -> tuple[Fields, int] | None:
        """By MINRES, with its iterations; None if that does not suit, or is not needed.

        It factorises each interval for each penalty. The sweeps share their factors, but do not
        cope with springs on the state, or with a small cost of the control.
        """
        is_cheap = monolithic.cost_in_sweeps(system) < ACTIVE_SET_ITERATIONS
        is_needed = penalty.state is not None or self._sweeps_failed
        if self._minres_failed or not (is_needed and minres.suits(system, penalty)):
            return None
        if is_cheap and monolithic.is_affordable(system):
            return None
        if self._pressed is None or self._pressed.penalty is not penalty:
            self.close()
            self._pressed = minres.PressedSolver(system, penalty, self._settings)
        try:
            return self._pressed.solve(residuals, rtol)
        except SolverError:
            self._minres_failed = True
        return None

    def factors(self, system: System, penalty: Penalty) -> monolithic.Monolithic:
        if self._exact is None or not self._exact.serves(system):
            self.close()
            self._exact = monolithic.Monolithic(system)
        self._exact.factorise(penalty)
        return self._exact

    def _sweeps(
        self, system: System, unknowns: str, damping: float, penalty: Penalty
    ) -> Preconditioner:
        if unknowns == "y":
            return preconditioners.Forward(system, self._factors)
        if unknowns == "yp":
            return preconditioners.Isotropic(system, self._factors, damping)
        dynamics, cost = system.dynamics, system.objective
        operators = dynamics.key, system.mass.key, cost.Q.key, cost.R.key
        key = system.grid, system.held, operators, None if penalty.is_zero else penalty, damping
        if self._local is None or self._local[0] != key:
            self._local = key, preconditioners.Local(system, self._factors, damping, penalty)
        return self._local[1]

    def close(self) -> None:
        for solver in (self._exact, self._pressed):
            if solver is not None:
                solver.close()
        self._exact = self._pressed = self._local = None


def _advice(system: System, penalty: Penalty, was_factorised: bool) -> str:
    if was_factorised:
        return "It is nearly singular on this grid: try more nodes, or a larger rtol."
    if penalty.is_zero:
        return "Try a larger rtol or more nodes."
    return (
        "Its bounds need a factorisation, for which it is too large. Use a coarser mesh or fewer "
        f"nodes{'' if system.has_actuators else ', or actuators in place of the field'}."
    )


class _Run:
    """One solve. Residuals are weighted so that their Euclidean norm is the relative residual."""

    def __init__(
        self,
        system: System,
        penalty: Penalty,
        unknowns: str,
        rtol: float,
        settings: Settings,
        guess: Fields | None,
        least: Sizes | None,
        reduction: float,
    ) -> None:
        self._least, self._reduction, self._goal = least, reduction, rtol
        self._system, self._penalty, self._unknowns = system, penalty, unknowns
        self._homogeneous, self._zeros = system.with_data(), system.zeros()
        self._rtol, self._comm = rtol, system.mass.comm
        self._method = Fgmres(self._comm, settings.petsc, "spacetime_", settings.memory_budget)
        self._metrics = {"y": system.states, "u": system.controls, "p": system.states}
        self._splits = np.cumsum(
            [system.grid.count * len(self._metrics[name].free) for name in unknowns]
        )
        self.iterations, self.residual = 0, np.inf
        self._driven = driven_components(system, penalty.pressed(system))
        self.fields = (
            self._zeros
            if guess is None
            else self._unpack(self._pack(guess, masked=True), complete=True)
        )

    @property
    def converged(self) -> bool:
        return self.residual <= self._goal

    def iterate(self, precondition: Preconditioner, most: int, afresh: bool = False) -> None:
        system, limit = self._system, self.iterations + most
        data = system.residuals(self._zeros)
        if not any(
            self._metrics[name].dual_norms(getattr(data, name), system.grid.weights).any()
            for name in self._unknowns
        ):
            self.fields, self.residual = self._zeros, 0.0
            return
        if afresh or self.fields.y.is_zero:
            self.fields = self._unpack(
                -self._pack(precondition(self._unpack(self._pack(data, masked=True)))),
                complete=True,
            )
            self.iterations += 1
        for _ in range(REWEIGHTINGS):
            residuals = self._residuals(system, self.fields)
            weights = self._weights(residuals)
            right_side = -weights * self._pack(residuals)
            self.residual = float(
                np.sqrt(total(self._comm, np.array([right_side @ right_side]))[0])
            )
            if self._reduction:  # A residual above one shows that the scales are not known yet.
                wanted, self._reduction = self._reduction * min(self.residual, 1.0), 0.0
                self._goal = max(self._rtol, wanted)
            if self.converged or self.iterations >= limit or not np.isfinite(self.residual):
                return
            update = self._fgmres(precondition, weights, right_side, limit - self.iterations)
            self.fields = self._unpack(self._pack(self.fields) + update, complete=True)

    def _residuals(self, system: System, fields: Fields) -> Fields:
        return system.residuals(fields, self._penalty.forces(system.grid, fields))

    def _weights(self, residuals: Fields) -> Array:
        system, grid = self._system, self._system.grid
        found = Scales(system, self.fields, self._rtol)
        sizes = found.of_residuals._asdict()
        if not self._penalty.is_zero:
            for equation, forces in zip("pu", self._penalty.terms(grid, self.fields), strict=True):
                noise = self._metrics[equation].dual_norms(forces, grid.weights)
                sizes[equation] = sizes[equation] + PENALTY_NOISE / self._rtol * noise
        blocks = []
        for name in self._unknowns:
            metric, scales = (
                self._metrics[name],
                np.maximum(sizes[name], getattr(self._least, name, 0.0)),
            )
            if not scales.all():  # A component that is still zero is wholly wrong, or right.
                errors = metric.dual_norms(getattr(residuals, name), grid.weights)
                scales = np.where(scales > 0, scales, errors)
            factors = ratios(np.ones(len(scales)), scales, unscaled=0.0)[metric.components.labels]
            if name != "u" and found.discounts is not None:
                factors = factors * found.discounts
            blocks.append(
                np.outer(np.sqrt(grid.weights), np.sqrt(metric.dual_weights) * factors).ravel()
            )
        return np.concatenate(blocks)

    def _pack(self, fields: Fields, masked: bool = False) -> Array:
        blocks = [getattr(fields, name).dense() for name in self._unknowns]
        if masked:
            blocks = [
                (self._system.hold(block) if name == "u" else block) * self._metrics[name].free
                for name, block in zip(self._unknowns, blocks, strict=True)
            ]
        return np.concatenate([block.ravel() for block in blocks])

    def _unpack(self, vector: Array, complete: bool = False) -> Fields:
        """With `complete`, an eliminated control is recovered from the adjoint."""
        found = {}
        for name, part in zip(self._unknowns, np.split(vector, self._splits[:-1]), strict=True):
            layout = self._metrics[name].matrix.rows
            found[name] = Tensor.of(layout, part.reshape(self._system.grid.count, layout.size))
        isotropy = self._system.isotropy
        if complete and self._unknowns == "yp" and isotropy is not None:
            found["u"] = found["p"].scaled(-isotropy.gain / isotropy.penalty)
        fields = self._zeros._replace(**found)
        return without_idle(fields, self._driven) if complete else fields

    def _fgmres(
        self, precondition: Preconditioner, weights: Array, right_side: Array, most: int
    ) -> Array:
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)

        def multiply(x: Array) -> Array:
            fields = self._unpack(x, complete=True)
            return weights * self._pack(self._residuals(self._homogeneous, fields))

        stopping = {
            "ksp_atol": RESIDUAL_MARGIN * self._goal,
            "ksp_rtol": EXACT_RTOL,
            "ksp_max_it": most,
        }
        found = self._method.solve(
            multiply,
            lambda r: self._pack(precondition(self._unpack(inverse * r))),
            right_side,
            stopping,
        )
        self.iterations += found.iterations
        return found.vector
