"""What spares a pass over the mesh gives the same as that pass."""

import numpy as np
import pytest
from cases import box, heaters, unstable, values
from dolfinx import fem

import mpc_fenicsx as mpc
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.sketch import MARGIN, Sketch
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors


@pytest.fixture(scope="module")
def space():
    return fem.functionspace(box(1, 20_000), ("Lagrange", 1))


def test_a_sketch_keeps_the_norms_of_smooth_rough_and_spiky_vectors(space):
    layout, random = Layout.of_space(space), np.random.default_rng(0)
    x, weights = np.linspace(0, 1, layout.size), random.uniform(0.1, 10, layout.size)
    spikes = np.zeros((100, layout.size))
    for row in spikes:
        row[random.choice(layout.size, 30, replace=False)] = 1
    block = np.vstack([np.cos(np.outer(range(50), x)), random.normal(size=(50, len(x))), spikes])
    shares = np.linalg.norm(Sketch(layout, weights).of(block), axis=1) / np.sqrt(block**2 @ weights)
    assert 1 / MARGIN < shares.min() < shares.max() < MARGIN


def test_screening_for_bounds_leaves_out_only_entries_that_stay_within_them(space):
    layout, random = Layout.of_space(space), np.random.default_rng(0)
    shapes = np.cos(np.pi * np.outer(range(40), np.linspace(0, 1, layout.size)))
    factors = random.normal(size=(40, 40)) * 0.3 ** np.arange(40)
    tensor, exact = Tensor.spanned(Vectors(layout, shapes), factors), factors @ shapes
    lower, upper = np.quantile(exact.min(axis=0), 0.01), np.quantile(exact.max(axis=0), 0.99)
    is_seen = np.zeros(layout.size, dtype=bool)
    for entries, slab in tensor.slabs_beyond(*np.outer([lower, upper], np.ones(layout.size))):
        is_seen[entries] = True
        assert np.allclose(slab, exact[:, entries], rtol=0, atol=1e-12)
    assert is_seen[((exact < lower) | (exact > upper)).any(axis=0)].all()
    assert is_seen.mean() < 0.2


@pytest.mark.parametrize("is_limited", [False, True])
@pytest.mark.long
def test_plans_from_surprising_states_are_those_of_a_new_controller(is_limited):
    """The mesh is large enough for a sketch. A new basis is built around its first state."""
    rod = box(1, 3000)
    problem = heaters(rod, control_bounds=(0, 6)) if is_limited else unstable(rod)
    settings = {"horizon": 0.5, "grid": 0.5 * np.linspace(0, 1, 7) ** 2, "solver": "subspace"}
    state = fem.Function(problem.space)
    with mpc.Controller(problem, **settings) as controller:
        for time, place in enumerate((0.3, 0.62, 0.45, 0.62)):
            state.interpolate(lambda x, place=place: np.exp(-(((x[0] - place) / 0.02) ** 2)))
            with mpc.Controller(problem, rtol=1e-8, **settings) as new:
                plan, exact = (each.step(time, state) for each in (controller, new))
            assert plan.cost == pytest.approx(exact.cost, rel=1e-6)
            for t in plan.times[1::2]:
                assert values(plan.state(t)) == pytest.approx(values(exact.state(t)), abs=2e-5)
