"""The warnings that mark a number as doubtful."""

import inspect
import warnings


class ReliabilityWarning(UserWarning):
    """A result was returned, but it or its standard error may be wrong."""


class MixingWarning(ReliabilityWarning):
    """Markov chains may not have reached the distribution."""


def warn(message: str, category: type[ReliabilityWarning] = ReliabilityWarning) -> None:
    """Warn at the caller's line, however deep in the package the doubt arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gpasv_torch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
