import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.utils.estimator_checks import check_estimator

import hawkax as hx
from experiments.estimator_checks import FRACTIONAL_TARGETS
from hawkax.sklearn import GPClassifier, GPCountRegressor, RobustRegressor

# The checks use a dozen shapes of data. These settings compile each the soonest; the experiment
# `estimator_checks` takes the defaults.
QUICK = {"method": "laplace", "optimize": False}
X = np.random.default_rng(0).normal(size=(30, 2))


@pytest.mark.parametrize(
    "estimator",
    [GPClassifier(**QUICK), GPCountRegressor(**QUICK), RobustRegressor(loss="l2")],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failed = {r["check_name"]: str(r["exception"]) for r in results if r["status"] == "failed"}
    expected = FRACTIONAL_TARGETS if isinstance(estimator, GPCountRegressor) else ()
    assert {k: v for k, v in failed.items() if k not in expected or "fractional" not in v} == {}
    assert sum(result["status"] == "passed" for result in results) > 35


def test_estimators_answer_as_their_fits_do():
    labels, counts = np.where(X[:, 0] > 0, "up", "down"), np.rint(np.exp(1 + X[:, 1]))
    chances = GPClassifier(**QUICK).fit(X, labels).predict_proba(X)
    np.testing.assert_allclose(chances[:, 1], hx.gp.fit(X, labels, **QUICK).probability(X))
    for estimator, fit in [
        (GPCountRegressor(**QUICK), hx.gp.fit(X, counts, likelihood="poisson_square", **QUICK)),
        (RobustRegressor(loss="l2"), hx.robust.fit(X, counts, loss="l2")),
    ]:
        np.testing.assert_allclose(estimator.fit(X, counts).predict(X), fit.predict(X))
        np.testing.assert_allclose(estimator.predict_interval(X, 0.5).T, fit.interval(X, 0.5))


def test_three_classes_in_a_grid_search():
    labels = np.digitize(X[:, 0], [-0.5, 0.5])
    kernels = [hx.kernels.RBF(1e3, 4.0), hx.kernels.RBF(1.0, 4.0)]
    model = OneVsRestClassifier(GPClassifier(**QUICK))
    search = GridSearchCV(model, {"estimator__kernel": kernels}, cv=2).fit(X, labels)
    assert search.best_index_ == 1
    assert search.score(X, labels) > 0.8
