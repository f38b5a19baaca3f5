import jax
import numpy as np
import polars as pl
import pytest

import hawkax as hx

# GPy 1.16.1's EP at variance 4 and lengthscale 5: the evidence, five latent means and variances,
# and the gradient in (variance, lengthscale). Last, its evidence with both of them learned.
GPY = {
    "ionosphere": (
        -107.013519910,
        [2.10836189, -0.89091218, 2.64918367, -1.23348041, 1.73485211],
        [0.33316125, 1.04111113, 0.27404818, 1.55994269, 0.59026452],
        [2.1494611, 1.68554131],
        -94.05,
    ),
    "sonar": (
        -96.482664354,
        [-1.42145679, -1.2430977, -1.29955412, -1.48411593, -1.05810195],
        [1.63523093, 1.62378911, 1.84000108, 1.81718831, 1.48543647],
        [1.37612763, 3.4998597],
        -85.28,
    ),
}


@pytest.mark.parametrize("name", GPY)
@pytest.mark.slow
def test_ep_agrees_with_gpy(name, data_folder, x64):
    evidence, means, variances, gradient, learned = GPY[name]
    x = pl.read_csv(data_folder / "tables" / f"{name}.csv", infer_schema_length=None)
    y = x.drop_in_place("Class").is_in(["good", "M"])
    kernel = hx.kernels.RBF(lengthscale=5.0, variance=4.0)
    fit = hx.gp.fit(x, y, method="ep", kernel=kernel, optimize=False)
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-6)
    np.testing.assert_allclose(fit.latent(x[:5]), [means, variances], atol=1e-6)

    points = x.to_numpy() - x.to_numpy().mean(axis=0)
    points /= np.maximum(points.std(axis=0), 1e-9)
    slope = jax.grad(
        lambda k: hx.gp.propagate(k, hx.gp.Probit(), points, y.to_numpy(), method="ep").log_evidence
    )(kernel)
    np.testing.assert_allclose([slope.variance, slope.lengthscale], gradient, atol=1e-6)
    assert hx.gp.fit(x, y, method="ep").log_evidence >= learned - 0.01
