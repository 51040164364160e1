"""Run in pyDVL's own environment, which needs NumPy 1: exact Shapley values of training rows."""

import json
import sys

if __name__ == "__main__":
    import numpy as np
    from pydvl import valuation as dvl
    from sklearn.neighbors import KNeighborsClassifier

    X, y, X_valid, y_valid = map(np.array, json.loads(sys.argv[1]))
    scorer = dvl.SupervisedScorer("accuracy", dvl.Dataset(X_valid, y_valid), default=0.0)
    utility = dvl.ModelUtility(KNeighborsClassifier(1), scorer)
    exact = dvl.ShapleyValuation(utility, dvl.DeterministicUniformSampler(), dvl.NoStopping())
    result = exact.fit(dvl.Dataset(X, y)).result
    print(json.dumps(result.values[np.argsort(result.indices)].tolist()))
