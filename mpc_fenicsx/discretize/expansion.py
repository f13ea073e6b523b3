"""A problem on one time grid as linear dynamics and a quadratic cost."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.fixed_matrices import fixed_terms
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.watch import ByCount, Cached
from mpc_fenicsx.linalg.matrix import Matrix, Terms
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.forms import Parts
from mpc_fenicsx.parallel import Array


@dataclass(frozen=True)
class LinearDynamics:
    """M y_t + A y = B u + f. `M` is None if the mass is constant."""

    A: Operator
    B: Operator
    f: Tensor
    M: Operator | None = None

    def __add__(self, other: "LinearDynamics") -> "LinearDynamics":
        M = self.M + other.M if self.M and other.M else self.M or other.M
        return LinearDynamics(self.A + other.A, self.B + other.B, self.f + other.f, M)

    @property
    def is_constant(self) -> bool:
        """Whether the operators on the state are."""
        return self.M is None and self.A.is_constant

    @property
    def is_staged(self) -> bool:
        """Whether those have matrices that were assembled for one stage."""
        return bool(self.A.local or (self.M and self.M.local))

    @property
    def key(self) -> object:
        """Equal for the same operators."""
        return self.A.key, self.B.key, self.M and self.M.key

    def apply(self, y: Tensor, u: Tensor) -> Tensor:
        return self.A.apply(y) - self.B.apply(u) - self.f

    def through(self, y: Tensor, u: Tensor, rate: Tensor | None, value: Tensor) -> "LinearDynamics":
        """With the f for which M rate + A y - B u - f has this value."""
        f = self.A.apply(y) - self.B.apply(u) - value
        return replace(self, f=f + self.M.apply(rate) if self.M and rate else f)


@dataclass(frozen=True)
class QuadraticCost:
    """y.Q y / 2 + y.S u + u.R u / 2 - q.y - r.u at each stage."""

    Q: Operator
    S: Operator
    R: Operator
    q: Tensor
    r: Tensor

    def __add__(self, other: "QuadraticCost") -> "QuadraticCost":
        return QuadraticCost(
            *(getattr(self, f.name) + getattr(other, f.name) for f in fields(self))
        )

    def gradient(self, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return (
            self.Q.apply(y) + self.S.apply(u) - self.q,
            self.S.apply(y, transposed=True) + self.R.apply(u) - self.r,
        )

    def curvature(self, y: Tensor, u: Tensor) -> Array:
        return y.dot(self.Q.apply(y) + self.S.apply(u).scaled(2.0)) + u.dot(self.R.apply(u))

    def state_part(self, y: Tensor) -> Array:
        return 0.5 * self.Q.squares(y) - y.dot(self.q)

    def control_part(self, y: Tensor, u: Tensor) -> Array:
        part = 0.5 * self.R.squares(u)
        part = part if self.r.is_zero else part - u.dot(self.r)
        return part if self.S.is_zero else part + y.dot(self.S.apply(u))


class FixedTerms:
    """Computes the operators and loads of one form on any grid, from space factors that are
    assembled once.
    """

    def __init__(
        self, discretizer: Discretizer, mass: Cached[Matrix], parts: Parts, is_dynamics: bool
    ) -> None:
        self._spaces = discretizer.spaces
        self._matrices: dict[str, list[tuple[tuple[int, ...], Cached[Terms]]]] = {}
        self._loads: dict[str, Cached[Series]] = {}
        for variables in ("", "y", "u") if is_dynamics else ("", "y", "u", "yy", "yu", "uu"):
            terms = parts.by_degree.get((variables.count("y"), variables.count("u")), [])
            if len(variables) + is_dynamics < 2:
                sign = -1.0 if variables or is_dynamics else 1.0
                self._loads[variables] = discretizer.load(terms, variables, sign, is_dynamics)
                continue
            self._matrices[variables] = []
            for term in terms:
                discretizer.clock.register_product(term.signals)
                cached = fixed_terms(discretizer, mass, term.form, variables, is_dynamics)
                if cached is not None:
                    self._matrices[variables].append((term.signals, cached))
        self._constant: dict[str, ByCount[Operator]] = {
            variables: ByCount(discretizer.watch)
            for variables, terms in self._matrices.items()
            if not any(signals for signals, _ in terms)
        }

    @property
    def has_constant_operators(self) -> bool:
        return len(self._constant) == len(self._matrices)

    def cached_values(self) -> list[Cached[Any]]:
        matrices = [matrix for terms in self._matrices.values() for _, matrix in terms]
        return [*self._loads.values(), *matrices]

    def matrices(self, variables: str) -> list[Matrix]:
        """Those of one operator, whatever their signals."""
        return [matrix for _, cached in self._matrices[variables] for c, matrix in cached() if c]

    def load(self, variable: str) -> Series:
        return self._loads[variable]()

    def loads(self) -> list[Series]:
        return [load() for load in self._loads.values()]

    def dynamics(self, sampling: Sampling) -> LinearDynamics:
        A, B = self._running("y", "yy", sampling), self._running("u", "yu", sampling, -1.0)
        return LinearDynamics(A, B, sampling.load(self.load("")))

    def cost(self, sampling: Sampling) -> QuadraticCost:
        Q, S, R = [self._running(pair, pair, sampling) for pair in ("yy", "yu", "uu")]
        return QuadraticCost(Q, S, R, sampling.load(self.load("y")), sampling.load(self.load("u")))

    def terminal_cost(self, sampling: Sampling) -> QuadraticCost:
        """As a running cost at the last stage, which lies at the horizon's end."""
        factors = final_factors(sampling)
        Q, S, R = (
            self._operator(pair, pair, sampling, factors, True) for pair in ("yy", "yu", "uu")
        )
        q, r = (sampling.at_stages(self.load(variable)).scaled(factors) for variable in "yu")
        return QuadraticCost(Q, S, R, q, r)

    def _running(
        self, variables: str, shape: str, sampling: Sampling, sign: float = 1.0
    ) -> Operator:
        def compute() -> Operator:
            return self._operator(variables, shape, sampling, sign)

        kept = self._constant.get(variables)
        return compute() if kept is None else kept(sampling.grid.count, compute)

    def _operator(
        self,
        variables: str,
        shape: str,
        sampling: Sampling,
        factors: Array | float,
        pointwise: bool = False,
    ) -> Operator:
        terms = tuple(
            (multiple * factors * sampling.coefficient(signals, pointwise), matrix)
            for signals, cached in self._matrices[variables]
            for multiple, matrix in cached()
        )
        rows, columns = self._spaces.layouts(shape)
        return Operator(rows, columns) + Operator(rows, columns, terms)


def final_factors(sampling: Sampling) -> Array:
    factors = np.zeros(sampling.grid.count)
    factors[-1] = 1 / sampling.grid.weights[-1]
    return factors
