"""scikit-learn estimators. Each takes the options of its family's `fit`, and keeps it as `fit_`."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from hawkax import gp, robust
from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.kernels.base import Kernel

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'hawkax.sklearn needs scikit-learn 1.6 or later; install hawkax with its "sklearn" extra'
    ) from error

__all__ = ["GPClassifier", "GPCountRegressor", "RobustRegressor"]


class _Estimator(BaseEstimator):
    fit_: Any

    def _options(self) -> dict[str, Any]:
        options = self.get_params(deep=False)
        state = options.pop("random_state")
        drawn = not isinstance(state, int | np.integer)
        return options | {"seed": check_random_state(state).randint(2**31) if drawn else state}

    def _rows(self, X: Any) -> Float[np.ndarray, "n d"]:
        check_is_fitted(self)
        return validate_data(self, X, reset=False)


class _Regressor(RegressorMixin, _Estimator):
    def predict(self, X: Any) -> Float[np.ndarray, " n"]:
        """The prediction for each row."""
        rows = self._rows(X)
        return self.fit_.predict(rows)

    def predict_interval(self, X: Any, level: float = 0.9) -> Float[np.ndarray, "n 2"]:
        """The lower and upper end of each prediction's credible interval, without y's noise."""
        rows = self._rows(X)
        return np.column_stack(self.fit_.interval(rows, level))


class GPClassifier(ClassifierMixin, _Estimator):
    """`hawkax.gp.fit` for two or more classes."""

    def __init__(
        self,
        *,
        likelihood: str = "probit",
        method: str = "qp",
        kernel: Kernel | str = "rbf",
        ard: bool = False,
        optimize: bool = True,
        standardize: bool = True,
        inducing: Any = None,
        max_steps: int = 200,
        random_state: Any = 0,
    ) -> None:
        self.likelihood, self.method, self.kernel, self.ard = likelihood, method, kernel, ard
        self.optimize, self.standardize, self.inducing = optimize, standardize, inducing
        self.max_steps, self.random_state = max_steps, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to rows and their labels."""
        validate.choice("likelihood", self.likelihood, ("probit", "logit"))
        X, y = validate_data(self, X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) == 1:
            raise InputError(f"y has one class only, {classes[0]}; a classifier needs both")
        self.fit_, self.classes_ = gp.fit(X, codes, **self._options()), classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each row."""
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]

    def predict_proba(self, X: Any) -> Float[np.ndarray, "n classes"]:
        """The probability of each of `classes_`."""
        rows = self._rows(X)
        found = self.fit_.probability(rows)
        return found if found.ndim == 2 else np.column_stack([1 - found, found])


class GPCountRegressor(_Regressor):
    """`hawkax.gp.fit` for counts. It predicts their mean."""

    def __init__(
        self,
        *,
        likelihood: str = "poisson_square",
        method: str = "qp",
        kernel: Kernel | str = "rbf",
        ard: bool = False,
        optimize: bool = True,
        standardize: bool = True,
        inducing: Any = None,
        max_steps: int = 200,
        random_state: Any = 0,
    ) -> None:
        self.likelihood, self.method, self.kernel, self.ard = likelihood, method, kernel, ard
        self.optimize, self.standardize, self.inducing = optimize, standardize, inducing
        self.max_steps, self.random_state = max_steps, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to rows and their counts, which must be whole and not negative."""
        validate.choice(
            "likelihood", self.likelihood, ("poisson_square", "poisson_exp", "negative_binomial")
        )
        self.fit_ = gp.fit(*validate_data(self, X, y, y_numeric=True), **self._options())
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class RobustRegressor(_Regressor):
    """`hawkax.robust.fit`. `outlier_scores_` holds each fitted row's score."""

    def __init__(
        self,
        *,
        loss: str | robust.Loss = "l1",
        kernel: Kernel | str = "matern52",
        noise: float | None = None,
        regularization: float | None = None,
        standardize: bool = True,
        rank: int | None = 200,
        sweeps: int = 600,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.kernel, self.noise, self.rank = loss, kernel, noise, rank
        self.regularization, self.standardize = regularization, standardize
        self.sweeps, self.random_state = sweeps, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to rows and their values."""
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=3)
        self.fit_ = robust.fit(X, y, **self._options())
        self.outlier_scores_ = self.fit_.outlier_scores
        return self
