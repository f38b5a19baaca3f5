import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from hawkax.core.precision import one_blas_thread
from hawkax.hawkes.inference.gibbs import fit_gibbs

# The tests' arrays are small, so their time goes into compiling. JAX 0.10 also has an older code
# generator that is twice as quick; later releases reject its flag.
_FLAGS = ["--xla_backend_optimization_level=0"]
_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] if jax.__version_info__ < (0, 11) else []
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _share_the_cores():
    with one_blas_thread():
        yield


@pytest.fixture
def short_chains(monkeypatch):
    """For tests of every method, which ask little of the sampler."""
    monkeypatch.setitem(fit_gibbs.__kwdefaults__, "sweeps", 400)
    monkeypatch.setitem(fit_gibbs.__kwdefaults__, "chains", 2)


@pytest.fixture
def x64():
    """For tests of the pure layer. The global flag stays off, as fits must not need it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("HAWKAX_DATA"):
        pytest.skip("HAWKAX_DATA does not name a folder with the real data sets")
    return Path(os.environ["HAWKAX_DATA"])


@pytest.fixture(autouse=True)
def _free_compiled_code():
    """Each compiled program maps some memory, and XLA crashes at Linux's limit of 65,530 maps."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
