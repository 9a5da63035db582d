import numpy as np
from scipy.sparse import coo_array, csgraph

from pyomo_imbd.network.grid import connected_components


def test_components_are_numbered_as_by_scipy():
    rng = np.random.default_rng(0)
    for _ in range(200):
        size = int(rng.integers(1, 200))
        start, end = rng.integers(size, size=(2, rng.integers(2 * size)))
        graph = coo_array((np.ones(len(start)), (start, end)), (size, size))
        _, expected = csgraph.connected_components(graph, directed=False)
        assert connected_components(size, start, end).tolist() == expected.tolist()


def test_a_long_shuffled_chain_is_one_component():
    chain = np.random.default_rng(0).permutation(30_000)
    assert not connected_components(len(chain), chain[:-1], chain[1:]).any()
