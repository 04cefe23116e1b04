"""scikit-learn estimators. They need the extra: pip install 'rowfit[sklearn]'."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("rowfit.estimators needs an extra: pip install 'rowfit[sklearn]'") from error

from rowfit._model import Model, fit
from rowfit.core.batch import Floats

__all__ = ["Classifier", "Regressor"]


class _Linear(BaseEstimator):  # type: ignore[misc]
    solver: Any
    ridge: float
    fit_intercept: bool
    stop: dict[str, Any] | None
    seed: int
    intercept_: Any
    coef_: Floats
    classes_: NDArray[Any]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _learn(self, X: Any, b: Any, weights: Any, how: str, **more: Any) -> None:
        """`how` is "fit", "start" (the first partial fit) or "continue"."""
        spec = {"solver": self.solver, "ridge": self.ridge, "intercept": self.fit_intercept}
        spec |= {"stop": self.stop or {}, "seed": self.seed, **more}
        if weights is not None:
            weights = check_array(
                np.array(weights, ndmin=1), ensure_2d=False, input_name="sample_weight"
            )
            weights = np.full(X.shape[0], weights[0]) if weights.shape == (1,) else weights
            if not weights.any() and how != "continue":
                raise ValueError("every sample weight is zero")
        if how == "fit":
            self.model_ = fit((X, b, weights), **spec)
        else:
            model = Model(**spec) if how == "start" else self.model_._with_spec(spec)
            self.model_ = model.update(X, b, weights)
        solution, estimate = self.model_._model.solution, self.model_.estimate()
        if how != "fit" and len(estimate.classes or ()) == 1:
            return  # The caller has named the classes that are still to come.
        routine = tuple(notice.text for notice in solution.warnings if notice.routine)
        kind = ConvergenceWarning if solution.unsettled else UserWarning
        for text in estimate.warnings:
            if not text.startswith(routine):
                warnings.warn(text, kind, stacklevel=4)

    def _coefficients(self) -> tuple[Floats, Floats]:
        """The intercepts, and a row of slopes per target."""
        x = self.model_.estimate().coefficients
        x = x.reshape(len(x), -1)
        return (x[0], x[1:].T) if self.fit_intercept else (np.zeros(x.shape[1]), x.T)

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False)


class Regressor(RegressorMixin, _Linear):  # type: ignore[misc]
    """Least squares or ridge. `partial_fit` over batches ends where `fit` on all of them does.

    `solver`, `ridge`, `stop`, `forgetting` and `seed` are fields of the model spec. After a fit,
    `model_` is the `rowfit.Model`, with its standard errors and summary.
    """

    def __init__(
        self,
        *,
        solver: Any = "ksgd",
        ridge: float = 0.0,
        fit_intercept: bool = True,
        stop: dict[str, Any] | None = None,
        forgetting: float = 1.0,
        seed: int = 0,
    ) -> None:
        self.solver, self.ridge, self.fit_intercept = solver, ridge, fit_intercept
        self.stop, self.forgetting, self.seed = stop, forgetting, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, y, sample_weight, "fit")

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, y, sample_weight, "continue" if hasattr(self, "model_") else "start")

    def _fit(self, X: Any, y: Any, weights: Any, how: str) -> Self:
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            multi_output=True,
            y_numeric=True,
            reset=how != "continue",
        )
        self._learn(X, y, weights, how, forgetting=self.forgetting)
        intercept, slopes = self._coefficients()
        self.intercept_, self.coef_ = (
            (intercept[0], slopes[0]) if y.ndim == 1 else (intercept, slopes)
        )
        return self

    def predict(self, X: Any) -> Floats:
        return np.asarray(self._rows(X) @ self.coef_.T + self.intercept_)


class Classifier(ClassifierMixin, _Linear):  # type: ignore[misc]
    """Logistic or multinomial regression; `ridge` is scikit-learn's 1/C.

    `fit` gives the exact optimum. `partial_fit` uses each row once, and is approximate.
    """

    def __init__(
        self,
        *,
        solver: Any = "ksgd",
        ridge: float = 1.0,
        fit_intercept: bool = True,
        stop: dict[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        self.solver, self.ridge, self.fit_intercept = solver, ridge, fit_intercept
        self.stop, self.seed = stop, seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit(X, y, None, sample_weight, "fit")

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """The first call must list all `classes`."""
        if not hasattr(self, "model_") and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        how = "continue" if hasattr(self, "model_") else "start"
        return self._fit(X, y, classes, sample_weight, how)

    def _fit(self, X: Any, y: Any, classes: Any, weights: Any, how: str) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", reset=how != "continue")
        check_classification_targets(y)
        known = self.classes_ if how == "continue" else np.unique(y if classes is None else classes)
        if len(known) < 2:
            raise ValueError("a classifier needs two classes or more, but there is one class")
        if len(unknown := np.setdiff1d(y, known)):
            raise ValueError(f"the class {unknown[0]!r} is not among the classes first given")
        loss = "logistic" if len(known) == 2 else "multinomial"
        self._learn(X, np.searchsorted(known, y), weights, how, loss=loss, max_levels=len(known))
        self.classes_ = known
        intercept, slopes = self._coefficients()
        estimate = self.model_.estimate()
        seen = [int(code) for code in estimate.classes or ()]
        if len(known) == 2:
            sign = -1.0 if seen == [1] else 1.0
            self.intercept_, self.coef_ = sign * intercept, sign * slopes
        else:  # a class with no rows yet is never predicted
            self.intercept_, self.coef_ = (
                np.full(len(known), -np.inf),
                np.zeros((len(known), X.shape[1])),
            )
            self.intercept_[seen], self.coef_[seen] = intercept[: len(seen)], slopes[: len(seen)]
        return self

    def decision_function(self, X: Any) -> Floats:
        scores = np.asarray(self._rows(X) @ self.coef_.T + self.intercept_)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> Floats:
        scores = self.decision_function(X)
        return np.asarray(softmax(scores if scores.ndim == 2 else np.outer(scores, [0, 1]), axis=1))

    def predict(self, X: Any) -> NDArray[Any]:
        chosen = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[chosen])
