"""The worth of training data to a scikit-learn model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from gpasv_torch._checks import count_argument, plain_name, player_names
from gpasv_torch.utilities.protocol import OneAtATime


def assign_rows(groups: Iterable[Hashable] | None, rows: int) -> tuple[tuple, np.ndarray]:
    """The players in order of first appearance, and the index of each row's player."""
    if groups is None:
        return player_names(range(rows), "the training data"), np.arange(rows)
    index: dict[Hashable, int] = {}
    owners = np.array([index.setdefault(plain_name(group), len(index)) for group in groups])
    if len(owners) != rows:
        raise ValueError(f"groups has {len(owners)} entries for {rows} training rows")
    return player_names(index, "groups"), owners


def rows_by_name(players: tuple, owners: np.ndarray) -> np.ndarray:
    """An order of the rows that does not depend on where in a file each player's rows stand."""
    keys = [(0, name) if isinstance(name, int) else (1, repr(name)) for name in players]
    return np.argsort(
        np.argsort(sorted(range(len(keys)), key=keys.__getitem__))[owners], kind="stable"
    )


def _row_count(data: Any) -> int:
    return data.shape[0] if hasattr(data, "shape") else len(data)


def _take(data: Any, rows: np.ndarray) -> Any:
    if isinstance(data, (list, tuple)):
        return [data[row] for row in rows]
    return data.iloc[rows] if hasattr(data, "iloc") else data[rows]


class SklearnUtility(OneAtATime):
    """The validation score of a model fitted on a coalition's rows.

    Three kinds of coalition cannot train a model, and are scored as follows. Any other failure
    is raised.

    - The empty one gets ``empty_score``; by default, the score of the best constant prediction
      for the validation data.
    - One with a single class, or with fewer than ``min_rows`` rows, predicts its own class
      frequencies or its own mean.

    :param estimator: cloned for every fit, and never changed.
    :param groups: the player of each training row. By default every row is a player.
    :param scoring: a scikit-learn scorer or its name; accuracy or R² by default.
    :param min_rows: by default the estimator's ``n_neighbors``, or 1.
    :param seed: used for any ``random_state`` left at None, so a coalition has one score.
    """

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        X_valid: Any,
        y_valid: Any,
        *,
        groups: Iterable[Hashable] | None = None,
        scoring: Any = None,
        empty_score: float | None = None,
        min_rows: int | None = None,
        seed: int = 0,
    ) -> None:
        from sklearn.base import clone, is_classifier
        from sklearn.metrics import check_scoring

        for name, features, labels in (("", X, y), ("_valid", X_valid, y_valid)):
            if _row_count(features) != len(labels) or not len(labels):
                raise ValueError(
                    f"X{name} and y{name} need the same number of rows, and at least one; got "
                    f"{_row_count(features)} and {len(labels)}"
                )
        self.players, self._owners = assign_rows(groups, len(y))
        self._by_name = rows_by_name(self.players, self._owners)
        self._X = X.tocsr() if hasattr(X, "tocsr") else X
        self._y, self._X_valid, self._y_valid = np.asarray(y), X_valid, np.asarray(y_valid)
        options = estimator.get_params()
        unseeded = [
            key
            for key, set_to in options.items()
            if key.endswith("random_state") and set_to is None
        ]
        self._estimator = clone(estimator).set_params(**dict.fromkeys(unseeded, seed))
        neighbours = [count for key, count in options.items() if key.endswith("n_neighbors")]
        self._min_rows = count_argument(
            "min_rows", max(neighbours, default=1) if min_rows is None else min_rows
        )
        self._is_classifier = is_classifier(estimator)
        check_scoring(estimator, scoring)
        self._scoring, self._empty_score = scoring, empty_score

    @property
    def fingerprint(self) -> Any:
        names = [self.players[owner] for owner in self._owners[self._by_name]]
        training = names, _take(self._X, self._by_name), self._y[self._by_name]
        rules = self._estimator, self._scoring, self._empty_score, self._min_rows
        return training, self._X_valid, self._y_valid, rules

    def _score(self, coalition: np.ndarray) -> float:
        from sklearn.base import clone
        from sklearn.dummy import DummyClassifier, DummyRegressor
        from sklearn.metrics import check_scoring

        from gpasv_torch.utilities.all_classes import with_all_classes

        rows = self._by_name[coalition[self._owners[self._by_name]]]
        if not len(rows) and self._empty_score is not None:
            return self._empty_score
        labels = self._y[rows] if len(rows) else self._y_valid
        if len(rows) < self._min_rows or (self._is_classifier and len(np.unique(labels)) == 1):
            model = DummyClassifier() if self._is_classifier else DummyRegressor()
            model.fit(np.zeros((len(labels), 1)), labels)
        else:
            model = clone(self._estimator).fit(_take(self._X, rows), labels)
        if self._is_classifier and self._scoring is not None and labels.ndim == 1:
            model = with_all_classes(model, np.unique(self._y_valid))
        return check_scoring(model, self._scoring)(model, self._X_valid, self._y_valid)
