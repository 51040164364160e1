"""From a distribution and a utility to values."""
