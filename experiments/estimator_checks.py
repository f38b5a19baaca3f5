"""scikit-learn's own checks, on each estimator at its defaults."""

from collections import Counter
from typing import Any

import numpy as np
from sklearn.utils.estimator_checks import check_estimator

import hawkax.sklearn

# These give the count regressor fractional targets, which it refuses.
FRACTIONAL_TARGETS = (
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_n_features_in",
    "check_n_features_in_after_fitting",
    "check_regressor_data_not_an_array",
    "check_regressors_no_decision_function",
    "check_regressors_train",
)


class RoundedCountRegressor(hawkax.sklearn.GPCountRegressor):
    """Takes those checks' targets, to show that their fractions are all that is in the way."""

    def fit(self, X: Any, y: Any) -> Any:
        fractional = y is not None and np.asarray(y).dtype.kind == "f"
        return super().fit(X, np.rint(np.asarray(y)) if fractional else y)


def trial(*, estimator: str, seed: int, options: dict[str, Any] | None = None) -> dict[str, int]:
    """The number of checks with each outcome. An unexpected failure fails the trial."""
    kind = getattr(hawkax.sklearn, estimator, None) or globals()[estimator]
    expected = dict.fromkeys(FRACTIONAL_TARGETS * (estimator == "GPCountRegressor"), "not counts")
    made = kind(random_state=seed, **options or {})
    results = check_estimator(made, expected_failed_checks=expected, on_skip=None)
    counts = Counter(result["status"] for result in results)
    return {status: counts[status] for status in ("passed", "xfail", "skipped")}
