"""Where cheap solutions are found: in a space learned from accurate ones, or on a coarse mesh."""

from dolfinx import mesh

from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.reduced.coarse import CoarseBasis
from mpc_fenicsx.optimize.reduced.pod import PodSpace
from mpc_fenicsx.optimize.reduced.space import ReducedSpace

SMALL_RANK = 64  # Up to here a solve in the recycled basis costs less than upkeep of another.
# The projection error of the learned space: enough to rank intervals, and within this share of
# a tolerance that is to be checked.
ACCURACY, SHARE_OF_TOL = 1e-3, 0.3


class LearnedSpace:
    """The solver's recycled space while that is small, and from then on a POD of its solutions."""

    def __init__(self, linear: LinearSolver, factors: Factors, tol: float | None) -> None:
        self._subspace, self._rtol, self._factors = linear.subspace, linear.settings.rtol, factors
        self._accuracy = min(ACCURACY, SHARE_OF_TOL * (tol or 1.0))
        self._pod: PodSpace | None = None

    @property
    def is_the_solvers(self) -> bool:
        return self._pod is None

    def is_ready(self, metric: Metric) -> bool:
        """Whether it holds a solution yet."""
        return (self._pod.space if self._pod else self._subspace).serves(metric)

    def around(self, transcription: Transcription, for_modes: bool) -> ReducedSpace:
        """The space, with the initial state in it."""
        initial, grid = transcription.start.interior, transcription.grid
        if self._pod is None:
            return self._subspace.space_with(transcription.model.states, initial, grid, self._rtol)
        self._pod.add_initial_state(initial, grid)
        return self._pod.space

    def learn(self, optimum: Optimum) -> float:
        """Returns how much of the optimum the space lacked. Afterwards it holds it."""
        system, solution = optimum.system, optimum.solution
        is_small = 0 < self._subspace.rank <= SMALL_RANK
        if self._pod is None and solution.method == "subspace" and is_small:
            return solution.first_residual
        if self._pod is None or not self._pod.space.serves(system.states):
            self._pod = PodSpace(system.states, self._factors, self._accuracy)
        return self._pod.add_solution(system, solution)

    def release(self) -> None:
        if self._pod is not None:
            self._pod.space.release()


class MeshSpace:
    """The span of a coarse mesh of the user's. It is fixed, and so learns nothing."""

    is_the_solvers = False

    def __init__(self, coarse: mesh.Mesh, factors: Factors) -> None:
        self._mesh, self._factors = coarse, factors
        self._spaces: dict[bool, ReducedSpace] = {}  # With the offsets, and without.

    def is_ready(self, metric: Metric) -> bool:
        return True

    def around(self, transcription: Transcription, for_modes: bool) -> ReducedSpace:
        """The paper's estimators take the mesh's own modes. Solutions need the offsets too."""
        model = transcription.model
        algebraic = model.states.algebraic
        if algebraic is not None and (algebraic.multipliers | algebraic.floating).any():
            raise ValueError(
                "coarse is not supported for a state with a multiplier, such as a pressure, or "
                "with a component whose level is free. Leave it out."
            )
        is_lifted = not for_modes and not (
            transcription.lift.is_zero and transcription.gain is None
        )
        if is_lifted not in self._spaces or not self._spaces[is_lifted].serves(model.states):
            offsets = model.states.ones.array[: None if is_lifted else 0].copy()
            for offset in offsets:
                offset -= model.lifting.projector.lift(offset)
            basis = CoarseBasis(self._mesh, model.spaces, model.states, offsets)
            self._spaces[is_lifted] = ReducedSpace(basis, self._factors)
        return self._spaces[is_lifted]

    def learn(self, optimum: Optimum) -> float:
        return 0.0

    def release(self) -> None:
        for space in self._spaces.values():
            space.release()


CoarseSpace = LearnedSpace | MeshSpace
