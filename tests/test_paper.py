"""The paper's two experiments, against Algorithm 1 in plain NumPy and against exact laws."""

import numpy as np
import pytest
from cases import blows, box, layer, layer_error, unstable
from marks import thorough
from paper_reference import TEST_1, TEST_2, algorithm_1, error_of_the_exact_law
from references import exact_law_cost

import mpc_fenicsx as mpc


def as_in_the_paper(problem, horizon, disturbances=(), **settings):
    plant = mpc.Plant(problem, tol=None, scheme="euler", disturbances=disturbances)
    return mpc.simulate(
        problem, horizon=horizon, max_window=horizon, scheme="euler", plant=plant, **settings
    )


def coarsely(nodes, cells=4, estimator="state"):
    return mpc.Adaptive(nodes, estimator=estimator, coarse=box(1, cells), warm_start=False)


@pytest.mark.long
def test_1_uniform():
    run = as_in_the_paper(unstable(), 0.4, blows(whole_window=True), until=10, grid=mpc.Uniform(20))
    times, cost, _ = algorithm_1(TEST_1, 0.4, 20, adaptive=False)
    assert cost == pytest.approx(22.33946, abs=1e-5)
    assert run.cost == pytest.approx(cost, abs=1e-4)
    assert run.times == pytest.approx(times)
    assert (len(run.times), run.times[-1]) == (476, 10)


@pytest.mark.parametrize(("estimator", "nodes"), [("state", 20), thorough("mixed", 8)])
@pytest.mark.long
def test_1_adaptive(estimator, nodes):
    grid = coarsely(nodes, estimator=estimator)
    run = as_in_the_paper(unstable(), 0.4, blows(whole_window=True), until=10, grid=grid)
    times, cost, _ = algorithm_1(TEST_1, 0.4, nodes, adaptive=True)
    assert run.times == pytest.approx(times)
    assert run.cost == pytest.approx(cost, rel=1e-5)


def test_1_with_the_defaults_follows_the_exact_law():
    exact = exact_law_cost(horizon=0.5, until=1.0)
    run = mpc.simulate(unstable(), horizon=0.5, until=1.0, grid=mpc.Adaptive(12))
    assert exact == pytest.approx(0.36553594, abs=1e-8)
    assert run.cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("horizon", "nodes", "error"), [(0.2, 9, 3.200), thorough(0.1, 40, 0.1113)]
)
@pytest.mark.long
def test_2_uniform(horizon, nodes, error):
    run = as_in_the_paper(layer(), horizon, until=1, grid=mpc.Uniform(nodes))
    expected = algorithm_1(TEST_2, horizon, nodes, adaptive=False)[2]
    assert float(f"{expected:.4g}") == error
    assert layer_error(run, linear=True) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("estimator", "horizon", "nodes"),
    [("state", 0.2, 9), ("mixed", 0.2, 9), thorough("state", 0.4, 40)],
)
@pytest.mark.long
def test_2_adaptive(estimator, horizon, nodes):
    run = as_in_the_paper(layer(), horizon, until=1, grid=coarsely(nodes, estimator=estimator))
    times, _, error = algorithm_1(TEST_2, horizon, nodes, adaptive=True)
    assert run.times == pytest.approx(times)
    assert layer_error(run, linear=True) == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("horizon", [thorough(0.1), thorough(0.2), 0.4])
@pytest.mark.long
def test_2_with_the_defaults_leaves_only_the_horizons_error(horizon):
    found = layer_error(mpc.simulate(layer(), horizon=horizon, until=1, grid=mpc.Adaptive(20)))
    # The mesh and the grid add about 1e-4.
    assert found == pytest.approx(error_of_the_exact_law(horizon), rel=0.1, abs=2e-4)


@pytest.mark.parametrize("at", [0.5, 0.137, 1 / 3, 0.61803, 0.9])
@pytest.mark.long
def test_adaptive_grid_finds_the_layer_wherever_it_is(at):
    uniform, adaptive = (
        layer_error(mpc.solve(layer(at=at), horizon=1, grid=grid), at)
        for grid in (mpc.Uniform(30), mpc.Adaptive(30))
    )
    assert adaptive < uniform / 10


def test_grids_from_a_coarse_and_a_fine_mesh_agree():
    coarse, fine = (
        mpc.solve(layer(), horizon=1, grid=coarsely(30, cells)).times for cells in (4, 100)
    )
    assert len(np.intersect1d(coarse, fine)) >= 28
