"""Utilities of models that are already fitted: members of an ensemble, or features, as players."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from gpasv_torch._checks import count_argument, player_names
from gpasv_torch.utilities.protocol import OneAtATime, as_array
from gpasv_torch.utilities.rows import RowOwners, check_labelled, row_count

Metric = Callable[[np.ndarray, np.ndarray], Any]


def _private(model: Any) -> Any:
    return copy.deepcopy(model).eval() if isinstance(model, torch.nn.Module) else model


def _classes(models: Iterable[Any], y: np.ndarray | None) -> np.ndarray | None:
    known = [model.classes_ for model in models if hasattr(model, "classes_")]
    return np.unique(np.concatenate([*known, *([] if y is None else [y])])) if known else None


def _predict(model: Any, X: Any, classes: np.ndarray | None) -> np.ndarray:
    """One column for each class, or one for each target."""
    if isinstance(model, torch.nn.Module):
        like = next(model.parameters(), torch.zeros(()))
        inputs = torch.tensor(as_array(X), device=like.device)
        with torch.no_grad():
            output = model(inputs.to(like.dtype) if inputs.is_floating_point() else inputs)
    elif hasattr(model, "predict_proba"):
        output = model.predict_proba(X) @ (model.classes_[:, None] == classes)
    elif hasattr(model, "classes_"):
        output = model.predict(X)[:, None] == classes
    else:
        output = model.predict(X) if hasattr(model, "predict") else model(X)
    predictions = as_array(output).astype(float).reshape(row_count(X), -1)
    if not np.isfinite(predictions).all():
        raise ValueError(f"{type(model).__name__} predicted a number that is not finite")
    return predictions


def _default_metric(predictions: np.ndarray, y: np.ndarray) -> float:
    if predictions.size > y.size:
        return float((predictions.argmax(1) == y.ravel()).mean())
    return -float(np.square(predictions - y.reshape(predictions.shape)).mean())


class EnsembleUtility(OneAtATime):
    """The score of the mean prediction of a coalition's models. Each model predicts once.

    :param models: fitted scikit-learn models, torch modules or functions; a mapping names them.
        Classifiers' probabilities are averaged, and anything else's outputs as they are.
    :param metric: ``metric(predictions, y)`` on arrays, with scikit-learn's classes as indices.
        By default accuracy when there is a column a class, or else minus the mean squared error.
    :param empty_score: by default, the score of the best constant prediction.
    """

    def __init__(
        self,
        models: Mapping[Hashable, Any] | Sequence[Any],
        X_valid: Any,
        y_valid: Any,
        *,
        metric: Metric | None = None,
        empty_score: float | None = None,
    ) -> None:
        named = models if isinstance(models, Mapping) else dict(enumerate(models))
        check_labelled("_valid", X_valid, y_valid)
        self.players, y = player_names(named, "models"), as_array(y_valid)
        classes = _classes(named.values(), y)
        predictions = [_predict(_private(model), X_valid, classes) for model in named.values()]
        if len({each.shape for each in predictions}) > 1:
            raise ValueError(
                f"the models' outputs differ in shape: {[p.shape for p in predictions]}"
            )
        self._predictions, self._metric = np.stack(predictions), metric or _default_metric
        self._y = y if classes is None else np.searchsorted(classes, y)
        if empty_score is None:
            shape, is_labels = predictions[0].shape, predictions[0].size > y.size
            targets = np.eye(shape[1])[self._y.ravel().astype(int)] if is_labels else self._y
            empty_score = self._metric(np.broadcast_to(targets.mean(0), shape), self._y)
        self._empty_score = empty_score
        self.fingerprint = (
            dict(zip(self.players, predictions, strict=True)),
            self._y,
            metric,
            empty_score,
        )

    def _score(self, coalition: np.ndarray) -> Any:
        if not coalition.any():
            return self._empty_score
        return self._metric(self._predictions[coalition].mean(0), self._y)


class FeatureUtility(OneAtATime):
    """What a fitted model achieves when it knows only a coalition's features.

    The other features are filled in from background rows, and the predictions averaged, so the
    empty coalition predicts the background's mean.

    :param X: an array or DataFrame; a DataFrame's columns name the players.
    :param y: its targets, scored as by :class:`EnsembleUtility`. Without them the utility is the
        mean of the prediction's last column: pass one row to explain its prediction.
    :param background: by default, up to ``num_background`` evenly spaced rows of ``X``.
    :param groups: the player of each column.
    """

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any = None,
        *,
        background: Any = None,
        num_background: int = 16,
        groups: Iterable[Hashable] | None = None,
        metric: Metric | None = None,
    ) -> None:
        self._columns = X.dtypes if isinstance(X, pd.DataFrame) else None
        self._X = as_array(X).copy()
        if self._X.ndim != 2 or (background is None and len(self._X) < 2):
            raise ValueError("X must be a table of rows, and a single row needs a background")
        if background is None:
            count = min(len(self._X), count_argument("num_background", num_background))
            background = self._X[np.linspace(0, len(self._X) - 1, count).astype(int)]
        elif isinstance(background, pd.DataFrame) and self._columns is not None:
            background = background[self._columns.index]
        self._background = np.atleast_2d(as_array(background)).copy()
        if self._background.shape[1:] != self._X.shape[1:]:
            raise ValueError(f"background must have X's {self._X.shape[1]} columns")
        names = getattr(self._columns, "index", None) if groups is None else groups
        self._owners = RowOwners(names, self._X.shape[1])
        self.players, self._model, self._y = self._owners.players, _private(model), None
        self._classes, self._metric = _classes([model], None if y is None else as_array(y)), metric
        if y is not None:
            check_labelled("", X, y)
            self._y = (
                as_array(y)
                if self._classes is None
                else np.searchsorted(self._classes, as_array(y))
            )
        data = self._X, self._y, self._background
        self.fingerprint = self._model, data, self._owners.names, self._owners.rows, metric

    def _score(self, coalition: np.ndarray) -> Any:
        known = np.isin(np.arange(self._X.shape[1]), self._owners.rows_of(coalition))
        rows: Any = np.where(known, self._X, self._background[:, None]).reshape(-1, len(known))
        if self._columns is not None:
            rows = pd.DataFrame(rows, columns=self._columns.index).astype(self._columns)
        predictions = _predict(self._model, rows, self._classes)
        mean = predictions.reshape(len(self._background), len(self._X), -1).mean(0)
        if self._y is None:
            return mean[:, -1].mean() if self._metric is None else self._metric(mean, np.empty(0))
        return (self._metric or _default_metric)(mean, self._y)
