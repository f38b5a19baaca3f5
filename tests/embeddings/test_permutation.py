import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import hawkax as hx
from experiments import kernel_tests
from hawkax import embeddings as e
from hawkax.embeddings import statistics
from hawkax.embeddings.causal import search
from hawkax.kernels import RBF

X, Y = np.random.default_rng(0).normal(size=(2, 60, 2))
TESTS = [e.mmd_test, e.hsic_test]


def rbf(a, b, width=1.0):
    return np.exp(-cdist(a, b, "sqeuclidean") / (2 * width**2))


def plain_mmd(x, y):
    within = [rbf(a, a)[~np.eye(len(a), dtype=bool)].mean() for a in (x, y)]
    return sum(within) - 2 * rbf(x, y).mean()


def plain_hsic(x, y, width):
    centring = np.eye(len(x)) - 1 / len(x)
    return np.trace(rbf(x, x, width) @ centring @ rbf(y, y, width) @ centring) / len(x) ** 2


@pytest.mark.parametrize("rank", [None, 200])
def test_permuted_statistics_equal_their_definitions(rank, x64):
    orders = np.array([np.arange(60), np.random.default_rng(1).permutation(60)])
    found = statistics.permuted_mmd(X, 20, RBF(), rank, 0)(orders)
    expected = [plain_mmd(X[order < 20], X[order >= 20]) for order in orders]
    np.testing.assert_allclose(
        [*found, e.mmd(X[:20], X[20:], RBF())], expected + expected[:1], rtol=1e-6
    )
    for width in (0.3, 9.0):  # the dense path, and incomplete Cholesky
        found = statistics.permuted_hsic(X, Y, (RBF(width),) * 2, rank, 0)(orders)
        expected = [plain_hsic(X, Y[order], width) for order in orders]
        pure = e.hsic(X, Y, RBF(width), RBF(width))
        np.testing.assert_allclose([*found, pure], expected + expected[:1], rtol=1e-4)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    "options", [{}, {"kernel": "combined"}, {"kernel": "median", "rank": 8}], ids=str
)
def test_levels_hold_and_effects_are_found(test, options):
    samples = np.random.default_rng(2).normal(size=(30, 2, 60, 2))
    p_values = [test(x, y, permutations=39, **options).p_value for x, y in samples]
    assert abs(np.mean(p_values) - 0.51) < 3 * (12 * 30) ** -0.5
    assert test(X, X**2 + 0.1 * Y + 1, permutations=39, **options).p_value == 1 / 40


def test_five_ones_against_five_twos_have_their_exact_p_value():
    found = e.mmd_test([1] * 5, [2] * 5, permutations=20_000)
    assert found.p_value == pytest.approx(2 / 252, abs=0.002)
    assert e.mmd_test([1] * 5, [2] * 5, kernel="learned").selection == ["median"]
    assert e.mmd_test([1] * 5, [1] * 7).p_value == e.hsic_test([1] * 5, range(5)).p_value == 1


