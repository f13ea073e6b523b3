"""The optimum of a problem on a given grid: checked, or sketched for the estimator."""

from dataclasses import replace

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.optimize.linear import SKETCH_RTOL, LinearSolver
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.nonlinear.sqp import optimize


class Optimizer:
    """Each solve starts from the one before."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.linear = settings, LinearSolver(settings)
        self.latest: Optimum | None = None

    def solve(self, transcription: Transcription, rtol: float | None = None) -> Optimum:
        self.latest = optimize(
            transcription, self.linear.solve, rtol or self.settings.rtol, self.latest
        )
        return self.latest

    def sketch(self, transcription: Transcription) -> Optimum:
        def solve(system: System, _: float, guess: Fields | None, memory: object) -> Solution:
            return self.linear.sketch(system, guess, memory)

        self.latest = optimize(transcription, solve, SKETCH_RTOL, self.latest)
        return self.latest

    def adjoint(self, optimum: Optimum) -> Tensor:
        """The adjoint, solved for in the full space if the subspace left it rough."""
        solution, system = optimum.solution, optimum.system
        if not solution.rough_adjoint:
            return solution.fields.p
        load = system.objective.gradient(*solution.fields[:2])[0]
        if solution.forces is not None:
            load += solution.forces[0]
        # With no control and no tracking, the optimality system is the adjoint equation alone.
        empty = system.with_data(q=load.scaled(-1.0))
        cost = replace(
            empty.objective, Q=empty.objective.Q.nothing(), S=empty.objective.S.nothing()
        )
        dynamics = replace(empty.dynamics, B=empty.dynamics.B.nothing())
        try:
            return self.linear.krylov.solve(
                replace(empty, cost=cost, dynamics=dynamics), self.settings.rtol
            ).fields.p
        finally:
            self.linear.krylov.close()
            self.linear.factors.close()

    def close(self) -> None:
        self.linear.close()
        self.latest = None
