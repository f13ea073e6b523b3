"""The paper's estimator as the paper has it: from the mixed system, solved on a mesh."""

import weakref

import numpy as np
from dolfinx import mesh

from mpc_fenicsx.adapt.hats import Hats, sampled_loads
from mpc_fenicsx.adapt.mixed_system import MixedSolution, MixedSystem, SpaceFactors, TimeFactors
from mpc_fenicsx.discretize.prolongation import Prolongation
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.structure import coupling_of
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.rates import growth_rate
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.parallel import Array, anywhere


class MixedEstimator:
    """Computes η_i² = τ_i² ∫ ‖(y_d - y)/α - f_t + A f - A w‖² over interval i.

    It works on the mesh `coarse`, or else on the problem's own, for as long as it `serves`:
    until the equation's coefficients change.
    """

    def __init__(
        self,
        model: Semidiscrete,
        system: System,
        coarse: mesh.Mesh | None,
        factors: Factors,
        settings: Settings,
    ) -> None:
        self._model, self._factors = model, factors
        self._built_from = system.mass, system.typical(system.dynamics.A)
        mass, free = system.mass, system.states.free
        operator = Matrix.combination([(0.0, mass), *system.typical(system.dynamics.A)])
        self._prolongation = P = coarse and Prolongation(coarse, model.spaces, free)
        if P is not None:
            _require_coarser(P)
            mass, operator, free = P.galerkin(mass), P.galerkin(operator), P.free
        self._space = SpaceFactors(mass, operator, free, growth_rate(system))
        in_time = TimeFactors.on_unit_interval(model.comm)
        self._system = MixedSystem(in_time, self._space, factors, settings)
        self._represented: weakref.WeakKeyDictionary[Vectors, Vectors] = weakref.WeakKeyDictionary()

    def serves(self, system: System) -> bool:
        return self._built_from == (system.mass, system.typical(system.dynamics.A))

    def solve(self, system: System, times: Array) -> MixedSolution:
        """`system` is the problem on any grid."""
        return self._solve(system, times, *self._data(system, times))

    def __call__(self, system: System, times: Array) -> Array:
        mass, operator, *_ = self._space
        hats, f, density = self._data(system, times)
        y, w = self._solve(system, times, hats, f, density)
        sampling, grid = hats.sampling, hats.sampling.grid
        source = self._functions(f)
        data = self._functions(density) - source.in_time(hats.derivative, source.count)
        # The data's best line on each interval cancels against the solution, so that is done on
        # the vectors. What the line leaves is orthogonal to the difference.
        nodal = _coupling(system) * y + self._solve_with_mass(operator.apply(w))
        lines = nodal[:-1, None] + grid.scheme.stages[:, None] * np.diff(nodal, axis=0)[:, None]
        fitted = data.in_time(sampling.projected, grid.count).dense()
        difference = Tensor.of(mass.rows, fitted - lines.reshape(fitted.shape))
        rest = data.in_time(lambda rows: hats.deviation(rows, linear=True), data.count)
        squares = grid.integrals(difference.squares(mass)) + sampling.integrals(rest.squares(mass))
        return hats.steps**2 * squares + hats.jump_terms(source.in_time(hats.jumps).squares(mass))

    def _data(self, system: System, times: Array) -> tuple[Hats, Tensor, Tensor]:
        """The loads of f and of y_d/α + A f."""
        hats, f, q = sampled_loads(self._model, system, times)
        if self._prolongation is not None:
            f, q = (load.image(self._prolongation.matrix, transposed=True) for load in (f, q))
        pull = self._functions(f).image(self._space.operator)
        return hats, f, q.scaled(coupling_of(system) or 0.0) + pull

    def _solve(
        self, system: System, times: Array, hats: Hats, f: Tensor, density: Tensor
    ) -> MixedSolution:
        load = density.in_time(lambda rows: hats.load(rows, 0 * rows), len(times))
        load += f.in_time(lambda rows: hats.load(0 * rows, rows), len(times))
        initial = system.initial.dense()
        if self._prolongation is not None:
            initial = self._prolongation.injected(initial)
        return self._system.solve(times, _coupling(system), load.dense(), initial)

    def _solve_with_mass(self, block: Array) -> Array:
        return self._factors.mass_like(self._space.mass, self._space.free).solve_all(block)

    def _functions(self, loads: Tensor) -> Tensor:
        """M⁻¹ loads. The data's vectors are few, and each is solved for once."""
        for vectors in loads.parts:
            if vectors not in self._represented:
                block = self._solve_with_mass(vectors.array)
                self._represented[vectors] = Vectors(loads.layout, block)
        parts = {self._represented[vectors]: rows for vectors, rows in loads.parts.items()}
        return Tensor(loads.layout, loads.count, parts)


def _coupling(system: System) -> float:
    """σ², which is 1/α in the paper."""
    return (coupling_of(system) or 0.0) * system.typical(system.objective.Q)[0][0]


def _require_coarser(prolongation: Prolongation) -> None:
    """If each coarse function is the larger one at some fine node, none can be lost."""
    if anywhere(prolongation.layout.comm, prolongation.free & (prolongation.peaks <= 1 / 2)):
        raise ValueError(
            "coarse is about as fine as the problem's mesh in places, or finer, which estimator="
            '"mixed" does not support. Use a coarser mesh, or leave coarse out.'
        )