def test_unequal_sizes_frames_seeds_and_saving(tmp_path):
    x, y = np.split(np.random.default_rng(3).normal(size=(250, 2)) * [1, 5], [50])
    found = e.mmd_test(x, y, seed=4)
    frames = pd.DataFrame(x, columns=["a", "b"]), pd.DataFrame(y[:, ::-1], columns=["b", "a"])
    assert 0 < found.p_value == e.mmd_test(*frames, seed=4).p_value <= 1
    learned = e.learn_kernel(np.vstack([y, x]), seed=4)
    assert len({e.mmd_test(x, y, kernel=k, seed=4).p_value for k in (learned, "learned")}) == 1
    for result, draw in (
        (found, hx.plot.null),
        (learned, hx.plot.pseudolikelihood),
        (e.witness(x, y), hx.plot.witness),
    ):
        hx.save(result, tmp_path / "fit")
        assert hx.load(tmp_path / "fit").summary() == result.summary()
        assert draw(result).has_data()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: e.mmd_test(X, Y[:, 0]), "2 columns but y has 1"),
        (lambda: e.mmd_test([1], [2, 3]), "at least two rows"),
        (lambda: e.hsic_test(X, Y[1:]), "60 rows but y has 59"),
        (lambda: e.hsic_test([1, np.nan], [1, 2]), "nan in row 1"),
        (lambda: e.mmd_test(X, Y, kernel="mediam"), "did you mean 'median'"),
        (lambda: e.mmd_test(X, Y, permutations=0), "at least 1"),
        (lambda: e.mmd_test(*np.zeros((2, 10**6)), rank=None), "low-rank"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()


def test_conditioning_and_whitening_remove_a_common_cause():
    rng, time = np.random.default_rng(5), np.arange(200)
    cause, a, b = rng.normal(size=(3, 200))
    x, y = np.sin(2 * cause) + 0.3 * a, cause**2 + 0.3 * b
    assert e.hsic_test(x, y, kernel="median").p_value < 0.01
    assert e.conditional_test(x, y, cause, kernel="median").p_value > 0.01
    assert e.conditional_test(x, y + a, cause, kernel="median").p_value < 0.01
    season = 3 * np.sin(time / 12)
    assert (
        e.conditional_test(a + season, b + season, cause, time=time, kernel="median").p_value > 0.01
    )


def test_the_search_recovers_the_equivalence_class_from_exact_independences():
    weights = np.zeros((5, 5))
    weights[[0, 1, 2, 3], [2, 2, 3, 4]] = [0.9, -0.7, 0.8, 1.1]
    mixing = np.linalg.inv(np.eye(5) - weights)

    def independent(i, j, given, covariance=mixing.T @ mixing):
        return abs(np.linalg.inv(covariance[np.ix_(*2 * [[i, j, *given]])])[0, 1]) < 1e-9

    np.testing.assert_array_equal(search(5, independent, 3), weights != 0)
    chain = search(3, lambda i, j, given: independent(i + 2, j + 2, [k + 2 for k in given]), 1)
    assert {*map(tuple, np.argwhere(chain))} == {*itertools.permutations(range(3), 2)} - {
        (0, 2),
        (2, 0),
    }


def test_the_search_finds_a_collider_in_data(tmp_path):
    a, b, noise = np.random.default_rng(6).normal(size=(3, 200))
    graph = e.pc_search(
        {"a": a, "b": b, "c": a + np.tanh(2 * b) + 0.3 * noise}, kernel="median", significance=0.01
    )
    hx.save(graph, tmp_path / "graph")
    assert hx.load(tmp_path / "graph").edges == [("a", "->", "c"), ("b", "->", "c")]


@pytest.mark.parametrize("rows", [120, 1500])
def test_a_shared_basis_gives_each_pair_of_kernels_its_own_hsic(rows):
    x, noise = np.random.default_rng(0).normal(size=(2, rows, 1))
    y, kernels = np.sin(2 * x) + 0.5 * noise, [hx.kernels.RBF(width) for width in (2, 0.5)]
    permuted = hx.core.precision.in_float64(statistics.permuted_pairs)(
        x, y, kernels, kernels, 24, 0
    )
    exact = [e.hsic(x, y, one, other) for one in kernels for other in kernels]
    found = hx.core.precision.in_float64(permuted)(np.arange(rows)[None])[0]
    np.testing.assert_allclose(found, exact, rtol=0.06)


@pytest.mark.slow
def test_the_default_finds_a_plain_correlation_and_the_shape_of_blobs():
    found = [kernel_tests.dependence(design="line", seed=seed)["rejected"] for seed in range(20)]
    assert np.mean(found) >= 0.9
    assert e.mmd_test(*kernel_tests.blob_samples(4, np.random.default_rng(0), 60)).p_value < 0.02


@pytest.mark.slow
def test_the_conditional_test_holds_its_level_without_additive_noise():
    def rejected(design, seeds, rows=200):
        runs = (kernel_tests.conditional(design=design, seed=s, rows=rows) for s in range(seeds))
        return sum(run["rejected"] for run in runs)

    assert sum(rejected(design, 10) for design in ("rough", "binary", "counts", "uneven")) <= 6
    assert rejected("square", 10, rows=300) >= 6


def test_a_constant_condition_leaves_a_plain_test():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    assert (
        e.conditional_test(x, x + y, 0 * x).p_value < 0.01 < e.conditional_test(x, y, 0 * x).p_value
    )
