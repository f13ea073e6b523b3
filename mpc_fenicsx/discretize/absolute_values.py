"""Absolute values of actuators in the cost, as rows with a price."""

import numpy as np
import ufl

from mpc_fenicsx.discretize.assembly import Assembler, unit_values
from mpc_fenicsx.discretize.discretizer import Discretizer, Piece
from mpc_fenicsx.discretize.moments import Moments
from mpc_fenicsx.discretize.quantities import affine_parts, watch_data
from mpc_fenicsx.discretize.rows import Entries, Rows
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.model.actuator_terms import AbsoluteTerms
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.separation import Kind


class AbsoluteValues:
    """Computes the rows of a cost's terms w |a · u + b|. "dg1" takes the trapezoidal rule."""

    def __init__(self, terms: AbsoluteTerms, discretizer: Discretizer, problem: Problem) -> None:
        self._arguments, self._actuators = terms.arguments, discretizer.spaces.actuators
        for argument in terms.arguments:
            watch_data(discretizer, argument, problem)
        discretizer.watch.ignore([terms.selector])
        parts = discretizer.splitter.sort(terms.weights, highest=2).by_degree[0, 0]

        def piece(signals: tuple[int, ...], moving: bool, form: ufl.Form) -> Piece:
            assembler = Assembler(form, (), [])
            assembler.compile()
            return Kind(signals, moving), lambda: np.array(
                [assembler.number() for _ in unit_values(terms.selector)]
            )

        self.weights = discretizer.series(
            Layout.local(len(terms.arguments)),
            [piece(*part) for part in parts],
            discretizer.watch.inputs_of([terms.weights]),
        )

    def rows(self, sampling: Sampling) -> Rows:
        grid, moments, count = sampling.grid, Moments.at_ends(sampling), len(self._arguments)
        weights = sampling.at_points(self.weights()).dense()
        if weights.min() < 0:
            time = sampling.times[weights.min(axis=1).argmin()]
            raise ValueError(
                f"cost is not convex: an abs() of the actuators has a weight < 0 at t = {time:.6g}."
            )
        moments_of = grid.weights[:, None] * sampling.projected(weights)
        prices = np.maximum(grid.each_interval(grid.scheme.from_ends.T, moments_of), 0)
        kinks, entries = np.zeros((grid.count, count)), []
        for number, argument in enumerate(self._arguments):
            gradients, offsets = affine_parts(
                argument, moments.times, np.zeros((grid.count, self._actuators))
            )
            kinks[:, number] = -offsets
            entries.append(Entries.at(moments.points, gradients, count * moments.rows + number))
        return Rows(
            "abs", grid.end_times, grid.spans, kinks, kinks, Entries.joined(entries), prices=prices
        )
