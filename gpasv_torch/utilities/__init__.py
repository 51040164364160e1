"""What a coalition is worth."""

from gpasv_torch.utilities import games
from gpasv_torch.utilities.protocol import Utility, from_function
from gpasv_torch.utilities.scikit import SklearnUtility

__all__ = ["SklearnUtility", "Utility", "from_function", "games"]
