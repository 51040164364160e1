"""What a coalition is worth."""

from gpasv_torch.utilities import games
from gpasv_torch.utilities.cache import CachedUtility
from gpasv_torch.utilities.executors import RayExecutor
from gpasv_torch.utilities.protocol import Utility, from_function
from gpasv_torch.utilities.scikit import SklearnUtility

__all__ = ["CachedUtility", "RayExecutor", "SklearnUtility", "Utility", "from_function", "games"]
