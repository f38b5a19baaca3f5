import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special
from scipy.spatial.distance import cdist

import hawkax as hx
from hawkax.kernels import RBF, InverseMultiquadric, Laplacian, Matern
from tests import oracles

X, Y = np.random.default_rng(0).normal(size=(2, 5, 3))
SCALES = np.array([0.5, 1.0, 3.0])
ALL = [RBF(), Laplacian(), InverseMultiquadric(), *(Matern(nu=nu) for nu in (0.5, 1.5, 2.5))]


def bessel_form(nu):
    def correlation(r):
        a = np.sqrt(2 * nu) * r
        return 2 ** (1 - nu) / special.gamma(nu) * a**nu * special.kv(nu, a)

    return correlation


@pytest.mark.parametrize(
    ("kernel", "metric", "correlation"),
    [
        (RBF(SCALES, 2), "euclidean", lambda r: np.exp(-(r**2) / 2)),
        (Laplacian(SCALES, 2), "cityblock", lambda r: np.exp(-r)),
        (InverseMultiquadric(SCALES, 2, power=0.7), "euclidean", lambda r: (1 + r**2) ** -0.7),
        *((Matern(SCALES, 2, nu=nu), "euclidean", bessel_form(nu)) for nu in (0.5, 1.5, 2.5)),
    ],
)
def test_values_match_the_textbook_forms(x64, kernel, metric, correlation):
    expected = 2 * correlation(cdist(X / SCALES, Y / SCALES, metric))
    np.testing.assert_allclose(kernel(X, Y), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel.diagonal(X), 2)


def test_sums_and_products(x64):
    a, b = RBF(0.7), Laplacian(2.0, 3.0)
    np.testing.assert_allclose((a + b * a)(X, Y), a(X, Y) * (1 + b(X, Y)))


@given(arrays(float, (6, 2), elements=st.floats(-5, 5)), st.sampled_from(ALL))
def test_gram_matrices_are_positive_semidefinite(points, kernel):
    with jax.enable_x64(True):
        assert np.linalg.eigvalsh(np.asarray(kernel(points))).min() > -1e-10


@pytest.mark.parametrize(
    ("kernel", "curvature"),
    [(RBF(), -1), (InverseMultiquadric(), -1), (Matern(nu=1.5), -3), (Matern(nu=2.5), -5 / 3)],
)
def test_second_derivative_at_coincident_inputs(x64, kernel, curvature):
    hessian = jax.hessian(kernel.evaluate)(jnp.ones(2), jnp.ones(2))
    np.testing.assert_allclose(hessian, curvature * np.eye(2))


@pytest.mark.parametrize("family", [RBF, Laplacian, InverseMultiquadric, Matern])
def test_hyperparameter_gradients_with_repeated_rows(x64, family):
    points = np.vstack([X, X[:2]])
    gradient = jax.grad(lambda kernel: kernel(points).sum())(family(SCALES))
    expected = oracles.finite_difference(lambda s: family(s)(points).sum(), SCALES)
    np.testing.assert_allclose(gradient.lengthscale, expected, rtol=1e-7)


@pytest.mark.parametrize("kernel", ALL)
def test_dtype_follows_the_inputs_and_a_vector_is_one_feature(x64, kernel):
    gram = kernel(np.arange(3, dtype=np.float32))
    assert (gram.shape, gram.dtype) == ((3, 3), jnp.float32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RBF(lengthscale=-1.0), "lengthscale must be finite and positive"),
        (lambda: Matern(nu=2.0), "nu must be"),
        (lambda: RBF([1.0, 2.0])(X), "2 lengthscales for 3 features"),
        (lambda: RBF()(X, Y[:, :2]), "3 features but y has 2"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()


def test_wide_rows_and_long_blocks_give_the_plain_gram_matrix(x64):
    x = np.random.default_rng(0).normal(size=(600, 6)) + 1e6
    gaps = np.linalg.norm(x[:, None] - x[None], axis=2) / 2
    np.testing.assert_allclose(hx.kernels.RBF(2.0)(x), np.exp(-(gaps**2) / 2), atol=1e-13)
    np.testing.assert_allclose(hx.kernels.Matern(2.0, nu=0.5)(x), np.exp(-gaps), atol=1e-13)


def test_the_median_distance_ignores_ties():
    assert hx.kernels.median_distance([0, 1, 5]) == 4
    assert hx.kernels.median_distance(np.append(np.zeros(50_000), 3)) == 3
    assert hx.kernels.median_distance([2, 2]) == 1
