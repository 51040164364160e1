"""Letting scorers judge a classifier whose training rows lacked some of the classes."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin


class _Padded(ClassifierMixin, BaseEstimator):
    def __init__(self, model: Any, classes: np.ndarray) -> None:
        self.model, self.classes = model, classes
        self.classes_ = classes

    def fit(self, X: Any, y: Any) -> None:
        raise TypeError("this view of a fitted classifier cannot be refitted")

    def predict(self, X: Any) -> np.ndarray:
        return self.model.predict(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        return self.model.predict_proba(X) @ (self.model.classes_[:, None] == self.classes)


def with_all_classes(model: Any, classes: np.ndarray) -> Any:
    """``model``, giving probability zero to the classes that it never saw."""
    if np.isin(classes, model.classes_).all():
        return model
    return _Padded(model, np.union1d(classes, model.classes_))
