import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hawkax.core.packing import Packed
from hawkax.core.threads import in_threads


@pytest.mark.parametrize("is_double", [False, True])
def test_threads_keep_the_order_and_the_callers_settings(is_double):
    def settings(k):
        return k, jnp.zeros(()).dtype, np.geterr()["divide"]

    with jax.enable_x64(is_double), np.errstate(divide="ignore"):
        found = in_threads(settings, range(5))
    assert found == [(k, np.float64 if is_double else np.float32, "ignore") for k in range(5)]


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda k: 1 / k, [2, 1, 0])


def test_a_packed_tree_goes_through_jit_and_back(x64):
    tree = {"matrix": np.arange(6.0).reshape(2, 3), "rest": (0.1, None, np.zeros((0, 2)))}

    @jax.jit
    def doubled(packed):
        return Packed.of(jax.tree.map(lambda own: 2 * own, packed.unpacked()))

    found = doubled(Packed.of(tree)).on_host().unpacked()
    np.testing.assert_array_equal(found["matrix"], [[0, 2, 4], [6, 8, 10]])
    assert (found["rest"][0], found["rest"][1], found["rest"][2].shape) == (0.2, None, (0, 2))
