import numpy as np
import pytest

from pyomo_mersp import MERSP
from pyomo_mersp.data import MaternKernel, demo_network, distances, matern_covariance
from pyomo_mersp.errors import InputError

POINTS = np.random.default_rng(0).uniform(size=(20, 2))


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_closed_forms_agree_with_the_bessel_function(smoothness):
    closed, general = (matern_covariance(POINTS, 0.3, smoothness=smoothness + d) for d in (0, 1e-9))
    np.testing.assert_allclose(closed, general, atol=1e-8)


def test_variance_length_scale_and_nugget():
    matrix = matern_covariance([[0, 0], [3, 4]], 10, smoothness=0.5, variance=4, nugget=0.25)
    np.testing.assert_allclose(matrix, [[5, 4 * np.exp(-0.5)], [4 * np.exp(-0.5), 5]])


@pytest.mark.parametrize("smoothness", [0.2, 1.5, 20, np.inf])
def test_the_kernel_is_semidefinite_over_the_whole_globe(smoothness):
    globe = (POINTS - 0.5) * (360, 180)
    matrix = matern_covariance(globe, 15_000, smoothness=smoothness, geographic=True)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    np.testing.assert_array_equal(np.diag(matrix), 1)


def test_geographic_distances_are_great_circle_kilometres():
    apart = distances([(179.5, 0), (-179.5, 0), (0, 90), (-0.5, 0)], geographic=True)
    np.testing.assert_allclose(apart[0], np.array([0, 1, 90, 180]) * 111.195, rtol=1e-5)


@pytest.mark.parametrize(
    ("points", "settings", "message"),
    [
        ([1, 2], {}, "one row per site"),
        ([[0, 0], [np.nan, 1]], {}, "position 1"),
        ([[40, -120]], {"geographic": True}, "order of the two"),
        (POINTS, {"smoothness": 0}, "smoothness"),
        (POINTS, {"variance": np.nan}, "variance"),
        (np.zeros((5001, 2)), {}, "limit of 5,000"),
    ],
)
def test_bad_input(points, settings, message):
    with pytest.raises(InputError, match=message):
        matern_covariance(points, 1, **settings)


def test_each_axis_and_the_depth_have_their_own_length():
    apart = matern_covariance([(0, 0), (3, 0.8)], [5, 1], smoothness=0.5)
    assert apart[0, 1] == pytest.approx(np.exp(-1))
    kernel = MaternKernel(5, depth_scale=100, smoothness=0.5)
    assert np.asarray(kernel.covariance([(0, 0, -5), (0, 3, -85)]))[0, 1] == pytest.approx(1 / np.e)


def test_geographic_lengths_run_east_and_north():
    cross = [(179.9, 60, 0), (-179.9, 60, 0), (180, 59.9, 0), (180, 60.1, 0), (180, 60.1, 7)]
    kernel = MaternKernel((10, 40), depth_scale=14, smoothness=0.5, geographic=True)
    reach = -np.log(kernel.covariance(cross).block([0, 2, 3], [1, 3, 4]).diagonal())
    np.testing.assert_allclose(reach, [11.1195 / 10, 22.239 / 40, 0.5], rtol=1e-4)


def test_blocks_agree_with_the_matrix_and_only_a_site_itself_has_the_nugget():
    lazy = MaternKernel(0.3, variance=2, nugget=0.5).covariance(POINTS[[0, 1, 2, 2]], list("abcd"))
    dense = np.asarray(lazy)
    assert (dense[2, 2], dense[2, 3]) == (3, 2)
    np.testing.assert_array_equal(lazy.block([3, 0], [2, 3, 1]), dense[np.ix_([3, 0], [2, 3, 1])])
    np.testing.assert_array_equal(lazy.diagonal(), np.diag(dense))
    assert list(MERSP(covariance=lazy, targets="b", concrete=True).candidates) == ["a", "c", "d"]


def test_a_region_needs_no_square_matrix():
    lazy = MaternKernel(1).covariance({f"p{j}": (j, 0) for j in range(40_300)})
    assert lazy.block([0, 1], range(40_300)).shape == (2, 40_300)
    assert lazy.labels[-1] == "p40299"
    with pytest.raises(InputError, match="limit of 5,000"):
        np.asarray(lazy)


@pytest.mark.parametrize(
    ("length", "settings", "message"),
    [
        ([1, 2, 3], {}, "3 lengths for 2 axes"),
        ([1, -2], {}, "length_scale must be a positive"),
        ("far", {}, "length_scale must be a positive"),
        (1, {"depth_scale": 1}, "then its depth"),
    ],
)
def test_bad_kernels(length, settings, message):
    with pytest.raises(InputError, match=message):
        MaternKernel(length, **settings).covariance(POINTS)


def test_the_demo_network_is_seeded_and_regular():
    network = demo_network()
    assert network.labels == network.candidates + network.targets == list(network.coordinates)
    assert (len(set(network.labels)), len(set(network.regions.values()))) == (34, 4)
    assert np.linalg.cond(network.covariance) < 1e4
    np.testing.assert_array_equal(network.covariance, demo_network().covariance)
    assert network.costs != demo_network(seed=1).costs
