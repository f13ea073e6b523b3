"""Ghosts and reductions, against the whole arrays that every rank can form for itself."""

import numpy as np
import pytest
from cases import WORLD
from scipy import sparse

from mpc_fenicsx import parallel
from mpc_fenicsx.linalg.components import Components
from mpc_fenicsx.linalg.ksp import petsc_matrix
from mpc_fenicsx.linalg.layout import Layout


def drawn(seed):
    """Some ranks own nothing, some have no ghosts, and a neighbour need not return the favour."""
    random = np.random.default_rng(seed)
    sizes = random.integers(0, 3, WORLD.size) * 3
    sizes[random.integers(WORLD.size)] += 2
    owners = np.repeat(np.arange(WORLD.size), sizes)
    others = [random.permutation(np.flatnonzero(owners != rank)) for rank in range(WORLD.size)]
    ghosts = [indices[: 2 * random.integers(0, 3)] for indices in others]
    return Layout(Components.one(WORLD, sizes[WORLD.rank]), ghosts[WORLD.rank])


LAYOUTS = {f"drawn {seed}": lambda seed=seed: drawn(seed) for seed in range(6)} | {
    "repeated": lambda: drawn(0).repeated(2),
    "actuators": lambda: Layout.of_actuators(WORLD, 3),
    "repeated actuators": lambda: Layout.of_actuators(WORLD, 3).repeated(2),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("count", [0, 1, 3])
def test_ghosts_get_their_owners_values_and_give_theirs_back(name, count):
    layout = LAYOUTS[name]()
    owned = layout.indices[: layout.size]
    whole = np.random.default_rng(1).random((count, layout.global_size))
    assert np.array_equal(layout.with_ghosts(whole[:, owned]), whole[:, layout.indices].T)

    local = np.random.default_rng(WORLD.rank).random((len(layout.indices), count))
    for combine in (np.add, np.maximum):
        expected = np.zeros((layout.global_size, count))
        for indices, values in WORLD.allgather((layout.indices, local)):
            combine.at(expected, indices, values)
        assert layout.sum_ghosts(local.copy(), combine) == pytest.approx(expected[owned].T)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_petsc_matrix_is_the_sum_of_the_ranks_shares(name):
    layout = LAYOUTS[name]()
    local = np.random.default_rng(WORLD.rank).random((len(layout.indices),) * 2).round(1)
    expected = np.zeros((layout.global_size,) * 2)
    expected[np.ix_(layout.indices, layout.indices)] = local
    expected = WORLD.allreduce(expected)[layout.indices[: layout.size]]
    matrix = petsc_matrix(WORLD, layout.size, layout.indices, sparse.csr_array(local))
    found = sparse.csr_array(matrix.getValuesCSR()[::-1], expected.shape).toarray()
    matrix.destroy()
    assert found == pytest.approx(expected)


def test_a_nan_on_any_rank_is_the_maximum_on_all():
    for rank in range(WORLD.size):
        values = np.array([np.nan if rank == WORLD.rank else 1.0, WORLD.rank, -np.inf])
        expected = [np.nan, WORLD.size - 1, -np.inf]
        assert np.array_equal(parallel.maxima(WORLD, values), expected, equal_nan=True)
