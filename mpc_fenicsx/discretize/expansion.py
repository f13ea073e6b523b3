"""A problem on one time grid as linear dynamics and a quadratic cost."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.fixed_matrices import fixed_terms
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.discretize.watch import Cached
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
        return y.dot(self.Q.apply(y).scaled(0.5) - self.q)

    def control_part(self, y: Tensor, u: Tensor) -> Array:
        return u.dot(self.R.apply(u).scaled(0.5) - self.r) + y.dot(self.S.apply(u))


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
        self._operators: dict[str, tuple[object, Operator]] = {}  # Those that are constant in time.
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

    @property
    def has_constant_operators(self) -> bool:
        return not any(signals for terms in self._matrices.values() for signals, _ in terms)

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
        ones = np.ones(sampling.grid.count)
        return LinearDynamics(
            self._operator("y", "yy", sampling, ones),
            self._operator("u", "yu", sampling, -ones),
            sampling.load(self.load("")),
        )

    def cost(self, sampling: Sampling) -> QuadraticCost:
        ones = np.ones(sampling.grid.count)
        Q, S, R = (self._operator(pair, pair, sampling, ones) for pair in ("yy", "yu", "uu"))
        return QuadraticCost(Q, S, R, sampling.load(self.load("y")), sampling.load(self.load("u")))

    def terminal_cost(self, sampling: Sampling) -> QuadraticCost:
        """As a running cost at the last stage, which lies at the horizon's end."""
        factors = final_factors(sampling)
        Q, S, R = (
            self._operator(pair, pair, sampling, factors, True) for pair in ("yy", "yu", "uu")
        )
        q, r = (sampling.at_stages(self.load(variable)).scaled(factors) for variable in "yu")
        return QuadraticCost(Q, S, R, q, r)

    def _operator(
        self,
        variables: str,
        shape: str,
        sampling: Sampling,
        factors: Array,
        pointwise: bool = False,
    ) -> Operator:
        given = [
            (signals, *term) for signals, cached in self._matrices[variables] for term in cached()
        ]
        key = sampling.grid.count, float(factors[0]), given
        if not pointwise and variables in self._operators and self._operators[variables][0] == key:
            return self._operators[variables][1]
        terms = tuple(
            (multiple * factors * sampling.coefficient(signals, pointwise), matrix)
            for signals, multiple, matrix in given
        )
        rows, columns = self._spaces.layouts(shape)
        operator = Operator(rows, columns) + Operator(rows, columns, terms)
        if not any(signals for signals, _, _ in given):
            self._operators[variables] = key, operator
        return operator


def final_factors(sampling: Sampling) -> Array:
    factors = np.zeros(sampling.grid.count)
    factors[-1] = 1 / sampling.grid.weights[-1]
    return factors
