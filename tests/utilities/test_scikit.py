import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.neighbors import KNeighborsClassifier

from gpasv_torch.utilities import SklearnUtility
from tests.oracle import all_coalitions, close

X, y = load_iris(return_X_y=True)
SPLIT = X[::2], y[::2], X[1::2], y[1::2]


def test_groups_are_fitted_and_scored_as_by_hand():
    utility = SklearnUtility(LogisticRegression(), *SPLIT, groups=y[::2], scoring="neg_log_loss")
    model = LogisticRegression().fit(X[:100:2], y[:100:2])
    padded = np.pad(model.predict_proba(X[1::2]), ((0, 0), (0, 1)))
    worth = utility(all_coalitions(3))
    close(worth[3], -log_loss(y[1::2], padded))
    close(worth[0], -np.log(3))


def test_coalitions_that_cannot_train_have_defined_scores():
    coalitions = torch.zeros(3, 75, dtype=torch.bool)
    coalitions[1, :10] = coalitions[2, [0, 30, 31]] = True
    utility = SklearnUtility(KNeighborsClassifier(), X[::2], y[::2], X[40:100], y[40:100])
    close(utility(coalitions), [5 / 6, 1 / 6, 5 / 6])
    regression = SklearnUtility(LinearRegression(), *SPLIT, empty_score=-2.0)
    close(regression(coalitions[:1]), [-2.0])


def test_a_coalition_has_one_score_and_the_estimator_is_left_alone():
    estimator = ExtraTreesClassifier(2)
    utility = SklearnUtility(estimator, *SPLIT, scoring="neg_log_loss")
    assert len(utility(torch.ones(4, 75, dtype=torch.bool)).unique()) == 1
    assert estimator.random_state is None
    assert not hasattr(estimator, "classes_")


def test_other_failures_are_raised_with_their_coalition():
    utility = SklearnUtility(LinearRegression(), X * np.nan, y, X, y, groups=["lab"] * 150)
    with pytest.raises(ValueError, match=r"(?s)NaN.*while scoring the coalition \{'lab'\}"):
        utility(torch.tensor([[True]]))
