import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import hawkax as hx
from hawkax import embeddings, hawkes, robust
from hawkax.kernels import RBF

X = np.linspace(0, 1, 12, dtype=np.float32)


_OVERLAP = """
import threading
from threadpoolctl import threadpool_info
from hawkax.core.precision import one_blas_thread

def fit(inside, leave):
    with one_blas_thread():
        inside.set()
        leave.wait(60)

def show():
    print(max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))

show()
signals = [(threading.Event(), threading.Event()) for _ in range(2)]
threads = [threading.Thread(target=fit, args=pair) for pair in signals]
for thread, (inside, _) in zip(threads, signals):
    thread.start()
    inside.wait(60)
show()
for thread, (_, leave) in zip(threads, signals):
    leave.set()
    thread.join()
show()
"""


def test_fits_that_overlap_leave_the_threads_as_they_found_them():
    before, during, after = subprocess.check_output([sys.executable, "-c", _OVERLAP]).split()
    assert (during, after) == (b"1", before)


def gp(scale, **options):
    return hx.gp.propagate(RBF(scale), hx.gp.Probit(), X, X - 0.5, **options).latent(X).mean


def celbo(scale):
    axis = hawkes.LagAxis(support=1.0, offset=0.5)
    prior = hawkes.Prior(hawkes.SparseProcess(RBF(scale), X[::3]), axis, hx.core.Gamma(1.0, 1.0))
    with jax.ensure_compile_time_eval():
        data = hawkes.design(hx.Events(5.0 * X), axis.nodes(8))
    return hawkes.maximize_celbo(prior, data).value


def elbo(scale):
    terms = [hawkes.Constant(), hawkes.Trigger([0, 0.3, 1.0])]
    with jax.ensure_compile_time_eval():
        design = hawkes.term_design(terms, hawkes.PaddedEvents(X, start=0.0, end=2.0))
    scaled = jax.tree.map(lambda a: a * scale if a.dtype.kind == "f" else a, design)
    return hawkes.maximize_elbo(terms, scaled).value


FACTORISING = {
    "gp": gp,
    "sparse gp": lambda s: gp(s, inducing=X[::3], method="ep"),
    "celbo": celbo,
    "elbo": elbo,
    "poisson": lambda s: hawkes.laplace_poisson(hawkes.CosineBasis(1.0, a=s, b=s), X).log_evidence,
    "iv": lambda s: hx.iv.leave_out_error(RBF(s), RBF(), X, X, X, 0.1),
    "iv landmarks": lambda s: hx.iv.posterior(
        RBF(s), RBF(), X, X, X, 0.1, landmark_rows=np.arange(4)
    ).covariance(X),
    "sandwich": lambda s: hx.iv.sandwich_covariance(lambda a: a * X - 1, s, X, RBF()),
    "embedding": lambda s: embeddings.embedding_posterior(s, X, X).mean,
    "pseudolikelihood": lambda s: embeddings.log_pseudolikelihood(s, X, X[:3] + 0.01),
    "bayes": lambda s: embeddings.posterior_weights(
        RBF(s), RBF(), X, X, X, X, epsilon=0.1, delta=0.1
    ),
    "robust": lambda s: robust.solve(RBF(s), robust.L1(), X, X, 0.1, landmarks=X[::3]).weights,
    "sampler": lambda s: robust.sample(RBF(s)(X), X, jax.random.key(0), sweeps=2).scale,
}


def products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from products(inner)


@pytest.mark.parametrize("name", FACTORISING)
def test_what_is_factorised_is_multiplied_at_full_precision(name):
    def total(scale):
        return FACTORISING[name](scale).sum()

    traced = jax.make_jaxpr(total if name == "sampler" else jax.grad(total))(jnp.float32(0.3))
    # A product with a vector does not go to the reduced units.
    found = [e for e in products(traced.jaxpr) if min(v.aval.ndim for v in e.invars) > 1]
    assert found
    assert [str(e.source_info.traceback) for e in found if e.params["precision"] is None] == []
